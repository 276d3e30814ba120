"""The cleaner's inner loop, compiled.

It takes one sample at a time, so chunking cannot change a bit of the output. Gains feed back into
the baselines, which rules out array filters, and a NumPy loop would cost a hundred times more.
"""

import math

import numpy as np

from rtclean.base.arrays import Floats, Indices
from rtclean.base.compiling import Records, compiled

#: A source's settings, then its state. Pairs hold the value with the leads on, and with them off.
SOURCE = np.dtype(
    [(name, float, 2) for name in ("per_power", "per_fast_power", "per_threshold")]
    + [(name, float) for name in ("is_heart", "ceiling", "split", "top", "smoothing")]
    + [(name, float) for name in ("release", "abruptness", "bandwidth", "freeze")]
    + [(name, float) for name in ("per_urgent", "loudness", "urgent_release")]
    + [(name, float) for name in ("baseline", "slow", "band", "power", "fast_power")]
    + [(name, float) for name in ("held", "urgency", "followed")],
    align=True,
)
#: A lead's settings, then its state. `doubt` counts the samples until it is trusted again.
LEAD = np.dtype(
    [(name, np.int64) for name in ("row", "is_ecg", "repeats", "doubt")]
    + [(name, float) for name in ("limit", "last", "baseline", "surprise")],
    align=True,
)
#: What all share. `age` counts the samples since the start, `done` those of this chunk.
SHARED = np.dtype(
    [(name, np.int64) for name in ("tracked", "paused", "resuming", "age", "done", "had_offsets")]
    + [(name, float) for name in ("flat_after", "lead_probation", "sensor_probation")]
    + [(name, float) for name in ("baseline_step", "settling_step", "mean_step", "ecg_step")]
    + [("head_start", float)],
    align=True,
)
#: The rows of `health` (7, n_sensors): settings, then state. `OFF` is what the filters assume.
SPREAD, JUMP_LIMIT, LAST, MEAN, REPEATS, DOUBT, OFF = range(7)

OFFSET_SIZE = 8.0  # a first sample this many times the ordinary signal carries amplifier offsets
DRIFT_HASTE = 20.0  # how much faster it follows what is too large for the source


@compiled
def subtract(
    data: Floats,
    estimates: Floats,
    sensors: Indices,
    projections: Floats,
    lead_weights: Floats,
    patterns: Floats,
    health: Floats,
    history: Floats,
    sources: Records,
    leads: Records,
    shared_array: Records,
) -> bool:
    """Clean `data` (n_channels, n_times) in place, and fill `estimates` (n_sources, n_times).

    Returns False at a sample where a sensor fails or recovers. The caller then updates the filters
    and calls again with the same chunk.

    `projections` (n_sources + n_leads, n_sensors) estimate each source, then each lead, from the
    sensors alone. `lead_weights` (n_sources, n_leads + len(history)) add what the leads and the
    ECG's `history` know beyond that. `patterns` is (n_sources, n_sensors).
    """
    shared, n_sources, n_leads = shared_array[0], len(sources), len(leads)
    sample, seen = np.empty(len(sensors)), np.empty(len(projections))
    off = health[OFF]
    for t in range(shared.done, data.shape[1]):
        for i in range(len(sensors)):
            sample[i] = data[sensors[i], t] if sensors[i] >= 0 else np.nan
        if not shared.resuming and _watch_sensors(sample, health, shared):
            shared.done, shared.resuming = t, True
            return False
        shared.resuming = False
        if shared.paused:
            continue
        for i in range(len(sensors)):
            sample[i] = 0.0 if off[i] else sample[i]
        for k in range(len(projections)):
            total = 0.0
            for i in range(len(sensors)):
                total += projections[k, i] * sample[i]
            seen[k] = total

        if shared.tracked and shared.age == 0:
            _start(sample, health[SPREAD], seen, sources, shared)
        step = shared.baseline_step
        if shared.had_offsets:  # a running mean at first, so that the offsets are soon known
            step = max(step, 1 / (shared.age + shared.head_start))

        eog_off = ecg_off = False
        ecg = 0.0
        for j in range(n_leads):
            lead = leads[j]
            value = data[lead.row, t] if lead.row >= 0 else np.nan
            _watch_lead(lead, value, seen[n_sources + j], step, shared)
            if lead.is_ecg:
                ecg_off, ecg = lead.doubt > 0, lead.surprise
            elif lead.doubt > 0:
                eog_off = True
        history[0] = ecg
        for j in range(1, len(history)):
            history[j] += shared.ecg_step * (history[j - 1] - history[j])

        for k in range(n_sources):
            source = sources[k]
            value, predicted = seen[k] - source.baseline, 0.0
            if not eog_off:
                for j in range(n_leads):
                    value += lead_weights[k, j] * leads[j].surprise
            if shared.tracked:
                for j in range(len(history)):
                    predicted += lead_weights[k, n_leads + j] * history[j]
                alone = int(ecg_off if source.is_heart else eog_off)
                value = predicted + _gate(source, value - predicted, alone, step)
            estimates[k, t] = value
            for i in range(len(sensors)):
                sample[i] -= patterns[k, i] * value
        for i in range(len(sensors)):
            if not off[i]:
                data[sensors[i], t] = sample[i]
        shared.age += 1
    shared.done = 0
    return True


@compiled
def _watch_sensors(sample: Floats, health: Floats, shared: Records) -> bool:
    """Doubt the sensors that are missing, jump or stand still. True if any has changed sides."""
    limit, last, mean = health[JUMP_LIMIT], health[LAST], health[MEAN]
    repeats, doubt, off = health[REPEATS], health[DOUBT], health[OFF]
    if shared.age == 0 and not shared.paused:
        for i in range(len(sample)):
            last[i] = mean[i] = sample[i]
    flat_after, probation = shared.flat_after, shared.sensor_probation
    slowly, quickly = shared.mean_step, shared.settling_step
    changes = 0
    for i in range(len(sample)):
        value = sample[i]
        repeats[i] = repeats[i] + 1 if value == last[i] else 0.0
        sound = (abs(value - last[i]) <= limit[i]) & (repeats[i] < flat_after)  # NaN is not
        doubt[i] = max(doubt[i] - 1, 0.0) if sound else probation
        moved = mean[i] + (quickly if off[i] else slowly) * (value - mean[i])
        mean[i] = moved if sound else value if off[i] else mean[i]
        last[i] = value
        changes += (doubt[i] > 0) != (off[i] > 0)
    return changes > 0


@compiled
def _start(sample: Floats, spread: Floats, seen: Floats, sources: Records, shared: Records) -> None:
    """Filtered input is centred on zero. Any other starts from its own first sample."""
    power = 0.0
    for i in range(len(sample)):
        power += (sample[i] / spread[i]) ** 2
    shared.had_offsets |= power > len(sample) * OFFSET_SIZE**2
    if shared.had_offsets:
        for k in range(len(sources)):
            sources[k].baseline = seen[k]


@compiled
def _watch_lead(lead: Records, value: float, expected: float, step: float, shared: Records) -> None:
    """Set how far a lead is from what the sensors predict, and doubt it if that is too far."""
    if not math.isfinite(value):
        lead.doubt, lead.surprise = shared.lead_probation, 0.0
        return
    if not shared.tracked:
        lead.doubt, lead.surprise = 0, value
        return
    surprise = value - expected - lead.baseline
    if shared.age == 0 and (shared.had_offsets or abs(surprise) > lead.limit):
        lead.baseline, surprise = surprise, 0.0
    lead.repeats = lead.repeats + 1 if value == lead.last else 0
    lead.last = value
    if abs(surprise) > lead.limit or lead.repeats >= shared.flat_after:
        lead.doubt = shared.lead_probation
    elif lead.doubt > 0:
        lead.doubt -= 1
    lead.baseline += (shared.settling_step if lead.doubt > 0 else step) * surprise
    lead.surprise = 0.0 if lead.doubt > 0 else surprise


@compiled
def _gate(source: Records, value: float, alone: int, step: float) -> float:
    """The part of `value` that is artifact, judged by the source's recent power."""
    if abs(value) > source.ceiling:  # an electrode jumped: do not spread that over the others
        source.baseline += value - source.slow
        value = source.followed = source.slow
    elif abs(value) > source.ceiling / 2:  # electrodes drift further than eyes turn
        excess = abs(value) - source.ceiling / 2
        source.baseline += math.copysign(min(DRIFT_HASTE * step, 1.0) * excess, value)
    source.slow += source.split * (value - source.slow)
    source.band += source.top * (value - source.slow - source.band)
    source.power += source.smoothing * (value**2 * source.per_power[alone] - source.power)
    fast_power = source.band**2 * source.per_fast_power[alone]
    source.fast_power += source.smoothing * (fast_power - source.fast_power)

    activity = (source.power + source.abruptness * source.fast_power) * source.per_threshold[alone]
    source.held = max(activity, source.held * source.release)
    odds = (source.held * source.held) ** 2
    gain = odds / (1 + odds)  # a half where the power equals its threshold
    source.baseline += step * (1 - source.freeze * gain) * value

    # A Kalman filter for a random walk, whose steps are taken to be as large as they just were.
    urgency = (source.fast_power + source.loudness * source.power) * source.per_urgent
    source.urgency = max(urgency, source.urgency * source.urgent_release)
    width = source.bandwidth * (1 + source.urgency * source.urgency)
    source.followed += width / (1 + width) * (value - source.followed)
    return gain * source.followed
