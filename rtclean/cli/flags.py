"""Messages quote Python's arguments, as in `noise_cov`. The command line has flags for those."""

import argparse
import re

_FLAGS = {"types": "--type"}


def learn(command: argparse.ArgumentParser) -> None:
    """The flags of the command that is to run."""
    _FLAGS.update({a.dest: a.option_strings[-1] for a in command._actions if a.option_strings})


def with_flags(text: str) -> str:
    """Each quoted argument that has a flag becomes that."""
    return re.sub(r"`(\w+)`", lambda found: _FLAGS.get(found[1], found[0]), text)
