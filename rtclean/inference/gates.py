"""The levels by which the cleaner tells an event of the eyes or the heart from their rest.

A source's *activity* is its recent power over its resting power. `cleaning/sources.py` says what is
done with it. docs/method.md says how the constants were chosen.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage, signal

from rtclean.base.arrays import Floats
from rtclean.cleaning import timing
from rtclean.cleaning.artifact import NEVER, Tracking
from rtclean.cleaning.timing import Timing
from rtclean.inference.costs import costs, most_at_rest
from rtclean.inference.eyes import BLINK, Eyes
from rtclean.inference.heart import Heart, ecg_history
from rtclean.inference.signals import Signals, unbiased_weights

EYE = Timing(split=3.0, top=60.0, smoothing=0.016, abruptness=0.14, loudness=0.12, urgent_hold=0.01)
# One value for each of the eyes' directions: blinks, sideways gaze, and what vertical gaze has
# beside those two. That last shows mostly within a blink, where lid and eyeball part ways.
THRESHOLDS = 4.2, 6.3, 13.0  # the activity that opens it halfway
UNLEARNT = 12.0  # the same for each, if the calibration showed no blinks
ALARMS = 80.0, 30.0, 80.0  # the activity that shows the eyes to be in use
THRESHOLD_SHARE, ALARM_SHARE = 0.018, 0.33  # of its usual event's activity: the least for each
HOLDS = 0.5, 3.2, 0.2  # s
URGENCIES = 3.5, 9.0, 5.0  # activity
BANDWIDTH = 8.0  # Hz, of all three between events
ALERT_TIME = 60.0  # s
# A source that takes more of the cortex's signal while open opens later, and closes sooner.
USUAL_COST, THRESHOLD_POWER, HOLD_POWER = 0.1, 0.65, -2.7
# So does gaze that had less contrast than this in the calibration, by up to that factor.
SURE_CONTRAST, MOST_CAUTION = 16.0, 11.0

HEART_THRESHOLD = 4.0  # activity, without an ECG lead
HEART_SURPRISE = 48.0  # for what an ECG lead leaves unexplained
HEART_HOLD, HEART_URGENCY = 0.02, 2.0  # s, and activity
VISIBLE_BEAT = 3.0  # prominence below which the sensors alone cannot follow a component

MARGIN = 0.65  # see `Tracking.margin`
JUMP = 60.0  # times the ordinary signal, in one sample, is a fault of the sensor
EEG_JUMP = 5e-3  # V, and no less than this: smaller ones may be hum, and the bands deal with them


def fit_tracking(
    signals: Signals, eyes: Eyes, heart: Heart, weights: Floats, cortex: Floats
) -> Tracking:
    """`weights` (n_sources, n_rows) are the unbiased filters; `cortex` is a uniform cortex's."""
    n_sensors, n_eye, sfreq = signals.n_sensors, eyes.patterns.shape[1], signals.sfreq
    trust = np.repeat(eyes.trust, signals.stride)[: signals.data.shape[1]]
    courses = signals.project(weights)
    largest = np.max(np.abs(courses) * trust, axis=1)
    if signals.has_ecg:
        courses[n_eye:] -= heart.ecg_response @ ecg_history(signals.data[-1], sfreq)
    heart_rest, _ = _levels(courses[n_eye:], timing.HEART, sfreq, 0.5, np.inf)
    alone = np.where(heart.prominence > VISIBLE_BEAT, HEART_THRESHOLD, NEVER)
    with_ecg = np.maximum(alone, HEART_SURPRISE) if signals.has_ecg else alone

    patterns, predictor = eyes.patterns[:n_sensors], _eog_predictor(eyes, n_sensors)
    on_sensors, on_eog, _ = np.split(weights[:n_eye], [n_sensors, n_sensors + signals.n_eog], 1)
    bare = on_sensors + on_eog @ predictor
    cost = costs(signals, patterns, on_sensors, cortex)
    most = most_at_rest(
        signals, patterns, costs(signals, patterns, bare, cortex), signals.broadband[:n_sensors]
    )
    rests, events = [], []
    for seen in (courses[:n_eye], signals.project(bare)):  # with the leads, and without
        rest, activity = _levels(seen, EYE, sfreq, 0.15, most)
        rests.append(np.vstack([rest, heart_rest]))
        events.append(np.quantile(_window_peaks(activity, trust, int(2 * sfreq)), 0.75, axis=1))
    rest, event = np.dstack(rests), np.column_stack(events)

    def of_each(for_eyes: ArrayLike, for_heart: float) -> Floats:
        return np.append(for_eyes, np.full(len(heart_rest), for_heart))

    return Tracking(
        has_offsets=bool(np.median(np.abs(signals.mean / signals.scale)[:n_sensors]) > 1),
        eog_predictor=predictor,
        ecg_response=heart.ecg_response,
        eye_timing=EYE,
        resting_power=rest[:, 0],
        resting_fast_power=rest[:, 1],
        thresholds=np.vstack([_thresholds(eyes, cost, event), np.column_stack([with_ecg, alone])]),
        alarms=np.maximum(ALARM_SHARE * event.T, ALARMS[:n_eye]).T,
        alert_time=ALERT_TIME,
        holds=of_each((cost / USUAL_COST) ** HOLD_POWER * HOLDS[:n_eye], HEART_HOLD),
        urgencies=of_each(URGENCIES[:n_eye], HEART_URGENCY),
        bandwidths=of_each([BANDWIDTH] * n_eye, timing.HEART.split),
        ceilings=np.maximum(5 * largest, 200 * np.sqrt(rest[:, 0, 1])),
        lead_limits=_lead_limits(signals, predictor, trust),
        jump_limits=_jump_limits(signals, trust),
        margin=MARGIN,
    )


def _thresholds(eyes: Eyes, cost: Floats, event: Floats) -> Floats:
    """Of the eye sources (n_eye, 2), whose usual events have the activity `event` (n_eye, 2)."""
    caution = np.clip((SURE_CONTRAST / eyes.contrast) ** 2, 1, MOST_CAUTION)
    caution[BLINK] = 1
    # With no learnt pattern, a blink spreads over all of the template's directions.
    least = caution * THRESHOLDS[: len(cost)] if eyes.learnt else UNLEARNT
    return np.maximum(THRESHOLD_SHARE * event.T, least * (cost / USUAL_COST) ** THRESHOLD_POWER).T


def resting_power(courses: Floats, sfreq: float, quantile: float) -> Floats:
    """A quantile of each course's power, second by second."""
    power = ndimage.uniform_filter1d(courses**2, int(sfreq))
    return np.quantile(power[:, :: max(1, int(sfreq / 16))], quantile, axis=1)


def _jump_limits(signals: Signals, trust: Floats) -> Floats:
    """Beyond any step that the calibration had where it was trusted."""
    sensors = signals.data[: signals.n_sensors]
    steps = np.array([np.max(np.abs(np.diff(row)) * trust[1:]) for row in sensors])
    least = np.maximum(JUMP, EEG_JUMP * signals.is_eeg / signals.scale[: signals.n_sensors])
    return np.maximum(least, 3 * steps)


def _eog_predictor(eyes: Eyes, n_sensors: int) -> Floats:
    """The sensors' prediction of each lead.

    Feeding the eye filter these predictions in place of the leads gives exactly the best filter on
    the sensors alone. So the leads can be dropped from one sample to the next.
    """
    patterns, background = eyes.patterns[:n_sensors], eyes.background[:n_sensors, :n_sensors]
    bare = unbiased_weights(patterns, background)
    regression = np.linalg.solve(background, eyes.background[:n_sensors, n_sensors:]).T
    return regression + (eyes.patterns[n_sensors:] - regression @ patterns) @ bare


def _levels(
    courses: Floats, pace: Timing, sfreq: float, quantile: float, most: Floats | float
) -> tuple[Floats, Floats]:
    """Resting power (n, 2) of the whole and the fast part, and the activity as cleaning sees it."""

    def low_pass(values: Floats, step: float) -> Floats:
        return signal.lfilter([step], [1, step - 1], values)

    slow = low_pass(courses, timing.corner(pace.split, sfreq))
    fast = low_pass(courses - slow, timing.corner(pace.top, sfreq))
    rest = np.column_stack([resting_power(part, sfreq, quantile) for part in (courses, fast)])
    rest[:, 0] = np.minimum(rest[:, 0], most)
    power = courses**2 / rest[:, :1] + pace.abruptness * fast**2 / rest[:, 1:]
    return rest, low_pass(power, timing.pole(pace.smoothing, sfreq))


def _lead_limits(signals: Signals, predictor: Floats, trust: Floats) -> Floats:
    """Thrice the most by which each lead differed from the sensors' prediction of it.

    A sound lead on a real person passes twice that now and then.
    """
    surprises: Floats = signals.data[signals.n_sensors :].astype(float)
    surprises[: signals.n_eog] -= signals.project(predictor)
    peaks = _window_peaks(np.abs(surprises), trust, int(signals.sfreq))
    return 3 * np.quantile(peaks, 0.98, axis=1)


def _window_peaks(values: Floats, trust: Floats, window: int) -> Floats:
    """The largest value in each window that is sound throughout."""
    starts = np.arange(0, len(trust), window)
    worst = np.minimum.reduceat(trust, starts)
    return np.maximum.reduceat(values, starts, axis=1)[:, worst >= min(0.2, np.median(worst))]
