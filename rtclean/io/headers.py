"""What MEG systems put in the chunks of a FieldTrip buffer's header. This needs no MNE.

Neuromag's chunks are FIF files in either byte order, of which MNE reads one. CTF's is a res4 file.
"""

import struct
from collections.abc import Iterator, Mapping
from contextlib import suppress

import numpy as np

from rtclean.base.arrays import Floats
from rtclean.io.description import Channel
from rtclean.io.geometry import Geometry, Sensor

RES4, NEUROMAG_HEADER, NEUROMAG_HPI = 7, 8, 10  # chunks
CH_INFO, COORD_TRANS = 203, 222  # FIF's tags
DEVICE, HEAD, TESLA_PER_METRE = 1, 4, 201
FIF_TYPES = {1: "mag", 2: "eeg", 3: "stim", 202: "eog", 301: "ref_meg", 302: "emg", 402: "ecg"}
FIF_UNITS = {107: "V", 112: "T", TESLA_PER_METRE: "T/m"}
CTF_TYPES = {0: "ref_meg", 1: "ref_meg", 5: "mag", 9: "eeg", 11: "stim", 20: "stim"}
CTF_UNITS = {"mag": "T", "eeg": "V"}
CTF_COUNT, CTF_TEXT, CTF_RECORD = 1292, 1836, 1328  # bytes: where two numbers are; a channel's size


def described(chunks: Mapping[int, bytes], count: int) -> tuple[list[Channel], str]:
    """The `count` channels, with the unit of one whole number, and a `<desc>`; or no channels."""
    with suppress(struct.error):
        if NEUROMAG_HEADER in chunks:
            channels, extra = _neuromag(chunks[NEUROMAG_HEADER], chunks.get(NEUROMAG_HPI, b""))
        else:
            channels, extra = _ctf(chunks.get(RES4, b"")), "<desc/>"
        if len(channels) == count:
            return channels, extra
    return [], "<desc/>"


def _neuromag(header: bytes, hpi: bytes) -> tuple[list[Channel], str]:
    channels, sensors, move = [], [], None
    for tag, order, body in (*_tags(header), *_tags(hpi)):
        if tag == CH_INFO:
            _, _, kind, span, gain, coil, *loc, unit, _, name = struct.unpack(
                f"{order}3i2fi12f2i16s", body
            )
            text = "grad" if (kind, unit) == (1, TESLA_PER_METRE) else FIF_TYPES.get(kind, "misc")
            channels.append(Channel(_text(name), text, _unit(span * gain, FIF_UNITS.get(unit))))
            sensors.append(Sensor(kind, coil, np.array(loc)))
        elif tag == COORD_TRANS and struct.unpack_from(f"{order}2i", body) == (DEVICE, HEAD):
            move = _transform(np.array(struct.unpack_from(f"{order}12f", body, 8)))
    return channels, Geometry(sensors, move).to_desc()


def _tags(data: bytes) -> Iterator[tuple[int, str, bytes]]:
    """Each one's kind, byte order and content."""
    order, place = "<" if data[2:4] == bytes(2) else ">", 0
    while place + 16 <= len(data):
        kind, _, size, _ = struct.unpack_from(f"{order}iiIi", data, place)
        yield kind, order, data[place + 16 : (place := place + 16 + size)]


def _transform(values: Floats) -> Floats:
    move = np.eye(4)
    move[:3, :3], move[:3, 3] = values[:9].reshape(3, 3), values[9:]
    return move


def _ctf(data: bytes) -> list[Channel]:
    """Its coils are left to the known layouts, which are in the frame that MNE uses."""
    (count,), (length,) = (
        struct.unpack_from(">H", data, CTF_COUNT),
        struct.unpack_from(">I", data, CTF_TEXT),
    )
    place = CTF_TEXT + 8 + length + 2
    for _ in range(struct.unpack_from(">H", data, place - 2)[0]):  # the filters
        place += 18 + 8 * struct.unpack_from(">H", data, place + 16)[0]
    channels = []
    for index in range(count):
        (name,) = struct.unpack_from("32s", data, place + 32 * index)
        kind, proper, step = struct.unpack_from(
            ">h6x2d", data, place + 32 * count + CTF_RECORD * index
        )
        text, gain = CTF_TYPES.get(kind, "misc"), abs(proper * step)
        channels.append(
            Channel(_text(name), text, _unit(1 / gain if gain else 0, CTF_UNITS.get(text)))
        )
    return channels


def _unit(gain: float, unit: str | None) -> str:
    return f"{gain!r} {unit}" if unit and 0 < gain < np.inf else ""


def _text(name: bytes) -> str:
    return name.partition(b"\0")[0].decode("latin-1").strip()
