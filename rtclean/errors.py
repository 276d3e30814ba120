"""What rtclean raises and warns with. Every message names the cause and the fix."""


class RtcleanError(Exception):
    """Base of every error that input can cause."""


class RtcleanWarning(UserWarning):
    """The result is usable, but is not all that was asked for."""
