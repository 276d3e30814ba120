"""Second-order blind identification (Tang et al. 2002, Appendix B)."""

import math

import numpy as np

from rtclean.base.arrays import Floats, Indices
from rtclean.base.compiling import compiled
from rtclean.base.progress import Progress, silent
from rtclean.inference.signals import RANK_TOLERANCE

PAPER_RATE = 300.0  # Hz
PAPER_DELAYS = np.r_[1:11, 12:21:2, 25:101:5] / PAPER_RATE  # s
#: A rotation is worth making if it gains this share of one correlation's sampling variance.
TOLERANCE = 1e-3
MAX_SWEEPS = 500
BLOCK = 8192  # samples summed in single precision


def separate(
    data: Floats, delays: Indices, n_components: int | None, progress: Progress = silent
) -> tuple[Floats, Floats, bool]:
    """Unmixing and mixing matrix for sources of unit variance, and whether they have settled.

    `data` is (n_channels, n_times). There are no more sources than its rank.
    """
    starts, mean = range(0, data.shape[1], BLOCK), data.mean(axis=1, keepdims=True, dtype=float)
    moments = np.zeros((len(data), len(data)))
    for block in (data[:, start : start + BLOCK] - mean for start in starts):
        moments += block @ block.T / data.shape[1]
    values, vectors = np.linalg.eigh(moments)
    kept = np.flatnonzero(values > RANK_TOLERANCE * values.mean())[::-1][:n_components]
    sphering = (vectors[:, kept] / np.sqrt(values[kept])).T  # Eq. B.1

    lagged = np.zeros((len(delays), len(kept), len(kept)))
    for start in starts:
        progress("correlations", start / data.shape[1])
        white = (sphering @ (data[:, start : start + BLOCK + delays.max()] - mean)).astype("f4")
        for total, delay in zip(lagged, delays, strict=True):
            later = white[:, delay : delay + BLOCK]
            total += white[:, : later.shape[1]] @ later.T / (data.shape[1] - delay)
    lagged = (lagged + lagged.transpose(0, 2, 1)) / 2  # Eq. B.2
    rotation, settled = diagonalise(lagged, TOLERANCE / data.shape[1], progress)
    return rotation.T @ sphering, vectors[:, kept] * np.sqrt(values[kept]) @ rotation, settled


def diagonalise(
    matrices: Floats, least_gain: float, progress: Progress = silent
) -> tuple[Floats, bool]:
    """The rotation V that makes each V' M V most nearly diagonal, and whether it has settled.

    `matrices` (n_matrices, n, n) are symmetric. Jacobi's method (Cardoso and Souloumiac 1996) goes
    on until no plane rotation takes `least_gain` off the sum of the off-diagonal squares.
    """
    stack, rows = np.array(matrices.transpose(1, 2, 0), float, order="C"), np.eye(matrices.shape[1])
    for _ in range(MAX_SWEEPS):
        if not (count := _sweep(stack, rows, least_gain)):
            return rows.T, True
        progress("rotations", 1 - math.log(count) / math.log(len(rows) ** 2))
    return rows.T, False


@compiled
def _sweep(stack: Floats, rows: Floats, least_gain: float) -> int:
    """Turn each pair of axes of `stack` (n, n, n_matrices) and `rows` in place. Count the turns."""
    size, _, depth = stack.shape
    flat, count = stack.reshape(size, size * depth), 0
    for p in range(size):
        for q in range(p + 1, size):
            along = across = 0.0
            for k in range(depth):
                on, off = stack[p, p, k] - stack[q, q, k], 2 * stack[p, q, k]
                along += on * on - off * off
                across += 2 * on * off
            if (math.hypot(along, across) - along) / 4 <= least_gain:
                continue
            angle = math.atan2(across, along) / 4
            cos, sin = math.cos(angle), math.sin(angle)
            _turn(rows[p], rows[q], cos, sin)
            _turn(flat[p], flat[q], cos, sin)
            _turn(stack[p, p], stack[p, q], cos, sin)
            _turn(stack[q, p], stack[q, q], cos, sin)
            for i in range(size):  # the columns, by symmetry
                if i != p and i != q:
                    for k in range(depth):
                        stack[i, p, k], stack[i, q, k] = stack[p, i, k], stack[q, i, k]
            count += 1
    return count


@compiled
def _turn(first: Floats, second: Floats, cos: float, sin: float) -> None:
    for i in range(len(first)):
        first[i], second[i] = cos * first[i] + sin * second[i], cos * second[i] - sin * first[i]
