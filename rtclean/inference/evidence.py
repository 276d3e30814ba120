"""Split a measured pattern into the part that the eyes explain and the part that is cortex.

Brain activity that follows the eyes exactly ends up in the same measured pattern, where no
statistic of time can find it. Only physics can. Each explanation of the pattern is a zero-mean
Gaussian; the evidence sets their weights, and Bayes' rule gives each its share.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from rtclean.base.arrays import Floats
from rtclean.inference.signals import Modality, unit_trace

#: The weight of the fields with no boundary. Real orbits let the current out to the forehead, which
#: the template's closed skull does not; magnetic fields depend on the volume currents far more.
UNBOUNDED_EEG, UNBOUNDED_MEG = 0.8, 0.1
# The expected shares of a measured pattern's power, beside the rigid eyes' 1.
SCATTER_SHARE, GAIN_SHARE, REFERENCE_SHARE, CORTEX_SHARE = 0.1, 0.02, 0.01, 0.043


@dataclass(frozen=True, eq=False)
class Explanation:
    """A covariance of trace one, and a log-normal prior on its share of the pattern's power."""

    covariance: Floats
    share: float
    log_deviation: float = 1.0


@dataclass(frozen=True, eq=False)
class EyePhysics:
    """Lead fields (n_sensors, 3 * n_positions) of dipoles along x, y and z.

    No one head model fits everyone, so each comes in two: with the template's skull and skin, and
    with no boundary.
    """

    rigid: tuple[Floats, Floats]  # at the left and the right eye
    scattered: tuple[Floats, Floats]  # about them: lids, muscles, and eyes that sit elsewhere

    @property
    def conjugate(self) -> Floats:
        """Both eyes together (n_sensors, 3): to the right, forward and up."""
        return self.rigid[0][:, :3] + self.rigid[0][:, 3:]

    def likeliest(self, modalities: Sequence[Modality]) -> Floats:
        """The same, between the two head models."""
        blended, unbounded = self.conjugate, self.rigid[1][:, :3] + self.rigid[1][:, 3:]
        for part in modalities:
            share = UNBOUNDED_EEG if part.has_reference else UNBOUNDED_MEG
            pair = blended[part.rows], unbounded[part.rows]
            sizes = [np.linalg.norm(x - part.has_reference * x.mean(axis=0)) for x in pair]
            blended[part.rows] = (1 - share) * pair[0] + share * sizes[0] / sizes[1] * pair[1]
        return blended


class PatternPrior:
    """What eyes and cortex can look like in one modality, in the coordinates of its basis."""

    def __init__(self, modality: Modality, eyes: EyePhysics, cortex: Floats) -> None:
        """`cortex` is the covariance (n_sensors, n_sensors) of a uniformly active cortex."""
        self.rows, self.basis = modality.rows, modality.basis
        share = UNBOUNDED_EEG if modality.has_reference else UNBOUNDED_MEG

        def seen(field: Floats) -> Floats:
            return unit_trace(self.basis.T @ field[self.rows])

        def blend(bounded: Floats, unbounded: Floats) -> Floats:
            return (1 - share) * bounded + share * unbounded

        together = 0.95 * seen(eyes.conjugate) + 0.05 * seen(eyes.rigid[0])
        self.rigid = blend(together, seen(eyes.rigid[1]))
        self.scattered = blend(*map(seen, eyes.scattered))
        constant = self.basis.sum(axis=0) * modality.has_reference / np.sqrt(len(self.rows))
        self.reference = np.outer(constant, constant)
        self.cortex = self.basis.T @ cortex[np.ix_(self.rows, self.rows)] @ self.basis
        self.cortex /= np.trace(self.cortex)

    def ocular_part(self, pattern: Floats, uncertainty: Floats) -> Floats:
        """The posterior mean of the eyes' part of a pattern with this error covariance."""
        measured = self.basis.T @ pattern
        size = np.linalg.norm(measured)
        measured = measured / size
        noise = self.basis.T @ uncertainty @ self.basis / size**2
        noise += 1e-7 * np.eye(len(noise)) / len(noise)

        # A sensor's gain or position is wrong in proportion to what it reads.
        reading = (pattern / size) ** 2 + 0.1 * np.sum(self.basis @ self.rigid * self.basis, axis=1)
        explanations = [
            Explanation(self.rigid, 1.0),
            Explanation(self.scattered, SCATTER_SHARE),
            Explanation(unit_trace(self.basis.T * np.sqrt(reading)), GAIN_SHARE, 1.5),
            Explanation(self.reference, REFERENCE_SHARE),
            Explanation(self.cortex, CORTEX_SHARE, 0.5),
        ]
        weights = weigh(measured, noise, explanations)
        *ocular, cortical = (w * e.covariance for w, e in zip(weights, explanations, strict=True))
        eye = np.sum(ocular, axis=0)
        return size * self.basis @ (eye @ np.linalg.solve(eye + cortical + noise, measured))


def weigh(pattern: Floats, noise: Floats, explanations: Sequence[Explanation]) -> Floats:
    """The most probable weights of the explanations, given one pattern of unit length."""
    covariances = np.array([e.covariance for e in explanations])
    centres = np.log([e.share for e in explanations])
    deviations = np.array([e.log_deviation for e in explanations])

    def surprise(log_weights: Floats) -> tuple[float, Floats]:
        weights, distance = np.exp(log_weights), (log_weights - centres) / deviations
        factor = linalg.cho_factor(noise + np.tensordot(weights, covariances, 1))
        precision = linalg.cho_solve(factor, np.eye(len(pattern)))
        matched = precision @ pattern
        value = np.log(np.diag(factor[0])).sum() + (pattern @ matched + distance @ distance) / 2
        slope = weights * np.tensordot(covariances, precision - np.outer(matched, matched), 2) / 2
        return value, slope + distance / deviations

    bounds = np.column_stack([centres - 8, centres + 6])
    best = optimize.minimize(surprise, centres, jac=True, bounds=bounds, options={"ftol": 1e-6})
    return np.exp(best.x)
