"""Separate a recording by SOBI, and write a page of its components.

example:
  rtclean components run1.edf --event T1
  rtclean calibrate run1.edf --remove-components mains jump 7 -o s01.rtclean
"""

import argparse
from collections import Counter
from pathlib import Path

from rtclean.base.atomic import check_destination
from rtclean.cli import options
from rtclean.cli.terminal import printable, progress_bar
from rtclean.errors import RtcleanError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("recording", type=Path, help="any file that MNE reads, XDF or text")
    add("-o", "--output", type=Path, metavar="FILE.html", help="(RECORDING-components.html, here)")
    add("--overwrite", action="store_true", help="replace the page if it exists")
    add("--event", metavar="NAME", help="the marker to lock trials to (the most frequent)")
    add("--draw", type=int, default=24, metavar="N", help="the N largest, and all artifacts (24)")
    options.add_reading_options(parser)


def execute(arguments: argparse.Namespace) -> None:
    output = arguments.output or Path(f"{arguments.recording.stem}-components.html")
    if output.suffix.lower() not in (".html", ".htm"):
        raise RtcleanError(f"The page cannot be {output}. End its name in .html.")
    check_destination(output, arguments.overwrite)

    from rtclean import SOBI, read_recording
    from rtclean.io.events import markers, onsets_of
    from rtclean.report.components import write_components

    raw = read_recording(arguments.recording, preload=False, **options.reading(arguments))
    events = markers(raw)
    name = arguments.event or max(events, key=lambda name: len(events[name]), default=None)
    event = None if name is None else (name, onsets_of(events, name))
    with progress_bar() as progress:
        sobi = SOBI().fit(raw, lambda stage, done: progress(stage, done / 2))
        write_components(
            *(output, arguments.recording.name, sobi, raw, event, arguments.draw),
            progress=lambda stage, done: progress(stage, (1 + done) / 2),
        )
    print(*map(printable, sobi.notes_), sep="\n")
    kinds = Counter(part.kind for part in sobi.components_).most_common()
    print(f"Wrote {output}: {', '.join(f'{count} {kind}' for kind, count in kinds)}.")
