"""The first stage: find the rows that are missing, flat, clipping or jumping, and any restart."""

from collections.abc import Sequence

import numpy as np

from rtclean.base.arrays import Floats, Indices, Mask, Records
from rtclean.base.compiling import Bound, compiled, inner
from rtclean.estimator.constants import NEVER
from rtclean.estimator.span import EXAMPLES, LONGEST, Span

FLAT_TIME, FLAT_REPEATS = 0.1, 12  # s, and samples, of one value: a channel is then dead or railed
PROBATION = 1.0  # s of good behaviour before it is used again
RAIL_REPEATS = 8  # looks that must find it standing still at its extreme for that to be a rail
SUDDEN = 10.0  # times a row's recent steps: heavy hum is no jump
JUMP = 250.0  # times the ordinary signal, in one sample, is a fault: some 5 mV of EEG
JOINT_JUMP = 20.0  # the same on most sensors at once is a pause or a join, with new offsets

#: Times are in samples. `waiting` is 1 if the next sample has been judged already.
STATE = np.dtype(
    [(name, float) for name in ("flat_after", "rail_after", "probation")]
    + [(name, np.int64) for name in ("watched", "waiting", "n_off", "paused", "changed")]
    + [(name, np.int64) for name in ("restarts", "restarted")]
)
#: The rows of `health`. `DOUBT` counts the samples until a row is trusted again. Each extreme, the
#: lowest with its sign turned, is followed by the count of the repeats at it.
PER_SCALE, JUMP_LIMIT, LAST, STEP, RECENT, REPEATS, DOUBT, HIGHEST, _, LOWEST = range(10)


class Sensors:
    """Fills the span's values and steps, and ends a span where a row fails or recovers."""

    def __init__(
        self,
        scale: Floats,
        sfreq: float,
        rows: Indices,
        span: Span,
        is_fixed: bool = False,
        jumpers: Sequence[int] = (),
    ) -> None:
        """`rows` says where each is in a chunk, with -1 for nowhere. It may change in place.

        A filter that `is_fixed` stays one matrix for all finite input. The `jumpers` have a
        component of their own for their jumps, which are therefore no faults.
        """
        self._span, self._state = span, np.zeros(1, STATE)
        state, never, lone = self._state, np.inf if is_fixed else 0, list(jumpers)
        state["flat_after"] = max(FLAT_REPEATS, FLAT_TIME * sfreq) + never
        state["rail_after"], state["probation"] = RAIL_REPEATS + never, round(PROBATION * sfreq)
        self._health = health = np.zeros((LOWEST + 2, len(rows)))
        health[[HIGHEST, LOWEST]], health[PER_SCALE] = -np.inf, 1 / scale
        health[JUMP_LIMIT] = np.finfo(float).max if is_fixed else JUMP**2
        health[JUMP_LIMIT, lone] = np.maximum(health[JUMP_LIMIT, lone], NEVER**2)
        fixed = span.settings, state, rows, health, span.values, span.steps, span.off, span.clock
        self._watch = Bound(_watch, fixed, EXAMPLES)
        self.off: Mask = np.zeros(len(rows), bool)
        self.paused = False  # over half of the sensors are off, so that everything passes through
        self.changed = self.restarted = False  # at the span's first sample
        self.restart()

    def restart(self) -> None:
        """The next sample does not follow the last one."""
        self._state["restarts"], self._health[LAST] = 1, np.nan

    def take(self, data: Floats, start: int, most: int) -> int:
        """Fill the span from the chunk's sample `start` on, and return its length."""
        count = self._watch(data, start, min(start + min(most, LONGEST), data.shape[1]))
        self.changed = count < 0
        if self.changed:
            self.off, self.paused = self._span.off > 0, bool(self._state["paused"][0])
            self.restarted = bool(self._state["restarted"][0])
        return abs(count)


@compiled
def _watch(
    settings: Records,
    states: Records,
    rows: Indices,
    health: Floats,
    values: Floats,
    steps: Floats,
    off: Floats,
    clocks: Records,
    data: Floats,
    start: int,
    stop: int,
) -> int:
    """Returns the span's length, with a minus sign if something changes at its first sample."""
    state, clock, count, sign = states[0], clocks[0], stop - start, 1
    clock.age += clock.count
    clock.since += clock.count
    for i in range(len(rows)):
        row, absent = data[max(rows[i], 0), start:stop], rows[i] < 0
        for t in range(len(row)):
            values[t, i] = np.nan if absent else row[t]
    for t in range(count):
        if not state.waiting:
            is_look = state.watched % settings[0].stride == 0
            state.watched += 1
            if _measure(values[t], health, state, clock.n_sensors) or is_look or state.n_off:
                step = is_look * 4 * settings[0].second_step
                state.waiting = _doubt(values[t], health, off, state, step)
            if state.waiting and t:
                count = t
                break
        if state.waiting:
            state.n_off = n_sensors_off = 0
            for i in range(len(off)):
                off[i] = health[DOUBT, i] > 0
                state.n_off += int(off[i])
                n_sensors_off += int(off[i]) * (i < clock.n_sensors)
            state.restarted = state.restarts | state.paused
            state.paused, sign = 2 * n_sensors_off > clock.n_sensors, -1
            state.waiting = state.restarts = 0
            clock.since *= 1 - state.restarted
        is_first = clock.since + t == 0
        for i in range(len(off)):
            steps[t, i] = 0.0 if off[i] or is_first else min(max(health[STEP, i], -1e9), 1e9)
    clock.count = count * (1 - state.paused)
    return sign * count


@inner
def _measure(sample: Floats, health: Floats, state: Records, n_sensors: int) -> bool:
    """Take the steps, and count the repeats. True if a row needs a closer look."""
    last, steps, repeats, recent = health[LAST], health[STEP], health[REPEATS], health[RECENT]
    per_scale, flat_after, n_far, n_odd = health[PER_SCALE], state.flat_after, 0, 0
    for i in range(len(sample)):
        steps[i] = step = (sample[i] - last[i]) * per_scale[i]
        repeats[i] = count = repeats[i] + 1 if step == 0 else 0.0
        last[i] = sample[i]
        n_odd += (not step * step <= JOINT_JUMP**2) | (count >= flat_after)  # NaN is odd
    for i in range(n_sensors if n_odd else 0):
        n_far += steps[i] ** 2 > max(JOINT_JUMP**2, SUDDEN**2 * recent[i])
    state.restarts |= 2 * n_far > n_sensors
    return bool(n_odd or state.restarts)


@inner
def _doubt(sample: Floats, health: Floats, off: Floats, state: Records, pace: float) -> int:
    """Doubt the rows that are not sound. 1 if any has changed sides, or at a restart.

    The `pace` of the recent steps' power is 0 between looks.
    """
    doubt, recent, changes = health[DOUBT], health[RECENT], state.restarts
    for side in range(HIGHEST, LOWEST + 1 if pace else 0, 2):
        sign, extreme, hits = 1.0 - 2 * (side == LOWEST), health[side], health[side + 1]
        for i in range(len(sample)):
            if sign * sample[i] == extreme[i]:
                hits[i] += health[REPEATS, i] > 0
                doubt[i] = state.probation + 1 if hits[i] >= state.rail_after else doubt[i]
            elif extreme[i] < sign * sample[i] < np.inf:
                extreme[i], hits[i] = sign * sample[i], 0.0
    for i in range(len(sample)):
        power = health[STEP, i] ** 2
        is_gentle = power <= max(health[JUMP_LIMIT, i], SUDDEN**2 * recent[i])
        is_finite = abs(sample[i]) < np.inf
        sound = (is_gentle | (state.restarts > 0)) & is_finite
        sound &= health[REPEATS, i] < state.flat_after
        doubt[i] = max(doubt[i] - 1, 0.0 if sound else state.probation)
        recent[i] += pace * (power - recent[i]) if power < NEVER else 0.0
        changes |= (doubt[i] > 0) != (off[i] > 0)
    return changes
