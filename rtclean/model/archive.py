"""The model file: a ZIP archive of `model.json` and NumPy arrays. It holds no code.

docs/model-file.md describes the entries.
"""

import hashlib
import io
import json
import zipfile
import zlib
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtclean.base import limits
from rtclean.base.atomic import atomic_path
from rtclean.errors import RtcleanError

FORMAT = "rtclean-model"
VERSION = 4
HEADER = "model.json"

#: By key: arrays, and values that JSON can hold.
Entries = dict[str, Any]


def write(path: Path, entries: Entries) -> None:
    """Write the model file atomically."""
    with atomic_path(path) as scratch:
        _pack(scratch, entries)


def hash_of(entries: Entries) -> str:
    """The hash of the file that `write` would give."""
    _pack(stream := io.BytesIO(), entries)
    return short_hash(stream.getbuffer())


def short_hash(content: bytes | memoryview) -> str:
    """The first 12 digits of the SHA-256."""
    return hashlib.sha256(content).hexdigest()[:12]


def folder_beside(recording: Path) -> Path:
    """The folder for the models that cleaned a recording."""
    return recording.with_name(f"{recording.stem}-models")


def _pack(target: Path | io.BytesIO, entries: Entries) -> None:
    """Equal contents give equal bytes: no entry carries the time of writing."""
    arrays = {key: value for key, value in entries.items() if isinstance(value, np.ndarray)}
    header = {key: value for key, value in entries.items() if key not in arrays}
    text = json.dumps({"format": FORMAT, "version": VERSION} | header, indent=1)
    with zipfile.ZipFile(target, "w") as archive:
        archive.writestr(zipfile.ZipInfo(HEADER), text)
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as entry:
                np.save(entry, array, allow_pickle=False)


def read(path: Path) -> tuple[Entries, int]:
    """The header and the arrays, checked against the archive's checksums; and the version."""
    if not path.is_file():
        raise RtcleanError(
            f"There is no model file {path}. Make one with: rtclean calibrate RECORDING -o {path}"
        )
    try:
        with zipfile.ZipFile(path) as archive:
            inflated = sum(entry.file_size for entry in archive.infolist())
            if inflated > min(limits.MODEL_BYTES, 2**22 + 20 * path.stat().st_size):
                raise ValueError(f"it inflates to {inflated / 1e9:.3g} GB")
            header = json.loads(archive.read(HEADER))
            if header.pop("format") != FORMAT:
                raise ValueError("it is another kind of file")
            if (version := header.pop("version")) > VERSION:
                raise RtcleanError(
                    f"{path} has format version {version}, and this rtclean reads up to "
                    f"{VERSION}. Upgrade rtclean."
                )
            names = [name for name in archive.namelist() if name != HEADER]
            arrays = {name.removesuffix(".npy"): _array(archive, name) for name in names}
            return header | arrays, version
    except PermissionError as error:
        raise RtcleanError(f"Cannot read {path}: {error.strerror}. Check its owner.") from error
    except (
        *(zipfile.BadZipFile, zlib.error, OSError, EOFError, RuntimeError),
        *(KeyError, ValueError, TypeError, AttributeError, SyntaxError, TokenError),
    ) as error:
        raise damaged(path, error) from error


def damaged(path: Path, cause: Exception) -> RtcleanError:
    """The error for a file whose contents make no model."""
    return RtcleanError(
        f"{path} is damaged or is not an rtclean model ({cause}). "
        "Restore a copy, or calibrate again."
    )


def _array(archive: zipfile.ZipFile, name: str) -> NDArray[Any]:
    """Sized by the bytes that are there, never by what a header claims."""
    stream = io.BytesIO(archive.read(name))
    np.lib.format.read_magic(stream)
    shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(stream)
    if dtype.kind not in "fi":
        raise ValueError(f"{name} does not hold numbers")
    array = np.frombuffer(stream.read(), dtype).reshape(shape, order="F" if fortran_order else "C")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds values that are not finite")
    return array
