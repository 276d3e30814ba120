"""Real sessions in which the reference or an electrode changes."""

import mne
import numpy as np
import pytest
from scipy import signal

import rtclean

RATE = 160
CLINICAL = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2"


@pytest.fixture(scope="module")
def run(recordings):
    def read(number, names=CLINICAL):
        raw = rtclean.read_recording(recordings / f"eegmmidb-s001/S001R{number:02}.edf")
        return raw.get_data(names.split(), stop=120 * RATE)

    return read


def cleaner_for():
    return rtclean.AutoCleaner(mne.create_info(CLINICAL.split(), RATE, "eeg"))


def about_blinks(data, fp1):
    """(n_channels, n_blinks, n_times) from 1 to 10 Hz."""
    data, fp1 = (mne.filter.filter_data(x, RATE, 1, 10, method="iir") for x in (data, fp1[0]))
    peaks = signal.find_peaks(fp1[RATE:-RATE], 120e-6, distance=RATE / 2)[0] + RATE
    return data[:, peaks[:, None] + np.arange(-30, 50)]


def residual(data, clean, fp1):
    before, after = (np.linalg.norm(about_blinks(x, fp1).mean(axis=1)) for x in (data, clean))
    return after / before


@pytest.mark.parametrize("reference", ["Fz", "Cz", CLINICAL])
def test_a_new_reference_is_mostly_learnt_within_a_minute(run, reference):
    cleaner, data = cleaner_for(), run(7) - run(7, reference).mean(axis=0)
    cleaner.process(np.hstack([run(3), run(5)]))
    late, fp1 = np.s_[:, 60 * RATE :], run(7)
    adapted, fresh = (each.process(data)[late] for each in (cleaner, cleaner_for()))
    assert residual(data[late], adapted, fp1[late]) < residual(data[late], fresh, fp1[late]) + 0.15


def test_an_electrode_that_was_noisy_for_minutes_is_cleaned_once_it_is_mended(run):
    cleaner, noisy, data = cleaner_for(), np.hstack([run(3), run(4), run(5)]), run(7)
    noisy[1, 60 * RATE :] += np.random.default_rng(0).normal(0, 400e-6, 300 * RATE)
    cleaner.process(noisy)
    assert residual(data[[1]], cleaner.process(data)[[1]], data) < 0.2
