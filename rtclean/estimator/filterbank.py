"""The stage that splits the signal without eyes and heart into the Wiener filter's three bands."""

import numpy as np

from rtclean.base.arrays import Floats, Indices
from rtclean.base.compiling import Bound, compiled, inner
from rtclean.estimator.span import LONGEST, Span

SPLITS, N_BANDS = (6.0, 18.0), 3  # Hz, between the bands
LONGEST_FRAME = 8  # the most of a frame's samples that are examined
#: What is kept of a sample: its parts below each split, all of it, and which sensors are off.
OFF = N_BANDS


def examined(period: int) -> Indices:
    """The positions of those samples in a frame. They are evenly spread, up to the last."""
    length = min(period, LONGEST_FRAME)
    return (np.arange(1, length + 1) * period - 1) // length


def lowpasses(sfreq: float) -> Floats:
    """(n_splits, 3): b₀, a₁ and a₂ of Butterworth filters of second order. b is b₀ (1, 2, 1)."""
    warped = np.tan(np.pi * np.minimum(np.divide(SPLITS, sfreq), 0.4))
    square, middle = warped**2, 2**0.5 * warped
    return np.transpose([square, 2 * (square - 1), 1 - middle + square] / (1 + middle + square))


def ages(sfreq: float, delay: int) -> Indices:
    """How many samples back each low-passed signal is read, and the whole one.

    A look-ahead makes up for the filters' own delay, so less slow brain activity leaks upward.
    """
    _, a1, a2 = lowpasses(sfreq).T
    lags = np.round((1 - a2) / (1 + a1 + a2)).astype(np.int64)
    return np.append(np.maximum(delay - lags, 0), delay)


def frame_ages(sfreq: float, delay: int) -> Indices:
    """The same for the frames. They have the output's bands, as early as those can be had."""
    return ages(sfreq, delay) - ages(sfreq, delay)[0]


class FilterBank:
    """Keeps the latest samples, and the latest frames of `period` samples, each in turn."""

    def __init__(self, span: Span, period: int, n_frames: int, mends: bool, delay: int = 0) -> None:
        """If it `mends`, single sensors' faults are left out, and those that are off stood in."""
        count, splits = span.restless.shape[1], lowpasses(sfreq := span.settings["sfreq"][0])
        self.frames = np.zeros((n_frames, N_BANDS, len(examined(period)), count), np.float32)
        self.past = np.zeros((delay + LONGEST, OFF + 1, count), np.float32)
        self._state = np.zeros((len(splits), 2, count))
        self.counts = np.zeros(2, np.int64)  # of the samples so far: all, and those with a signal
        fixed = (
            *(splits.copy(), frame_ages(sfreq, delay), period, mends, self.counts, self._state),
            *(self.past, self.frames, span.signal, span.beats, span.faults, span.off),
        )
        #: It takes the span's length, and whether there is a signal.
        self.step = Bound(_split, fixed, (0, True))

    def restart(self) -> None:
        """With new baselines."""
        self._state[:] = 0


@compiled
def _split(
    splits: Floats,
    back: Indices,
    period: int,
    mends: bool,
    counts: Indices,
    state: Floats,
    past: Floats,
    frames: Floats,
    signal: Floats,
    beats: Floats,
    faults: Floats,
    off: Floats,
    count: int,
    has_signal: bool,
) -> None:
    length = frames.shape[2]
    for t in range(count):
        now, number, place = past[counts[0] % len(past)], counts[1] // period, counts[1] % period
        counts[0], counts[1] = counts[0] + 1, counts[1] + has_signal
        for i in range(now.shape[1]):
            now[-2, i] = signal[t, i] - beats[t, i] - mends * faults[t, i] if has_signal else 0.0
            now[OFF, i] = not has_signal or (off[i] and not mends)
        for b in range(len(splits)):
            first, second, (b0, a1, a2) = state[b, 0], state[b, 1], splits[b]
            for i in range(len(first)):
                value = b0 * (now[-2, i] + 1e-20)  # denormal numbers are slow
                now[b, i] = below = value + first[i]
                first[i], second[i] = 2 * value - a1 * below + second[i], value - a2 * below
        slot = place * length // period
        for b in range(N_BANDS * has_signal * ((place + 1) * length // period > slot)):
            read_band(frames[number % len(frames), b, slot], past, counts[0] - 1, back, b)


@inner
def read_band(band: Floats, past: Floats, now: int, back: Indices, b: int) -> None:
    """Band `b` at the sample `now`: what is below its top, less what is below its bottom."""
    above, below = past[(now - back[b]) % len(past)], past[(now - back[b - 1]) % len(past)]
    for i in range(len(band)):
        band[i] = above[b, i] - (b > 0) * below[b - 1, i]
