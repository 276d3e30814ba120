"""Hide a stimulator's pulses from the other stages: a row holds its level while a pulse lasts.

A pulse begins at a trigger, or with what `sensors.py` would take for a jump, and ends once the rows
are back. If they do not come back, it was a jump, which that stage then sees.
"""

import numpy as np

from rtclean.base.arrays import Floats, Indices, Records
from rtclean.base.compiling import Bound, compiled, inner
from rtclean.cleaning.stimulation import Trigger
from rtclean.estimator.constants import pole
from rtclean.estimator.sensors import JOINT_JUMP, JUMP, SUDDEN
from rtclean.estimator.span import EXAMPLES

RECENT_TIME = 0.25  # s
LEVEL_TIME = 0.002  # s over which a row's level is taken, so that a pulse's flank is not in it
#: In s. A row is not held again within the first, in which heavy hum shows for what it is.
TIMES = {"calm": 0.003, "back": 0.004, "triggered": 0.01, "longest": 0.02}
#: In samples. `age` counts those of this pulse, and `quiet` those since any held row was far.
STATE = np.dtype(
    [(name, np.int64) for name in (*TIMES, "n_sensors", "row", "age", "quiet", "least", "count")]
    + [
        (name, float)
        for name in ("step", "pace", "far", "jump", "sudden", "code", "trigger", "wide")
    ]
)
#: The rows of `table`. `SIZE` is how far the sample is from the level, `RECENT` the power of that,
#: and `FREE` counts the samples since the row was last held.
PER_SCALE, LEVEL, SIZE, RECENT, FREE, HELD = range(6)


class Pulses:
    """The first `n_sensors` of the `rows` can begin a pulse. A row of -1 is nowhere."""

    def __init__(
        self, rows: Indices, scale: Floats, n_sensors: int, sfreq: float, trigger: Trigger
    ) -> None:
        self._state = state = np.zeros(1, STATE)
        for name, seconds in TIMES.items():
            state[name] = max(int(seconds * sfreq), 0 if name == "back" else 2)
        state["step"], state["n_sensors"] = pole(LEVEL_TIME, sfreq), n_sensors
        state["pace"] = pole(RECENT_TIME, sfreq)
        state["far"], state["jump"], state["sudden"] = JOINT_JUMP, JUMP, SUDDEN
        state["row"], state["code"] = trigger
        self._table = np.zeros((HELD + 1, len(rows)))
        self._table[PER_SCALE] = 1 / scale
        self._step = Bound(_step, (state, self._table, rows), EXAMPLES[:1])
        self.restart()

    def restart(self) -> None:
        """The next sample does not follow the last one."""
        self._table[LEVEL], self._table[RECENT:] = np.nan, 0
        self._state["age"] = self._state["wide"] = 0

    def hold(self, data: Floats) -> bool:
        """In place, on a chunk of doubles in C order. True if that has changed it."""
        return self._step(data)

    @property
    def count(self) -> int:
        """Of the pulses so far that held all rows, and that ended."""
        return int(self._state["count"][0])


@compiled
def _step(states: Records, table: Floats, rows: Indices, data: Floats) -> bool:
    state, has_held = states[0], False
    level, size, free, held = table[LEVEL], table[SIZE], table[FREE], table[HELD]
    per_scale, recent, step, pace = table[PER_SCALE], table[RECENT], state.step, state.pace
    for t in range(data.shape[1]):
        n_far, is_triggered = 0, False
        for i in range(len(rows)):
            size[i] = data[rows[i], t] - level[i] if rows[i] >= 0 else 0.0
            n_far += not abs(size[i]) * per_scale[i] <= state.far
        if state.row >= 0:
            code = data[state.row, t]
            is_meant = abs(code) > 0 if np.isnan(state.code) else code == state.code
            is_triggered, state.trigger = is_meant and code != state.trigger, code
        if n_far or state.age or is_triggered:
            _decide(state, table, is_triggered)
            for i in range(len(rows)):
                if held[i] and abs(size[i]) < np.inf and rows[i] >= 0:
                    data[rows[i], t], size[i], has_held = level[i], 0.0, True
                elif not (free[i] >= 0 and abs(size[i]) < 1e100):  # it is let go, or has a hole
                    level[i], size[i] = data[rows[i], t], 0.0
                free[i] = -2.0 if held[i] else max(free[i], 0.0)
        for i in range(len(rows)):
            level[i] += step * size[i]
            recent[i] += pace * (size[i] * size[i] + 1e-100 - recent[i])
            free[i] += 1
    return has_held


@inner
def _decide(state: Records, table: Floats, is_triggered: bool) -> None:
    """Which rows are held at this sample."""
    held, n_held, n_far, largest = table[HELD], 0, 0, 0.0
    if is_triggered:
        state.age, state.least, state.wide = 0, state.triggered, 1.0
    for i in range(state.n_sensors):
        size = abs(table[SIZE, i]) * table[PER_SCALE, i]
        is_sudden = table[SIZE, i] ** 2 > state.sudden**2 * table[RECENT, i]
        if state.far < size < np.inf and (held[i] or (is_sudden and table[FREE, i] >= state.calm)):
            held[i], n_far, largest = 1.0, n_far + 1, max(largest, size)
        n_held += held[i] > 0
    if n_held * (4 if largest > state.jump else 2) > state.n_sensors:
        state.wide = 1.0
    state.age, state.quiet = state.age + 1, 0 if n_far else state.quiet + 1
    is_none = state.age == 1 and not state.wide and largest <= state.jump
    is_back = state.quiet > state.back and state.age > state.least
    is_over = is_none or is_back or state.age > state.longest
    for i in range(len(held)):
        held[i] = 0.0 if is_over else max(held[i], state.wide)
    if is_over:
        state.count += state.wide > 0 and is_back
        state.age, state.least, state.wide = 0, 0, 0.0
