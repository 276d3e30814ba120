"""References, rates, sensors and montages as labs have them."""

from functools import partial

import mne
import numpy as np
import pytest
from helpers import as_raw, left

import rtclean
from rtclean import RtcleanError
from rtclean.simulate import Session, eeg_info, meg_info, simulate

calibrate = partial(rtclean.calibrate, n_dipoles=324)


def mixed(session, matrix):
    """With this matrix applied to the first channels."""
    whole = np.eye(len(session.artifact))
    whole[: len(matrix), : len(matrix)] = matrix
    raw = as_raw(whole @ session.raw.get_data(), session.raw.copy())
    return Session(raw, whole @ session.artifact, session.blinks, session.beats)


def left_after(session, rows=None):
    test = session.part(60, 100)
    return left(calibrate(session.part(0, 60).raw).apply(test.raw).get_data(), test, rows)


@pytest.mark.parametrize(
    "reference", [range(19), [7, 11], [9], [0]], ids=["average", "ears", "Cz", "Fp1"]
)
def test_any_reference(session, reference):
    weights = np.isin(np.arange(19), reference) / len(reference)
    assert left_after(mixed(session, np.eye(19) - weights)) < 0.3


def test_an_interpolated_channel(session):
    matrix = np.eye(19)
    matrix[3] = np.isin(np.arange(19), [0, 2, 4, 8]) / 4
    assert left_after(mixed(session, matrix)) < 0.25


@pytest.mark.parametrize("sfreq", [64.0, 5000.0])
def test_any_rate(session, sfreq):
    info = eeg_info(sfreq)
    made = simulate(
        60, mne.pick_info(info, mne.pick_channels(info.ch_names, session.raw.ch_names[:19]))
    )
    assert (
        left(
            calibrate(made.part(0, 45).raw).apply(made.part(45, 60).raw).get_data(),
            made.part(45, 60),
        )
        < 0.3
    )


def test_maxwell_filtered_opms():
    info = mne.pick_info(helmet := meg_info(200.0), mne.pick_types(helmet, meg="mag"))
    for channel in info["chs"]:
        channel["coil_type"] = mne.io.constants.FIFF.FIFFV_COIL_QUSPIN_ZFOPM_MAG2
    basis, inverse, _, n_inside = mne.preprocessing.compute_maxwell_basis(
        info, (0, 0, 0.04), 6, 2, regularize=None
    )
    stays = left_after(mixed(simulate(100, info), basis[:, :n_inside] @ inverse[:n_inside]))
    assert stays < 0.3


def test_compensated_meg_with_reference_sensors(recordings):
    real = mne.io.read_raw(recordings / "meg-layouts/testdata_ctf_short_discontinuous.ds_raw.fif")
    info = (
        real.pick(["meg", "ref_meg"]).apply_gradient_compensation(3).load_data().resample(120).info
    )
    rows = mne.pick_types(info, meg=True, ref_meg=False)
    made = simulate(
        40,
        mne.io.RawArray(np.zeros((info["nchan"], 9)), info)
        .apply_gradient_compensation(0)
        .pick(rows)
        .info,
    )
    data = np.random.default_rng(0).normal(0, 1e-11, (info["nchan"], made.raw.n_times))
    others, data[rows] = np.delete(data, rows, 0), made.raw.get_data()[:-3]
    clean = calibrate(raw := mne.io.RawArray(data, info)).apply(raw).get_data()
    np.testing.assert_array_equal(np.delete(clean, rows, 0), others)
    assert left(clean[rows], made, list(range(len(rows)))) < 0.3


@pytest.mark.parametrize("kind", ["unknown", "bipolar"])
def test_without_places_blinks_are_learnt_from_the_data(session, kind, tmp_path):
    names, matrix = [f"{letter}{n}" for letter in "BC" for n in range(1, 11)][:19], np.eye(19)
    if kind == "bipolar":
        matrix -= np.roll(matrix, 8, axis=1)
        names = [f"X{k}-X{(k + 8) % 19}" for k in range(19)]
    made = mixed(session, matrix)
    raw = mne.io.RawArray(made.raw.get_data()[:19], mne.create_info(names, 250, "eeg"))
    calibrate(raw.copy().crop(0, 60)).save(tmp_path / "m")
    model = rtclean.load_model(tmp_path / "m")
    assert any("unknown" in note and "gives up" in note for note in model.notes)
    peaks = (session.blinks[(session.blinks > 60) & (session.blinks < 99)] * 250).astype(int)
    before, after = (
        np.mean(r.get_data()[:, peaks] - r.get_data()[:, peaks - 40], axis=1)
        for r in (raw, model.apply(raw))
    )
    assert np.linalg.norm(after) < 0.2 * np.linalg.norm(before)
    with pytest.raises(RtcleanError, match="no cortex"):
        model.apply_inverse(raw)
    with pytest.raises(RtcleanError, match="needs the electrodes' positions"):
        calibrate(raw, method="vbed")


def test_a_named_montage_places_numbered_electrodes(tmp_path):
    montage = mne.channels.make_standard_montage("biosemi128")
    info = mne.create_info(montage.ch_names, 128, "eeg")
    made = simulate(40, info.copy().set_montage(montage))
    mne.io.RawArray(made.raw.get_data()[:128], info).save(tmp_path / "a_raw.fif")
    raw = rtclean.read_recording(tmp_path / "a_raw.fif", positions="biosemi128")
    model = calibrate(raw)
    assert model.cortex
    assert left(model.apply(raw).get_data(), made, list(range(128))) < 0.35


def test_several_runs_with_their_own_order_and_offsets(session, later):
    runs = [session.part(start, start + 8).raw for start in range(0, 56, 8)]
    runs[1].reorder_channels(runs[1].ch_names[::-1]).apply_function(lambda row: row + 0.02, "all")
    model = calibrate(runs)
    assert "Learnt from 56 s of 56 s." in model.notes
    assert left(model.apply(later.raw).get_data(), later) < 0.25
    with pytest.raises(RtcleanError, match="Run 2 lacks 'Cz'"):
        calibrate([runs[0], runs[2].drop_channels("Cz")])
