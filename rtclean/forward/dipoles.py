"""Closed-form fields of current dipoles.

Each function takes field `points` (n_points, 3) and dipoles as `positions` and `moments`
(n_dipoles, 3), and returns (n_points, n_dipoles). Sums over the three axes are written as
matrix products, so no (n_points, n_dipoles, 3) array is ever made.
"""

import numpy as np
from scipy.spatial.distance import cdist

from rtclean.base.arrays import Floats

MU0_OVER_4PI = 1e-7


def inverse_cubed_distance(first: Floats, second: Floats) -> Floats:
    """|first_i - second_j|^-3, and 0 where the two coincide."""
    cubed: Floats = cdist(first, second, "sqeuclidean").astype(first.dtype, copy=False)
    cubed *= np.sqrt(cubed)
    cubed[cubed == 0] = np.inf
    return np.reciprocal(cubed, out=cubed)


def potential(points: Floats, positions: Floats, moments: Floats, conductivity: float) -> Floats:
    """Electric potential in an unbounded conductor: q·(r - r0) / (4 pi sigma |r - r0|^3)."""
    result: Floats = points @ moments.T - np.sum(positions * moments, axis=1)
    result *= inverse_cubed_distance(points, positions)
    result /= 4 * np.pi * conductivity
    return result


def biot_savart(points: Floats, normals: Floats, positions: Floats, moments: Floats) -> Floats:
    """Magnetic field of the primary current along `normals` (n_points, 3)."""
    result: Floats = np.cross(points, normals) @ moments.T
    result -= normals @ np.cross(moments, positions).T
    result *= inverse_cubed_distance(points, positions)
    result *= MU0_OVER_4PI
    return result


def sarvas(points: Floats, normals: Floats, positions: Floats, moments: Floats) -> Floats:
    """Magnetic field outside a spherical conductor about the origin (Sarvas 1987, Eq. 25)."""
    r = np.linalg.norm(points, axis=1, keepdims=True)
    a = cdist(points, positions)
    along = (r**2 - points @ positions.T) / a
    f = a * a * (r + along)
    shared = a + 2 * r + along
    gradient = (a * a / r + a + shared) * np.sum(points * normals, axis=1, keepdims=True)
    gradient -= shared * (normals @ positions.T)
    twist = np.cross(moments, positions).T
    result: Floats = MU0_OVER_4PI * (normals @ twist - (points @ twist) * gradient / f) / f
    return result


def along_axes(positions: Floats) -> tuple[Floats, Floats]:
    """Positions and moments of three unit dipoles (x, y, z) at each position."""
    return np.repeat(positions, 3, axis=0), np.tile(np.eye(3), (len(positions), 1))
