"""Messages quote Python's arguments, as in `noise_cov`. The command line has flags for those."""

import argparse
import re

_FLAGS = {"types": "--type"}


def learn(command: argparse.ArgumentParser) -> None:
    """The flags of the command that is to run."""
    for action in command._actions:  # the first long one: a later one may be its opposite
        if flags := [flag for flag in action.option_strings if flag.startswith("--")]:
            _FLAGS[action.dest] = flags[0]


def with_flags(text: str) -> str:
    """Each quoted argument that has a flag becomes that."""
    return re.sub(r"`(\w+)`", lambda found: _FLAGS.get(found[1], found[0]), text)
