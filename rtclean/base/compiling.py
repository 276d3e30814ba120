"""Loops that Numba compiles."""

from functools import partial
from typing import Any, TypeAlias, TypeVar

from numba import njit, typeof

Records: TypeAlias = Any  # a structured array, or one of its elements
Function = TypeVar("Function")
# No loop makes an array, so none needs reference counts, which cost more than a short loop does.
# Reordering sums lets the compiler use vector instructions; NaN must keep its meaning.
OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},
    "_nrt": False,
}


def compiled(function: Function) -> Function:
    """Its code is kept on disk, if the package's folder or the user's can be written."""
    try:
        return njit(cache=True, **OPTIONS)(function)
    except RuntimeError:
        return njit(**OPTIONS)(function)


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
