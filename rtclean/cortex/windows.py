"""Variances that are fitted to a response in overlapping windows (Aihara et al. 2012)."""

import numpy as np
from scipy import sparse

from rtclean.base.arrays import Floats, Mask
from rtclean.cortex import even
from rtclean.cortex.inverse import CorticalFilter
from rtclean.inference import vb
from rtclean.inference.hyper import minimum_norm

TOLERANCE = 1e-4


class _Refit:
    """The hierarchical fit, starting from a model's prior at the level of a baseline."""

    def __init__(self, cortex: CorticalFilter, patterns: Floats, quiet: Floats) -> None:
        """`patterns` are the artifacts' fields; `quiet` is the baseline's moments."""
        self._cortex, used = cortex, cortex.prior_shape > 0
        self.whitener = cortex.whitener if cortex.is_papers else cortex.even.whitener
        self._smoothing = sparse.eye_array(len(used), format="csc")
        if cortex.is_papers:
            places = tuple(cortex.smoothing_places)
            self._smoothing = sparse.csc_array((cortex.smoothing_values, places), (len(used),) * 2)
        gain = self.whitener @ cortex.lead_field @ self._smoothing
        self._artifact, quiet = self.whitener @ patterns, self.whitener @ quiet @ self.whitener.T
        self._noise = None
        if cortex.is_papers:
            base = minimum_norm(quiet, gain, self._artifact, cortex.regularisation)[0]
            prior = base * cortex.prior_shape
        else:
            level = np.sum(even.precision(gain, cortex.even.variances, 1.0) * quiet) / len(quiet)
            self._noise = max(float(level), 1e-12)
            prior = self._noise * cortex.even.variances
        self._gain, self._prior, self._smoothing = (
            gain[:, used],
            prior[used],
            self._smoothing[:, used],
        )

    def filter(self, moments: Floats, n_times: int, gamma0: float) -> Floats:
        """The filter, on the sensors, for a response with these moments."""
        white = np.eye(len(self.whitener) + 1)
        white[:-1, :-1] = self.whitener @ moments @ self.whitener.T
        no_eog = np.zeros((0, self._artifact.shape[1]), bool)
        problem = vb.Problem(
            white,
            n_times,
            self._gain,
            self._artifact,
            no_eog,
            self._prior,
            gamma0,
            noise=self._noise,
        )
        fit = vb.fit(problem, tolerance=TOLERANCE)
        clean = vb.less_artifact(problem, fit.posterior)[:, :-1] @ self.whitener
        return self._smoothing @ fit.cortical_filter(self._gain) @ clean


def fill(
    currents: Floats,
    cortex: CorticalFilter,
    patterns: Floats,
    trials: Floats,
    baseline: Mask,
    width: int,
    gamma0: float,
) -> None:
    """Add to `currents` (n_trials, n_dipoles, n_times) those of `trials` (n_trials, n_sensors, …).

    Windows of `width` samples overlap by half, and fade into each other. All trials share each
    window's variances. Their level comes from the `baseline` samples, or from all if there are few.
    """

    def moments(span: slice | Mask) -> Floats:
        samples = np.hstack(list(trials[:, :, span]))
        return samples @ samples.T / samples.shape[1]

    refit = _Refit(
        cortex, patterns, moments(baseline if baseline.sum() >= width / 2 else slice(None))
    )
    n_times = trials.shape[2]
    fade, coverage = np.bartlett(width + 2)[1:-1], np.zeros(n_times)
    for start in [*range(0, n_times - width, width // 2), n_times - width]:
        span = slice(start, start + width)
        coverage[span] += fade
        if not (refit.whitener @ trials[:, :, span]).any():
            continue
        inverse = refit.filter(moments(span), len(trials) * width, gamma0)
        for result, trial in zip(currents, trials, strict=True):
            result[:, span] += inverse @ (trial[:, span] * fade)
    currents /= coverage
