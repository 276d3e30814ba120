"""MEG sensors as weighted integration points, from MNE's table of coil geometries."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from importlib.resources import files

import mne
import numpy as np
from scipy import sparse

from rtclean.base.arrays import Floats, Indices
from rtclean.base.parallel import in_blocks
from rtclean.errors import RtcleanError

ACCURATE = 2  # the finest of the table's three sets of points

Field = Callable[[Floats, Floats, Floats, Floats], Floats]


@dataclass(frozen=True, eq=False)
class Coils:
    """Sensor i reads `weights[i] @` the field along `normals` at `points`, in the head frame."""

    points: Floats
    normals: Floats
    weights: sparse.csr_array

    def read(self, field: Field, positions: Floats, moments: Floats) -> Floats:
        """Lead field (n_sensors, n_dipoles) under one of the formulas in `dipoles`."""

        def reading(block: slice) -> Floats:
            return self.weights @ field(self.points, self.normals, positions[block], moments[block])

        return np.hstack(in_blocks(reading, len(positions), len(self.points)))


def read_coils(info: mne.Info, picks: Indices) -> Coils:
    """The picked MEG channels, with the reference sensors that CTF compensation mixes in."""
    if info["dev_head_t"] is None:
        raise RtcleanError(
            "The recording does not say where the head was in the MEG helmet. "
            "Set info['dev_head_t'] from the head-position measurement."
        )
    mixing = _compensation(info)[picks]
    used = np.flatnonzero(mixing.any(axis=0))
    points, normals, weights = [], [], []
    for index in used:
        channel = info["chs"][index]
        table = _coil_table().get(int(channel["coil_type"]) & 0xFFFF)
        origin, axes = channel["loc"][:3], channel["loc"][3:12].reshape(3, 3)
        if table is None or not np.isfinite(channel["loc"]).all() or not axes.any():
            raise RtcleanError(
                f"MEG channel {channel['ch_name']!r} has no known coil type or position. "
                "Mark it as bad, or read the recording from a format that keeps them."
            )
        points.append(table[:, 1:4] @ axes + origin)
        normals.append(table[:, 4:7] @ axes)
        weights.append(np.outer(mixing[:, index], table[:, 0]))
    return Coils(
        mne.transforms.apply_trans(info["dev_head_t"], np.vstack(points)),
        mne.transforms.apply_trans(info["dev_head_t"], np.vstack(normals), move=False),
        sparse.csr_array(np.hstack(weights)),
    )


def _compensation(info: mne.Info) -> Floats:
    """The matrix from what the coils pick up to what the channels hold."""
    identity = np.eye(info["nchan"])
    if not (info["comps"] and info.compensation_grade):
        return identity
    undone = mne.io.RawArray(identity, info, verbose="error")
    return np.linalg.inv(undone.apply_gradient_compensation(0, verbose="error").get_data())


@cache
def _coil_table() -> dict[int, Floats]:
    """Rows of weight, position and normal for each coil type."""
    text = files("mne").joinpath("data/coil_def.dat").read_text("utf-8")
    lines = (line.split() for line in text.splitlines() if line.strip() and line[0] != "#")
    table = {}
    for header in lines:
        coil_type, accuracy, n_points = map(int, header[1:4])
        rows = np.array([next(lines) for _ in range(n_points)], float)
        if accuracy == ACCURATE:
            rows[:, 4:] /= np.linalg.norm(rows[:, 4:], axis=1, keepdims=True)
            table[coil_type] = rows
    return table
