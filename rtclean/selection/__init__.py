"""Choose the channels and the stretches of a recording that are fit to learn from."""

from dataclasses import dataclass

import mne
import numpy as np
from scipy import linalg, ndimage

from rtclean.base.arrays import Floats, Indices, Mask
from rtclean.base.channels import SENSOR_TYPES, is_located, listing
from rtclean.base.progress import Progress
from rtclean.errors import RtcleanError
from rtclean.forward.head import can_place
from rtclean.inference.signals import RANK_TOLERANCE, Signals
from rtclean.selection import stretches

SHORTEST = 10.0  # s
SLOWEST_RATE = 40.0  # Hz
FEWEST_SENSORS = 3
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

    def whitener(self) -> Floats:
        """Rows that span the data, less the EEG's common mode: its reference is unknown."""
        blocks = []
        for part in self.signals.modalities:
            basis = part.basis
            constant = basis.sum(axis=0)
            if part.has_reference and np.linalg.norm(constant) > 0.1:
                basis = basis @ linalg.null_space(constant[None])
            blocks.append(np.zeros((basis.shape[1], self.signals.n_sensors)))
            blocks[-1][:, part.rows] = basis.T
        span = np.vstack(blocks)
        if self.noise is None:
            return span
        values, vectors = np.linalg.eigh(span @ self.noise @ span.T)
        kept = values > RANK_TOLERANCE * values.mean()
        return (vectors[:, kept] / np.sqrt(values[kept])).T @ span


def lead_names(info: mne.Info) -> tuple[list[str], list[str]]:
    """The EOG leads, and the first ECG lead if there is one."""
    eog, ecg = (mne.pick_types(info, **{kind: True}) for kind in ("eog", "ecg"))
    return [info.ch_names[i] for i in eog], [info.ch_names[i] for i in ecg[:1]]


def select(
    raw: mne.io.BaseRaw,
    info: mne.Info,
    leads: list[str],
    progress: Progress,
    shortest: float = SHORTEST,
    keep_faults: bool = False,
) -> Selection:
    """`info` is the recording's, resolved. `leads` are the EOG leads, then any ECG lead.

    With `keep_faults`, noisy sensors and glitches stay in.
    """

    def check_duration(n_times: int, which: str) -> None:
        if n_times < shortest * sfreq:
            raise RtcleanError(
                f"The recording is too short: {n_times / sfreq:.1f} s{which}, where it needs "
                f"{shortest:g} s. Record about a minute, with blinks and eye movements."
            )

    sfreq, kinds = info["sfreq"], np.array(info.get_channel_types())
    if sfreq < SLOWEST_RATE:
        raise RtcleanError(f"The rate is {sfreq:g} Hz. Record at {SLOWEST_RATE:g} Hz or more.")
    notes: list[str] = []
    rows = np.array([*usable_sensors(info, notes), *map(info.ch_names.index, leads)], int)
    check_duration(raw.n_times, "")
    runs = stretches.unmarked(raw)
    check_duration(sum(run.stop - run.start for run in runs), " outside its BAD annotations")
    data, joins, mean = stretches.read(raw, rows, runs, progress)

    def leave_out(faulty: Mask, reason: str) -> Indices:
        if faulty.any():
            names = listing(info.ch_names[row] for row in rows[faulty])
            notes.append(f"Left out as {reason}, and passed through: {names}.")
        check_count(np.isin(kinds[rows[~faulty]], SENSOR_TYPES).sum(), notes)
        return np.flatnonzero(~faulty)

    # Stretches in which nothing moves, as at the end of many EDF files, are nobody's fault.
    stuck = np.array([stretches.stuck(row, sfreq) for row in data])
    alive = np.asarray(~stuck[: len(rows) - len(leads)].all(axis=0))
    check_duration(alive.sum(), " in which the signal is not flat or missing")
    kept = leave_out(np.array([row[alive].mean() > MOSTLY for row in stuck]), "flat")
    del stuck
    for row in kept:
        alive &= np.isfinite(data[row])
    runs = stretches.runs(alive, joins, sfreq)
    check_duration(sum(run.stop - run.start for run in runs), " without gaps")
    data, rows, mean = stretches.high_pass(data, kept, runs, sfreq), rows[kept], mean[kept]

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
    glitches &= not keep_faults
    spoilt = ndimage.maximum_filter1d(glitches, 5, axis=1)  # the high-pass rings for two seconds
    alone = spoilt & (spoilt[is_sensor].mean(axis=0) < 0.5)
    noisy = (sizes > NOISY * scale) | (alone.mean(axis=1) > MOSTLY)
    kept = leave_out(noisy & (not keep_faults), "noisy")
    calm = np.repeat(~spoilt[kept].any(axis=0), second)[: data.shape[1]]
    check_duration(calm.sum(), " that are free of glitches")
    for target, row in enumerate(kept):
        data[target, : calm.sum()] = data[row, calm] / scale[row]
    rows, is_sensor = rows[kept], is_sensor[kept]

    notes.append(f"Learnt from {calm.sum() / sfreq:.0f} s of {raw.n_times / sfreq:.0f} s.")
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
            f"It takes {FEWEST_SENSORS} usable EEG or MEG channels, and there are {n_sensors}. "
            f"{' '.join(notes)} Check the channels' types, and set any with --type."
        )
