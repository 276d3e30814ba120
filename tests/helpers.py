"""Measures and processes that many tests use."""

import multiprocessing
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from signal import SIGTERM

import mne
import numpy as np
import pytest
from scipy import signal

from rtclean.simulate import BACKGROUND

ROOT = Path(__file__).parent.parent
WINDOWS = sys.platform == "win32"
WINE = WINDOWS and "WINEPREFIX" in os.environ
#: Joins the console of the process in its argument, and presses Ctrl-C there.
CTRL_C = """
import ctypes, sys
kernel = ctypes.windll.kernel32
kernel.FreeConsole()
assert kernel.AttachConsole(int(sys.argv[1]))
kernel.SetConsoleCtrlHandler(None, True)
assert kernel.GenerateConsoleCtrlEvent(0, 0)
"""
#: A file's name that a page must escape. Windows allows no angle brackets in one.
MARKUP_NAME = "&i_raw.fif" if WINDOWS else "<i>&i_raw.fif"
COMMAND = [sys.executable, "-m", "rtclean"]
CHROMIUM = next(
    filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
)


def not_yet(request, reason, when):
    """Expect this case to miss its bound, and fail once it no longer does.

    `when` holds the ceiling, above which it fails as usual. `reason` quotes the README's limits.
    """
    if when:
        request.applymarker(pytest.mark.xfail(reason=reason, raises=AssertionError, strict=True))


def as_raw(data, like):
    return mne.io.RawArray(data, like.info, verbose="error")


def above_drift(data, sfreq=250):
    return signal.sosfilt(signal.butter(2, 0.5, "high", fs=sfreq, output="sos"), data - data[:, :1])


def left(clean, part, rows=None):
    """The error of `clean`, as a share of the simulated artifact."""
    kinds = part.raw.get_channel_types()
    rows = [i for i, kind in enumerate(kinds) if kind in BACKGROUND] if rows is None else rows
    sizes = np.array([BACKGROUND[kinds[i]] for i in rows])[:, None]
    artifact, sfreq = part.artifact[rows], part.raw.info["sfreq"]
    error = clean[rows] - part.raw.get_data()[rows] + artifact
    return np.linalg.norm(above_drift(error / sizes, sfreq)) / np.linalg.norm(
        above_drift(artifact / sizes, sfreq)
    )


def command(*arguments):
    """In a process of its own. `started` also gives it a new interpreter."""
    arguments = list(map(str, arguments))
    if WINDOWS:
        return subprocess.run([*COMMAND, *arguments], capture_output=True, text=True, timeout=300)
    with _Fork(arguments, merges=False) as process, ThreadPoolExecutor(2) as pool:
        texts = [pool.submit(stream.read) for stream in (process.stdout, process.stderr)]
        status = process.wait(300)
        process.kill()
        return subprocess.CompletedProcess(arguments, status, *(text.result() for text in texts))


def forked(*arguments):
    """As `started`, for a command whose start and exit as an interpreter are not what is tested."""
    return started(*arguments) if WINDOWS else _Fork(list(map(str, arguments)), merges=True)


class _Fork:
    """A command in a copy of a process that has loaded the libraries. It behaves as a `Popen`."""

    def __init__(self, arguments, merges):
        (context := multiprocessing.get_context("forkserver")).set_forkserver_preload(["preloaded"])
        (out, out_end), (err, err_end) = context.Pipe(False), context.Pipe(False)
        with out, out_end, err, err_end:
            self.stdout, self.stderr = (os.fdopen(os.dup(pipe.fileno())) for pipe in (out, err))
            ends = out_end, out_end if merges else err_end
            given = arguments, Path.cwd(), {**os.environ}, ends
            process = context.Process(target=_run, args=given)
            process.start()
        self._process, self.pid = process, process.pid
        self.kill, self.terminate = process.kill, process.terminate

    def send_signal(self, number):
        os.kill(self.pid, number)

    def wait(self, timeout=None):
        self._process.join(timeout)
        return self._process.exitcode

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with self.stdout, self.stderr:
            self.kill()
            self.wait()


def _run(*arguments):
    import preloaded

    preloaded.run(*arguments)


def interrupt(process, number=SIGTERM):
    """Ask it to end. Windows has no signals between processes, so there it gets a real Ctrl-C."""
    if WINDOWS:
        subprocess.run([sys.executable, "-c", CTRL_C, str(process.pid)], check=True)
    else:
        process.send_signal(number)


@contextmanager
def started(*arguments, program=COMMAND, **options):
    """A process that is killed, if need be, when the block ends."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    if WINDOWS:  # a console of its own, so that `interrupt` reaches it alone
        options["creationflags"] = subprocess.CREATE_NO_WINDOW
    with subprocess.Popen([*program, *map(str, arguments)], **pipes, **options) as process:
        try:
            yield process
        finally:
            process.kill()
