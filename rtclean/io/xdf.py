"""The Extensible Data Format of LSL: a writer that appends whole chunks, and a reader."""

import struct
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from rtclean.arrays import Floats
from rtclean.errors import RtcleanError
from rtclean.streams import Description

DTYPES = {"float32": "<f4", "double64": "<f8"}
FILE_HEADER, STREAM_HEADER, SAMPLES, CLOCK_OFFSET, BOUNDARY, STREAM_FOOTER = range(1, 7)


def _chunk(tag: int, content: bytes) -> bytes:
    return _count(len(content) + 2) + struct.pack("<H", tag) + content


def _count(value: int) -> bytes:
    return struct.pack("<BI", 4, value) if value < 2**32 else struct.pack("<BQ", 8, value)


def file_header() -> bytes:
    """What a file begins with."""
    return b"XDF:" + _chunk(
        FILE_HEADER, b'<?xml version="1.0"?><info><version>1.0</version></info>'
    )


def stream_header(number: int, description: Description) -> bytes:
    """Comes before any other chunk of the stream."""
    return _chunk(STREAM_HEADER, struct.pack("<I", number) + description.to_xml().encode())


def samples(number: int, values: Floats, stamps: Floats, format: str) -> bytes:
    """`values` is (n_times, n_channels). Every sample keeps its own time stamp."""
    row = [("size", "u1"), ("stamp", "<f8"), ("values", DTYPES[format], values.shape[1:])]
    table = np.empty(len(stamps), row)
    table["size"], table["stamp"], table["values"] = 8, stamps, values
    return _chunk(SAMPLES, struct.pack("<I", number) + _count(len(stamps)) + table.tobytes())


def texts(number: int, values: Sequence[Sequence[str]], stamps: Sequence[float]) -> bytes:
    """Samples of a string stream."""
    parts = [struct.pack("<I", number), _count(len(stamps))]
    for sample, stamp in zip(values, stamps, strict=True):
        parts.append(struct.pack("<Bd", 8, stamp))
        for text in sample:
            encoded = text.encode(errors="replace")
            parts += [_count(len(encoded)), encoded]
    return _chunk(SAMPLES, b"".join(parts))


def clock_offset(number: int, time: float, offset: float) -> bytes:
    """What to add to the stream's stamps, at that time, to get the recorder's clock."""
    return _chunk(CLOCK_OFFSET, struct.pack("<Idd", number, time, offset))


def stream_footer(number: int, first: float, last: float, count: int) -> bytes:
    """A file without footers, as after a crash, is still valid."""
    text = (
        f'<?xml version="1.0"?><info><first_timestamp>{first!r}</first_timestamp><last_timestamp>'
        f"{last!r}</last_timestamp><sample_count>{count}</sample_count></info>"
    )
    return _chunk(STREAM_FOOTER, struct.pack("<I", number) + text.encode())


def read(path: Path) -> tuple[Description, Floats, Floats, list[tuple[float, str]]]:
    """The one EEG or MEG stream that rtclean has not cleaned, its stamps, and the markers."""
    import pyxdf

    streams, _ = pyxdf.load_xdf(path, dejitter_timestamps=False, handle_clock_resets=False)
    described = [(Description.from_xml(_as_xml("info", s["info"])), s) for s in streams]
    signals = [
        (description, stream)
        for description, stream in described
        if description.format != "string"
        and len(stream["time_stamps"])
        and "<rtclean>" not in description.extra
    ]
    if len(signals) > 1:
        signals = [pair for pair in signals if pair[0].type.lower() in ("eeg", "meg")]
    if len(signals) != 1:
        names = ", ".join(repr(description.name) for description, _ in described)
        raise RtcleanError(f"it has {len(signals)} EEG or MEG streams among {names}, and not one")
    markers = [
        (float(stamp), " ".join(sample))
        for description, stream in described
        if description.format == "string" and "<rtclean>" not in description.extra
        for stamp, sample in zip(stream["time_stamps"], stream["time_series"], strict=True)
    ]
    description, stream = signals[0]
    return description, stream["time_series"], stream["time_stamps"], markers


def _as_xml(tag: str, content: Any) -> str:
    """Undo pyxdf's conversion of XML to dictionaries of lists."""

    def build(name: str, value: Any) -> ElementTree.Element:
        node = ElementTree.Element(name)
        if isinstance(value, dict):
            lists = {key: items for key, items in value.items() if isinstance(items, list)}
            node.extend(build(key, item) for key, items in lists.items() for item in items)
        elif isinstance(value, str):
            node.text = value
        return node

    return ElementTree.tostring(build(tag, content), "unicode")
