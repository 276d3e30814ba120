"""What the engine needs of anything that sends samples."""

from typing import Protocol

from rtclean.base.arrays import Floats
from rtclean.io.description import Description


class SourceLostError(Exception):
    """The connection has ended."""


class Source(Protocol):
    """An open connection."""

    description: Description
    identity: str  # differs between two runs of the same sender

    def pull(self, timeout: float) -> tuple[Floats, Floats]:
        """What has come, (n_times, n_channels), and its stamps on this computer's clock."""

    def backlog(self) -> int:
        """How many samples wait."""

    def close(self) -> None:
        """End the connection."""
