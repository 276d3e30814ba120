"""A calibrated model, and all that can be done with one."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rtclean.base.arrays import Floats
from rtclean.cleaning.filters import asked_for
from rtclean.cortex.regions import Regions
from rtclean.errors import RtcleanError, required, warn
from rtclean.model import archive, checks, migration, schema
from rtclean.model.contents import Contents
from rtclean.model.provenance import Provenance

if TYPE_CHECKING:
    import mne
    from matplotlib.figure import Figure

    from rtclean.cleaning.cleaner import Cleaner


@dataclass(frozen=True, eq=False, repr=False)
class Model(Contents):
    """One person's eyes, heart and cortex, as one set of sensors sees them.

    Get one from `rtclean.calibrate` or `rtclean.load_model`.

    Attributes
    ----------
    ch_names, ch_types, sfreq
        The calibration's channels and rate.
    method, variant, notes
        The method asked for, the published model that was fitted, and what was assumed.
    origin
        Its `source`, the time it was `recorded`, and rtclean's `version`; None if unknown.
    filters, stimulation, recorded_reference
        Its filters, its `interference` and pulse `trigger`, and the amplifier's reference.
    estimates
        F, u, the variances and the free energy of the variational Bayes fit.
    """

    def __repr__(self) -> str:
        return (
            f"<Model | {self.method} ({self.variant}), cleans {len(self.artifact.sensors)} of "
            f"{len(self.ch_names)} channels at {self.sfreq:g} Hz>"
        )

    @property
    def current_names(self) -> list[str]:
        """The rows of `Cleaner.artifact_currents`."""
        return list(self.artifact.current_names)

    @cached_property
    def hash(self) -> str:
        """The first 12 digits of the SHA-256 of the file that `save` writes."""
        return archive.hash_of(schema.entries_of(self))

    @property
    def matrix(self) -> Floats:
        """The matrix (n_channels, n_channels) with `matrix @ chunk` equal to the clean chunk.

        The rigid methods also subtract a constant, which this leaves out.
        """
        artifact = self.artifact
        if self.filters:
            raise RtcleanError(
                f"This model has filters ({self.filters}), which its matrix would leave out. "
                "Calibrate without them for one."
            )
        if artifact.tracking:
            raise RtcleanError(
                "This model's filter varies in time, so it has no matrix. "
                "Calibrate with the method 'linear' for one."
            )
        matrix = np.eye(len(self.ch_names))
        inputs = np.append(artifact.sensors, artifact.leads)
        matrix[np.ix_(artifact.sensors, inputs)] -= artifact.patterns @ artifact.weights
        return matrix

    def with_filters(
        self,
        highpass: float | None = None,
        lowpass: float | None = None,
        reference: str | Sequence[str] | None = None,
    ) -> Model:
        """A copy with these settings of `calibrate` changed. 0 and `"none"` switch one off."""
        (asked := asked_for(highpass, lowpass, reference)).check_montage(self.ch_names)
        filters = self.filters.changed(asked)
        filters = filters.suited(self.ch_names, self.ch_types, self.sfreq)
        return self if filters == self.filters else replace(self, filters=filters)

    def cleaner(
        self,
        ch_names: Sequence[str] | None = None,
        *,
        sfreq: float | None = None,
        allow_missing: bool = False,
        regions: Regions | None = None,
        standardise: bool = False,
        bads: Sequence[str] = (),
        unit: str | Sequence[str] = (),
        samples_first: bool = False,
        lookahead: float = 0.0,
    ) -> Cleaner:
        """A cleaner with fresh state.

        Give `ch_names` if the chunks' rows are not `self.ch_names`: they are matched by name, and
        rows that the model does not know pass through. Give `sfreq` to have the rate checked.
        With `allow_missing`, up to a quarter of the EEG and MEG channels may be absent. The
        channels named in `bads` are not used, and pass through unless the model repairs sensors.

        Chunks are in SI units, or in `unit`, such as `"uV"` or `["fT", "fT/cm"]`, and come back in
        the same. With `samples_first` they are (n_times, n_channels), as LSL gives them.

        With `regions`, its cortical currents are theirs: `"parcels"` for the 68 built-in ones, or
        a list of their names, of vertices such as `"lh:123"`, and of `mne.Label`. With
        `standardise`, each is divided by its root mean square in the calibration.

        With a `lookahead`, of up to 250 ms, less muscle and movement stay, and the output is that
        much later.
        """
        from rtclean.cleaning.cleaner import Cleaner
        from rtclean.cleaning.lookahead import checked
        from rtclean.model import matching  # numba takes a moment to load

        settings = ch_names, sfreq, allow_missing, regions, standardise, bads
        factors = matching.unit_factors(self.ch_names, self.ch_types, ch_names, unit)
        ahead = checked(lookahead, self.artifact.remove)
        start = partial(matching.succession_for, self, *settings, lookahead=ahead)
        return Cleaner(start, factors, samples_first)

    def apply(self, raw: Any, *, lookahead: float = 0.0) -> Any:
        """A cleaned copy of MNE's Raw, Epochs or Evoked: the same numbers as streaming it.

        Channels in `info["bads"]` are not used, and active projectors are allowed for. A model
        whose filter varies in time is best applied before epochs are cut, and warns otherwise.
        A Raw can have a `lookahead`, as for `cleaner`; its samples keep their times.
        """
        from rtclean.cleaning.lookahead import checked
        from rtclean.model import applying

        clean = applying.cleaned(self, raw, lookahead := checked(lookahead, self.artifact.remove))
        Provenance("held", self, lookahead=lookahead).stamp(clean.info)
        return clean

    def apply_inverse(
        self,
        raw: Any,
        *,
        window: float | None = None,
        gamma0: float = 10.0,
        standardise: bool = False,
    ) -> Any:
        """The cortical currents, in A·m, once the artifact is out: an `mne.SourceEstimate`.

        Epochs give a list of them, and a model on a volume gives volume estimates. Offsets and
        drift are currents like any other: high-pass the recording first if it has any.

        With a `window`, in seconds, the variances are fitted anew to each half-overlapping window
        of Epochs or an Evoked, with the confidence `gamma0` in the model's prior.

        With `standardise`, each site gets a size with no unit and no sign, which is the best for
        finding a peak: as in sLORETA, or as in dSPM if the calibration had a noise covariance.
        """
        from rtclean.model import applying

        return applying.currents_of(self, raw, window, gamma0, standardise)

    def iter_inverse(
        self, raw: mne.io.BaseRaw, n_times: int | None = None, *, standardise: bool = False
    ) -> Iterator[Any]:
        """`apply_inverse` in consecutive pieces of `n_times` samples, for a long recording."""
        from rtclean.model import applying

        return applying.in_pieces(self, raw, n_times, standardise)

    def source_spaces(self) -> mne.SourceSpaces:
        """The dipoles, for MNE's functions that take `src`."""
        from rtclean.cortex import exports

        return exports.source_spaces(required(self.cortex).sites)

    def labels(self) -> list[mne.Label]:
        """The built-in parcels."""
        from rtclean.cortex import exports

        return exports.parcel_labels(required(self.cortex).sites)

    def plot_cortex(self, values: Any) -> Figure:
        """Draw a source estimate's root mean square, or one value for each site."""
        from rtclean.cortex import plotting

        return plotting.cortical_map(required(self.cortex).sites, values)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to one file, which replaces any old one in a single step."""
        archive.write(Path(path), schema.entries_of(self))


def load_model(path: str | os.PathLike[str]) -> Model:
    """Read a file that `Model.save` wrote."""
    entries, version = archive.read(Path(path))
    try:
        model = Model(**schema.fields_from(entries := migration.upgraded(entries, version)))
        used = schema.entries_of(model)
        model = replace(model, retired={k: v for k, v in entries.items() if k not in used})
        checks.check_model(model)
    except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
        raise archive.damaged(Path(path), error) from error
    if version == 1 and model.cortex and model.cortex.is_papers:
        from rtclean.cortex.sharpness import complaint

        if text := complaint(model.cortex):
            warn(text)
    return model
