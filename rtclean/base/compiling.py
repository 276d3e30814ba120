"""Loops that Numba compiles."""

import pickle
import zlib
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from numba import njit, typeof
from numba.core.caching import FunctionCache, IndexDataCacheFile

Function = TypeVar("Function")
# No loop makes an array, so none needs reference counts, which cost more than a short loop does.
# Reordering sums lets the compiler use vector instructions; NaN must keep its meaning.
OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},
    "_nrt": False,
    "no_cfunc_wrapper": True,
}
COMPILING = "Compiling the cleaner for this computer. That takes some seconds, and is done once."
_FUNCTIONS: list[Any] = []


class _SealedFiles(IndexDataCacheFile):  # type: ignore[misc]
    """Numba's own give whatever code the index points to, and damaged code crashes the process.

    The index is written first, so after a write that failed it points to an older version's code.
    """

    def save(self, key: Any, data: Any) -> None:
        content = self._dump(((self._source_stamp, key), data))
        super().save(key, (zlib.crc32(content), content))

    def load(self, key: Any) -> Any:
        match super().load(key):
            case (int(checksum), bytes(content)) if checksum == zlib.crc32(content):
                origin, data = pickle.loads(content)
                return data if origin == (self._source_stamp, key) else None
        return None


class _Cache(FunctionCache):  # type: ignore[misc]
    """Numba's own raises on a file that is cut short, and on a full disk."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        name, stamp = self._impl.filename_base, self._impl.locator.get_source_stamp()
        self._cache_file = _SealedFiles(self.cache_path, name, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # whatever unpickling happens to hit
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, result)


def compiled(function: Function) -> Function:
    """Its code is kept on disk, if the package's folder or the user's can be written."""
    _FUNCTIONS.append(dispatcher := njit(**OPTIONS)(function))
    with suppress(RuntimeError):
        dispatcher._cache = _Cache(function)
    return _FUNCTIONS[-1]


def inner(function: Function) -> Function:
    """Only compiled code of its own file calls it, so it needs no way in from Python.

    That would take as long to compile as the function does.
    """
    return njit(no_cpython_wrapper=True, **OPTIONS)(function)


def is_compiled() -> bool:
    """Whether any such code has been kept."""
    folders = {function.stats.cache_path for function in _FUNCTIONS if hasattr(function, "stats")}
    return any(any(Path(folder).glob("*.nbi")) for folder in folders if folder)


class Bound(partial[Any]):
    """A compiled function with its first arguments fixed, and its code loaded.

    A call skips Numba's look at each argument's type, which takes longer than cleaning a small
    chunk. So the other arguments must have exactly the types of the `examples`.
    """

    _recipe: tuple[Any, ...]

    def __new__(cls, function: Any, fixed: tuple[Any, ...], examples: tuple[Any, ...]) -> "Bound":
        code = function
        if hasattr(function, "compile"):  # not under NUMBA_DISABLE_JIT
            code = function.compile(tuple(map(typeof, (*fixed, *examples))))
        bound = super().__new__(cls, code, *fixed)
        bound._recipe = function, fixed, examples
        return bound

    def __reduce__(self) -> tuple[Any, ...]:
        return Bound, self._recipe
