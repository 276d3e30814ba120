"""Parse the arguments and run one command, which loads its libraries only then."""

import argparse
import glob
import io
import os
import signal
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from rtclean.base.atomic import remedy_for
from rtclean.base.memory import EXHAUSTED
from rtclean.cli import flags, garbage, logs
from rtclean.cli.commands import (
    batch,
    calibrate,
    check,
    clean,
    components,
    demo,
    fuse,
    inspect,
    replay,
    run,
    streams,
)
from rtclean.cli.config import Commands, with_config
from rtclean.cli.terminal import ENDINGS
from rtclean.errors import RtcleanError

COMMANDS = demo, calibrate, clean, check, batch, run, replay, streams, inspect, components, fuse


def parser() -> argparse.ArgumentParser:
    """The parser of the whole command line."""
    return _parsers()[0]


def _parsers() -> tuple[argparse.ArgumentParser, Commands]:
    """Each command's module gives its help, `add_arguments` and `execute`."""
    root = argparse.ArgumentParser(
        prog="rtclean",
        description="Remove eye artifacts from EEG and MEG live, and reduce the heart's.",
        epilog="Start with: rtclean demo",
    )
    root.add_argument("--version", action="store_true", help="print the version")
    commands = root.add_subparsers(title="commands", metavar="COMMAND")
    for module in COMMANDS:
        summary, _, examples = (module.__doc__ or "").partition("\n\n")
        command = commands.add_parser(
            module.__name__.rpartition(".")[2],
            help=summary,
            description=summary,
            epilog=examples,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        module.add_arguments(command)
        add = command.add_argument_group("for every command").add_argument
        add("--config", type=Path, metavar="FILE.toml", help="options that are not given here")
        add("--log", type=Path, metavar="FILE", help="append events, warnings and errors to it")
        command.set_defaults(execute=module.execute, command=command)
    return root, commands.choices


def main(argv: Sequence[str] | None = None) -> int:
    """Returns the exit status: 0, 1 for bad input, 2 for bad usage, 130 if interrupted."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # names may have letters that the terminal lacks
        sys.stdout.reconfigure(errors="backslashreplace")
    os.environ["MPLBACKEND"] = "agg"  # figures only go to files, whatever a notebook has set
    # MNE's kernels save nothing here, and raise on a damaged cache or a full disk.
    os.environ.setdefault("MNE_USE_NUMBA", "false")
    (root, commands), words = _parsers(), sys.argv[1:] if argv is None else argv
    try:
        arguments = root.parse_args(with_config(words, commands))
    except RtcleanError as error:
        logs.fail(error)
        return 1
    if arguments.version:
        import rtclean

        print(f"rtclean {rtclean.__version__}")
        return 0
    if "execute" not in arguments:
        root.print_help()
        return 2
    if arguments.config and not any(word.startswith("--config") for word in words):
        arguments.command.error("write --config in full")
    flags.learn(arguments.command, commands.values())
    logs.to_terminal()
    for number in ENDINGS:  # so that scratch files are removed
        signal.signal(number, signal.default_int_handler)
    try:
        with garbage.seldom_collected(), logs.to_file(arguments.log, arguments.command.prog):
            _expand(arguments)
            arguments.execute(arguments)
        sys.stdout.flush()
    except RtcleanError as error:
        logs.fail(error)
        return 1
    except MemoryError:
        logs.fail(RtcleanError(EXHAUSTED))
        return 1
    except KeyboardInterrupt:
        print("rtclean: interrupted", file=sys.stderr)
        return 130
    except OSError as error:  # of the output, as a rule
        if not isinstance(error, BrokenPipeError):  # as under `| head`
            logs.fail(RtcleanError(f"{error}. {remedy_for(error)}"))
        with suppress(OSError, ValueError):  # or Python would try to flush it again
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return int(not isinstance(error, BrokenPipeError))
    return 0


def _expand(arguments: argparse.Namespace) -> None:
    """The shells of Windows leave `*` and `?` to the program."""

    def matches(path: Path) -> list[Path]:
        if os.path.lexists(path) or not {"*", "?"} & set(str(path)):
            return [path]
        if not (found := sorted(glob.glob(str(path).replace("[", "[[]")))):  # noqa: PTH207
            raise RtcleanError(f"No file matches {path}. Check the pattern and the folder.")
        return list(map(Path, found))

    for name in ("inputs", "recording"):
        if isinstance(given := getattr(arguments, name, None), list):
            setattr(arguments, name, [found for path in given for found in matches(path)])
        elif given:
            first, *others = matches(given)
            if others:
                raise RtcleanError(f"Several files match {given}. Name one, or use rtclean batch.")
            setattr(arguments, name, first)
