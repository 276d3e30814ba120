"""Plain arrays as MNE's objects."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import mne
import numpy as np

from rtclean.base import limits
from rtclean.base.arrays import Floats
from rtclean.errors import RtcleanError
from rtclean.io.hints import Hints
from rtclean.io.resolving import resolve_types


def info_for(ch_names: Any, sfreq: Any) -> mne.Info:
    """Channels are EEG, unless their names say otherwise."""
    if not (isinstance(sfreq, Real) and float(sfreq) > 0) or ch_names is None:
        raise RtcleanError(
            "An array needs its rate in Hz and its names. Give `sfreq` and `ch_names`."
        )
    names = [str(name) for name in np.atleast_1d(ch_names)]
    if len(set(names)) < len(names):
        raise RtcleanError("`ch_names` has a name twice. Give each channel its own.")
    limits.check_signal("The array", len(names), float(sfreq))
    resolve_types(info := mne.create_info(names, sfreq, "eeg"))
    return info


def from_array(data: Floats, sfreq: Any, ch_names: Any, unit: str | Sequence[str]) -> Any:
    """A Raw of (n_channels, n_times) or its transpose, or Epochs if there are three axes."""
    info, hints = info_for(ch_names, sfreq), Hints(units=unit)
    if data.ndim == 2 and len(data) != info["nchan"] == data.shape[1]:
        data = data.T
    is_shaped = data.ndim in (2, 3) and data.shape[-2] == info["nchan"] and data.size
    if not is_shaped or data.dtype.kind not in "fiu":
        raise RtcleanError(
            f"The array is {data.dtype} {data.shape}, and there are {info['nchan']} `ch_names`. "
            "Give numbers (n_channels, n_times) or (n_trials, n_channels, n_times)."
        )
    if hints.units and not hints.factor("eeg"):
        raise RtcleanError(f"`unit` is {unit!r}, and an array is EEG. Give MEG as an mne.io.Raw.")
    data = data * np.array([[hints.factor(kind) or 1.0] for kind in info.get_channel_types()])
    return (mne.io.RawArray if data.ndim == 2 else mne.EpochsArray)(data, info, verbose="error")
