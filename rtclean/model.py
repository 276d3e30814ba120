"""A calibrated model, and all that can be done with one."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rtclean import modelfile
from rtclean.arrays import Floats, Indices
from rtclean.channels import listing, locate
from rtclean.errors import RtcleanError
from rtclean.filters import ECG_STAGES, ArtifactFilter, CorticalFilter, Estimates, Tracking

if TYPE_CHECKING:
    import mne

    from rtclean.cleaner import Cleaner

RATE_TOLERANCE = 0.01
BLOCK_VALUES = 2**20  # of a recording, cleaned at a time


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """One person's eyes, heart and cortex, as one set of sensors sees them.

    Get one from `rtclean.calibrate` or `rtclean.load_model`.
    """

    ch_names: list[str]  # the calibration's channels, in its order
    ch_types: list[str]
    sfreq: float
    method: str  # as given to `calibrate`
    variant: str  # which of the papers' models was fitted
    notes: list[str]  # what calibration assumed or left out
    artifact: ArtifactFilter
    cortex: CorticalFilter
    estimates: Estimates

    def __repr__(self) -> str:
        return (
            f"<Model | {self.method} ({self.variant}), cleans {len(self.artifact.sensors)} of "
            f"{len(self.ch_names)} channels at {self.sfreq:g} Hz>"
        )

    @property
    def current_names(self) -> list[str]:
        """The rows of `Cleaner.artifact_currents`."""
        return list(self.artifact.current_names)

    @property
    def matrix(self) -> Floats:
        """The matrix (n_channels, n_channels) with `matrix @ chunk` equal to the clean chunk.

        The papers' methods also subtract a constant, which this leaves out.
        """
        artifact = self.artifact
        if artifact.tracking:
            raise RtcleanError(
                "This model's filter varies in time, so it has no matrix. "
                "Calibrate with the method 'linear' for one."
            )
        matrix = np.eye(len(self.ch_names))
        inputs = np.append(artifact.sensors, artifact.leads)
        matrix[np.ix_(artifact.sensors, inputs)] -= artifact.patterns @ artifact.weights
        return matrix

    def cleaner(
        self,
        ch_names: Sequence[str] | None = None,
        *,
        sfreq: float | None = None,
        allow_missing: bool = False,
    ) -> Cleaner:
        """A cleaner with fresh state.

        Give `ch_names` if the chunks' rows are not `self.ch_names`: they are matched by name, and
        rows that the model does not know pass through. Give `sfreq` to have the rate checked.
        With `allow_missing`, up to a quarter of the EEG and MEG channels may be absent.
        """
        from rtclean.cleaner import Cleaner  # numba takes a moment to load

        if sfreq is not None and abs(sfreq / self.sfreq - 1) > RATE_TOLERANCE:
            raise RtcleanError(
                f"The data's rate is {sfreq:g} Hz, and the model's is {self.sfreq:g} Hz. "
                "Calibrate on a recording made at the same rate."
            )
        names = self.ch_names if ch_names is None else list(ch_names)
        rows = self._rows(names, len(self.artifact.sensors) // 4 if allow_missing else 0)
        return Cleaner(self.artifact, self.cortex, self.sfreq, rows, len(names))

    def apply(self, raw: mne.io.BaseRaw) -> mne.io.BaseRaw:
        """A cleaned copy of a recording: the same numbers as streaming it."""
        clean = raw.copy().load_data(verbose="warning")
        for span, block, _ in self._blocks(raw):
            clean[:, span] = block
        return clean

    def apply_inverse(self, raw: mne.io.BaseRaw) -> mne.SourceEstimate:
        """The cortical currents of a recording, in A·m, once the artifact is out.

        Offsets and drift are currents like any other: high-pass the recording first if it has any.
        A model made on a volume source space returns a volume estimate.
        """
        import mne

        cortex = self.cortex
        currents = np.empty((len(cortex.weights), raw.n_times), np.float32)
        for span, block, cleaner in self._blocks(raw):
            currents[:, span] = cleaner.cortical_currents(block)
        kind = {
            "surface": mne.SourceEstimate,
            "volume": mne.VolSourceEstimate,
            "vector": mne.VolVectorSourceEstimate,
        }[cortex.kind]
        return kind(
            currents.reshape(-1, 3, raw.n_times) if cortex.kind == "vector" else currents,
            np.split(cortex.vertices.copy(), np.cumsum(cortex.sizes)[:-1]),
            tmin=0.0,
            tstep=1 / raw.info["sfreq"],
            subject=cortex.subject or None,
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to one file, which replaces any old one in a single step."""
        header: dict[str, Any] = {}
        arrays: modelfile.Arrays = {}

        def store(part: Any, prefix: str) -> None:
            for name in (field.name for field in fields(part)):
                value = getattr(part, name)
                if name in _PARTS and value is not None:
                    store(value, f"{name}/")
                elif isinstance(value, np.ndarray):
                    arrays[prefix + name] = value
                else:
                    header[prefix + name] = value

        store(self, "")
        modelfile.write(Path(path), header, arrays)

    def _rows(self, ch_names: list[str], may_lack: int) -> Indices:
        """Where each of the model's channels is among `ch_names`, or -1."""
        used = np.append(self.artifact.sensors, self.artifact.leads)
        rows = np.full(len(self.ch_names), -1)
        found = locate([self.ch_names[i] for i in used], ch_names)
        rows[used] = [-1 if row is None else row for row in found]
        needed = (
            self.artifact.sensors if self.artifact.tracking else used
        )  # it can do without leads
        missing = [self.ch_names[i] for i in needed if rows[i] < 0]
        if len(missing) > may_lack:
            raise RtcleanError(
                f"The data lacks {len(missing)} of the {len(needed)} channels the model needs: "
                f"{listing(missing)}. It has {listing(ch_names, 4)}. "
                "Use the model made for this montage, or calibrate again."
            )
        return rows

    def _blocks(self, raw: mne.io.BaseRaw) -> Iterator[tuple[slice, Floats, Cleaner]]:
        cleaner = self.cleaner(raw.ch_names, sfreq=raw.info["sfreq"])
        size = max(1, BLOCK_VALUES // len(raw.ch_names))
        for start in range(0, raw.n_times, size):
            span = slice(start, min(start + size, raw.n_times))
            yield span, cleaner.process(raw[:, span][0]), cleaner


_PARTS: dict[str, type] = {
    "artifact": ArtifactFilter,
    "tracking": Tracking,
    "cortex": CorticalFilter,
    "estimates": Estimates,
}


def load_model(path: str | os.PathLike[str]) -> Model:
    """Read a file that `Model.save` wrote."""
    header, arrays = modelfile.read(Path(path))
    stored = header | arrays

    def build(kind: Any, prefix: str) -> Any:
        return kind(
            **{
                name: build(_PARTS[name], f"{name}/")
                if name in _PARTS and prefix + name not in stored
                else stored[prefix + name]
                for name in (field.name for field in fields(kind))
            }
        )

    try:
        model: Model = build(Model, "")
        _check(model)
    except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
        raise modelfile.damaged(Path(path), error) from error
    return model


def _check(model: Model) -> None:
    """The compiled loop trusts every shape and index, so none may be left unchecked."""
    artifact, cortex, tracking = model.artifact, model.cortex, model.artifact.tracking
    (n_sensors, n_sources), n_leads = artifact.patterns.shape, len(artifact.leads)
    n_dipoles = len(cortex.vertices) * {"surface": 1, "volume": 1, "vector": 3}[cortex.kind]
    shapes: list[tuple[Any, tuple[int, ...]]] = [
        (artifact.sensors, (n_sensors,)),
        (artifact.leads, (n_leads,)),
        (artifact.weights, (n_sources, n_sensors + n_leads)),
        (artifact.offset, (n_sources,)),
        (artifact.readout, (len(artifact.current_names), n_sources)),
        (artifact.spread, (n_sensors + n_leads,)),
        (artifact.precision, (n_sensors, n_sensors)),
        (cortex.weights, (n_dipoles, n_sensors)),
        (cortex.lead_field, (n_sensors, n_dipoles)),
    ]
    if tracking:
        n_eog, n_eye = len(tracking.eog_predictor), n_sources - len(tracking.ecg_response)
        shapes += [
            (tracking.eog_predictor, (n_eog, n_sensors)),
            (tracking.ecg_response, (n_sources - n_eye, ECG_STAGES + 1)),
            (tracking.resting_power, (n_sources, 2)),
            (tracking.resting_fast_power, (n_sources, 2)),
            (tracking.thresholds, (n_sources, 2)),
            (tracking.bandwidths, (n_sources,)),
            (tracking.ceilings, (n_sources,)),
            (tracking.lead_limits, (n_leads,)),
            (tracking.jump_limits, (n_sensors,)),
        ]
        if not (n_eog <= n_leads <= n_eog + 1 and n_eye > 0 and (tracking.resting_power > 0).all()):
            raise ValueError("its leads and sources do not agree")
    if not n_sources or any(array.shape != shape for array, shape in shapes):
        raise ValueError("its arrays do not agree in size")
    used = np.append(artifact.sensors, artifact.leads)
    if used.dtype.kind != "i" or used.min() < 0 or used.max() >= len(model.ch_names):
        raise ValueError("it refers to channels that it does not name")
    if len(model.ch_types) != len(model.ch_names) or not 0 < model.sfreq < np.inf:
        raise ValueError("its channel types or rate make no sense")
    if not all(isinstance(name, str) for name in [*model.ch_names, *artifact.current_names]):
        raise ValueError("its names are not text")
