"""Find the pattern of blinks from the data alone, for electrodes whose places are unknown."""

import numpy as np

from rtclean.base.arrays import Floats
from rtclean.inference.events import families, pattern_of

BAND = 1.0, 10.0  # Hz
FEWEST = 4
LARGE = 22.0  # times the ordinary signal: larger events are no more likely to be blinks


def find_blink(slow: Floats, rate: float) -> Floats | None:
    """The pattern of the largest family of brief events that share one; None if there is none.

    `slow` (n_sensors, n_times) is band-passed.
    """
    scaled = slow / np.maximum(1.48 * np.median(np.abs(slow), axis=1, keepdims=True), 1e-9)
    found = [f for row in scaled for f in families(row, scaled, rate) if len(f) >= FEWEST]
    if not found:
        return None
    uneven = scaled - scaled.mean(axis=0)  # a knock on the reference moves all channels alike
    sizes = np.linalg.norm(uneven, axis=0).clip(max=LARGE)
    peaks = max(found, key=lambda family: np.median(sizes[family]) * np.sqrt(len(family)))
    pattern = pattern_of(slow, peaks)[:, 0]
    return pattern * np.sign(pattern[np.abs(pattern).argmax()])
