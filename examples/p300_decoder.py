"""Decode a P300 speller live with pyRiemann, from what `rtclean run` publishes.

    python examples/p300_decoder.py prepare [S1.mat]    # writes train.fif and test.fif
    python examples/p300_decoder.py live P300           # from the streams of that name
    python examples/p300_decoder.py offline             # the same, from test.fif

docs/tutorial.md has all the steps. The session is simulated, or a file of g.tec's BR41N.IO set. A
loose electrode is simulated in its second half. A trial is held back if rtclean does not trust the
second about it, in the decoder's band.
"""

import sys
from collections.abc import Iterator

import mne
import numpy as np
import pylsl
from pyriemann.estimation import XdawnCovariances
from pyriemann.tangentspace import TangentSpace
from scipy.io import loadmat
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import balanced_accuracy_score, roc_auc_score
from sklearn.pipeline import Pipeline, make_pipeline

import rtclean
from rtclean.simulate import eeg_info, simulate

CHANNELS, SFREQ = ["Fz", "C3", "Cz", "C4", "Pz", "PO7", "Oz", "PO8"], 250
LENGTH, STEP = 175, 5  # samples: 0.7 s from the flash, thinned to 50 Hz, which the low-pass allows
BAND = 1, 15  # Hz, as in `rtclean run --bands p300=1-15`
# Chosen on three BR41N.IO spellers: the 0.7 of feedback holds back many trials that decode well.
LEAST_TRUST = 0.3
JUDGED = 212  # samples from the flash to the end of the second that has the trial in its middle
PATIENCE = 5.0  # s of silence that end the session

#: Its clean signal in microvolts, its trust, and whether it was a target.
Trial = tuple[np.ndarray, float, bool]


def simulated() -> tuple[np.ndarray, np.ndarray]:
    """Five flashes a second, of which one in six is a target, with a P300 of 8 microvolts."""
    info, rng = eeg_info(SFREQ), np.random.default_rng(0)
    info = mne.pick_info(info, [info.ch_names.index(name) for name in CHANNELS])
    data = simulate(160, info).raw.get_data("eeg")
    codes, times = np.zeros(data.shape[1]), np.arange(LENGTH) / SFREQ
    flashes = np.arange(SFREQ, len(codes) - SFREQ, SFREQ // 5)
    codes[flashes] = np.where(rng.uniform(size=len(flashes)) < 1 / 6, 1, -1)
    wave = np.convolve(codes > 0, 8e-6 * np.exp(-0.5 * ((times - 0.32) / 0.06) ** 2))
    return data + np.outer([0.3, 0.6, 0.9, 0.6, 1, 0.4, 0.3, 0.4], wave[: len(codes)]), codes


def stored(path: str) -> tuple[np.ndarray, np.ndarray]:
    """The EEG in volts; and 1 at the flash of a target, and -1 at any other."""
    arrays = loadmat(path)
    return 1e-6 * arrays["y"].T, arrays["trig"][:, 0]


def prepare(data: np.ndarray, codes: np.ndarray) -> None:
    raw = mne.io.RawArray(data, mne.create_info(CHANNELS, SFREQ, "eeg"))
    flashes = np.flatnonzero(codes)
    names = np.where(codes[flashes] > 0, "target", "other")
    raw.set_annotations(mne.Annotations(flashes / SFREQ, 0, names))
    middle, rng = raw.times[raw.n_times // 2], np.random.default_rng(0)
    for start in range(raw.n_times // 2 + 20 * SFREQ, raw.n_times - 10 * SFREQ, 25 * SFREQ):
        loose = slice(start, start + 2 * SFREQ)  # simulated: Pz loses contact for 2 s
        raw["Pz", loose] = raw["Pz", loose][0] + 30e-6 * rng.normal(size=2 * SFREQ).cumsum()
    raw.copy().crop(0, middle).save("train.fif")
    raw.copy().crop(middle).save("test.fif")


def trials_of_file(path: str) -> Iterator[Trial]:
    """A cleaner gives the same numbers as the engine. It is asked as often as the bands are."""
    raw, cleaner = mne.io.read_raw(path), rtclean.load_model("p300.rtclean").cleaner()
    period, parts, trust = round(SFREQ / 10), [], []
    for start in range(0, raw.n_times - period + 1, period):
        parts.append(1e6 * cleaner.process(raw.get_data(start=start, stop=start + period)))
        trust.append(cleaner.trust(band=BAND))
    clean, (events, codes) = np.hstack(parts), mne.events_from_annotations(raw)
    for start, _, code in events - [raw.first_samp, 0, 0]:
        if start + JUDGED < clean.shape[1]:
            judged = trust[max(start + JUDGED, SFREQ - 1) // period]  # the first second has none
            yield clean[:, start : start + LENGTH], judged, code == codes["target"]


def trials_of_stream(name: str) -> Iterator[Trial]:
    """Each as soon as the bands' stream, which follows the clean one, has judged it."""
    print(f"Waiting for {name}.", flush=True)
    markers, bands, signal = (Recent(f"{name}-{kind}") for kind in ("markers", "bands", "clean"))
    while bands.pull(PATIENCE):
        signal.pull(0)
        markers.pull(0)
        while markers.stamps:
            start = markers.stamps[0] - 0.5 / SFREQ
            end, judged = start + LENGTH / SFREQ, start + JUDGED / SFREQ
            if min(signal.stamps[-1:] or [0]) < end or bands.stamps[-1] < judged:
                break
            is_target = markers.rows.pop(0)[0] == "target"
            markers.stamps.pop(0)
            _power, _change, trust = bands.cut(judged, np.inf)[0]
            yield signal.cut(start, end).T, trust, is_target


class Recent:
    """An LSL stream's samples that have not been used yet."""

    def __init__(self, name: str) -> None:
        (found, *_) = pylsl.resolve_byprop("name", name)
        self._inlet, self.rows, self.stamps = pylsl.StreamInlet(found), [], []
        self._inlet.open_stream()

    def pull(self, timeout: float) -> bool:
        rows, stamps = self._inlet.pull_chunk(timeout, 10_000, min_samples=1)
        self.rows += rows
        self.stamps += stamps
        return bool(stamps)

    def cut(self, start: float, end: float) -> np.ndarray:
        """The samples between two times. Earlier ones are forgotten."""
        first, last = np.searchsorted(self.stamps, [start, end])
        del self.rows[:first], self.stamps[:first]
        return np.array(self.rows[: last - first])


def is_usable(trial: Trial) -> bool:
    return trial[0].shape[1] == LENGTH and trial[1] >= LEAST_TRUST


def trained() -> Pipeline:
    signals, _, labels = zip(*filter(is_usable, trials_of_file("train.fif")), strict=True)
    decoder = make_pipeline(
        XdawnCovariances(3, estimator="oas"),
        TangentSpace(),
        LogisticRegression(class_weight="balanced"),
    )
    return decoder.fit(np.array(signals)[:, :, ::STEP], labels)


def decode(decoder: Pipeline, trials: Iterator[Trial]) -> None:
    scores, labels, n_held = [], [], 0
    for trial in trials:
        if is_usable(trial):
            scores.append(decoder.decision_function(trial[0][None, :, ::STEP])[0])
            labels.append(trial[2])
        else:
            n_held += 1
    accuracy = balanced_accuracy_score(labels, np.array(scores) > 0)
    print(
        f"{len(labels)} trials decoded, {n_held} held back. Balanced accuracy {accuracy:.1%}, "
        f"AUC {roc_auc_score(labels, scores):.3f}."
    )


if __name__ == "__main__":
    mne.set_log_level("ERROR")
    match sys.argv[1:]:
        case ["prepare"]:
            prepare(*simulated())
        case ["prepare", path]:
            prepare(*stored(path))
        case ["offline"]:
            decode(trained(), trials_of_file("test.fif"))
        case ["live", name]:
            decode(trained(), trials_of_stream(name))
        case _:
            sys.exit(__doc__)
