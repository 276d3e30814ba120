"""Turn learnt eye and heart components into the filters that the cleaner runs."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage, signal

from rtclean.base.arrays import Floats
from rtclean.cleaning import timing
from rtclean.cleaning.artifact import NEVER, Tracking
from rtclean.cleaning.timing import Timing
from rtclean.inference.eyes import BAND, Eyes
from rtclean.inference.heart import Heart, ecg_history
from rtclean.inference.signals import Signals, covariance, unbiased_weights

# Thresholds are in units of a source's resting power.
EYE_THRESHOLD = 20.0  # at the least;
EVENT_SHARE = 0.19  # and this share of a usual event's peak, so that small drifts are kept
UNCLEAR = 8.0  # times higher for a component that the calibration hardly showed
UNLEARNT = 2.0  # times higher for the template alone
HEART_THRESHOLD = 4.0  # without an ECG lead
HEART_SURPRISE = 48.0  # for what an ECG lead leaves unexplained
VISIBLE_BEAT = 3.0  # prominence below which the sensors alone cannot follow a component
FEW_SENSORS = 32  # with more, no source costs as much as:
COSTLY = 0.45, 0.6  # the share of the resting power that an open source takes; from, and wholly
BRIEF_HOLD = 0.2  # s
EYE_BANDWIDTH = 5.0  # Hz, times this power of how far the source's drift stands out:
WIDENING = 0.17
JUMP = 60.0  # times the ordinary signal, in one sample, is a fault of the sensor
EEG_JUMP = 1e-3  # V, and no less than this: saccades are abrupt


@dataclass(frozen=True, eq=False)
class Design:
    """The parts of an `ArtifactFilter` that hold numbers, in the units of `Signals.data`."""

    patterns: Floats
    weights: Floats
    tracking: Tracking | None = None


def linear_design(signals: Signals, eyes: Eyes, heart: Heart) -> Design:
    """The fixed matrix with the least mean squared error, were each source's variance constant."""
    n_sensors, n_eye = signals.n_sensors, eyes.patterns.shape[1]
    data, soundness = signals.broadband, eyes.soundness
    weights = _unbiased(signals, eyes, heart)
    courses = weights[:n_eye] @ data
    resting = _resting_power(courses, signals.rate, 0.15)
    gains = (1 - resting / np.diag(covariance(courses, soundness))).clip(0)
    weights[:n_eye] *= (gains * (eyes.clear if eyes.learnt else 1))[:, None]

    total = covariance(data, soundness)
    total[:n_sensors, :n_sensors] = heart.background
    total[:n_sensors, :n_sensors] += (
        heart.patterns @ covariance(heart.courses, soundness) @ heart.patterns.T
    )
    total[np.diag_indices_from(total)] *= 1.001
    shared = data @ (heart.courses * soundness).T / soundness.sum()
    weights[n_eye:] = np.linalg.solve(total, shared).T
    return Design(np.hstack([eyes.patterns[:n_sensors], heart.patterns]), weights)


def tracked_design(signals: Signals, eyes: Eyes, heart: Heart) -> Design:
    """Unbiased filters, and the levels by which the cleaner tells events from rest."""
    n_sensors, n_eye, sfreq = signals.n_sensors, eyes.patterns.shape[1], signals.sfreq
    weights = _unbiased(signals, eyes, heart)
    soundness = np.repeat(eyes.soundness, signals.stride)[: signals.data.shape[1]]
    courses = signals.project(weights)
    largest = np.max(np.abs(courses) * soundness, axis=1)
    if signals.has_ecg:
        courses[n_eye:] -= heart.ecg_response @ ecg_history(signals.data[-1], sfreq)

    predictor = _eog_predictor(eyes, n_sensors)
    on_sensors, on_eog, _ = np.split(weights[:n_eye], [n_sensors, n_sensors + signals.n_eog], 1)
    caution = np.where(eyes.clear, 1, UNCLEAR) if eyes.learnt else UNLEARNT
    eye_rests, eye_thresholds = [], []
    for seen in (courses[:n_eye], signals.project(on_sensors + on_eog @ predictor)):
        rest, activity = _levels(seen, timing.EYE, sfreq, 0.15)
        event = np.quantile(_window_peaks(activity, soundness, int(2 * sfreq)), 0.75, axis=1)
        eye_rests.append(rest)
        eye_thresholds.append(np.maximum(EVENT_SHARE * event, EYE_THRESHOLD) * caution)
    eye_bandwidths = EYE_BANDWIDTH * np.maximum(eyes.slowness, 1) ** WIDENING

    heart_rest, _ = _levels(courses[n_eye:], timing.HEART, sfreq, 0.5)
    alone = np.where(heart.prominence > VISIBLE_BEAT, HEART_THRESHOLD, NEVER)
    with_ecg = np.maximum(alone, HEART_SURPRISE) if signals.has_ecg else alone

    rest = np.dstack([np.vstack([part, heart_rest]) for part in eye_rests])
    steps = np.array([np.max(np.abs(np.diff(row)) * soundness[1:]) for row in signals.data])
    least_jump = np.maximum(JUMP, EEG_JUMP * signals.is_eeg / signals.scale[:n_sensors])
    tracking = Tracking(
        has_offsets=bool(np.median(np.abs(signals.mean / signals.scale)[:n_sensors]) > 1),
        eog_predictor=predictor,
        ecg_response=heart.ecg_response,
        resting_power=rest[:, 0],
        resting_fast_power=rest[:, 1],
        thresholds=np.hstack([eye_thresholds, [with_ecg, alone]]).T,
        holds=np.append(
            _eye_holds(signals, eyes, weights[:n_eye]), [timing.HEART.hold] * len(heart_rest)
        ),
        bandwidths=np.append(eye_bandwidths, np.full(len(heart_rest), timing.HEART.split)),
        ceilings=np.maximum(5 * largest, 200 * np.sqrt(rest[:, 0, 1])),
        lead_limits=_lead_limits(signals, predictor, soundness),
        jump_limits=np.maximum(least_jump, 3 * steps[:n_sensors]),
    )
    return Design(np.hstack([eyes.patterns[:n_sensors], heart.patterns]), weights, tracking)


def _eye_holds(signals: Signals, eyes: Eyes, weights: Floats) -> Floats:
    """On a few electrodes an open source takes much of the brain's signal, and must close soon."""
    if signals.n_sensors > FEW_SENSORS:
        return np.full(len(weights), timing.EYE.hold)
    rows = np.vstack([signals.project(weights), signals.data[: signals.n_sensors]])
    power = _resting_power(signals.band(*BAND, of=rows), signals.rate, 0.15)
    taken = power[: len(weights)] * np.sum(eyes.patterns[: signals.n_sensors] ** 2, axis=0)
    return np.interp(taken / power[len(weights) :].sum(), COSTLY, (timing.EYE.hold, BRIEF_HOLD))


def _unbiased(signals: Signals, eyes: Eyes, heart: Heart) -> Floats:
    """Filters (n_sources, n_rows): the eyes' use the EOG, the heart's the sensors alone."""
    parts = (
        unbiased_weights(eyes.patterns, eyes.background),
        unbiased_weights(heart.patterns, heart.background),
    )
    return np.vstack([np.pad(p, [(0, 0), (0, len(signals.data) - p.shape[1])]) for p in parts])


def _eog_predictor(eyes: Eyes, n_sensors: int) -> Floats:
    """The sensors' prediction of each lead.

    Feeding the eye filter these predictions in place of the leads gives exactly the best filter on
    the sensors alone. So the leads can be dropped from one sample to the next.
    """
    patterns, background = eyes.patterns[:n_sensors], eyes.background[:n_sensors, :n_sensors]
    bare = unbiased_weights(patterns, background)
    regression = np.linalg.solve(background, eyes.background[:n_sensors, n_sensors:]).T
    return regression + (eyes.patterns[n_sensors:] - regression @ patterns) @ bare


def stand_in_precision(background: Floats, patterns: Floats) -> Floats:
    """The sensors' precision were the artifacts very large, so that stand-ins keep their fields."""
    precision = np.linalg.inv(background)
    matched = precision @ patterns
    gram = patterns.T @ matched
    return precision - matched @ np.linalg.solve(gram + 1e-3 * np.diag(np.diag(gram)), matched.T)


def _resting_power(courses: Floats, sfreq: float, quantile: float) -> Floats:
    power = ndimage.uniform_filter1d(courses**2, int(sfreq))
    return np.quantile(power[:, :: max(1, int(sfreq / 16))], quantile, axis=1)


def _levels(courses: Floats, pace: Timing, sfreq: float, quantile: float) -> tuple[Floats, Floats]:
    """Resting power (n, 2) of the whole and the fast part, and the activity as cleaning sees it."""

    def low_pass(values: Floats, step: float) -> Floats:
        return signal.lfilter([step], [1, step - 1], values)

    slow = low_pass(courses, timing.corner(pace.split, sfreq))
    fast = low_pass(courses - slow, timing.corner(pace.top, sfreq))
    rest = np.column_stack([_resting_power(part, sfreq, quantile) for part in (courses, fast)])
    power = courses**2 / rest[:, :1] + pace.abruptness * fast**2 / rest[:, 1:]
    return rest, low_pass(power, timing.pole(pace.smoothing, sfreq))


def _lead_limits(signals: Signals, predictor: Floats, soundness: Floats) -> Floats:
    """Thrice the most by which each lead differed from the sensors' prediction of it.

    A sound lead on a real person passes twice that now and then.
    """
    surprises: Floats = signals.data[signals.n_sensors :].astype(float)
    surprises[: signals.n_eog] -= signals.project(predictor)
    peaks = _window_peaks(np.abs(surprises), soundness, int(signals.sfreq))
    return 3 * np.quantile(peaks, 0.98, axis=1)


def _window_peaks(values: Floats, soundness: Floats, window: int) -> Floats:
    """The largest value in each window that is sound throughout."""
    starts = np.arange(0, len(soundness), window)
    worst = np.minimum.reduceat(soundness, starts)
    return np.maximum.reduceat(values, starts, axis=1)[:, worst >= min(0.2, np.median(worst))]


def with_steady(design: Design, patterns: Floats, weights: Floats) -> Design:
    """Add sources that are always open, and followed at any speed."""
    tracking = design.tracking
    if tracking:
        settings = {
            "ecg_response": 0.0,
            "holds": 1.0,
            "bandwidths": NEVER,
            "ceilings": NEVER,
            "thresholds": 1 / NEVER,
        }
        settings |= dict.fromkeys(("resting_power", "resting_fast_power"), 1e-18)  # (1 nA·m)²
        changes: dict[str, Any] = {}
        for name, value in settings.items():
            old = getattr(tracking, name)
            changes[name] = np.concatenate([old, np.full((len(weights), *old.shape[1:]), value)])
        # A source that sits on one sensor stands for that sensor's jumps, which are then no fault.
        lone = (patterns**2 > 0.8 * np.sum(patterns**2, axis=0)).any(axis=1)
        changes["jump_limits"] = np.where(lone, NEVER, tracking.jump_limits)
        tracking = replace(tracking, **changes)
    return Design(
        np.hstack([design.patterns, patterns]), np.vstack([design.weights, weights]), tracking
    )


def in_si_units(design: Design, scale: Floats, per_source: Floats) -> Design:
    """Undo the rows' `scale`, and count each source in units of `per_source` of the old."""
    n_sensors = len(design.patterns)
    patterns = scale[:n_sensors, None] * design.patterns * per_source
    weights = design.weights / scale / per_source[:, None]
    if (old := design.tracking) is None:
        return Design(patterns, weights)
    sensors, leads = scale[:n_sensors], scale[n_sensors:]
    n_eye = len(per_source) - len(old.ecg_response)
    tracking = Tracking(
        has_offsets=old.has_offsets,
        eog_predictor=leads[: len(old.eog_predictor), None] * old.eog_predictor / sensors,
        ecg_response=old.ecg_response / scale[-1] / per_source[n_eye:, None],
        resting_power=old.resting_power / per_source[:, None] ** 2,
        resting_fast_power=old.resting_fast_power / per_source[:, None] ** 2,
        thresholds=old.thresholds,
        holds=old.holds,
        bandwidths=old.bandwidths,
        ceilings=old.ceilings / per_source,
        lead_limits=old.lead_limits * leads,
        jump_limits=old.jump_limits * sensors,
    )
    return Design(patterns, weights, tracking)
