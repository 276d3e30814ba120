"""Recordings whose muscle and movement are known exactly, as they are once the eyes have gone."""

from typing import NamedTuple

import numpy as np
from scipy import fft, signal

from offline.training import brain, nuisances
from offline.training.donors import Donors
from offline.training.setups import any_setup, bench, cap_among, prior_of
from offline.training.waves import RATE, Rng, between, bursts, noise, onsets, pulse
from rtclean.base.arrays import Floats, Mask
from rtclean.base.channels import USUAL_SIZES
from rtclean.estimator.prior import Prior, blind_prior

SECONDS = 22
#: How often each group of donors gives the background. The rest is simulated.
ODDS = {"adults": 0.27, "children": 0.22, "headbands": 0.08, "patients": 0.25}
SIMULATED = 0.18
RATES = {100: 0.05, 128: 0.25, 160: 0.2, 250: 0.35, 500: 0.1, 1000: 0.05}  # Hz, with their odds
MOST_VALUES = 33_000  # a second
BRAIN, MUSCLE, MOVEMENT = range(3)


class Restless(NamedTuple):
    """In units of the sensors' usual size."""

    prior: Prior
    sfreq: float
    parts: Floats  # (3, n_sensors, n_times)


def restless(rng: Rng, donors: Donors) -> Restless:
    """A new one."""
    group, donor = donors.draw(rng, ODDS, SIMULATED)
    setup, whole = cap_among(rng, donor.names) if donor else any_setup(rng), bench()
    rows, n_times = np.array(setup.rows), SECONDS * RATE
    places, is_eeg = whole.places[rows], whole.is_eeg[rows]
    if donor:
        own = [donor.names.index(whole.names[row]) for row in rows]
        kept = brain.real_background(rng, donor, own, n_times) / USUAL_SIZES["eeg"]
    else:
        kept = between(rng, 0.4, 1.3) * brain.simulated_background(rng, rows, n_times)
    size = np.median(np.abs(np.diff(kept[:, ::16]))).clip(0.3, 2)
    for _ in range(rng.integers(1, 4) * (group != "headbands" and rng.uniform() < 0.55)):
        waves = size * between(rng, 1, 12) * brain.large_waves(rng, rows, n_times)
        kept += waves * rng.normal(1, 0.05, (len(rows), 1))
    if group == "patients" and rng.uniform() < 0.55:  # an episode begins
        rise, slow = between(rng, 1.5, 16), signal.lfilter(*signal.butter(2, 20, fs=RATE), kept)
        episodes = (rise - 1) * bursts(rng, n_times, 6, between(rng, 0.5, 10))
        kept = (kept + episodes * slow) / rise ** rng.uniform(0.3, 1)
    elif group != "headbands" and rng.uniform() < 0.25:
        waves = size * between(rng, 1.5, 25) * brain.seizure(rng, rows, n_times)
        kept += waves * rng.normal(1, between(rng, 0.03, 0.12), (len(rows), 1))
    if rng.uniform() < 0.4:  # sweat
        sizes = between(rng, 0.1, 1) * rng.lognormal(0, 0.6, (len(rows), 1))
        kept += sizes * noise(rng, len(rows), n_times, 0.15, 0.4)
    if rng.uniform() < 0.2:
        kept += (
            size
            * between(rng, 0.2, 1.5)
            * nuisances.heartbeat(rng, whole.physics.heart[rows], n_times)
        )
    is_moving, is_tense = rng.uniform(size=2) < 0.55
    moved = movement(rng, places, is_eeg, n_times) if is_moving else 0 * kept

    sfreq = min(rng.choice([*RATES], p=[*RATES.values()]), max(MOST_VALUES // len(rows), 128))
    parts = np.zeros((3, len(rows), SECONDS * sfreq), np.float32)
    parts[::2] = signal.resample(np.float32([kept, moved]), parts.shape[2], axis=2)
    parts[BRAIN] += between(rng, 0.01, 0.3) * rng.standard_normal(parts.shape[1:], np.float32)
    if is_tense:
        parts[MUSCLE] = muscle(rng, places, is_eeg, sfreq)
    if rng.uniform() < 0.2 and is_eeg.any():
        parts[:, is_eeg] -= parts[:, is_eeg].mean(axis=1, keepdims=True)
    parts = np.array([*map(setup.wired, parts)]) * rng.lognormal(0, 0.4)
    sos = signal.butter(1, between(rng, 0.2, 0.7), "high", fs=sfreq, output="sos")
    if rng.uniform() < 0.4:
        top = rng.uniform(30, 0.45 * min(sfreq, 250))
        sos = np.vstack([sos, signal.butter(2, top, fs=sfreq, output="sos")])
    prior, count = prior_of(setup), parts.shape[1]
    if rng.uniform() < 0.1 and prior.reference.all():
        prior = blind_prior(np.zeros(count), np.zeros((count, 0)))
    return Restless(prior, sfreq, signal.sosfilt(sos, parts - parts[..., :1]))


def muscle(rng: Rng, places: Floats, is_eeg: Mask, sfreq: int) -> Floats:
    """Groups of motor units at the rim of the head and under the reference, tonic or in bursts."""
    n_times, odds = SECONDS * sfreq, np.exp(-places[:, 2] / 0.035)
    total, together = np.zeros((len(places), n_times)), _effort(rng)
    for _ in range(rng.integers(1, 6)):
        count = round(between(rng, 1, 12))
        centres = rng.choice(places, rng.choice([1, count]), p=odds / odds.sum())
        sites = centres + rng.normal(0, between(rng, 0.008, 0.03), (count, 3))
        reach = np.linalg.norm(places[:, None] - sites, axis=2) / between(rng, 0.012, 0.04)
        fields = np.exp(-reach) if rng.uniform() < 0.5 else (1 + reach**2) ** -rng.uniform(1, 2)
        fields *= rng.lognormal(0, 0.5, count) / fields.max(axis=0)
        fields *= np.where(is_eeg[:, None], 1, rng.normal(size=fields.shape))
        if rng.uniform() < 0.45:
            fields -= is_eeg[:, None] * between(rng, 0.1, 1.5) * rng.uniform(size=count) ** 2
        effort = together if rng.uniform() < 0.5 else _effort(rng)
        effort = np.interp(np.arange(n_times) * RATE / sfreq, np.arange(len(effort)), effort)
        units = _motor_units(rng, count, effort, sfreq)
        total += between(rng, 0.6, 12) / count**0.25 * fields @ units
    return total


def _effort(rng: Rng) -> Floats:
    """Between 0 and about 1: clenches, chewing, or a tension that comes and goes."""
    n_times, kind = SECONDS * RATE, rng.uniform()
    if kind < 0.15:
        return 0.3 * bursts(rng, n_times, 6, 8)
    effort = bursts(rng, n_times, between(rng, 1.5, 10), between(rng, 0.25, 3))
    if kind < 0.3:
        effort *= np.sin(np.arange(n_times) * rng.uniform(2, 7) / RATE) ** 2
    return effort * np.exp(rng.uniform(0, 0.4) * noise(rng, 1, n_times, 0.3, 3)[0])


def _motor_units(rng: Rng, count: int, effort: Floats, sfreq: int) -> Floats:
    """Of unit power at full effort. More effort recruits more of them, so the spikes merge."""
    firings = effort * between(rng, 20, 3000) / sfreq
    spikes = rng.poisson(firings, (count, len(effort))) ** 0.5 * rng.normal(
        size=(count, len(effort))
    )
    spikes *= np.sqrt(effort / firings.max().clip(1e-9))
    hertz = fft.rfftfreq(len(effort), 1 / sfreq)
    low, high, order = between(rng, 10, 50), between(rng, 50, 200), rng.choice([1, 1, 2, 3])
    gain = (1j * hertz / (low / order**0.5 + 1j * hertz)) ** order / (1 + 1j * hertz / high) ** 2
    return fft.irfft(fft.rfft(spikes) * gain / np.sqrt(np.mean(abs(gain) ** 2)), len(effort))


def movement(rng: Rng, places: Floats, is_eeg: Mask, n_times: int) -> Floats:
    """The cap slides, some electrodes come loose, or the jaw or a cable pulls the reference."""
    count, total = len(places), np.zeros((len(places), n_times))
    is_knocked, height = rng.uniform() < 0.33, between(rng, 1.5, 15)
    starts = onsets(rng, n_times, between(rng, 2.5, 10))
    if is_knocked and rng.uniform() < 0.5:  # in runs, as from chewing or steps
        runs = starts[:, None] + int(RATE * between(rng, 0.35, 0.9)) * np.arange(rng.integers(2, 7))
        starts = runs[runs < n_times]
    for start in starts:
        if is_knocked:
            shape = pulse(between(rng, 0.01, 0.4), between(rng, 0.03, 0.4), between(rng, 0.01, 0.3))
            waves = noise(rng, 1, 4 * RATE, 1, between(rng, 3, 30))[0, : len(shape)]
            field = is_eeg * rng.normal(rng.choice([-1, 1]), between(rng, 0.02, 0.3), count)
            swings = np.outer(field, shape * (1 + rng.uniform(0, 0.7) * waves))
        else:
            rank, edges = rng.integers(1, 4), [between(rng, 0.03, 0.5) for _ in range(2)]
            shape = pulse(*edges, between(rng, 0.05, 2.5))
            fields = (places - places.mean(axis=0)) @ rng.normal(0, 6, (3, rank))
            fields += is_eeg[:, None] * rng.normal(0, between(rng, 0.1, 1), rank)
            fields *= rng.lognormal(0, between(rng, 0.1, 0.6), fields.shape)
            fields += between(rng, 0.05, 0.7) * rng.normal(size=fields.shape)
            low, high = between(rng, 0.3, 1.5), between(rng, 1.5, 8)
            swings = fields @ noise(rng, rank, 8 * RATE, low, high)
            loose = rng.uniform(size=count) < rng.uniform(-0.2, 0.35)
            swings[loose] += (
                between(rng, 0.3, 1.5) * noise(rng, count, 8 * RATE, low, 2 * high)[loose]
            )
            swings = swings[:, : len(shape)] * shape
        total[:, start : start + len(shape)] += height * swings[:, : n_times - start]
    return total
