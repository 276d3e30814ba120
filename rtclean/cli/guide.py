"""The guided calibration's screen, and the file that keeps its recording."""

import argparse
import itertools
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from rtclean.base.atomic import atomic_path
from rtclean.cli import options
from rtclean.cli.terminal import obeys_ansi, printable, run_async
from rtclean.errors import RtcleanError
from rtclean.io import xdf
from rtclean.io.description import Channel, Description
from rtclean.live.guided import Capture, Cue, Screen
from rtclean.live.sources.inlet import Wanted

SHORTEST = 12.0  # s


def record(arguments: argparse.Namespace) -> Path:
    """Cue the participant and record. Whatever happens, what was recorded is written."""
    if arguments.duration < SHORTEST:
        raise RtcleanError(f"A calibration needs at least {SHORTEST:g} s. Raise --duration.")
    if arguments.record and arguments.record.exists():
        raise RtcleanError(
            f"{arguments.record} exists, and is never overwritten. Choose another name."
        )
    wanted = Wanted(arguments.stream, arguments.stream_type, arguments.source_id)
    capture = Capture(wanted, options.hints(arguments), arguments.aux)
    print(f"Waiting for {arguments.stream!r}. Enlarge this window, and face it.", flush=True)
    try:
        with _screen() as screen:
            run_async(capture.run(arguments.duration, arguments.wait, screen))
    finally:
        path = _keep(capture, arguments.output)
    if not path:
        raise RtcleanError(f"{arguments.stream!r} sent no samples. Start the acquisition.")
    return path


def _keep(capture: Capture, model_path: Path) -> Path | None:
    if not (recorded := capture.stream()):
        return None
    description, data, stamps, markers = recorded
    names = (f"{model_path.stem}-calibration{f'-{n}' * (n > 1)}.xdf" for n in itertools.count(1))
    path = next(path for name in names if not (path := model_path.with_name(name)).exists())
    counts = description.format.startswith("int")  # whose unit must never be guessed
    units = [channel.unit or "counts" * counts for channel in description.channels]
    description = replace(description, format="double64").with_channels(unit=units)
    cues = Description("cues", "Markers", 0.0, "string", (Channel("cue"),))
    chunks = [
        *(xdf.file_header(), xdf.stream_header(1, description), xdf.stream_header(2, cues)),
        *(xdf.clock_offset(number, stamps[0], 0.0) for number in (1, 2)),
        xdf.samples(1, data, stamps, description.format),
        xdf.texts(2, [[name] for _, name in markers], [time for time, _ in markers]),
        xdf.stream_footer(1, float(stamps[0]), float(stamps[-1]), len(stamps)),
        xdf.stream_footer(2, float(stamps[0]), float(stamps[-1]), len(markers)),
    ]
    with atomic_path(path, overwrite=False) as scratch:
        scratch.write_bytes(b"".join(chunks))
    print(f"Kept the recording as {path}.", flush=True)
    return path


@contextmanager
def _screen() -> Iterator[Screen]:
    """A dot on the whole terminal; or, where that cannot be drawn, a line for each cue."""
    shown: object = None

    def lines(cue: Cue, target: tuple[float, float] | None, done: float, trouble: str) -> None:
        nonlocal shown
        if (text := printable(trouble) or cue.text) != shown:
            print(shown := text, flush=True)

    def dot(cue: Cue, target: tuple[float, float] | None, done: float, trouble: str) -> None:
        nonlocal shown
        width, height = shutil.get_terminal_size()
        text = (printable(trouble) or cue.text)[: width - 1].center(width - 1)
        frame = (
            f"\x1b[2J\x1b[1;1H\x1b[1m{text}\x1b[0m\x1b[{height};1H{'─' * int(done * (width - 1))}"
        )
        if target:
            column = round((width + target[0] * (width - 4)) / 2)
            row = round((height + 1 - target[1] * (height - 5)) / 2)
            frame += f"\x1b[{row};{column}H██"
        if frame != shown:
            print(shown := frame, end="", flush=True)

    if not obeys_ansi():
        yield lines
        return
    print("\x1b[?1049h\x1b[?25l", end="")  # the other screen, with no cursor
    try:
        yield dot
    finally:
        print("\x1b[?25h\x1b[?1049l", end="", flush=True)
