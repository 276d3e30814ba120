"""A whole recording, with all of it learnt first and a look ahead."""

import json
import warnings

import mne
import numpy as np
import pytest
from helpers import above_drift, as_raw, left
from scipy.io import loadmat

import rtclean
from rtclean.cli import main


@pytest.fixture(scope="module")
def whole(later):
    return rtclean.clean(later.raw)


def test_it_does_better_than_live_from_the_first_blink_on(later, whole):
    live, early = (
        rtclean.AutoCleaner(later.raw.info).process(later.raw.get_data()),
        later.part(0, 8),
    )
    assert left(whole.get_data(), later) < 0.9 * left(live, later)
    assert left(whole.get_data(stop=2000), early) < 0.8 * left(live[:, :2000], early)


def test_all_else_is_kept_and_the_input_is_left_alone(later, whole):
    assert whole.ch_names == later.raw.ch_names
    assert (whole.first_samp, whole.annotations) == (later.raw.first_samp, later.raw.annotations)
    np.testing.assert_array_equal(whole.get_data()[19:], later.raw.get_data()[19:])
    assert "rtclean {" not in (later.raw.info["description"] or "")


def test_new_offsets_at_a_join_and_a_dead_channel_change_nothing_else(later):
    data = later.raw.get_data("eeg")
    data[9, 3000:4000] = np.nan
    eeg, shift = later.raw.copy().pick("eeg"), np.zeros_like(data)
    shift[:, 5000:] = np.random.default_rng(0).normal(0, 1e-4, (19, 1))
    marks = mne.Annotations(20.0, 0.0, "EDGE boundary")
    plain, moved = (
        rtclean.clean(as_raw(x, eeg).set_annotations(marks)).get_data()
        for x in (data, data + shift)
    )
    np.testing.assert_array_equal(np.isnan(plain), np.isnan(data))
    np.testing.assert_allclose(moved - shift, plain, atol=1e-8)


def test_epochs_come_back_as_epochs(session):
    events = (session.blinks[1:-1, None] * 250).astype(int) * [1, 0, 0] + [0, 0, 1]
    raw = as_raw(above_drift(session.raw.get_data()), session.raw)
    epochs = mne.Epochs(raw, events, tmin=-0.6, tmax=0.8, baseline=None, verbose="error")
    clean = rtclean.clean(epochs)
    assert isinstance(clean, mne.Epochs)
    np.testing.assert_array_equal(clean.events, events)
    before, after = (np.linalg.norm(each.average().data) for each in (epochs, clean))
    assert after < 0.3 * before


def test_the_command_and_a_path_give_the_same(files, tmp_path, capsys):
    source, out = files / "later_raw.fif", tmp_path / "a_raw.fif"
    assert main(["clean", str(source), "-o", str(out), "--whole", "--highpass", "1"]) == 0
    assert "whole recording first" in capsys.readouterr().out
    written, returned = mne.io.read_raw(out), rtclean.clean(source, highpass=1)
    np.testing.assert_allclose(written.get_data(), returned.get_data(), atol=1e-9)
    assert written.info["description"] == returned.info["description"]
    facts = json.loads(written.info["description"].rpartition("rtclean ")[2])
    assert (facts["mode"], facts["highpass"], written.info["highpass"]) == ("whole", 1, 1)


def test_what_it_cannot_take_is_refused(files, tmp_path, capsys):
    with pytest.raises(rtclean.RtcleanError, match="Cannot clean a ndarray"):
        rtclean.clean(np.zeros((19, 1000)))
    with pytest.raises(rtclean.RtcleanError, match="does not exist"):
        rtclean.clean(files / "later_raw.fif", report=tmp_path / "no/such.html")
    arguments = files / "later_raw.fif", "-o", tmp_path / "a.fif", "-m", files / "model.rtclean"
    assert main(["clean", *map(str, arguments), "--whole"]) == 1
    assert "Leave out --model" in capsys.readouterr().err


def test_a_patients_discharges_stay_to_the_last_sample(recordings):
    names = "Fp1 F3 C3 P3 F7 T7 P7 O1 Fz Cz Pz Fp2 F4 C4 P4 F8 T8 P8 O2"
    data = -1e-6 * loadmat(recordings / "people/patients/GPD_sample1.mat")["seg"][:19]
    raw = mne.io.RawArray(data, mne.create_info(names.split(), 200, "eeg"))
    with warnings.catch_warnings(action="ignore", category=rtclean.RtcleanWarning):
        taken = data - rtclean.clean(raw).get_data()
    assert above_drift(taken, 200).std() < 0.03 * above_drift(data, 200).std()
