"""Cross-validated decoding before and after cleaning, on public recordings.

Left or right fist is decoded by CSP and LDA from 8 to 30 Hz, and by LDA from the slow potentials,
leaving out one run at a time. The model is calibrated on a run that is not decoded. The visual
response is told from the second before the stimulus, and a speller's P300 from its other flashes.
Intervals are Wilson's, at 95%.

The target of the fist task appears on the side to be moved, so gaze can give the label away. The
rows that decode from the eye currents alone show by how much.
"""

import warnings
from pathlib import Path

import mne
import numpy as np
import study
from scipy import io
from scipy.stats import binom, binomtest
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import LeaveOneGroupOut, cross_val_predict
from sklearn.pipeline import make_pipeline

import rtclean
from rtclean.base.arrays import Floats, Mask

TASKS = {"moved": (3, 7, 11), "imagined": (4, 8, 12)}


def fitted(raw: mne.io.BaseRaw) -> dict[str, rtclean.Model]:
    return {"clean": rtclean.calibrate(raw), "all": rtclean.calibrate(raw, remove="all")}


def versions(models: dict[str, rtclean.Model], raw: mne.io.BaseRaw) -> dict[str, Floats]:
    eeg = mne.pick_types(raw.info, eeg=True)
    cleaners = {name: model.cleaner() for name, model in models.items()}
    found = {name: cleaner.process(raw.get_data())[eeg] for name, cleaner in cleaners.items()}
    return found | {"raw": raw.get_data(eeg), "eyes": cleaners["clean"].artifact_currents[:2]}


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


def row(name: str, results: dict[str, Mask], checks: study.Checks | None) -> list[object]:
    """With `checks`, neither kind of cleaning may lose significantly, by McNemar's test."""

    def accuracy(correct: Mask | None) -> str:
        if correct is None:
            return ""
        low, high = binomtest(int(correct.sum()), len(correct)).proportion_ci(method="wilson")
        return f"{correct.mean():.0%} ({low:.0%} to {high:.0%})"

    for version in ("clean", "all") if checks else ():
        differ = results[version] != results["raw"]
        spoilt = int(results["raw"][differ].sum())
        chance = binom.sf(spoilt - 1, differ.sum(), 0.5)
        checks.at_least(f"{name}, {version}: p of a loss", chance, 0.05)
    cells = (accuracy(results.get(version)) for version in ("raw", "clean", "all", "eyes"))
    return [name, len(results["raw"]), *cells]


def fists(folder: Path, checks: study.Checks) -> list[list[object]]:
    def read(run: int) -> mne.io.BaseRaw:
        return study.causally_filtered(
            rtclean.read_recording(folder / f"eegmmidb-s001/S001R{run:02}.edf")
        )

    models, rows = fitted(read(5)), []
    for task, runs in TASKS.items():
        rhythm, slow, labels, groups = (
            {"raw": [], "clean": [], "all": []},
            {"raw": [], "clean": [], "all": [], "eyes": []},
            [],
            [],
        )
        for run in runs:
            raw = read(run)
            sfreq, cued = raw.info["sfreq"], raw.annotations.description != "T0"
            onsets = raw.annotations.onset[cued]
            labels += list(raw.annotations.description[cued] == "T1")
            groups += [run] * len(onsets)
            for name, data in versions(models, raw).items():
                slow[name].append(slow_features(data, sfreq, onsets, 1.2))
                if name in rhythm:
                    banded = mne.filter.filter_data(data, sfreq, 8, 30)
                    rhythm[name].append(epochs(banded, sfreq, onsets, 0.5, 3.5))
        for kind, features in (("CSP, 8-30 Hz", rhythm), ("slow potentials", slow)):
            results = {
                n: hits(np.concatenate(f), np.array(labels), np.array(groups))
                for n, f in features.items()
            }
            rows.append(
                row(f"Fist {task}: {kind}", results, checks if features is rhythm else None)
            )
    return rows


def visual(folder: Path, checks: study.Checks) -> list[object]:
    raw = study.causally_filtered(rtclean.read_recording(folder / "eeglab-sample/eeglab_data.set"))
    shown = raw.annotations.onset[raw.annotations.description == "square"]
    shown = shown[(shown > 1.5) & (shown < raw.times[-1] - 1)]
    onsets, labels = np.append(shown, shown - 1.0), np.arange(2 * len(shown)) < len(shown)
    groups = np.tile(np.arange(len(shown)) * 5 // len(shown), 2)
    data = versions(fitted(raw), raw)
    results = {
        n: hits(slow_features(d, raw.info["sfreq"], onsets, 0.6), labels, groups)
        for n, d in data.items()
    }
    return row("Visual response: slow potentials", results, checks)


def speller(path: Path, checks: study.Checks) -> list[object]:
    """All flashes of the target, and as many of the others. The model sees no label."""
    stored = io.loadmat(path)
    info = mne.create_info(["Fz", "C3", "Cz", "C4", "Pz", "PO7", "Oz", "PO8"], 250, "eeg")
    raw, flashes = (
        study.causally_filtered(mne.io.RawArray(stored["y"].T * 1e-6, info)),
        stored["trig"][:, 0],
    )
    attended, others = np.flatnonzero(flashes > 0), np.flatnonzero(flashes < 0)
    chosen = np.sort([*attended, *np.random.default_rng(0).choice(others, len(attended), False)])
    groups = np.arange(len(chosen)) * 5 // len(chosen)
    results = {
        name: hits(slow_features(data, 250, chosen / 250, 0.6), flashes[chosen] > 0, groups)
        for name, data in versions(fitted(raw), raw).items()
    }
    return row(f"P300 speller, {path.stem}", results, checks)


if __name__ == "__main__":
    study.add_recordings(options := study.parser(__doc__), required=True)
    arguments, checks = options.parse_args(), study.Checks()
    mne.set_log_level("ERROR")
    warnings.simplefilter("ignore")
    table = fists(arguments.recordings, checks)
    if not arguments.quick:
        table.append(visual(arguments.recordings, checks))
        table += [speller(p, checks) for p in sorted(arguments.recordings.glob("gtec-p300/*.mat"))]
    header = ["Task", "Trials", "Raw", "Clean", "With all removed", "Eye currents alone"]
    study.table("Accuracy", header, table)
    checks.finish()
