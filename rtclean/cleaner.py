"""The one object on the live path."""

import numpy as np
from numpy.typing import ArrayLike

from rtclean import filters, kernel
from rtclean.arrays import Floats, Indices
from rtclean.errors import RtcleanError
from rtclean.filters import ArtifactFilter, CorticalFilter, Tracking, corner, pole

FLAT_TIME = 0.25  # s of identical values after which a lead counts as dead
PROBATION_TIME = 2.0  # s for which a lead must behave before it is used again
SETTLING_TIME = 0.2  # s: how fast a doubted lead's new offset is learnt


class Cleaner:
    """Subtracts the artifact from consecutive chunks of one stream. Get one from `Model.cleaner`.

    Each output sample depends on that input sample and earlier ones only, and not on where the
    chunks are cut.
    """

    def __init__(
        self,
        artifact: ArtifactFilter,
        cortex: CorticalFilter,
        sfreq: float,
        rows: Indices,
        n_channels: int,
    ) -> None:
        """`rows` says where each of the model's channels is in a chunk, with -1 for nowhere."""
        self._artifact, self._cortex, self._n_channels = artifact, cortex, n_channels
        self._sensors = rows[artifact.sensors].astype(np.uint64)  # unsigned indexes are quicker
        n_sensors, n_sources = artifact.patterns.shape
        n_leads = len(artifact.leads)

        sources = np.zeros(n_sources, kernel.SOURCE)
        self._leads = np.zeros(n_leads, kernel.LEAD)
        self._leads["row"] = rows[artifact.leads]
        shared = np.zeros(1, kernel.SHARED)
        shared["probation"] = max(1, round(PROBATION_TIME * sfreq))
        history = np.zeros(filters.ECG_STAGES + 1)
        projections = np.zeros((n_sources + n_leads, n_sensors))
        projections[:n_sources] = artifact.weights[:, :n_sensors]
        lead_weights = np.zeros((n_sources, n_leads + len(history)))
        lead_weights[:, :n_leads] = artifact.weights[:, n_sensors:]
        per_spread = np.zeros(n_sensors)

        if tracking := artifact.tracking:
            n_eog, n_eye = tracking.eog_patterns.shape
            bare, predictor, noisier = _without_eog(artifact, tracking)
            projections[:n_eye], projections[n_sources : n_sources + n_eog] = bare, predictor
            lead_weights[n_eye:, n_leads:] = tracking.ecg_response
            per_spread = 1 / tracking.spread
            self._leads["limit"] = tracking.lead_limits
            self._leads["is_ecg"][n_eog:] = True
            _set_gates(sources, tracking, noisier, sfreq)
            _set_pace(shared, sfreq)
        else:
            sources["baseline"] = -artifact.offset

        patterns = np.ascontiguousarray(artifact.patterns.T, float)
        self._arguments = (
            *(self._sensors, projections, lead_weights, patterns, per_spread),
            *(history, sources, self._leads, shared),
        )
        self._sources: Floats = np.zeros((n_sources, 0))
        self.process(np.zeros((n_channels, 0)))  # loads the compiled code before data flows

    def process(self, chunk: ArrayLike) -> Floats:
        """The chunk (n_channels, n_times), in SI units, less the artifact. The input is kept.

        A sample at which a sensor is NaN or infinite passes through uncleaned.
        """
        clean = self._copy(chunk)
        self._sources = kernel.subtract(clean, *self._arguments)
        return clean

    @property
    def artifact_currents(self) -> Floats:
        """Eye and heart currents (n_currents, n_times) of the latest chunk, in A·m.

        `Model.current_names` names the rows.
        """
        return self._artifact.readout @ self._sources

    @property
    def leads_off(self) -> list[int]:
        """The rows of the EOG and ECG leads that are being ignored as faulty."""
        return [int(lead["row"]) for lead in self._leads if lead["doubt"] and lead["row"] >= 0]

    def cortical_currents(self, clean: ArrayLike) -> Floats:
        """Cortical currents (n_dipoles, n_times), in A·m, of a chunk that `process` returned."""
        return self._cortex.weights @ self._copy(clean)[self._sensors]

    def _copy(self, chunk: ArrayLike) -> Floats:
        try:
            data = np.array(chunk, dtype=np.float64, order="C")
        except (TypeError, ValueError) as error:
            raise RtcleanError(f"A chunk must be an array of numbers: {error}") from error
        if data.ndim != 2 or len(data) != self._n_channels:
            raise RtcleanError(
                f"A chunk must have the shape ({self._n_channels} channels, n_times), not "
                f"{data.shape}. Transpose it, or name its channels in model.cleaner(ch_names)."
            )
        return data


def _without_eog(artifact: ArtifactFilter, tracking: Tracking) -> tuple[Floats, Floats, Floats]:
    """The eye filter and the EOG's prediction from the sensors, and that filter's extra noise."""
    n_sensors, (n_eog, n_eye) = len(artifact.sensors), tracking.eog_patterns.shape
    patterns = np.vstack([artifact.patterns[:, :n_eye], tracking.eog_patterns])
    background = tracking.eye_background
    bare, predictor = filters.split_off_leads(patterns, background, n_sensors)
    full = artifact.weights[:n_eye, : n_sensors + n_eog]
    of_sensors = background[:n_sensors, :n_sensors]
    noisier = np.diag(bare @ of_sensors @ bare.T) / np.diag(full @ background @ full.T)
    return bare, predictor, noisier


def _set_gates(sources: kernel.Records, tracking: Tracking, noisier: Floats, sfreq: float) -> None:
    n_eye = len(noisier)
    growth = np.ones((len(sources), 2))
    growth[:n_eye, 1] = noisier
    sources["per_power"] = 1 / (tracking.resting_power[:, :1] * growth)
    sources["per_fast_power"] = 1 / (tracking.resting_power[:, 1:] * growth)
    sources["per_threshold"] = 1 / tracking.thresholds
    sources["ceiling"] = tracking.ceilings
    sources["is_heart"][n_eye:] = True
    for group, timing in ((sources[:n_eye], filters.EYE), (sources[n_eye:], filters.HEART)):
        group["split"], group["top"] = corner(timing.split, sfreq), corner(timing.top, sfreq)
        group["smoothing"] = pole(timing.smoothing, sfreq)
        group["release"] = 1 - pole(timing.hold, sfreq)
        group["fast_release"] = 1 - pole(timing.fast_hold, sfreq)
        group["per_fast_threshold"] = 1 / timing.fast_threshold
        group["abruptness"] = timing.abruptness


def _set_pace(shared: kernel.Records, sfreq: float) -> None:
    shared["tracked"] = True
    shared["flat_after"] = max(2, round(FLAT_TIME * sfreq))
    shared["baseline_step"] = pole(filters.BASELINE_TIME, sfreq)
    shared["settling_step"] = pole(SETTLING_TIME, sfreq)
    shared["ecg_step"] = pole(filters.ECG_STAGE_TIME, sfreq)
    shared["head_start"] = 2 + 2 / corner(filters.EYE.split, sfreq)
