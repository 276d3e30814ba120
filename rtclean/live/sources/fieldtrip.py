"""A FieldTrip buffer as a source, through mne-realtime's client."""

import socket
import struct
import time
import warnings
from typing import Any
from urllib.parse import urlsplit

import numpy as np

from rtclean.base import limits
from rtclean.base.arrays import Floats
from rtclean.errors import RtcleanError
from rtclean.io.description import Channel, Description
from rtclean.live.lsl import ANSWER_TIME, SEARCH_TIME, clock
from rtclean.live.sources.inlet import MOST_SAMPLES
from rtclean.live.sources.source import SourceLostError

try:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it announces that it is discontinued
        from mne_realtime.externals.FieldTrip import Client
except ImportError as error:
    raise RtcleanError(
        "FieldTrip buffers need mne-realtime. Install rtclean with the extra [fieldtrip]."
    ) from error

DEFAULT_PORT = 1972
FORMATS = {9: "float32", 10: "double64"}  # the buffer's other types are integers
DRIFT = 0.25  # s by which counting samples may stray from the clock before the count is reset


class _Socket:
    """The client reads in a loop that never ends once the server has closed; this ends it."""

    def __init__(self, connection: socket.socket) -> None:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._connection = connection
        self.send, self.close = connection.send, connection.close

    def recv(self, size: int) -> bytes:
        if not (data := self._connection.recv(size)):
            raise ConnectionResetError("the buffer closed the connection")
        return data


def connect(address: str, other_than: str | None) -> "Buffer | None":
    """Open `fieldtrip://host:port`, if it answers and has a header."""
    try:
        parts = urlsplit(address)
        place = parts.hostname or "localhost", parts.port or DEFAULT_PORT
    except ValueError as error:
        raise RtcleanError(f"{address} is no address. Write fieldtrip://HOST:PORT.") from error
    client = Client()
    try:
        client.sock, client.isConnected = (
            _Socket(socket.create_connection(place, ANSWER_TIME)),
            True,
        )
        if (header := client.getHeader()) and header.nChannels:
            buffer = Buffer(client, header)
            if buffer.identity != other_than:
                return buffer
    except (OSError, struct.error, UnicodeError):
        pass
    client.disconnect()
    time.sleep(SEARCH_TIME)
    return None


class Buffer:
    """The buffer has no units and no time stamps: samples are stamped by count and arrival."""

    def __init__(self, client: Any, header: Any) -> None:
        limits.check_signal("The buffer", header.nChannels, header.fSample)
        labels = header.labels or [""] * header.nChannels
        self.description = Description(
            name="fieldtrip",
            type="",
            sfreq=float(header.fSample),
            format=FORMATS.get(header.dataType, "int32"),
            channels=tuple(Channel(label) for label in labels),
        )
        self.identity = repr(self.description)
        self._client = client
        self._next = self._count = header.nSamples
        self._origin: float | None = None  # the time of sample 0

    def pull(self, timeout: float) -> tuple[Floats, Floats]:
        n_channels, sfreq = len(self.description.channels), self.description.sfreq
        try:
            self._count, _ = self._client.wait(self._next, 2**32 - 1, 1000 * timeout)
            if self._count < self._next:
                raise SourceLostError("the buffer was reset")
            if self._count == self._next:
                return np.zeros((0, n_channels)), np.zeros(0)
            stop = min(self._count, self._next + MOST_SAMPLES)
            data = self._client.getData((self._next, stop - 1))
        except (OSError, struct.error, TypeError) as error:
            raise SourceLostError from error
        if data is None or data.shape != (stop - self._next, n_channels):
            raise SourceLostError("the samples were overwritten, or the header changed")
        origin = clock() - (self._count - 1) / sfreq if sfreq else 0.0
        if self._origin is None or origin - self._origin > DRIFT:
            self._origin = origin
        counts, self._next = np.arange(self._next, stop), stop
        return data, self._origin + counts / sfreq if sfreq else np.full(len(data), clock())

    def backlog(self) -> int:
        return int(self._count - self._next)

    def close(self) -> None:
        self._client.disconnect()
