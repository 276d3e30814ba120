"""Public files, as their labs saved them."""

import mne
import numpy as np
import pytest
from helpers import not_yet
from scipy import signal

import rtclean
from rtclean.io.writing import write_recording
from rtclean.model.cleaned_raw import CleanedRaw

pytestmark = pytest.mark.filterwarnings("ignore")
NO_RECORDING = "anat-sample", "fnirs", "-proj.fif", "-cov.fif", ".fdt", ".eeg", ".vmrk", ".locs"
NO_RECORDING += "gtec-p300", ".npy", ".npz", "people"  # bare arrays, and folders
NO_BRAIN = {"sample-ant-aux-raw.fif": "usable EEG or MEG", "clock_resets.xdf": "too few blinks"}


def slow(raw, picks):
    return mne.filter.filter_data(raw.get_data(picks), raw.info["sfreq"], 1, 10, method="iir")


def test_every_file_opens_and_each_long_one_is_cleaned(recordings, tmp_path):
    paths = [
        p for p in sorted(recordings.glob("*/*")) if not any(w in str(p) for w in NO_RECORDING)
    ]
    assert len(paths) > 30
    for path in paths:
        raw = rtclean.read_recording(path)
        if raw.times[-1] < 12 or (path.name.startswith("S001") and "R04" not in path.name):
            assert 1e-14 < np.median(raw.get_data("data").std(axis=1)) < 1e-3, path
        elif path.name in NO_BRAIN:
            with pytest.raises(rtclean.RtcleanError, match=NO_BRAIN[path.name]):
                rtclean.calibrate(raw)
        else:
            model = rtclean.calibrate(raw.crop(0, min(raw.times[-1], 60)), n_dipoles=324)
            write_recording(CleanedRaw(raw, model), tmp_path / "clean.fif", overwrite=True)
            clean = mne.io.read_raw(tmp_path / "clean.fif")
            assert 0.1 < slow(clean, "eeg").std() / slow(raw, "eeg").std() < 1.02, path


@pytest.mark.parametrize(
    ("pattern", "channels"),
    [
        ("openbci-blinks/*", None),
        ("openbci-blinks/*", "Fp1,Fp2,C3,C4,P7,P8,O1,O2"),
        ("xdf-openbci/*", None),
        ("xdf-muse/*", None),
        ("xdf-muse/*", "TP9,AF7,AF8,TP10,AUX1,AUX2,AUX3,AUX4"),
        ("muse-p300/*13.csv", None),
        ("muse-p300/*49.csv", None),
    ],
)
def test_blinks_go_from_headsets(recordings, pattern, channels):
    (path,) = recordings.glob(pattern)
    raw = rtclean.read_recording(path, channels=channels and channels.split(","))
    first = [mne.pick_types(raw.info, eeg=True)[0]]
    before, after = (
        slow(r, first)[0] for r in (raw, rtclean.calibrate(raw, n_dipoles=324).apply(raw))
    )
    peaks = signal.find_peaks(-before[1000:], 60e-6)[0] + 1000
    assert abs(np.median(after[peaks] / before[peaks])) < 0.3


@pytest.mark.parametrize("channels", [None, ["Fp1", "Fp2", "C3", "C4", "P7", "P8", "O1", "O2"]])
def test_real_clenches_and_knocks_do_not_grow_and_shrink_on_request(recordings, channels):
    raw = rtclean.read_recording(*recordings.glob("openbci-blinks/*"), channels=channels)

    def seconds(cleaned):
        data = cleaned.copy().filter(1, 45, method="iir").get_data("eeg")
        return data[:, : data.shape[1] // 250 * 250].reshape(len(data), -1, 250).std(axis=(0, 2))

    before = seconds(raw)
    loudest = np.argsort(before)[-8:]
    for remove, most in (((), 1.02), ("all", 0.6)):
        after = seconds(rtclean.calibrate(raw, remove=remove, n_dipoles=324).apply(raw))
        stays = np.linalg.norm(after[loudest]) / np.linalg.norm(before[loudest])
        assert stays < most


def test_an_electrode_that_settles_is_mended_without_a_slow_wave(recordings):
    """Fp1 drifts by a millivolt a second at first, and is level four seconds later."""
    names = ["Fp1", "Fp2", "C3", "C4", "P7", "P8", "O1", "O2"]
    raw = rtclean.read_recording(*recordings.glob("openbci-blinks/*"), channels=names)
    data, row = raw.get_data(stop=3750), raw.ch_names.index("Fp1")
    clean = rtclean.AutoCleaner(raw.info, remove="sensors").process(data)
    sos = signal.butter(2, [0.5, 8], "band", fs=250, output="sos")
    before, after = np.abs(signal.sosfiltfilt(sos, [data[row], clean[row]]))[:, 2000:3250]
    assert after.max() < before.max() + 20e-6


def test_the_p300_stays(recordings, request):
    runs = [rtclean.read_recording(path) for path in sorted(recordings.glob("muse-p300/*"))]
    model = rtclean.calibrate(runs, n_dipoles=324)

    def difference(raws):
        raw = mne.concatenate_raws([raw.copy().pick("eeg").filter(1, 30) for raw in raws])
        events, _ = mne.events_from_annotations(raw, {"1": 1, "2": 2})
        epochs = mne.Epochs(raw, events, tmin=-0.1, tmax=0.8, preload=True)[
            np.ptp(slow_epochs(events), axis=(1, 2)) < 80e-6
        ]
        return epochs["2"].average().data - epochs["1"].average().data

    def slow_epochs(events):  # the same trials, free of blinks, before and after
        raw = mne.concatenate_raws([raw.copy().pick("eeg").filter(1, 30) for raw in runs])
        return mne.Epochs(raw, events, tmin=-0.1, tmax=0.8).get_data()

    before, after = difference(runs), difference(map(model.apply, runs))
    changed = np.linalg.norm(after - before) / np.linalg.norm(before)
    not_yet(request, "a tenth to a third of a P300", changed < 0.35)
    assert changed < 0.25


def test_the_leading_edge_of_a_real_pop_is_mended_too(recordings):
    """FT8 leaps by some 300 µV about once a second."""
    raw = rtclean.read_recording(recordings / "people/adults64/S004R07.edf").crop(0, 60)
    data, row = raw.get_data(), raw.ch_names.index("FT8")
    clean = rtclean.AutoCleaner(raw.info, remove="sensors").process(data)
    leaps = signal.find_peaks(np.abs(np.diff(data[row, 1600:-20])), 100e-6, distance=20)[0] + 1600
    before, after = (np.ptp(x[row, leaps[:, None] + np.arange(-4, 16)], 1) for x in (data, clean))
    assert len(leaps) > 30
    assert np.quantile(after / before, 0.9) < 0.4
