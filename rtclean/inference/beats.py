"""Find the heartbeat in EEG or MEG that has no ECG lead."""

import numpy as np
from scipy import ndimage, signal

from rtclean.base.arrays import Floats, Indices
from rtclean.inference.signals import Signals, covariance

QRS_BAND = 8.0, 35.0  # Hz
PERIODS = 0.33, 1.6  # s: from 180 to 38 beats a minute
BEAT = -0.25, 0.4  # s about the R wave
STARTS = 10
# Median change from one interval to the next, over the median interval. Peaks picked from noise
# give 0.15 and more.
IRREGULAR = 0.09
ENOUGH_BEATS = 15


def surrogate_ecg(signals: Signals, heart: Floats, eyes: Floats) -> Floats | None:
    """The mean beat, repeated at each beat found: (n_times,) at the working rate, or None.

    The search starts from the fields `heart` (n_sensors, n) that dipoles in the chest can have,
    stays clear of the patterns `eyes`, and climbs toward spiky signals. It takes the most regular.
    """
    sensors = signals.band(*QRS_BAND, of=signals.data[: signals.n_sensors]).astype(np.float32)
    power = ndimage.uniform_filter1d(np.mean(sensors**2, axis=0), round(PERIODS[1] * signals.rate))
    sensors /= np.maximum(power / np.median(power), 1)  # or muscle would be the spikiest signal
    values, vectors = np.linalg.eigh(covariance(sensors, np.ones(sensors.shape[1])))
    whitener = (vectors / np.sqrt(values.clip(0) + 0.01 * values.mean())).T
    ocular = np.linalg.qr(whitener @ eyes)[0]
    whitener -= ocular @ (ocular.T @ whitener)
    sensors = whitener.astype(np.float32) @ sensors

    seen = whitener @ heart
    filters = np.linalg.eigh(seen @ seen.T)[1][:, -min(STARTS, len(seen) - eyes.shape[1]) :].T
    for _ in range(15):  # FastICA's fixed point, on a kurtosis that saturates for outliers
        courses = filters.astype(np.float32) @ sensors
        courses /= courses.std(axis=1, keepdims=True)
        soft = 4 * np.tanh(courses / 4)
        squared = soft * soft
        slope = np.mean(3 * squared * (1 - squared / 16), axis=1, keepdims=True)
        filters = (squared * soft - slope * courses) @ sensors.T
        filters /= np.linalg.norm(filters, axis=1, keepdims=True)

    found = [find_beats(course, signals.rate) for course in filters @ sensors]
    best = int(np.argmin([irregularity(beats) for beats in found]))
    if irregularity(found[best]) > IRREGULAR:
        return None
    course = filters[best] @ whitener @ signals.broadband[: signals.n_sensors]
    around = found[best][:, None] + np.arange(
        *np.round(np.multiply(BEAT, signals.rate)).astype(int)
    )
    ecg = np.zeros_like(course)
    np.add.at(ecg, around, np.broadcast_to(course[around].mean(axis=0), around.shape))
    return ecg


def find_beats(course: Floats, sfreq: float) -> Indices:
    """The best-matching QRS complexes in a band-passed signal, about one period apart."""
    power = ndimage.gaussian_filter1d(course**2, 0.02 * sfreq)
    bounded = np.minimum(power, np.quantile(power, 0.98))
    bounded = ndimage.gaussian_filter1d(bounded - bounded.mean(), 0.02 * sfreq)
    shortest, longest = (int(period * sfreq) for period in PERIODS)
    recurrence = signal.correlate(bounded, bounded)[len(bounded) - 1 :]
    period = shortest + np.argmax(recurrence[shortest:longest])

    def peaks(values: Floats) -> Indices:
        found = signal.find_peaks(values, distance=0.65 * period)[0]
        return found[(found > sfreq) & (found < len(values) - sfreq)]

    beats, half = peaks(power), int(0.06 * sfreq)
    for _ in range(2 if len(beats) else 0):
        shape = course[beats[:, None] + np.arange(-half, half + 1)].mean(axis=0)
        beats = peaks(ndimage.correlate1d(course, shape))
    return beats


def irregularity(beats: Indices) -> float:
    """Near 0 for a heart, infinite for too few beats."""
    if len(beats) < ENOUGH_BEATS:
        return np.inf
    return float(np.median(np.abs(np.diff(beats, 2))) / np.median(np.diff(beats)))
