"""How long work reports on itself without printing."""

from collections.abc import Callable
from typing import TypeAlias

#: Called with the stage's name and the share of the whole work that is done, from 0 to 1.
Progress: TypeAlias = Callable[[str, float], None]


def silent(stage: str, done: float) -> None:
    """Report to nobody."""
