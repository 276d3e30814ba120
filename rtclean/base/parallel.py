"""Large array work in blocks that fit the CPU's cache, spread over its cores."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Result = TypeVar("Result")
Other = TypeVar("Other")

CACHED_VALUES = 2**16
FEWEST_ITEMS = 8
MOST_THREADS = 4


def in_blocks(work: Callable[[slice], Result], count: int, size: int) -> list[Result]:
    """`work` on consecutive blocks of `count` items, each of which takes about `size` values.

    The blocks do not depend on the number of cores, so neither does the result.
    """
    step = max(FEWEST_ITEMS, CACHED_VALUES // size)
    blocks = [slice(start, start + step) for start in range(0, count, step)]
    if len(blocks) < 2 or MOST_THREADS == 1:
        return [work(block) for block in blocks or [slice(0, 0)]]
    with ThreadPoolExecutor(min(MOST_THREADS, os.cpu_count() or 1)) as pool:
        return list(pool.map(work, blocks))


def together(here: Callable[[], Result], beside: Callable[[], Other]) -> tuple[Result, Other]:
    """Two jobs at once. Only the first, which stays in this thread, may warn or report progress."""
    if MOST_THREADS == 1:
        return here(), beside()
    with ThreadPoolExecutor(1) as pool:
        other = pool.submit(beside)
        return here(), other.result()
