"""Find blinks and their pattern from the data alone, for electrodes whose places are unknown.

With no physics to tell them apart, brain activity that follows a blink goes with it, as in ICA.
"""

import numpy as np
from scipy import ndimage

from rtclean.inference.events import families, pattern_of
from rtclean.inference.eyes import Eyes
from rtclean.inference.signals import Signals, covariance, unbiased_weights

BAND = 1.0, 10.0  # Hz
FEWEST = 4
LARGE = 22.0  # times the ordinary signal: larger events are no more likely to be blinks


def fit_blinks(signals: Signals) -> Eyes | None:
    """The largest family of brief events that share a pattern and a sign; None if there is none."""
    n_rows, rate = signals.n_sensors + signals.n_eog, signals.rate
    slow = signals.band(*BAND, of=signals.data[:n_rows])
    scaled = slow / np.maximum(1.48 * np.median(np.abs(slow), axis=1, keepdims=True), 1e-9)
    found = [f for row in scaled for f in families(row, scaled, rate) if len(f) >= FEWEST]
    if not found:
        return None
    uneven = scaled - scaled.mean(axis=0)  # a knock on the reference moves all channels alike
    sizes = np.linalg.norm(uneven, axis=0).clip(max=LARGE)
    peaks = max(found, key=lambda family: np.median(sizes[family]) * np.sqrt(len(family)))

    power = ndimage.gaussian_filter1d(np.sum(scaled**2, axis=0), 0.2 * rate)
    near = ndimage.maximum_filter1d(np.isin(np.arange(len(power)), peaks), int(rate))
    trust = np.where(near, 1, 1 / (1 + (power / (6 * np.median(power))) ** 4))
    background = covariance(signals.broadband[:n_rows], trust * ~near + 1e-6)
    background = signals.regularised(background, np.eye(signals.n_sensors), 0.3)
    pattern = pattern_of(slow, peaks)
    pattern *= np.sign(pattern[np.abs(pattern[: signals.n_sensors]).argmax()])
    course = (unbiased_weights(pattern, background) @ slow)[0]
    contrast = np.median(course[peaks] ** 2) / np.median(course**2)
    return Eyes(pattern, background, np.array([contrast]), trust)
