import copy
import pickle

import numpy as np
import pytest
from helpers import above_drift, as_raw, left, not_yet
from hypothesis import given
from hypothesis import strategies as st

import rtclean
from rtclean import RtcleanError

EEG = slice(0, 19)


@pytest.fixture(scope="module")
def faulty(later):
    data = later.raw.get_data(stop=1500)
    data[3, 200:230], data[0, 500:900], data[-3, 700:], data[:, 1100:1105] = (
        np.nan,
        0.3,
        0.01,
        np.inf,
    )
    return data


@given(st.lists(st.integers(0, 1500), max_size=30), st.booleans())
def test_chunking_changes_no_bit(model, linear, faulty, cuts, adaptive):
    chosen = model if adaptive else linear
    cleaner = chosen.cleaner()
    parts = [cleaner.process(chunk) for chunk in np.split(faulty, sorted(cuts), axis=1)]
    np.testing.assert_array_equal(np.hstack(parts), chosen.cleaner().process(faulty))


def test_single_samples_equal_the_whole_and_so_nothing_looks_ahead(model, faulty):
    cleaner = model.cleaner()
    singles = [cleaner.process(faulty[:, [t]]) for t in range(faulty.shape[1])]
    np.testing.assert_array_equal(np.hstack(singles), model.cleaner().process(faulty))


@pytest.mark.parametrize("twin_of", [copy.deepcopy, lambda it: pickle.loads(pickle.dumps(it))])
def test_a_copy_goes_on_from_where_the_cleaner_is(model, faulty, twin_of):
    cleaner = model.cleaner()
    cleaner.process(faulty[:, :600])
    twin = twin_of(cleaner)
    np.testing.assert_array_equal(twin.process(faulty[:, 600:]), cleaner.process(faulty[:, 600:]))


def test_it_removes_the_artifact_and_touches_nothing_else(model, later):
    data = later.raw.get_data()
    clean = model.cleaner().process(data)
    assert left(clean, later) < 0.25
    np.testing.assert_array_equal(clean[19:], data[19:])
    np.testing.assert_array_equal(data, later.raw.get_data())


def test_currents_follow_the_eyes_and_the_heart(model, later):
    cleaner = model.cleaner()
    cleaner.process(data := later.raw.get_data())
    currents = dict(zip(model.current_names, above_drift(cleaner.artifact_currents), strict=True))
    vertical, horizontal, ecg = above_drift(data[19:])
    assert np.corrcoef(currents["eye_vertical"], vertical)[0, 1] > 0.95
    assert np.corrcoef(currents["eye_horizontal"], horizontal)[0, 1] > 0.95
    assert abs(np.corrcoef(currents["heart_1"], ecg)[0, 1]) > 0.9


def test_the_linear_variant_is_its_matrix(linear, model, later):
    data = later.raw.get_data()
    np.testing.assert_allclose(linear.cleaner().process(data), linear.matrix @ data, atol=1e-15)
    np.testing.assert_allclose(linear.cleaner().process(np.eye(22)), linear.matrix, atol=1e-12)
    assert left(linear.matrix @ data, later) < 0.25
    with pytest.raises(RtcleanError, match="linear"):
        _ = model.matrix


def test_quiet_stretches_are_left_alone(model, later, request):
    brain = (later.raw.get_data() - later.artifact)[EEG]
    changed = np.linalg.norm(model.cleaner(model.ch_names[EEG]).process(brain) - brain)
    changed /= np.linalg.norm(brain)
    not_yet(request, "lacks the model's EOG channels", changed < 0.15)
    assert changed < 0.1


def test_small_offsets_leave_no_transient_either(first, later):
    offsets = np.linspace(60e-6, 20e-6, 19)[:, None]
    electrodes = first.raw.copy().pick("eeg")
    shifted = rtclean.calibrate(as_raw(electrodes.get_data() + offsets, electrodes), n_dipoles=324)
    brain = (later.raw.get_data() - later.artifact)[EEG, :1250]
    clean = shifted.cleaner().process(brain + offsets) - offsets
    assert np.linalg.norm(clean - brain) < 0.2 * np.linalg.norm(brain)


def test_a_steep_drift_leaves_no_step(model, later):
    data = later.raw.get_data() - later.artifact
    data[:2] += 1e-3 * later.raw.times
    clean = model.cleaner(model.ch_names[EEG]).process(data[EEG])
    assert np.abs(np.diff(clean - data[EEG]))[:, 500:].max() < 50e-6


def test_offsets_and_drift_leave_no_transient(model, later):
    rng = np.random.default_rng(0)
    drift = rng.normal(0, 20e-3, (22, 1)) + rng.normal(0, 1e-6, (22, 1)) * later.raw.times
    data = later.raw.get_data()
    clean = model.cleaner().process(data + drift) - drift
    assert left(clean, later) < 0.25
    assert np.abs(clean - data)[:, :250].max() < 1.5 * np.abs(later.artifact).max()


@pytest.mark.parametrize("offset", [0, 20e-3])
@pytest.mark.parametrize(
    "fault", [np.nan, np.inf, 0.0, 0.1875], ids=["nan", "inf", "flat", "railed"]
)
def test_a_fault_stays_in_its_channel_which_then_rejoins(model, later, fault, offset):
    offsets = np.random.default_rng(0).normal(0, offset, (22, 1))
    data, cleaner = later.raw.get_data() + offsets, model.cleaner()
    data[0, 2000:5000] = fault
    during = cleaner.process(data[:, :5000])
    assert cleaner.faulty_rows == [0]
    assert np.isfinite(cleaner.cortical_currents(during[:, -10:])).all()
    clean = np.hstack([during, cleaner.process(data[:, 5000:])]) - offsets
    assert cleaner.faulty_rows == []
    np.testing.assert_array_equal(during[0, 2100:], data[0, 2100:5000])
    assert left(clean, later, list(range(1, 19))) < 0.27
    assert left(clean[:, 5500:], later.part(22, 40), [0]) < 0.2


@pytest.mark.parametrize("lead", [19, 21], ids=["eog", "ecg"])
@pytest.mark.parametrize("fault", ["railed", "hum", "flat", "nan"])
def test_a_lead_that_falls_off_is_not_subtracted(model, later, lead, fault):
    data = later.raw.get_data()
    hum = 5e-3 * np.cos(2 * np.pi * 50 * later.raw.times[2000:])
    data[lead, 2000:] = {"railed": 0.1, "hum": hum, "flat": 0.0, "nan": np.nan}[fault]
    cleaner = model.cleaner()
    clean = cleaner.process(data)
    assert cleaner.faulty_rows == [lead]
    data[lead] = np.nan
    without, after = model.cleaner().process(data), later.part(8, 40)
    assert left(clean[:, 2000:], after) < 1.02 * left(without[:, 2000:], after) < 0.45


def test_channels_are_matched_by_name(model, later):
    data, order = later.raw.get_data(), np.random.default_rng(0).permutation(22)
    names = [
        *(f"EEG {model.ch_names[i].upper()}-Ref".replace("T7", "T3") for i in order),
        "counter",
    ]
    clean = model.cleaner(names).process(np.vstack([data[order], np.arange(data.shape[1])]))
    np.testing.assert_array_equal(clean[:-1], model.cleaner().process(data)[order])
    np.testing.assert_array_equal(clean[-1], np.arange(data.shape[1]))


def test_missing_channels_are_refused_unless_allowed(model, later):
    with pytest.raises(RtcleanError, match="'Fp1'"):
        model.cleaner(model.ch_names[1:])
    clean = model.cleaner(model.ch_names[1:], allow_missing=True).process(later.raw.get_data()[1:])
    assert left(np.vstack([clean[:1], clean]), later, list(range(1, 19))) < 0.25
    with pytest.raises(RtcleanError, match="lacks 6"):
        model.cleaner(model.ch_names[6:], allow_missing=True)


@pytest.mark.parametrize("chunk", [np.zeros((10, 22)), np.zeros(22), [["a"]] * 22, None])
def test_a_malformed_chunk_is_refused(model, chunk):
    with pytest.raises(RtcleanError, match="chunk must"):
        model.cleaner().process(chunk)


@pytest.mark.parametrize("order", [1, -1])
def test_sound_real_leads_raise_no_alarm(recordings, order):
    raw = rtclean.read_recording(recordings / "eeglab-sample/eeglab_data.set").filter(
        0.5, 45, "all"
    )
    first, second = [raw.copy().crop(0, 119), raw.copy().crop(119)][::order]
    cleaner = rtclean.calibrate(first, n_dipoles=324).cleaner()
    for chunk in np.array_split(second.get_data(), 200, axis=1):
        cleaner.process(chunk)
        assert cleaner.faulty_rows == []
