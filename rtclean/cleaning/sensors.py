"""The first stage: find the sensors that are missing, flat or jumping, and stand in for them."""

import numpy as np

from rtclean.base.arrays import Floats, Indices, Mask
from rtclean.base.compiling import Bound, Records, compiled
from rtclean.cleaning import timing
from rtclean.cleaning.artifact import ArtifactFilter
from rtclean.cleaning.span import EXAMPLES, LONGEST, Span
from rtclean.cleaning.timing import corner, pole

PROBATION = 1.0  # s of good behaviour before a sensor is used again
MEAN_TIME = 2.0  # s over which a sound sensor's offset is known
OFFSET_SIZE = 8.0  # a first sample this many times the ordinary signal carries amplifier offsets

#: Times are in samples, and steps are those of one-pole filters.
SETTINGS = np.dtype(
    [(name, float) for name in ("tracked", "flat_after", "probation", "head_start")]
    + [(name, float) for name in ("baseline_step", "settling_step", "mean_step")]
)
#: `taken` counts the samples that went on to the other stages; `waiting` is 1 if the next sample
#: has been watched already.
STATE = np.dtype([(name, np.int64) for name in ("taken", "waiting", "paused")])
#: The rows of `health` (8, n_sensors). `DOUBT` counts the samples until a sensor is trusted again,
#: `OFF` is what the stand-ins assume, and `SHIFT` keeps the view from stepping when that changes.
SPREAD, JUMP_LIMIT, LAST, MEAN, REPEATS, DOUBT, OFF, SHIFT = range(8)


class Sensors:
    """Fills the span's view, and ends a span where a sensor fails or recovers."""

    def __init__(self, artifact: ArtifactFilter, sfreq: float, rows: Indices, span: Span) -> None:
        """`rows` says where each sensor is in a chunk, with -1 for nowhere."""
        self._artifact, self._span, self.rows = artifact, span, rows
        tracking = artifact.tracking
        self._settings = settings = np.zeros(1, SETTINGS)
        settings["tracked"] = tracking is not None
        # A fixed matrix stays that matrix for all finite input.
        settings["flat_after"] = max(2, timing.FLAT_TIME * sfreq) if tracking else np.inf
        settings["probation"] = round(PROBATION * sfreq)
        settings["head_start"] = 2 + 2 / corner(timing.EYE.split, sfreq)
        settings["baseline_step"] = pole(timing.BASELINE_TIME, sfreq)
        settings["settling_step"] = pole(timing.SETTLING_TIME, sfreq)
        settings["mean_step"] = pole(MEAN_TIME, sfreq)

        self._state, self._health = np.zeros(1, STATE), np.zeros((SHIFT + 1, len(rows)))
        self._health[SPREAD] = artifact.spread[: len(rows)]
        self._health[JUMP_LIMIT] = tracking.jump_limits if tracking else np.finfo(float).max
        span.clock["has_offsets"] = bool(tracking and tracking.has_offsets)
        span.targets[:] = rows
        self.off: Mask = np.zeros(len(rows), bool)
        self.all_on = bool((rows >= 0).all())
        self.paused = False  # over half are off, so that everything passes through
        self._stand_ins: Floats = np.zeros((0, len(rows)))
        fixed = (
            rows,
            self._health,
            settings,
            self._state,
            span.view,
            span.paces,
            span.clock,
        )
        self._watch = Bound(_watch, fixed, (*EXAMPLES, self._stand_ins))

    def take(self, data: Floats, start: int) -> int:
        """Fill the span from the chunk's sample `start` on, and return its length."""
        stop = min(start + LONGEST, data.shape[1])
        while (count := self._watch(data, start, stop, self._stand_ins)) < 0:
            self._regroup()
        return count

    def stand_ins(self, off: Mask) -> Floats:
        """The best linear prediction (n_off, n_sensors) of the sensors that are off."""
        spread = self._health[SPREAD]
        precision = self._artifact.precision[off] * spread[off, None] * spread
        weights = -spread[off, None] * np.linalg.solve(precision[:, off], precision) / spread
        return np.ascontiguousarray(weights * ~off, float)

    def _regroup(self) -> None:
        """Do without the sensors that are doubted now, with no step in the view."""
        health, off = self._health, self._health[DOUBT] > 0
        means = np.nan_to_num(health[MEAN], posinf=0, neginf=0)
        before, failed = self._seen(means), off & ~self.off
        self.off, self.all_on, self.paused = off, not off.any(), bool(off.mean() > 0.5)
        self._stand_ins = self.stand_ins(off & (not self.paused))
        if self._state["taken"][0]:
            health[SHIFT] += before - self._seen(means)
        health[MEAN, failed], health[OFF] = health[LAST, failed], off
        self._state["paused"], self._span.targets[:] = self.paused, np.where(off, -1, self.rows)

    def _seen(self, sample: Floats) -> Floats:
        seen = sample * (not self.paused)
        if not self.paused:
            seen[self.off] = self._stand_ins @ sample
        return seen


@compiled
def _watch(
    rows: Indices,
    health: Floats,
    all_settings: Records,
    states: Records,
    view: Floats,
    paces: Floats,
    clocks: Records,
    data: Floats,
    start: int,
    stop: int,
    stand_ins: Floats,
) -> int:
    """Returns how many samples came before the first at which a sensor changes sides; or -1,
    if that is the first of all, for the caller to regroup and call again.
    """
    settings, state, clock = all_settings[0], states[0], clocks[0]
    clock.age = state.taken
    for i in range(len(rows)):
        row, absent = data[max(rows[i], 0), start:stop], rows[i] < 0
        for t in range(len(row)):
            view[t, i] = np.nan if absent else row[t]
    for t in range(stop - start):
        sample = view[t]
        if not state.waiting:
            if state.taken == 0 and not state.paused:
                for i in range(len(rows)):
                    health[LAST, i] = health[MEAN, i] = sample[i]
            if _doubt(sample, health, settings):
                state.waiting = 1
                return t if t else -1
        elif _changed(health):
            return -1
        state.waiting = 0
        if state.paused:
            continue
        if len(stand_ins):
            _stand_in(sample, health[OFF], stand_ins)
        if state.taken == 0 and settings.tracked:
            clock.has_offsets |= _is_offset(sample, health)
        for i in range(len(rows)):
            sample[i] += health[SHIFT, i]
        paces[t] = settings.baseline_step
        if clock.has_offsets:  # a running mean at first, so that the offsets are soon known
            paces[t] = max(paces[t], 1 / (state.taken + settings.head_start))
        state.taken += 1
    return stop - start


@compiled
def _doubt(sample: Floats, health: Floats, settings: Records) -> bool:
    """Doubt the sensors that are missing, jump or stand still. True if any has changed sides."""
    limit, last, mean = health[JUMP_LIMIT], health[LAST], health[MEAN]
    repeats, doubt, off = health[REPEATS], health[DOUBT], health[OFF]
    flat_after, probation = settings.flat_after, settings.probation
    slowly, quickly = settings.mean_step, settings.settling_step
    for i in range(len(sample)):
        value = sample[i]
        repeats[i] = (repeats[i] + 1) * (value == last[i])
        sound = (abs(value - last[i]) <= limit[i]) & (repeats[i] < flat_after)  # NaN is not
        doubt[i] = max(doubt[i] - 1, 0.0 if sound else probation)
        before, is_off = mean[i], off[i] > 0
        moved = before + (quickly if is_off else slowly) * (value - before)
        mean[i] = moved if sound else value if is_off else before
        last[i] = value
    return _changed(health)


@compiled
def _changed(health: Floats) -> bool:
    changes = 0
    for i in range(health.shape[1]):
        changes += (health[DOUBT, i] > 0) != (health[OFF, i] > 0)
    return changes > 0


@compiled
def _stand_in(sample: Floats, off: Floats, stand_ins: Floats) -> None:
    for i in range(len(sample)):
        sample[i] = 0.0 if off[i] else sample[i]
    k = 0
    for j in range(len(sample)):
        if off[j]:
            total = 0.0
            for i in range(len(sample)):
                total += stand_ins[k, i] * sample[i]
            sample[j], k = total, k + 1


@compiled
def _is_offset(sample: Floats, health: Floats) -> bool:
    """Filtered input is centred on zero. Any other starts from its own first sample."""
    power = 0.0
    for i in range(len(sample)):
        power += 0.0 if health[OFF, i] else (sample[i] / health[SPREAD, i]) ** 2
    return power > len(sample) * OFFSET_SIZE**2
