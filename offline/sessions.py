"""rtclean as its first command runs it: no model, no filter, and every sample from the first on.

The people are those of people.py, each with the whole of one recording as it was saved. "Live" is
`AutoCleaner`, "whole" is `rtclean.clean`, and "full" is live at that strength. The peers are
fitted beforehand to all of the recording, filtered from 0.5 to 45 Hz, and are told which channel
shows the blinks. All figures are means over people, in percent, measured in that band.

With `--weights`, a last table sets those beside the package's, live, on the people whom the first
stage of the training leaves out: the adults, and the second, fourth and so on of each other group.

left, lost  as in peers.py.
altered     how much of a patient's EEG is taken out, from 1 to 30 Hz and after the first 20 s. The
            clips hold seizures, periodic discharges and rhythmic delta, and may hold a few blinks.
heartbeat   what remains of the beat-locked EEG within 50 ms of the R wave, in one recording with an
            ECG channel.
"""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import mne
import numpy as np
import peers
import people
import study
from joblib import Parallel, delayed
from peers import Clean, Raw
from scipy import io, signal

import rtclean
from rtclean.base.arrays import Floats

Method = Callable[[Raw, str], Clean]

MOST_LEFT = {"adults64": 20, "children19": 27, "muse4": 22}
CLINICAL = "Fp1 F3 C3 P3 F7 T7 P7 O1 Fz Cz Pz Fp2 F4 C4 P4 F8 T8 P8 O2"


def filtered(data: Floats, like: Raw) -> Floats:
    return study.causally_filtered(peers.wrap(data, like)).get_data()


def live(raw: Raw, marker: str, **options: object) -> Clean:
    return lambda data: filtered(rtclean.AutoCleaner(raw.info, **options).process(data), raw)


def whole(raw: Raw, marker: str) -> Clean:
    return lambda data: filtered(rtclean.clean(peers.wrap(data, raw)).get_data(), raw)


def fitted_beforehand(peer: Method, raw: Raw, marker: str) -> Clean:
    clean = peer(study.causally_filtered(raw.copy()), marker)
    return lambda data: clean(filtered(data, raw))


OURS = {
    "rtclean, live": live,
    "rtclean, whole": whole,
    "rtclean, full": partial(live, strength="full"),
}
METHODS = OURS | {
    name: partial(fitted_beforehand, peers.METHODS[name]) for name in ("Regression", "SSP", "ICA")
}
FOR_PATIENTS = METHODS | {"rtclean, live, all": partial(live, remove="all")}


def keep_quiet() -> None:
    mne.set_log_level("ERROR")
    warnings.simplefilter("ignore")


def person(path: Path, method: Method, seed: int) -> Floats:
    keep_quiet()
    raw = people.as_saved(path).set_montage("fsaverage_1005")
    marker, rng = "Fp1" if "Fp1" in raw.ch_names else "TP9", np.random.default_rng(seed)
    clean, before = method(raw, marker), filtered(data := raw.get_data(), raw)
    peaks, after = peers.blinks(peers.wrap(before, raw), marker)[0], clean(data)
    left = peers.locked_size(after, raw, peaks) / peers.locked_size(before, raw, peaks)
    currents = peers.band(rng.normal(size=(16, raw.n_times)), raw, 1, 30)
    probe = peers.dipole_fields(raw, len(currents), rng) @ currents
    probe *= 0.2 * peers.seen(after, raw).std() / peers.seen(probe, raw).std()
    probe *= np.diff(data, append=0).any(axis=0)  # a run may end in zeros
    error = clean(data + probe) - after - filtered(probe, raw)
    return 100 * np.array([left, peers.seen(error, raw).std() / peers.seen(probe, raw).std()])


def patient(path: Path, method: Method) -> float:
    """The clips are in microvolts, with negative up."""
    keep_quiet()
    info = mne.create_info(CLINICAL.split(), 200, "eeg").set_montage("fsaverage_1005")
    raw = mne.io.RawArray(-1e-6 * io.loadmat(path)["seg"][:19], info)
    before = filtered(data := raw.get_data(), raw)
    taken = before - method(raw, "Fp1")(data)
    sizes = [peers.seen(peers.band(x, raw, 1, 30), raw)[:, 4000:].std() for x in (taken, before)]
    return 100 * sizes[0] / sizes[1]


def heartbeat(path: Path) -> float:
    keep_quiet()
    raw = rtclean.read_recording(path).pick(["eeg", "ecg"])
    beats, reach = mne.preprocessing.find_ecg_events(raw)[0][1:-1, 0], round(raw.info["sfreq"] / 20)
    sizes, spans = [], beats[:, None] + np.arange(-reach, reach)
    for data in (live(raw, "")(raw.get_data()), filtered(raw.get_data(), raw)):
        epochs = signal.detrend(peers.seen(data, raw)[:, spans])
        sizes.append(np.mean(epochs.sum(axis=1) ** 2 - np.sum(epochs**2, axis=1)))
    return 100 * float(np.sqrt(sizes[0] / sizes[1]))


def held_out(folder: Path, weights: Path) -> None:
    rows, methods = [], (live, partial(live, weights=weights))
    for group, pattern in (people.GROUPS | {"patients": "*.mat"}).items():
        numbered = [*enumerate(sorted((folder / "people" / group).glob(pattern)))]
        numbered = numbered if group == "adults64" else numbered[1::2]
        rows.append(row := [group, len(numbered)])
        for method in methods:
            if group == "patients":
                found = Parallel(-1)(delayed(patient)(path, method) for _, path in numbered)
                row.append(f"{np.mean(found):.0f} / {np.max(found):.0f}")
            else:
                found = Parallel(-1)(delayed(person)(path, method, k) for k, path in numbered)
                row.append("{:.0f} / {:.0f}".format(*np.mean(found, axis=0)))
    header = ["Group", "People", "The package's", weights.name]
    study.table("left / lost; for patients, altered: mean / worst", header, rows)


def main(folder: Path, quick: bool, weights: Path | None) -> None:
    def paths(group: str, pattern: str) -> list[Path]:
        return sorted((folder / "people" / group).glob(pattern))[: 1 if quick else None]

    rows, checks = [], study.Checks()
    for group, pattern in people.GROUPS.items():
        means = {}
        for name, method in METHODS.items():
            jobs = (delayed(person)(p, method, k) for k, p in enumerate(paths(group, pattern)))
            means[name] = np.mean(found := Parallel(-1)(jobs), axis=0)
        rows.append([group, len(found), *("{:.0f} / {:.0f}".format(*m) for m in means.values())])
        checks.at_most(f"{group}: lost, against ICA", means["rtclean, live"][1], means["ICA"][1])
        if not quick:
            checks.at_most(f"{group}: left", means["rtclean, live"][0], MOST_LEFT[group])
    study.table("left / lost", ["Group", "People", *METHODS], rows)

    rows = []
    for name, method in FOR_PATIENTS.items():
        found = Parallel(-1)(delayed(patient)(path, method) for path in paths("patients", "*.mat"))
        rows.append([name, f"{np.mean(found):.0f}", f"{np.max(found):.0f}"])
        if name == "rtclean, live":
            checks.at_most("Patients: altered", np.mean(found), 12)
    study.table("altered", ["Method", "Mean", "Worst clip"], rows)
    beat = heartbeat(folder / "eegmat-ecg/Subject21_1.edf")
    study.table("heartbeat", ["Method", "Left"], [["rtclean, live", f"{beat:.0f}"]])
    checks.at_most("Heartbeat: left", beat, 52)
    if weights:
        held_out(folder, weights)
    checks.finish()


if __name__ == "__main__":
    study.add_recordings(options := study.parser(__doc__), required=True)
    options.add_argument("--weights", type=Path, metavar="FILE", help="also score these")
    arguments = options.parse_args()
    main(arguments.recordings, arguments.quick, arguments.weights)
