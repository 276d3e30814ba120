"""Parse the arguments and run one command, which loads its libraries only then."""

import argparse
import io
import logging
import os
import signal
import sys
import warnings
from collections.abc import Sequence

from rtclean.cli import flags
from rtclean.cli.commands import (
    batch,
    calibrate,
    clean,
    components,
    demo,
    fuse,
    inspect,
    replay,
    run,
    streams,
)
from rtclean.errors import RtcleanError

COMMANDS = demo, calibrate, clean, batch, run, replay, streams, inspect, components, fuse


def parser() -> argparse.ArgumentParser:
    """Each command's module gives its help, `add_arguments` and `execute`."""
    root = argparse.ArgumentParser(
        prog="rtclean",
        description="Remove eye and heart artifacts from EEG and MEG, live.",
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
        command.set_defaults(execute=module.execute, command=command)
    return root


def main(argv: Sequence[str] | None = None) -> int:
    """Returns the exit status: 0, 1 for bad input, 2 for bad usage, 130 if interrupted."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # names may have letters that the terminal lacks
        sys.stdout.reconfigure(errors="backslashreplace")
    root = parser()
    arguments = root.parse_args(argv)
    if arguments.version:
        import rtclean

        print(f"rtclean {rtclean.__version__}")
        return 0
    if "execute" not in arguments:
        root.print_help()
        return 2
    flags.learn(arguments.command)
    (terminal := logging.StreamHandler()).setFormatter(flags.Formatter("%H:%M:%S"))
    logging.basicConfig(handlers=[terminal])
    logging.getLogger("rtclean").setLevel(logging.INFO)
    warnings.formatwarning = lambda text, *_, **__: flags.with_flags(f"rtclean: warning: {text}\n")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that scratch files are removed
    try:
        arguments.execute(arguments)
        sys.stdout.flush()
    except RtcleanError as error:
        print(flags.with_flags(f"rtclean: error: {error}"), file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("rtclean: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0
