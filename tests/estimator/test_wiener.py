"""The filter for muscle and movement: its linear parts against SciPy, and what it takes out."""

import mne
import numpy as np
import pytest
from helpers import above_drift
from scipy import linalg, signal

import rtclean
from rtclean.estimator import filterbank, wiener
from rtclean.estimator.prior import blind_prior
from rtclean.estimator.span import LONGEST, Span
from rtclean.estimator.subspaces import N_BANDS, SPLITS, Subspaces


def prior_for(count):
    return blind_prior(np.zeros(count), np.zeros((count, 0)))


@pytest.mark.parametrize("sfreq", [100, 256, 16000])
def test_the_splits_are_butterworth_filters(sfreq):
    for split, (b0, *poles) in zip(SPLITS, filterbank.lowpasses(sfreq), strict=True):
        expected = signal.butter(2, split, fs=sfreq)
        np.testing.assert_allclose([[b0, 2 * b0, b0], [1, *poles]], expected)


def test_the_strongest_directions_are_those_that_were_added():
    rng, subspaces = np.random.default_rng(0), Subspaces(prior_for(40), 250, 50, 5)
    mixing, fields = rng.normal(size=(40, 40)) * 0.9 ** np.arange(40), rng.normal(size=(2, 40))
    for number in range(550):
        frame = rng.normal(size=(N_BANDS, 5, 40)) @ mixing.T
        frame[1] += (number >= 500) * 10 * rng.normal(size=(5, 2)) @ fields
        subspaces.update(frame)
    patterns, filters = subspaces.directions()
    np.testing.assert_allclose(filters @ patterns.mT, [np.eye(filters.shape[1])] * 3, atol=1e-2)
    angles = [linalg.subspace_angles(own[-2:].T, fields.T).max() for own in patterns]
    assert angles[1] < 0.1 < 1 < min(angles[::2])


@pytest.mark.parametrize("delay", [0, 30])
@pytest.mark.parametrize("band", range(N_BANDS))
def test_with_open_gains_it_takes_the_whole_band(band, delay, monkeypatch):
    """Six sensors have no more directions than it follows."""
    gains = np.eye(N_BANDS)[band, :, None, None]
    monkeypatch.setattr(wiener, "decisions", lambda _, own, __: gains + 0 * own[..., :2])
    monkeypatch.setattr("rtclean.estimator.subspaces.QUIET", 0)
    data = np.random.default_rng(0).normal(size=(640, 6))
    designs = [signal.butter(2, split, fs=250) for split in SPLITS]
    lags = [min(round(signal.group_delay(each, [0.0])[1][0]), delay) for each in designs]
    lows = [
        np.roll(signal.lfilter(*each, data.T).T, -lag, 0)
        for each, lag in zip(designs, lags, strict=True)
    ]
    expected = np.roll(np.diff([0 * data, *lows, data], axis=0)[band], delay, 0)
    np.testing.assert_allclose(
        taken_from(data, prior_for(6), delay)[100:], expected[100:], atol=1e-3
    )


def taken_from(data, prior, delay=0):
    """`data` are (n_times, n_sensors)."""
    span, taken = Span(data.shape[1], data.shape[1], 250, 1), []
    stage = wiener.Wiener(prior, ["muscle", "movement"], span, delay)
    for part in np.split(data, range(LONGEST, len(data), LONGEST)):
        span.signal[: len(part)] = part
        stage.step(len(part))
        taken.append(span.restless[: len(part)].copy())
    return np.vstack(taken)


@pytest.fixture(scope="module")
def brain(first):
    """Without the eyes, in the stage's unit; and the cap's prior."""
    raw = first.raw.copy().pick("eeg")
    data = above_drift(raw.get_data() - first.artifact[:19])[:, :5000].T / 20e-6
    return data, rtclean.AutoCleaner(raw.info).model.artifact.prior


def test_a_bite_that_comes_through_the_reference_goes_from_the_first_seconds(brain):
    (data, prior), rng, times = brain, np.random.default_rng(0), np.arange(5000) / 250
    hiss = mne.filter.filter_data(rng.normal(size=5000), 250, 20, 100, verbose="error")
    bites = np.exp(-(((times % 4 - 3) / 0.15) ** 2)) * (10 + 4 * hiss)
    added = np.outer(bites, rng.normal(1, 0.05, 19))
    assert np.linalg.norm(added - taken_from(data + added, prior)) < 0.3 * np.linalg.norm(added)


def test_most_undisturbed_samples_pass_unchanged(brain):
    assert taken_from(*brain).any(axis=1).mean() < 0.5
