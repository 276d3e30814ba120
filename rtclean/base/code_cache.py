"""A cache for compiled code that survives damaged files and a full disk.

It builds on private parts of Numba, and is the only file that does. Importing it raises an
`ImportError` if those parts have changed, and `compiling.py` then does without it.
"""

import inspect
import pickle
import zlib
from contextlib import suppress
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.options import DefaultOptions

#: No loop makes an array, so none needs reference counts, which cost more than a short loop does.
PRIVATE_OPTIONS = {"_nrt": False, "no_cfunc_wrapper": True}
#: The entry from Python takes as long to compile as the function itself.
INNER_OPTIONS = {"no_cpython_wrapper": True}


class _SealedFiles(IndexDataCacheFile):  # type: ignore[misc]
    """Stores a checksum and the source's stamp with the code, since damaged code crashes Python.

    Numba writes the index first, so after a failed write the index points to older code.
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
    """Compiles again where Numba's cache would raise: on a truncated file or a full disk."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        name, stamp = self._impl.filename_base, self._impl.locator.get_source_stamp()
        self._cache_file = _SealedFiles(self.cache_path, name, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba's own method first sets up its compiler and runtime, which these loops never call.
        try:
            return self._load_overload(signature, context)
        except Exception:  # whatever unpickling happens to hit
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, result)


def seal(dispatcher: Any) -> None:
    """Replace the cache of a function that Numba compiles with `cache=True`, if that still fits."""
    with suppress(AttributeError, TypeError):
        if isinstance(dispatcher._cache, FunctionCache):
            dispatcher._cache = _Cache(dispatcher.py_func)


def _overrides(ours: type, name: str) -> bool:
    """Whether Numba's class has this method, with as many arguments as ours."""
    if not hasattr(theirs := ours.__mro__[1], name):
        return False
    mine, other = (inspect.signature(getattr(each, name)).parameters for each in (ours, theirs))
    return len(mine) == len(other)


if not (
    all(_overrides(_Cache, name) for name in ("load_overload", "save_overload"))
    and hasattr(FunctionCache, "_load_overload")
    and all(_overrides(_SealedFiles, name) for name in ("load", "save", "_dump"))
    and all(hasattr(DefaultOptions, name) for name in PRIVATE_OPTIONS | INNER_OPTIONS)
):
    raise ImportError("Numba's private classes have changed.")
