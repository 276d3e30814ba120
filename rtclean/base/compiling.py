"""Loops that Numba compiles."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

from numba import njit

Records: TypeAlias = Any  # a structured array, or one of its elements
Function = TypeVar("Function")
# Reordering sums lets the compiler use vector instructions; NaN must keep its meaning.
compiled: Callable[[Function], Function] = njit(
    cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract"}
)
