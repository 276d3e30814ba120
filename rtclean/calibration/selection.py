"""Choose the channels and the stretches of a recording that are fit to calibrate on."""

import itertools
from dataclasses import dataclass

import mne
import numpy as np
from scipy import ndimage

from rtclean.arrays import Floats, Indices, Mask
from rtclean.channels import SENSOR_TYPES, is_located, listing
from rtclean.errors import RtcleanError
from rtclean.forward.head import can_place
from rtclean.inference.signals import Signals, zero_phase
from rtclean.progress import Progress

SHORTEST = 10.0  # s
LONGEST = 600.0  # s; of a longer recording, this much is taken in blocks from all over it
MOST_VALUES = 10**8  # and no more than this, which bounds memory
BLOCK = 30.0  # s
SLOWEST_RATE = 40.0  # Hz
FEWEST_SENSORS = 3
HIGH_PASS = 0.5  # Hz
NOISY = 15.0  # a sensor this many times the size of its kind's median is left out
GLITCH = 100.0  # a peak this many times that size, and beyond any blink, spoils its surroundings
LARGEST_BLINK = 2e-3  # V
MOSTLY = 0.25  # share of the time that a channel may be faulty before it is left out for good


@dataclass(frozen=True, eq=False)
class Selection:
    """The rows of `signals` as positions in the recording."""

    signals: Signals
    sensors: Indices
    leads: Indices
    notes: list[str]
    # In the units of `signals.data`, where they are known:
    average: Floats | None = None  # (n_rows, n_times) of the trials
    noise: Floats | None = None  # (n_sensors, n_sensors)
    baseline: Floats | None = None  # (n_sensors, n_sensors) moments


def select(
    raw: mne.io.BaseRaw, info: mne.Info, lead_names: list[str], progress: Progress
) -> Selection:
    """`info` is the recording's, resolved. `lead_names` are the EOG leads, then any ECG lead."""
    sfreq, kinds = info["sfreq"], np.array(info.get_channel_types())
    if sfreq < SLOWEST_RATE:
        raise RtcleanError(f"The rate is {sfreq:g} Hz. Record at {SLOWEST_RATE:g} Hz or more.")
    notes: list[str] = []
    rows = np.array([*usable_sensors(info, notes), *map(info.ch_names.index, lead_names)], int)
    _check_duration(raw.n_times / sfreq, "")
    data, joins, mean = _read(raw, rows, progress)

    def leave_out(faulty: Mask, reason: str) -> Indices:
        if faulty.any():
            names = listing(info.ch_names[row] for row in rows[faulty])
            notes.append(f"Left out as {reason}, and passed through: {names}.")
        check_count(np.isin(kinds[rows[~faulty]], SENSOR_TYPES).sum(), notes)
        return np.flatnonzero(~faulty)

    # Stretches in which nothing moves, as at the end of many EDF files, are nobody's fault.
    stuck = np.array([_stuck(row, sfreq) for row in data])
    alive = np.asarray(~stuck[: len(rows) - len(lead_names)].all(axis=0))
    _check_duration(alive.sum() / sfreq, " in which the signal is not flat or missing")
    kept = leave_out(np.array([row[alive].mean() > MOSTLY for row in stuck]), "flat")
    del stuck
    for row in kept:
        alive &= np.isfinite(data[row])
    data, rows, mean = (
        _high_pass(data, kept, _runs(alive, joins, sfreq), sfreq),
        rows[kept],
        mean[kept],
    )

    sizes = np.array([1.48 * np.median(np.abs(row[::7])) for row in data], float)
    scale = sizes.copy()
    for kind in set(kinds[rows]) & set(SENSOR_TYPES):
        scale[kinds[rows] == kind] = np.median(sizes[kinds[rows] == kind])
    is_sensor, second = np.isin(kinds[rows], SENSOR_TYPES), int(sfreq)
    limits = np.maximum(GLITCH * scale, LARGEST_BLINK * ~np.isin(kinds[rows], ("mag", "grad")))
    starts = np.arange(0, data.shape[1], second)
    glitches = (
        np.array([np.maximum.reduceat(np.abs(row), starts) for row in data]) > limits[:, None]
    )
    spoilt = ndimage.maximum_filter1d(glitches, 5, axis=1)  # the high-pass rings for two seconds
    alone = spoilt & (spoilt[is_sensor].mean(axis=0) < 0.5)
    kept = leave_out((sizes > NOISY * scale) | (alone.mean(axis=1) > MOSTLY), "noisy")
    calm = np.repeat(~spoilt[kept].any(axis=0), second)[: data.shape[1]]
    _check_duration(calm.sum() / sfreq, " that are free of glitches")
    for target, row in enumerate(kept):
        data[target, : calm.sum()] = data[row, calm] / scale[row]
    rows, is_sensor = rows[kept], is_sensor[kept]

    notes.append(f"Calibrated on {calm.sum() / sfreq:.0f} s of {raw.n_times / sfreq:.0f} s.")
    signals = Signals(
        data=data[: len(kept), : calm.sum()],
        sfreq=sfreq,
        scale=scale[kept],
        mean=mean[kept],
        is_eeg=kinds[rows[is_sensor]] == "eeg",
        n_eog=int(np.sum(kinds[rows] == "eog")),
    )
    return Selection(signals, rows[is_sensor], rows[~is_sensor], notes)


def is_placed(info: mne.Info) -> bool:
    """Whether there is MEG, or the places of most electrodes are known."""
    electrodes = [info["chs"][i] for i in mne.pick_types(info, eeg=True)]
    known = 2 * sum(is_located(ch["loc"]) for ch in electrodes) > len(electrodes)
    return known or len(mne.pick_types(info, meg=True, ref_meg=False)) > 0


def usable_sensors(info: mne.Info, notes: list[str]) -> list[int]:
    """The EEG and MEG channels that are not marked bad, and can be placed if the others can."""
    sensors, marked, unplaced, placed = [], [], [], is_placed(info)
    for index, kind in enumerate(info.get_channel_types()):
        if kind not in SENSOR_TYPES:
            continue
        if info.ch_names[index] in info["bads"]:
            marked.append(info.ch_names[index])
        elif kind == "eeg" and placed and not can_place(info["chs"][index]):
            unplaced.append(info.ch_names[index])
        else:
            sensors.append(index)
    if marked:
        notes.append(f"Marked as bad, and passed through: {listing(marked)}.")
    if unplaced:
        notes.append(
            f"With no position and no 10-05 name, and passed through: {listing(unplaced)}."
        )
    check_count(len(sensors), notes)
    return sensors


def check_count(n_sensors: int, notes: list[str]) -> None:
    """Refuse too few sensors, quoting the notes that say where the others went."""
    if n_sensors < FEWEST_SENSORS:
        raise RtcleanError(
            f"Calibration needs {FEWEST_SENSORS} usable EEG or MEG channels, and has {n_sensors}. "
            f"{' '.join(notes)} Check the channels' types, and set any with --type."
        )


def _check_duration(seconds: float, which: str) -> None:
    if seconds < SHORTEST:
        raise RtcleanError(
            f"The calibration is too short: {seconds:.1f} s{which}, where it needs {SHORTEST:g} s. "
            "Record about a minute, with blinks and eye movements."
        )


def _read(raw: mne.io.BaseRaw, rows: Indices, progress: Progress) -> tuple[Floats, Indices, Floats]:
    """The centred samples outside `BAD_` annotations, where they skip time, and their mean."""
    sfreq = raw.info["sfreq"]
    good, edges = np.ones(raw.n_times, bool), []
    for mark in raw.annotations:
        if mark["description"].lower().startswith("bad"):
            start = round((mark["onset"] - raw.first_time) * sfreq)
            good[max(start, 0) : start + round(mark["duration"] * sfreq)] = False
            edges.append(start)
    size = int(BLOCK * sfreq)
    blocks = [
        (start, min(start + size, run.stop))
        for run in _runs(good, np.array(edges, int), sfreq)
        for start in range(run.start, run.stop, size)
    ]
    total = sum(stop - start for start, stop in blocks)
    _check_duration(total / sfreq, " outside its BAD annotations")
    if total > (most := max(size, min(LONGEST * sfreq, MOST_VALUES / len(rows)))):
        chosen = np.linspace(0, len(blocks) - 1, max(1, int(len(blocks) * most / total)))
        blocks = [blocks[i] for i in chosen.round().astype(int)]

    ends = np.cumsum([stop - start for start, stop in blocks])
    data = np.empty((len(rows), ends[-1]), np.float32)
    mean = None
    for (start, stop), end in zip(blocks, ends, strict=True):
        progress("reading", end / ends[-1])
        block = raw.get_data(rows, start, stop, verbose="warning")
        if mean is None:  # taken off before single precision can lose the signal under an offset
            mean = np.nan_to_num(block, posinf=0, neginf=0).mean(axis=1)
        block -= mean[:, None]
        data[:, end - block.shape[1] : end] = block
    assert mean is not None
    rest = np.array([np.nan_to_num(row, posinf=0, neginf=0).mean(dtype=float) for row in data])
    jumps = [
        end
        for end, a, b in zip(ends, blocks, blocks[1:], strict=False)
        if a[1] != b[0] or a[1] in edges
    ]
    return data, np.array(jumps, int), mean + rest


def _stuck(row: Floats, sfreq: float) -> Mask:
    """Where a channel is missing, or holds one value for a quarter of a second."""
    same = np.append(False, row[1:] == row[:-1])
    width = int(sfreq / 4) | 1
    flat = ndimage.maximum_filter1d(ndimage.minimum_filter1d(same, width), width + 2)
    return flat | ~np.isfinite(row)


def _runs(good: Mask, joins: Indices, sfreq: float) -> list[slice]:
    """The good stretches of a second or more that span no join."""
    changes = np.flatnonzero(np.diff(good)) + 1
    edges = np.unique(np.concatenate([[0, len(good)], changes, joins.clip(0, len(good))]))
    return [slice(a, b) for a, b in itertools.pairwise(edges) if good[a] and b - a >= sfreq]


def _high_pass(data: Floats, rows: Indices, runs: list[slice], sfreq: float) -> Floats:
    """Filter each run of these rows, and pack the results into the front of `data`."""
    _check_duration(sum(run.stop - run.start for run in runs) / sfreq, " without gaps")
    for first in range(0, len(rows), 16):
        block = data[rows[first : first + 16]].astype(float)
        packed = np.hstack([zero_phase(block[:, run], sfreq, HIGH_PASS, None) for run in runs])
        data[first : first + len(block), : packed.shape[1]] = packed
    return data[: len(rows), : packed.shape[1]]
