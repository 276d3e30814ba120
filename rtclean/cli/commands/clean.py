"""Clean a recording, with the same result as streaming it.

example:
  rtclean clean run2.edf -m s01.rtclean -o run2-clean.fif
"""

import argparse
from pathlib import Path

from rtclean.base.atomic import check_destination
from rtclean.cli import options
from rtclean.cli.terminal import print_assumptions, printable, progress_bar
from rtclean.errors import RtcleanError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("recording", type=Path, help="any file that MNE reads, XDF or text")
    add("-m", "--model", type=Path, required=True, help="from rtclean calibrate")
    add(
        "-o",
        "--output",
        type=Path,
        required=True,
        metavar="OUT",
        help=".fif, .edf, .bdf, .vhdr or .set",
    )
    add("--overwrite", action="store_true", help="replace OUT if it exists")
    options.add_reading_options(parser)


def execute(arguments: argparse.Namespace) -> None:
    output: Path = arguments.output
    if output.exists() and output.resolve() in (
        arguments.recording.resolve(),
        arguments.model.resolve(),
    ):
        raise RtcleanError(f"{output} is one of the inputs. Choose another name for the output.")
    check_destination(output, arguments.overwrite)

    from rtclean import load_model, read_recording
    from rtclean.io.writing import check_format, write_recording
    from rtclean.live.health.tally import Tally
    from rtclean.model.cleaned_raw import CleanedRaw

    check_format(output)
    model = load_model(arguments.model)
    raw = read_recording(arguments.recording, preload=False, **options.reading(arguments))
    print_assumptions(raw)
    model.cleaner(raw.ch_names, sfreq=raw.info["sfreq"], bads=raw.info["bads"])  # do they match?
    with progress_bar() as progress:
        cleaned = CleanedRaw(raw, model, progress, tally := Tally(model, raw))
        write_recording(cleaned, output, arguments.overwrite)
    print(*map(printable, tally.findings()), sep="\n")
    n_used = sum(model.ch_names[i] not in raw.info["bads"] for i in model.artifact.sensors)
    print(
        f"Wrote {output}: {raw.n_times / raw.info['sfreq']:.0f} s, with "
        f"{n_used} of {len(raw.ch_names)} channels cleaned."
    )
