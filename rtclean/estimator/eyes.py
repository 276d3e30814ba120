"""The stage that estimates the eyes' currents, and takes their fields out of the rows' steps.

A spatial filter gives z: the eyes' current j, plus what leaks in of the background. A Kalman filter
with two states, j and the background b, tells them apart in time, and the network sets its gains:

    b ← (1 − forget) b + Δz          j ← (1 − release) j + follow b          b ← (1 − follow) b

So a blink or a saccade is followed while it lasts, a gaze that is held stays in j, and the brain
activity in between stays in the data. A blink's field changes as it goes on: the eyeballs turn
later than the lids. So a *late* field follows its current through a low-pass filter, and needs no
spatial filter of its own. Given the gains, the output is linear in the input.
"""

import math
from typing import NamedTuple

import numpy as np

from rtclean.base.arrays import Floats, Indices, Records
from rtclean.base.compiling import Bound, compiled, inner
from rtclean.estimator import features as seen
from rtclean.estimator.constants import corner, pole
from rtclean.estimator.faults import TINY
from rtclean.estimator.features import BAND, BANDED, FAULTS, WHOLE, WHOLE_FAULTS, Features
from rtclean.estimator.gains import network_step
from rtclean.estimator.network import N_EYE, N_GAINS, N_MASKS, Network
from rtclean.estimator.patterns import FRAME_RATE, EyeFilters, Frames
from rtclean.estimator.prior import Prior
from rtclean.estimator.span import LONGEST, Span

#: A direction's gains: those above; the shares that are taken of b below `SPLIT`, of the rest of b,
#: and of z's part above the band; and the share of the rows' own faults that is kept out of z.
FOLLOW, FORGET, RELEASE, SLOW, MIDDLE, FAST, MEND = range(N_GAINS)
SPLIT = 4.0  # Hz: between events the eyes are slower, and most rhythms of the brain are faster
LATE = 2.0  # Hz, the corner of the late field's low-pass
RATES = 160.0, 40.0, 40.0  # a second: of following, forgetting and releasing, at a gain of 1
LARGEST = 150.0  # times the usual signal, over all rows: no eye makes more, whatever a filter gives
MARGIN, MARGIN_MEMORY = 1.0, 0.25  # of the background's power, by which a row may grow; in s
LAST, SHARE, SHARED, OWN = range(4)  # of each row: its last field; g, E y f and E f² of `_guard`
#: `late` and `late_band` are the low-passed current of a blink, and its band-passed source.
STATE = np.dtype(
    [("rates", float, len(RATES))]
    + [(name, float) for name in ("leak", "split", "delay", "lag", "pace")]
    + [(name, float) for name in ("overlap", "late", "late_band")]
)
SOURCE = np.dtype(
    [(name, float) for name in ("last", "background", "slow", "eye")] + [("gains", float, N_GAINS)]
)


class Strength(NamedTuple):
    """How much is taken out."""

    #: From 0 to 1, for vertical and for horizontal events: how much a residual counts in training.
    weights: tuple[float, float]
    is_whole: bool  # the cortex's share of each pattern goes too


STRENGTHS = {"gentle": Strength((0.86, 0.72), False), "full": Strength((1.0, 1.0), True)}


def lag(sfreq: float) -> float:
    """The share of a source that its smoothing holds back and the high-pass then forgets."""
    leak, smooth = corner(BAND, sfreq)
    return float(2 * leak * (1 / smooth - 1))


class Eyes:
    """Fills the span's eyes and their currents."""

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
        features.context[seen.STRENGTH] = 2 * np.array(strength.weights) - 1
        self.outputs = np.zeros((n_slots, len(network.last)), np.float32)
        self._network = network_step(network, features.slots, features.features, self.outputs)
        self._sources = np.zeros(N_EYE, SOURCE)
        self._fields = np.zeros((N_EYE + 1, len(span.off)), np.float32)  # the last is the late one
        self._rows = np.zeros((OWN + 1, len(span.off)), np.float32)
        steps = *corner([BAND[0], SPLIT, LATE], sfreq), lag(sfreq), pole(MARGIN_MEMORY, FRAME_RATE)
        self._state = state = np.array([(np.divide(RATES, sfreq), *steps, 0, 0, 0)], STATE)
        self._late = np.zeros(n_slots)
        fixed = (
            *(state, self._sources, self._fields, self._rows, features.sources, features.slots),
            *(features.recorded, features.sizes, self.outputs, self._late),
            *(span.off, span.steps, span.eyes, span.currents),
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
        is_backward = self.features.context[seen.BACKWARD]
        late_pattern, late_field = -filters.late if is_backward else filters.late
        whole, gentle = (filters.patterns, late_pattern), (filters.fields, late_field)
        fields, late = whole if self._is_whole else gentle
        self._fields[: len(fields), : len(late)], self._fields[-1, : len(late)] = fields, late
        self._state["overlap"] = filters.overlap
        self.features.load(prior, filters)

    def run_backward(self) -> None:
        """The samples come last first, so the late field leads."""
        if not self.features.context[seen.BACKWARD]:
            self.features.context[seen.BACKWARD] = 2
            self._fields[-1] *= -1

    def regroup(self, restarted: bool) -> None:
        """The rows that are off have changed."""
        self.features.regroup()
        if restarted:
            self.features.restart()
            self._sources[["last", "background", "slow", "eye"]], self._rows[LAST] = 0, 0
            self._state[["late", "late_band"]] = 0

    def frames(self) -> Frames:
        """Those since the last call."""
        features, count = self.features, self.features.take()
        parts = features.samples, features.sizes, self.outputs[:, -N_MASKS:], self._late
        return Frames(*(part[:count].copy() for part in parts))


@compiled
def _follow(
    states: Records,
    sources: Records,
    patterns: Floats,
    rows: Floats,
    values: Floats,
    slots: Indices,
    samples: Floats,
    sizes: Floats,
    outputs: Floats,
    lates: Floats,
    off: Floats,
    steps: Floats,
    fields: Floats,
    currents: Floats,
    count: int,
) -> None:
    state, last, shares, largest = states[0], rows[LAST], rows[SHARE], LARGEST * len(off) ** 0.5
    for t in range(count):
        field, slot = fields[t], slots[t]
        for k in range(len(sources)):
            source, gains = sources[k], sources[k].gains
            for j in range(len(gains) * (slot >= 0)):
                gain = outputs[slot, k * len(gains) + j]
                gains[j] = -math.expm1(-state.rates[j] * gain) if j <= RELEASE else gain
            value = values[t, BANDED, k] - gains[MEND] * values[t, FAULTS, k]
            whole = values[t, WHOLE, k] - gains[MEND] * values[t, WHOLE_FAULTS, k]
            fast = whole - (1 - state.lag) * value
            value, fast = min(max(value, -largest), largest), min(max(fast, -largest), largest)
            change, source.last = value - (1 - state.leak) * source.last, value  # with no high-pass
            unexplained = (1 - gains[FORGET]) * source.background + change
            source.eye = (1 - gains[RELEASE]) * source.eye + gains[FOLLOW] * unexplained
            source.eye = min(max(source.eye, -largest), largest)
            source.background = (1 - gains[FOLLOW]) * unexplained
            source.slow += state.split * (source.background - source.slow)
            brief = gains[SLOW] * source.slow + gains[MIDDLE] * (source.background - source.slow)
            currents[t, k] = source.eye + brief + gains[FAST] * fast
        blink = currents[t, 0] - sources[0].eye
        state.late += state.delay * (blink - state.late)
        state.late_band += state.delay * (sources[0].last - state.late_band)
        if slot >= 0:
            lates[slot] = state.late_band
            _guard(state, sources, patterns, rows, samples[slot], sizes[slot, 0])
        late = np.float32(state.late - state.overlap * blink)
        for i in range(len(field)):
            field[i] = shares[i] * late * patterns[-1, i]
        for k in range(len(sources)):
            held, brief = np.float32(sources[k].eye), np.float32(currents[t, k] - sources[k].eye)
            for i in range(len(field)):
                field[i] += (held + shares[i] * brief) * patterns[k, i]
        for i in range(len(field)):
            steps[t, i] -= 0.0 if off[i] else field[i] - last[i]
            last[i] = field[i]


@inner
def _guard(
    state: Records, sources: Records, patterns: Floats, rows: Floats, frame: Floats, size: float
) -> None:
    """A row y gets the largest share g ≤ 1 of its field f with E (y − g f)² ≤ E y² + margin.

    So a pattern that is wrong, as a template is at the first blink, makes no row much larger.
    y has its faults: a row that lacks a false eye field would count as faulty, and be given it.
    """
    field, shared, own = rows[SHARE], rows[SHARED], rows[OWN]
    field[:], pace, margin = 0, np.float32(state.pace), np.float32(MARGIN * size)
    for k in range(len(sources)):
        taken = np.float32(sources[k].gains[SLOW] * sources[k].last)
        for i in range(len(frame)):
            field[i] += taken * patterns[k, i]
    for i in range(len(frame)):
        shared[i] += pace * (frame[i] * field[i] - shared[i])
        own[i] += pace * (field[i] * field[i] + np.float32(TINY) - own[i])
        field[i] = min((shared[i] + np.sqrt(shared[i] * shared[i] + own[i] * margin)) / own[i], 1)
