"""The stage that splits the signal without eyes and heart into the Wiener filter's three bands."""

import numpy as np

from rtclean.base.arrays import Floats, Indices
from rtclean.base.compiling import Bound, compiled, inner
from rtclean.estimator.span import LONGEST, Span
from rtclean.estimator.subspaces import N_BANDS, SPLITS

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


class FilterBank:
    """Keeps the latest samples, and the latest frames of `period` samples, each in turn."""

    def __init__(self, span: Span, period: int, n_frames: int, mends: bool, delay: int = 0) -> None:
        """If it `mends`, single sensors' faults are left out, and those that are off stood in."""
        count, splits = span.restless.shape[1], lowpasses(span.settings["sfreq"][0])
        self.frames = np.zeros((n_frames, N_BANDS, len(examined(period)), count), np.float32)
        self.past = np.zeros((delay + LONGEST, OFF + 1, count), np.float32)
        self._state = np.zeros((len(splits), 2, count))
        self.counts = np.zeros(2, np.int64)  # of the samples so far: all, and those with a signal
        fixed = (
            *(splits.copy(), period, mends, self.counts, self._state, self.past, self.frames),
            *(span.signal, span.beats, span.faults, span.off),
        )
        #: It takes the span's length, and whether there is a signal.
        self.step = Bound(_split, fixed, (0, True))

    def restart(self) -> None:
        """With new baselines."""
        self._state[:] = 0


@compiled
def _split(
    splits: Floats,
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
            band_between(frames[number % len(frames), b, slot], now, now, b)


@inner
def band_between(band: Floats, above: Floats, below: Floats, b: int) -> None:
    """Band `b`: what is below its top in one kept sample, less what is below its bottom in one."""
    for i in range(len(band)):
        band[i] = above[b, i] - (b > 0) * below[b - 1, i]
