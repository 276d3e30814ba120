"""Two operations on vectors, for compiled loops. They keep the precision of their arrays."""

from typing import Any

from rtclean.base.arrays import Floats
from rtclean.base.compiling import inner


@inner
def dot(first: Floats, second: Floats) -> float:
    """The sum of their products."""
    total: Any = first.dtype.type(0) * second.dtype.type(0)
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@inner
def add_scaled(total: Floats, part: Floats, weight: float) -> None:
    """Add `weight` times the `part` to the `total`, in place."""
    factor = total.dtype.type(weight)
    for i in range(len(total)):
        total[i] += factor * part[i]
