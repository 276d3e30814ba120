"""What must stay in the data: background activity, and large waves that resemble the eyes'."""

import numpy as np
from scipy import signal

from offline.training.donors import PIECE, SLOW, Donor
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
from rtclean.base.arrays import Floats, Indices
from rtclean.forward.template import EYES, HEAD_CENTRE

OVERLAP = 32  # samples over which one piece of background fades into the next
N_PATCHES = 60
NEAR_EYES = 0.072  # m: the frontal poles, and the anterior temporal lobes


def real_background(rng: Rng, donor: Donor, rows: list[int], n_times: int) -> Floats:
    """In volts: pieces in which the eyes rest, in any order, sign and direction of time."""
    data = donor.data[rows]
    if not len(donor.starts):  # a patient's discharges keep their order
        data = signal.resample_poly(data, rng.integers(7, 14), 10, axis=1, padtype="mean")
        data = np.hstack([data, data[:, ::-1]] * (n_times // data.shape[1] + 2))
        gains = rng.choice([-1, 1]) * rng.normal(1, 0.1, (len(rows), 1))
        return gains * data[:, rng.integers(data.shape[1] - n_times) :][:, :n_times]
    fade = np.sqrt(np.interp(np.arange(PIECE), [0, OVERLAP, PIECE - OVERLAP, PIECE], [0, 1, 1, 0]))
    total = np.zeros((len(rows), n_times + OVERLAP))
    for place in range(0, total.shape[1], PIECE - OVERLAP):
        piece = data[:, rng.choice(donor.starts) :][:, :PIECE][:, :: rng.choice([-1, 1])]
        add_at(
            total, place, (piece - piece.mean(axis=1, keepdims=True)) * fade * rng.choice([-1, 1])
        )
    slow = noise(rng, donor.slow.shape[1], n_times, between(rng, 0.3, 1), SLOW, rng.uniform(0, 1.3))
    # That was measured in the quietest pieces, and a network takes any more of it for the eyes.
    return total[:, OVERLAP:] + between(rng, 0.6, 1.8) * donor.slow[rows] @ slow


def patches(rng: Rng, rows: Indices, count: int, frontal: float) -> Floats:
    """Fields (n_rows, count) of patches of cortex, of which that share lies near the eyes."""
    sites, head = bench().sites, _any_head(rng)
    is_front = np.linalg.norm(sites[:, None] - EYES, axis=2).min(axis=1) < NEAR_EYES
    odds = frontal * is_front / is_front.sum() + (1 - frontal) / len(is_front)
    centres = sites[rng.choice(len(odds), count, p=odds)]
    return _fields(rng, head, centres, rng.uniform(0.005, 0.03, count))[rows]


def _any_head(rng: Rng) -> Floats:
    """The cortex's lead field, in the template or in a sphere."""
    return bench().sphere if rng.uniform() < 0.4 else bench().physics.cortex


def _fields(rng: Rng, head: Floats, centres: Floats, widths: Floats) -> Floats:
    """The EEG is against the ears. Each has a power of one over the cap, and over the helmets."""
    whole, count, weights = bench(), len(centres), 0.0
    for side, shares in ((1, 1), (-1, rng.uniform(size=count) < 0.4)):
        distances = np.linalg.norm(whole.sites[:, None] - centres * [side, 1, 1], axis=2)
        weights += shares * np.exp(-0.5 * (distances / widths) ** 2)
    outward = whole.sites - HEAD_CENTRE
    outward /= np.linalg.norm(outward, axis=1, keepdims=True)
    moments = weights[:, None] * (outward[..., None] + rng.normal(0, 0.4, (3, count)))
    found = head.reshape(len(head), -1) @ moments.reshape(-1, count)
    found[whole.is_eeg] -= found[whole.rows(["t9", "t10"])].mean(axis=0)
    for group in (whole.is_eeg, ~whole.is_eeg):
        found[group] /= found[group].std(axis=0)
    return found


def simulated_background(rng: Rng, rows: Indices, n_times: int) -> Floats:
    """With a power of about one."""
    courses = noise(rng, N_PATCHES, n_times, between(rng, 0.2, 1.5), 45, rng.uniform(0.6, 2))
    for k in range(0, 8, 2):  # rhythms, which wax and wane
        hertz = rng.normal(10, 1) if k < 4 else between(rng, 3, 25)
        waves = noise(rng, 2, n_times, 0.01, hertz / 12)
        carrier = np.exp(2j * np.pi * hertz * np.arange(n_times) / RATE)
        courses[k] = between(rng, 0.5, 4) * ((waves[0] + 1j * waves[1]) * carrier).real
    sizes = rng.lognormal(0, 0.6, N_PATCHES)
    total = patches(rng, rows, N_PATCHES, 0.1) * sizes / np.linalg.norm(sizes) @ courses
    total *= np.exp(rng.uniform(0, 0.3) * noise(rng, 1, n_times, 0.02, 0.4))
    own = noise(rng, len(rows), n_times, 0.3, 60, rng.uniform(0, 1.3))
    return total + between(rng, 0.05, 0.6) * rng.lognormal(0, 0.3, (len(rows), 1)) * own


def evoked(rng: Rng, rows: Indices, n_times: int) -> Floats:
    """Responses to stimuli, such as an N2 and a P300: slow waves, from broad midline patches."""
    sites, courses = bench().sites, np.zeros((2, n_times))
    upper = sites[(np.abs(sites[:, 0]) < 0.02) & (sites[:, 2] > np.median(sites[:, 2]))]
    stimuli = onsets(rng, n_times, between(rng, 0.5, 2))
    for course in courses:
        width, latency = between(rng, 0.025, 0.12), rng.integers(RATE // 4)
        shape = np.pad(pulse(width, 1.3 * width), (latency, 0)) * rng.choice([-1, 1])
        for start in stimuli:
            add_at(course, start, shape)
    fields = _fields(rng, _any_head(rng), rng.choice(upper, 2), rng.uniform(0.02, 0.05, 2))[rows]
    return fields @ highpass(courses, 0.3)


def seizure(rng: Rng, rows: Indices, n_times: int) -> Floats:
    """Of a power of about one: runs of spike-waves or of a rhythm, from much of the cortex.

    Each patch has its own delay and waxes and wanes by itself, so the field is of a high rank.
    """
    start, end = between(rng, 2, 12), between(rng, 1.5, 4)
    is_spiking, count = rng.uniform() < 0.6, round(between(rng, 3, 30))
    pace = np.geomspace(min(start, 4.5) if is_spiking else start, end, n_times)
    phase = np.cumsum(pace * np.exp(0.1 * noise(rng, 1, n_times, 0.1, 2)[0])) / RATE
    phases = phase - rng.normal(0, between(rng, 0.01, 0.15), (count, 1))
    courses = np.sin(2 * np.pi * phases) + rng.uniform(0, 0.5) * np.sin(4 * np.pi * phases + 1)
    for place in rng.uniform(0.5, 1, rng.integers(1, 4) * is_spiking):
        seconds, heights = ((phases - place + 0.5) % 1 - 0.5) / pace, rng.normal(1, 0.4, (count, 1))
        courses += (
            rng.normal(1, 1.5) * heights * np.exp(-((seconds / between(rng, 0.012, 0.04)) ** 2))
        )
    courses *= np.exp(between(rng, 0.1, 0.5) * noise(rng, count, n_times, 0.05, 1.5))
    courses += between(rng, 0.05, 0.6) * noise(rng, count, n_times, 0.7, 30, 1.5)
    total = patches(rng, rows, count, rng.uniform(0, 0.8)) @ courses * rng.choice([-1, 1])
    return total / total.std() * bursts(rng, n_times, between(rng, 3, 10), between(rng, 1.5, 12))


def large_waves(rng: Rng, rows: Indices, n_times: int) -> Floats:
    """Of a height of about one: spikes, K-complexes, periodic discharges, or a rhythm in runs."""
    if rng.uniform() < 0.55:
        width, course = between(rng, 0.012, 0.18), np.zeros(n_times)
        shape = np.pad(pulse(width, width * rng.uniform(0.8, 1.8)), (0, 2 * RATE))
        for _ in range(rng.integers(3)):
            after = between(rng, 0.02, 0.2)
            add_at(
                shape,
                int(RATE * width * rng.uniform(1, 4)),
                rng.normal(0, 0.6) * pulse(after, after),
            )
        is_periodic = rng.uniform() < 0.5
        gap = between(rng, 0.3, 2) if is_periodic else between(rng, 1.5, 10)
        for start in onsets(rng, n_times, gap, 0.15 if is_periodic else 0.7):
            add_at(course, start, shape * rng.lognormal(0, 0.2))
        is_steady = not is_periodic or rng.uniform() < 0.6
    else:
        pace = between(rng, 0.8, 10) * np.exp(
            rng.uniform(0, 0.3) * noise(rng, 1, n_times, 0.05, 1)[0]
        )
        phase = 2 * np.pi * np.cumsum(pace) / RATE
        course = np.sin(phase) + rng.uniform(0, 0.6) * np.sin(2 * phase + rng.uniform(0, 7))
        is_steady = rng.uniform() < 0.4
    course *= 1 if is_steady else bursts(rng, n_times, between(rng, 2, 10), between(rng, 1, 8))
    fields = patches(rng, rows, 2, 0.65) * [1, rng.uniform(0, 0.6)] * rng.choice([-1, 1])
    return fields @ [course, np.roll(course, rng.integers(2, 12))]
