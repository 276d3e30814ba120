"""Take one EEG or MEG stream, with its leads and markers, from an XDF file."""

import logging
import re
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pyxdf

from rtclean.base import limits
from rtclean.base.arrays import Floats
from rtclean.base.channels import listing
from rtclean.errors import RtcleanError
from rtclean.io.description import Channel, Description
from rtclean.io.streamed import Stream

LONGEST_STEP = 0.25  # s between a lead's samples, over which values are filled in
Found = tuple[Description, Any, Floats]  # with its values and its stamps


def read(path: Path, name: str | None) -> Stream:
    """The stream of this name; by default the one of EEG or MEG that rtclean has not cleaned."""
    streams, notes = _load(path)
    foreign = [found for found in streams if "<rtclean>" not in found[0].extra]
    numeric = [found for found in streams if found[0].format != "string"]
    if name:
        chosen = [found for found in numeric if found[0].name == name]
    else:
        chosen = [found for found in foreign if found[0].format != "string"]
        chosen = [f for f in chosen if f[0].type.lower() in ("eeg", "meg", "exg")] or chosen
    if not chosen or len({(found[0].name, found[0].channels) for found in chosen}) > 1:
        raise RtcleanError(
            f"{path} has {len(chosen)} streams that may be meant, among "
            f"{listing((found[0].name for found in numeric), 20)}. Name one with --xdf-stream."
        )
    chosen.sort(key=lambda found: float(found[2][0]))  # an amplifier that was started again
    description, (data, stamps) = (
        chosen[0][0],
        (np.concatenate([f[k] for f in chosen]) for k in (1, 2)),
    )

    markers: list[tuple[float, str]] = []
    for other, values, times in foreign:
        kind = other.type.lower()
        if other.format == "string":
            markers += zip(times.tolist(), map(" ".join, values), strict=True)
        elif kind == "markers" and other.name != description.name:
            marked = np.flatnonzero(values[:, 0])
            markers += [(times[i], f"{other.name}/{values[i, 0]:g}") for i in marked]
        elif kind in ("eog", "ecg") and other.name != description.name:
            leads = tuple(
                Channel(channel.label or f"{kind.upper()}{number}", kind, channel.unit)
                for number, channel in enumerate(other.channels, 1)
            )
            description = replace(description, channels=description.channels + leads)
            data = np.hstack([data, _at(stamps, times, values)])
            notes.append(f"The leads of {other.name!r} are interpolated to the signal's stamps.")
    return Stream(description, data, stamps, markers, notes=notes)


def _load(path: Path) -> tuple[list[Found], list[str]]:
    """pyxdf logs what it cannot read, and goes on."""
    faults: list[logging.LogRecord] = []

    def keep(record: logging.LogRecord) -> bool:
        faults.extend([record] * (record.levelno >= logging.ERROR))
        return False

    (log := logging.getLogger("pyxdf.pyxdf")).addFilter(keep)
    try:
        with path.open("rb") as file:
            for count in re.findall(rb"<channel_count>\s*(\d+)", file.read(2**22)):
                limits.check_signal(str(path), int(count), 0)
        streams, _ = pyxdf.load_xdf(path, dejitter_timestamps=False)
    finally:
        log.removeFilter(keep)
    kept = slice(-1 if _is_cut(path) else None)  # pyxdf fills a torn sample with stale bytes
    found = [
        (
            Description.from_xml(_as_xml("info", s["info"])),
            s["time_series"][kept],
            s["time_stamps"][kept],
        )
        for s in streams
        if len(s["time_stamps"][kept])
    ]
    whole = all("footer" in stream for stream in streams) and not faults
    return found, [] if whole else [
        "The file was not closed, or is damaged: all that is whole was read."
    ]


def _is_cut(path: Path) -> bool:
    """Whether the last chunk reaches past the end of the file."""
    size, place = path.stat().st_size, len(b"XDF:")
    with path.open("rb") as file:
        while place < size:
            file.seek(place)
            width = file.read(1)[0]
            place += 1 + width + int.from_bytes(file.read(width), "little")
    return place > size


def _at(wanted: Floats, times: Floats, values: Floats) -> Floats:
    order = np.argsort(times, kind="stable")
    result = np.column_stack([np.interp(wanted, times[order], row[order]) for row in values.T])
    nearest = times[order][np.searchsorted(times[order], wanted).clip(max=len(times) - 1)]
    result[np.abs(nearest - wanted) > LONGEST_STEP] = np.nan
    return result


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
