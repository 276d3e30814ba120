"""The quality of a chain's signal, and its faulty rows, from the state of its stages."""

from functools import partial

import numpy as np

from rtclean.base.arrays import Floats, Mask
from rtclean.base.channels import SENSOR_TYPES
from rtclean.cleaning.artifact import ArtifactFilter
from rtclean.cleaning.baselines import Baselines
from rtclean.cleaning.checking import Channels
from rtclean.cleaning.meter import Meter
from rtclean.cleaning.quality import SPOILT, Due, Faults, Reading, residues
from rtclean.estimator.prior import blind_prior
from rtclean.estimator.sensors import Sensors
from rtclean.estimator.span import Span


class Gauge:
    """The chain keeps `channels` and `background` up to date, and steps the `meter`'s bank."""

    def __init__(
        self,
        artifact: ArtifactFilter,
        channels: Channels,
        span: Span,
        sensors: Sensors,
        baselines: Baselines,
    ) -> None:
        self.channels, self.background = channels, artifact.background
        self._artifact, self._sensors, self._baselines = artifact, sensors, baselines
        self._rows, self._residues = channels.rows[artifact.sensors], residues(artifact.remove)
        unknown = np.zeros(len(self._rows)), artifact.background.null_space
        self.meter = Meter(artifact.prior or blind_prior(*unknown), span)
        self._unused = np.full(channels.n_rows + 1, np.nan)  # the last takes the absent rows
        self._unused[channels.rows[np.isin(channels.kinds, SENSOR_TYPES)]] = 0
        #: For each row of a chunk, whether it is a sensor.
        self.is_sensor: Mask = self._unused[:-1] == 0
        self._noisy: Mask = np.zeros(len(sensors.off), bool)  # at the last reading
        self._last: Due | None = None

    @property
    def ignored(self) -> Mask:
        """For each of the model's rows. A fixed filter uses every finite one."""
        off = self._sensors.off
        return off | self._baselines.flagged if self._artifact.tracking else off

    @property
    def _mends(self) -> bool:
        return "sensors" in self._artifact.remove and not self._sensors.paused

    def has_new_noise(self) -> bool:
        """Whether the noisy rows have changed since the last call."""
        last, self._noisy = self._noisy, self._baselines.flagged & bool(self._artifact.tracking)
        return bool((last != self._noisy).any())

    def faults(self, sample: int, restarted: bool) -> Faults:
        """From that sample on."""
        off, noisy = (part[: len(self._rows)] for part in (self._sensors.off, self._noisy))
        masks = np.zeros((3, len(self._unused)), bool)
        masks[1, self.channels.rows] = self.channels.is_bad
        masks[:, self._rows] = np.ones_like(off), off | noisy, off & (not self._mends)
        used, bad, passed = masks[:, :-1]
        return Faults(sample, used, bad, passed, restarted)

    def due(self, sample: int) -> Due:
        """The quality now, when the stream has had so many samples.

        The meter's work waits until the reading is taken, or until the next one is due.
        """
        if self._last:
            self._last.take()
        off, n_frames = self._sensors.off[: len(self._rows)].copy(), self.meter.n_frames
        ordinary = self.background.power[:, : len(off)].sum(axis=0)
        powers, on_leads = np.array(self._baselines.powers()), ~self.ignored[len(off) :]
        state = sample, n_frames, powers, ordinary, off, on_leads, self._mends
        self._last = Due(sample, partial(self._reading, *state))
        return self._last

    def _reading(
        self,
        sample: int,
        n_frames: int,
        powers: Floats,
        ordinary: Floats,
        off: Mask,
        on_leads: Mask,
        mends: bool,
    ) -> Reading:
        (hum, faults, noise), (muscle, movement) = powers, self.meter.powers(n_frames)
        muscle = np.maximum(muscle, noise)  # the meter comes to take tonic muscle for usual
        levels = np.array([hum, faults, muscle, movement]) / ordinary
        shares, stays = levels / (1 + levels), self._residues * levels
        quality, spoilt = self._unused.copy(), np.zeros(len(self._unused), bool)
        spoilt[self._rows] = stays[1] > SPOILT
        if off.any():
            shares[:, off], stays[:, off] = [[0.0], [1.0], [0.0], [0.0]], 0.0
            spoilt[self._rows[off]] = not mends
        quality[self._rows] = ~off / (1 + levels.sum(axis=0))
        quality[self.channels.rows[self._artifact.leads]] = on_leads
        means = shares.sum(axis=1) / len(off), stays[2:].sum(axis=1) / len(off)
        return Reading(sample, quality[:-1], *means, spoilt[:-1])
