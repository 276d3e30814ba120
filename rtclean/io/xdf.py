"""Write the Extensible Data Format of LSL, in chunks that can be appended whole."""

import struct
from collections.abc import Sequence

import numpy as np

from rtclean.base.arrays import Floats
from rtclean.io.description import Description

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
