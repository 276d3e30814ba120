"""The one object on the live path: a short chain of stages.

Each stage's step is compiled, and takes one sample at a time, so chunking cannot change a bit of
the output. Gains feed back into baselines, which rules out array filters, and a NumPy loop would
cost a hundred times more.
"""

import numpy as np
from numpy.typing import ArrayLike

from rtclean.base.arrays import Floats, Indices
from rtclean.cleaning.artifact import ArtifactFilter
from rtclean.cleaning.leads import Leads
from rtclean.cleaning.sensors import Sensors
from rtclean.cleaning.sources import Sources
from rtclean.cleaning.span import Span, Stage
from rtclean.errors import RtcleanError, required

SANE_POWER = 1e30  # a chunk below it is finite, in single precision too


class Cleaner:
    """Subtracts the artifact from consecutive chunks of one stream. Get one from `Model.cleaner`.

    Each output sample depends on that input sample and earlier ones only, and not on where the
    chunks are cut. A faulty channel passes through as it is, and the others are cleaned without it.
    """

    def __init__(
        self,
        artifact: ArtifactFilter,
        cortex: Floats | None,
        sfreq: float,
        rows: Indices,
        n_channels: int,
    ) -> None:
        """`cortex` maps clean sensors to cortical currents. `rows` says where each of the model's
        channels is in a chunk, with -1 for nowhere.
        """
        self._artifact, self._cortex, self._n_channels = artifact, cortex, n_channels
        rows, span = rows.astype(np.int64), Span(len(artifact.sensors), len(artifact.leads))
        self._sensors = Sensors(artifact, sfreq, rows[artifact.sensors], span)
        self._leads = Leads(artifact, sfreq, rows[artifact.leads], span)
        self._sources = Sources(artifact, sfreq, span)
        self._chain: list[Stage] = [self._leads] if len(artifact.leads) else []
        self._chain.append(self._sources)
        self._reduced = b"", np.zeros(0)

    def process(self, chunk: ArrayLike) -> Floats:
        """The chunk (n_channels, n_times), in SI units, less the artifact. The input is kept."""
        clean, start = self._checked(chunk, copy=True), 0
        self._sources.estimates = np.zeros((len(self._sources.estimates), clean.shape[1]))
        while start < clean.shape[1]:
            count = self._sensors.take(clean, start)
            if not self._sensors.paused:
                for stage in self._chain:
                    stage.step(clean, start, count)
            start += count
        return clean

    @property
    def artifact_currents(self) -> Floats:
        """Eye and heart currents (n_currents, n_times) of the latest chunk, in A·m.

        `Model.current_names` names the rows.
        """
        return self._artifact.readout @ self._sources.estimates

    @property
    def faulty_rows(self) -> list[int]:
        """The rows of the chunk that are ignored now: NaN, flat, railed, jumping or fallen off."""
        rows = *self._sensors.rows[self._sensors.off], *self._leads.faulty_rows
        return sorted(int(row) for row in rows if row >= 0)

    def cortical_currents(self, clean: ArrayLike) -> Floats:
        """Cortical currents, in A·m, of a chunk that `process` returned.

        The rows are the dipoles, or the regions given to `Model.cleaner`. Sensors that are faulty
        now, or not finite in the chunk, are predicted from the others.
        """
        cortex = required(self._cortex)
        sensors = self._checked(clean, copy=None).take(self._sensors.rows, axis=0)
        if self._sensors.all_on and np.vdot(sensors, sensors) < SANE_POWER:
            return (cortex @ sensors.astype(cortex.dtype, copy=False)).astype(float, copy=False)
        off = self._sensors.off | (self._sensors.rows < 0) | ~np.isfinite(sensors).all(axis=1)
        if off.all():
            return np.full((len(cortex), sensors.shape[1]), np.nan)
        if self._reduced[0] != off.tobytes():
            reduced = cortex[:, ~off] + cortex[:, off] @ self._sensors.stand_ins(off)[:, ~off]
            self._reduced = off.tobytes(), reduced
        return self._reduced[1] @ sensors[~off]

    def _checked(self, chunk: ArrayLike, copy: bool | None) -> Floats:
        try:
            data = np.array(chunk, dtype=np.float64, order="C", copy=copy)
        except (TypeError, ValueError) as error:
            raise RtcleanError(f"A chunk must be an array of numbers: {error}") from error
        if data.ndim != 2 or len(data) != self._n_channels:
            raise RtcleanError(
                f"A chunk must have the shape ({self._n_channels} channels, n_times), not "
                f"{data.shape}. Transpose it, or name its channels in model.cleaner(ch_names)."
            )
        return data
