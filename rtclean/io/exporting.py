"""EDF, BDF, BrainVision and EEGLAB, through MNE. Each file is read back to see what it lost."""

from pathlib import Path

import mne
import numpy as np

from rtclean.base.channels import listing
from rtclean.errors import RtcleanError, warn

SUFFIXES = ".edf", ".bdf", ".vhdr", ".set"
LONGEST_LABEL = 16  # characters, in EDF and BDF
COARSE = 0.1  # of a channel's usual step from one sample to the next


def check_exportable(info: mne.Info, path: Path) -> None:
    """Only FIF holds MEG's coils and the head's position."""
    if len(mne.pick_types(info, meg=True, exclude=())):
        raise RtcleanError(f"{path.suffix} files cannot hold MEG. Name the output {path.stem}.fif.")


def export(raw: mne.io.BaseRaw, path: Path) -> None:
    """It holds the whole recording in memory."""
    data, suffix, losses = raw.get_data(verbose="warning"), path.suffix.lower(), []
    copy = mne.io.RawArray(data, raw.info, raw.first_samp, verbose="error")
    copy.annotations.append(
        *(getattr(raw.annotations, n) for n in ("onset", "duration", "description"))
    )
    options = {}
    if suffix in (".edf", ".bdf"):
        if holes := [
            n for n, row in zip(raw.ch_names, data, strict=True) if not np.isfinite(row).all()
        ]:
            raise RtcleanError(f"{suffix} cannot hold the NaN in {listing(holes)}. Write FIF.")
        options["physical_range"] = "channelwise"  # so nothing is clipped
        if renamed := _short_labels(raw.ch_names):
            copy.rename_channels(renamed, verbose="error")
            losses.append(f"has shortened the names {listing(renamed)}")
        if raw.n_times % max(1, int(raw.info["sfreq"])):
            losses.append("repeats the last sample to fill its last second")
    try:
        copy.export(path, verbose="error", **options)
        back = mne.io.read_raw(path, verbose="error")
        written = back.get_data(stop=raw.n_times)
    except (ValueError, RuntimeError, OverflowError) as error:
        raise RtcleanError(f"This recording does not fit {suffix}: {error}. Write FIF.") from error
    if written.shape != data.shape:
        raise RtcleanError(f"{suffix} would lose channels or samples of this recording. Write FIF.")
    coarse = [
        name
        for name, row, copied in zip(raw.ch_names, data, written, strict=True)
        if (steps := np.abs(np.diff(row)))[steps > 0].size
        and np.nanmax(np.abs(copied - row)) > COARSE * np.median(steps[steps > 0])
    ]
    if coarse:
        losses.append(f"is too coarse for the range of {listing(coarse)}")
    if raw.info["meas_date"] and not back.info["meas_date"]:
        losses.append("has no place for the date")
    if len(back.annotations) < len(raw.annotations):
        losses.append("lacks some annotations")
    if losses:
        message = f"{path.name} {', and '.join(losses)}. FIF keeps everything."
        warn(message)


def _short_labels(names: list[str]) -> dict[str, str]:
    return {
        name: f"{name.encode('ascii', 'replace').decode()[: LONGEST_LABEL - 5]}~{index + 1}"
        for index, name in enumerate(names)
        if len(name) > LONGEST_LABEL or not name.isascii()
    }
