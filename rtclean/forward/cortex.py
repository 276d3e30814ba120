"""The cortex's lead field, from the template or from the user's own forward model."""

from __future__ import annotations

from dataclasses import dataclass

import mne
import numpy as np
from scipy import sparse

from rtclean.base import limits
from rtclean.base.arrays import Floats, Indices, Mask
from rtclean.base.channels import listing, locate
from rtclean.base.parallel import together
from rtclean.errors import RtcleanError
from rtclean.forward import parcels, template
from rtclean.forward.dipoles import along_axes
from rtclean.forward.head import Head
from rtclean.forward.mesh import Mesh, unit
from rtclean.forward.sites import Sites

FWHM = 2.3548  # of a Gaussian, in deviations
#: In m, the deviations of a patch that gives a slow frontal wave, and of one that gives a spike.
FRONTAL_PATCH, TEMPORAL_PATCH = 0.024, 0.015
TEMPORAL_SIZE = 0.5  # the amplitude of the temporal patches' fields, over the frontal ones'


@dataclass(frozen=True, eq=False)
class Cortex:
    """Currents are `smoothing @ Z`, where the sources Z are independent a priori."""

    lead_field: Floats  # (n_sensors, n_dipoles)
    smoothing: sparse.csr_array  # (n_dipoles, n_dipoles)
    sites: Sites
    # (n_sensors, n_sites, n_axes): all that the cortex could show, whichever way it is folded
    repertoire: Floats


def template_cortex(head: Head, n_dipoles: int, smoothing: float) -> Cortex:
    """Dipoles normal to fsaverage's white surface. `smoothing` is a full width in metres."""
    if n_dipoles not in (choices := [2 * size for size in template.CORTEX_SIZES]):
        raise RtcleanError(
            f"The template cortex has no mesh of {n_dipoles} dipoles. Use {choices}."
        )
    meshes = template.hemispheres(n_dipoles // 2)
    positions = head.placement.to_head(np.vstack([mesh.points for mesh in meshes]))
    normals = np.vstack([mesh.normals for mesh in meshes]) @ head.placement.rotation.T
    vertices: list[Indices] = [np.arange(n_dipoles // 2)] * 2
    fields, kernel = together(
        lambda: (head.cortical(positions, normals), repertoire(head)),
        lambda: _kernel(list(meshes), vertices, smoothing / head.placement.scale),
    )
    sites = _sites(head, "surface", "fsaverage", vertices, list(meshes), positions, normals)
    return Cortex(fields[0], kernel, sites, fields[1])


def repertoire(head: Head) -> Floats:
    """Fields (n_sensors, n_sites, 3) of dipoles along x, y and z all over the template cortex."""
    fields = head.cortical(*along_axes(head.placement.to_head(_coarse_sites())))
    return fields.reshape(len(fields), -1, 3)


def frontal_patches(head: Head, fields: Floats) -> Floats:
    """Fields (n_sensors, n) of the cortex that most resembles the eyes, from the `repertoire`.

    Broad patches behind the forehead resemble a blink, and small ones on the anterior temporal
    lobes a horizontal eye movement.
    """
    sites = _coarse_sites()
    outward = unit(sites - template.HEAD_CENTRE) @ head.placement.rotation.T
    radial, (x, y, z) = np.sum(fields * outward, axis=2), sites.T

    def patches(are_centres: Mask, deviation: float) -> Floats:
        distances = np.linalg.norm(sites[:, None] - sites[are_centres], axis=2)
        weights = np.exp(-0.5 * (distances / deviation) ** 2)
        return radial @ weights / np.linalg.norm(weights.sum(axis=0))

    frontal = patches((y > 0.05) & (z > 0.035), FRONTAL_PATCH)
    temporal = patches((y > 0.025) & (np.abs(x) > 0.04) & (z < 0.05), TEMPORAL_PATCH)
    return np.hstack([frontal, TEMPORAL_SIZE * temporal])


def _coarse_sites() -> Floats:
    return np.vstack([mesh.points for mesh in template.hemispheres(template.CORTEX_SIZES[0])])


def own_cortex(head: Head, forward: mne.Forward, ch_names: list[str], smoothing: float) -> Cortex:
    """Surface sources are fixed along the normal. Volume sources keep their orientations."""
    if not isinstance(forward, mne.Forward):
        raise RtcleanError(
            f"forward must be an mne.Forward, not {type(forward).__name__}. "
            "Read a file with mne.read_forward_solution."
        )
    spaces = forward["src"]
    n_dipoles = forward["nsource"] if spaces.kind == "surface" else forward["sol"]["data"].shape[1]
    if n_dipoles > limits.DIPOLES or 12 * n_dipoles * len(ch_names) > limits.MODEL_BYTES:
        raise RtcleanError(
            f"The forward model has {n_dipoles} dipoles, and rtclean takes up to {limits.DIPOLES}, "
            "in a model of up to 2 GB. Use a coarser source space."
        )
    if spaces.kind == "mixed":
        raise RtcleanError("The forward model mixes surface and volume sources. Keep one kind.")
    rows = locate(ch_names, forward["sol"]["row_names"])
    if missing := [name for name, row in zip(ch_names, rows, strict=True) if row is None]:
        raise RtcleanError(
            f"The forward model lacks the channels {listing(missing)}. "
            "Compute it from this recording's info, or mark them as bad."
        )
    vertices: list[Indices] = [np.asarray(space["vertno"], np.int64) for space in spaces]
    meshes, normals = [], np.tile([0.0, 0.0, 1.0], (forward["nsource"], 1))
    if spaces.kind == "surface":
        fixed = mne.convert_forward_solution(
            forward, surf_ori=True, force_fixed=True, verbose="error"
        )
        meshes = [
            Mesh(space["rr"], space["tris"] if space["use_tris"] is None else space["use_tris"])
            for space in spaces
        ]
        normals = fixed["source_nn"]
        kind, field, kernel = "surface", fixed["sol"]["data"], _kernel(meshes, vertices, smoothing)
    else:
        field = forward["sol"]["data"]
        kind = "volume" if field.shape[1] == forward["nsource"] else "vector"
        kernel = sparse.eye_array(field.shape[1], format="csr")
    if not np.isfinite(field[rows]).all():
        raise RtcleanError("The forward model holds values that are not finite. Compute it again.")
    subject = spaces[0].get("subject_his_id") or ""
    free = forward["sol"]["data"][rows].reshape(len(rows), forward["nsource"], -1)
    sites = _sites(head, kind, subject, vertices, meshes, forward["source_rr"], normals)
    return Cortex(field[rows].astype(float), kernel, sites, free.astype(float))


def _sites(
    head: Head,
    kind: str,
    subject: str,
    vertices: list[Indices],
    meshes: list[Mesh],
    points: Floats,
    normals: Floats,
) -> Sites:
    sizes, seen = np.array([len(part) for part in vertices]), head.placement.to_template(points)
    triangles = [np.zeros((0, 3), np.int32)]
    for mesh, picks, first in zip(meshes, vertices, np.cumsum(sizes) - sizes, strict=False):
        whole = mesh.triangles[np.isin(mesh.triangles, picks).all(axis=1)]
        triangles.append((first + np.searchsorted(picks, whole)).astype(np.int32))
    sides = np.repeat([0, 1], sizes) if len(meshes) == 2 else (seen[:, 0] > 0).astype(int)
    return Sites(
        *(kind, subject, np.concatenate(vertices), sizes, points, normals, np.vstack(triangles)),
        *(parcels.parcels_at(seen, sides), parcels.NAMES),
    )


def _kernel(meshes: list[Mesh], vertices: list[Indices], width: float) -> sparse.csr_array:
    deviation = max(width / FWHM, 1e-9)
    blocks = [
        mesh.smoothing(picks, deviation) for mesh, picks in zip(meshes, vertices, strict=True)
    ]
    return sparse.block_diag(blocks, format="csr")
