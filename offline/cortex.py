"""Cortical currents from public recordings.

MEG: the auditory responses of MNE's sample subject, averaged over 3 and 6 trials, beside MNE's dSPM
on the same template cortex and forward model. Each hemisphere's peak is taken from 70 to 130 ms.
The one opposite the ear should be superior temporal; where the noise of so few trials puts dSPM's
elsewhere, ours should be in the same parcel.

EEG: nilearn's fMRI map of left against right button presses, as the prior for six runs of moved and
imagined fists. A fist should lower the power from 8 to 30 Hz in the opposite hand area. The map is
from other people, and marks both hand areas alike, so it cannot supply that difference itself.
"""

from pathlib import Path

import mne
import numpy as np
import study
from nilearn.datasets import load_sample_motor_activation_image
from scipy import stats

import rtclean
from rtclean.forward import template
from rtclean.forward.placement import place_template

AUDITORY = "superior_temporal", "transverse_temporal", "superior_temporal_sulcus"
HESCHL = np.array([44, -21, 8])  # MNI, mm


def auditory(folder: Path, targets: study.Targets) -> None:
    noise, rows = mne.read_cov(folder / "meg-sample/sample_audvis-cov.fif"), []
    for evoked in mne.read_evokeds(folder / "meg-sample/test-ave.fif.gz", [0, 1], (None, 0)):
        evoked.info["bads"] = noise["bads"]
        evoked.pick("meg", exclude="bads").filter(None, 40)
        placement = place_template(evoked.info)
        spaces = rtclean.calibrate(evoked, noise_cov=noise).source_spaces()
        sphere = mne.make_sphere_model(placement.to_head(template.HEAD_CENTRE), None)
        forward = mne.make_forward_solution(evoked.info, None, spaces, sphere)
        model = rtclean.calibrate(evoked, noise_cov=noise, forward=forward)
        operator = mne.minimum_norm.make_inverse_operator(evoked.info, forward, noise, fixed=True)
        estimates = {
            "rtclean": model.apply_inverse(evoked),
            "dSPM": mne.minimum_norm.apply_inverse(evoked, operator),
        }
        sites, opposite = model.cortex.sites, {}
        for name, estimate in estimates.items():
            sizes, cells = np.abs(estimate.crop(0.07, 0.13).data).max(axis=1), []
            for side, sign in enumerate((-1, 1)):
                peak = np.argmax(sizes * (sites.spaces == side))
                place = 1e3 * template.to_mni(placement.to_template(sites.points[peak]))
                parcel = sites.parcel_names[sites.parcels[peak]][:-3]
                cells.append(f"{parcel}, {np.linalg.norm(place - HESCHL * [sign, 1, 1]):.0f} mm")
                if (side == 1) == evoked.comment.startswith("Left"):
                    opposite[name] = parcel
            rows.append([evoked.comment, name, *cells])
        label = f"{evoked.comment}: the opposite peak is superior temporal, or with dSPM's"
        targets.at_least(label, opposite["rtclean"] in (*AUDITORY, opposite["dSPM"]), 1)
    header = ["Response", "Method", "Left peak", "Right peak"]
    study.table("Parcel, and distance from Heschl's gyrus", header, rows)


def motor(folder: Path, quick: bool, targets: study.Targets) -> None:
    def read(run: int) -> mne.io.BaseRaw:
        return rtclean.read_recording(folder / f"eegmmidb-s001/S001R{run:02}.edf").filter(8, 30)

    raws, rows = [read(run) for run in ((3, 7, 11) if quick else (3, 7, 11, 4, 8, 12))], []
    calibration = rtclean.read_recording(folder / "eegmmidb-s001/S001R05.edf").filter(1, 40)
    models = {
        "fMRI": rtclean.calibrate(calibration, prior=load_sample_motor_activation_image()),
        "none": rtclean.calibrate(calibration),
    }
    sites, shape = models["fMRI"].cortex.sites, models["fMRI"].cortex.prior_shape
    hands = [np.argsort(shape * (sites.spaces == side))[-30:] for side in (0, 1)]
    for name, model in models.items():
        balance, total = {"T1": [], "T2": []}, 0  # left and right fist
        for raw in raws:
            currents = model.apply_inverse(raw)
            total += np.mean((1e9 * currents.data[:, ::8]) ** 2, axis=1)
            for mark in raw.annotations[raw.annotations.description != "T0"]:
                span = slice(*raw.time_as_index(mark["onset"] + np.array([0.5, 3.5])))
                left, right = (np.mean((1e9 * currents.data[hand, span]) ** 2) for hand in hands)
                balance[mark["description"]].append(10 * np.log10(left / right))
        test = stats.ttest_ind(balance["T1"], balance["T2"])
        change, interval = (
            np.mean(balance["T1"]) - np.mean(balance["T2"]),
            test.confidence_interval(),
        )
        peak = sites.parcel_names[sites.parcels[np.argmax(total)]]
        rows.append(
            [
                name,
                f"{change:.2f} ({interval.low:.2f} to {interval.high:.2f})",
                float(test.statistic),
                peak,
            ]
        )
        if name == "fMRI":
            targets.at_least(
                "With the motor prior, t of left against right fist", test.statistic, 2
            )
    header = ["Prior", "Left over right hand area: left less right fist, dB (95%)", "t", "Peak"]
    study.table(f"{len(raws)} runs", header, rows)


if __name__ == "__main__":
    study.add_recordings(options := study.parser(__doc__), required=True)
    arguments, goals = options.parse_args(), study.Targets()
    mne.set_log_level("ERROR")
    auditory(arguments.recordings, goals)
    motor(arguments.recordings, arguments.quick, goals)
    goals.finish()
