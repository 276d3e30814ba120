"""The stage that estimates the currents of eyes and heart, and their fields."""

import math

import numpy as np

from rtclean.base.arrays import Floats, Indices
from rtclean.base.compiling import Bound, Records, compiled
from rtclean.cleaning import timing
from rtclean.cleaning.artifact import NEVER, ArtifactFilter, Tracking
from rtclean.cleaning.span import EXAMPLES, Span
from rtclean.cleaning.timing import corner, pole

BASELINE_FREEZE = 0.75  # how much an open source slows its baseline
FIRST_BASELINE = 0.5  # s before it does so: the first sample alone may have been hum or a blink
DRIFT_HASTE = 20.0  # how much faster it follows what is too large for the source

#: A source's settings, then its state. Pairs hold the value with the leads on, and with them off.
SOURCE = np.dtype(
    [(name, float, 2) for name in ("per_power", "per_fast_power", "per_threshold", "per_alarm")]
    + [(name, float) for name in ("is_heart", "is_steady", "ceiling", "split", "top", "smoothing")]
    + [(name, float) for name in ("release", "abruptness", "bandwidth", "freeze")]
    + [(name, float) for name in ("per_urgent", "loudness", "urgent_release")]
    + [(name, float) for name in ("baseline", "slow", "band", "power", "fast_power")]
    + [(name, float) for name in ("value", "predicted", "held", "urgency", "followed")],
    align=True,
)
#: What the eye sources share. `alert` is 1 where they are as likely in use as not.
EYES = np.dtype([(name, float) for name in ("release", "first_steps", "alert")])


class Sources:
    """Fills the span's fields with `patterns @ estimates`."""

    def __init__(self, artifact: ArtifactFilter, sfreq: float, span: Span) -> None:
        n_sensors, n_sources = artifact.patterns.shape
        n_leads, sources = len(artifact.leads), np.zeros(n_sources, SOURCE)
        on_sensors = np.array(artifact.weights[:, :n_sensors], float, order="C")
        on_leads = np.zeros((n_sources, span.surprises.shape[1]))
        on_leads[:, :n_leads] = artifact.weights[:, n_sensors:]
        eyes = np.zeros(1, EYES)
        if tracking := artifact.tracking:
            # The sensors' prediction stands in for each lead, which adds only its surprise.
            on_sensors += on_leads[:, : len(tracking.eog_predictor)] @ tracking.eog_predictor
            on_leads[n_sources - len(tracking.ecg_response) :, n_leads:] = tracking.ecg_response
            _set_gates(sources, tracking, sfreq)
            eyes["release"] = 1 - pole(tracking.alert_time, sfreq)
            eyes["alert"] = 1
            eyes["first_steps"] = pole(FIRST_BASELINE, sfreq)
        else:
            sources["baseline"] = -artifact.offset
        spread = artifact.spread[:n_sensors]
        patterns = np.array(artifact.patterns.T / spread, float, order="C")
        count = n_sources - artifact.is_component.sum()  # they come last, and have their own stage
        #: (n_sources, n_times) of the chunk. The cleaner makes a new one for each.
        self.estimates: Floats = np.zeros((n_sources, 0))
        fixed = (
            *(tracking is not None, sources[:count].copy(), eyes, on_sensors * spread, on_leads),
            *(patterns, span.calm if tracking else span.view, span.paces, span.clock),
            *(span.surprises, span.lead_hum, span.leads_off, span.fields),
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
    sources["per_alarm"][:n_eye] = 1 / tracking.alarms
    sources["per_urgent"] = 1 / tracking.urgencies
    sources["ceiling"] = tracking.ceilings
    # A further source keeps its first baseline: a step that it has removed must not creep back.
    sources["freeze"] = np.where(tracking.ceilings < NEVER, BASELINE_FREEZE, 1.0)
    sources["is_steady"] = tracking.ceilings >= NEVER
    sources["is_heart"][n_eye:] = True
    for group, pace in ((sources[:n_eye], tracking.eye_timing), (sources[n_eye:], timing.HEART)):
        group["split"], group["top"] = corner(pace.split, sfreq), corner(pace.top, sfreq)
        group["smoothing"] = pole(pace.smoothing, sfreq)
        group["abruptness"], group["loudness"] = pace.abruptness, pace.loudness
        group["urgent_release"] = 1 - pole(pace.urgent_hold, sfreq)


@compiled
def _step(
    tracked: bool,
    sources: Records,
    all_eyes: Records,
    on_sensors: Floats,
    on_leads: Floats,
    patterns: Floats,
    view: Floats,
    paces: Floats,
    clocks: Records,
    surprises: Floats,
    lead_hum: Floats,
    leads_off: Indices,
    fields: Floats,
    data: Floats,
    start: int,
    count: int,
    estimates: Floats,
) -> None:
    eyes, clock = all_eyes[0], clocks[0]
    n_leads = on_leads.shape[1] - timing.ECG_STAGES - 1
    for t in range(count):
        field = fields[t]
        eyes.alert *= eyes.release
        for k in range(len(sources)):
            source, value = sources[k], 0.0
            for i in range(len(field)):
                value += on_sensors[k, i] * view[t, i]
            if clock.age + t == 0 and clock.has_offsets:
                source.baseline = value
            source.value, source.predicted = value - source.baseline, 0.0
            for j in range(0 if leads_off[t, 0] else n_leads):
                source.value += on_leads[k, j] * (surprises[t, j] - lead_hum[t, j])
            if tracked:
                for j in range(n_leads, on_leads.shape[1]):
                    source.predicted += on_leads[k, j] * surprises[t, j]
                source.value -= source.predicted
                _measure(source, eyes, leads_off[t, int(source.is_heart)], paces[t])
        for k in range(len(sources)):
            source = sources[k]
            value = _gate(source, eyes, paces[t]) if tracked else source.value
            estimates[k, start + t] = value
        _mix(patterns, estimates[: len(sources), start + t], field)


@compiled
def _mix(patterns: Floats, values: Floats, field: Floats) -> None:
    """`values @ patterns`. Three at a time take half as long as one by one."""
    last = len(values) - 1
    for k in range(0, len(values), 3):
        a, b, c = patterns[k], patterns[min(k + 1, last)], patterns[min(k + 2, last)]
        x, y, z = (
            values[k],
            values[min(k + 1, last)] * (k < last),
            values[min(k + 2, last)] * (k + 1 < last),
        )
        for i in range(len(field)):
            field[i] = (field[i] if k else 0.0) + x * a[i] + y * b[i] + z * c[i]


@compiled
def _measure(source: Records, eyes: Records, alone: int, step: float) -> None:
    """Follow the source's activity, and hold its peaks. `alone` is 1 while its leads are off."""
    value = source.value
    if abs(value) > source.ceiling:  # an electrode jumped: do not spread that over the others
        source.baseline += value - source.slow
        value = source.value = source.followed = source.slow
    elif abs(value) > source.ceiling / 2:  # electrodes drift further than eyes turn
        excess = abs(value) - source.ceiling / 2
        source.baseline += math.copysign(min(DRIFT_HASTE * step, 1.0) * excess, value)
    source.slow += source.split * (value - source.slow)
    source.band += source.top * (value - source.slow - source.band)
    source.power += source.smoothing * (value**2 * source.per_power[alone] - source.power)
    fast_power = source.band**2 * source.per_fast_power[alone]
    source.fast_power += source.smoothing * (fast_power - source.fast_power)

    activity = source.power + source.abruptness * source.fast_power
    source.held = max(activity * source.per_threshold[alone], source.held * source.release)
    eyes.alert = max(activity * source.per_alarm[alone], eyes.alert)


@compiled
def _gate(source: Records, eyes: Records, step: float) -> float:
    """The part of the source's value that is artifact."""
    gain = _opening(source.held) * (1.0 if source.is_heart else _opening(eyes.alert))
    freeze = source.freeze if step < eyes.first_steps or source.is_steady else 0.0
    source.baseline += step * (1 - freeze * gain) * source.value

    # A Kalman filter for a random walk, whose steps are taken to be as large as they just were.
    urgency = (source.fast_power + source.loudness * source.power) * source.per_urgent
    source.urgency = max(urgency, source.urgency * source.urgent_release)
    width = source.bandwidth * (1 + source.urgency * source.urgency)
    source.followed += width / (1 + width) * (source.value - source.followed)
    return source.predicted + gain * source.followed


@compiled
def _opening(level: float) -> float:
    """From 0 to 1, and a half where the level is 1."""
    odds = (level * level) ** 2
    return odds / (1 + odds)
