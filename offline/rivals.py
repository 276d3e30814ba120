"""The two methods that Fujiwara et al. 2009 compare with (their Appendix B)."""

import numpy as np
from scipy import optimize

from rtclean.base.arrays import Floats
from rtclean.forward.dipoles import along_axes
from rtclean.forward.head import Head
from rtclean.inference.separation import diagonalise


def moving_dipoles(head: Head, data: Floats, eye_field: Floats, start: Floats) -> Floats:
    """Eye currents from a least-squares fit with a few free dipoles (Berg and Scherg 1994)."""
    left, sizes, _ = np.linalg.svd(data @ data.T)
    main = left[:, :4] * np.sqrt(sizes[:4] / sizes[0])

    def fields(millimetres: Floats) -> Floats:
        return np.hstack([eye_field, head.cortical(*along_axes(millimetres.reshape(-1, 3) / 1e3))])

    def misfit(millimetres: Floats) -> Floats:
        field = fields(millimetres)
        return (main - field @ np.linalg.lstsq(field, main, rcond=1e-6)[0]).ravel()

    first = start.ravel() * 1e3
    best = optimize.least_squares(misfit, first, bounds=(first - 20, first + 20), ftol=1e-5).x
    return np.linalg.lstsq(fields(best), data, rcond=1e-6)[0][: eye_field.shape[1]]


def jade(data: Floats, n_components: int) -> tuple[Floats, Floats]:
    """Mixing matrix and sources, by jointly diagonalising the fourth-order cumulants.

    Cardoso and Souloumiac 1993.
    """
    data = data - data.mean(axis=1, keepdims=True)
    values, vectors = (
        part[..., -n_components:] for part in np.linalg.eigh(np.cov(data, bias=True))
    )
    white = (vectors / np.sqrt(values)).T @ data
    pairs = np.einsum("ij,kl->ijkl", *[np.eye(n_components)] * 2)
    cumulants = np.einsum("it,jt,kt,lt->ijkl", *[white] * 4) / white.shape[1]
    cumulants -= pairs + pairs.transpose(0, 2, 1, 3) + pairs.transpose(0, 2, 3, 1)
    rotation = diagonalise(cumulants.reshape(-1, n_components, n_components), 1e-12)[0]
    return vectors * np.sqrt(values) @ rotation, rotation.T @ white
