"""Open any recording that MNE reads, XDF, and text."""

import os
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import mne
import numpy as np

from rtclean.base import limits
from rtclean.base.channels import canonical, listing, locate
from rtclean.errors import RtcleanError
from rtclean.io import layouts, text, xdf_reading
from rtclean.io.hints import Hints
from rtclean.io.resolving import place, remember, resolve, retype, usual_spellings
from rtclean.io.streamed import streamed_raw

File = str | os.PathLike[str]
Recording: TypeAlias = mne.io.BaseRaw | File
_TRIALS = re.compile(r"[-_](epo|ave)\.fif(\.gz)?$")


def read_recording(
    path: File,
    *,
    preload: bool = True,
    channels: Sequence[str] | None = None,
    types: Mapping[str, str] | None = None,
    channel_map: File | None = None,
    positions: File | None = None,
    unit: str | Sequence[str] = (),
    sfreq: float | None = None,
    stream: str | None = None,
) -> mne.io.BaseRaw:
    """A recording with its names, types and positions resolved.

    10-05 electrodes get their usual spelling (`Fc5.` becomes `FC5`), and standard positions if the
    file has none. Channels named as EOG, ECG, counters and the like get that type. The options
    supply what a file lacks, or overrule it.

    Parameters
    ----------
    preload
        If false, the samples stay on disk until they are needed, where the format allows.
    channels
        A name for each channel, or for each EEG channel, in the file's order.
    types
        Such as `{"AUX1": "eog"}`.
    channel_map
        A table with the columns `name`, and `rename` or `type`.
    positions
        One of MNE's montages, or a file of positions in m, cm or mm.
    unit, sfreq
        Of XDF and text files.
    stream
        The name of the one to read from an XDF file.
    """
    raw = _open(Path(path), Hints(None, unit, sfreq), stream, channels)
    renames, kinds = layouts.read_channel_map(Path(channel_map)) if channel_map else ({}, {})
    _retype(raw, kinds)
    _rename(raw, {raw.ch_names[_find(raw, old)]: new for old, new in renames.items()})
    _retype(raw, {name: layouts.channel_type(kind) for name, kind in (types or {}).items()})
    if positions:
        found = layouts.read_positions(os.fspath(positions))
        names = [raw.ch_names[i] for i in mne.pick_types(raw.info, eeg=True, exclude=())]
        places = {name: found[canonical(name)] for name in names if canonical(name) in found}
        if not places:
            raise RtcleanError(
                f"{positions} places none of {listing(names, 4)}; it has {listing(found, 4)}. "
                "Use the same names, with --channels if need be."
            )
        remember(raw.info, [place(raw.info, places)])
    raw.rename_channels(usual_spellings(raw.info), verbose="error")
    resolve(raw.info)
    try:
        return raw.load_data(verbose="warning") if preload else raw
    except MemoryError:
        raise RtcleanError(f"{path} does not fit in memory. Pass preload=False.") from None


def open_any(path: File, condition: str | None = None, **options: Any) -> Any:
    """A recording; or the epochs or one evoked response, in a file named as MNE names those.

    `condition` chooses among several responses or kinds of epoch.
    """
    if not _TRIALS.search(str(path)):
        return read_recording(path, preload=False, **options)
    found = _read_trials(Path(path))
    if condition and len(kinds := getattr(found[0], "event_id", ())) > 1:
        if condition not in kinds:
            raise RtcleanError(f"{path} has no epochs {condition!r}. Name one of {listing(kinds)}.")
        return found[0][condition]
    if len(found) > 1 and (named := [part for part in found if part.comment == condition]):
        return named[0]
    if len(found) != 1:
        names = listing(response.comment for response in found)
        raise RtcleanError(f"{path} holds the responses {names}. Save one alone.")
    return found[0]


def _open(path: Path, hints: Hints, stream: str | None, channels: Sequence[str] | None) -> Any:
    if not path.exists():
        raise RtcleanError(f"There is no recording {path}. Check the name and the folder.")
    suffix = path.suffix.lower()
    if suffix not in (".xdf", *text.SUFFIXES) and (hints.units or hints.sfreq):
        raise RtcleanError(f"{path} states its own units and rate. Leave out --unit and --sfreq.")
    if stream and suffix != ".xdf":
        raise RtcleanError(f"{path} is no XDF file, and has no streams. Name none.")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "This filename .* naming conventions")
            if suffix == ".xdf":
                raw = streamed_raw(xdf_reading.read(path, stream), hints)
            elif suffix in text.SUFFIXES:
                raw = streamed_raw(text.read(path), hints)
            elif _TRIALS.search(path.name):
                raw = _end_to_end(_read_trials(path))
            else:
                raw = (
                    _read_cnt(path)
                    if suffix == ".cnt"
                    else mne.io.read_raw(path, verbose="warning")
                )
            limits.check_signal(str(path), len(raw.ch_names), raw.info["sfreq"])
            raw.get_data(start=raw.n_times - 1, verbose="warning")  # is all of it there?
    except RtcleanError:
        raise
    except Exception as error:  # the readers raise whatever their parser happens to hit
        cause = " ".join(str(error).split()).rstrip(".") or type(error).__name__
        raise RtcleanError(
            f"Cannot read {path} as a recording: {cause}. Check that the file is whole, or save it "
            "as FIF, EDF, BDF, BrainVision or EEGLAB."
        ) from error
    if channels is not None:
        eeg = [raw.ch_names[i] for i in mne.pick_types(raw.info, eeg=True, exclude=())]
        old = eeg if len(channels) == len(eeg) else raw.ch_names
        _rename(raw, dict(zip(old, Hints(channels).names(path.name, old), strict=True)))
    return raw


def _read_cnt(path: Path) -> Any:
    """Neuroscan's header may not say how wide a sample is. Only the true width gives EEG."""
    try:
        return mne.io.read_raw(path, verbose="warning")
    except RuntimeError:
        for width in ("int16", "int32"):
            raw = mne.io.read_raw_cnt(path, data_format=width, verbose="error")
            data = raw.get_data(stop=min(raw.n_times, 2000))
            steps = np.median(np.diff(data).std(axis=1))
            if steps < min(1e-3, np.median(data.std(axis=1))):
                remember(raw.info, [f"The file does not say, but its samples are {width}."])
                return raw
        raise


def _read_trials(path: Path) -> list[Any]:
    try:
        if re.search(r"ave\.fif", path.name):
            return list(mne.read_evokeds(path, verbose="error"))
        return [mne.read_epochs(path, verbose="error")]
    except Exception as error:
        raise RtcleanError(f"Cannot read {path}: {error}. Check that it is whole.") from error


def _end_to_end(found: list[Any]) -> mne.io.BaseRaw:
    trials = [trial for part in found for trial in np.array(part.get_data("all"), ndmin=3)]
    raw = mne.io.RawArray(np.hstack(trials), found[0].info, verbose="error")
    joins = np.cumsum([trial.shape[1] for trial in trials])[:-1] / raw.info["sfreq"]
    remember(raw.info, [f"The file holds {len(trials)} trials or responses, here end to end."])
    return raw.set_annotations(mne.Annotations(joins, 0.0, "BAD boundary"))


def _find(raw: mne.io.BaseRaw, name: str) -> int:
    (index,) = locate([name], raw.ch_names)
    if index is None:
        raise RtcleanError(f"There is no channel {name!r} among {listing(raw.ch_names)}. Check it.")
    return index


def _rename(raw: mne.io.BaseRaw, names: dict[str, str]) -> None:
    after = [names.get(name, name) for name in raw.ch_names]
    if repeated := {name for name in after if after.count(name) > 1 or not name}:
        raise RtcleanError(
            f"The names {listing(repeated)} are empty or repeated. Make each unique."
        )
    kept = raw.info.get("temp", {}).get("rtclean", {})
    kept["typed"] = [names.get(name, name) for name in kept.get("typed", [])]
    raw.rename_channels(names, verbose="error")


def _retype(raw: mne.io.BaseRaw, kinds: dict[str, str]) -> None:
    kinds = {raw.ch_names[_find(raw, name)]: kind for name, kind in kinds.items()}
    factors = raw.info.get("temp", {}).get("volts", {})  # of a table's columns, read as they stand
    for name, kind in kinds.items():
        if name in factors and kind in ("eeg", "eog", "ecg", "emg"):
            raw[name] = raw[name][0] * factors.pop(name)
    retype(raw.info, kinds)
    remember(raw.info, typed=kinds)
