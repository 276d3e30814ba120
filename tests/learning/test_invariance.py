"""What must not change what is taken out, while it learns from the first sample."""

import mne
import numpy as np
import pytest
from helpers import above_drift, as_raw

import rtclean

OFFSETS = np.random.default_rng(0).normal(0, 20e-3, (19, 1))


@pytest.fixture(scope="module")
def eeg(first):
    return first.raw.copy().pick("eeg")


def taken(data, like):
    return data - rtclean.AutoCleaner(like.info).process(data)


def difference(one, other):
    """Against the average and above the drift, over the size of the second."""
    one, other = (above_drift(x - x.mean(axis=0)) for x in (one, other))
    return np.linalg.norm(one - other) / np.linalg.norm(other)


@pytest.fixture(scope="module")
def usual(eeg):
    return taken(eeg.get_data(), eeg)


def test_polarity(eeg, usual):
    np.testing.assert_array_equal(taken(-eeg.get_data(), eeg), -usual)


def test_offsets(eeg, usual):
    np.testing.assert_allclose(taken(eeg.get_data() + OFFSETS, eeg), usual, atol=1e-8)


@pytest.mark.parametrize("kind", ["steady", "settling"])
def test_drift(eeg, usual, kind):
    course = eeg.times / 200 if kind == "steady" else np.exp(-eeg.times / 60) / 5
    assert difference(taken(eeg.get_data() + OFFSETS * course, eeg), usual) < 0.1


def test_wandering_electrodes_leave_most_of_the_quality(eeg):
    """Each by some 100 µV a second, in waves of 10 to 30 s."""
    rng, cleaner, reported = np.random.default_rng(1), rtclean.AutoCleaner(eeg.info), []
    periods, phases = rng.uniform([10, 0], [30, 7], (19, 2)).T[:, :, None]
    drift = 20e-6 * periods * np.sin(2 * np.pi * eeg.times / periods + phases)
    for chunk in np.split(eeg.get_data() + drift, 60, axis=1):
        cleaner.process(chunk)
        reported.append(1 - cleaner.quality.mean())
    assert np.mean(reported[5:]) < 0.3


@pytest.mark.parametrize("rows", [range(19), [7, 11], [9, 14]], ids=["average", "ears", "CPz"])
def test_any_reference_cleans_as_well(first, eeg, usual, rows):
    """The filters use the common mode, so what they take differs a little with it."""
    data, true = eeg.get_data(), first.artifact[:19]
    other = taken(data - data[rows].mean(axis=0), eeg)
    assert difference(other, true) < difference(usual, true) + 0.02
    assert difference(other, usual) < 0.1


@pytest.mark.parametrize("is_marked", [True, False])
def test_new_offsets_at_a_join_are_no_movement_and_do_not_ring(model, later, is_marked):
    data, size = later.raw.get_data(), 100e-6 if is_marked else 2e-3
    moved = data + np.random.default_rng(0).uniform(-size, size, (22, 1))
    parts = [as_raw(part, later.raw) for part in (data[:, :5000], moved[:, 5000:])]
    raw = mne.concatenate_raws(parts)
    raw = raw if is_marked else raw.set_annotations(None)
    filtering = model.with_filters(0.1)
    start = 5000 if is_marked else 5005  # for 20 ms, it could be a stimulator's pulse
    clean = filtering.apply(raw).get_data()[:19, start:5500]
    (unmoved := filtering.cleaner()).process(data[:, :5000])
    unmoved.restart()
    assert np.abs(clean - unmoved.process(data[:, start:5500])[:19]).max() < 25e-6
    cleaner = model.cleaner()
    cleaner.process(data[:, :5000])
    if is_marked:
        cleaner.restart()
    cleaner.process(moved[:, 5000:5100])
    assert cleaner.disturbances["movement"] < 0.05
    assert cleaner.faulty_rows == []
