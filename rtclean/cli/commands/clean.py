"""Clean a recording, with the same result as streaming it.

examples:
  rtclean clean run2.edf -o run2-clean.fif
  rtclean clean run2.edf -m s01.rtclean -o run2-clean.fif
"""

from __future__ import annotations

import argparse
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rtclean.base.atomic import check_destination
from rtclean.base.methods import disturbances
from rtclean.cli import options
from rtclean.cli.terminal import print_assumptions, printable, progress_bar
from rtclean.errors import RtcleanError, warn

if TYPE_CHECKING:
    from rtclean.model import Model
    from rtclean.model.cleaned_raw import Step


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("recording", type=Path, help="any file that MNE reads, XDF or text")
    options.add_model_options(add)
    add("--as-recorded", action="store_true", help="repeat the cleaning of rtclean run --record")
    add(
        "-o",
        "--output",
        type=Path,
        required=True,
        metavar="OUT",
        help=".fif, .edf, .bdf, .vhdr or .set",
    )
    add("--annotate", action="store_true", help="mark blinks, and as BAD what is still disturbed")
    add("--overwrite", action="store_true", help="replace OUT if it exists")
    options.add_filter_options(parser)
    options.add_reading_options(parser)


def execute(arguments: argparse.Namespace) -> None:
    output: Path = arguments.output
    inputs = [path.resolve() for path in (arguments.recording, arguments.model) if path]
    if output.exists() and output.resolve() in inputs:
        raise RtcleanError(f"{output} is one of the inputs. Choose another name for the output.")
    check_destination(output, arguments.overwrite)
    given = [name for name in ("model", "adapt", "remove", "bads") if getattr(arguments, name)]
    if arguments.as_recorded and (given := [*given, *options.filters(arguments)]):
        raise RtcleanError(f"--as-recorded takes all from the recording. Leave out `{given[0]}`.")

    from rtclean import load_model, read_recording
    from rtclean.io.writing import check_format, write_recording
    from rtclean.live.health.tally import Tally
    from rtclean.model.cleaned_raw import CleanedRaw

    check_format(output)
    model = arguments.model and load_model(arguments.model)
    raw = read_recording(arguments.recording, preload=False, **options.reading(arguments))
    print_assumptions(raw)
    steps = _steps(arguments, raw, model)
    with progress_bar() as progress:
        cleaned, marks = CleanedRaw(raw, steps, progress, tally := Tally(raw)), []
        if arguments.annotate:  # a file's annotations and bad channels come before its samples
            cleaned.run_through()
            marks = tally.annotate(cleaned)
            _check_marks(output, cleaned.info["bads"])
        write_recording(cleaned, output, arguments.overwrite)
    print(*map(printable, tally.findings() + marks), sep="\n")
    last = steps[-1]
    n_used = sum(last.model.ch_names[i] not in last.bads for i in last.model.artifact.sensors)
    print(
        f"Wrote {output}: {raw.n_times / raw.info['sfreq']:.0f} s, with "
        f"{n_used} of {len(raw.ch_names)} channels cleaned."
    )


def _check_marks(output: Path, bads: list[str]) -> None:
    if output.suffix == ".vhdr":
        warn("BrainVision puts 'Comment/' before BAD, so mne.Epochs rejects nothing. Write .fif.")
    if bads and not output.name.endswith((".fif", ".fif.gz")):
        warn(f"{output.suffix} has no list of bad channels, here {', '.join(bads)}. Write .fif.")


def _steps(arguments: argparse.Namespace, raw: Any, model: Model | None) -> list[Step]:
    from rtclean.live.rerun import recorded_steps
    from rtclean.model.cleaned_raw import only_step

    if arguments.as_recorded:
        return recorded_steps(arguments.recording)
    if model and not (arguments.adapt or arguments.remove):
        return [only_step(model.with_filters(**options.filters(arguments)), raw.info)]

    from rtclean.cleaning.filters import asked_for
    from rtclean.learning.auto import learnt_steps
    from rtclean.learning.lineage import Wishes

    filters = asked_for(arguments.highpass, arguments.lowpass, arguments.reference)
    wishes = Wishes(disturbances(arguments.remove or ()), filters)
    with progress_bar() as progress:
        learnt = learnt_steps(raw, model, wishes, progress)
        steps = [replace(step, model=replace(step.model, cortex=None)) for step in learnt]
    times = [step.sample / raw.info["sfreq"] for step in steps[1:] if not step.is_typical]
    if times:
        print(f"New fits took over at {', '.join(f'{time:.0f}' for time in times)} s.")
    elif model:
        print("No new fit did better than the model.")
    else:
        warn("No blinks could be learnt, so a typical head stood in. Check the frontal channels.")
    return steps
