"""The first stage: find the sensors that are missing, flat, clipping or jumping, and stand in."""

import numpy as np

from rtclean.base.arrays import Floats, Indices, Mask
from rtclean.base.compiling import Bound, Records, compiled
from rtclean.cleaning import timing
from rtclean.cleaning.artifact import ArtifactFilter
from rtclean.cleaning.span import EXAMPLES, LONGEST, Span
from rtclean.cleaning.timing import pole

PROBATION = 1.0  # s of good behaviour before a sensor is used again
MEAN_TIME = 2.0  # s over which a sound sensor's offset is known
HEAD_START = 0.04  # s: the first sample counts as twice so long in the running mean of the offsets
RAIL_REPEATS = (
    8  # looks that must find a sensor standing still at its extreme for that to be a rail
)
OFFSET_SIZE = 8.0  # a first sample this many times the ordinary signal carries amplifier offsets

#: Times are in samples, and steps are those of one-pole filters.
SETTINGS = np.dtype(
    [("stride", np.int64)]  # of the samples in which rails are sought and means are followed
    + [(name, float) for name in ("tracked", "flat_after", "rail_after", "probation", "head_start")]
    + [(name, float) for name in ("baseline_step", "settling_step", "mean_step")]
)
#: `taken` counts the samples that went on to the other stages; `waiting` is 1 if the next sample
#: has been watched already.
STATE = np.dtype([(name, np.int64) for name in ("watched", "taken", "waiting", "paused")])
#: The rows of `health` (12, n_sensors). `DOUBT` counts the samples until a sensor is trusted again,
#: `OFF` is what the stand-ins assume, and `SHIFT` keeps the view from stepping when that changes.
#: Each extreme, the lowest with its sign turned, is followed by the count of the repeats at it.
PER_SPREAD, JUMP_LIMIT, LAST, MEAN, REPEATS, DOUBT, OFF, SHIFT = range(8)
HIGHEST, LOWEST = 8, 10


class Sensors:
    """Fills the span's view, and ends a span where a sensor fails or recovers."""

    def __init__(self, artifact: ArtifactFilter, sfreq: float, rows: Indices, span: Span) -> None:
        """`rows` says where each sensor is in a chunk, with -1 for nowhere."""
        self._artifact, self._span, self.rows = artifact, span, rows
        tracking = artifact.tracking
        self._settings = settings = np.zeros(1, SETTINGS)
        settings["stride"] = stride = timing.look_stride(sfreq)
        settings["tracked"] = tracking is not None
        # A fixed matrix stays that matrix for all finite input.
        settings["flat_after"] = max(2, timing.FLAT_TIME * sfreq) if tracking else np.inf
        settings["rail_after"] = RAIL_REPEATS if tracking else np.inf
        settings["probation"] = round(PROBATION * sfreq)
        settings["head_start"] = 2 + 2 / pole(HEAD_START, sfreq)
        settings["baseline_step"] = pole(timing.BASELINE_TIME, sfreq)
        settings["settling_step"] = pole(timing.SETTLING_TIME, sfreq)
        settings["mean_step"] = pole(MEAN_TIME, sfreq / stride)

        self._state, self._health = np.zeros(1, STATE), np.zeros((LOWEST + 2, len(rows)))
        self._health[[HIGHEST, LOWEST]] = -np.inf
        self._health[PER_SPREAD] = 1 / artifact.spread[: len(rows)]
        self._health[JUMP_LIMIT] = tracking.jump_limits if tracking else np.finfo(float).max
        span.clock["has_offsets"] = bool(tracking and tracking.has_offsets)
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

    def take(self, data: Floats, start: int, most: int) -> int:
        """Fill the span from the chunk's sample `start` on, and return its length."""
        stop = min(start + min(most, LONGEST), data.shape[1])
        while (count := self._watch(data, start, stop, self._stand_ins)) < 0:
            self._regroup()
        return count

    def stand_ins(self, off: Mask) -> Floats:
        """The best linear prediction (n_off, n_sensors) of the sensors that are off."""
        spread = self._artifact.spread[: len(off)]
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
        is_centred = self._artifact.tracking and not self._span.clock["has_offsets"][0]
        if self._state["taken"][0] and not is_centred:
            health[SHIFT] += before - self._seen(means)
        health[MEAN, failed], health[OFF] = health[LAST, failed], off
        self._state["paused"], self._span.off[:] = self.paused, off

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
            is_plain = _is_plain(sample, health, settings.flat_after)
            is_due, state.watched = state.watched % settings.stride == 0, state.watched + 1
            if is_plain and not (is_due or len(stand_ins) or state.paused):
                for i in range(len(rows)):
                    health[LAST, i] = sample[i]
            elif _doubt(sample, health, settings, is_due):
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
            sample[i] = (sample[i] + health[SHIFT, i]) * health[PER_SPREAD, i]
        paces[t] = settings.baseline_step
        if clock.has_offsets:  # a running mean at first, so that the offsets are soon known
            paces[t] = max(paces[t], 1 / (state.taken + settings.head_start))
        state.taken += 1
    return stop - start


@compiled
def _is_plain(sample: Floats, health: Floats, flat_after: float) -> bool:
    """Count the repeats. True if no sensor is missing, jumps or has long stood still."""
    last, repeats, limit, worst = health[LAST], health[REPEATS], health[JUMP_LIMIT], 0.0
    for i in range(len(sample)):
        step = abs(sample[i] - last[i])
        repeats[i] = count = repeats[i] + 1 if step == 0 else 0.0
        worst += 0.0 if (step <= limit[i]) & (count < flat_after) else 1.0  # NaN fails
    return worst == 0


@compiled
def _doubt(sample: Floats, health: Floats, settings: Records, is_due: bool) -> bool:
    """Doubt the sensors that are not sound. True if any has changed sides."""
    limit, last, mean = health[JUMP_LIMIT], health[LAST], health[MEAN]
    repeats, doubt, off = health[REPEATS], health[DOUBT], health[OFF]
    flat_after, probation = settings.flat_after, settings.probation
    slowly, quickly = is_due * settings.mean_step, settings.settling_step
    if is_due:
        _doubt_rails(sample, health, HIGHEST, settings)
        _doubt_rails(sample, health, LOWEST, settings)
    for i in range(len(sample)):
        value = sample[i]
        sound = (abs(value - last[i]) <= limit[i]) & (repeats[i] < flat_after)
        doubt[i] = max(doubt[i] - 1, 0.0 if sound else probation)
        before, is_off = mean[i], off[i] > 0
        moved = before + (quickly if is_off else slowly) * (value - before)
        mean[i] = moved if sound else value if is_off else before
        last[i] = value
    return _changed(health)


@compiled
def _doubt_rails(sample: Floats, health: Floats, side: int, settings: Records) -> None:
    """Doubt the sensors that are at an extreme where they have often stood still."""
    extreme, hits, sign, count = health[side], health[side + 1], 1.0 - 2 * (side == LOWEST), 0
    for i in range(len(sample)):
        count += sign * sample[i] >= extreme[i]
    for i in range(len(sample) if count else 0):
        if sign * sample[i] == extreme[i]:
            hits[i] += health[REPEATS, i] > 0
            if hits[i] >= settings.rail_after:
                health[DOUBT, i] = settings.probation + 1
        elif extreme[i] < sign * sample[i] < np.inf:
            extreme[i], hits[i] = sign * sample[i], 0.0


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
        power += 0.0 if health[OFF, i] else (sample[i] * health[PER_SPREAD, i]) ** 2
    return power > len(sample) * OFFSET_SIZE**2
