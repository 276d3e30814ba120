"""Learn the heart's lead field by reduced-rank regression on the ECG's recent past.

The heart's dipole turns during a beat, so one lead's present value does not predict its field;
its last few milliseconds nearly do. The cortex is no rival here: it does not follow a QRS complex.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, signal

from rtclean.base.arrays import Floats
from rtclean.cleaning import timing
from rtclean.inference.beats import surrogate_ecg
from rtclean.inference.eyes import Eyes
from rtclean.inference.signals import Signals, covariance, unbiased_weights

# Hz. Electrodes also move with each pulse, slowly and much later than the ECG, which would bend
# the fit; so EEG is fitted on the sharp part of the beat.
EEG_HIGH_PASS, MEG_HIGH_PASS = 20.0, 5.0
NOISE_RATE = 40.0  # independent noise values a second
SIGNIFICANT = 1.5  # a component's power over what noise alone would give it
CORTEX_WEIGHT = 0.3  # see Signals.regularised


@dataclass(frozen=True, eq=False)
class Heart:
    """Up to three heart components, strongest first. With no heartbeat found there are none."""

    patterns: Floats  # (n_sensors, n_heart)
    background: Floats  # covariance of all but the heart
    ecg_response: Floats  # (n_heart, ECG_STAGES + 1); zero without an ECG lead
    courses: Floats  # (n_heart, n_times) at the working rate, as the ECG predicts them
    prominence: Floats  # (n_heart,) height of a beat over the noise, as the sensors alone see it

    def dropped(self) -> "Heart":
        """The same with no components."""
        parts = self.ecg_response[:0], self.courses[:0], self.prominence[:0]
        return Heart(self.patterns[:, :0], self.background, *parts)


def no_heart(signals: Signals) -> Heart:
    """For a calibration that is not to look for one."""
    n_sensors, n_times = signals.n_sensors, signals.broadband.shape[1]
    courses, response = np.zeros((0, n_times)), np.zeros((0, timing.ECG_STAGES + 1))
    return Heart(np.zeros((n_sensors, 0)), np.eye(n_sensors), response, courses, np.zeros(0))


def ecg_history(ecg: Floats, sfreq: float) -> Floats:
    """The ECG and its ever later, smoother copies, as the cleaner computes them."""
    step = timing.pole(timing.ECG_STAGE_TIME, sfreq)
    stages = [ecg]
    for _ in range(timing.ECG_STAGES):
        stages.append(signal.lfilter([step], [1, step - 1], stages[-1]))
    return np.array(stages, float)


def fit_heart(signals: Signals, chest: Floats, cortex: Floats, eyes: Eyes) -> Heart:
    """`chest` (n_sensors, n) holds fields of dipoles about the heart's likely position."""
    n_sensors, weights = signals.n_sensors, eyes.trust
    sensors = signals.broadband[:n_sensors]
    if signals.has_ecg:
        history = ecg_history(signals.data[-1], signals.sfreq)
    elif (ecg := surrogate_ecg(signals, chest, eyes.patterns[:n_sensors, :1], weights)) is not None:
        times = np.arange(signals.data.shape[1]) / signals.stride
        history = ecg_history(np.interp(times, np.arange(len(ecg)), ecg), signals.sfreq)
    else:
        history = np.zeros((timing.ECG_STAGES + 1, signals.data.shape[1]))

    patterns, response = _regress(signals, history, weights)
    courses = response @ history[:, :: signals.stride]
    background = covariance(sensors - patterns @ courses, weights)
    background = signals.regularised(background, cortex, CORTEX_WEIGHT)
    if len(courses):  # make both the components and their noise uncorrelated
        precision = patterns.T @ np.linalg.solve(background, patterns)
        mixing = linalg.eigh(covariance(courses, weights), np.linalg.inv(precision))[1][:, ::-1].T
        patterns, response = patterns @ np.linalg.inv(mixing), mixing @ response
        courses = mixing @ courses
    errors = unbiased_weights(patterns, background) @ sensors - courses
    heights = np.quantile(np.abs(courses), 0.998, axis=1) if len(courses) else np.zeros(0)
    prominence = heights / np.sqrt(np.diag(covariance(errors, weights)))
    return Heart(patterns, background, response * signals.has_ecg, courses, prominence)


def _regress(signals: Signals, history: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Patterns (n_sensors, n_heart), and the responses to `history` that drive them."""
    n_sensors = signals.n_sensors
    if not history.any():
        return np.zeros((n_sensors, 0)), np.zeros((0, len(history)))
    high_pass = EEG_HIGH_PASS if signals.is_eeg.all() else MEG_HIGH_PASS
    sensors = signals.band(high_pass, None, 1, of=signals.data[:n_sensors])
    regressors = signals.band(high_pass, None, 1, of=history)
    moments = covariance(regressors, weights)
    moments += 1e-5 * np.trace(moments) * np.eye(len(moments))
    whitener = np.linalg.inv(np.linalg.cholesky(moments))
    regressors = whitener @ regressors

    fitted = sensors @ (regressors * weights).T / weights.sum()
    noise = covariance(sensors, weights) - fitted @ fitted.T
    root = np.linalg.cholesky(noise + 0.01 * np.trace(noise) / n_sensors * np.eye(n_sensors))
    left, sizes, right = np.linalg.svd(np.linalg.solve(root, fitted), full_matrices=False)
    over_chance = sizes**2 * weights.sum() / signals.rate * NOISE_RATE / n_sensors
    kept = slice(min(3, n_sensors // 3, np.sum(over_chance > SIGNIFICANT)))
    shrunk = sizes[kept] * np.sqrt(1 - 1 / over_chance[kept])
    return root @ left[:, kept], shrunk[:, None] * right[kept] @ whitener
