"""Recordings whose eye artifact is known exactly, on any set-up.

A mixture has two halves. In the second the eyes may be shut, or the cap or reference may change.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import signal

from offline.training import brain, eyes, nuisances
from offline.training.donors import Donor, Donors
from offline.training.setups import Setup, any_setup, bench, cap_among, prior_of
from offline.training.waves import RATE, Rng, between, highpass, noise
from rtclean.base.arrays import Floats, Indices, Mask
from rtclean.base.channels import USUAL_SIZES
from rtclean.estimator.prior import Prior, blind_prior
from rtclean.model.relearning import prior_of_patterns

SECONDS, LEAD_IN = 36, 3  # of a mixture; and more, anywhere within which it begins
#: How often each group of donors gives the background. The rest is simulated.
ODDS = {"adults": 0.27, "children": 0.25, "headbands": 0.13, "patients": 0.17, "own": 0.25}
SIMULATED = 0.24
#: In Hz, with their odds among the mixtures that are resampled.
RATES = {100: 0.2, 200: 0.15, 256: 0.35, 500: 0.15, 1000: 0.1, 16000: 0.05}
MOST_VALUES = 10_000  # a second, but for a headband at the highest rate
#: Of the brain's size: a further signal, which should pass and change nothing else. The first is
#: for steady activity of the cortex, and the second for events.
PROBE, EVENT_PROBE = 0.25, 0.8
FOREHEAD = 0.1  # m in front of the ears
VERTICAL, HORIZONTAL, BRAIN, SHARED, OWN, PROBED = range(6)


@dataclass(frozen=True, eq=False)
class Mixture:
    """The rows are the sensors, then any EOG, in units of their usual size."""

    prior: Prior
    sfreq: float
    data: Floats
    #: (4, n_rows, n_times): vertical and horizontal eye events, the brain, and shared faults
    parts: Floats
    probe: Floats  # (n_rows, n_times) that is not in the data, of any size
    probe_size: float  # the size that it is to have, over the brain's


def mixture(rng: Rng, donors: Donors) -> Mixture:
    """A new one."""
    group, donor = donors.draw(rng, ODDS, SIMULATED)
    setup = cap_among(rng, donor.names) if donor else any_setup(rng)
    pace = between(rng, 0.85, 1.18)  # everything is played so much faster
    n_times = int((SECONDS + LEAD_IN + 1) * RATE * pace)
    parts, rows = on_electrodes(rng, donors, group, donor, setup, n_times)
    probe_size = PROBE
    if (events := _events(rng, rows, n_times)).any():
        parts[PROBED] *= 0.1 * events.std() / parts[PROBED].std()  # so it is never all zero
        parts[PROBED] += events
        probe_size = EVENT_PROBE
    parts = np.array([*map(setup.wired, referenced(rng, parts, rows, len(setup.rows)))])
    parts *= rng.normal(1, 0.04, (parts.shape[1], 1))
    prior = _prior(rng, setup, parts)
    if rng.uniform() < (0.25 if setup.is_eeg.all() else 0.65):
        # Some eyes never quite rest, and an EOG shows it.
        for part in parts[: BRAIN * (rng.uniform() < 0.5)]:
            course = noise(rng, 1, n_times, between(rng, 0.1, 0.8), 12, rng.uniform(1, 2))[0]
            size = between(rng, 0.03, 0.6) * ((field := main_field(part)) @ part).std()
            part += size * np.outer(field, course)
        parts = np.hstack([parts, _eog(rng, parts, prior)])
    if rng.uniform() < 0.45:  # forward, or as a file that was filtered in both directions
        edge, order = between(rng, 0.1, 1.0), rng.choice([1, 2, 2])
        if rng.uniform() < 0.25:
            parts = highpass(parts[..., ::-1], edge, order)[..., ::-1]
        parts = highpass(parts, edge, order)
    if rng.uniform() < 0.3:
        parts = signal.sosfilt(signal.butter(2, rng.uniform(20, 50), fs=RATE, output="sos"), parts)
    sfreq, parts = RATE * pace, parts[..., _start(rng, parts[VERTICAL], pace) :]
    rate = rng.choice([*RATES], p=[*RATES.values()])
    if rng.uniform() < 0.25 and rate * parts.shape[1] <= MOST_VALUES * (1 + 6 * (rate > 1000)):
        up, down = round(4 * rate / sfreq), 4
        parts, sfreq = (
            signal.resample_poly(parts, up, down, axis=2, padtype="edge"),
            sfreq * up / down,
        )
    parts *= rng.choice([-1, 1]) * rng.lognormal(0, 0.4)
    times = np.arange(parts.shape[2]) / sfreq
    data = parts[:PROBED].sum(axis=0) + nuisances.amplifier(rng, parts.shape[1], times, sfreq)
    if rng.uniform() < 0.1:  # an electrode comes off
        start = rng.uniform(-10, SECONDS)
        gone = (times > start) & (times < start + between(rng, 2, 60))
        data[rng.integers(len(data)), gone] = rng.choice([np.nan, 0, 50])
    if rng.uniform() < 0.22:  # the stream lacks the EOG that the calibration had
        data[len(prior.groups) :, len(times) // 2 :] = np.nan
    return Mixture(prior, sfreq, data, parts[:OWN], parts[PROBED], probe_size)


def _events(rng: Rng, rows: Indices, n_times: int) -> Floats:
    """Pops, muscle, large waves of the cortex, or zeros.

    Far from the eyes, or on a few sensors, a blink looks like such a wave or like a movement. To
    keep those there, the network would have to leave the blink in too.
    """
    places, chance = bench().places[rows[:-1]], rng.uniform()
    if chance < 0.4:
        kind = nuisances.pops if chance < 0.29 else nuisances.muscle
        return np.pad(kind(rng, places, n_times), [(0, 1), (0, 0)])
    if chance < 0.6 and len(places) > 12 and places[:, 1].max() > FOREHEAD:
        return brain.large_waves(rng, rows, n_times)
    return np.zeros((len(rows), n_times))


def _start(rng: Rng, vertical: Floats, pace: float) -> int:
    """Often in a blink, or just before one."""
    sizes = np.abs(vertical[:, : int(LEAD_IN * RATE * pace)]).sum(axis=0)
    if rng.uniform() < 0.3:
        return max(int(sizes.argmax() - rng.integers(-RATE // 8, RATE // 2)), 0)
    return int(rng.integers(len(sizes)))


def on_electrodes(
    rng: Rng, donors: Donors, group: str | None, donor: Donor | None, setup: Setup, n_times: int
) -> tuple[Floats, Indices]:
    """The parts on the set-up's sensors, and on one more electrode that can be a reference."""
    whole = bench()
    names = donor.names if donor else ["cz", "fcz", "fpz", "afz", "cpz", "nz", "tp9"]
    rows = np.append(setup.rows, whole.rows([rng.choice([n for n in names if n in whole.names])]))
    parts, is_eeg = np.zeros((PROBED + 1, len(rows), n_times)), whole.is_eeg[rows]
    if donor:
        own = [donor.names.index(whole.names[row]) for row in rows]
        parts[BRAIN] = brain.real_background(rng, donor, own, n_times) / USUAL_SIZES["eeg"]
    else:
        parts[BRAIN] = between(rng, 0.4, 1.3) * brain.simulated_background(rng, rows, n_times)
    size = np.median(np.abs(np.diff(parts[BRAIN, :, ::16]))).clip(0.3, 2)

    fields = eyes.eye_fields(rng)
    if group == "headbands":  # whose reference is on the forehead
        fields -= fields[whole.rows(["fpz"])]
    fields = fields[rows] * np.where(is_eeg, 1, between(rng, 0.5, 2))[:, None]
    others = [each for each in donors.groups.get(group, ()) if {*each.names} >= {*donor.names}]
    if (glancing := [each for each in others if each.sideways is not None]) and rng.uniform() < 0.6:
        other = rng.choice(glancing)
        fields[:, 3] = other.sideways[[other.names.index(whole.names[row]) for row in rows]]
    places = whole.places[rows] * is_eeg[:, None]  # a head's shape, and how the cap sits on it
    warp = np.exp(places @ rng.normal(0, 1.2, 3) + rng.normal(0, 45) * places[:, 0] ** 2)[:, None]
    fields *= warp * rng.normal(1, 0.06, fields.shape)
    height = between(rng, 3, 28)
    coupling = between(rng, 0.005, 0.3) if rng.uniform() < 0.65 else between(rng, 0.3, 1.6)  # Hz
    has_blinks = rng.uniform() < (0.35 if group == "patients" else 0.82)
    is_staring = rng.uniform() < 0.25  # as at a speller
    gap = between(rng, 8, 30) if is_staring else between(rng, 0.9, 9)  # s between blinks
    blinking = [each for each in others if len(each.blinks)]
    if has_blinks and blinking and rng.uniform() < (0.85 if group == "headbands" else 0.55):
        other = rng.choice(blinking)
        own = [other.names.index(whole.names[row]) for row in rows]
        parts[VERTICAL] = eyes.real_blinks(rng, other, own, n_times, gap) / USUAL_SIZES["eeg"]
        parts[VERTICAL] *= warp * rng.normal(1, 0.06, (len(rows), 1))
    elif has_blinks:
        lids = eyes.lid_courses(rng, donors, n_times, gap, coupling)
        parts[VERTICAL] = height * fields[:, :2] @ lids
    if group != "headbands" and rng.uniform() < 0.35:  # one lid may move more than the other
        lean = between(rng, 0.03, 0.3) * noise(rng, 1, n_times, 0.05, 0.4) ** 3
        parts[VERTICAL] *= 1 + np.tanh(places[:, :1] / 0.04) * np.tanh(lean)
    if has_blinks and rng.uniform() < 0.25:  # brain activity that follows the blinks
        course = parts[VERTICAL, parts[VERTICAL].std(axis=1).argmax()]
        parts[BRAIN] += 0.03 * brain.patches(rng, rows, 1, 0) * np.roll(course, rng.integers(30))
    together = int(rng.integers(2**31)) if rng.uniform() < 0.5 else None  # saccades are oblique
    for part, column, chance in ((VERTICAL, 2, 0.55), (HORIZONTAL, 3, 0.8)):
        if rng.uniform() < chance * (1 if has_blinks and not is_staring else 0.3):
            reach, timing = between(rng, 0.5, 6), np.random.default_rng(together or rng)
            gaze = highpass(eyes.gaze_course(rng, timing, donors, n_times), coupling)
            parts[part] += reach * np.outer(fields[:, column], gaze)
    if rng.uniform() < 0.2:  # the eyes are shut for one half
        is_open = np.linspace(-25, 25, n_times) * rng.choice([-1, 1])
        parts[:BRAIN] *= (0.5 + is_open).clip(0, 1)
    if rng.uniform() < 0.08:  # the cap has moved, or another person wears it
        parts[:BRAIN, :, n_times // 2 :] *= rng.lognormal(0, 0.35, (len(rows), 1))

    if group != "headbands" and rng.uniform() < (0.42 if has_blinks else 0.7):
        for _ in range(rng.integers(1, 4)):
            waves = size * between(rng, 0.7, 6) * brain.large_waves(rng, rows, n_times)
            parts[BRAIN] += waves * rng.normal(1, 0.05, (len(rows), 1))
    if rng.uniform() < 0.4:
        parts[BRAIN] += size * between(rng, 0.25, 1.2) * brain.evoked(rng, rows, n_times)
    if group != "headbands" and rng.uniform() < 0.08:
        parts[BRAIN] += size * between(rng, 1, 10) * brain.seizure(rng, rows, n_times)
    if rng.uniform() < (0.15 if is_eeg[0] else 0.8):
        beats = nuisances.heartbeat(rng, whole.physics.heart[rows][:-1], n_times)
        parts[BRAIN, :-1] += size * between(rng, 0.5, 5) * beats
    parts[SHARED] = nuisances.shared_faults(rng, whole.places[rows], is_eeg, n_times)
    parts[OWN, :-1] = nuisances.own_faults(rng, whole.places[rows[:-1]], n_times)
    parts[PROBED] = brain.patches(rng, rows, 8, 0.15) @ noise(
        rng, 8, n_times, 1, 30, rng.uniform(0, 0.5)
    )
    if rng.uniform() < 0.6:
        waves = brain.evoked(rng, rows, n_times)
        parts[PROBED] += between(rng, 1, 3) * parts[PROBED].std() / waves.std() * waves
    if rng.uniform() < 0.04:  # the cap is not on yet
        early = noise(
            rng, len(rows), rng.integers(LEAD_IN * RATE, n_times // 3), 0.1, between(rng, 0.3, 60)
        )
        parts[:PROBED, :, : early.shape[1]] = 0
        parts[OWN, :, : early.shape[1]] = between(rng, 0.01, 30) * early
    return parts, rows


def referenced(rng: Rng, parts: Floats, rows: Indices, count: int) -> Floats:
    """As recorded, against the average, or against the further electrode; from the start or not."""
    is_eeg: Mask = bench().is_eeg[rows[:count]]
    if rng.uniform() < 0.35 and is_eeg.any():
        is_average = rng.uniform() < 0.4 or rows[-1] in rows[:count]
        reference = parts[:, :count][:, is_eeg].mean(axis=1) if is_average else parts[:, -1]
        if rng.uniform() < 0.35:
            half, is_late = parts.shape[2] // 2, rng.uniform() < 0.5
            reference = reference * ((np.arange(parts.shape[2]) > half) == is_late)
        return parts[:, :count] - is_eeg[:, None] * reference[:, None]
    return parts[:, :count]


def _prior(rng: Rng, setup: Setup, parts: Floats) -> Prior:
    """Mostly the template head's. Else that of unknown positions, or of an early model file."""
    prior, kind = prior_of(setup), rng.uniform()
    prior = replace(prior, gaze=prior.gaze * rng.lognormal(0, 0.35))  # as units differ
    if kind < 0.06:
        return replace(prior, templates=prior.templates[: rng.integers(1, 3)])
    if kind > 0.17 or not parts[VERTICAL].any():
        return prior
    count, none = len(prior.groups), np.zeros((len(prior.groups), 0))
    blink = main_field(parts[VERTICAL]) + rng.normal(0, 0.15 / np.sqrt(count), count)
    if kind < 0.13 and prior.reference.all():
        return blind_prior(blink, none)
    patterns = np.vstack([blink, prior.templates[1:]])
    cortex = bench().physics.cortex[list(setup.rows)].reshape(len(setup.rows), -1, 3)
    fields = [
        setup.wired(cortex[:, sites]).reshape(count, -1)
        for sites in (..., bench().sites[:, 1] > 0.05)
    ]
    return replace(
        prior_of_patterns(patterns, *fields, prior.groups, prior.reference), cortex_share=0.0
    )


def main_field(part: Floats) -> Floats:
    """Of a part's steps, at unit length; or zeros."""
    steps = np.diff(part[:, :: max(1, part.shape[1] // 800)])
    field = steps @ (steps[np.argmax(np.sum(steps**2, axis=1))])
    return field / (np.linalg.norm(field) + 1e-30)


def _eog(rng: Rng, parts: Floats, prior: Prior) -> Floats:
    """One to three channels. Each sees the eyes, some frontal cortex, and noise of its own."""
    count, n_times = rng.integers(1, 4), parts.shape[2]
    leads = np.zeros((len(parts), count, n_times))
    gains = rng.normal(0, 0.3, (2, count)) + np.eye(2, count) * rng.choice([-1, 1], count)
    for part in (VERTICAL, HORIZONTAL):
        field = main_field(parts[part])
        course = field @ parts[part] * np.abs(field).max() * between(rng, 0.7, 4)
        leads[part] = np.outer(gains[part], course)
    near = np.argsort(-np.abs(prior.templates[0]))[:3]
    leads[BRAIN:OWN] = (
        rng.normal(0, between(rng, 0.02, 0.5), (count, len(near))) @ parts[BRAIN:OWN, near]
    )
    leads[BRAIN] += between(rng, 0.1, 0.8) * noise(
        rng, count, n_times, 0.3, 50, rng.uniform(0, 1.5)
    )
    leads[OWN] = nuisances.own_faults(rng, np.zeros((count, 3)), n_times) * (rng.uniform() < 0.4)
    if rng.uniform() < 0.08:  # it falls off
        leads[:OWN, 0, rng.integers(n_times) :] = 0
        leads[OWN, 0] += noise(rng, 1, n_times, 0.1, 60)[0]
    return leads * between(rng, 0.3, 1.3)
