"""The one object on the live path."""

import numpy as np
from numpy.typing import ArrayLike

from rtclean.base.arrays import Floats, Indices, Mask
from rtclean.cleaning import kernel, timing
from rtclean.cleaning.artifact import NEVER, ArtifactFilter, Tracking
from rtclean.cleaning.timing import corner, pole
from rtclean.errors import RtcleanError, required

FLAT_TIME = 0.25  # s of identical values after which a channel counts as dead or railed
LEAD_PROBATION, SENSOR_PROBATION = 2.0, 1.0  # s of good behaviour before one is used again
SETTLING_TIME = 0.2  # s: how fast a doubted channel's new offset is learnt
BASELINE_FREEZE = 0.75  # how much an open source slows its baseline
MEAN_TIME = 2.0  # s over which a sound sensor's offset is known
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
        self._sensors = rows[artifact.sensors].astype(np.int64)
        (n_sensors, n_sources), n_leads = artifact.patterns.shape, len(artifact.leads)

        self._sources = np.zeros(n_sources, kernel.SOURCE)
        self._leads = np.zeros(n_leads, kernel.LEAD)
        self._leads["row"] = rows[artifact.leads]
        self._shared = _pace(sfreq, tracked=artifact.tracking is not None)
        self._health = np.zeros((kernel.OFF + 1, n_sensors))
        self._health[kernel.SPREAD] = artifact.spread[:n_sensors]
        self._health[kernel.JUMP_LIMIT] = np.finfo(float).max
        history = np.zeros(timing.ECG_STAGES + 1)
        self._sound_projections = np.zeros((n_sources + n_leads, n_sensors))
        self._sound_projections[:n_sources] = artifact.weights[:, :n_sensors]
        lead_weights = np.zeros((n_sources, n_leads + len(history)))
        lead_weights[:, :n_leads] = artifact.weights[:, n_sensors:]

        if tracking := artifact.tracking:
            # The sensors' prediction stands in for each lead, which adds only its surprise.
            predictor, n_eog = tracking.eog_predictor, len(tracking.eog_predictor)
            self._sound_projections[:n_sources] += lead_weights[:, :n_eog] @ predictor
            self._sound_projections[n_sources : n_sources + n_eog] = predictor
            lead_weights[n_sources - len(tracking.ecg_response) :, n_leads:] = tracking.ecg_response
            self._health[kernel.JUMP_LIMIT] = tracking.jump_limits
            self._shared["had_offsets"] = bool(tracking.has_offsets)
            self._leads["limit"] = tracking.lead_limits
            self._leads["is_ecg"][n_eog:] = True
            _set_gates(self._sources, tracking, sfreq)
        else:
            self._sources["baseline"] = -artifact.offset

        self._projections = self._sound_projections.copy()
        patterns = np.array(artifact.patterns.T, float, order="C")
        self._arguments = (
            *(self._sensors, self._projections, lead_weights, patterns, self._health),
            *(history, self._sources, self._leads, self._shared),
        )
        self._off = self._sensors < 0
        self._all_on, self._reduced = not self._off.any(), (b"", np.zeros(0))
        self._estimates: Floats = np.zeros((n_sources, 0))
        self.process(np.zeros((n_channels, 0)))  # loads the compiled code before data flows

    def process(self, chunk: ArrayLike) -> Floats:
        """The chunk (n_channels, n_times), in SI units, less the artifact. The input is kept."""
        clean = self._checked(chunk, copy=True)
        self._estimates = np.zeros((len(self._sources), clean.shape[1]))
        while not kernel.subtract(clean, self._estimates, *self._arguments):
            self._rederive()
        return clean

    @property
    def artifact_currents(self) -> Floats:
        """Eye and heart currents (n_currents, n_times) of the latest chunk, in A·m.

        `Model.current_names` names the rows.
        """
        return self._artifact.readout @ self._estimates

    @property
    def faulty_rows(self) -> list[int]:
        """The rows of the chunk that are ignored now: NaN, flat, railed, jumping or fallen off."""
        sensors = self._sensors[self._health[kernel.OFF] > 0]
        leads = self._leads["row"][self._leads["doubt"] > 0]
        return sorted(int(row) for row in (*sensors, *leads) if row >= 0)

    def cortical_currents(self, clean: ArrayLike) -> Floats:
        """Cortical currents, in A·m, of a chunk that `process` returned.

        The rows are the dipoles, or the regions given to `Model.cleaner`. Sensors that are faulty
        now, or not finite in the chunk, are predicted from the others.
        """
        cortex = required(self._cortex)
        sensors = self._checked(clean, copy=None).take(self._sensors, axis=0)
        if self._all_on and np.vdot(sensors, sensors) < SANE_POWER:
            return (cortex @ sensors.astype(cortex.dtype, copy=False)).astype(float, copy=False)
        off = self._off | ~np.isfinite(sensors).all(axis=1)
        if off.all():
            return np.full((len(cortex), sensors.shape[1]), np.nan)
        if self._reduced[0] != off.tobytes():
            reduced = cortex[:, ~off] + cortex[:, off] @ self._stand_ins(off)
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

    def _stand_ins(self, off: Mask) -> Floats:
        """The best linear prediction (n_off, n_sound) of the sensors that are off."""
        spread = self._artifact.spread[: len(off)]
        precision = self._artifact.precision[off] * spread[off, None] * spread
        return (
            -spread[off, None]
            * np.linalg.solve(precision[:, off], precision[:, ~off])
            / spread[~off]
        )

    def _rederive(self) -> None:
        """Make the filters do without the doubted sensors, with no step in their output."""
        health, off = self._health, self._health[kernel.DOUBT] > 0
        projections = np.zeros_like(self._projections)
        self._shared["paused"] = paused = off.mean() > 0.5
        if not paused:
            sound = self._sound_projections
            projections[:, ~off] = sound[:, ~off] + sound[:, off] @ self._stand_ins(off)
        if self._shared["age"][0]:
            means = np.nan_to_num(health[kernel.MEAN], posinf=0, neginf=0)
            shift = (projections - self._projections) @ means
            self._sources["baseline"] += shift[: len(self._sources)]
            self._leads["baseline"] -= shift[len(self._sources) :]
        self._projections[:] = projections
        failed = off & (health[kernel.OFF] == 0)
        health[kernel.MEAN, failed] = health[kernel.LAST, failed]
        health[kernel.OFF] = self._off = off
        self._all_on = not off.any()


def _set_gates(sources: kernel.Records, tracking: Tracking, sfreq: float) -> None:
    n_eye = len(sources) - len(tracking.ecg_response)
    sources["per_power"] = 1 / tracking.resting_power
    sources["per_fast_power"] = 1 / tracking.resting_fast_power
    sources["per_threshold"] = 1 / tracking.thresholds
    sources["bandwidth"] = 2 * np.pi * tracking.bandwidths / sfreq
    sources["release"] = np.exp(-1 / (tracking.holds * sfreq))
    sources["ceiling"] = tracking.ceilings
    # A further source keeps its first baseline: a step that it has removed must not creep back.
    sources["freeze"] = np.where(tracking.ceilings < NEVER, BASELINE_FREEZE, 1.0)
    sources["is_heart"][n_eye:] = True
    for group, pace in ((sources[:n_eye], timing.EYE), (sources[n_eye:], timing.HEART)):
        group["split"], group["top"] = corner(pace.split, sfreq), corner(pace.top, sfreq)
        group["smoothing"] = pole(pace.smoothing, sfreq)
        group["abruptness"], group["loudness"] = pace.abruptness, pace.loudness
        group["per_urgent"] = 1 / pace.urgent
        group["urgent_release"] = 1 - pole(pace.urgent_hold, sfreq)


def _pace(sfreq: float, tracked: bool) -> kernel.Records:
    shared = np.zeros(1, kernel.SHARED)
    shared["tracked"] = tracked
    # A fixed matrix stays that matrix for all finite input.
    shared["flat_after"] = max(2, FLAT_TIME * sfreq) if tracked else np.inf
    shared["lead_probation"] = round(LEAD_PROBATION * sfreq)
    shared["sensor_probation"] = round(SENSOR_PROBATION * sfreq)
    shared["baseline_step"] = pole(timing.BASELINE_TIME, sfreq)
    shared["settling_step"] = pole(SETTLING_TIME, sfreq)
    shared["mean_step"] = pole(MEAN_TIME, sfreq)
    shared["ecg_step"] = pole(timing.ECG_STAGE_TIME, sfreq)
    shared["head_start"] = 2 + 2 / corner(timing.EYE.split, sfreq)
    return shared
