"""The hyper-parameters: the baseline variance, and the selection of Morishige et al. 2014."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from rtclean.base.arrays import Floats
from rtclean.base.progress import Progress, silent
from rtclean.inference import vb

CONFIDENCES = 10.0 ** np.arange(1, 7)  # the range of γ0 in Morishige et al. (2014)
FIRST_M0 = FIRST_CONFIDENCE = 500.0  # its tentative values for the cortex
TOLERANCE, MAX_ITERATIONS = 1e-6, 60  # of each trial fit
SETTLED, MAX_ROUNDS = 0.05, 6  # change in the logarithm of any selected variance
REGULARISATIONS = np.logspace(-4, 4, 161)  # of the minimum norm: noise over cortical power


def minimum_norm(
    moments: Floats, cortex: Floats, artifact: Floats, regularisation: float | None = None
) -> tuple[float, float]:
    """ν0, the uniform variance that explains a baseline away from the artifact's fields.

    Also the regularisation, which the evidence chooses if none is given.
    """
    away = np.linalg.svd(artifact)[0][:, min(artifact.shape[1], len(artifact) // 2) :]
    values, vectors = np.linalg.eigh(away.T @ (cortex @ cortex.T) @ away)
    powers = np.sum((away @ vectors) * (moments @ away @ vectors), axis=0)
    choices = REGULARISATIONS if regularisation is None else np.array([regularisation])
    shapes = values + choices[:, None] * values.mean()
    variances = np.mean(powers / shapes, axis=1)
    best = np.argmin(np.log(variances) + np.log(shapes).mean(axis=1))
    return float(variances[best]), float(choices[best])


def prior_shape(activity: Floats, m0: float) -> Floats:
    """The prior variances in units of ν0 (Eq. 8)."""
    return 1 + (m0 - 1) * activity**2


@dataclass(frozen=True, eq=False)
class Choice:
    """Hyper-parameters, as the problem that they pose, and its fit."""

    problem: vb.Problem
    fit: vb.Fit
    m0: float
    balanced: bool = True  # whether criterion 1′ has a solution within the range of m0


@dataclass(frozen=True, eq=False)
class Search:
    """`activity` is None if there is no map; m0 then scales the whole cortex."""

    base: float  # ν0
    activity: Floats | None
    response: Floats  # moments of the trials' average, as `Problem.moments`

    def run(
        self, problem: vb.Problem, start: vb.Parameters, progress: Progress = silent
    ) -> tuple[Choice, bool]:
        """Extra-brain sources and then the cortex, in rounds. Also whether they settled."""
        from joblib import Parallel, delayed

        m0 = 1.0 if self.activity is None else FIRST_M0
        problem = replace(
            problem, prior_variance=self._prior(problem, m0), confidence=FIRST_CONFIDENCE
        )
        start = replace(start, cortex_variance=problem.prior_variance)
        best = Choice(problem, vb.fit(problem, start, max_iterations=1), m0)
        latest, previous = dict.fromkeys(CONFIDENCES.tolist(), best), None
        for done in range(MAX_ROUNDS):
            progress("selection", done / MAX_ROUNDS)
            # Criterion 1: prior and posterior variance agree, whatever the confidence, exactly
            # where a flat prior puts them. So no grid is needed, and the largest confidence serves.
            flat = replace(best.problem, artifact_confidence=0.0)
            extra = vb.fit(flat, best.fit.parameters, tolerance=TOLERANCE).parameters
            held = replace(
                flat, artifact_prior=extra.artifact_variance, artifact_confidence=CONFIDENCES[-1]
            )
            found = Parallel(n_jobs=-1, prefer="threads")(
                delayed(self._balance)(replace(held, confidence=confidence), near, extra)
                for confidence, near in latest.items()
            )
            latest = dict(zip(latest, found, strict=True))
            best = max([choice for choice in found if choice.balanced] or found, key=self._merit)
            # A source that the data silence sinks without end, and counts as settled near zero.
            power = extra.artifact_variance * np.sum(problem.artifact**2, axis=0)
            now = np.log([best.m0, best.problem.confidence, *power + extra.sensor_noise])
            if previous is not None and np.abs(now - previous).max() < SETTLED:
                return best, True
            previous = now
        return best, False

    def _prior(self, problem: vb.Problem, m0: float) -> Floats:
        uniform = np.ones(problem.cortex.shape[1])
        return self.base * prior_shape(uniform if self.activity is None else self.activity, m0)

    def _balance(self, problem: vb.Problem, near: Choice, extra: vb.Parameters) -> Choice:
        """Criterion 1′: the m0 at which prior and posterior variances agree on average (Eq. 16)."""
        tried: dict[float, Choice] = {}

        def imbalance(exponent: float) -> float:
            if exponent not in tried:
                warm = tried[min(tried, key=lambda other: abs(other - exponent))] if tried else near
                posed = replace(problem, prior_variance=self._prior(problem, 10**exponent))
                ratio = posed.prior_variance / warm.problem.prior_variance
                start = replace(
                    warm.fit.parameters,
                    cortex_variance=warm.fit.parameters.cortex_variance * ratio,
                    artifact_variance=extra.artifact_variance,
                )
                fit = vb.fit(posed, start, tolerance=TOLERANCE, max_iterations=MAX_ITERATIONS)
                tried[exponent] = Choice(posed, fit, 10**exponent)
            choice = tried[exponent]
            return float(
                np.mean(
                    np.log10(choice.fit.parameters.cortex_variance / choice.problem.prior_variance)
                )
            )

        bounded = partial(np.clip, a_min=-3.0 if self.activity is None else 0.0, a_max=6.0)
        here = float(np.log10(near.m0))
        step = 0.2 * np.sign(imbalance(here)) or 0.2
        while (there := float(bounded(here + step))) != here:
            if imbalance(here) * imbalance(there) <= 0:
                from scipy import optimize  # which loads slowly

                imbalance(root := optimize.brentq(imbalance, here, there, xtol=0.01))
                return tried[root]
            here, step = there, 2 * step
        return replace(tried[here], balanced=False)

    def _merit(self, choice: Choice) -> float:
        problem, fit = choice.problem, choice.fit
        if self.activity is None or not np.ptp(self.activity):
            # The free energy, with the terms that a fit may drop since they hold only γ0.
            prior, posterior = problem.confidence, problem.confidence + problem.n_times / 2
            volume = special.gammaln([posterior, prior]) - special.xlogy(*[[posterior, prior]] * 2)
            return fit.free_energy[-1] + problem.cortex.shape[1] * (volume[0] - volume[1])
        # Criterion 2: the likeness of the currents' intensity to the map (Eqs. 12 and 13).
        inverse = fit.cortical_filter(problem.cortex) @ vb.less_artifact(problem, fit.posterior)
        intensity = np.sqrt(np.sum(inverse @ self.response * inverse, axis=1).clip(0))
        return float(np.corrcoef(intensity, self.activity)[0, 1])
