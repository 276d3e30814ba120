"""Array types for annotations."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Indices: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]
Records: TypeAlias = Any  # a structured array, or one of its elements


def as_numbers(given: Any) -> Floats:
    """A user's values as a flat array; one NaN, which fails any check, if they are no numbers."""
    try:
        return np.ravel(np.asarray(given, float))
    except (TypeError, ValueError):
        return np.array([np.nan])
