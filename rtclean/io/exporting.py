"""EDF, BDF, BrainVision and EEGLAB. Each file is read back to see what it lost."""

import re
import warnings
from collections import Counter
from collections.abc import Iterator
from datetime import timedelta
from pathlib import Path
from typing import Any

import mne
import numpy as np
import pybv

from rtclean.base.arrays import Floats
from rtclean.base.channels import listing
from rtclean.errors import RtcleanError, warn
from rtclean.io import edf, formats
from rtclean.io.units import SI_UNITS

SUFFIXES = ".edf", ".bdf", ".vhdr", ".set"
LONGEST_LABEL = 16  # characters, in EDF and BDF
COARSE = 0.1  # of a channel's usual step from one sample to the next
#: The trigger codes that each format holds, and that MNE reads back.
CODES = {
    ".edf": (0, 2**16),
    ".bdf": (0, 2**17),
    ".vhdr": (-(2**24), 2**24),
    ".set": (-(2**21), 2**21),
}
_CONTROL = re.compile(r"[\x00-\x1f]")


def check_exportable(info: mne.Info, path: Path) -> None:
    """Only FIF holds MEG's coils and the head's position."""
    if len(mne.pick_types(info, meg=True, exclude=())):
        raise RtcleanError(f"{path.suffix} files cannot hold MEG. Name the output {path.stem}.fif.")


def export(raw: mne.io.BaseRaw, path: Path) -> None:
    """It holds the whole recording in memory."""
    suffix, losses = path.suffix.lower(), list[str]()
    copy = _from_zero(raw)
    triggers = _fitting_triggers(copy, suffix, losses)
    if suffix in (".edf", ".bdf"):
        _prepare_edf(copy, suffix, losses)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # what matters of them is found by reading back
            _write(copy, path, triggers)
            back = formats.opened(path).raw
            written = back.get_data(stop=raw.n_times)
    except (ValueError, RuntimeError, OverflowError) as error:
        raise RtcleanError(f"This recording does not fit {suffix}: {error}. Write FIF.") from error
    if written.shape != (len(raw.ch_names), raw.n_times):
        raise RtcleanError(f"{suffix} would lose channels or samples of this recording. Write FIF.")
    if losses := [*losses, *_differences(copy, back, written)]:
        warn(f"{path.name} {', and '.join(losses)}. FIF keeps everything.")


def event_samples(raw: mne.io.BaseRaw) -> list[int]:
    """Of the annotations."""
    return (
        ((raw.annotations.onset - raw.first_time) * raw.info["sfreq"]).round().astype(int).tolist()
    )


def _from_zero(raw: mne.io.BaseRaw) -> Any:
    """A copy in memory. These formats count from their first sample, and date that one."""
    copy = mne.io.RawArray(raw.get_data(verbose="warning"), raw.info.copy(), verbose="error")
    if date := raw.info["meas_date"]:
        copy.set_meas_date(date + timedelta(seconds=raw.first_time))
    marks = raw.annotations
    texts = [_CONTROL.sub(" ", text) for text in marks.description]
    onsets = (marks.onset - raw.first_time).clip(0).round(9)
    copy.annotations.append(onsets, marks.duration, texts, marks.ch_names)
    return copy


def _fitting_triggers(raw: Any, suffix: str, losses: list[str]) -> list[int]:
    """The rows that hold codes. Those that the format cannot hold become annotations."""
    rows, (least, beyond) = [], CODES[suffix]
    for row in mne.pick_types(raw.info, stim=True, exclude=()).tolist():
        if not np.array_equal(codes := raw[row][0][0], codes.round()):
            continue
        rows.append(row)
        if (unfit := (codes < least) | (codes >= beyond)).any():
            starts = np.flatnonzero(unfit & (np.diff(codes, prepend=0) != 0))
            texts = [f"{raw.ch_names[row]}/{codes[start]:.0f}" for start in starts]
            raw.annotations.append(starts / raw.info["sfreq"], np.zeros(len(starts)), texts)
            raw[row] = np.where(unfit, 0, codes)
            losses.append(
                f"has as annotations the trigger codes of {raw.ch_names[row]!r} that are not from "
                f"{least} to {beyond - 1}"
            )
    return rows


def _prepare_edf(raw: Any, suffix: str, losses: list[str]) -> None:
    if holes := [name for name in raw.ch_names if not np.isfinite(raw[name][0]).all()]:
        raise RtcleanError(f"{suffix} cannot hold the NaN in {listing(holes)}. Write FIF.")
    if renamed := _short_labels(raw.ch_names):
        raw.rename_channels(renamed, verbose="error")
        losses.append(f"has shortened the names {listing(renamed)}")
    if raw.n_times % max(1, int(raw.info["sfreq"])):
        losses.append("repeats the last sample to fill its last second")


def _write(raw: Any, path: Path, triggers: list[int]) -> None:
    if path.suffix.lower() == ".vhdr":
        _write_brainvision(raw, path)
    elif path.suffix.lower() == ".set":
        raw.export(path, verbose="error")
    else:
        raw.export(path, physical_range="channelwise", verbose="error")  # so nothing is clipped
        for row in triggers:
            edf.write_codes(path, row, raw[row][0][0])


def _write_brainvision(raw: Any, path: Path) -> None:
    """MNE's exporter floors the onsets, and scales trigger codes as if they were volts."""
    events = []
    for sample, mark in zip(event_samples(raw), raw.annotations, strict=True):
        onset, text = min(sample, raw.n_times - 1), mark["description"].removeprefix("Comment/")
        duration = min(round(mark["duration"] * raw.info["sfreq"]), raw.n_times - onset)
        event = {"type": "Comment", "description": text.replace(",", r"\1")}
        if coded := re.fullmatch(r"(Stimulus(?=/S)|Response(?=/R))/.\s*(\d+)", text):
            event = {"type": coded[1], "description": int(coded[2])}
        events.append(event | {"onset": onset, "duration": int(duration)})
    in_volts = [SI_UNITS.get(kind) == "V" for kind in raw.get_channel_types()]
    pybv.write_brainvision(
        data=raw.get_data(),
        sfreq=raw.info["sfreq"],
        ch_names=raw.ch_names,
        fname_base=path.stem,
        folder_out=path.parent,
        events=events,
        resolution=np.where(in_volts, 0.1, 1.0),
        unit=["µV" if is_voltage else "n/a" for is_voltage in in_volts],
        meas_date=raw.info["meas_date"],
    )


def _differences(raw: Any, back: Any, written: Floats) -> Iterator[str]:
    coarse = [
        name
        for name, row, copied in zip(raw.ch_names, raw.get_data(), written, strict=True)
        if (steps := np.abs(np.diff(row)))[steps > 0].size
        and np.nanmax(np.abs(copied - row)) > COARSE * np.median(steps[steps > 0])
    ]
    if coarse:
        yield f"is too coarse for the range of {listing(coarse)}"
    if raw.info["meas_date"] and not back.info["meas_date"]:
        yield "has no place for the date"
    if lost := Counter(event_samples(raw)) - Counter(event_samples(back)):
        yield f"lacks {lost.total()} annotations, or has them on another sample"


def _short_labels(names: list[str]) -> dict[str, str]:
    return {
        name: f"{name.encode('ascii', 'replace').decode()[: LONGEST_LABEL - 5]}~{index + 1}"
        for index, name in enumerate(names)
        if len(name) > LONGEST_LABEL or not name.isascii()
    }
