"""Work on covariances, with fewer copies than NumPy would make, in either precision."""

import numpy as np
from scipy import linalg

from rtclean.base.arrays import Floats


def add_products(total: Floats, kept: float, samples: Floats, weights: Floats) -> None:
    """Keep that share of the `total`, and add each sample's weighted x x'."""
    weighted, gemm = samples * weights[:, None], linalg.get_blas_funcs("gemm", [total])
    total.T[:] = gemm(1.0, samples.T, weighted.T, kept, total.T, 0, 1, True)


def diagonal(matrix: Floats) -> Floats:
    """A view that can be written."""
    return matrix.reshape(-1)[:: len(matrix) + 1]


def inverse(matrix: Floats) -> Floats:
    """The inverse of a positive definite matrix."""
    potrf, potri = linalg.get_lapack_funcs(["potrf", "potri"], [matrix])
    root, has_failed = potrf(matrix.T, lower=True)
    if has_failed:
        raise np.linalg.LinAlgError("a covariance is not positive definite")
    lower = potri(root, lower=True, overwrite_c=True)[0]
    whole = np.add(lower.T, lower, order="C")
    diagonal(whole)[:] /= 2
    return whole
