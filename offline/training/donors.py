"""Real recordings, taken apart into background EEG and blinks that can be mixed anew."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import mne
import numpy as np
from scipy import io, linalg, ndimage, signal

import rtclean
from offline.training.setups import Setup, bench, prior_of
from offline.training.waves import RATE, Rng
from rtclean.base.arrays import Floats, Indices
from rtclean.base.channels import canonical
from rtclean.forward.template import landmarks
from rtclean.inference.signals import zero_phase

PIECE = 224  # samples of a piece of background
BEFORE, AFTER = 44, 116  # samples of a blink, about its peak
FEWEST_BLINKS = 10
SLOW = 6.0  # Hz: below it, what lies along the eyes' fields is mostly theirs, even when they rest
LATERAL = 0.5  # the same as the next for a saccade, and a field at the temples alone
FRONTAL = 0.62  # the least cosine between a blink and a field that is on the forehead alone
CHILDREN = "Fp1 Fp2 F3 F4 C3 C4 P3 P4 O1 O2 F7 F8 T7 T8 P7 P8 Fz Cz Pz"
PATIENTS = "Fp1 F3 C3 P3 F7 T7 P7 O1 Fz Cz Pz Fp2 F4 C4 P4 F8 T8 P8 O2"
#: The public recordings by group: of people whose blinks no study scores, and of the others.
UNSCORED = {
    "adults": ["people/adults64/S050*.edf", "eegmat-ecg/*_1.edf"],
    "children": ["people/restless19/*.mat"],
    "headbands": ["muse-p300/*.csv"],
}
SCORED = {
    "adults": ["eegmmidb-s001/*R0[2348].edf", "people/adults64/S00?R0[2348].edf"],
    "children": ["people/children19/*.mat"],
    "headbands": ["people/muse4/*.csv"],
    "patients": ["people/patients/*.mat"],
}
#: Of those, the first stage has every second one, beginning with the first; and none of the adults.
HALVED = "children", "headbands", "patients"


@dataclass(frozen=True, eq=False)
class Donor:
    """One recording, in volts. A patient's has no pieces, and is used whole."""

    names: list[str]  # canonical
    data: Floats
    starts: Indices  # of the pieces in which the eyes rest
    blinks: Floats  # (n_blinks, n_channels, BEFORE + AFTER)
    sideways: Floats | None  # the field of a horizontal saccade, where it shows
    slow: Floats  # (n_channels, n) fields that were taken out of `data`, at their quietest


@dataclass(frozen=True)
class Donors:
    """All that the mixtures draw on. With nothing, they are simulated throughout."""

    groups: dict[str, list[Donor]] = field(default_factory=dict)
    lids: list[Floats] = field(default_factory=list)  # each person's blinks at Fp1, of height 1
    glances: Floats | None = None  # minutes of horizontal EOG, of unit deviation

    def draw(
        self, rng: Rng, odds: dict[str, float], simulated: float
    ) -> tuple[str | None, Donor | None]:
        """A group and one of its donors; or neither, with the odds `simulated`."""
        groups = [*self.groups, None]
        shares = np.array([odds.get(group, simulated) for group in groups])
        group = groups[rng.choice(len(groups), p=shares / shares.sum())]
        return group, rng.choice(self.groups[group]) if group else None


def public(folder: Path, has_everyone: bool) -> Donors:
    """From the folder that docs/results.md lays out."""
    groups: dict[str, list[Donor]] = {}
    for patterns in (UNSCORED, SCORED):
        for group, globs in patterns.items():
            paths = [path for glob in globs for path in sorted(folder.glob(glob))]
            if not paths:
                raise rtclean.RtcleanError(f"{folder} lacks {globs[0]}. Check `recordings`.")
            if patterns is SCORED and not has_everyone:
                paths = paths[::2] * (group in HALVED)
            groups.setdefault(group, []).extend(donor_of(path, group) for path in paths)
    with np.load(folder / "forehead/derived_fp1.npz") as runs:
        names = [name for name in runs if has_everyone or name > "S005"]
        lids = [*_lids(1e-6 * signal.resample_poly(runs[name], RATE, 160) for name in names)]
    with np.load(folder / "rem-eog/data_EOGs_REM_256Hz.npz") as sleep:
        glances = zero_phase(np.subtract(*sleep["data"])[::2], RATE, 0.05, 10)
    return Donors(groups, lids, glances / glances.std())


def donor_of(path: Path, group: str) -> Donor:
    """Of any file that rtclean reads. Only electrodes with 10-05 names are used."""
    raw = _read(path, group)
    names = [canonical(name) for name in raw.ch_names]
    kinds = zip(names, raw.get_channel_types(), strict=True)
    rows = [i for i, (name, kind) in enumerate(kinds) if kind == "eeg" and name in landmarks()]
    if len(rows) < 3 or raw.times[-1] < 30:
        raise rtclean.RtcleanError(
            f"{path} has too little to train on. Give 30 s or more of three or more electrodes "
            "with 10-05 names."
        )
    names, data = [names[row] for row in rows], raw.get_data(rows)
    data = data[:, : np.flatnonzero(np.diff(data).any(axis=0))[-1]]  # a run can end in zeros
    data = signal.resample_poly(data, RATE, round(raw.info["sfreq"]), axis=1, padtype="line")
    if group == "patients":
        none = np.zeros((0, len(names), BEFORE + AFTER))
        return Donor(names, data, np.zeros(0, int), none, None, data[:, :0])
    data = zero_phase(data, RATE, 0.1, None)
    slow = zero_phase(data, RATE, 0.7, 8)
    front = np.array([name.startswith(("fp", "af")) for name in names], float)
    front -= front.mean() * (not front.all())
    marker = front @ slow / (front @ front + 1e-9)
    across = [names.index(name) for name in ("f7", "f8") if name in names]
    ocular = marker**2 + (np.subtract(*slow[across]) ** 2 if len(across) == 2 else 0)
    unrest = ndimage.maximum_filter1d(ndimage.uniform_filter1d(ocular, 16), PIECE + 32)
    starts = np.arange(RATE, data.shape[1] - RATE - PIECE, 16)
    unrest = unrest[starts + PIECE // 2]
    starts = starts[unrest <= np.quantile(unrest, 0.35)]
    quiet = np.cov(slow[:, np.unique(starts[:, None] + np.arange(PIECE))])
    peaks = _peaks(marker, slow)
    fields = slow[:, peaks] - slow[:, peaks].mean(axis=0) * (not front.min() > 0)
    peaks = peaks[front @ fields > FRONTAL * np.linalg.norm(front) * np.linalg.norm(fields, axis=0)]
    blinks, sideways = _blinks(data, slow, peaks, quiet), _sideways(data, names)
    fields = prior_of(Setup(tuple(bench().rows(names)))).templates[:2].copy()
    if len(blinks):
        fields[0] = blinks[..., BEFORE].mean(axis=0)
    if sideways is not None:
        fields[1:] = sideways
    rest, taken = _without_eyes(data, quiet, fields, starts)
    return Donor(names, rest, starts, blinks, sideways, taken)


def _without_eyes(
    data: Floats, quiet: Floats, fields: Floats, starts: Indices
) -> tuple[Floats, Floats]:
    """The eyes never quite rest, and a network learns to keep whatever a background holds of them.

    So all slow activity along their `fields` goes. The mixtures put noise in its place.
    """
    quiet = quiet + quiet.diagonal().mean() * (0.1 * np.eye(len(quiet)) + 0.2)
    filters = np.linalg.solve(quiet, fields.T)
    filters = np.linalg.solve(fields @ filters, filters.T)
    low = signal.sosfiltfilt(signal.butter(2, SLOW, fs=RATE, output="sos"), data)
    pieces = zero_phase(low, RATE, 0.7, None)[:, starts[:, None] + np.arange(PIECE)]
    courses = np.tensordot(filters, pieces, 1)
    fields = np.linalg.lstsq(*(x.reshape(len(x), -1).T for x in (courses, pieces)))[0].T
    usual = np.median((pieces - np.tensordot(fields, courses, 1)).std(axis=2))
    sizes = np.quantile(courses.std(axis=2), 0.25, axis=1)
    return data - fields @ filters @ low, fields * sizes.clip(
        max=usual / np.abs(fields).max(axis=0)
    )


def _read(path: Path, group: str) -> mne.io.BaseRaw:
    if path.suffix != ".mat":
        return rtclean.read_recording(path)
    values = io.loadmat(path)
    if group == "patients":
        data, names, sfreq = -1e-6 * values["seg"][:19], PATIENTS, 200
    else:  # the files name no unit, and this one gives their EEG a usual size
        data, names, sfreq = 0.3e-6 * values[io.whosmat(path)[0][0]].T, CHILDREN, 128
    return mne.io.RawArray(data, mne.create_info(names.split(), sfreq, "eeg"))


def _peaks(marker: Floats, slow: Floats) -> Indices:
    """The large ones that resemble each other over all channels."""
    height = max(40e-6, min(5.5 * np.median(np.abs(marker)), np.quantile(marker, 0.995) / 2))
    peaks = signal.find_peaks(marker, height, distance=RATE // 3)[0]
    peaks = peaks[(peaks > RATE) & (peaks < len(marker) - RATE)]
    if len(peaks) < FEWEST_BLINKS:
        return peaks
    shapes = slow[:, peaks[:, None] + np.arange(-14, 20)].swapaxes(0, 1).reshape(len(peaks), -1)
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True)
    usual = np.median(shapes, axis=0)
    return peaks[shapes @ usual > 0.65 * np.linalg.norm(usual)]


def _blinks(data: Floats, slow: Floats, peaks: Indices, quiet: Floats) -> Floats:
    """Each with only the few directions and waveforms that stand out of the background."""
    if len(peaks) < FEWEST_BLINKS:
        return np.zeros((0, len(data), BEFORE + AFTER))
    within = slow[:, (peaks[:, None] + np.arange(-24, 40)).ravel()]
    within = within / np.linalg.norm(within, axis=0).clip(np.linalg.norm(within, axis=0).mean())
    quiet = quiet + 0.02 * quiet.diagonal().mean() * np.eye(len(quiet))
    filters = linalg.eigh(within @ within.T, quiet)[1][:, -min(2, (len(data) + 4) // 5) :]
    courses = zero_phase(filters.T @ data, RATE, 0.01, 18)
    cuts = courses[:, peaks[:, None] + np.arange(-BEFORE, AFTER)].swapaxes(0, 1)
    cuts = cuts - cuts[..., :12].mean(axis=2, keepdims=True)
    cuts *= np.interp(np.arange(BEFORE + AFTER), [0, 16, 90, BEFORE + AFTER], [0, 1, 1, 0])
    left, sizes, right = np.linalg.svd(cuts.reshape(len(peaks), -1), full_matrices=False)
    rank = min(4, len(peaks) // 6)
    return quiet @ filters @ (left[:, :rank] * sizes[:rank] @ right[:rank]).reshape(cuts.shape)


def _sideways(data: Floats, names: list[str]) -> Floats | None:
    """The median field of the largest steps that are opposite at the two temples."""
    sides = np.isin(names, ["f7", "af7", "ft7"]) * 1.0 - np.isin(names, ["f8", "af8", "ft8"])
    if not sides.min() < 0 < sides.max():
        return None
    means = ndimage.uniform_filter1d(data, 10)
    steps = means[:, 14:] - means[:, :-14]
    course = sides @ steps
    peaks = signal.find_peaks(np.abs(course), 4 * np.median(np.abs(course)), distance=RATE // 4)[0]
    lengths = np.linalg.norm(steps[:, peaks] - steps[:, peaks].mean(axis=0), axis=0)
    peaks = peaks[np.abs(course[peaks]) > LATERAL * np.linalg.norm(sides) * lengths]
    if len(peaks) < FEWEST_BLINKS:
        return None
    field = np.median(steps[:, peaks] / course[peaks], axis=1)
    halves = [(side * sides > 0) @ (side * (field - np.median(field))) for side in (1, -1)]
    return field / np.abs(field).max() if min(halves) > max(halves) / 2 else None  # else a pop


def _lids(runs: Iterable[Floats]) -> Iterator[Floats]:
    for run in runs:
        slow = zero_phase(run[None], RATE, 0.7, 8)
        blinks = _blinks(run[None], slow, _peaks(slow[0], slow), np.eye(1))[:, 0]
        if len(blinks) and (height := np.median(blinks.max(axis=1))) > 100e-6:
            yield blinks / height
