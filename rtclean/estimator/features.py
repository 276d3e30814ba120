"""From the rows' steps to the eye sources, and to the features that the network sees.

Each sample is band-passed and spatially filtered. 64 times a second, a *frame* also finds each
row's own fault, and gives features that mean the same on any cap: sizes are over the background's,
and signs are those in which the large events point up. So neither unit nor polarity matters.
"""

import math
from typing import Any

import numpy as np

from rtclean.base.arrays import Floats, Indices, Records
from rtclean.base.compiling import Bound, compiled, inner
from rtclean.base.vectors import add_scaled, dot
from rtclean.estimator.constants import corner, pole
from rtclean.estimator.faults import (
    ALLOWED,
    FAULT,
    HALF,
    HIGH,
    LOUDEST,
    LOW,
    MATCHED,
    SHARE,
    SLOPE,
    SMOOTH,
    SOUND,
    STEP,
    TINY,
    find_faults,
    predict_off_row,
)
from rtclean.estimator.network import N_EYE, N_FEATURES
from rtclean.estimator.patterns import FRAME_RATE, EyeFilters
from rtclean.estimator.prior import Prior
from rtclean.estimator.span import LONGEST, Span

BAND = 0.7, 16.0  # Hz, in which the sources are seen and their patterns are learnt
#: In Hz: below the first is drift, and the others split a source.
DRIFT, SLOW, RHYTHM, EDGE = 0.02, 0.15, 6.0, 32.0
#: In s: of a power, a row's fault, a peak, the background's size, and what large events were like.
MEMORIES = 0.03, 0.25, 1.5, 8.0, 15.0
NOW, RECENT, PEAK, USUAL, LONG = range(len(MEMORIES))
FALLEN_OFF = 400.0  # times the modelled power of an EOG channel's step or hum: it counts for half
LEARNT_FAULT = 0.12  # of a blink's field on a row: so much of its fault may be a wrong pattern
LEAP = 50.0  # times the background's power, in one step: a pop cannot wait for the next frame
STEEPEST = 30.0  # times the usual signal: more of a high-passed row is no drift
GAZE = 2e-8  # A·m, of the eyes: by their field of that, the network knows how near the sensors are
ENTRY = 0.05  # s over which the steps fade in, so that a first sample's hum or noise is no offset
N_SEEN = N_EYE + 1  # sources: the last is the common mode, which gives features and no current
N_CONTEXT = 16  # the last features, which change only with the filters; and the places among them
STRENGTH, BACKWARD, EOG, CAP, EVENTS = np.s_[:2, 2, 3, 4:8, 8:]
WIDEST = 6.0  # of a feature


#: The rows of a sample's `sources`: the high-passed rows, the smooth ones, and the faults of each.
WHOLE, BANDED, WHOLE_FAULTS, FAULTS = range(4)
#: A source's `share` is of the power of the rows' slope. `usual` holds logarithms of sizes.
SOURCE = np.dtype(
    [(name, float) for name in ("noise", "known", "fault", "level", "below", "edge", "fast")]
    + [(name, float) for name in ("share", "held", "peak", "polarity", "evidence")]
    + [("usual", float, 3)]
)
#: Steps are those of one-pole filters: for each sample, and for each frame.
STATE = np.dtype(
    [(name, np.int64) for name in ("n_frames", "slot", "n_off")]
    + [(name, float) for name in ("sfreq", "pace", "leak", "smooth", "drift", "slow", "rhythm")]
    + [(name, float) for name in ("edge", "low", "size", "behind", "events", "fault_step")]
    + [("steps", float, len(MEMORIES)), ("context", float, N_CONTEXT)]
    + [("recent", float, 5), ("lately", float, 4)]
)


class Features:
    """Fills `sources` for each sample, and a slot of the other arrays for each frame."""

    def __init__(self, prior: Prior, filters: EyeFilters, span: Span, n_slots: int) -> None:
        n_rows, sfreq = filters.patterns.shape[1], span.settings["sfreq"][0]
        self._off = span.off
        self._state = state = np.zeros(1, STATE)
        rate = min(FRAME_RATE, sfreq)
        state["sfreq"], state["pace"], state["size"] = sfreq, rate / sfreq, filters.size
        corners = corner([*BAND, DRIFT, SLOW, RHYTHM, EDGE], sfreq)
        state[["leak", "smooth", "drift", "slow", "rhythm", "edge"]] = tuple(corners)
        state["low"], state["steps"] = corner(SLOW, rate), pole(MEMORIES, rate)
        state["fault_step"] = state["steps"][0, RECENT]
        n_sensors = len(prior.groups)
        far = np.log1p(np.linalg.norm(prior.gaze, axis=1) / GAZE)
        self.context[CAP] = np.log(n_sensors) - 3, prior.reference.any(), *far
        self._sources, self._rows = np.zeros(N_SEEN, SOURCE), np.zeros((SHARE + 1, n_rows), "f4")
        #: Weights, patterns, and each weight times the share of its row that is a fault.
        self._filters = np.zeros((3, N_SEEN, n_rows), np.float32)
        self._filters[0, -1, :n_sensors] = prior.reference
        self._sources["noise"][-1], self._sources["usual"] = prior.reference.sum(), -2
        self._precision, self._stand_ins = np.zeros((2, n_rows, n_rows), np.float32)
        self._axes, self._spectra = (np.zeros_like(part) for part in prior.axes)
        self.sources, self.slots = np.zeros((LONGEST, FAULTS + 1, N_SEEN)), np.zeros(LONGEST, int)
        self.features = np.zeros((n_slots, N_FEATURES), np.float32)
        self.samples, self.sizes = np.zeros((n_slots, n_rows), np.float32), np.zeros((n_slots, 3))
        self.recorded = self.samples.copy()  # the same with their faults
        fixed = (
            *(state, self._sources, self._rows, self._filters, self._precision, self._stand_ins),
            *(self._axes, self._spectra, self._off, span.steps, span.hum, span.clock),
            *(self.sources, self.slots, self.features, self.samples, self.recorded, self.sizes),
        )
        self.step = Bound(_step, fixed, (0,))
        self.load(prior, filters)

    @property
    def context(self) -> Floats:
        """The last features. `STRENGTH` and `BACKWARD` are the caller's to set."""
        return self._state["context"][0]

    def load(self, prior: Prior, filters: EyeFilters) -> None:
        """From the next sample on."""
        count, patterns = len(filters.patterns), filters.patterns[:, : len(prior.groups)]
        self._axes[:], self._spectra[:] = prior.axes
        self._filters[:2, :count] = filters.weights, filters.patterns
        self._whole_precision, self._noise = filters.precision, filters.noise
        self._sources["known"][:count] = 2 * filters.seconds / (1 + filters.seconds)
        common, events = patterns @ prior.reference, self.context[EVENTS]
        own = patterns - np.outer(common, prior.reference)
        as_eyes, as_cortex = np.sum(own @ prior.precisions * own, axis=2) + TINY
        events[:2] = 2 * common[0] ** 2, 2 * (patterns[0] @ prior.templates[0]) ** 2
        events[2::2][:count] = np.log(as_cortex / as_eyes) if prior.chest else -2
        events[3::2][:count] = np.log1p(filters.heights)
        self.regroup()

    def regroup(self) -> None:
        """The rows that are off get their best linear prediction from the others.

        The precision is then that of the others alone, since a prediction holds their faults too.
        The predictions' error adds to each filter's noise.
        """
        off, self._precision[:] = self._off[: len(self._precision)] > 0, self._whole_precision
        self._state["n_off"], self.context[EOG] = off.sum(), not off[self._axes.shape[1] :].all()
        noise = self._sources["noise"][: len(self._noise)]
        noise[:] = self._noise
        if off.any():
            precision = self._precision[off].astype(float)
            errors = np.linalg.inv(precision[:, off])  # the covariance of the predictions' errors
            weights = self._filters[0][: len(noise), off]
            noise[:] = np.sqrt(noise**2 + np.sum(weights @ errors * weights, axis=1).clip(0))
            self._stand_ins[off] = -errors @ precision * ~off
            self._precision += precision.T @ self._stand_ins[off]
            self._precision[off], self._precision[:, off], self._precision[off, off] = 0, 0, TINY

    def restart(self) -> None:
        """With new baselines."""
        self._rows[:] = self._filters[2] = 0
        self._sources[["fault", "level", "below", "edge"]] = 0

    def take(self) -> int:
        """The number of slots that have been filled. The next frame goes to the first again."""
        count, self._state["slot"] = int(self._state["slot"][0]), 0
        return count


@compiled
def _step(
    states: Records,
    sources: Records,
    rows: Floats,
    filters: Floats,
    precision: Floats,
    stand_ins: Floats,
    axes: Floats,
    spectra: Floats,
    off: Floats,
    steps: Floats,
    hum: Floats,
    clocks: Records,
    outputs: Floats,
    slots: Indices,
    features: Floats,
    samples: Floats,
    recorded: Floats,
    sizes: Floats,
    count: int,
) -> None:
    state, clock, weights = states[0], clocks[0], filters[0]
    step, slope, high, half, smooth = rows[STEP], rows[SLOPE], rows[HIGH], rows[HALF], rows[SMOOTH]
    kept, quick, most = np.float32(1 - state.leak), np.float32(state.smooth), np.float32(STEEPEST)
    for t in range(count):
        since = (clock.since + t) / state.sfreq
        entered = np.float32(min(since / ENTRY, 1.0))
        for i in range(len(step)):
            step[i] = entered * steps[t, i]
        for i in range(len(step) if state.n_off else 0):
            step[i] = dot(stand_ins[i], step) if off[i] else step[i]
        for i in range(clock.n_sensors, len(step)):
            residual, loudest = dot(precision[i], step) / precision[i, i], rows[LOUDEST]
            own = min(residual**2, step[i] ** 2)  # a sensor's fault gives it a residual too
            loudest[i] = max(own, hum[t, i] ** 2, kept * loudest[i], TINY)
            allowed = FALLEN_OFF * state.size / precision[i, i]
            step[i] -= residual / (1 + (allowed / loudest[i]) ** 2)
        pace = np.float32(state.leak * max(state.drift, 2 / (state.sfreq * (since + 4))))
        leap, n_leaps = np.float32(LEAP * state.size), 0
        for i in range(len(step)):
            slope[i] += pace * min(max(high[i], -most), most)
            high[i] = kept * high[i] + step[i] - slope[i]
            half[i] += quick * (high[i] - half[i])
            smooth[i] += quick * (half[i] - smooth[i])
            n_leaps += (step[i] * step[i] > leap) & (rows[FAULT, i] == 0)
        is_frame = (clock.age + t) * state.pace >= state.n_frames
        if is_examined := is_frame or n_leaps > 0:
            find_faults(state, sources, rows, filters, precision, clock.n_sensors)
            for i in range(len(step) if state.n_off else 0):
                if off[i]:
                    predict_off_row(rows, filters, stand_ins[i], i)
        for k in range(len(sources)):
            source, whole, banded = sources[k], dot(weights[k], high), dot(weights[k], smooth)
            fault = dot(filters[2, k], smooth)  # it moves with the faulty rows between frames
            if is_examined:
                source.fault = dot(weights[k], rows[FAULT]) - fault
            outputs[t, WHOLE, k], outputs[t, BANDED, k] = whole, banded
            outputs[t, WHOLE_FAULTS, k] = source.fault + dot(filters[2, k], high)
            outputs[t, FAULTS, k] = source.fault + fault
            whole, banded = whole - outputs[t, WHOLE_FAULTS, k], banded - outputs[t, FAULTS, k]
            source.below += state.rhythm * (banded - source.below)
            source.level += state.leak * source.below - state.slow * source.level
            source.edge += state.edge * (whole - source.edge)
            source.fast += state.rhythm * ((whole - banded) ** 2 - source.fast)
        slots[t] = -1
        if is_frame:
            slots[t] = slot = state.slot % len(features)
            state.slot, state.n_frames = slot + 1, state.n_frames + 1
            for i in range(len(step)):  # what a wrong pattern could explain is learnt from
                doubt = LEARNT_FAULT * abs(filters[1, 0, i] * outputs[t, BANDED, 0])
                samples[slot, i] = rows[SOUND, i] + min(max(rows[FAULT, i], -doubt), doubt)
                recorded[slot, i] = smooth[i]
            seen = features[slot], sizes[slot], outputs[t]
            _describe(state, sources, rows, filters, precision, axes, spectra, since, *seen)


@inner
def _describe(
    state: Records,
    sources: Records,
    rows: Floats,
    filters: Floats,
    precision: Floats,
    axes: Floats,
    spectra: Floats,
    since: float,
    features: Floats,
    sizes: Floats,
    values: Floats,
) -> None:
    """The features of a frame. `axes` and `spectra` are as `Prior.axes`."""
    n_sensors, sound, rest, steps = axes.shape[1], rows[SOUND], rows[ALLOWED], state.steps
    own, reference, n_rows = rest[:n_sensors], axes[0], len(sound)
    fast = faulty = focal = leads = low = n_faults = 0.0
    for i in range(n_rows):
        rest[i] = rows[HALF, i] - rows[SMOOTH, i]
    steepness = dot(rest, rest) + TINY
    for k in range(len(sources)):
        sources[k].share = dot(filters[0, k], rest) ** 2 / steepness
    for i in range(n_rows):
        rest[i] = sound[i]
        rows[LOW, i] += state.low * (sound[i] - rows[LOW, i])
        fast += (rows[HIGH, i] - rows[SMOOTH, i]) ** 2 / n_rows
        faulty += rows[FAULT, i] ** 2 / n_rows
        n_faults += rows[SHARE, i] != 0
        focal = max(focal, rows[MATCHED, i] ** 2 / precision[i, i])
        low += abs(rows[LOW, i]) / n_rows
        leads += (i >= n_sensors) * sound[i] ** 2
    unusual = max(dot(sound, rows[MATCHED]), 0.0) + TINY

    # What physics alone says of the field: how well the eyes explain it, and the cortex.
    common = dot(reference, own)
    add_scaled(own, reference, -common)
    power = dot(own, own) + TINY
    upward, sideways = dot(axes[1], own), dot(axes[2], own)
    as_eyes, as_cortex = spectra[0, 0] * power, spectra[1, 0] * power
    for j in range(3, len(axes)):
        part = dot(axes[j], own) ** 2
        as_eyes, as_cortex = as_eyes + spectra[0, j] * part, as_cortex + spectra[1, j] * part
    as_eyes, as_cortex = max(as_eyes, TINY), max(as_cortex, TINY)

    for k in range(len(sources)):
        add_scaled(rest, filters[1, k], values[FAULTS, k] - values[BANDED, k])
    add_scaled(own, reference, -dot(reference, own))
    n_free = max(n_sensors - 1 - (sources[1].noise > 0) - (sources[2].noise > 0) - 1, 1)
    recent, remains = state.recent, dot(own, own) / n_free + TINY
    remains += (n_faults / n_rows) ** 8 * faulty  # what every row has is the background's
    for j, value in enumerate((power, as_eyes, as_cortex, fast + TINY)):
        recent[j] += steps[NOW] * (value - recent[j])
    pace = max(steps[USUAL], 1 / (state.n_frames + 4))
    recent[4] += max(steps[RECENT], 1 / state.n_frames) * (remains - recent[4])
    miss = max(math.log(recent[4] / state.size), -WIDEST)  # it falls back soon after a wild stretch
    state.behind += steps[PEAK] * (min(max(miss / 2 - 1, 0), 1) - state.behind)  # and after silence
    haste = min(miss + 1, 0) + state.behind**4 * max(miss, 0)
    state.size *= math.exp(pace * min(max(miss, -3), 2) + steps[PEAK] * haste)
    size = state.size
    sizes[0] = max(size, recent[4] / 2)  # so a wild stretch weighs no more than a quiet one
    sizes[1] = (power + recent[0] + common**2 / 2) / (2 * n_sensors)
    height, across = values[BANDED, 0] - values[FAULTS, 0], values[BANDED, 1] - values[FAULTS, 1]
    sizes[2] = recent[4] + (height**2 + across**2) / n_sensors

    # The large events of late: which way they pointed, and what they were like.
    odds, roughness = math.log(recent[2] / recent[1]), math.log(recent[2] / recent[0])
    for k in range(len(sources)):
        source, value = sources[k], values[BANDED, k] - values[FAULTS, k]
        source.peak = max(abs(value), (1 - steps[PEAK]) * source.peak, TINY)
        lobe = (value / source.peak) ** 7 * value**4  # a filter's rebound hardly counts
        lobe /= value**4 + (4 * source.noise) ** 4 * size**2 + TINY**2
        source.polarity += steps[LONG] * (lobe - source.polarity)
        source.evidence += steps[LONG] * (abs(lobe) - source.evidence)
    sign = sources[0].polarity
    sign /= max(abs(sign), sources[0].evidence / (1 + since) ** 2, TINY**2)
    large = (sizes[1] / (sizes[1] + 4 * size)) ** 2
    state.events += steps[LONG] * (large - state.events)
    lately = 2 * odds, roughness, 3 * upward**2 / power, math.log(sizes[1] / size) / 2
    for j, value in enumerate(lately):
        state.lately[j] += steps[LONG] * (large * value - state.lately[j])
        features[j] = state.lately[j] / (state.events + steps[LONG])

    length, n = math.sqrt(power + recent[0]), len(lately)
    powers = remains, unusual / n_rows, faulty, recent[3], power / n_sensors, leads, low**2, focal
    for j, value in enumerate(powers):
        features[n + j] = _level(value / size)
    n += len(powers)
    others = (
        *(math.log(as_cortex / as_eyes), odds, roughness, math.log(focal / unusual + TINY) / 2),
        *(2 * sign * upward / length, 2 * sign * sideways / length),
        *(_level(state.events), 2 / (1 + since)),
    )
    n = _put(features, n, others)
    for k in range(len(sources)):
        source = sources[k]
        scale = (source.noise > 0) / (source.noise * math.sqrt(size) + TINY)
        value = scale * (values[BANDED, k] - values[FAULTS, k])
        slope, edge = value - scale * source.below, scale * source.edge - value
        for j, part in enumerate((value, slope, edge)):  # how far each stands out of its usual size
            level = math.log(part**2 + 1e-4) / 2
            source.usual[j] += pace * (level - source.usual[j])
            features[n + j] = math.log1p(math.exp(2 * (level - source.usual[j] - 1)))
        source.held = max(features[n], source.held - steps[RECENT] * source.held)
        edge = sign * math.asinh(edge * math.exp(-source.usual[2]) / 2)
        n = _put(features, n + 3, (edge, source.held, _level(4 * source.share)))
        bias = source.polarity / (source.evidence + 1e-4)
        n = _put(features, n, (2 * abs(bias), bias * math.asinh(2 * value)))
        signed = 2 * value, 4 * slope, value + scale * source.level, 2 * scale * values[FAULTS, k]
        for j, part in enumerate(signed):
            features[n + j] = sign * math.asinh(part)
        fast, noise = math.log1p(4 * scale * source.fast**0.5), _level(source.noise**2 / n_sensors)
        n = _put(features, n + len(signed), (fast, noise, source.usual[0] + 1, source.known))
    _put(features, n, state.context)
    for j in range(len(features)):
        features[j] = min(max(features[j], -WIDEST), WIDEST)


@inner
def _level(power: float) -> float:
    """The logarithm of its root, with a floor."""
    return math.log(power + 0.01) / 2


@inner
def _put(features: Floats, start: int, values: Any) -> int:
    for j, value in enumerate(values):
        features[start + j] = value
    return start + len(values)
