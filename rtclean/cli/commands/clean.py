"""Clean a recording, with the same result as streaming it.

examples:
  rtclean clean run2.edf -o run2-clean.fif
  rtclean clean run2.edf -m s01.rtclean -o run2-clean.fif
"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rtclean.base.atomic import check_destination
from rtclean.base.methods import disturbances
from rtclean.cli import options
from rtclean.cli.terminal import print_assumptions, printable, progress_bar
from rtclean.errors import RtcleanError, warn

if TYPE_CHECKING:
    from rtclean.model import Model
    from rtclean.model.steps import Step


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
    from rtclean.base.compiling import COMPILING, is_compiled
    from rtclean.inference.learning import Learner
    from rtclean.inference.warming import warm_up
    from rtclean.io.writing import check_format, write_recording
    from rtclean.live.health.tally import Tally
    from rtclean.model.cleaned_raw import CleanedRaw

    check_format(output)
    model = arguments.model and load_model(arguments.model)
    raw = read_recording(arguments.recording, preload=False, **options.reading(arguments))
    print_assumptions(raw)
    steps, recorded = _steps(arguments, raw, model), None
    if steps is None:
        from rtclean.live.rerun import read_back

        recorded = read_back(arguments.recording, raw, options.reading(arguments))
        print("An earlier release made this recording, so its clean signal is read back from it.")
    if not is_compiled():
        print(COMPILING, flush=True)
        warm_up()
    with progress_bar() as progress:
        cleaned = CleanedRaw(
            raw, steps or _learning(arguments, raw, None), progress, tally := Tally(raw)
        )
        result, marks = recorded or cleaned, []
        if arguments.annotate:  # a file's annotations and bad channels come before its samples
            cleaned.run_through()
            marks = tally.annotate(result)
            _check_marks(output, result.info["bads"])
        write_recording(result, output, arguments.overwrite)
    (last, learner), lines = cleaned.latest, [] if recorded else tally.findings()
    if isinstance(learner, Learner) and not recorded:
        lines.insert(0, f"Learnt as it ran, from {learner.blinks_seen:.1f} s within blinks.")
        if not learner.knows_blinks:
            warn("No blinks were learnt, so the template stood in. Check the frontal channels.")
    n_used = sum(last.ch_names[i] not in raw.info["bads"] for i in last.artifact.sensors)
    lines += marks
    lines.append(
        f"Wrote {output}: {raw.n_times / raw.info['sfreq']:.0f} s, with "
        f"{n_used} of {len(raw.ch_names)} channels cleaned."
    )
    print(*map(printable, lines), sep="\n")


def _check_marks(output: Path, bads: list[str]) -> None:
    if output.suffix == ".vhdr":
        warn("BrainVision puts 'Comment/' before BAD, so mne.Epochs rejects nothing. Write .fif.")
    if bads and not output.name.endswith((".fif", ".fif.gz")):
        warn(f"{output.suffix} has no list of bad channels, here {', '.join(bads)}. Write .fif.")


def _steps(
    arguments: argparse.Namespace, raw: Any, model: Model | None
) -> Model | list[Step] | None:
    """None if the cleaning cannot be repeated, and must be read back."""
    if arguments.as_recorded:
        from rtclean.live.rerun import recorded_steps

        return recorded_steps(arguments.recording)
    if model and not (arguments.adapt or arguments.remove):
        return model.with_filters(**options.filters(arguments))
    return _learning(arguments, raw, model)


def _learning(arguments: argparse.Namespace, raw: Any, model: Model | None) -> list[Step]:
    from rtclean.cleaning.filters import asked_for
    from rtclean.learning.auto import start_for
    from rtclean.learning.course import learning_step
    from rtclean.learning.lineage import Wishes
    from rtclean.model.cleaned_raw import with_joins

    filters = asked_for(arguments.highpass, arguments.lowpass, arguments.reference)
    start, _ = start_for(raw.info, model, Wishes(disturbances(arguments.remove or ()), filters))
    return with_joins(learning_step(start), raw)
