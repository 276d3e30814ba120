"""Write a cleaned recording; as FIF, without holding it in memory."""

from pathlib import Path

import mne

from rtclean.base.atomic import atomic_path
from rtclean.errors import RtcleanError
from rtclean.io import exporting


def check_format(path: Path) -> None:
    """Refuse a name that promises a format which rtclean does not write."""
    if not path.name.endswith((".fif", ".fif.gz", *exporting.SUFFIXES)):
        raise RtcleanError(
            f"rtclean cannot write {path.name}. End it in .fif, {', '.join(exporting.SUFFIXES)}."
        )


def write_recording(raw: mne.io.BaseRaw, path: Path, overwrite: bool) -> None:
    """In the format that the name ends in. FIF is in single precision."""
    check_format(path)
    with atomic_path(path, overwrite) as scratch:
        if path.suffix in exporting.SUFFIXES:
            exporting.check_exportable(raw.info, path)
            exporting.export(raw, scratch)
        else:
            raw.save(scratch, verbose="error")
