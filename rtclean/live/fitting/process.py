"""Start the worker, call it, and outlive it.

It is a plain subprocess: `multiprocessing` would run the user's script again, or fork liblsl's
threads.
"""

import asyncio
import os
import pickle
import subprocess
import sys
from contextlib import suppress
from typing import Any

from rtclean.errors import RtcleanError

PATIENCE = 600.0  # s for one call, after which the worker counts as hung
#: The worker reuses its memory, in small pages. While the kernel clears or unmaps large ones, the
#: stream's threads cannot have that core.
CALM_MEMORY = {
    "NUMPY_MADVISE_HUGEPAGE": "0",
    "MALLOC_MMAP_MAX_": "0",
    "MALLOC_TRIM_THRESHOLD_": str(2**30),
}


class FitError(RtcleanError):
    """The worker has failed, through no fault of the input."""


class FitProcess:
    """One call at a time."""

    def __init__(self) -> None:
        self._child: subprocess.Popen[bytes] | None = None

    @property
    def pid(self) -> int | None:
        """None unless it runs."""
        return self._child.pid if self._child and self._child.poll() is None else None

    def start(self) -> subprocess.Popen[bytes]:
        """Unless it runs. It takes some seconds to load, and then has no state."""
        if not (self._child and self.pid):
            self.close()
            paths = os.pathsep.join(path for path in sys.path if path)
            try:
                self._child = subprocess.Popen(
                    [sys.executable, "-P", "-m", f"{__package__}.worker"],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.DEVNULL,
                    env=CALM_MEMORY | dict(os.environ) | {"PYTHONPATH": paths},
                )
            except OSError as error:
                raise FitError(f"No process could be started to fit in: {error}.") from error
        return self._child

    async def call(self, name: str, *arguments: Any) -> Any:
        """A method of `Worker`. Cancelling ends the process."""
        child = self.start()

        def exchange() -> Any:
            assert child.stdin is not None
            assert child.stdout is not None
            with suppress(OSError, EOFError, ValueError, pickle.UnpicklingError):
                pickle.dump((name, arguments), child.stdin, pickle.HIGHEST_PROTOCOL)
                child.stdin.flush()
                return pickle.load(child.stdout)
            return None

        answer = asyncio.get_running_loop().run_in_executor(None, exchange)
        try:
            await asyncio.wait([answer], timeout=PATIENCE)
        finally:
            if not (answer.done() and answer.result()):
                child.kill()  # which also ends the exchange
                await answer
                self.close()
        if not answer.result():
            raise FitError(f"The process that fits has ended, with the status {child.returncode}.")
        result, fault = answer.result()
        if fault:
            raise fault if isinstance(fault, RtcleanError) else FitError(f"A fit failed: {fault}.")
        return result

    def close(self) -> None:
        """End it, if it runs."""
        child, self._child = self._child, None
        if child:
            child.kill()
            child.wait()
            for pipe in filter(None, (child.stdin, child.stdout)):
                with suppress(OSError):
                    pipe.close()
