"""How much of the brain's signal passes through the filter of an eye source."""

import numpy as np

from rtclean.base.arrays import Floats
from rtclean.inference.signals import Signals

#: Times what a uniform cortex would give it: a source has no more power than this at rest. Real
#: people reach 2 to 15, through small eye movements and the muscles of the brow.
RESTLESS = 20.0


def costs(signals: Signals, patterns: Floats, weights: Floats, cortex: Floats) -> Floats:
    """The share of a uniform cortex's amplitude that each source takes away while it is open."""
    taken = np.sum(weights @ cortex * weights, axis=1) * _sizes(signals, patterns)
    whole = np.trace(signals.against_average(signals.against_average(cortex).T))
    return np.sqrt(taken / whole).clip(0.01, 1)


def most_at_rest(signals: Signals, patterns: Floats, cost: Floats, samples: Floats) -> Floats:
    """Each source's largest credible power at rest. Eyes that never rest do not show the real one.

    `samples` (n_sensors, n_times) give the brain's power, in the directions that the eyes lack.
    """
    samples = signals.against_average(samples[:, :: 1 + samples.shape[1] // 4000])
    basis = np.linalg.qr(signals.against_average(patterns))[0]
    brain = np.median(np.sum((samples - basis @ (basis.T @ samples)) ** 2, axis=0))
    return RESTLESS * cost**2 * brain / _sizes(signals, patterns)


def _sizes(signals: Signals, patterns: Floats) -> Floats:
    return np.sum(signals.against_average(patterns) ** 2, axis=0)
