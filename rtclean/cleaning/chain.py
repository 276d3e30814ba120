"""One model at work: a short chain of stages.

Each stage's step is compiled, and takes one sample at a time, so chunking cannot change a bit of
the output. Gains feed back into baselines, which rules out array filters, and a NumPy loop would
cost a hundred times more.
"""

from collections.abc import Callable

import numpy as np

from rtclean.base.arrays import Floats, Mask
from rtclean.base.channels import SENSOR_TYPES
from rtclean.cleaning.artifact import ArtifactFilter
from rtclean.cleaning.bands import FAST, SLOW, Band
from rtclean.cleaning.checking import Channels, Check, Misfit
from rtclean.cleaning.components import Components
from rtclean.cleaning.kinds import Kinds
from rtclean.cleaning.leads import Leads
from rtclean.cleaning.mains import Mains
from rtclean.cleaning.output import Output
from rtclean.cleaning.projection import Projection, Restorer
from rtclean.cleaning.quality import SPOILT, Faults, Reading, reading_period, residues
from rtclean.cleaning.sensors import Sensors
from rtclean.cleaning.sources import Sources
from rtclean.cleaning.span import LONGEST, Span, Stage
from rtclean.errors import required

LOUD_HARMONICS = 2  # of mains: higher ones are too faint and fast to disturb the eyes' estimate
ALL_HARMONICS = 20
SANE_POWER = 1e30  # a chunk below it is finite, in single precision too


class Chain:
    """It takes chunks (n_rows, n_times) in SI units, and trusts their shape. See `Cleaner`."""

    def __init__(
        self,
        artifact: ArtifactFilter,
        cortex: Floats | None,
        sfreq: float,
        channels: Channels,
        projection: Projection | None,
        tell: Callable[[str], None],
    ) -> None:
        """`cortex` maps clean sensors to cortical currents. `projection` is what the data are known
        to have been through. `tell` hears once of each way in which they do not fit.
        """
        self.artifact, self.sfreq, self.n_rows = artifact, sfreq, channels.n_rows
        self._cortex, self.channels, self._tell = cortex, channels, tell
        self._sensor_rows, self._lead_rows = (
            channels.rows[artifact.sensors],
            channels.rows[artifact.leads],
        )
        self._check = Check(artifact, channels, sfreq, tell)
        self._check.seeks_reference &= projection is None
        self._residues, self._period, self._n_done = residues(artifact.remove), 0, 0
        self._unused = np.full(self.n_rows + 1, np.nan)  # the last takes the rows that are absent
        self._unused[channels.rows[np.isin(channels.kinds, SENSOR_TYPES)]] = 0
        #: Of the latest chunk, once `report` has been called.
        self.readings: list[Reading] = []
        self.changes: list[Faults] = []
        self._start(projection)

    def report(self, n_before: int) -> None:
        """Give `readings` and `changes` from now on, when the stream has had so many samples."""
        self._period, self._n_done = reading_period(self.sfreq), n_before

    def inherit(self, old: "Chain") -> None:
        """Before the first chunk: start from another chain's view of which sensors are noisy."""
        shares = np.zeros((2, self.n_rows + 1))
        shares[:, old._sensor_rows] = old._kinds.suspicion
        self._kinds.suspect(shares[:, self._sensor_rows])
        self._noisy: Mask = self._kinds.flagged & self._doubts

    def _start(self, projection: Projection | None) -> None:
        artifact, sfreq, rows = self.artifact, self.sfreq, self.channels.rows.astype(np.int64)
        usable = np.where(self.channels.is_bad, -1, rows)
        self._restorer = None
        if projection and projection.lost.size:
            unusable = usable[artifact.sensors] < 0
            self._restorer = Restorer(projection, artifact, self._sensor_rows, unusable)
        span = Span(len(artifact.sensors), len(artifact.leads))
        self._sensors = Sensors(artifact, sfreq, usable[artifact.sensors], span)
        self._leads = Leads(artifact, sfreq, usable[artifact.leads], span)
        self._sources = Sources(artifact, sfreq, span)
        self._kinds = Kinds(artifact.background, artifact.remove, sfreq, span)
        n_harmonics = ALL_HARMONICS if "mains" in artifact.remove else LOUD_HARMONICS
        self._chain: list[Stage] = []
        if artifact.is_component.any():
            self._chain.append(Components(artifact, self._sensors.rows, span))
        self._chain += [
            Mains(
                span.view, np.ones(len(artifact.sensors)), span.hum, span.clock, sfreq, n_harmonics
            ),
            *(Band(artifact.background, band, sfreq, span) for band in (SLOW, FAST)),
            self._kinds,
        ]
        if len(artifact.leads):
            self._chain.append(self._leads)
        if artifact.tracking and len(artifact.tracking.eog_predictor):
            spread = artifact.spread[len(artifact.sensors) :]
            self._chain.append(
                Mains(span.surprises, spread, span.lead_hum, span.clock, sfreq, LOUD_HARMONICS)
            )
        self._chain += [self._sources, Output(artifact, sfreq, rows, span)]
        self._doubts = artifact.tracking is not None  # a fixed filter uses every finite sensor
        self._reduced = b"", np.zeros(0)
        self._reported: Mask | None = None  # the sensors that were off
        self._noisy = np.zeros(len(artifact.sensors), bool)  # at the last reading

    def process(self, chunk: Floats) -> Floats:
        """A clean copy."""
        clean = np.array(chunk, np.float64, order="C")
        if self._period:
            self.readings, self.changes = [], []
        if self._check.seeks_reference and self._check.lacking <= clean.shape[1]:
            return self._process_around_look(clean)
        self._check.take(clean)
        self._clean(clean)
        return clean

    def _clean(self, data: Floats) -> None:
        if self._restorer:
            restored = self._restorer.restored(data)
            self._run(clean := restored.copy())
            self._restorer.project(data, restored, clean)
        else:
            self._run(data)

    def _run(self, data: Floats) -> None:
        self._sources.estimates = np.zeros((len(self._sources.estimates), data.shape[1]))
        start, period = 0, self._period
        while start < data.shape[1]:
            most = period - self._n_done % period if period else LONGEST
            count = self._sensors.take(data, start, most)
            if not self._sensors.paused:
                for stage in self._chain:
                    stage.step(data, start, count)
            start += count
            if period:
                self._report(count)

    def _report(self, count: int) -> None:
        if self._sensors.off is not self._reported:
            self._report_faults()
        self._n_done += count
        if not self._n_done % self._period:
            self.readings.append(self.reading())
            if self._kinds.any_flagged or self._noisy.any():
                self._noisy = self._kinds.flagged & self._doubts
                self._report_faults()

    def _report_faults(self) -> None:
        self._reported = off = self._sensors.off
        masks = np.zeros((3, self.n_rows + 1), bool)
        masks[1, self.channels.rows] = self.channels.is_bad
        masks[:, self._sensor_rows] = np.ones_like(off), off | self._noisy, off & ~self._mends()
        self.changes.append(Faults(self._n_done, *masks[:, :-1]))

    def _mends(self) -> np.bool_:
        return np.bool_("sensors" in self.artifact.remove and not self._sensors.paused)

    def _process_around_look(self, data: Floats) -> Floats:
        """A new reference counts from the end of the window that shows it, in any chunking."""
        parts, estimates, check = [], [], self._check
        while data.shape[1]:
            is_seeking = check.seeks_reference
            size = check.lacking if is_seeking else data.shape[1]
            part, data = np.array(data[:, :size], order="C"), data[:, size:]
            check.take(part)
            self._clean(part)
            parts.append(part)
            estimates.append(self._sources.estimates)
            if is_seeking and check.reference:
                self._follow(*check.reference)
        self._sources.estimates = np.hstack(estimates)
        return np.hstack(parts)

    def _follow(self, reference: Projection, name: str) -> None:
        text = f"The electrodes' reference is {name}, unlike in the calibration"
        if self.artifact.tracking:
            self._start(reference)
            self._tell(f"{text}. Cleaning allows for that; a new calibration may do better.")
        else:  # a fixed matrix stays that matrix
            self._tell(f"{text}, so part of each artifact stays. Calibrate on that reference.")

    @property
    def misfit(self) -> Misfit | None:
        return self._check.misfit

    @property
    def currents(self) -> Floats:
        """Of the latest chunk."""
        return self.artifact.readout @ self._sources.estimates

    @property
    def faulty_rows(self) -> list[int]:
        rows = *self._sensor_rows[self._ignored()], *self._lead_rows[self._leads.off]
        return sorted(int(row) for row in rows if row >= 0)

    def reading(self) -> Reading:
        """The quality now."""
        off, levels = self._sensors.off, self._kinds.levels()
        shares, stays = levels / (1 + levels.sum(axis=0)), self._residues * levels
        quality, spoilt = self._unused.copy(), np.zeros(self.n_rows + 1, bool)
        spoilt[self._sensor_rows] = stays[1] > SPOILT
        if not self._sensors.all_on:
            shares[:, off], stays[:, off] = [[0.0], [1.0], [0.0], [0.0]], 0.0
            spoilt[self._sensor_rows[off]] = ~self._mends()
        quality[self._sensor_rows] = np.maximum(1 - shares.sum(axis=0), 0)
        quality[self._lead_rows] = ~self._leads.off
        means = shares.sum(axis=1) / len(off), stays[2:].sum(axis=1) / len(off)
        return Reading(self._n_done, quality[:-1], *means, spoilt[:-1])

    def cortical_currents(self, data: Floats) -> Floats:
        """Of a clean chunk."""
        cortex = required(self._cortex)
        data = self._restorer.restored(data) if self._restorer else data
        sensors = data.take(self._sensors.rows, axis=0)
        all_sound = self._sensors.all_on and not (self._doubts and self._kinds.any_flagged)
        if all_sound and np.vdot(sensors, sensors) < SANE_POWER:
            return (cortex @ sensors.astype(cortex.dtype, copy=False)).astype(float, copy=False)
        off = self._ignored() | (self._sensors.rows < 0) | ~np.isfinite(sensors).all(axis=1)
        if off.all():
            return np.full((len(cortex), sensors.shape[1]), np.nan)
        if self._reduced[0] != off.tobytes():
            reduced = cortex[:, ~off] + cortex[:, off] @ self._sensors.stand_ins(off)[:, ~off]
            self._reduced = off.tobytes(), reduced
        return self._reduced[1] @ sensors[~off]

    def _ignored(self) -> Mask:
        return self._sensors.off | (self._kinds.flagged & self._doubts)
