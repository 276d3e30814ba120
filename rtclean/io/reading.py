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
from rtclean.errors import RtcleanError, warn
from rtclean.io import epoched, formats, layouts, sidecars, streamed, text, xdf_reading
from rtclean.io.hints import Hints, channel_type
from rtclean.io.resolving import place, remember, resolve, resolve_types, retype, usual_spellings
from rtclean.io.scaling import AS_READ, Opened, in_si_units, loaded
from rtclean.io.scanners import take_scanner
from rtclean.io.side_units import units_of
from rtclean.io.wiring import add_reference, facts, keep_references, other_people

File = str | os.PathLike[str]
Recording: TypeAlias = mne.io.BaseRaw | File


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
    bads: Sequence[str] = (),
    person: str | None = None,
    recorded_reference: str | None = None,
    scanner: File | None = None,
) -> mne.io.BaseRaw:
    """A recording with its names, types and positions resolved.

    10-05 electrodes get their usual spelling (`Fc5.` becomes `FC5`), and standard positions if the
    file has none. Channels named as EOG, ECG, counters and the like get that type. The options
    supply what a file lacks, or overrule it, as do the sidecars of a file in a BIDS dataset.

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
    unit
        Of the numbers in the file, whatever it says. An EOG or ECG that states a different unit
        from the EEG keeps its own.
    sfreq
        Of XDF and text files.
    stream
        The name, source id or `#number` of the one to read from an XDF file.
    bads
        Channels to mark as bad, beside those that the file marks.
    person
        Of several in the file, the tag in this one's names: `"S1"` for `Fp1_S1`. The others'
        channels get the type `misc`.
    recorded_reference
        The electrode that the EEG was recorded against, which is added as a channel of zeros.
    scanner
        Any recording from the same MEG system, for its coils.
    """
    hints = Hints(None, unit, sfreq, bads)
    raw = (opened := open_file(Path(path), sfreq, stream)).raw
    if channels is not None:
        eeg = [raw.ch_names[i] for i in mne.pick_types(raw.info, eeg=True, exclude=())]
        old = eeg if len(channels) == len(eeg) else raw.ch_names
        _rename(raw, dict(zip(old, Hints(channels).names(Path(path).name, old), strict=True)))
    renames, kinds = layouts.read_channel_map(Path(channel_map)) if channel_map else ({}, {})
    if scanner:
        use_scanner(raw.info, scanner)
    _retype(raw, kinds)
    _rename(raw, {raw.ch_names[_find(raw, old)]: new for old, new in renames.items()})
    _retype(raw, {name: channel_type(kind) for name, kind in (types or {}).items()})
    resolve_types(raw.info)
    if person:
        _retype(raw, dict.fromkeys(other_people(raw.info, person), "misc"))
    keep_references(raw.info)
    marked = [raw.ch_names[_find(raw, name)] for name in hints.bads]
    raw.info["bads"] = list(dict.fromkeys([*raw.info["bads"], *marked]))
    if positions:
        found = layouts.read_positions(os.fspath(positions))
        names = [raw.ch_names[i] for i in mne.pick_types(raw.info, eeg=True, exclude=())]
        places = {name: found[canonical(name)] for name in names if canonical(name) in found}
        if not places:
            raise RtcleanError(
                f"{positions} locates none of {listing(names, 4)}; it has {listing(found, 4)}. "
                "Use the same names, with `channels` if need be."
            )
        remember(raw.info, [place(raw.info, places)])
    raw.rename_channels(spellings := usual_spellings(raw.info), verbose="error")
    facts(raw.info)["spelt"] = {usual: own for own, usual in spellings.items()}
    resolve(raw.info)
    try:
        in_si_units(opened, hints, Path(path).name)
        if recorded_reference:
            add_reference(raw, recorded_reference)
            resolve(raw.info)
        return (
            loaded(raw, "Cut it into parts, or in Python pass preload=False.") if preload else raw
        )
    except MemoryError:
        remedy = "Pass preload=False" if preload else "Cut it into parts"
        raise RtcleanError(f"{path} does not fit in memory. {remedy}.") from None


def spell_as_in_file(raw: mne.io.BaseRaw) -> None:
    """Take back the usual spellings that `read_recording` has given, in place."""
    raw.rename_channels(facts(raw.info)["spelt"], verbose="error")


def use_scanner(info: mne.Info, path: File) -> None:
    """Give the MEG channels, in place, the coils that this recording has."""
    remember(info, [take_scanner(info, open_file(Path(path)).raw.info, Path(path).name)])


def open_any(path: File, condition: str | None = None, **options: Any) -> Any:
    """A recording; or the epochs or one evoked response, in a file named as MNE names those.

    `condition` chooses among several responses or kinds of epoch.
    """
    if not epoched.kind_of(Path(path)):
        return read_recording(path, preload=False, **options)
    if unused := set(options) - {"bads"}:
        flags = ", ".join(sorted(f"`{name}`" for name in unused))
        raise RtcleanError(f"{path} is taken as MNE wrote it. Leave out {flags}.")
    found = epoched.read(Path(path))
    for part in found:
        marked = [part.ch_names[_find(part, name)] for name in options.get("bads", ())]
        part.info["bads"] = list(dict.fromkeys([*part.info["bads"], *marked]))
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


def open_file(path: Path, sfreq: float | None = None, stream: str | None = None) -> Opened:
    """Open a file, with the names, types and units that it and any sidecars give."""
    if not path.exists():
        raise RtcleanError(f"There is no recording {path}. Check the name and the folder.")
    if path.is_file() and not path.stat().st_size:
        raise RtcleanError(f"{path} is empty. Check that it was saved or copied whole.")
    if stream and path.suffix.lower() != ".xdf":
        raise RtcleanError(f"{path} is not an XDF file, so it has no stream to name.")
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            warnings.filterwarnings("ignore", "This filename .* naming conventions")
            warnings.filterwarnings("ignore", "Not setting positions? of")  # of EOG and the like
            opened = sidecars.amended(_by_format(path, sfreq, stream), path)
            raw = opened.raw
            limits.check_signal(str(path), len(raw.ch_names), raw.info["sfreq"])
            raw.get_data(start=raw.n_times - 1, verbose="warning")  # is all of it there?
    except RtcleanError:
        raise
    except MemoryError:
        raise RtcleanError(f"{path} does not fit in memory. Cut it into parts.") from None
    except Exception as error:  # the readers raise whatever their parser happens to hit
        cause = " ".join(str(error).split()).rstrip(".") or type(error).__name__
        raise RtcleanError(
            f"Cannot read {path} as a recording: {cause}. Check that the file is whole, or save it "
            "as FIF, EDF, BDF, BrainVision or EEGLAB."
        ) from error
    is_paused = "BAD_gap" in raw.annotations.description  # then its annotations were read anew
    for found in caught:  # MNE warns of annotations that it drops, and of a file that is cut
        is_amended = is_paused and re.match(r"(Omitted|Limited) \d+ annot", str(found.message))
        if issubclass(found.category, RuntimeWarning | UserWarning) and not is_amended:
            warn(str(found.message))
    return opened


def _by_format(path: Path, sfreq: float | None, stream: str | None) -> Opened:
    if path.suffix.lower() == ".xdf":
        return streamed.opened(xdf_reading.read(path, stream), sfreq)
    if path.suffix.lower() in text.SUFFIXES:
        return streamed.opened(text.read(path), sfreq)
    try:
        opened = _end_to_end(path) if epoched.kind_of(path) else formats.opened(path)
    except Exception:
        if not text.looks_like_table(path):
            epoched.check_is_no_trials(path)
            raise
        return streamed.opened(text.read(path), sfreq)
    if sfreq:
        raise RtcleanError(f"{path} states its own rate. Leave out --sfreq.")
    return opened


def _end_to_end(path: Path) -> Opened:
    count = len((raw := epoched.end_to_end(path)).ch_names)
    return Opened(raw, [AS_READ] * count, np.ones(count), own_units=units_of(raw.info))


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
    kept = facts(raw.info)
    kept["typed"] = [names.get(name, name) for name in kept["typed"]]
    raw.rename_channels(names, verbose="error")


def _retype(raw: mne.io.BaseRaw, kinds: dict[str, str]) -> None:
    kinds = {raw.ch_names[_find(raw, name)]: kind for name, kind in kinds.items()}
    retype(raw.info, kinds)
    remember(raw.info, typed=kinds)
