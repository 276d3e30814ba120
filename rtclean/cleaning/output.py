"""The last stage: subtract from the chunk, but never so that a sensor's signal grows.

The eyes' field on a sensor is only an estimate. If the sensor does not show that field, subtracting
it would put an artifact there. So each sensor gets the largest share g ≤ 1 of the field f that
keeps the recent power of its signal y within a margin: E (y − g f)² ≤ E y² + margin. The margin
leaves room for brain activity that runs against the field.
"""

import math
from collections.abc import Callable

import numpy as np

from rtclean.base.arrays import Floats, Indices, Records
from rtclean.base.compiling import Bound, compiled, inner
from rtclean.cleaning.artifact import ArtifactFilter, Background, Tracking
from rtclean.estimator.span import EXAMPLES, Span

#: `common` is the recent power of the common mode's steps since the `last` look, and `centred` is 1
#: while it has none.
STATE = np.dtype(
    [(name, np.int64) for name in ("removes", "mends", "holds_back")]
    + [(name, float) for name in ("last", "common", "centred")]
)
#: The rows of `table`. `LEVEL` is the baseline when the sensor was last on.
SCALE, POWER, SHARED, OWN, SHARE, ABSORBED, LEVEL = range(7)


class Output:
    """A sensor that is off passes through, unless faulty sensors are to be mended."""

    def __init__(
        self, artifact: ArtifactFilter, tracking: Tracking, rows: Indices, span: Span
    ) -> None:
        """`rows` says where each of the model's channels is in a chunk, with -1 for nowhere."""
        left_out, rows = (
            rows[part].astype(np.int64) for part in (artifact.left_out, artifact.sensors)
        )
        state, self._table = np.zeros(1, STATE), np.zeros((LEVEL + 1, len(rows)))
        state["removes"], state["mends"] = bool(artifact.remove), "sensors" in artifact.remove
        self._table[SCALE] = scale = artifact.background.scale[: len(rows)]
        reference = np.array(tracking.reference[: len(rows)], np.float32)
        absent = np.array(artifact.background.absent(tracking.reference), np.float32, order="C")
        interpolation = np.array(artifact.interpolation.reshape(-1, len(rows)) * scale, order="C")
        fixed = (
            *(span.settings, state, self._table, rows, left_out, interpolation, absent, reference),
            *(span.values, span.hum, span.signal, span.calm, span.removed, span.fields),
            *(span.absorbed, span.off, span.clock),
        )
        self.step: Callable[[Floats, int, int], None] = Bound(_step, fixed, EXAMPLES)
        self.load(artifact.background)

    def load(self, background: Background) -> None:
        """From the next sample on."""
        self._table[POWER] = background.power.sum(axis=0)[: self._table.shape[1]]


@compiled
def _step(
    all_settings: Records,
    states: Records,
    table: Floats,
    rows: Indices,
    left_out: Indices,
    interpolation: Floats,
    absent: Floats,
    reference: Floats,
    values: Floats,
    hum: Floats,
    signal: Floats,
    calm: Floats,
    removed: Floats,
    fields: Floats,
    absorbed: Floats,
    off: Floats,
    clocks: Records,
    data: Floats,
    start: int,
    count: int,
) -> None:
    settings, state, n_sensors, last = all_settings[0], states[0], len(rows), count - 1
    for t in range(count):
        field = fields[t, :n_sensors]
        if (clocks[0].age + t) % settings.stride == 0:
            seen = calm[t] if state.removes else signal[t]
            _compare(settings, state, table, seen, absorbed[t], field)
            _watch_average(settings, state, table, reference, values[t], clocks[0].since + t == 0)
        for i in range(n_sensors if state.holds_back else 0):
            field[i] *= table[SHARE, i]
        for i in range(n_sensors if state.removes else 0):
            field[i] += removed[t, i]
        for k in range(len(absent)):
            _confine(field, absent[k], 1.0)
        if state.centred > 1e-6:  # data against their average stay so
            _confine(field, reference, state.centred)
        for k in range(len(left_out)):
            total = 0.0
            for i in range(n_sensors):
                total += interpolation[k, i] * (calm[t, i] + removed[t, i] - field[i])
                total += interpolation[k, i] * table[ABSORBED, i]
            if left_out[k] >= 0:
                data[left_out[k], start + t] = total
        for i in range(n_sensors if state.mends else 0):
            if off[i] and rows[i] >= 0:
                own = calm[t, i] + table[ABSORBED, i] + removed[t, i] - field[i]
                data[rows[i], start + t] = table[LEVEL, i] + table[SCALE, i] * own
    for i in range(n_sensors):
        if not off[i]:
            row, scale = data[rows[i], start:], table[SCALE, i]
            for t in range(count):
                row[t] -= scale * fields[t, i]
    for i in range(n_sensors if state.mends else 0):
        if not off[i]:
            own = signal[last, i] + hum[last, i] + table[ABSORBED, i]
            table[LEVEL, i] = values[last, i] - table[SCALE, i] * own


@inner
def _compare(
    settings: Records,
    state: Records,
    table: Floats,
    signal: Floats,
    absorbed: Floats,
    field: Floats,
) -> None:
    """Follow the moments of y and f, and set each sensor's share."""
    shared, own, step, n_grown = table[SHARED], table[OWN], settings.margin_step, 0
    for i in range(len(field)):
        table[ABSORBED, i] = absorbed[i] * (table[SHARE, i] if state.holds_back else 1.0)
        shared[i] += step * ((signal[i] + table[ABSORBED, i]) * field[i] + 1e-30 - shared[i])
        own[i] += step * (field[i] * field[i] + 1e-30 - own[i])
        n_grown += own[i] - 2 * shared[i] > settings.margin * table[POWER, i]
    state.holds_back = n_grown
    for i in range(len(field) if n_grown else 0):
        root = math.sqrt(shared[i] ** 2 + own[i] * settings.margin * table[POWER, i])
        table[SHARE, i] = min((shared[i] + root) / own[i], 1.0)


@inner
def _watch_average(
    settings: Records, state: Records, table: Floats, reference: Floats, sample: Floats, first: bool
) -> None:
    """Whether the data are against their average, to which offsets may have been added."""
    common = 0.0
    for i in range(len(reference)):
        common += reference[i] * sample[i] / table[SCALE, i] if abs(sample[i]) < np.inf else 0.0
    power, state.last = (common - state.last) ** 2 + 1e-30, common
    if not first:
        state.common += settings.margin_step * (min(power, table[POWER, 0]) - state.common)
    state.centred = 1 / (1 + (state.common / (1e-3 * table[POWER, 0])) ** 2)


@inner
def _confine(field: Floats, direction: Floats, share: float) -> None:
    along = 0.0
    for i in range(len(field)):
        along += direction[i] * field[i]
    for i in range(len(field)):
        field[i] -= share * along * direction[i]
