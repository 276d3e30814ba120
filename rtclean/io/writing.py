"""Write a cleaned recording; as FIF, without holding it in memory."""

import json
from pathlib import Path
from typing import Any

import mne
import numpy as np

from rtclean.base.atomic import atomic_path
from rtclean.errors import RtcleanError, warn
from rtclean.io import exporting
from rtclean.io.events import has_long_codes


def check_format(path: Path) -> None:
    """Refuse a name that promises a format which rtclean does not write."""
    if not path.name.endswith((".fif", ".fif.gz", *exporting.SUFFIXES)):
        raise RtcleanError(
            f"rtclean cannot write {path.name}. End it in .fif, {', '.join(exporting.SUFFIXES)}."
        )


def write_recording(
    raw: mne.io.BaseRaw, path: Path, overwrite: bool, about: dict[str, Any] | None = None
) -> None:
    """In the format that the name ends in. FIF is in single precision, if the triggers fit.

    The other formats have no room for how it was made, so `about` goes into a file beside them.
    """
    check_format(path)
    note = f"{path.name}.rtclean.json"
    with atomic_path(path, overwrite, [note]) as scratch:
        if path.suffix in exporting.SUFFIXES:
            exporting.check_exportable(raw.info, path)
            exporting.export(raw, scratch)
            if about:
                scratch.with_name(note).write_text(
                    json.dumps(about, indent=1, default=str), "utf-8"
                )
        else:
            raw.save(scratch, fmt="double" if has_long_codes(raw) else "single", verbose="error")
            _check_onsets(raw, path)


def _check_onsets(raw: mne.io.BaseRaw, path: Path) -> None:
    """FIF holds them in single precision, which is too coarse after hours at a high rate."""
    onsets, sfreq = raw.annotations.onset, raw.info["sfreq"]
    if (errors := np.abs(onsets.astype(np.float32) - onsets) * sfreq > 0.5).any():
        warn(
            f"{path.name} has {errors.sum()} late annotations on a neighbouring sample, since FIF "
            "keeps their times to seven digits. Write .vhdr or .bdf if that matters."
        )
