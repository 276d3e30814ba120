"""Blinks and eye movements whose truth is known. Fields are in units of 20 µV, or MEG's like."""

import numpy as np
from scipy import ndimage, signal

from offline.training.donors import Donor, Donors
from offline.training.setups import bench
from offline.training.waves import (
    RATE,
    Rng,
    add_at,
    between,
    bursts,
    highpass,
    noise,
    onsets,
    pulse,
)
from rtclean.base.arrays import Floats


def eye_fields(rng: Rng) -> Floats:
    """(n_bench, 4) of another person's lids, eyeballs in a blink, and upward and sideways gaze.

    Each is against one ear or both, and about 1 at its largest 10-20 electrode.
    """
    whole, physics = bench(), bench().physics
    lean = rng.uniform(0, 1)
    moments = np.array([[0, lean, 1], [0, 1, -lean], [0, rng.uniform(-0.3, 0.4), 1], [1, 0, 0]]).T
    eyes = np.vstack([moments * rng.lognormal(0, 0.12) for _ in range(2)])
    eyes += rng.normal(0, 0.12, eyes.shape)
    cloud = rng.normal(size=(physics.scattered[0].shape[1], 4))
    ears, near = whole.rows(["t9", "t10"]), whole.rows(["fp1", "fp2", "f7", "f8"])
    fields = np.zeros((len(whole.is_eeg), 4))
    for rows, unbounded in (
        (whole.is_eeg, rng.uniform(0.4, 1)),
        (~whole.is_eeg, rng.uniform(0, 0.3)),
    ):
        seen = near if rows[0] else slice(None)
        for k, share in enumerate((1 - unbounded, unbounded)):
            rigid, scattered = physics.rigid[k][rows] @ eyes, physics.scattered[k][rows] @ cloud
            scattered *= 0.2 / np.linalg.norm(scattered[seen], axis=0)
            fields[rows] += share * (rigid / np.linalg.norm(rigid[seen], axis=0) + scattered)
        fields[rows] /= np.abs(fields[rows][seen]).max(axis=0)
    right, front = whole.places[:, 0] / 0.08, (whole.places[:, 1] / 0.16 + 0.6).clip(0, 1)
    # A real saccade reaches further back than a dipole in the orbit does.
    fields[:, 3] += whole.is_eeg * rng.uniform(0, 0.9) * right * front
    left = rng.choice([0, 0.5, 1])
    fields[whole.is_eeg] -= np.array([left, 1 - left]) @ fields[ears]
    fields[whole.is_eeg] /= np.abs(fields[near]).max(axis=0)
    # The deeper a source is, the broader is its field. Eyeballs lie deeper than lids.
    fields *= np.abs(fields).clip(0.03) ** rng.normal([0.05, 0, -0.1, 0], 0.15)
    turn, broader = rng.uniform(0, np.pi), 3 * fields[:, 0] * (1 - np.abs(fields[:, 0]))
    fields[:, 1] = np.cos(turn) * fields[:, 1] + np.sin(turn) * broader
    return fields


def real_blinks(rng: Rng, donor: Donor, rows: list[int], n_times: int, gap: float) -> Floats:
    """(n_rows, n_times) in volts, with about `gap` seconds between them."""
    blinks = donor.blinks[:, rows] * rng.lognormal(-0.1, 0.45)
    blinks = signal.resample(blinks, int(blinks.shape[2] * between(rng, 0.75, 1.3)), axis=2)
    total = np.zeros((len(rows), n_times))
    for start in _blink_onsets(rng, n_times, gap):
        add_at(total, start, rng.lognormal(0, 0.25) * blinks[rng.integers(len(blinks))])
    return total


def lid_courses(rng: Rng, donors: Donors, n_times: int, gap: float, coupling: float) -> Floats:
    """(2, n_times) of the lids, and of the eyeballs that turn later. A blink is about 1.

    `coupling` is the corner of the amplifier's high-pass, which real blinks have been through.
    """
    lids, rise, fall = np.zeros(n_times), between(rng, 0.025, 0.075), between(rng, 1.1, 2.4)
    is_real = donors.lids and rng.uniform() < 0.55
    shapes = donors.lids[rng.integers(len(donors.lids))] if is_real else None
    for start in _blink_onsets(rng, n_times, gap):
        own, hold = rise * rng.lognormal(0, 0.2), between(rng, 0.05, 1) * (rng.uniform() < 0.06)
        shape = pulse(own, own * fall, hold) if shapes is None else rng.choice(shapes)
        add_at(lids, start, shape * rng.lognormal(-0.05, 0.3))
    lids = lids if is_real else highpass(lids, coupling)
    late = signal.lfilter([pace := between(rng, 0.04, 0.2)], [1, pace - 1], lids)
    return np.array([lids, rng.normal(0, 0.35) * (late - lids / 2)])


def _blink_onsets(rng: Rng, n_times: int, gap: float) -> list[int]:
    """Now and then a second one follows at once."""
    firsts = onsets(rng, n_times, gap)
    seconds = firsts[rng.uniform(size=len(firsts)) < 0.08] + int(RATE * rng.uniform(0.3, 0.6))
    return [*firsts, *seconds[seconds < n_times]]


def gaze_course(rng: Rng, timing: Rng, donors: Donors, n_times: int) -> Floats:
    """Of about unit deviation: free viewing, glances from a fixation point, or REM sleep.

    `timing` decides which, and when the eyes move.
    """
    kind, gaze = timing.uniform(), np.zeros(n_times)
    rare = timing.choice([1, 1, 6])  # many tasks hold the eyes still
    if kind < 0.15 and donors.glances is not None:
        return donors.glances[rng.integers(len(donors.glances) - n_times) :][:n_times]
    if kind < 0.55:
        for start in onsets(timing, n_times, between(timing, 0.3, 4) * rare):
            gaze[start:] = rng.uniform(0, 0.7) * gaze[start] + rng.normal()
    else:
        stay = between(timing, 0.4, 4)
        for start in onsets(timing, n_times, rare * stay * timing.uniform(1.5, 4), 0.3):
            stop, aim = start + int(RATE * stay * timing.lognormal(0, 0.3)), rng.normal(1.5, 0.3)
            gaze[start:stop] = rng.choice([-1, 1]) * aim
            gaze[start : start + rng.integers(15, 40)] *= rng.uniform(0.7, 1)  # it falls short
    if rng.uniform() < 0.15:  # the eyes follow something
        gaze += noise(rng, 1, n_times, 0.1, 0.6)[0] * bursts(rng, n_times, 5, 3)
    return ndimage.gaussian_filter1d(gaze, RATE * between(rng, 0.007, 0.025))
