"""How long work reports on itself without printing."""

from collections.abc import Callable
from typing import TypeAlias

#: Called with the stage's name and the share of the whole work that is done, from 0 to 1.
Progress: TypeAlias = Callable[[str, float], None]


def silent(stage: str, done: float) -> None:
    """Report to nobody."""


def in_stages(progress: Progress, stages: dict[str, tuple[float, float]]) -> Progress:
    """Turn each stage's own share into that of the whole, in which it begins and ends as given."""

    def report(stage: str, done: float) -> None:
        start, stop = stages[stage]
        progress(stage, start + (stop - start) * min(max(done, 0.0), 1.0))

    return report
