"""Brief events that look like blinks."""

import numpy as np

from rtclean.base.arrays import Floats, Indices

HEIGHT = 4.0  # times the ordinary signal
WIDTHS = 0.06, 0.35  # s, at half height
ALIKE = 0.9  # the least cosine between the patterns of two blinks
MOST_OFTEN = 1.3  # s: events that keep up a faster pace than this are a pulse


def families(course: Floats, data: Floats, rate: float) -> list[Indices]:
    """For each sign, the most peaks of a band-passed `course` that share a pattern in `data`."""
    from scipy import signal  # which loads slowly

    found, usual = [], 1.48 * np.median(np.abs(course))
    for signed in (course, -course):
        peaks, about = signal.find_peaks(
            signed, HEIGHT / 2 * usual, distance=0.2 * rate, width=np.multiply(WIDTHS, rate)
        )
        heights = about["peak_heights"]
        if not (high := heights > HEIGHT * usual).any():
            continue
        if np.sum(heights > 0.6 * np.median(heights[high])) * MOST_OFTEN * rate > len(course):
            return []
        shapes = data[:, peaks[high]] / np.linalg.norm(data[:, peaks[high]], axis=0)
        alike = shapes.T @ shapes > ALIKE
        found.append(peaks[high][alike[alike.sum(axis=1).argmax()]])
    return found


def pattern_of(data: Floats, peaks: Indices) -> Floats:
    """The median pattern (n_rows, 1), of unit length."""
    pattern = np.median(data[:, peaks] / np.linalg.norm(data[:, peaks], axis=0), 1, keepdims=True)
    return pattern / np.linalg.norm(pattern)
