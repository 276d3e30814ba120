"""What is said of the blinks holds whatever the cleaner did, and whatever else is in the signal."""

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import rtclean
from rtclean.assessment.blinks import Blink
from rtclean.assessment.residual import measure
from rtclean.assessment.vitals import Vitals
from rtclean.base.thinning import Thinner

pytestmark = pytest.mark.usefixtures("coarse_cortex")
RNG = np.random.default_rng(0)
GAINS, OFFSETS = RNG.uniform(0.5, 1.5, (22, 1)), RNG.normal(0, 20e-3, (22, 1))


def watched(model, raw, clean, size=250):
    """The blinks' times, and what stays of them."""
    vitals, events = Vitals(model.ch_names, model.current_names, model.sfreq, True), []
    vitals.adopt(model)
    for start in range(0, raw.shape[1], size):
        parts = raw[:, start : start + size], clean[:, start : start + size]
        stamps = (start + np.arange(parts[0].shape[1])) / model.sfreq
        currents = np.zeros((len(model.current_names), len(stamps)))
        events += vitals.examine(stamps, *parts, currents)
    return np.array([event.time for event in events if event.kind == "blink"]), vitals.residual


def measured(epochs):
    zeros = np.zeros(len(epochs[0][0]))
    return measure([Blink(0.0, 5.0, each, zeros, zeros, zeros) for each in epochs], len(epochs))


def spoilt(kind, data):
    times = np.arange(data.shape[1]) / 250
    hum = (1 + np.sin(times / 3) / 2) * np.sin(2 * np.pi * 50 * times)
    lone = np.arange(22)[:, None] == 9
    return {
        "as it is": data,
        "inverted": -data,
        "drifting": data + OFFSETS * (1 + times / 300),
        "under hum": data + 400e-6 * GAINS * hum,
        "with a loose electrode": data + lone * 1e-3 * np.sin(7 * times) * np.sin(times**2),
        "with a dead electrode": np.where(lone, np.nan, data),
    }[kind]


@pytest.mark.parametrize("share", [0.2, 1.0])
@pytest.mark.parametrize(
    "kind",
    [
        *("as it is", "inverted", "drifting", "under hum"),
        *("with a loose electrode", "with a dead electrode"),
    ],
)
def test_a_known_share_is_measured(model, session, kind, share):
    data = session.raw.get_data()
    both = (spoilt(kind, x) for x in (data, data - (1 - share) * session.artifact))
    found, residual = watched(model, *both)
    assert np.mean(np.abs(found[:, None] - session.blinks).min(axis=0) < 0.06) > 0.9
    assert len(found) < 1.15 * len(session.blinks)
    assert residual.share == pytest.approx(share, abs=0.04)


def test_what_remains_on_all_channels_alike_counts(model, session):
    data, artifact = session.raw.get_data(), session.artifact
    common = np.outer(np.arange(22) < 19, artifact[0] / 4)  # as from a reference near the eyes
    residual = watched(model, data + common, data - artifact + common)[1]
    spans = np.round(250 * session.blinks[1:-1, None]).astype(int) + np.arange(-50, 75)
    after, before = (
        (x[:19, spans] - x[:19, spans[:, :1]]).mean(1) for x in (common, common + artifact)
    )
    assert residual.share == pytest.approx(np.linalg.norm(after) / np.linalg.norm(before), abs=0.05)
    assert residual.share > 0.4
    assert residual.common > 0.9 > 0.6 > watched(model, data, data)[1].common


def test_the_largest_channel_has_its_own_figure():
    blink = np.outer([1, 2, 1, 1, 1], np.hanning(25))
    found = measured([np.array([blink, blink * np.c_[[0.5, 0.1, 0.5, 0.5, 0.5]]])] * 6)
    assert found.estimate == pytest.approx(np.sqrt((4 * 0.5**2 + 0.2**2) / 8))
    assert "is 10% where they are largest, and 36% over all sensors." in str(found)


@pytest.mark.parametrize("missed", [0.0, 0.3, 1.0])
def test_the_blinks_that_stay_whole_are_the_visible_ones(model, session, missed):
    data, cut = session.raw.get_data(), 100 * missed
    clean = data - session.artifact * (session.raw.times >= cut)
    visible = watched(model, data, clean)[1].visible
    assert visible == pytest.approx(np.mean(session.blinks < cut), abs=0.08)


@pytest.mark.filterwarnings("ignore::rtclean.RtcleanWarning")
def test_blinks_are_found_on_electrodes_with_no_names(first):
    data = first.raw.get_data("eeg")
    start = rtclean.AutoCleaner(mne.create_info([f"ch{k}" for k in range(19)], 250, "eeg")).model
    found, residual = watched(start, data, data - 0.8 * first.artifact[:19])
    assert np.mean(np.abs(found[:, None] - first.blinks).min(axis=0) < 0.06) > 0.85
    assert len(found) < 1.15 * len(first.blinks)
    assert residual.share == pytest.approx(0.2, abs=0.05)


@pytest.mark.parametrize("kind", ["impedance check", "cap on the table", "no blinks"])
def test_where_there_are_none_it_says_that_it_cannot_tell(model, first, kind):
    times, noise = first.raw.times, np.random.default_rng(1).normal(size=(22, 15000))
    data = {
        "impedance check": 2e-3 * GAINS * np.sin(2 * np.pi * 7.8 * times) + 1e-5 * noise,
        "cap on the table": 1e-5 * noise.cumsum(axis=1) + 1e-3 * GAINS * np.sin(314 * times),
        "no blinks": first.raw.get_data() - first.artifact,
    }[kind]
    found, residual = watched(model, data, data)
    assert len(found) < 3
    assert residual.share is None
    assert not residual.exceeds(0.5)
    assert "too few to measure" in str(residual)


def test_the_chunks_do_not_matter(model, later):
    data = later.raw.get_data()
    (one, first), (other, second) = (watched(model, data, data / 2, n) for n in (7, 10000))
    np.testing.assert_allclose(one, other)
    assert first.estimate == pytest.approx(second.estimate) == pytest.approx(0.5)


def test_the_standard_error_is_the_spread_of_the_estimate():
    rng, blink = np.random.default_rng(0), np.outer([0.3], np.hanning(25)) * np.ones((8, 1))
    found = [
        measured([np.array([blink, 0.3 * blink]) + rng.normal(0, 0.1, (8, 25)) for _ in range(20)])
        for _ in range(100)
    ]
    estimates = [each.estimate for each in found]
    assert np.mean(estimates) == pytest.approx(0.3, abs=0.005)
    assert np.mean([each.error for each in found]) == pytest.approx(np.std(estimates), rel=0.3)


def test_a_share_that_the_noise_hides_is_withheld():
    rng, blink = np.random.default_rng(0), np.hanning(25) * np.ones((2, 1))
    residual = measured([np.array([blink, rng.normal(0, 3, (2, 25))]) for _ in range(6)])
    assert residual.share is None
    assert "noisy blinks is" in str(residual)


def test_real_blinks_against_their_plain_mean(recordings):
    raw = rtclean.read_recording(recordings / "people/adults64/S002R03.edf")
    cleaner, data = rtclean.AutoCleaner(raw.info), raw.get_data()
    start, clean = cleaner.model, cleaner.process(data)
    found, residual = watched(start, data, clean)
    sos = signal.butter(2, [1, 20], "band", fs=160, output="sos")
    before, after = (signal.sosfiltfilt(sos, x) for x in (data, clean))
    fp1 = signal.sosfiltfilt(sos, data[raw.ch_names.index("Fp1")])
    peaks = signal.find_peaks(fp1[24:-24], 120e-6, distance=80)[0] + 24
    assert np.mean(np.abs(found[:, None] - peaks / 160).min(axis=0) < 0.1) > 0.75
    sizes = [
        np.linalg.norm(x[:, peaks[:, None] + np.arange(-24, 24)].mean(1)) for x in (before, after)
    ]
    assert residual.share == pytest.approx(sizes[1] / sizes[0], abs=0.06)


@given(st.integers(1, 9), st.lists(st.integers(0, 200), max_size=5))
def test_thinning_keeps_the_times_for_any_chunks(stride, cuts):
    ramp, thinner = np.arange(200.0)[None], Thinner(stride)
    thin = np.hstack([thinner.process(part) for part in np.split(ramp, sorted(cuts), axis=1)])[0]
    assert len(thin) >= 200 // stride - 2
    np.testing.assert_allclose(thin[2:], stride * np.arange(2, len(thin)))
