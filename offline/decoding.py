"""Cross-validated decoding before and after cleaning, on public recordings.

Left or right fist is decoded by CSP and LDA from 8 to 30 Hz, and by LDA from the slow potentials,
leaving out one run at a time. The model is calibrated on a run that is not decoded. The visual
response is told from the second before the stimulus. Intervals are Wilson's, at 95%.

The target of the fist task appears on the side to be moved, so gaze can give the label away. The
rows that decode from the eye currents alone show by how much.
"""

from pathlib import Path

import mne
import numpy as np
import study
from scipy.stats import binomtest
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import LeaveOneGroupOut, cross_val_predict
from sklearn.pipeline import make_pipeline

import rtclean
from rtclean.base.arrays import Floats, Mask

TASKS = {"moved": (3, 7, 11), "imagined": (4, 8, 12)}


def versions(model: rtclean.Model, raw: mne.io.BaseRaw) -> dict[str, Floats]:
    cleaner, eeg = model.cleaner(), mne.pick_types(raw.info, eeg=True)
    clean = cleaner.process(raw.get_data())
    return {"raw": raw.get_data(eeg), "clean": clean[eeg], "eyes": cleaner.artifact_currents[:2]}


def epochs(data: Floats, sfreq: float, onsets: Floats, start: float, stop: float) -> Floats:
    lags = np.arange(round(start * sfreq), round(stop * sfreq))
    return data[:, np.round(onsets * sfreq).astype(int)[:, None] + lags].transpose(1, 0, 2) * 1e6


def slow_features(data: Floats, sfreq: float, onsets: Floats, length: float) -> Floats:
    """Each channel's mean in six windows, against the 0.2 s before the onset."""
    cut = epochs(data, sfreq, onsets, 0, length) - epochs(data, sfreq, onsets, -0.2, 0).mean(
        2, keepdims=True
    )
    return np.hstack([part.mean(axis=2) for part in np.array_split(cut, 6, axis=2)])


def hits(features: Floats, labels: Mask, groups: Floats) -> Mask:
    steps = [mne.decoding.CSP(4, reg=0.05)] * (features.ndim == 3)
    decoder = make_pipeline(*steps, LinearDiscriminantAnalysis("lsqr", "auto"))
    return (
        cross_val_predict(decoder, features, labels, groups=groups, cv=LeaveOneGroupOut()) == labels
    )


def row(name: str, results: dict[str, Mask]) -> list[object]:
    def accuracy(correct: Mask | None) -> str:
        if correct is None:
            return ""
        low, high = binomtest(int(correct.sum()), len(correct)).proportion_ci(method="wilson")
        return f"{correct.mean():.0%} ({low:.0%} to {high:.0%})"

    gained, spoilt = (
        int(np.sum(results[a] & ~results[b])) for a, b in (("clean", "raw"), ("raw", "clean"))
    )
    chance = binomtest(gained, gained + spoilt).pvalue if gained + spoilt else 1.0  # McNemar's test
    return [
        name,
        len(results["raw"]),
        *(accuracy(results.get(v)) for v in ("raw", "clean", "eyes")),
        chance,
    ]


def fists(folder: Path, targets: study.Targets) -> list[list[object]]:
    def read(run: int) -> mne.io.BaseRaw:
        return study.causally_filtered(
            rtclean.read_recording(folder / f"eegmmidb-s001/S001R{run:02}.edf")
        )

    model, rows = rtclean.calibrate(read(5)), []
    for task, runs in TASKS.items():
        rhythm, slow, labels, groups = (
            {"raw": [], "clean": []},
            {"raw": [], "clean": [], "eyes": []},
            [],
            [],
        )
        for run in runs:
            raw = read(run)
            sfreq, cued = raw.info["sfreq"], raw.annotations.description != "T0"
            onsets = raw.annotations.onset[cued]
            labels += list(raw.annotations.description[cued] == "T1")
            groups += [run] * len(onsets)
            for name, data in versions(model, raw).items():
                slow[name].append(slow_features(data, sfreq, onsets, 1.2))
                if name in rhythm:
                    banded = mne.filter.filter_data(data, sfreq, 8, 30)
                    rhythm[name].append(epochs(banded, sfreq, onsets, 0.5, 3.5))
        for kind, features in (("CSP, 8-30 Hz", rhythm), ("slow potentials", slow)):
            results = {
                n: hits(np.concatenate(f), np.array(labels), np.array(groups))
                for n, f in features.items()
            }
            rows.append(row(f"Fist {task}: {kind}", results))
            if features is rhythm:
                targets.at_least(f"{rows[-1][0]}: p of a difference", rows[-1][-1], 0.05)
    return rows


def visual(folder: Path, targets: study.Targets) -> list[object]:
    raw = study.causally_filtered(rtclean.read_recording(folder / "eeglab-sample/eeglab_data.set"))
    shown = raw.annotations.onset[raw.annotations.description == "square"]
    shown = shown[(shown > 1.5) & (shown < raw.times[-1] - 1)]
    onsets, labels = np.append(shown, shown - 1.0), np.arange(2 * len(shown)) < len(shown)
    groups = np.tile(np.arange(len(shown)) * 5 // len(shown), 2)
    data = versions(rtclean.calibrate(raw), raw)
    results = {
        n: hits(slow_features(d, raw.info["sfreq"], onsets, 0.6), labels, groups)
        for n, d in data.items()
    }
    result = row("Visual response: slow potentials", results)
    targets.at_least(f"{result[0]}: p of a difference", result[-1], 0.05)
    return result


if __name__ == "__main__":
    study.add_recordings(options := study.parser(__doc__), required=True)
    arguments, goals = options.parse_args(), study.Targets()
    mne.set_log_level("ERROR")
    table = fists(arguments.recordings, goals)
    if not arguments.quick:
        table.append(visual(arguments.recordings, goals))
    study.table("Accuracy", ["Task", "Trials", "Raw", "Clean", "Eye currents alone", "p"], table)
    goals.finish()
