"""The stage that estimates the currents of eyes and heart, and subtracts their fields."""

import math

import numpy as np

from rtclean.base.arrays import Floats, Indices
from rtclean.base.compiling import Bound, Records, compiled
from rtclean.cleaning import timing
from rtclean.cleaning.artifact import NEVER, ArtifactFilter, Tracking
from rtclean.cleaning.span import EXAMPLES, Span
from rtclean.cleaning.timing import corner, pole

BASELINE_FREEZE = 0.75  # how much an open source slows its baseline
DRIFT_HASTE = 20.0  # how much faster it follows what is too large for the source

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


class Sources:
    """Subtracts `patterns @ estimates` from the sensors that are in use."""

    def __init__(self, artifact: ArtifactFilter, sfreq: float, span: Span) -> None:
        n_sensors, n_sources = artifact.patterns.shape
        n_leads, sources = len(artifact.leads), np.zeros(n_sources, SOURCE)
        on_sensors = np.array(artifact.weights[:, :n_sensors], float, order="C")
        on_leads = np.zeros((n_sources, span.surprises.shape[1]))
        on_leads[:, :n_leads] = artifact.weights[:, n_sensors:]
        if tracking := artifact.tracking:
            # The sensors' prediction stands in for each lead, which adds only its surprise.
            on_sensors += on_leads[:, : len(tracking.eog_predictor)] @ tracking.eog_predictor
            on_leads[n_sources - len(tracking.ecg_response) :, n_leads:] = tracking.ecg_response
            _set_gates(sources, tracking, sfreq)
        else:
            sources["baseline"] = -artifact.offset
        patterns = np.array(artifact.patterns.T, float, order="C")
        #: (n_sources, n_times) of the chunk. The cleaner makes a new one for each.
        self.estimates: Floats = np.zeros((n_sources, 0))
        fixed = (
            *(
                tracking is not None,
                sources,
                on_sensors,
                on_leads,
                patterns,
                np.zeros_like(span.view),
            ),
            *(span.view, span.targets, span.paces, span.clock, span.surprises, span.leads_off),
        )
        self._step = Bound(_step, fixed, (*EXAMPLES, self.estimates))

    def step(self, data: Floats, start: int, count: int) -> None:
        self._step(data, start, count, self.estimates)


def _set_gates(sources: Records, tracking: Tracking, sfreq: float) -> None:
    n_eye = len(sources) - len(tracking.ecg_response)
    sources["per_power"] = 1 / tracking.resting_power
    sources["per_fast_power"] = 1 / tracking.resting_fast_power
    sources["per_threshold"] = 1 / tracking.thresholds
    sources["bandwidth"] = 2 * np.pi * tracking.bandwidths / sfreq
    sources["release"] = np.exp(-1 / (tracking.holds * sfreq))
    sources["ceiling"] = tracking.ceilings
    # A further source keeps its first baseline: a step that it has removed must not creep back.
    sources["freeze"] = np.where(tracking.ceilings < NEVER, BASELINE_FREEZE, 1.0)
    sources["is_heart"][n_eye:] = True
    for group, pace in ((sources[:n_eye], timing.EYE), (sources[n_eye:], timing.HEART)):
        group["split"], group["top"] = corner(pace.split, sfreq), corner(pace.top, sfreq)
        group["smoothing"] = pole(pace.smoothing, sfreq)
        group["abruptness"], group["loudness"] = pace.abruptness, pace.loudness
        group["per_urgent"] = 1 / pace.urgent
        group["urgent_release"] = 1 - pole(pace.urgent_hold, sfreq)


@compiled
def _step(
    tracked: bool,
    sources: Records,
    on_sensors: Floats,
    on_leads: Floats,
    patterns: Floats,
    fields: Floats,
    view: Floats,
    targets: Indices,
    paces: Floats,
    clocks: Records,
    surprises: Floats,
    leads_off: Indices,
    data: Floats,
    start: int,
    count: int,
    estimates: Floats,
) -> None:
    clock, n_leads = clocks[0], on_leads.shape[1] - timing.ECG_STAGES - 1
    for t in range(count):
        field = fields[t]
        for i in range(len(field)):
            field[i] = 0.0
        for k in range(len(sources)):
            source, value = sources[k], 0.0
            for i in range(len(field)):
                value += on_sensors[k, i] * view[t, i]
            if clock.age + t == 0 and clock.has_offsets:
                source.baseline = value
            value -= source.baseline
            if not leads_off[t, 0]:
                for j in range(n_leads):
                    value += on_leads[k, j] * surprises[t, j]
            if tracked:
                predicted = 0.0
                for j in range(n_leads, on_leads.shape[1]):
                    predicted += on_leads[k, j] * surprises[t, j]
                alone = leads_off[t, int(source.is_heart)]
                value = predicted + _gate(source, value - predicted, alone, paces[t])
            estimates[k, start + t] = value
            for i in range(len(field)):
                field[i] += patterns[k, i] * value
    for i in range(len(targets)):
        if targets[i] >= 0:
            row = data[targets[i], start:]
            for t in range(count):
                row[t] -= fields[t, i]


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
