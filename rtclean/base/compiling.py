"""Loops that Numba compiles."""

import sys
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

import numpy as np
from numba import njit, typeof
from numba.extending import is_jitted

try:
    from rtclean.base.code_cache import INNER_OPTIONS, PRIVATE_OPTIONS, seal
except ImportError:  # Numba's public interface gives the same results, more slowly
    INNER_OPTIONS, PRIVATE_OPTIONS = {}, {}

    def seal(dispatcher: Any) -> None:
        """Keep Numba's own cache."""


Function = TypeVar("Function")
# Reordering sums lets the compiler use vector instructions; NaN must keep its meaning.
OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}
COMPILING = "Compiling the cleaner for this computer. That takes some seconds, and is done once."
_FUNCTIONS: list[Any] = []


def compiled(function: Function) -> Function:
    """Compile it on first use, and keep the code on disk if a cache folder can be written."""
    _name_by_constants(function)
    try:
        dispatcher = njit(cache=True, **OPTIONS, **PRIVATE_OPTIONS)(function)
        seal(dispatcher)
    except RuntimeError:  # no such folder
        dispatcher = njit(**OPTIONS, **PRIVATE_OPTIONS)(function)
    _FUNCTIONS.append(dispatcher)
    return _FUNCTIONS[-1]


def inner(function: Function) -> Function:
    """Compile a function that is called only by compiled code."""
    return njit(**OPTIONS, **PRIVATE_OPTIONS, **INNER_OPTIONS)(function)


def _name_by_constants(function: Any) -> None:
    """Add a checksum of the constants and loops that its file can see to its cached code's name.

    Numba builds them into the code, but notices changes in the function's own file only.
    """
    package, checksum, seen = function.__module__.partition(".")[0], 0, function.__globals__
    modules = [value for value in seen.values() if isinstance(value, ModuleType)]
    modules += [sys.modules[each.__module__] for each in seen.values() if is_jitted(each)]
    ours = [vars(module) for module in modules if module.__name__.partition(".")[0] == package]
    for names in (seen, *(names for names in ours if names is not seen)):
        for name in sorted(name for name in names if not name.startswith("__")):
            for part in _as_bytes(names[name]):
                checksum = zlib.crc32(name.encode() + part, checksum)
    function.__qualname__ += f"_{checksum:08x}"


def _as_bytes(value: Any) -> Iterator[bytes]:
    """The bytes of a constant or a loop, or nothing if compiled code cannot use it as one."""
    if is_jitted(value):
        code = value.py_func.__code__
        yield from _as_bytes((code.co_code, code.co_consts, code.co_names))
    elif isinstance(value, tuple):
        for item in value:
            yield from _as_bytes(item)
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield repr((value.dtype, value.shape)).encode() + value.tobytes()
    elif isinstance(value, int | float | complex | str | bytes | np.generic | np.dtype):
        yield repr(value).encode()


def is_compiled() -> bool:
    """Whether any compiled code is on disk yet."""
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
