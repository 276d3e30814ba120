"""Write files so that a failure leaves the destination as it was."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rtclean.errors import RtcleanError


def check_destination(path: Path, overwrite: bool) -> None:
    """Refuse a destination that cannot or may not be written, before any long work."""
    if path.is_dir():
        raise RtcleanError(f"{path} is a folder. Name a file to write.")
    if not path.parent.is_dir():
        raise RtcleanError(
            f"The folder {path.parent} does not exist. Create it, or write elsewhere."
        )
    if path.exists() and not overwrite:
        raise RtcleanError(f"{path} exists. Choose another name, or pass --overwrite.")


@contextmanager
def atomic_path(path: Path, overwrite: bool = True) -> Iterator[Path]:
    """Yield a scratch path; on success, move it and any files written beside it into place."""
    check_destination(path, overwrite)
    try:
        with _scratch_folder(path.parent) as scratch:
            yield scratch / path.name
            written = sorted(scratch.iterdir(), key=lambda file: file.name == path.name)
            for file in written:
                check_destination(path.with_name(file.name), overwrite)
                with file.open("rb+") as handle:
                    os.fsync(handle.fileno())
            for file in written:  # the named file last: it points to the others
                file.replace(path.with_name(file.name))
    except OSError as error:
        raise RtcleanError(
            f"Cannot write {path}: {error.strerror or error}. Free some space, or write elsewhere."
        ) from error


@contextmanager
def _scratch_folder(parent: Path) -> Iterator[Path]:
    """Not `tempfile`'s: that is private, and on Windows its files stay so when they are moved."""
    (folder := parent / f".rtclean-{uuid.uuid4().hex[:8]}").mkdir()
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
