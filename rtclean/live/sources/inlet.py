"""An LSL stream as a source."""

import socket
from contextlib import suppress
from typing import Any

from rtclean.base import limits
from rtclean.base.arrays import Floats
from rtclean.errors import RtcleanError
from rtclean.io.description import Description
from rtclean.live.lsl import ANSWER_TIME, BUFFER_TIME, pylsl, visible_streams
from rtclean.live.sources.source import SourceLostError

MOST_SAMPLES = 1024  # in one pull


def connect(name: str, other_than: str | None) -> "Inlet | None":
    """Open the one stream of this name, if there is one now."""
    streams = visible_streams()
    found = [info for uid, info in streams.items() if info.name() == name and uid != other_than]
    if len(found) > 1:
        hosts = ", ".join(info.hostname() for info in found)
        raise RtcleanError(
            f"{len(found)} streams are named {name!r}, on {hosts}. Rename or stop one."
        )
    with suppress(SourceLostError):
        return Inlet(found[0]) if found else None
    return None


class Inlet:
    """One connection to one outlet.

    liblsl's own recovery is off: it would attach to a stream with other channels and not say so.
    """

    def __init__(self, info: Any) -> None:
        limits.check_signal(repr(info.name()), info.channel_count(), info.nominal_srate())
        self.identity: str = info.uid()
        self._inlet = pylsl.StreamInlet(info, BUFFER_TIME, recover=False, as_numpy=True)
        self._remote = info.hostname() != socket.gethostname()
        try:
            self.description = Description.from_xml(self._inlet.info(ANSWER_TIME).as_xml())
            self._inlet.open_stream(ANSWER_TIME)
            self._offset = self._inlet.time_correction(ANSWER_TIME) if self._remote else 0.0
        except (pylsl.util.LostError, pylsl.util.TimeoutError) as error:
            raise SourceLostError from error

    def pull(self, timeout: float) -> tuple[Floats, Floats]:
        """Returns with the first samples that come. Stamps from this computer stay as they are."""
        try:
            data, stamps = self._inlet.pull_chunk(timeout, MOST_SAMPLES, min_samples=1)
            if self._remote:
                with suppress(pylsl.util.TimeoutError):  # liblsl measures in the background
                    self._offset = self._inlet.time_correction(0.0)
                stamps = stamps + self._offset
        except pylsl.util.LostError as error:
            raise SourceLostError from error
        return data, stamps

    def backlog(self) -> int:
        return int(self._inlet.samples_available())

    def close(self) -> None:
        self._inlet.close_stream()
