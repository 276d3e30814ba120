"""When Python's garbage collector runs during a command.

The libraries make about a million lasting objects as they load. At its usual pace the collector
walks them again and again, and once more at the exit, which adds a third to a command's start.
"""

import atexit
import gc
from collections.abc import Iterator
from contextlib import contextmanager

USUAL = gc.get_threshold()
SELDOM = 100_000  # new objects between collections


@contextmanager
def seldom_collected() -> Iterator[None]:
    """For work on files, which a long pause does not harm."""
    before = gc.get_threshold()
    gc.set_threshold(SELDOM)
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        gc.set_threshold(*before)


def collect_often() -> None:
    """For a stream, which needs short pauses."""
    gc.set_threshold(*USUAL)
