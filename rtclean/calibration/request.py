"""What a calibration is asked for, checked before any work."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, Literal

import mne
import numpy as np
from numpy.typing import ArrayLike

from rtclean.base import limits
from rtclean.base.channels import listing
from rtclean.base.methods import METHODS
from rtclean.base.progress import Progress, silent
from rtclean.cleaning.artifact import Choices
from rtclean.cleaning.stimulation import Stimulation
from rtclean.errors import RtcleanError
from rtclean.io.arrays import from_array
from rtclean.io.reading import open_any
from rtclean.model.origin import Origin
from rtclean.screening.continuous import SHORTEST
from rtclean.screening.runs import joined


@dataclass(frozen=True, eq=False, kw_only=True)
class Request:
    """The arguments of `calibrate`, which describes them, with the recording opened."""

    recording: Any  # MNE's Raw, Epochs or Evoked
    method: str = "adaptive"
    is_named: bool = False  # False if the method is the default for this kind of recording
    choices: Choices = field(default_factory=Choices)
    stimulation: Stimulation = field(default_factory=Stimulation)
    remove_heart: bool | None = None
    forward: mne.Forward | None = None
    eyes: ArrayLike | None = None
    heart: ArrayLike | None = None
    extra_dipoles: ArrayLike = ()
    remove_components: int | str | Sequence[int | str] = ()
    bipolar_eog: Sequence[str] | None = None
    n_dipoles: int = 5124
    smoothing: float = 0.008
    prior: Any = None
    prior_threshold: float | None = None
    restrict: bool = False
    m0: float | Literal["auto"] = 100.0
    gamma0: float | None = None
    baseline: tuple[float | None, float | None] | None = None
    noise_cov: mne.Covariance | None = None
    progress: Progress = silent
    shortest: float = SHORTEST  # s of a continuous recording

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise RtcleanError(
                f"There is no method {self.method!r}. Choose from {listing(METHODS)}."
            )
        _check_numbers(self.m0, self.gamma0, self.smoothing, self.prior_threshold)
        if self.prior is None and (self.restrict or self.prior_threshold is not None):
            raise RtcleanError(
                "`restrict` and `prior_threshold` are of use only with a prior. Give one."
            )
        if (self.choices.strength == "full" or self.choices.own_network) and not self.learns:
            raise RtcleanError(
                f"The method {self.method!r} has rigid dipoles, which neither `strength` nor "
                "`weights` can change. Use the method 'adaptive' or 'linear'."
            )
        if self.choices.remove and not self.tracks:
            raise RtcleanError(
                f"The method {self.method!r} is one fixed filter, and disturbances come and go. "
                "Use the method 'adaptive' to remove them."
            )
        info = self.recording.info
        limits.check_signal("The recording", info["nchan"], info["sfreq"])
        self.stimulation.check(info["sfreq"], self.tracks)
        self.stimulation.trigger_in(info.ch_names)

    @property
    def is_continuous(self) -> bool:
        return isinstance(self.recording, mne.io.BaseRaw)

    @property
    def learns(self) -> bool:
        """Whether the artifacts' lead fields come from the data, or are rigid dipoles."""
        return self.method in ("adaptive", "linear")

    @property
    def tracks(self) -> bool:
        """Whether the filter is to vary in time."""
        return self.method == "adaptive"

    @property
    def is_papers(self) -> bool:
        """Whether hierarchical VB is asked for, by its name or by its hyper-parameters."""
        return (self.is_named and not self.learns) or self.gamma0 is not None or self.m0 == "auto"

    @property
    def needs_places(self) -> bool:
        """Whether it cannot be done without the electrodes' positions."""
        physical = self.forward, self.eyes, self.heart, self.prior
        given = any(part is not None for part in physical) or np.size(self.extra_dipoles) > 0
        return given or not self.learns


def with_origin(recording: Any, *described: Any) -> tuple[Any, Origin]:
    """Open a recording or a list of runs, and note where it came from."""
    is_many = isinstance(recording, list | tuple)
    runs = [opened(run, *described) for run in (recording if is_many else [recording])]
    whole = joined(runs) if is_many else runs[0]
    return whole, Origin.of_runs(recording if is_many else [recording], runs)


def opened(recording: Any, sfreq: Any = None, ch_names: Any = None, unit: Any = ()) -> Any:
    """MNE's object for an array, a file, or such an object."""
    if isinstance(recording, np.ndarray):
        return from_array(recording, sfreq, ch_names, unit)
    if sfreq is not None or ch_names is not None or unit:
        raise RtcleanError(
            "`sfreq`, `ch_names` and `unit` describe an array. For a file, give them to "
            "rtclean.read_recording."
        )
    # MNE loads its epochs, which takes a while, when they are first named.
    if isinstance(recording, mne.io.BaseRaw) or isinstance(recording, mne.BaseEpochs | mne.Evoked):  # noqa: SIM101
        return recording
    if not isinstance(recording, str | os.PathLike):
        raise RtcleanError(
            f"Cannot calibrate on a {type(recording).__name__}. Give an mne.io.Raw, Epochs, one "
            "Evoked, a NumPy array, or a file name."
        )
    return open_any(recording)


def _check_numbers(m0: Any, gamma0: Any, smoothing: Any, threshold: Any) -> None:
    if m0 == "auto" and gamma0 is not None:
        raise RtcleanError("`m0` auto also selects `gamma0`. Leave that out, or give both.")
    for name, value, least in (
        ("m0", 1 if m0 == "auto" else m0, 1),
        ("gamma0", gamma0 or 0, 0),
        ("smoothing", smoothing, 0),
        ("prior_threshold", threshold or 0, 0),
    ):
        if not (isinstance(value, Real) and least <= float(value) < np.inf):
            raise RtcleanError(f"`{name}` is {value!r}. Give a finite number of at least {least}.")
    if smoothing > 0.05:
        raise RtcleanError(f"A smoothing of {smoothing} m is wider than a lobe. Give it in metres.")
