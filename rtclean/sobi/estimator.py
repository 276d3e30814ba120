"""Fit SOBI to a recording, and apply it to others."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Self

import mne
import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from rtclean.base import limits
from rtclean.base.arrays import Floats, Indices, as_numbers
from rtclean.base.channels import listing, locate
from rtclean.base.progress import Progress, in_stages, silent
from rtclean.errors import RtcleanError, warn
from rtclean.forward.head import Head
from rtclean.inference import beats, separation
from rtclean.inference.signals import zero_phase
from rtclean.io.reading import Recording, read_recording
from rtclean.io.resolving import resolve
from rtclean.screening.continuous import screen
from rtclean.screening.screened import Screened
from rtclean.screening.sensors import is_placed, lead_names
from rtclean.sobi.classes import EYE_BAND, KINDS, Component, Judge
from rtclean.sobi.dipoles import Dipole, fit_dipoles, ocular_shares

FEWEST_FOR_DIPOLE = 12  # independent sensors: twice a dipole's parameters
SAMPLES_PER_COMPONENT = 20  # with fewer, it turns noise into pure sinusoids
STAGES = {
    "reading": (0.0, 0.1),
    "correlations": (0.1, 0.3),
    "rotations": (0.3, 0.7),
    "dipoles": (0.7, 0.85),
    "classes": (0.85, 1.0),
}
Choice = int | str | Sequence[int | str]


@dataclass(frozen=True, eq=False)
class Trials:
    """The components about each event, less their mean before it."""

    times: Floats  # (n_times,) in seconds from the event
    images: Floats  # (n_components, n_trials, n_times)

    @property
    def averages(self) -> Floats:
        """(n_components, n_times)."""
        return self.images.mean(axis=1)


class SOBI:
    """Second-order blind identification (Tang et al. 2002), of the EEG and MEG channels.

    Parameters
    ----------
    n_components
        Keep this many principal components. By default, as many as the data's rank.
    delays
        In seconds. By default the paper's 31, from 1/300 to 1/3 s.

    Attributes
    ----------
    unmixing_, mixing_
        (n_components, n_channels) with rows of unit norm, and (n_channels, n_components). Both
        are zero for the channels that took no part.
    energy_
        Each component's share of the sensors' energy. The largest comes first.
    components_
        Each one's `kind`, the `reason` for it, and its `dipole` with the fit's `goodness`.
    ch_names_, notes_
        The recording's channels, and what was assumed or left out.
    """

    unmixing_: Floats
    mixing_: Floats
    energy_: Floats
    components_: list[Component]
    ch_names_: list[str]
    notes_: list[str]

    def __init__(self, n_components: int | None = None, *, delays: ArrayLike | None = None) -> None:
        if n_components is not None and not (
            isinstance(n_components, Integral) and n_components > 1
        ):
            raise RtcleanError(f"n_components is {n_components!r}. Give a whole number from 2 up.")
        seconds = as_numbers(separation.PAPER_DELAYS if delays is None else delays)
        if not len(seconds) or not ((seconds > 0) & (seconds < np.inf)).all():
            raise RtcleanError(f"delays is {delays!r}. Give times above zero, in seconds.")
        self.n_components, self.delays = n_components, seconds

    def fit(self, recording: Recording, progress: Progress = silent) -> Self:
        """Separate an `mne.io.Raw` or a file, high-passed at 0.5 Hz. The recording is kept."""
        raw, report = _opened(recording), in_stages(progress, STAGES)
        notes = resolve(info := raw.info.copy())
        limits.check_signal("The recording", info["nchan"], sfreq := info["sfreq"])
        if (seconds := raw.n_times / sfreq) < (shortest := max(1.0, 2 * self.delays.max())):
            raise RtcleanError(
                f"The recording is too short: {seconds:.3g} s, where the longest delay is "
                f"{self.delays.max():.3g} s. Give {shortest:.3g} s at the least, or better minutes."
            )
        lags = np.unique(np.round(self.delays * sfreq).clip(1).astype(int))
        with threadpool_limits(1, "blas"), mne.use_log_level("warning"):
            eog, ecg = lead_names(info)
            screened = screen(raw, info, eog + ecg, report, shortest, keep_faults=True)
            signals = screened.signals
            unmixing, mixing, settled = separation.separate(
                signals.data[: signals.n_sensors], lags, self.n_components, report
            )
            energy = np.sum(mixing**2, axis=0)  # Eq. B.5, with each sensor type at one scale
            order = np.argsort(-energy)
            signs = np.sign(mixing[np.abs(mixing).argmax(axis=0), np.arange(len(order))])
            unmixing, mixing = (signs[:, None] * unmixing)[order], (signs * mixing)[:, order]
            notes += screened.notes
            self.components_ = _described(screened, info, unmixing, mixing, notes, report)
        doubt = ""
        if signals.data.shape[1] < SAMPLES_PER_COMPONENT * len(order):
            doubt = f"{signals.data.shape[1]} samples are too few for {len(order)} components"
        elif not settled:
            doubt = f"The separation has not settled in {separation.MAX_SWEEPS} sweeps"
        if doubt:
            notes.append(f"{doubt}. Ask for fewer components, or give a longer recording.")
            warn(notes[-1])
        scale = signals.scale[: signals.n_sensors]
        norms = np.linalg.norm(unmixing / scale, axis=1)  # Eq. B.4
        self.unmixing_ = np.zeros((len(order), info["nchan"]))
        self.mixing_ = np.zeros((info["nchan"], len(order)))
        self.unmixing_[:, screened.sensors] = unmixing / scale / norms[:, None]
        self.mixing_[screened.sensors] = scale[:, None] * mixing * norms
        self.energy_ = energy[order] / energy.sum()
        self.ch_names_, self.notes_ = list(info.ch_names), notes
        return self

    def pick(self, components: Choice) -> list[int]:
        """The numbers of the components given by number, from 0, or by kind."""
        count, chosen = len(self._fitted().energy_), set[int]()
        for one in np.ravel(np.array(components, object)):
            if isinstance(one, str) and one in KINDS:
                chosen |= {i for i, part in enumerate(self.components_) if part.kind == one}
            elif isinstance(one, Integral) and 0 <= int(one) < count:
                chosen.add(int(one))
            else:
                raise RtcleanError(
                    f"There is no component {one!r}. Give numbers from 0 to {count - 1}, or the "
                    f"kinds {listing(KINDS, 6)}."
                )
        return sorted(chosen)

    def sources(self, raw: mne.io.BaseRaw, start: int = 0, stop: int | None = None) -> Floats:
        """The components (n_components, n_times), unfiltered, between two samples."""
        own, theirs = self._rows(raw)
        return self.unmixing_[:, own] @ raw.get_data(theirs, start, stop, verbose="warning")

    def project(self, raw: mne.io.BaseRaw, components: Choice) -> mne.io.BaseRaw:
        """A copy whose sensors show these components alone (Eq. B.3)."""
        (own, theirs), chosen = self._rows(raw), self.pick(components)
        fields, filters = self.mixing_[own][:, chosen], self.unmixing_[chosen][:, own]
        return (raw.copy().load_data(verbose="warning")).apply_function(
            lambda data: fields @ (filters @ data), theirs, channel_wise=False, verbose="warning"
        )

    def trials(
        self, raw: mne.io.BaseRaw, onsets: ArrayLike, tmin: float = -0.2, tmax: float = 0.6
    ) -> Trials:
        """Cut the components about `onsets`, in seconds from the first sample.

        The result has `times`, the single trials as `images`, and their `averages`.
        """
        sfreq = raw.info["sfreq"]
        lags = np.arange(round(tmin * sfreq), round(tmax * sfreq) + 1)
        if len(lags) < 2:
            raise RtcleanError(f"The trials run from {tmin:g} to {tmax:g} s. Raise tmax.")
        starts = np.round(as_numbers(onsets) * sfreq) + lags[0]
        starts = starts[(starts >= 0) & (starts + len(lags) <= raw.n_times)].astype(int)
        cuts = [self.sources(raw, start, start + len(lags)) for start in starts]
        if not (cuts := [cut for cut in cuts if np.isfinite(cut).all()]):
            raise RtcleanError(
                f"No event has a whole trial within the recording's {raw.n_times / sfreq:g} s. "
                "Give onsets in seconds from its start."
            )
        images = np.stack(cuts, axis=1)
        if lags[0] < 0:
            images -= images[..., lags < 0].mean(axis=2, keepdims=True)
        return Trials(lags / sfreq, images)

    def _fitted(self) -> Self:
        if not hasattr(self, "unmixing_"):
            raise RtcleanError("This SOBI has no components yet. Call its fit first.")
        return self

    def _rows(self, raw: mne.io.BaseRaw) -> tuple[Indices, list[Any]]:
        """The rows of the separated channels in `ch_names_`, and in `raw`."""
        own = np.flatnonzero(self._fitted().unmixing_.any(axis=0))
        theirs = locate(names := [self.ch_names_[i] for i in own], raw.ch_names)
        if missing := [name for name, row in zip(names, theirs, strict=True) if row is None]:
            raise RtcleanError(f"The recording lacks {listing(missing)}. Fit SOBI to this one.")
        return own, theirs


def _opened(recording: Any) -> mne.io.BaseRaw:
    if isinstance(recording, mne.io.BaseRaw):
        return recording
    if isinstance(recording, str | os.PathLike):
        return read_recording(recording, preload=False)
    raise RtcleanError(
        f"Cannot separate a {type(recording).__name__}. Give an mne.io.Raw, or a file name."
    )


def _described(
    screened: Screened,
    info: mne.Info,
    unmixing: Floats,
    mixing: Floats,
    notes: list[str],
    progress: Progress,
) -> list[Component]:
    """The matrices are in the units of the screened data."""
    signals, count = screened.signals, len(unmixing)
    scale, whitener = signals.scale[: signals.n_sensors], screened.whitener()
    dipoles: Sequence[Dipole | None] = [None] * count
    ocular: Floats = np.zeros(count)
    progress("dipoles", 0)
    if not is_placed(info):
        notes.append("No dipoles are fitted: the electrodes' positions are unknown.")
    else:
        geometry = Head(info, screened.sensors), whitener / scale, scale[:, None] * mixing
        if len(whitener) >= FEWEST_FOR_DIPOLE:
            dipoles, ocular = fit_dipoles(*geometry), ocular_shares(*geometry)
        else:
            notes.append(f"No dipoles are fitted: that takes {FEWEST_FOR_DIPOLE + 1} sensors.")
    eog, ecg = np.split(signals.data[signals.n_sensors :].astype(float), [signals.n_eog])
    judge = Judge(
        signals.sfreq,
        [info.ch_names[i] for i in screened.sensors],
        zero_phase(eog, signals.sfreq, *EYE_BAND),
        zero_phase(ecg, signals.sfreq, *beats.QRS_BAND),
    )
    courses, found = unmixing.astype(np.float32) @ signals.data[: len(scale)], []
    for index, course in enumerate(courses):
        progress("classes", index / count)
        found.append(
            judge.classify(course.astype(float), mixing[:, index], dipoles[index], ocular[index])
        )
    return found
