"""rtclean beside its peers on many people: the median, and the 90th percentile in brackets.

The figures left, lost and locked are those of peers.py. Each method is fitted on a person's first
run or half, and scored on the second. Restless children blink too seldom for those figures:

grown   by how much a channel's half second is larger after cleaning than before, as a root mean
        square over all of them, in percent of the median half second.

rtclean's constants were chosen on the first, third, fifth person and so on of each group. The
others are "held out".
"""

import warnings
from collections.abc import Iterator
from pathlib import Path

import mne
import numpy as np
import peers
import study
from joblib import Parallel, delayed
from peers import Case, Raw
from scipy import io

import rtclean
from rtclean.base.arrays import Floats

CAP = "Fp1 Fp2 F3 F4 C3 C4 P3 P4 O1 O2 F7 F8 T7 T8 P7 P8 Fz Cz Pz"
VOLTS_A_COUNT = 0.3e-6  # the children's files name no unit; this gives their EEG a usual size
GROUPS = {"adults64": "*R03.edf", "children19": "*.mat", "muse4": "*.csv"}
METHODS = [name for name in peers.METHODS if "linear" not in name]


def as_saved(path: Path) -> Raw:
    if path.suffix == ".edf":
        return rtclean.read_recording(path)
    if path.suffix == ".mat":
        counts = io.loadmat(path)[io.whosmat(path)[0][0]].T
        return mne.io.RawArray(counts * VOLTS_A_COUNT, mne.create_info(CAP.split(), 128, "eeg"))
    raw = rtclean.read_recording(path).pick(["TP9", "AF7", "AF8", "TP10"])
    return raw.apply_function(np.negative)  # against the forehead, blinks point down


def case_of(path: Path) -> Case:
    raw = study.causally_filtered(as_saved(path))
    if path.suffix == ".edf":
        second = as_saved(path.with_name(path.name.replace("R03", "R04")))
        return Case(path.stem, raw, study.causally_filtered(second), "Fp1")
    return peers.halves(path.stem, raw, raw.ch_names[0])


def half_seconds(data: Floats, raw: Raw) -> Floats:
    """Each sensor's root mean square in each."""
    size, picked = int(raw.info["sfreq"] / 2), data[peers.sensors(raw)]
    windows = np.lib.stride_tricks.sliding_window_view(picked, size, axis=1)[:, ::size]
    return np.linalg.norm(windows, axis=2) / np.sqrt(size)


def figures(path: Path, method: str) -> Floats:
    mne.set_log_level("ERROR")
    warnings.simplefilter("ignore")
    case = case_of(path)
    if path.parent.name in GROUPS:
        return peers.score(case, peers.METHODS[method], 2)
    data = case.test.get_data()
    clean = peers.METHODS[method](case.calibration, case.marker)(data)
    before, after = half_seconds(data, case.test), half_seconds(clean, case.test)
    return 100 * np.sqrt([np.mean(np.maximum(after - before, 0) ** 2)]) / np.median(before)


def rows(groups: dict[str, dict[str, Floats]], methods: list[str]) -> Iterator[list[object]]:
    def cell(people: Floats) -> str:
        return " / ".join(f"{a:.0f} ({b:.0f})" for a, b in np.percentile(people, [50, 90], 0).T)

    for name, scores in groups.items():
        yield [name, len(scores["rtclean"]), *(cell(scores[method]) for method in methods)]


def main(folder: Path, quick: bool) -> None:
    methods, scores = ["rtclean", "SSP"] if quick else METHODS, {}
    for group, pattern in (GROUPS | {"restless19": "*.mat"}).items():
        paths = sorted((folder / "people" / group).glob(pattern))[: 2 if quick else None]
        if not (quick and group == "adults64"):
            scores[group] = {
                method: np.array(Parallel(-1)(delayed(figures)(path, method) for path in paths))
                for method in methods
            }
    restless = scores.pop("restless19")
    pooled = {
        name: {m: np.vstack([group[m][part] for group in scores.values()]) for m in methods}
        for name, part in (("All", slice(None)), ("Held out", slice(1, None, 2)))
    }
    header = ["Group", "People", *methods]
    study.table("left / lost / locked", header, list(rows(scores | pooled, methods)))
    held_out = {method: values[1::2] for method, values in restless.items()}
    study.table(
        "grown", header, list(rows({"restless19": restless, "Held out": held_out}, methods))
    )

    checks, others = study.Checks(), [m for m in methods if "rtclean" not in m]
    for name, column, people in (
        ("lost", 1, pooled["Held out"]),
        ("locked", 2, pooled["Held out"]),
        ("grown", 0, held_out),
    ):
        ours, *theirs = (np.median(people[m][:, column]) for m in ("rtclean", *others))
        checks.at_most(f"Held out: {name}, against the best peer", ours, min(theirs))
    checks.finish()


if __name__ == "__main__":
    study.add_recordings(options := study.parser(__doc__), required=True)
    arguments = options.parse_args()
    main(arguments.recordings, arguments.quick)
