"""What the columns of each vendor's table mean. Each function amends the tables that it knows."""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from rtclean.base.arrays import Floats
from rtclean.errors import RtcleanError
from rtclean.io.markers import Marker
from rtclean.io.tables import Table, heading

MUSE = {"tp9", "af7", "af8", "tp10", "timestamps"}
#: For each width of a BrainFlow table, how many electrodes its boards have, the fewest first.
BRAINFLOW = {7: (4,), 8: (4,), 11: (4, 8), 12: (4, 8), 13: (8,), 14: (8,), 15: (4,), 17: (8,)}
BRAINFLOW |= {19: (8,), 22: (8, 16), 24: (8,), 25: (4, 8), 27: (23,), 32: (16,), 34: (24,)}
BRAINFLOW |= {35: (32,), 36: (32,), 38: (32,), 62: (32,), 70: (64,), 94: (64,), 131: (128,)}
UNICORN = 19  # columns: this board alone has its counter after the electrodes
NEUROELECTRICS = 32, 20, 8  # electrodes
UNIX_TIMES = 1e9, 4e9  # s


@dataclass(eq=False)
class Column:
    """`cells` are the text of a column that is not all numbers, or that may hold markers."""

    name: str
    unit: str
    values: Floats | None
    cells: list[str] | None
    kind: str = ""  # "EEG", "misc", "time", "markers" or "ignored"; empty if only the name can tell


@dataclass(eq=False)
class Sheet:
    """A table of samples."""

    path: Path
    title: str  # all that stands above the samples
    columns: list[Column]
    sfreq: float = 0.0
    unit: str = ""  # of the electrodes
    has_event_rows: bool = False  # so that a row with no value is no lost sample
    markers: list[Marker] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def named(self, *headings: str) -> list[Column]:
        return [column for column in self.columns if heading(column.name) in headings]

    @property
    def is_bare(self) -> bool:
        """Whether it has numbers alone."""
        return not any(column.name or column.values is None for column in self.columns)


def amend(sheet: Sheet) -> None:
    """Say what the vendor's manual does, and the file does not."""
    for vendor in (_headsets, _mind_monitor, _emotiv, _openvibe, _neuroelectrics, _brainflow):
        vendor(sheet)


def _headsets(sheet: Sheet) -> None:
    """The OpenBCI GUI and muse-lsl."""
    if "openbci" in sheet.title.lower() or len(sheet.named(*MUSE)) == len(MUSE):
        sheet.unit = "uV"


def _mind_monitor(sheet: Sheet) -> None:
    if sheet.named("rawtp9"):
        sheet.unit, sheet.has_event_rows = "uV", True
        for column in sheet.named("elements"):
            column.kind = "markers"


def _emotiv(sheet: Sheet) -> None:
    """EmotivPRO. Its first version names the columns in the title."""
    labels = re.search(r"labels:\s*(COUNTER\b.*?)(?=\s+\w+:|$)", sheet.title)
    if labels and len(names := labels[1].split()) == len(sheet.columns):
        for column, name in zip(sheet.columns, names, strict=True):
            column.name = name
    if sheet.named("eegcounter", "counter") and sheet.named("eeginterpolated", "interpolated"):
        sheet.unit = "uV"
        for column in sheet.named("markerindex", "markertype"):
            column.kind = "misc"


def _openvibe(sheet: Sheet) -> None:
    """A row lists the events of its stretch, each with its own time."""
    for column in sheet.named("samplingrate"):  # version 1 has it in the first row alone
        if column.values is not None and np.isfinite(column.values[0]):
            sheet.sfreq, column.kind = float(column.values[0]), "ignored"
    rates = [re.fullmatch(r"time:\s*([\d.]+)\s*hz", column.name, re.I) for column in sheet.columns]
    if not (rate := next(filter(None, rates), None)):
        return
    clock, sheet.sfreq = sheet.columns[rates.index(rate)], float(rate[1])
    clock.kind, clock.unit = "time", "s"
    codes, dates, durations = map(sheet.named, ("eventid", "eventdate", "eventduration"))
    if codes and dates:
        columns = [column.cells or [] for column in (*codes[:1], *dates[:1], *durations[:1])]
        for row in (row for row in zip(*columns, strict=False) if row[0]):
            try:
                parts = (
                    cell.replace(",", ".").split(":") for cell in (*row[:2], *filter(None, row[2:]))
                )
                for code, *times in zip(*parts, strict=True):
                    time, *duration = map(float, times)
                    sheet.markers.append(Marker(time, re.sub(r"\.0*$", "", code), *duration))
            except ValueError:
                raise RtcleanError(
                    f"In {sheet.path}, the event {row[0]!r} has the date {row[1]!r}. Give each "
                    "event one date and one duration, in seconds."
                ) from None
        for column in (*codes, *dates, *durations):
            column.kind = "ignored"
    for column in sheet.named("epoch"):
        column.kind = "ignored"


def _neuroelectrics(sheet: Sheet) -> None:
    """Electrodes in nV, any other sensors, markers and Unix milliseconds. `.info` has the names."""
    if sheet.path.suffix.lower() != ".easy" or not sheet.is_bare:
        return
    about = ""
    with suppress(RtcleanError):
        about = "\n".join(Table.read(sheet.path.with_suffix(".info")).lines)
    names = dict(re.findall(r"^\s*Channel (\d+):\s*(\S+)", about, re.M))
    stated = re.search(r"Number of EEG channels:\s*(\d+)", about)
    room = len(sheet.columns) - 2
    count = int(stated[1]) if stated else next((n for n in NEUROELECTRICS if n <= room), room)
    _lay_out(sheet, range(min(count, room)), clock=-1, marker=-2, unit="ms")
    for number, column in enumerate(sheet.columns[:count], 1):
        column.name = names.get(str(number), "")
    if rate := re.search(r"EEG sampling rate:\s*([\d.]+)", about):
        sheet.sfreq = float(rate[1])
    sheet.unit = "nV"


def _brainflow(sheet: Sheet) -> None:
    """A counter, electrodes in µV, other sensors, Unix seconds and, since version 3.9, markers."""
    columns = [column.values for column in sheet.columns if column.values is not None]
    if not sheet.is_bare or len(columns) < min(BRAINFLOW) or sheet.unit:
        return
    clocks = [
        i
        for i in (-2, -1)
        if ((UNIX_TIMES[0] < columns[i]) & (columns[i] < UNIX_TIMES[1])).mean() > 0.9
    ]
    width = len(columns) + (clocks == [-1])
    counter = columns[15 if width == UNICORN else 0]
    if len(clocks) != 1 or width not in BRAINFLOW or (np.floor(counter) < counter).any():
        return
    first, count = int(width != UNICORN), BRAINFLOW[width][0]
    for more in BRAINFLOW[width][1:]:  # other sensors stand still between their updates
        if any(np.mean(np.diff(row) != 0) > 0.8 for row in columns[first + count : first + more]):
            count = more
    _lay_out(sheet, range(first, first + count), clocks[0], -1 if clocks == [-2] else None, "s")
    sheet.unit = "uV"
    sheet.notes.append(f"Read as BrainFlow's, with EEG in columns {first + 1} to {first + count}.")


def _lay_out(sheet: Sheet, eeg: range, clock: int, marker: int | None, unit: str) -> None:
    for index, column in enumerate(sheet.columns):
        column.kind = "EEG" if index in eeg else "misc"
    sheet.columns[clock].kind, sheet.columns[clock].unit = "time", unit
    if marker is not None:
        sheet.columns[marker].kind = "markers"
