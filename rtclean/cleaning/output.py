"""The last stage: subtract from the chunk, but never so that a sensor's signal grows.

The eyes' field on a sensor is only an estimate. If the sensor does not show that field, subtracting
it would put an artifact there. So each sensor gets the largest share g ≤ 1 of the field f that
keeps the recent power of its signal y within a margin: E (y − g f)² ≤ E y² + margin. The margin
leaves room for brain activity that runs against the field.
"""

import math
from collections.abc import Callable

import numpy as np

from rtclean.base.arrays import Floats, Indices
from rtclean.base.compiling import Bound, Records, compiled
from rtclean.cleaning.artifact import ArtifactFilter
from rtclean.cleaning.span import EXAMPLES, Span
from rtclean.cleaning.timing import corner, look_stride, pole

MEMORY = 0.4  # s: about a blink
OFFSET_CORNER = 0.1  # Hz, below which y and f are not compared
UNFILTERED = 3.0  # times the margin, where y holds slow waves that the background's power lacks

SETTINGS = np.dtype(
    [(name, np.int64) for name in ("guards", "removes", "mends", "stride")]
    + [(name, float) for name in ("memory_step", "offset_step")]
)
#: The rows of `state` (8, n_sensors). `LEVEL` is the chunk's offset from the calm view, in the
#: view's units, when the sensor was last on.
SPREAD, MARGIN, SIGNAL_OFFSET, FIELD_OFFSET, SHARED, POWER, SHARE, LEVEL = range(8)


class Output:
    """A sensor that is off passes through, unless faulty sensors are to be mended."""

    def __init__(self, artifact: ArtifactFilter, sfreq: float, rows: Indices, span: Span) -> None:
        """`rows` says where each of the model's channels is in a chunk, with -1 for nowhere."""
        left_out, rows = rows[artifact.left_out], rows[artifact.sensors]
        settings, state = np.zeros(1, SETTINGS), np.zeros((LEVEL + 1, len(rows)))
        if tracking := artifact.tracking:
            settings["guards"] = True
            state[MARGIN] = tracking.margin**2 * artifact.background.power.sum(axis=0)
            state[MARGIN] *= UNFILTERED if tracking.has_offsets else 1
        settings["mends"] = "sensors" in artifact.remove
        settings["removes"], settings["stride"] = (
            bool(artifact.remove),
            (stride := look_stride(sfreq)),
        )
        settings["memory_step"] = pole(MEMORY, sfreq / stride)
        settings["offset_step"] = corner(OFFSET_CORNER, sfreq / stride)
        state[SPREAD] = artifact.spread[: len(rows)]
        absent = np.array(artifact.background.null_space.T, float, order="C")
        interpolation = np.array(
            artifact.interpolation.reshape(-1, len(rows)) * state[SPREAD], order="C"
        )
        fixed = (
            *(settings, state, np.zeros(1, np.int64), rows, left_out, interpolation, absent),
            *(span.view, span.calm, span.removed, span.fields, span.drifts, span.off, span.clock),
        )
        self.step: Callable[[Floats, int, int], None] = Bound(_step, fixed, EXAMPLES)


@compiled
def _step(
    all_settings: Records,
    state: Floats,
    holds_back: Indices,
    rows: Indices,
    left_out: Indices,
    interpolation: Floats,
    null_space: Floats,
    view: Floats,
    calm: Floats,
    removed: Floats,
    fields: Floats,
    drifts: Floats,
    off: Floats,
    clocks: Records,
    data: Floats,
    start: int,
    count: int,
) -> None:
    settings, clock, last = all_settings[0], clocks[0], count - 1
    for t in range(count if settings.guards else 0):
        if clock.age + t == 0 and clock.has_offsets:
            for i in range(len(rows)):
                state[SIGNAL_OFFSET, i] = view[0, i]
        field = fields[t]
        if (clock.age + t) % settings.stride == 0:
            holds_back[0] = _compare(settings, state, view[t], removed[t], field)
        for i in range(len(field) if holds_back[0] else 0):
            field[i] -= (1 - state[SHARE, i]) * (field[i] - state[FIELD_OFFSET, i])
        for i in range(len(field) if settings.removes else 0):
            field[i] += removed[t, i]
        _confine(null_space, field)
    for i in range(len(rows)):
        row, spread = data[max(rows[i], 0), start:], state[SPREAD, i]
        if not off[i]:
            state[LEVEL, i] = row[last] / spread - view[last, i] + drifts[last, i]
            for t in range(count):
                row[t] -= spread * fields[t, i]
        elif settings.mends and rows[i] >= 0:
            for t in range(count):
                row[t] = spread * (state[LEVEL, i] + calm[t, i] + removed[t, i] - fields[t, i])
    for k in range(len(left_out)):
        for t in range(count if left_out[k] >= 0 else 0):
            total = 0.0
            for i in range(len(rows)):
                total += interpolation[k, i] * (calm[t, i] + removed[t, i] - fields[t, i])
            data[left_out[k], start + t] = total


@compiled
def _compare(
    settings: Records, state: Floats, view: Floats, removed: Floats, field: Floats
) -> bool:
    """Follow the moments of y and f, and set each sensor's share. True if any is below 1."""
    signal_offset, field_offset = state[SIGNAL_OFFSET], state[FIELD_OFFSET]
    shared, power, margin, n_grown = state[SHARED], state[POWER], state[MARGIN], 0
    step, offset_step = settings.memory_step, settings.offset_step
    for i in range(len(field)):
        y, f = view[i] - removed[i] - signal_offset[i], field[i] - field_offset[i]
        signal_offset[i] += offset_step * y
        field_offset[i] += offset_step * (f + 1e-30)
        shared[i] += step * (y * f - shared[i])
        power[i] += step * (f * f + 1e-30 - power[i])
    for i in range(len(field)):
        n_grown += power[i] - 2 * shared[i] > margin[i]
    for i in range(len(field) if n_grown else 0):
        root = math.sqrt(shared[i] ** 2 + power[i] * margin[i])
        state[SHARE, i] = min((shared[i] + root) / power[i], 1.0)
    return n_grown > 0


@compiled
def _confine(null_space: Floats, field: Floats) -> None:
    """Keep data that have been through an average reference or projectors in their subspace."""
    for k in range(len(null_space)):
        along = 0.0
        for i in range(len(field)):
            along += null_space[k, i] * field[i]
        for i in range(len(field)):
            field[i] -= along * null_space[k, i]
