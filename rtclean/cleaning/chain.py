"""One model at work: a short chain of stages.

Each stage's step is compiled, and takes one sample at a time, so chunking cannot change a bit of
the output. Gains feed back into baselines, which rules out array filters, and a NumPy loop would
cost a hundred times more.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rtclean.base.arrays import Floats, Mask
from rtclean.cleaning.artifact import ArtifactFilter
from rtclean.cleaning.bands import FAST, SLOW, Band
from rtclean.cleaning.checking import Channels, Check, Misfit
from rtclean.cleaning.components import Components
from rtclean.cleaning.kinds import Kinds
from rtclean.cleaning.leads import Leads
from rtclean.cleaning.mains import Mains
from rtclean.cleaning.output import Output
from rtclean.cleaning.projection import Projection, Restorer
from rtclean.cleaning.sensors import Sensors
from rtclean.cleaning.sources import Sources
from rtclean.cleaning.span import Span, Stage
from rtclean.errors import required

LOUD_HARMONICS = 2  # of mains: higher ones are too faint and fast to disturb the eyes' estimate
ALL_HARMONICS = 20
SANE_POWER = 1e30  # a chunk below it is finite, in single precision too


class Reading(NamedTuple):
    """`Cleaner.quality` and `Cleaner.disturbances` at one sample."""

    quality: Floats  # (n_rows,)
    disturbances: Floats  # in the order of `DISTURBANCES`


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
        self._cortex, self._channels, self._tell = cortex, channels, tell
        self._sensor_rows, self._lead_rows = (
            channels.rows[artifact.sensors],
            channels.rows[artifact.leads],
        )
        self._check = Check(artifact, channels, sfreq, tell)
        self._check.seeks_reference &= projection is None
        self._start(projection)

    def _start(self, projection: Projection | None) -> None:
        artifact, sfreq, rows = self.artifact, self.sfreq, self._channels.rows.astype(np.int64)
        usable = np.where(self._channels.is_bad, -1, rows)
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

    def process(self, chunk: Floats) -> Floats:
        """A clean copy."""
        clean = np.array(chunk, np.float64, order="C")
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
        start = 0
        while start < data.shape[1]:
            count = self._sensors.take(data, start)
            if not self._sensors.paused:
                for stage in self._chain:
                    stage.step(data, start, count)
            start += count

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
        shares = self._kinds.shares(self._sensors.off)
        quality = np.full(self.n_rows + 1, np.nan)  # the last takes the rows that are absent
        quality[self._sensor_rows] = (1 - shares.sum(axis=0)).clip(0)
        quality[self._lead_rows] = ~self._leads.off
        return Reading(quality[:-1], shares.mean(axis=1))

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
