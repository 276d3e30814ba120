"""List the LSL streams that can be seen from here."""

import argparse

from rtclean.cli.options import positive
from rtclean.cli.terminal import printable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--wait", type=positive, default=1.5, metavar="S", help="for answers (1.5)")


def execute(arguments: argparse.Namespace) -> None:
    from rtclean.live import lsl
    from rtclean.streams import Description

    streams = [
        Description.from_xml(i.as_xml()) for i in lsl.visible_streams(arguments.wait).values()
    ]
    if not streams:
        print("No LSL streams are visible. Start the source, or check the network and firewall.")
        return
    rows = [["NAME", "TYPE", "CHANNELS", "RATE", "FORMAT", "HOST"]]
    for stream in sorted(streams, key=lambda stream: stream.name):
        rate = f"{stream.sfreq:g} Hz" if stream.sfreq else "irregular"
        cells = (
            stream.name,
            stream.type,
            str(len(stream.channels)),
            rate,
            stream.format,
            stream.hostname,
        )
        rows.append([printable(cell) for cell in cells])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print(
            "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
        )
