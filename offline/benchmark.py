"""Speed and memory of cleaning and calibration, each beside its baseline. The data are simulated.

Cleaning is timed on one BLAS thread, as it runs live. Each calibration runs in a new process, so
that it pays for its lead fields, and its peak memory is that process's. The template head's
factorisation is on disk, as after a user's first calibration; "first" is timed without it.
"""

import itertools
import multiprocessing
import os
import subprocess
import sys
import tempfile
import threading
import time
import timeit
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import mne
import numpy as np
import psutil
import study
from peers import ASR_CUTOFF
from threadpoolctl import threadpool_limits

import rtclean
from rtclean.base.arrays import Floats
from rtclean.base.methods import DISTURBANCES
from rtclean.calibration import calibrate
from rtclean.io.writing import write_recording
from rtclean.model.cleaned_raw import CleanedRaw
from rtclean.simulate import eeg_info, meg_info, simulate

mne.set_log_level("ERROR")
ICA_SCRIPT = """
import sys, mne
raw = mne.io.read_raw(sys.argv[1], preload=True)
ica = mne.preprocessing.ICA(25, method="picard", random_state=int(sys.argv[3]))
ica.fit(high := raw.copy().filter(1.0, None))
ica.exclude = ica.find_bads_eog(high, "Fp1")[0]
ica.apply(raw).save(sys.argv[2], overwrite=True)
"""


def per_chunk(works: list[Callable[[Floats], object]], data: Floats, count: int = 500) -> Floats:
    """The least processor time, of several rounds, for consecutive chunks of 10 samples."""
    chunks = [data[:, start : start + 10].copy() for start in range(0, 10 * count, 10)]

    def run(work: Callable[[Floats], object]) -> None:
        for chunk in chunks:
            work(chunk)

    timed = partial(timeit.timeit, timer=time.process_time)
    with threadpool_limits(1):
        rounds = [[timed(partial(run, work), number=1) for work in works] for _ in range(7)]
    return np.min(rounds, axis=0) / count


def removing_all(
    model: rtclean.Model,
    raw: mne.io.BaseRaw,
    most: float,
    rows: list[list[object]],
    checks: study.Checks,
) -> None:
    """As shares of a core: the time of the work, over the time that the data last."""
    removing = replace(model, artifact=replace(model.artifact, remove=DISTURBANCES))
    data, count = raw.get_data(), len(model.artifact.sensors)
    for name, chunks in (("artifact-free", data), ("disturbed", disturbed(raw, data))):
        works = [removing.cleaner().process, model.cleaner().process]
        ours, plain = per_chunk(works, chunks) * raw.info["sfreq"] / 10
        title = f"Removing all from {count} channels at {raw.info['sfreq']:g} Hz, {name}"
        rows.append([title, f"{ours:.1%} of a core", f"default: {plain:.1%}"])
        checks.at_most(f"{title}: share of a core", ours, most)


def with_quality(
    model: rtclean.Model, data: Floats, rows: list[list[object]], checks: study.Checks
) -> None:
    """At 1 kHz, with the quality read ten times a second as the engine does."""
    cleaner, numbers = model.cleaner(), itertools.count(1)

    def work(chunk: Floats) -> object:
        cleaner.process(chunk)
        return next(numbers) % 10 or cleaner.quality

    both, alone = per_chunk([work, model.cleaner().process], data)
    title = f"{len(model.artifact.sensors)} channels × 10 samples, with the quality"
    rows.append([title, f"{both * 1e6:.1f} µs", f"without: {alone * 1e6:.1f} µs"])
    checks.at_most(f"{title}, over the time without", both / alone, 1.5)


def disturbed(raw: mne.io.BaseRaw, data: Floats) -> Floats:
    """With hum, and with muscle and movement on all sensors all the time: the costliest case.

    They swell and fade twice a second, since a steady disturbance comes to count as usual.
    """
    rng, count = np.random.default_rng(0), len(mne.pick_types(raw.info, meg=True, eeg=True))
    times = np.arange(data.shape[1]) / raw.info["sfreq"]
    waves = [np.sin(2 * np.pi * hertz * times) for hertz in (50, 1.3, 3.1)]
    extra = rng.normal(0, 2, (count, 6)) @ np.vstack([waves, rng.normal(size=(3, len(times)))])
    extra *= 0.2 + 3 * np.sin(2 * np.pi * times) ** 8
    return data + np.pad(extra, [(0, len(data) - count), (0, 0)]) * data.std(axis=1, keepdims=True)


def measured(job: str, path: Path, repeats: int, seed: int) -> tuple[float, float]:
    """Seconds and peak bytes of one job on a file, played `repeats` times over."""
    raw = mne.concatenate_raws([mne.io.read_raw(path) for _ in range(repeats)]).set_annotations(
        None
    )
    if job not in ("calibrate", "clean"):
        raw.load_data()
    if job == "first":
        os.environ["XDG_CACHE_HOME"] = tempfile.mkdtemp(dir=path.parent)
    if job == "ica":
        __import__("picard")
        raw.filter(1.0, None)
    peak, done = 0, threading.Event()

    def watch() -> None:
        nonlocal peak
        while not done.wait(0.03):
            peak = max(peak, psutil.Process().memory_info().rss)

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    start = time.perf_counter()
    if job == "ica":
        mne.preprocessing.ICA(25, method="picard", random_state=seed).fit(raw)
    elif job == "clean":
        model = rtclean.load_model(path.with_suffix(".rtclean"))
        write_recording(CleanedRaw(raw, model), path.with_name("clean.fif"), overwrite=True)
    else:
        model = calibrate(raw)
    seconds = time.perf_counter() - start
    if job.startswith("calibrate"):
        model.save(path.with_suffix(".rtclean"))
    done.set()
    watcher.join()
    return seconds, peak


def apart(job: str, path: Path, repeats: int = 1, seed: int = 0) -> tuple[float, float]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measured, job, path, repeats, seed).result()


def whole_programs(path: Path, seed: int) -> list[float]:
    """Seconds from start to exit of `rtclean clean`, and of what an MNE user would write."""
    output = path.with_name("whole_raw.fif")
    ours = "-m", "rtclean", "clean", path, "-o", output, "--overwrite"
    commands = [
        [sys.executable, *map(str, c)] for c in (ours, ("-c", ICA_SCRIPT, path, output, seed))
    ]
    run = partial(subprocess.run, check=True, capture_output=True)
    return [timeit.timeit(partial(run, command), number=1) for command in commands]


def eeg(
    folder: Path,
    recordings: Path | None,
    quick: bool,
    rows: list[list[object]],
    checks: study.Checks,
) -> None:
    from meegkit.asr import ASR

    raw, origin = simulate(120, eeg_info(160.0)).raw.pick("eeg"), "simulated"
    if recordings:  # ICA's time depends on the data
        raw, origin = rtclean.read_recording(recordings / "eegmmidb-s001/S001R03.edf"), "real"
    study.causally_filtered(raw).save(path := folder / "eeg_raw.fif")
    jobs = ["calibrate loaded", "ica", *["first"] * (not quick)]
    seeds = range(1 if quick else 7)  # ICA's time also depends on its random start
    ours, theirs, *others = np.median([[apart(j, path, seed=s)[0] for j in jobs] for s in seeds], 0)
    title = f"Calibrate 64 channels × 2 min ({origin})"
    rows.append([title, f"{ours:.2f} s", f"Picard ICA: {theirs:.2f} s"])
    rows += [
        [f"The same: {job}", f"{t:.2f} s", ""] for job, t in zip(jobs[2:], others, strict=True)
    ]
    checks.at_most("Calibration over Picard ICA", ours / theirs, 0.5)
    ours, theirs = np.median([whole_programs(path, seed) for seed in seeds[:3]], 0)
    rows.append(
        ["rtclean clean on that, no model", f"{ours:.1f} s", f"MNE, Picard: {theirs:.1f} s"]
    )
    checks.at_most("rtclean clean over a script with Picard ICA", ours / theirs, 0.5)

    data, asr = raw.get_data(), ASR(sfreq=raw.info["sfreq"], cutoff=ASR_CUTOFF)
    asr.fit(data * 1e6)
    cleaner = rtclean.load_model(path.with_suffix(".rtclean")).cleaner()
    ours, theirs = per_chunk([cleaner.process, lambda chunk: asr.transform(chunk * 1e6)], data, 100)
    rows.append(
        ["Clean 64 channels × 10 samples", f"{ours * 1e6:.1f} µs", f"ASR: {theirs * 1e6:.0f} µs"]
    )
    checks.at_least("ASR over Cleaner.process", theirs / ours, 200)
    raw = simulate(12, eeg_info(1000.0)).raw.pick("eeg")
    with_quality(model := calibrate(raw), raw.get_data(), rows, checks)
    removing_all(model, raw, 0.1, rows, checks)


def meg(folder: Path, quick: bool, rows: list[list[object]], checks: study.Checks) -> None:
    seconds = 12 if quick else 300
    raw = simulate(seconds, meg_info(1000.0)).raw
    raw.save(path := folder / "meg_raw.fif")
    data, info = raw.get_data(stop=12000), raw.info
    start = mne.io.RawArray(data, info)
    del raw
    took, peak = apart("calibrate loaded", path)
    rows.append(
        [
            f"Calibrate 306 channels × {seconds} s, 1 kHz, loaded",
            f"{took:.1f} s, {peak / 1e9:.2f} GB",
            "",
        ]
    )
    checks.at_most("Large calibration, s", took, 60)
    checks.at_most("Large calibration, GB", peak / 1e9, 2)

    cleaner = rtclean.load_model(path.with_suffix(".rtclean")).cleaner()
    dense = np.random.default_rng(0).normal(size=(306, 306))
    ours, theirs = per_chunk([cleaner.process, lambda chunk: dense @ chunk[:306]], data)
    rows.append(
        [
            "Clean 306 channels × 10 samples",
            f"{ours * 1e6:.1f} µs",
            f"dense product: {theirs * 1e6:.1f} µs",
        ]
    )
    checks.at_most("Cleaner.process over the dense product", ours / theirs, 1)
    learning = rtclean.AutoCleaner(info, path.with_suffix(".rtclean"))
    ours, theirs = per_chunk([learning.process, lambda chunk: dense @ chunk[:306]], data, 1200)
    rows.append(["The same, learning", f"{ours * 1e6:.1f} µs", f"dense: {theirs * 1e6:.1f} µs"])
    checks.at_most("AutoCleaner.process over the dense product", ours / theirs, 2)
    with_quality(model := rtclean.load_model(path.with_suffix(".rtclean")), data, rows, checks)
    removing_all(model, start, 0.4, rows, checks)
    cleaner = rtclean.load_model(path.with_suffix(".rtclean")).cleaner()
    regional = rtclean.load_model(path.with_suffix(".rtclean")).cleaner(regions="parcels")
    both, alone = per_chunk(
        [lambda x: regional.cortical_currents(regional.process(x)), cleaner.process], data
    )
    rows.append(
        ["306 channels, 68 regions", f"{both * 1e6:.1f} µs", f"alone: {alone * 1e6:.1f} µs"]
    )
    checks.at_most("With 68 regions, over Cleaner.process", both / alone, 2)
    if quick:
        return
    longer, peak = apart("calibrate", path, 10)
    rows.append(["Calibrate ten times that, from disk", f"{longer:.1f} s, {peak / 1e9:.2f} GB", ""])
    checks.at_most("Ten times the duration, over the time for one", longer / took, 10)
    (_, short), (took, long) = apart("clean", path), apart("clean", path, 4)
    rows.append(
        [
            "Clean a file of 20 min",
            f"{took:.0f} s, {long / 1e9:.2f} GB",
            f"of 5 min: {short / 1e9:.2f} GB",
        ]
    )
    checks.at_most("Memory of clean at four times the duration", long / short, 1.1)


if __name__ == "__main__":
    options = study.parser(__doc__)
    study.add_recordings(options)
    arguments, checks, table = options.parse_args(), study.Checks(), []
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        eeg(Path(scratch), arguments.recordings, arguments.quick, table, checks)
        meg(Path(scratch), arguments.quick, table, checks)
    caption = f"Each job beside its baseline, in one run on {os.cpu_count()} cores."
    study.table("speed", caption, ["Work", "rtclean", "Baseline"], table)
    checks.finish()
