"""The template head: fsaverage as MNE and nilearn ship it, in MNE's head frame.

x points to the right ear, y to the nose, z up.
"""

from functools import cache
from importlib.util import find_spec
from pathlib import Path

import mne
import nibabel
import numpy as np

from rtclean.base.arrays import Floats
from rtclean.base.channels import MONTAGE, canonical
from rtclean.forward.bem import Conductor
from rtclean.forward.mesh import Mesh, triangulate_sphere, unit

EYES = np.array([[-0.032, 0.083, -0.003], [0.032, 0.083, -0.003]])  # left, right
HEAD_CENTRE = np.array([0.0, 0.012, 0.042])
HEART = HEAD_CENTRE + np.array([-0.015, 0.0, -0.35])  # Morishige et al. 2014
SKULL_THICKNESS = 0.005
SKULL_POINTS = 642
#: Points per hemisphere of the icosahedral meshes, each of which begins the next finer one.
CORTEX_SIZES = (162, 642, 2562, 10242)


def _shipped(package: str, path: str) -> Path:
    """Find a package's data file without importing it: nilearn takes seconds to load."""
    spec = find_spec(package)
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError(f"rtclean's template head needs {package}")
    return Path(spec.origin).parent / path


@cache
def _mri_to_head() -> mne.Transform:
    trans = mne.read_trans(_shipped("mne", "data/fsaverage/fsaverage-trans.fif"))
    return mne.transforms.invert_transform(trans)


def from_mni(points: Floats) -> Floats:
    """Head-frame positions of MNI305 coordinates given in metres."""
    result: Floats = mne.transforms.apply_trans(_mri_to_head(), np.asarray(points, float))
    return result


def to_mni(points: Floats) -> Floats:
    """The reverse of `from_mni`."""
    return mne.transforms.apply_trans(mne.transforms.invert_transform(_mri_to_head()), points)


def _surface(name: str) -> Mesh:
    path = _shipped("mne", f"data/fsaverage/fsaverage-{name}.fif")
    (surface,) = mne.read_bem_surfaces(path, verbose="error")
    return Mesh(from_mni(surface["rr"]), surface["tris"])


@cache
def scalp() -> Mesh:
    """The skin, face included."""
    return _surface("head")


@cache
def conductor() -> Conductor:
    """Scalp, skull and brain. fsaverage has no outer skull here, so the inner one is inflated."""
    fine = _surface("inner_skull-bem")
    points = fine.points[:SKULL_POINTS]
    inner = Mesh(points, triangulate_sphere(unit(points - points.mean(axis=0))))
    room = np.linalg.norm(scalp().nearest(points) - points, axis=1, keepdims=True)
    thickness = np.minimum(SKULL_THICKNESS, room / 2)
    outer = Mesh(points + thickness * inner.normals, inner.triangles)
    return Conductor(scalp(), outer, inner, "template-head")


@cache
def _cortical_points(name: str) -> Floats:
    path = _shipped("nilearn", f"datasets/data/fsaverage5/{name}.gii.gz")
    return np.asarray(nibabel.GiftiImage.from_filename(path).darrays[0].data, float) / 1000


@cache
def hemispheres(size: int) -> tuple[Mesh, Mesh]:
    """The left and right white surfaces with `size` points each, one of `CORTEX_SIZES`."""
    left, right = (
        Mesh(
            from_mni(_cortical_points(f"white_{side}")[:size]),
            triangulate_sphere(unit(_cortical_points(f"sphere_{side}")[:size])),
        )
        for side in ("left", "right")
    )
    return left, right


@cache
def landmarks() -> dict[str, Floats]:
    """The 10-05 electrodes by canonical name, and `lpa`, `nasion` and `rpa`."""
    found = mne.channels.make_standard_montage(MONTAGE).get_positions()
    places = found["ch_pos"] | {name: found[name] for name in ("lpa", "nasion", "rpa")}
    return {canonical(name): from_mni(place) for name, place in places.items()}
