"""Blocking work under asyncio."""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar

Result = TypeVar("Result")


async def in_thread(work: Callable[[threading.Event], Result]) -> Result:
    """Run `work(stop)` in a thread of its own. Cancelling sets `stop`, and waits for it to return.

    Nothing wakes a blocked liblsl call, so `work` must wait in short steps and watch `stop`.
    """
    stop = threading.Event()
    with ThreadPoolExecutor(1, "rtclean") as executor:
        future = asyncio.get_running_loop().run_in_executor(executor, work, stop)
        try:
            return await asyncio.shield(future)
        except asyncio.CancelledError:
            stop.set()
            ended = asyncio.gather(future, return_exceptions=True)
            while not ended.done():  # else the executor would wait for it, and block the loop
                with suppress(asyncio.CancelledError):
                    await asyncio.shield(ended)
            raise


async def cancel(*tasks: asyncio.Task[Any]) -> None:
    """Cancel tasks, and wait until they have ended."""
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)
