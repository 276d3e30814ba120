"""What rtclean raises and warns with. Every message names the cause and the fix."""

from typing import TypeVar

Part = TypeVar("Part")


class RtcleanError(Exception):
    """Base of every error that input can cause."""


class RtcleanWarning(UserWarning):
    """The result is usable, but is not all that was asked for."""


def required(cortex: Part | None) -> Part:
    """For whatever needs a cortex."""
    if cortex is None:
        raise RtcleanError(
            "This model has no cortex, since its electrodes' places were unknown. Calibrate again "
            "with --channels or --positions."
        )
    return cortex
