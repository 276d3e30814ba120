"""Progress bars, signals and the event loop, as the commands share them."""

import os
import signal
import sys
import threading
from collections.abc import Callable, Coroutine, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from rtclean.base.progress import Progress
from rtclean.cli import garbage
from rtclean.cli.flags import with_flags

#: Beside Ctrl-C. Windows has Ctrl-Break too.
ENDINGS = [getattr(signal, name) for name in ("SIGTERM", "SIGBREAK") if hasattr(signal, name)]
Result = TypeVar("Result")


@contextmanager
def progress_bar() -> Iterator[Progress]:
    """A bar on a terminal, and nothing elsewhere."""
    from tqdm import tqdm

    layout = "{desc:<18} {percentage:3.0f}% |{bar}| {elapsed}"
    with tqdm(total=1.0, bar_format=layout, leave=False, disable=None, miniters=0) as bar:

        def report(stage: str, done: float) -> None:
            changed = stage != getattr(bar, "desc", stage)
            bar.set_description_str(stage, refresh=changed)
            bar.update(done - bar.n)

        yield report


@contextmanager
def on_interrupt(action: Callable[[], object]) -> Iterator[None]:
    """Let the first Ctrl-C or SIGTERM call `action`; a second one ends the process."""
    numbers = signal.SIGINT, *ENDINGS

    def handle(*_: object) -> None:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)
        # A handler runs between any two steps of this thread, which may hold a lock of `action`.
        threading.Thread(target=action).start()

    previous = [signal.signal(number, handle) for number in numbers]
    try:
        yield
    finally:
        for number, handler in zip(numbers, previous, strict=True):
            signal.signal(number, handler)


def run_async(
    work: Coroutine[Any, Any, Result], stop: Callable[[], object] | None = None
) -> Result:
    """Run `work`. Ctrl-C and SIGTERM call `stop` in the event loop, or else interrupt it."""
    import asyncio

    async def guarded() -> Result:
        loop, task = asyncio.get_running_loop(), asyncio.ensure_future(work)
        # On Windows, a signal that finds the loop being woken already would print a traceback.
        signal.set_wakeup_fd(signal.set_wakeup_fd(-1), warn_on_full_buffer=False)
        with on_interrupt(lambda: loop.call_soon_threadsafe(stop or task.cancel)):
            return await task

    garbage.collect_often()
    sys.setswitchinterval(2e-4)  # the longest that a sink's Python code can hold up a chunk
    with asyncio.Runner() as runner:
        try:
            return runner.run(guarded())
        except asyncio.CancelledError:
            raise KeyboardInterrupt from None


def obeys_ansi() -> bool:
    """Whether the output is a terminal that does. A console of Windows is asked to."""
    if not sys.stdout.isatty() or os.environ.get("TERM") == "dumb":
        return False
    if sys.platform == "win32":
        import ctypes
        import msvcrt

        console, mode = ctypes.c_void_p(msvcrt.get_osfhandle(sys.stdout.fileno())), ctypes.c_ulong()
        kernel, virtual_terminal = ctypes.windll.kernel32, 0x4
        is_console = kernel.GetConsoleMode(console, ctypes.byref(mode))
        return bool(is_console and kernel.SetConsoleMode(console, mode.value | virtual_terminal))
    return True


def print_assumptions(raw: Any) -> None:
    """What reading a recording had to assume."""
    from rtclean.io.resolving import remember

    for note in remember(raw.info):
        print(printable(note))


def printable(text: str) -> str:
    """The text with arguments shown as flags, and control characters escaped."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in with_flags(text))
