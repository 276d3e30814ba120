"""Blocking work under asyncio."""

import asyncio

import pytest
from lab import PATIENCE

from rtclean.live.threads import in_thread


async def test_work_that_is_cancelled_twice_can_still_use_the_loop_to_end():
    """As MQTT's goodbye does, after a second Ctrl-C in a user's program."""

    def work(stop):
        stop.wait()
        answers.append(asyncio.run_coroutine_threadsafe(twice.wait(), loop).result(PATIENCE))

    loop, twice, answers = asyncio.get_running_loop(), asyncio.Event(), []
    task = asyncio.create_task(in_thread(work))
    for _ in range(2):
        await asyncio.sleep(0)
        task.cancel()
    loop.call_soon(loop.call_soon, loop.call_soon, twice.set)
    with pytest.raises(asyncio.CancelledError):
        await task
    assert answers == [True]
