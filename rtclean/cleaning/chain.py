"""Run one model on a stream, as a short chain of stages.

Each stage's step is compiled, and takes one sample at a time, so chunking cannot change a bit of
the output. With a learner, the slow parameters are updated at fixed counts of samples.
"""

import sys
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future
from typing import Protocol

import numpy as np

from rtclean.base.arrays import Floats, Mask
from rtclean.base.channels import SENSOR_TYPES
from rtclean.base.methods import takes_restless
from rtclean.cleaning.artifact import ArtifactFilter, Lessons, Parameters
from rtclean.cleaning.baselines import Baselines
from rtclean.cleaning.checking import Channels, Check, Misfit
from rtclean.cleaning.currents import CorticalCurrents
from rtclean.cleaning.fixed import Fixed
from rtclean.cleaning.gauge import Gauge
from rtclean.cleaning.output import Output
from rtclean.cleaning.projection import Projection, Restorer, rereferenced
from rtclean.cleaning.pulses import Pulses
from rtclean.cleaning.quality import Due, Faults, Reading, reading_period
from rtclean.errors import required
from rtclean.estimator.beats import Heart
from rtclean.estimator.constants import look_stride
from rtclean.estimator.eyes import STRENGTHS, Eyes
from rtclean.estimator.mains import Mains
from rtclean.estimator.sensors import Sensors
from rtclean.estimator.span import LONGEST, Span
from rtclean.estimator.wiener import Wiener

LOUD_HARMONICS = 2  # of mains: higher ones are too faint and fast to disturb the eyes' estimate
ALL_HARMONICS = 20
#: The share of a period by which an update is late, so that another thread can work it out.
DELAY = 0.25


class Learns(Protocol):
    """`learning.Learner`."""

    @property
    def period(self) -> int:
        """The number of frames between updates."""

    def learn(self, lessons: Lessons) -> Parameters:
        """Update the parameters from one period's frames."""


class Chain:
    """Cleans chunks (n_rows, n_times) in SI units, without checking their shape. See `Cleaner`."""

    def __init__(
        self,
        artifact: ArtifactFilter,
        cortex: Floats | None,
        sfreq: float,
        channels: Channels,
        projection: Projection | None,
        tell: Callable[[str], None],
        learner: Learns | None = None,
        interference: Sequence[float] = (),
        delay: int = 0,
    ) -> None:
        """`cortex` maps clean sensors to cortical currents. `projection` is what the data are known
        to have been through. `tell` hears once of each way in which they do not fit. With a
        `delay`, in samples, muscle and movement stay in the output, and `late` takes them out.
        """
        self.artifact, self.sfreq, self.n_rows = artifact, sfreq, channels.n_rows
        self.channels, self.delay, self._learner = channels, delay, learner
        self.interference = interference
        self.use_cortex(cortex)
        self._used, n_sensors = np.append(artifact.sensors, artifact.leads), len(artifact.sensors)
        self._rows = np.where(channels.is_bad, -1, channels.rows)[self._used].astype(np.int64)
        self._sensor_rows = channels.rows[artifact.sensors]
        # An EOG channel may count among the sensors, and passes through all the same.
        self._is_eog = np.array(channels.kinds)[artifact.sensors] == "eog"
        self._passed = [row for row in self._sensor_rows[self._is_eog].tolist() if row >= 0]
        self._check = Check(artifact, channels, sfreq, tell, is_learning=learner is not None)
        self._check.seeks_reference &= projection is None
        self._restorer = None
        if projection and projection.lost.size:
            unusable = self._rows[:n_sensors] < 0
            self._restorer = Restorer(projection, artifact, self._sensor_rows, unusable)

        n_slots = learner.period if learner else LONGEST
        self._span = span = Span(n_sensors, len(self._used), sfreq, n_slots)
        self._pulses = self._new_pulses()
        kinds = not artifact.tracking, artifact.jumpers.tolist()
        self._sensors = Sensors(artifact.background.scale, sfreq, self._rows, span, *kinds)
        has_fixed = len(artifact.weights) > artifact.n_tracked
        self._fixed = Fixed(artifact, self._rows, span) if has_fixed else None
        n_harmonics = ALL_HARMONICS if "mains" in artifact.remove else LOUD_HARMONICS
        self._mains = Mains(sfreq, n_harmonics, span, interference)
        self._baselines = Baselines(artifact.background, artifact.remove, span)
        self._gauge = Gauge(artifact, channels, span, self._sensors, self._baselines)
        self._renewal = n_slots * look_stride(sfreq)  # in samples, as the next two
        self._due = self._renewal if learner else sys.maxsize
        self._delay = max(1, round(DELAY * self._renewal))
        self._eyes: Eyes | None = None
        self._heart: Heart | None = None
        self._wiener: Wiener | None = None
        self._output: Output | None = None
        if parameters := artifact.parameters:
            settings = artifact.network, STRENGTHS[artifact.strength], span, self._renewal
            self._eyes = Eyes(parameters.prior, parameters.tracking.eyes, *settings)
            self._output = Output(artifact, parameters, channels.rows, span)
            if len((heart := parameters.tracking.heart).patterns):
                self._heart = Heart(heart, channels.kinds[self._used[-1]] == "ecg", span)
            if takes_restless(artifact.remove):
                self._wiener = Wiener(parameters.prior, artifact.remove, span, delay)
        self._lessons: Lessons | None = None
        self._learning: Future[Parameters] | None = None
        self._renewed: Parameters | None = None
        self._period, self._n_done, self._reads = 0, 0, False
        self._has_begun = False  # a new model's first sample is no reason to restart the filters
        #: Of the latest chunk. `dues`, and the noisy sensors' `changes`, need `report`.
        self.currents: Floats = np.zeros((len(artifact.current_names), 0))
        self.dues: list[Due] = []
        self.changes: list[Faults] = []
        #: What a stimulator has added to the latest chunk's sensors, if anything.
        self.pulses: Floats | None = None
        #: With a delay, what is to be added to the output of so many samples before that chunk.
        self.late: Floats = np.zeros((self.n_rows, 0))
        self.keeps_pulses = "sensors" not in artifact.remove

    def _new_pulses(self) -> Pulses | None:
        """The stage that blanks pulses in sensors, EOG and ECG, or None for a fixed matrix."""
        artifact, channels = self.artifact, self.channels
        if not artifact.tracking:
            return None
        spares = np.setdiff1d(np.flatnonzero(np.isin(channels.kinds, SENSOR_TYPES)), self._used)
        rows = channels.rows[np.append(self._used, spares)].astype(np.int64)
        scale = np.append(artifact.background.scale, np.full(len(spares), np.inf))
        scale[artifact.jumpers] = np.inf
        return Pulses(rows, scale, len(artifact.sensors), self.sfreq, channels.trigger)

    def report(self, n_before: int, reads: bool = True) -> None:
        """Give `changes`, and `dues` if it `reads`, now that the stream has had so many samples."""
        self._period, self._n_done, self._reads = reading_period(self.sfreq), n_before, reads

    def use_cortex(self, cortex: Floats | None) -> None:
        """Use this cortical filter from the next chunk on."""
        self._cortex = None if cortex is None else CorticalCurrents(cortex, self.artifact)

    def restart(self) -> None:
        """The next sample does not follow the last: baselines and filters begin anew."""
        self._sensors.restart()
        if self._pulses:
            self._pulses.restart()
        self._has_begun = True

    def mark(self, channels: Channels) -> None:
        """Change which channels are marked bad, from the next sample on."""
        self.channels = self._check.channels = self._gauge.channels = channels
        self._rows[:] = np.where(channels.is_bad, -1, channels.rows)[self._used]

    def learn_aside(self, worker: Executor) -> None:
        """Hand over any learning that would otherwise delay a later chunk."""
        if self._lessons and self._learner:
            self._learning, self._lessons = worker.submit(self._learner.learn, self._lessons), None

    def catch_up(self) -> None:
        """Finish any learning that is due or under way."""
        if self._learning:
            self._renewed, self._learning = self._learning.result(), None
        if self._lessons and self._learner:
            self._renewed, self._lessons = self._learner.learn(self._lessons), None

    def process(self, chunk: Floats) -> Floats:
        """A clean copy."""
        clean = np.array(chunk, np.float64, order="C")
        self.dues, self.changes = [], []
        has_pulses = self._pulses and self._pulses.hold(clean)
        pulses, self.pulses = _difference(chunk, clean) if has_pulses else None, None
        lacking, known = self._check.lacking, self._check.reference
        self._check.take(clean)
        if self._eyes and self._check.reference is not known:
            self._due = lacking
        if self.delay:
            self.late = np.zeros(clean.shape)
        if self._restorer:
            restored = self._restorer.restored(clean)
            self._run(cleaned := restored.copy())
            self._restorer.project(clean, restored, cleaned)
        else:
            self._run(clean)
        if self.delay:
            self.late = self._as_recorded(self.late)
        if self._passed:
            clean[self._passed] = chunk[self._passed]
        if pulses is not None:
            is_sensor = self._gauge.is_sensor
            clean[~is_sensor] = chunk[~is_sensor]
            self.pulses = pulses * is_sensor[:, None]
            clean += self.keeps_pulses * self.pulses
        return clean

    def drained(self) -> Floats:
        """`late` for the last `delay` samples, where no more are to come."""
        late = np.zeros((self.n_rows, self.delay))
        for start in range(0, self.delay, LONGEST):
            self._take_restless(late, start, min(LONGEST, self.delay - start), False)
        return self._as_recorded(late)

    def _as_recorded(self, change: Floats) -> Floats:
        """What a change of the restored sensors is to the chunk."""
        if self._restorer:
            restored, change = change, np.zeros(change.shape)
            self._restorer.project(change, np.zeros(change.shape), restored)
        change[self._passed] = 0
        return change

    def process_backward(self, chunk: Floats) -> Floats:
        """What is taken out of a chunk whose last sample comes first. Pulses run forward."""
        steady = np.array(chunk, np.float64, order="C")
        if pulses := self._new_pulses():
            pulses.hold(steady)
        if self._eyes:
            self._eyes.run_backward()
        taken = steady - self.process(steady[:, ::-1])[:, ::-1]
        if not self.keeps_pulses:
            is_sensor = self._gauge.is_sensor
            taken[is_sensor] += _difference(chunk, steady)[is_sensor]
        return taken

    @property
    def n_pulses(self) -> int:
        """The number of stimulator pulses so far."""
        return self._pulses.count if self._pulses else 0

    def _run(self, data: Floats) -> None:
        self.currents = currents = np.zeros((len(self.currents), data.shape[1]))
        start, period, sensors = 0, self._period, self._sensors
        while start < data.shape[1]:
            most = period - self._n_done % period if period else LONGEST
            count = sensors.take(data, start, min(most, self._due))
            if sensors.changed:
                self._regroup()
            if not sensors.paused:
                if self._fixed:
                    self._fixed.step(data, start, count, currents)
                self._mains.step(count)
                if self._eyes:
                    self._eyes.step(count)
                self._baselines.step(count)
                if self._heart:
                    self._heart.step(count)
                self._gauge.meter.bank.step(count, True)
                if self._output:
                    self._output.step(data, start, count, currents)
            if self._wiener:
                target = self.late if self.delay else data
                self._take_restless(target, start, count, not sensors.paused)
            if not (self._learner and sensors.paused):
                self._count_down(count)
            start, self._n_done = start + count, self._n_done + count
            if period:
                self._report()

    def _take_restless(self, data: Floats, start: int, count: int, has_signal: bool) -> None:
        if not (self._wiener and self._output):
            return
        self._wiener.step(count, has_signal)
        if not has_signal:
            self._output.idle()
        self._output.take_restless(data, start, count)

    def _count_down(self, count: int) -> None:
        self._due -= count
        if self._due:
            return
        if not self._learner:
            self._due = sys.maxsize
            self._take_reference()
            return
        eyes, span = self._eyes, self._span
        assert eyes
        assert self._output
        if not (self._lessons or self._learning or self._renewed):
            self._lessons = Lessons(eyes.frames(), span.traces.copy(), span.notes.copy())
            self._due = self._delay
            return
        self.catch_up()
        assert self._renewed
        prior, background, tracking = self._renewed
        eyes.load(prior, tracking.eyes)
        if background is not self._gauge.background:
            self._baselines.load(background)
        if self._heart:
            self._heart.load(tracking.heart)
        self._output.load(self._renewed)
        self._gauge.background = background
        self._renewed, self._due = None, self._renewal - self._delay

    def _take_reference(self) -> None:
        parameters, reference = self.artifact.parameters, self._check.reference
        assert parameters
        assert reference
        assert self._eyes
        self._eyes.load(parameters.prior, rereferenced(parameters, reference))

    def _regroup(self) -> None:
        sensors = self._sensors
        self._baselines.regroup(sensors.restarted)
        if self._fixed and not sensors.paused:
            self._fixed.regroup(sensors.off, sensors.restarted)
        if self._eyes and not sensors.paused:
            self._eyes.regroup(sensors.restarted)
        if sensors.restarted:
            self._mains.restart()
            self._gauge.meter.bank.restart()
            if self._heart:
                self._heart.restart()
            if self._wiener:
                self._wiener.restart()
        self.changes.append(self._gauge.faults(self._n_done, sensors.restarted and self._has_begun))
        self._has_begun = True

    def _report(self) -> None:
        if not self._n_done % self._period:
            if self._reads:
                self.dues.append(self._gauge.due(self._n_done))
            if self._gauge.has_new_noise():
                self.changes.append(self._gauge.faults(self._n_done, False))

    @property
    def is_paused(self) -> bool:
        """Over half of the sensors are off, so that everything passes through."""
        return self._sensors.paused

    @property
    def misfit(self) -> Misfit | None:
        return self._check.misfit

    @property
    def faulty_rows(self) -> list[int]:
        rows = self.channels.rows[self._used[self._gauge.ignored]]
        return sorted(int(row) for row in rows if row >= 0)

    @property
    def baselines(self) -> Floats:
        """b, and u for the leads, in SI units; NaN for a row that is off."""
        span, last = self._span, max(self._span.clock["count"][0] - 1, 0)
        signal = self._baselines.signal + span.eyes[last]
        levels = span.values[last] - signal * self.artifact.background.scale
        return np.where(self._sensors.off, np.nan, levels)

    def reading(self) -> Reading:
        """The quality now."""
        return self._gauge.due(self._n_done).take()

    def cortical_currents(self, data: Floats, is_bad: Mask) -> Floats:
        """The cortical currents of a clean chunk, without the rows that `is_bad` marks."""
        cortex, rows = required(self._cortex), self._sensor_rows
        data = self._restorer.restored(data) if self._restorer else data
        off = is_bad[rows] | self._is_eog | (self._rows[: len(rows)] < 0)
        if self._eyes and not self._period:  # `changes` has not told of the noisy ones
            off |= self._baselines.flagged[: len(rows)]
        return cortex.of(data.take(rows, axis=0), off)


def _difference(first: Floats, second: Floats) -> Floats:
    """Zero where they are not finite."""
    return np.subtract(first, second, out=np.zeros(second.shape), where=np.isfinite(second))
