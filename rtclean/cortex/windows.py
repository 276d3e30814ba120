"""Variances that are fitted anew in each of overlapping time windows (Aihara et al. 2012)."""

import numpy as np
from scipy import sparse

from rtclean.base.arrays import Floats, Mask
from rtclean.cortex.inverse import CorticalFilter
from rtclean.inference import vb
from rtclean.inference.hyper import minimum_norm

TOLERANCE = 1e-4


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
    window's variances. ν0 comes from the `baseline` samples, or from all if there are few.
    """
    n_times, used = trials.shape[2], cortex.prior_shape > 0
    smoothing = sparse.csc_array(
        (cortex.smoothing_values, tuple(cortex.smoothing_places)), (len(used),) * 2
    )
    gain, artifact = cortex.whitener @ cortex.lead_field @ smoothing, cortex.whitener @ patterns
    white = np.concatenate([cortex.whitener @ trials, np.ones((len(trials), 1, n_times))], axis=1)

    def moments(span: slice | Mask) -> Floats:
        samples = np.hstack(list(white[:, :, span]))
        return samples @ samples.T / samples.shape[1]

    quiet = moments(baseline if baseline.sum() >= width / 2 else slice(None))[:-1, :-1]
    prior = minimum_norm(quiet, gain, artifact, cortex.regularisation)[0] * cortex.prior_shape[used]
    gain, smoothing, coverage = gain[:, used], smoothing[:, used], np.zeros(n_times)
    fade, no_eog = np.bartlett(width + 2)[1:-1], np.zeros((0, patterns.shape[1]), bool)
    for start in [*range(0, n_times - width, width // 2), n_times - width]:
        span = slice(start, start + width)
        coverage[span] += fade
        if not white[:, :-1, span].any():
            continue
        problem = vb.Problem(
            moments(span), len(trials) * width, gain, artifact, no_eog, prior, gamma0
        )
        fit = vb.fit(problem, tolerance=TOLERANCE)
        inverse = smoothing @ fit.cortical_filter(gain) @ vb.less_artifact(problem, fit.posterior)
        for result, trial in zip(currents, white, strict=True):
            result[:, span] += inverse @ (trial[:, span] * fade)
    currents /= coverage
