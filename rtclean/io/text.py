"""Recordings in text: muse-lsl's CSV, the OpenBCI GUI's files, and plain tables."""

import re
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

import numpy as np

from rtclean.base import limits
from rtclean.base.arrays import Floats
from rtclean.base.channels import listing, type_from_name
from rtclean.errors import RtcleanError
from rtclean.io.description import Channel, Description
from rtclean.io.streamed import Stream
from rtclean.io.tables import MISSING, SAMPLE, Row, Table, heading, is_comment, is_number
from rtclean.io.units import parse_unit

SUFFIXES = ".csv", ".tsv", ".txt"
TIME_UNITS = {
    "s": 1.0,
    "sec": 1.0,
    "seconds": 1.0,
    "ms": 1e-3,
    "msec": 1e-3,
    "us": 1e-6,
    "µs": 1e-6,
}
MUSE = {"tp9", "af7", "af8", "tp10", "timestamps"}
_TIME = re.compile(r"t|(unix|lsl)?time(stamps?)?(unix|s|sec|ms)?|seconds")
_UNIT = re.compile(r"\s*[(\[]([^)\]]*)[)\]]$")
_RATE = re.compile(
    r"(?:sampl\w*[ _]?(?:rate|freq\w*)|sfreq|\bfs)\W{1,9}(\d+(?:[.,]\d+)?) ?(k?)", re.I
)


def read(path: Path) -> Stream:
    """One row for each sample, and one column for each channel."""
    table = Table.read(path)
    above, first, rest = _split(table)
    width = max(len(cells) for _, cells in first[:20])
    names, units = _header(above, width)
    limits.check_signal(str(path), len(names), 0)
    table = table.with_decimal(cell for _, cells in first for cell in cells)
    numeric = [
        sum(not is_number(cell) and cell.lower() not in MISSING for cell in column) * 2
        < max(1, sum(cell.lower() not in MISSING for cell in column))
        and type_from_name(name) != "stim"
        for name, column in zip(names, _columns(first, len(names)), strict=True)
    ]
    notes: list[str] = []
    values, texts = _body(table, chain(first, rest), [row for _, row in above], numeric, notes)

    title = " ".join(" ".join(cells) for _, cells in above)
    in_microvolts = "openbci" in title.lower() or {heading(name) for name in names} >= MUSE
    clocks = [i for i, name in enumerate(names) if numeric[i] and _TIME.fullmatch(heading(name))]
    kept = [i for i in values if i not in clocks and np.isfinite(values[i]).any()]
    headed = any(names)
    channels = tuple(
        Channel(
            names[i], "EEG" if names[i] or not headed else "misc", units[i] or "uV" * in_microvolts
        )
        for i in kept
    )
    if not channels:
        raise RtcleanError(f"{path} has no column of samples. Give each channel a column.")
    sfreq = 0.0
    if rate := _RATE.search(title):
        sfreq = float(rate[1].replace(",", ".")) * (1000 if rate[2] else 1)
    stamps = _seconds(values[clocks[0]], units[clocks[0]] or names[clocks[0]]) if clocks else None
    marked = [i for i, name in enumerate(names) if type_from_name(name) == "stim"]
    events = [(row, text) for i in marked for row, text in _changes(texts[i])]
    if unread := [
        names[i]
        for i in texts
        if i not in marked and any(texts[i]) and "time" not in names[i].lower()
    ]:
        notes.append(f"Left out, as columns of text: {listing(unread)}.")
    description = Description(path.name, "EEG", sfreq, "double64", channels)
    return Stream(description, np.array([values[i] for i in kept]).T, stamps, [], events, notes)


def _split(table: Table) -> tuple[list[Row], list[Row], Iterator[Row]]:
    """The rows above the samples, the first samples, and the others."""
    rows = table.rows()
    start = list(islice(rows, SAMPLE))
    counts = [0 if is_comment(cells) else sum(map(is_number, cells)) for _, cells in start]
    usual = np.median([count for count in counts if count] or [1])
    for index, (count, (_, cells)) in enumerate(zip(counts, start, strict=True)):
        filled = sum(cell.lower() not in MISSING for cell in cells)
        numbered = [cell for cell in cells if is_number(cell)]
        is_count = len(numbered) > 2 and numbered in (
            [str(n) for n in range(first, first + len(numbered))] for first in (0, 1)
        )  # channels that are only numbered
        if (
            count >= min(usual, 2)
            and 2 * count >= filled
            and not (is_count and not any(counts[:index]))
        ):
            return start[:index], start[index:], rows
    raise RtcleanError(f"{table.path} holds no rows of numbers. Give one row for each sample.")


def _header(above: list[Row], width: int) -> tuple[list[str], list[str]]:
    """Each column's name and unit, which may stand in brackets or in a row of its own."""
    rows = [
        cells
        for _, cells in above
        if sum(map(bool, cells)) > max(1, width / 2) or len(cells) == width == 1
    ]
    units = [""] * width
    if len(rows) > 1 and len(rows[-2]) >= width and _are_units(rows[-1]):
        units = [cell.strip("()[]") for cell in rows.pop()] + units
    names = [cell.lstrip("#% ") for cell in rows[-1]] if rows else []
    names += [""] * (width - len(names))
    units = (units + [""] * len(names))[: len(names)]
    for index, name in enumerate(names):
        if (found := _UNIT.search(name)) and (parse_unit(found[1]) or found[1] in TIME_UNITS):
            names[index], units[index] = name[: found.start()], found[1]
    return names, units


def _are_units(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    units = [cell for cell in filled if cell[0] in "([" or cell in TIME_UNITS or parse_unit(cell)]
    return 2 * len(units) > len(filled) or 2 * len(set(filled)) <= len(filled)


def _columns(rows: list[Row], width: int) -> list[tuple[str, ...]]:
    return list(zip(*((cells + [""] * width)[:width] for _, cells in rows), strict=True))


def _body(
    table: Table, rows: Iterator[Row], above: list[list[str]], numeric: list[bool], notes: list[str]
) -> tuple[dict[int, Floats], dict[int, list[str]]]:
    """The columns of numbers, and those of text."""
    width, last = len(numeric), max(n for n, line in enumerate(table.lines, 1) if line.strip())
    parts: dict[int, list[Floats]] = {i: [] for i in range(width) if numeric[i]}
    texts: dict[int, list[str]] = {i: [] for i in range(width) if not numeric[i]}

    def samples() -> Iterator[Row]:
        before = 0
        for number, cells in rows:
            if cells in above or is_comment(cells):
                continue
            if any(cells[width:]):
                raise table.error(number, f"there are over {width} cells", "Remove the others")
            if number == last and (len(cells) < before or not any(map(is_number, cells))):
                notes.append(f"Left out line {last}, which is cut short or holds no samples.")
                return
            before = len(cells)
            yield number, cells

    stream = samples()
    while block := list(islice(stream, SAMPLE)):
        lines = [number for number, _ in block]
        for index, column in enumerate(_columns(block, width)):
            if numeric[index]:
                parts[index].append(table.numbers(column, lines))
            else:
                texts[index] += column
    return {index: np.concatenate([np.zeros(0), *part]) for index, part in parts.items()}, texts


def _seconds(times: Floats, label: str) -> Floats | None:
    """In the stated unit, or the only one that gives a likely rate. None if it may be a count."""
    known = np.flatnonzero(np.isfinite(times))
    if len(known) < 2:
        return None
    line = np.arange(len(times)) * np.ptp(times[known]) / np.ptp(known)
    times = line + np.interp(np.arange(len(times)), known, (times - line)[known])
    stated = next(
        (TIME_UNITS[word] for word in re.findall(r"[^\W_]+", label.lower()) if word in TIME_UNITS),
        0,
    )
    step = np.median(np.diff(times[:: (stride := min(50, len(times) - 1))])) / stride
    likely = [unit for unit in (1.0, 1e-3, 1e-6) if 1 / 20_000 < step * unit < 1 / 30]
    if not stated and (not likely or (np.diff(times) == 1).all()):
        return None
    return times * (stated or likely[0])


def _changes(column: list[str]) -> Iterator[tuple[int, str]]:
    """Where a marker begins."""
    before = ""
    for row, cell in enumerate(column):
        cell = re.sub(r"^(-?\d+)[.,]0*$", r"\1", cell)
        if cell != before and cell.lower() not in {"0", *MISSING}:
            yield row, cell
        before = cell
