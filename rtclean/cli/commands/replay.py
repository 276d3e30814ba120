"""Publish a recording as an LSL stream, with its markers as NAME-markers.

example:
  rtclean replay run2.edf --name EEG --loop

It begins when the first reader connects, so that none misses the start.
"""

import argparse
import threading
from pathlib import Path

from rtclean.cli import options
from rtclean.cli.terminal import on_interrupt, print_assumptions, progress_bar


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("recording", type=Path, help="any file that MNE reads, XDF or text")
    add("--name", help="of the stream (the file's name)")
    add("--speed", type=options.positive, default=1.0, metavar="X", help="times real time (1)")
    add("--loop", action="store_true", help="start again at the end")
    add("--no-wait", action="store_true", help="begin at once, with or without a reader")
    options.add_reading_options(parser)


def execute(arguments: argparse.Namespace) -> None:
    from rtclean import read_recording
    from rtclean.live.replay import Replay

    raw = read_recording(arguments.recording, preload=False, **options.reading(arguments))
    print_assumptions(raw)
    name = arguments.recording.stem if arguments.name is None else arguments.name
    stop = threading.Event()
    with on_interrupt(stop.set):
        replay = Replay(raw, name, arguments.speed, arguments.loop)
        print(
            f"Publishing {name!r}: {len(raw.ch_names)} channels at {raw.info['sfreq']:g} Hz, "
            f"{raw.n_times / raw.info['sfreq']:.0f} s.",
            "" if arguments.no_wait else "It begins when a reader connects.",
            flush=True,
        )
        with progress_bar() as progress:
            replay.play(stop, not arguments.no_wait, progress)
