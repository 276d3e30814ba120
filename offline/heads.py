"""Lead fields from another head than the one that the inverse assumes."""

import mne
import numpy as np

from rtclean.base.arrays import Floats
from rtclean.forward.sites import Sites

SHIFT = np.array([0.002, -0.003, 0.0015])  # m, of the whole brain
TURN = 0.25  # the deviation of each dipole's direction along each axis: about 20° in all


def another(info: mne.Info, sites: Sites) -> Floats:
    """(n_channels, n_sites), from MNE's spheres, for a brain shifted and folded otherwise."""
    normals = sites.normals + np.random.default_rng(0).normal(0, TURN, sites.normals.shape)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    points = sites.points + SHIFT
    centre = (points.min(axis=0) + points.max(axis=0)) / 2
    radius = np.linalg.norm(points - centre, axis=1).max() / 0.89  # the brain's shell is at 0.9
    sphere = mne.make_sphere_model(centre, radius, verbose="error")
    space = mne.setup_volume_source_space(pos={"rr": points, "nn": normals}, verbose="error")
    free = mne.make_forward_solution(info, None, space, sphere, verbose="error")["sol"]["data"]
    return np.einsum("cdk,dk->cd", free.reshape(len(free), -1, 3), normals)
