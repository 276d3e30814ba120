"""Clean a live stream, and publish it as NAME-clean.

examples:
  rtclean run --stream EEG
  rtclean run -m s01.rtclean --stream EEG --record s01.xdf --cortex --monitor
  rtclean run --stream EEG --bands theta=4-8@Fz alpha=8-12@O1,O2

Ctrl-C stops it after the waiting samples; a second one loses them.
Anyone on the network can read LSL streams.
"""

from __future__ import annotations

import argparse
import gc
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rtclean.cli import logs, options
from rtclean.cli.terminal import run_async
from rtclean.errors import warn

if TYPE_CHECKING:
    from rtclean.live.engine import Sink

HOLD = 2.0  # s


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--stream",
        required=True,
        metavar="NAME",
        help="an LSL stream, brainflow://BOARD or fieldtrip://HOST:PORT",
    )
    options.add_model_options(add)
    add(
        "--hold",
        type=options.seconds,
        default=HOLD,
        metavar="S",
        help=f"keep the first samples this long for the first reader ({HOLD:g})",
    )
    options.add_filter_options(parser)
    options.add_reading_options(parser, files=False)
    options.add_stream_options(parser)
    options.add_sink_options(parser)


def execute(arguments: argparse.Namespace) -> None:
    if arguments.model and arguments.type:
        warn("A model keeps the types that it was calibrated with, so `types` has no effect.")
    settings = {"adapt": arguments.adapt, "remove": arguments.remove or (), "hold": arguments.hold}
    serve(
        arguments.model,
        arguments,
        options.sinks(arguments),
        lookahead=arguments.lookahead,
        **settings | options.eyes(arguments) | options.filters(arguments),
    )


def serve(
    path: Path | None, arguments: argparse.Namespace, sinks: list[Sink], **settings: Any
) -> None:
    """Run an engine until a signal comes."""
    from rtclean.live import Engine

    hints = options.hints(arguments, path)
    engine = Engine(
        path,
        arguments.stream,
        hints=hints if path else replace(hints, types=options.types(arguments)),
        aux=arguments.aux,
        regions=options.regions(arguments),
        standardise=arguments.standardise,
        wait=arguments.wait,
        sinks=sinks,
        stream_type=arguments.stream_type,
        source_id=arguments.source_id,
        clean_name=arguments.clean_name,
        clean_type=arguments.clean_type,
        **options.bands(arguments),
        **settings,
    )

    async def work() -> None:
        async with engine:
            gc.freeze()  # the compiler's objects, which a full collection takes 0.1 s to walk
            await engine.stopped()

    with logs.in_background():
        run_async(work(), engine.stop)
