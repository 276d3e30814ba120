"""Stamps made from known times, as amplifiers and their drivers spoil them."""

import numpy as np
import pytest
import pyxdf
from hypothesis import given
from hypothesis import strategies as st

from rtclean.io.stamps import sample_numbers, timeline

RATE = 256
NUMBERS = np.arange(120 * RATE)
TRUE = 1.6e9 + NUMBERS / RATE


def spoilt(kind, numbers, rng):
    """The stamps of the samples that arrived."""
    times = 1.6e9 + numbers / RATE
    if kind == "rounded":
        return times.round(3)
    if kind == "noisy":
        return times + rng.normal(0, 0.003, len(times))
    late = rng.uniform(-0.005, 0.005, len(NUMBERS))[numbers // 12]
    if kind == "chunks":  # each chunk is dated back from its arrival
        return times + late
    return 1.6e9 + (numbers // 12 * 12 + 5.5) / RATE + late + (numbers % 12 - 5.5) * 1e-5


KINDS = st.sampled_from(["rounded", "noisy", "chunks", "bursts"])


@given(KINDS, st.integers(0, 99), st.sampled_from([0, 1, 10, 60]), st.sampled_from([0, RATE]))
def test_rate_gaps_and_markers_survive(kind, seed, n_lost, declared):
    rng = np.random.default_rng(seed)
    lost = 5 + 10 * rng.choice(250, n_lost, replace=False)
    arrived = NUMBERS[~np.isin(NUMBERS // 12, lost)]
    line = timeline(spoilt(kind, arrived, rng), declared)
    assert line.rate == pytest.approx(RATE, rel=2e-3)
    assert len(line.gaps) == n_lost
    assert np.abs(line.gaps - np.flatnonzero(np.diff(arrived) > 1) - 1).max(initial=0) <= 12
    samples = np.sort(rng.choice(np.flatnonzero(arrived // 12 % 10 == 0), 50, replace=False))
    found, doubtful = line.samples_at(TRUE[arrived[samples]])
    assert np.abs(found - samples).max() <= (kind != "rounded" and n_lost > 1)
    assert not doubtful.any()


def test_one_lost_sample_shows_in_exact_stamps():
    assert timeline(np.delete(TRUE.round(3), 5000)).gaps.tolist() == [5000]


def test_long_bursts_give_the_rate_and_no_gap():
    late = np.random.default_rng(0).normal(0, 0.01, 240).repeat(128)
    line = timeline(NUMBERS // 128 * 0.5 + late + NUMBERS % 128 * 1e-4)
    assert (round(line.rate), len(line.gaps)) == (RATE, 0)


def test_a_stall_and_an_early_stamp_are_no_gaps_and_move_no_marker():
    stamps = TRUE.copy()
    stamps[5000:5256] = stamps[5256]
    stamps[20000] -= 0.2
    line, samples = timeline(stamps), np.array([4990, 5100, 5300, 20000])
    assert len(line.gaps) == 0
    assert line.samples_at(TRUE[samples])[0].tolist() == samples.tolist()


def test_a_wandering_clock_is_followed():
    stamps = TRUE + 0.2 * np.sin(NUMBERS / 4000)
    samples = NUMBERS[300:-300:500]
    assert timeline(stamps).samples_at(stamps[samples] + 1e-4)[0].tolist() == samples.tolist()


@pytest.mark.parametrize("back", [0.2, 30.0])
def test_a_clock_that_is_set_back_is_marked(back):
    line = timeline(TRUE - back * (NUMBERS >= 15000))
    assert (line.gaps.tolist(), round(line.rate)) == ([15000], RATE)


def test_the_order_of_markers_tells_which_side_of_a_reset_they_are_on():
    stamps = TRUE - 30.0 * (NUMBERS >= 15000)
    line, samples = timeline(stamps), np.array([100, 9000, 14000, 15100, 20000, 30000])
    found, doubtful = line.samples_at(stamps[samples] + 1e-4)
    assert (found.tolist(), doubtful.any()) == (samples.tolist(), False)
    assert line.samples_at(stamps[[9000]])[1].all()  # alone, it could be on either


def test_a_counter_shows_what_bursts_hide():
    arrived = np.delete(NUMBERS, [255, 256, 9000])
    stamps = arrived // 128 * 0.5
    line = timeline(stamps, 0, sample_numbers(arrived % 256.0))
    assert (line.gaps.tolist(), round(line.rate)) == ([255, 8998], RATE)


def test_real_bursts_are_evened_out_as_pyxdf_does(recordings):
    (path,) = recordings.glob("xdf-openbci/*.xdf")
    given, even = (
        pyxdf.load_xdf(path, [{"type": "EEG"}], dejitter_timestamps=on)[0][0]["time_stamps"]
        for on in (False, True)
    )
    assert np.abs(timeline(given).times - even).max() < 0.002
