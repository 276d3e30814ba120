"""What is neither brain nor eyes. It is to stay in, and must not mislead. Units are of 20 µV."""

import numpy as np

from offline.training.waves import RATE, Rng, add_at, between, bursts, noise, onsets, pulse
from rtclean.base.arrays import Floats


def _odds_of_failing(places: Floats) -> Floats:
    """The sensors on the forehead fail most."""
    odds = np.where(places[:, 1] > 0.05, 3.0, 1.0)
    return odds / odds.sum()


def pops(rng: Rng, places: Floats, n_times: int) -> Floats:
    """One sensor at a time leaps, and slowly comes back."""
    total = np.zeros((len(places), n_times))
    few = rng.choice(len(places), rng.choice([1, 2, 20, 20]), p=_odds_of_failing(places))
    for start in onsets(rng, n_times, between(rng, 1, 12)):
        times = np.arange(n_times - start) / RATE
        shape = np.exp(-times / between(rng, 0.04, 3)) * -np.expm1(
            -times / between(rng, 1e-3, 0.04)
        )
        total[rng.choice(few), start:] += rng.choice([-1, 1]) * between(rng, 3, 40) * shape
    return total


def own_faults(rng: Rng, places: Floats, n_times: int) -> Floats:
    """Of single sensors: pops, a loose contact, and sweat."""
    count = len(places)
    total = pops(rng, places, n_times) if rng.uniform() < 0.45 else np.zeros((count, n_times))
    for row in rng.choice(count, rng.poisson(0.3 + count / 200), p=_odds_of_failing(places)):
        waves = noise(rng, 1, n_times, between(rng, 0.1, 1), between(rng, 1, 200))[0]
        envelope = bursts(rng, n_times, between(rng, 2, 20), between(rng, 0.3, 20))
        total[row] += between(rng, 1.5, 25) * waves * (envelope if rng.uniform() < 0.6 else 1)
    if rng.uniform() < 0.5:
        sizes = between(rng, 0.2, 3) * rng.lognormal(0, 0.8, (count, 1))
        total += sizes * noise(rng, count, n_times, 0.03, between(rng, 0.08, 0.4))
    return total


def muscle(rng: Rng, places: Floats, n_times: int) -> Floats:
    """A few groups at the rim of the head, tonic or in bursts."""
    total = np.zeros((count := len(places), n_times))
    for _ in range(rng.integers(1, 5)):
        rim = rng.choice(count, p=(odds := np.exp(-places[:, 2] / 0.03)) / odds.sum())
        sites = places[rim] + rng.normal(0, 0.02, (4, 3))
        fields = np.exp(
            -np.linalg.norm(places[:, None] - sites, axis=2) / between(rng, 0.012, 0.04)
        )
        is_tonic, waves = rng.uniform() < 0.3, noise(rng, 4, n_times, between(rng, 6, 25), 100)
        envelope = 0.25 if is_tonic else bursts(rng, n_times, 10, between(rng, 0.3, 3))
        total += between(rng, 1, 8) * fields / fields.max() @ waves * envelope
    return total


def shared_faults(rng: Rng, places: Floats, is_eeg: Floats, n_times: int) -> Floats:
    """Of many sensors at once: muscle, movement, a tug at the cable, and a knocked reference."""
    count, is_tense, is_restless = len(places), *(rng.uniform(size=2) < [0.4, 0.3])
    total = muscle(rng, places, n_times) if is_tense else np.zeros((count, n_times))
    for start in onsets(rng, n_times, between(rng, 4, 20)) if is_restless else ():
        envelope = pulse(between(rng, 0.02, 0.3), between(rng, 0.05, 0.4), between(rng, 0.05, 2.5))
        broad = (places - places.mean(axis=0)) @ rng.normal(0, 6, (3, 3)) + rng.normal(0, 0.4, 3)
        broad *= rng.lognormal(0, 0.35, broad.shape) * [1, rng.uniform(), rng.uniform(0, 0.5)]
        waves = noise(rng, 3 + count, 8 * RATE, between(rng, 0.2, 1), between(rng, 1.5, 8))
        loose = rng.uniform(size=(count, 1)) < rng.uniform(0, 0.4)
        swings = (broad @ waves[:3] + loose * waves[3:])[:, : len(envelope)]
        add_at(total, start, between(rng, 1.5, 12) * swings * envelope)
    if rng.uniform() < 0.12:
        rank, is_hit = (
            round(between(rng, 1, 12)),
            rng.uniform(size=(count, 1)) < between(rng, 0.1, 2),
        )
        waves = noise(rng, rank, n_times, between(rng, 0.2, 2), between(rng, 1, 100))
        envelope = pulse(*[between(rng, 0.1, 0.8)] * 2, between(rng, 0.1, 4))
        fields = rng.normal(rng.normal(), 1, (count, rank)) * is_hit / np.sqrt(rank)
        tug = between(rng, 5, 500) * fields @ waves[:, : len(envelope)] * envelope
        add_at(total, rng.integers(n_times), tug)
    # Some clinics refer each side of the head to its own ear.
    shares = is_eeg * np.where(places[:, 0] * rng.normal() > 0.0, 1, rng.uniform() < 0.5)
    for start in onsets(rng, n_times, between(rng, 3, 15)) if rng.uniform() < 0.13 else ():
        shape = pulse(between(rng, 0.003, 0.12), between(rng, 0.03, 0.5)) * rng.normal(0, 8)
        add_at(total, start, np.outer(shares, shape))
    return total


def heartbeat(rng: Rng, fields: Floats, n_times: int) -> Floats:
    """From the `fields` (n, 3) of the heart's dipole. The R wave has a power of about one."""
    total, fields = np.zeros((len(fields), n_times)), fields / np.sqrt(np.mean(fields**2) * 3)
    beat = np.zeros((3, RATE))
    for delay, width, size in ((0, 0.01, 1), (3, 0.01, 0.5), (20, 0.045, 0.3)):
        add_at(beat, delay, size * np.outer(rng.normal(size=3), pulse(width, width)))
    for start in onsets(rng, n_times, rng.uniform(0.6, 1.1), 0.04):
        add_at(total, start, fields @ beat)
    return total


def amplifier(rng: Rng, count: int, times: Floats, sfreq: float) -> Floats:
    """Hum, hiss, and offsets that settle."""
    total = np.zeros((count, len(times)))
    if rng.uniform() < 0.25 and (mains := rng.choice([50, 60])) + 2 < sfreq / 2:
        phases = 2 * np.pi * (mains + rng.normal(0, 0.05)) * times
        sizes = between(rng, 0.3, 8) * (rng.lognormal(0, 0.7, (count, 2)) * [1, 0.3])
        total += sizes @ [np.sin(phases), np.cos(phases)]
    if rng.uniform() < 0.3:
        sizes, paces = (
            rng.normal(0, between(rng, 30, 400), (count, 1)),
            rng.uniform(20, 150, (count, 1)),
        )
        total += sizes * np.exp(-times / paces)
    return total + (sfreq > 200) * between(rng, 0.02, 0.5) * rng.standard_normal(total.shape)
