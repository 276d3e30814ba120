"""`AutoCleaner` beside a calibration, on the people of people.py, by the figures of peers.py.

auto    streams the person's first part, and is scored on the second.
cold    is scored from the first sample of the second part, with nothing before it.

Then things change, by simulation: the cap turns or tilts by 10 mm, through spherical splines; the
reference moves to a point between Pz and O1 that is not recorded; or the model is the next
person's. The cleaner has the old model and has seen the old data. It gets the last minute of the
first part, changed, and is scored on the second, beside the old model and a new calibration.
"""

import warnings
from functools import partial
from pathlib import Path

import mne
import numpy as np
import peers
import people
import study
from joblib import Parallel, delayed
from peers import Case, Clean, Raw
from scipy.spatial.transform import Rotation

import rtclean
from rtclean.base.arrays import Floats

ANGLE = 0.010 / 0.095  # 10 mm on the scalp
TURNS = {"Cap turned": "z", "Cap tilted": "x"}
CHANGES = *TURNS, "New reference", "Another person's model"


def learning(raw: Raw, marker: str, lead_in: bool = True) -> Clean:
    def clean(data: Floats) -> Floats:
        cleaner = rtclean.AutoCleaner(raw.info)
        if lead_in:
            cleaner.process(raw.get_data())
        return cleaner.process(data)

    return clean


def loaded(path: Path) -> Case:
    mne.set_log_level("ERROR")
    warnings.simplefilter("ignore")
    case = people.case_of(path)
    for raw in (case.calibration, case.test):
        raw.set_montage("fsaverage_1005")
    return case


def from_nothing(path: Path) -> Floats:
    case, methods = loaded(path), (peers.ours, learning, partial(learning, lead_in=False))
    return np.concatenate([peers.score(case, method, 0) for method in methods])


def change_matrix(raw: Raw, change: str) -> Floats:
    identity = np.eye(len(raw.ch_names))
    if change == "New reference":
        return identity - identity[[raw.ch_names.index(name) for name in ("Pz", "O1")]].mean(axis=0)
    if change not in TURNS:
        return identity
    places, turn = raw.get_montage().get_positions()["ch_pos"], TURNS[change]
    moved = Rotation.from_euler(turn, ANGLE).apply(np.array([*places.values()]) - peers.CENTRE)
    montage = mne.channels.make_dig_montage(
        dict(zip(places, moved + peers.CENTRE, strict=True)), coord_frame="head"
    )
    return peers.wrap(identity, raw).interpolate_to(montage, peers.CENTRE, "spline").get_data()


def after_change(path: Path, other: Path, change: str) -> Floats:
    """The blink left by the old model, a new calibration, and the learning."""
    case = loaded(path)
    raw, matrix = case.calibration, change_matrix(case.calibration, change)
    first, second = matrix @ raw.get_data(), matrix @ case.test.get_data()
    old = rtclean.calibrate(loaded(other).calibration if "person" in change else raw)
    cleaner = rtclean.AutoCleaner(raw.info, old)
    if "person" not in change:
        cleaner.process(raw.get_data())
    cleaner.process(first[:, -int(60 * raw.info["sfreq"]) :])
    cleaners = old.cleaner(), rtclean.calibrate(peers.wrap(first, raw)).cleaner(), cleaner
    size = partial(peers.locked_size, raw=raw, peaks=peers.blinks(case.test, case.marker)[0])
    return np.array([100 * size(each.process(second)) / size(second) for each in cleaners])


def main(folder: Path, quick: bool, only: str | None) -> None:
    checks, starts, changes = study.Checks(), [], []
    for group in ["children19"] if quick else people.GROUPS:
        paths = sorted((folder / "people" / group).glob(people.GROUPS[group]))[: 2 if quick else 99]
        if only != "changes":
            found = np.mean(Parallel(-1)(map(delayed(from_nothing), paths)), axis=0).reshape(3, 2)
            starts.append([group, len(paths), *(f"{a:.1f} / {b:.1f}" for a, b in found)])
            checks.at_most(f"{group}: auto, left", found[1, 0], found[0, 0] + 3)
            checks.at_most(f"{group}: auto, lost", found[1, 1], found[0, 1] + 7)
            checks.at_most(f"{group}: cold, left", found[2, 0], 30)
            checks.at_most(f"{group}: cold, lost", found[2, 1], 2 * found[0, 1] + 2)
        # Four electrodes do not say what a turned cap would read.
        for change in CHANGES[-1 if quick or group == "muse4" else 0 :] * (only != "starts"):
            pairs = zip(paths, [*paths[1:], paths[0]], strict=True)
            found = np.mean(Parallel(-1)(delayed(after_change)(*p, change) for p in pairs), axis=0)
            changes.append([group, change, *found.tolist()])
            checks.at_most(f"{group}: {change}", found[2], found[1] + 5)
    study.table("left / lost, means", ["Group", "People", "Calibrated", "Auto", "Cold"], starts)
    study.table("left, means", ["Group", "Change", "Old model", "New one", "Learning"], changes)
    checks.finish()


if __name__ == "__main__":
    study.add_recordings(options := study.parser(__doc__), required=True)
    options.add_argument("--only", choices=["starts", "changes"])
    arguments = options.parse_args()
    main(arguments.recordings, arguments.quick, arguments.only)
