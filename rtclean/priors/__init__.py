"""Maps of where the cortex is expected to be active."""

from typing import Any

import numpy as np

from rtclean.arrays import Floats, Indices
from rtclean.errors import RtcleanError


def activity_map(prior: Any, vertices: list[Indices]) -> Floats:
    """One value from 0 to 1 for each site, from an array or a source estimate."""
    n_sites = sum(map(len, vertices))
    if prior is None:
        return np.zeros(n_sites)
    if hasattr(prior, "vertices"):
        if len(prior.vertices) != len(vertices) or not all(
            map(np.array_equal, prior.vertices, vertices)
        ):
            raise RtcleanError(
                "The prior's vertices are not the model's. Morph it to the same source space."
            )
        prior = np.sqrt(np.mean(prior.data.reshape(n_sites, -1) ** 2, axis=1))
    try:
        values = np.abs(np.nan_to_num(np.asarray(prior, float), posinf=0, neginf=0))
    except (TypeError, ValueError) as error:
        raise RtcleanError(
            f"prior must be a source estimate or an array of {n_sites} numbers, not {prior!r}."
        ) from error
    if values.shape != (n_sites,):
        raise RtcleanError(
            f"The prior has the shape {values.shape}. Give one value for each of {n_sites} sites."
        )
    if not values.any():
        raise RtcleanError(
            "The prior is zero or NaN everywhere. Lower its threshold, or give none."
        )
    return values / values.max()
