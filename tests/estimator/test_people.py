"""Real people with no model: every blink, in the recorded reference, on caps that labs own."""

import mne
import numpy as np
import pytest
from helpers import above_drift
from scipy import io, signal

import rtclean

RATE = 160
CLINICAL = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2"


@pytest.fixture(scope="module")
def run(recordings):
    def read(number, names=CLINICAL, person="eegmmidb-s001/S001"):
        raw = rtclean.read_recording(recordings / f"{person}R{number:02}.edf")
        return raw.get_data(names.split(), stop=120 * RATE)

    return read


def cleaner_for(names=CLINICAL, **options):
    return rtclean.AutoCleaner(mne.create_info(names.split(), RATE, "eeg"), **options)


def about_blinks(data, fp1, least=120e-6):
    """(n_channels, n_blinks, n_times) from 1 to 10 Hz."""
    data, fp1 = (mne.filter.filter_data(x, RATE, 1, 10, method="iir") for x in (data, fp1[0]))
    peaks = signal.find_peaks(fp1[RATE:-RATE], least, distance=RATE / 2)[0] + RATE
    return data[:, peaks[:, None] + np.arange(-30, 50)]


def residual(data, clean, fp1):
    before, after = (np.linalg.norm(about_blinks(x, fp1).mean(axis=1)) for x in (data, clean))
    return after / before


@pytest.mark.filterwarnings("ignore:These sensors can hardly")
@pytest.mark.parametrize(
    ("names", "most"),
    [
        (CLINICAL, 0.18),
        ("Fp1 Fp2 C3 C4 P7 P8 O1 O2", 0.15),
        ("F3 Fz F4 C3 Cz C4 P3 P4", 0.3),
        ("Fz C3 Cz C4 Pz PO7 Oz PO8", 0.45),
        ("AF7 Fp1 Fp2 AF8", 0.25),
        ("Fp1 Fpz Fp2", 0.35),
    ],
)
def test_blinks_go_on_any_cap(run, names, most):
    data = run(3, names)
    stays = residual(data, cleaner_for(names).process(data), run(3, "Fp1"))
    assert stays < most


def test_full_strength_leaves_less(run):
    data = run(3)
    gentle, full = (cleaner_for(strength=each).process(data) for each in ("gentle", "full"))
    share = residual(data, full, data) / residual(data, gentle, data)
    assert share < 0.9


@pytest.mark.parametrize("person", ["S003", "S004"])
def test_blinks_also_go_where_their_field_falls_off(recordings, person):
    """At AFz, against the average, where theta feedback is taken."""
    raw = rtclean.read_recording(recordings / f"people/adults64/{person}R07.edf").crop(0, 120)
    data, afz = raw.get_data(), raw.ch_names.index("AFz")
    both = [x[[afz]] - x.mean(axis=0) for x in (data, rtclean.AutoCleaner(raw.info).process(data))]
    assert residual(*both, raw.get_data("Fp1")) < 0.15


def test_no_large_blink_stays_after_the_head_has_moved(run):
    data = run(12, person="people/adults64/S003")
    before, after = (
        np.ptp(about_blinks(x[:1, 104 * RATE :], data[:, 104 * RATE :], 250e-6)[0], axis=1)
        for x in (data, cleaner_for().process(data))
    )
    assert len(before) > 3
    assert (after < 0.25 * before).all()


@pytest.mark.parametrize("reference", ["Fz", "Cz", CLINICAL])
def test_a_new_reference_is_mostly_learnt_within_a_minute(run, reference):
    cleaner, data = cleaner_for(), run(7) - run(7, reference).mean(axis=0)
    cleaner.process(np.hstack([run(3), run(5)]))
    late, fp1 = np.s_[:, 60 * RATE :], run(7)
    adapted, fresh = (each.process(data)[late] for each in (cleaner, cleaner_for()))
    assert residual(data[late], adapted, fp1[late]) < residual(data[late], fresh, fp1[late]) + 0.15


def test_an_electrode_that_was_noisy_for_minutes_is_cleaned_once_it_is_mended(run):
    cleaner, noisy, data = (
        cleaner_for(),
        np.hstack([run(n)[:, : 90 * RATE] for n in (3, 4, 5, 8, 12)]),
        run(7),
    )
    noisy[1, 90 * RATE :] += np.random.default_rng(0).normal(0, 400e-6, 360 * RATE)
    cleaner.process(noisy)
    clean = cleaner.process(data)
    assert residual(data[[1]], clean[[1]], data) < 0.2
    before, after = (about_blinks(x[[1]], data)[0, :, 30] for x in (data, clean))
    assert np.abs(after / before).max() < 0.7  # of each blink, even the one that is half a wink


def test_blinks_that_are_alike_on_all_electrodes_go(run):
    """With nothing but the common mode to go by. The template alone would leave all of them."""
    names, person = "AF7 Fp1 Fp2 AF8", "people/adults64/S002"
    data = run(3, names, person)
    assert residual(data, cleaner_for(names).process(data), data[1:]) < 0.4


def test_a_faint_signal_does_not_tip_how_a_large_first_event_is_cleaned(recordings):
    """The event is of a millivolt, and no template fits it."""
    stored = io.loadmat(recordings / "people/children19/child25.mat")
    data = 0.3e-6 * next(value for name, value in stored.items() if name[0] != "_").T
    data = above_drift(data, 128)[:, data.shape[1] // 2 :][:, : 10 * 128]
    names = "Fp1 Fp2 F3 F4 C3 C4 P3 P4 O1 O2 F7 F8 T7 T8 P7 P8 Fz Cz Pz"
    info, rng = mne.create_info(names.split(), 128, "eeg"), np.random.default_rng(0)
    usual = rtclean.AutoCleaner(info).process(data)
    for faint in rng.normal(0, 3e-6, (5, *data.shape)):
        error = rtclean.AutoCleaner(info).process(data + faint) - usual - faint
        assert np.linalg.norm(error) < 0.6 * np.linalg.norm(faint)


def test_a_noisy_electrode_does_not_get_in_through_the_flat_ones(recordings):
    raw = rtclean.read_recording(recordings / "people/adults64/S002R03.edf").crop(0, 100)
    data, fp2 = raw.get_data(), raw.get_data([23])
    data[[20, 21, 50]] = 0
    data[40] += np.random.default_rng(0).normal(0, 400e-6, data.shape[1])
    assert residual(fp2, rtclean.AutoCleaner(raw.info).process(data)[[23]], fp2) < 0.15


def test_a_fault_within_a_large_blink_is_noticed_gradually(run):
    """Or a faint signal of the brain could tip what is subtracted."""
    data = run(3, person="people/adults64/S003")[:, : 20 * RATE]
    peak, step = 15 * RATE + data[0, 15 * RATE : 19 * RATE].argmax(), np.zeros(data.shape)
    step[2] = 10e-6 * np.exp(-0.5 * ((np.arange(20 * RATE) - peak) / 8) ** 2)
    taken = [(x := data + k * step) - cleaner_for().process(x) for k in range(60)]
    assert np.linalg.norm(np.diff(taken, axis=0), axis=(1, 2)).max() < 3 * np.linalg.norm(step)
