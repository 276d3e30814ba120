"""Keep on disk what is slow to work out, and the same for every user."""

import hashlib
import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np

from rtclean.base.arrays import Floats
from rtclean.base.atomic import atomic_path
from rtclean.errors import RtcleanError


def kept(name: str, inputs: Iterable[bytes], work: Callable[[], list[Floats]]) -> list[Floats]:
    """The arrays of `work`, which depend on `inputs` alone. Each name has one file.

    A file that is stale, or fails its checksum, is made anew. With no folder, nothing is kept.
    """
    try:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    except RuntimeError:
        return work()
    path, key = home / "rtclean" / f"{name}.npz", hashlib.sha256(b"".join(inputs)).hexdigest()
    # The readers raise whatever their parser happens to hit.
    with suppress(Exception), path.open("rb") as file, np.load(file) as archive:
        if archive["key"] == key:
            return [archive[f"arr_{k}"] for k in range(len(archive) - 1)]
    arrays = work()
    with suppress(OSError, RtcleanError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_path(path) as scratch:
            np.savez(scratch, *arrays, key=key)
    return arrays
