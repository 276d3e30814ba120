"""Clean a live stream, and publish NAME-clean and NAME-currents.

examples:
  rtclean run -m s01.rtclean --stream EEG
  rtclean run -m s01.rtclean --stream EEG --record s01.xdf --cortex --monitor

Ctrl-C stops it. Anyone on the network can read LSL streams.
"""

from __future__ import annotations

import argparse
import gc
from pathlib import Path
from typing import TYPE_CHECKING

from rtclean.cli import options
from rtclean.cli.terminal import run_async

if TYPE_CHECKING:
    from rtclean.live.engine import Sink
    from rtclean.model import Model

HOLD = 2.0  # s


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-m", "--model", type=Path, required=True, help="from rtclean calibrate")
    add("--stream", required=True, metavar="NAME", help="an LSL stream, or fieldtrip://HOST:PORT")
    add(
        "--hold",
        type=options.seconds,
        default=HOLD,
        metavar="S",
        help=f"keep the first samples this long for the first reader ({HOLD:g})",
    )
    options.add_reading_options(parser, files=False)
    options.add_stream_options(parser)
    options.add_sink_options(parser)


def execute(arguments: argparse.Namespace) -> None:
    from rtclean.model import load_model

    serve(load_model(arguments.model), arguments, options.sinks(arguments), arguments.hold)


def serve(
    model: Model, arguments: argparse.Namespace, sinks: list[Sink], hold: float = HOLD
) -> None:
    """Run an engine until a signal comes."""
    from rtclean.live import Engine

    engine = Engine(
        model,
        arguments.stream,
        hints=options.hints(arguments, model),
        aux=arguments.aux,
        regions=options.regions(arguments),
        standardise=arguments.standardise,
        wait=arguments.wait,
        hold=hold,
        sinks=sinks,
        stream_type=arguments.stream_type,
        source_id=arguments.source_id,
        clean_name=arguments.clean_name,
        clean_type=arguments.clean_type,
    )
    model.cleaner()  # loads the compiler, whose objects a full collection takes 0.1 s to walk
    gc.freeze()
    run_async(engine.run(), engine.stop)
