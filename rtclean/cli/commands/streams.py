"""List the LSL streams that can be seen from here."""

import argparse

from rtclean.cli.options import positive
from rtclean.cli.terminal import printable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--wait", type=positive, default=1.5, metavar="S", help="for answers (1.5)")


def execute(arguments: argparse.Namespace) -> None:
    from rtclean.live import lsl

    streams = lsl.visible_streams(arguments.wait).values()
    if not streams:
        print("No LSL streams are visible. Start the source, or check the network and firewall.")
        return
    rows = [["NAME", "TYPE", "CHANNELS", "RATE", "FORMAT", "HOST", "SOURCE ID"]]
    for info in sorted(streams, key=lambda info: str(info.name())):
        rate = f"{info.nominal_srate():g} Hz" if info.nominal_srate() else "irregular"
        cells = info.name(), info.type(), str(info.channel_count()), rate
        origin = lsl.FORMATS[info.channel_format()], info.hostname(), info.source_id()
        rows.append([*map(printable, (*cells, *origin))])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print(
            "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
        )
