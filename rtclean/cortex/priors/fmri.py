"""An fMRI statistic map on the cortex."""

from typing import Any

import numpy as np
from nibabel import Nifti1Image, squeeze_image
from nibabel.affines import apply_affine
from nilearn.surface import vol_to_surf

from rtclean.base.arrays import Floats
from rtclean.errors import RtcleanError
from rtclean.forward import template

THRESHOLD = 3.09  # z for p < 0.001, as in Aihara et al. 2012
RADIUS = 4.0  # mm about each site: the white surface lies under the grey matter


def sampled(image: Any, points: Floats) -> Floats:
    """The mean about each of the template's `points`, for each volume; 0 outside the image."""
    places, values = 1000 * template.to_mni(points), np.zeros((len(points), *image.shape[3:]))
    voxels = apply_affine(np.linalg.inv(image.affine), places)
    if (inside := ((voxels >= 0) & (voxels <= np.array(image.shape[:3]) - 1)).all(axis=1)).any():
        mesh = places[inside], np.zeros((1, 3), int)
        values[inside] = vol_to_surf(image, mesh, RADIUS, kind="ball")
    return values


def activity(image: Any, points: Floats, threshold: float | None) -> Floats:
    """The mean size of the statistic about each of the template's `points`. `image` is in MNI."""
    image, threshold = squeeze_image(image), THRESHOLD if threshold is None else threshold
    if image.ndim != 3:
        raise RtcleanError(f"The fMRI prior has the shape {image.shape}. Give one statistic map.")
    sizes = np.abs(np.nan_to_num(image.get_fdata(), posinf=0, neginf=0))
    if not sizes.any():
        raise RtcleanError("The fMRI prior is zero or NaN everywhere. Give a statistic map.")
    if sizes.max() < threshold:
        raise RtcleanError(
            f"The fMRI prior peaks at {sizes.max():.3g}, below the threshold of {threshold:g}. "
            "Lower `prior_threshold`."
        )
    values = sampled(Nifti1Image(sizes * (sizes >= threshold), image.affine), points)
    if not np.nan_to_num(values).any():
        raise RtcleanError(
            "All the activity of the fMRI prior lies outside the cortex. Check that the map is in "
            "MNI space, with its affine in millimetres."
        )
    return values
