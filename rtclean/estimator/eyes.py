"""The stage that estimates the eyes' currents, and takes their fields out of the rows' steps.

A spatial filter gives z: the eyes' current j, plus what leaks in of the background. A Kalman filter
with two states, j and the background b, tells them apart in time, and the network sets its gains:

    b ← (1 − forget) b + Δz          j ← (1 − release) j + follow b          b ← (1 − follow) b

So a blink or a saccade is followed while it lasts, a gaze that is held stays in j, and the brain
activity in between stays in the data. Given the gains, the output is linear in the input.
"""

import math
from typing import NamedTuple

import numpy as np

from rtclean.base.arrays import Floats, Indices, Records
from rtclean.base.compiling import Bound, compiled
from rtclean.estimator.constants import corner
from rtclean.estimator.features import BAND, BANDED, FAULTS, WHOLE, Features
from rtclean.estimator.network import (
    FAST,
    FOLLOW,
    FORGET,
    MEND,
    MIDDLE,
    N_EYE,
    N_GAINS,
    N_MASKS,
    N_OUTPUTS,
    RELEASE,
    RESTLESS,
    Network,
    network_step,
)
from rtclean.estimator.patterns import FRAME_RATE, EyeFilters, Frames
from rtclean.estimator.prior import Prior
from rtclean.estimator.span import LONGEST, Span

RATES = 160.0, 40.0, 40.0  # a second: of following, forgetting and releasing, at a gain of 1
LARGEST = 150.0  # times the usual signal, over all rows: no eye makes more, whatever a filter gives
STATE = np.dtype([("rates", float, len(RATES)), ("leak", float), ("restless", float)])
SOURCE = np.dtype(
    [(name, float) for name in ("last", "background", "eye")] + [("gains", float, N_GAINS)]
)


class Strength(NamedTuple):
    """How much is taken out."""

    weight: float  # from 0 to 1: how the network weighs a residual against distortion
    is_whole: bool  # the cortex's share of each pattern goes too


STRENGTHS = {"gentle": Strength(0.6, False), "full": Strength(1.0, True)}


class Eyes:
    """Fills the span's eyes, their currents and `restless`."""

    def __init__(
        self,
        prior: Prior,
        filters: EyeFilters,
        network: Network,
        strength: Strength,
        span: Span,
        period: int = 0,
    ) -> None:
        """`period` is the most samples that pass between two calls of `frames`."""
        sfreq, self._is_whole = span.settings["sfreq"][0], strength.is_whole
        n_slots = LONGEST + math.ceil(period * FRAME_RATE / sfreq)
        self.features = features = Features(prior, filters, span, n_slots)
        features.context[0] = 2 * strength.weight - 1
        self.outputs = np.zeros((n_slots, N_OUTPUTS), np.float32)
        self._network = network_step(network, features.slots, features.features, self.outputs)
        self._sources = np.zeros(N_EYE, SOURCE)
        self._fields = np.zeros((N_EYE + 1, len(span.off)), np.float32)  # then the last sample's
        state = np.array([(np.divide(RATES, sfreq), corner(BAND[0], sfreq), 0)], STATE)
        fixed = (
            *(state, self._sources, self._fields, features.sources, features.slots, self.outputs),
            *(span.off, span.steps, span.eyes, span.currents, span.restless),
        )
        self._follow = Bound(_follow, fixed, (0,))
        self.load(prior, filters)

    def step(self, count: int) -> None:
        """Over the span."""
        self.features.step(count)
        self._network(count)
        self._follow(count)

    def load(self, prior: Prior, filters: EyeFilters) -> None:
        """From the next sample on."""
        fields = filters.patterns if self._is_whole else filters.fields
        self._fields[: len(fields), : fields.shape[1]] = fields
        self.features.load(prior, filters)

    def run_backward(self) -> None:
        """Tell the network that the samples come last first."""
        self.features.context[1] = 2

    def regroup(self, restarted: bool) -> None:
        """The rows that are off have changed."""
        self.features.regroup()
        if restarted:
            self.features.restart()
            self._sources[["last", "background", "eye"]], self._fields[-1] = 0, 0

    def frames(self) -> Frames:
        """Those since the last call."""
        features, count = self.features, self.features.take()
        parts = features.samples, features.sizes, self.outputs[:, -N_MASKS:]
        return Frames(*(part[:count].copy() for part in parts))


@compiled
def _follow(
    states: Records,
    sources: Records,
    patterns: Floats,
    values: Floats,
    slots: Indices,
    outputs: Floats,
    off: Floats,
    steps: Floats,
    fields: Floats,
    currents: Floats,
    restless: Floats,
    count: int,
) -> None:
    state, last, largest = states[0], patterns[-1], LARGEST * math.sqrt(len(off))
    for t in range(count):
        field = fields[t]
        if slots[t] >= 0:
            state.restless = outputs[slots[t], N_EYE * N_GAINS + RESTLESS]
        restless[t] = state.restless
        for i in range(len(field)):
            field[i] = 0.0
        for k in range(len(sources)):
            source, gains = sources[k], sources[k].gains
            for j in range(len(gains) * (slots[t] >= 0)):
                gain = outputs[slots[t], k * len(gains) + j]
                gains[j] = -math.expm1(-state.rates[j] * gain) if j <= RELEASE else gain
            value = values[t, BANDED, k] - gains[MEND] * values[t, FAULTS, k]
            value = min(max(value, -largest), largest)
            change, source.last = value - (1 - state.leak) * source.last, value  # with no high-pass
            unexplained = (1 - gains[FORGET]) * source.background + change
            source.eye = (1 - gains[RELEASE]) * source.eye + gains[FOLLOW] * unexplained
            source.background = (1 - gains[FOLLOW]) * unexplained
            source.eye = min(max(source.eye, -largest), largest)
            fast = gains[FAST] * min(
                max(values[t, WHOLE, k] - values[t, BANDED, k], -largest), largest
            )
            currents[t, k] = source.eye + gains[MIDDLE] * source.background + fast
            current = np.float32(currents[t, k])
            for i in range(len(field)):
                field[i] += current * patterns[k, i]
        for i in range(len(field)):
            steps[t, i] -= 0.0 if off[i] else field[i] - last[i]
            last[i] = field[i]
