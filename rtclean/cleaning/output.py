"""The last stage: subtract from the chunk, mend its faulty sensors, and give the currents."""

import numpy as np

from rtclean.base.arrays import Floats, Indices, Records
from rtclean.base.compiling import Bound, compiled, inner
from rtclean.base.methods import takes_restless
from rtclean.base.vectors import dot
from rtclean.cleaning.artifact import ArtifactFilter, Parameters
from rtclean.estimator.span import EXAMPLES, LONGEST, Span

#: `common` is the recent power of the common mode's steps since the `last` look, and `centred` is 1
#: while it has none.
STATE = np.dtype(
    [(name, np.int64) for name in ("removes", "mends")]
    + [(name, float) for name in ("last", "common", "centred", "power")]
)
#: The rows of `table`. `LEVEL` is the baseline when the sensor was last on.
SCALE, LEVEL, TAKEN = range(3)


class Output:
    """A sensor that is off passes through, unless faulty sensors are to be mended."""

    def __init__(
        self, artifact: ArtifactFilter, parameters: Parameters, rows: Indices, span: Span
    ) -> None:
        """`rows` says where each of the model's channels is in a chunk, with -1 for nowhere."""
        left_out, rows = (
            rows[part].astype(np.int64) for part in (artifact.left_out, artifact.sensors)
        )
        self._state, table = np.zeros(1, STATE), np.zeros((TAKEN + 1, len(rows)))
        self._state[["removes", "mends"]] = bool(artifact.remove), "sensors" in artifact.remove
        table[SCALE] = scale = artifact.background.scale[: len(rows)]
        reference = parameters.prior.reference
        absent = np.array(artifact.background.absent(reference), float, order="C")
        interpolation = np.array(artifact.interpolation.reshape(-1, len(rows)) * scale, order="C")
        self._readout = np.zeros((len(parameters.tracking.readout), span.currents.shape[1]))
        self._centred, reference = np.zeros(LONGEST), np.array(reference, float)
        layout = self._centred, table, rows, left_out, interpolation, absent, reference
        fixed = (
            *(
                span.settings,
                self._state,
                *layout,
                self._readout,
                span.values,
                span.hum,
                span.signal,
            ),
            *(span.faults, span.removed, span.eyes, span.beats),
            *(span.currents, span.off, span.clock, span.notes),
        )
        self.step = Bound(_step, fixed, (*EXAMPLES, self._readout))
        if takes_restless(artifact.remove):
            #: After a step, or in its place: subtract the span's muscle and movement from a chunk.
            self.take_restless = Bound(_take_restless, (*layout, span.restless), EXAMPLES)
        self.load(parameters)

    def idle(self) -> None:
        """In place of a step."""
        self._centred[:] = self._state["centred"]

    def load(self, parameters: Parameters) -> None:
        """From the next sample on."""
        tracking = parameters.tracking
        self._state["power"] = parameters.background.power[:, 0].sum()
        self._readout[:, tracking.columns] = tracking.readout


@compiled
def _step(
    all_settings: Records,
    states: Records,
    centred: Floats,
    table: Floats,
    rows: Indices,
    left_out: Indices,
    interpolation: Floats,
    absent: Floats,
    reference: Floats,
    readout: Floats,
    values: Floats,
    hum: Floats,
    signal: Floats,
    faults: Floats,
    removed: Floats,
    eyes: Floats,
    beats: Floats,
    sources: Floats,
    off: Floats,
    clocks: Records,
    notes: Records,
    data: Floats,
    start: int,
    count: int,
    currents: Floats,
) -> None:
    settings, state, clock, last = all_settings[0], states[0], clocks[0], count - 1
    n_sensors, field, scale = len(rows), table[TAKEN], table[SCALE]
    for t in range(count):
        for k in range(sources.shape[1]):
            for j in range(len(readout)):
                currents[j, start + t] += readout[j, k] * sources[t, k]
        if (clock.age + t) % settings.stride == 0:
            _watch_average(settings, state, table, reference, values[t], clock.since + t == 0)
            note = notes[(clock.age + t) // settings.stride % clock.n_slots]
            for k in range(sources.shape[1]):
                note.currents[k] = sources[t, k]
        for i in range(n_sensors):
            field[i] = eyes[t, i] + beats[t, i]
        for i in range(n_sensors if state.removes else 0):
            field[i] += removed[t, i]
        centred[t] = state.centred
        _confine(field, absent, reference, centred[t])
        for i in range(n_sensors):
            if not off[i]:
                data[rows[i], start + t] -= scale[i] * field[i]
        for i in range(n_sensors if state.mends else 0):  # the clean signal, less its baseline
            field[i] = signal[t, i] - faults[t, i] + eyes[t, i] + removed[t, i] - field[i]
            if off[i] and rows[i] >= 0:
                data[rows[i], start + t] = table[LEVEL, i] + scale[i] * field[i]
        for k in range(len(left_out)):
            if left_out[k] >= 0:
                data[left_out[k], start + t] = dot(interpolation[k], field)
    for i in range(n_sensors if state.mends else 0):
        if not off[i]:
            own = signal[last, i] + hum[last, i] + eyes[last, i]
            table[LEVEL, i] = values[last, i] - scale[i] * own


@compiled
def _take_restless(
    centred: Floats,
    table: Floats,
    rows: Indices,
    left_out: Indices,
    interpolation: Floats,
    absent: Floats,
    reference: Floats,
    restless: Floats,
    data: Floats,
    start: int,
    count: int,
) -> None:
    field = table[TAKEN]
    for t in range(count):
        for i in range(len(rows)):
            field[i] = 0.0 if np.isnan(restless[t, i]) else restless[t, i]
        _confine(field, absent, reference, centred[t])
        for i in range(len(rows)):
            if rows[i] >= 0 and not np.isnan(restless[t, i]):
                data[rows[i], start + t] -= table[SCALE, i] * field[i]
        for k in range(len(left_out)):
            if left_out[k] >= 0:
                data[left_out[k], start + t] -= dot(interpolation[k], field)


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
        state.common += settings.common_step * (min(power, state.power) - state.common)
    state.centred = 1 / (1 + (state.common / (1e-3 * state.power)) ** 2)


@inner
def _confine(field: Floats, absent: Floats, reference: Floats, centred: float) -> None:
    """What the data lack, the field must lack too. So data against their average stay so."""
    for k in range(len(absent) + (centred > 1e-6)):
        direction, share = (absent[k], 1.0) if k < len(absent) else (reference, centred)
        along = share * dot(direction, field)
        for i in range(len(field)):
            field[i] -= along * direction[i]
