"""Sites, parcels and currents as MNE's objects."""

from __future__ import annotations

import os
from contextlib import suppress
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from rtclean.base.arrays import Floats
from rtclean.cortex.regions import SIDES, find_regions
from rtclean.errors import RtcleanError
from rtclean.forward.sites import Sites


def source_spaces(sites: Sites) -> mne.SourceSpaces:
    """MNE's source spaces in the head frame. Vertices with no dipole are at the origin."""
    spaces = []
    for index, size in enumerate(sites.sizes.tolist()):
        here = sites.spaces == index
        vertices = sites.vertices[here]
        points, normals = np.zeros((2, vertices.max() + 1, 3))
        points[vertices], normals[vertices] = sites.points[here], sites.normals[here]
        triangles = sites.vertices[sites.triangles[here[sites.triangles[:, 0]]]]
        surface = sites.kind == "surface"
        sides = FIFF.FIFFV_MNE_SURF_LEFT_HEMI, FIFF.FIFFV_MNE_SURF_RIGHT_HEMI
        spaces.append(
            dict.fromkeys(("nearest", "nearest_dist", "pinfo", "patch_inds", "dist", "dist_limit"))
            | {"type": "surf" if surface else "discrete", "id": sides[index] if surface else -1}
            | {"rr": points, "nn": normals, "np": len(points), "nuse": size, "vertno": vertices}
            | {"inuse": np.isin(np.arange(len(points)), vertices).astype(int)}
            | dict.fromkeys(("tris", "use_tris"), triangles if surface else None)
            | dict.fromkeys(("ntri", "nuse_tri"), len(triangles))
            | {"coord_frame": FIFF.FIFFV_COORD_HEAD, "subject_his_id": sites.subject or None}
        )
    return mne.SourceSpaces(spaces)


def parcel_labels(sites: Sites) -> list[mne.Label]:
    """A label for each built-in parcel that holds a dipole."""
    return [
        mne.Label(
            sites.vertices[region.members],
            hemi=SIDES[sites.spaces[region.members[0]]],
            name=region.name,
            subject=sites.subject or None,
        )
        for region in find_regions(sites, "parcels")
    ]


def room_for(*shape: int) -> Floats:
    """An array for currents, unless it would take over half of the computer's memory."""
    size, memory = 4 * np.prod(shape, dtype=float), np.inf
    with suppress(AttributeError, ValueError):  # Windows has no sysconf, and refuses by itself
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if size < memory / 2:
        with suppress(MemoryError):
            return np.zeros(shape, np.float32)
    raise RtcleanError(
        f"These cortical currents would take {size / 1e9:.3g} GB. Take them piece by piece from "
        "model.iter_inverse(raw), or for regions from model.cleaner(regions=...)."
    )


def source_estimate(sites: Sites, currents: Floats, start: float, sfreq: float) -> Any:
    """MNE's source estimate of the class that suits the sites. `start` is in seconds."""
    kinds = {"surface": mne.SourceEstimate, "volume": mne.VolSourceEstimate}
    return kinds.get(sites.kind, mne.VolVectorSourceEstimate)(
        currents.reshape(len(sites.vertices), 3, -1) if sites.kind == "vector" else currents,
        sites.vertex_lists,
        tmin=start,
        tstep=1 / sfreq,
        subject=sites.subject or None,
    )
