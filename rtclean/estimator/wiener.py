"""The stage that estimates muscle and movement: a multichannel Wiener filter in three bands.

`subspaces.py` gives each band's sources. Fifty times a second, a small trained network gives each
source a gain, and says how much of it is muscle. Given the gains and the directions, the output
is linear in the input. The cleaner does not use this stage: see docs/training.md.
"""

import math
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np
from scipy import special

from rtclean.base.arrays import Floats
from rtclean.base.compiling import Bound, compiled
from rtclean.estimator.constants import pole
from rtclean.estimator.prior import Prior
from rtclean.estimator.span import Span
from rtclean.estimator.subspaces import N_BANDS, N_DIRECTIONS, SPLITS, Subspaces

FRAME_RATE, LONGEST_FRAME = 50.0, 8  # Hz; and the most of a frame's samples that are examined
SHUT = 0.04  # a smaller gain is zero, so that undisturbed data pass unchanged
QUIET = 1.5  # times the usual power: below it, gains that are shut stay so, which halves the cost
FADE = 0.008  # s, over which the slowest band goes over to a new filter: a step would click
LAYERS = "first", "hidden", "last"
SHIPPED = Path(__file__).with_name("wiener.npz")
#: The rows of `rows`: two of state for each split; the slowest band's estimate with the last
#: filter, what is left to fade, and a band's estimate.
EARLIER, FADING, FOUND = range(2 * len(SPLITS), 2 * len(SPLITS) + 3)


@cache
def shipped() -> list[Floats]:
    """The network's layers, each (n_outputs, n_inputs + 1) with the bias last."""
    with np.load(SHIPPED) as arrays:
        return [arrays[name] for name in LAYERS]


def decisions(layers: Sequence[Floats], features: Floats) -> Floats:
    """(..., 2): each source's gain, and the share of that which is muscle and not movement."""
    for layer in layers:
        logits = features @ layer[:, :-1].T + layer[:, -1]
        features = np.maximum(logits, 0)
    return special.expit(logits)


def framing(sfreq: float) -> tuple[int, int]:
    """The samples of a frame that are examined, and the stride between them."""
    stride = math.ceil(sfreq / FRAME_RATE / LONGEST_FRAME)
    return max(round(sfreq / FRAME_RATE / stride), 1), stride


def lowpasses(sfreq: float) -> Floats:
    """(n_splits, 3): b₀, a₁ and a₂ of Butterworth filters of second order. b is b₀ (1, 2, 1)."""
    warped = np.tan(np.pi * np.minimum(np.divide(SPLITS, sfreq), 0.4))
    square, middle = warped**2, 2**0.5 * warped
    return np.transpose([square, 2 * (square - 1), 1 - middle + square] / (1 + middle + square))


class Wiener:
    """Adds to what the span has for removal."""

    def __init__(self, prior: Prior, remove: Sequence[str], span: Span) -> None:
        sfreq, count = span.settings["sfreq"][0], len(prior.groups)
        length, stride = framing(sfreq)
        self._subspaces = Subspaces(prior, sfreq, sfreq / (length * stride), length)
        self._removes = float("muscle" in remove), float("movement" in remove)
        self._period, self._place = length * stride, 0
        self._frame, self._rows = np.zeros((N_BANDS, length, count)), np.zeros((FOUND + 1, count))
        #: Filters, and patterns times their gains: the present ones, and those of the last frame.
        self._filters = np.zeros((2, 2, N_BANDS, N_DIRECTIONS, count))
        fixed = (
            *(np.ascontiguousarray(lowpasses(sfreq)), float(1 - pole(FADE, sfreq)), stride),
            *(self._filters, self._rows, self._frame, np.zeros((N_BANDS, count))),
            *(span.signal, span.beats, span.removed),
        )
        self._filter = Bound(_filter, fixed, (0, 0, 0))

    def restart(self) -> None:
        """With new baselines."""
        self._rows[:] = self._filters[:] = self._frame[:] = 0
        self._subspaces.restart()

    def step(self, count: int) -> None:
        """Over the span."""
        start = 0
        while start < count:
            stop = min(count, start + self._period - self._place)
            self._filter(start, stop, self._place)
            start, self._place = stop, (self._place + stop - start) % self._period
            if not self._place:
                self._update()

    def _update(self) -> None:
        subspaces, (muscle, movement) = self._subspaces, self._removes
        subspaces.update(self._frame)
        self._filters[1] = self._filters[0]
        if subspaces.loudness < QUIET and not self._filters[0, 1].any():
            return
        gains, shares = np.moveaxis(decisions(shipped(), subspaces.features()), 2, 0)
        gains = gains * (movement + shares * (muscle - movement))
        gains = np.minimum(gains, 2 * (gains - SHUT)).clip(0)
        self._filters[0] = subspaces.filters, gains[..., None] * subspaces.patterns


@compiled
def _filter(
    splits: Floats,
    faded: float,
    stride: int,
    filters: Floats,
    rows: Floats,
    frame: Floats,
    bands: Floats,
    signal: Floats,
    beats: Floats,
    removed: Floats,
    start: int,
    stop: int,
    place: int,
) -> None:
    """`place` is that of the sample `start` in its frame."""
    count, fading, found = bands.shape[1], rows[FADING], rows[FOUND]
    for t in range(start, stop):
        for i in range(count):
            bands[-1, i] = signal[t, i] - beats[t, i] + 1e-20
        for b in range(len(splits)):
            first, second, (b0, a1, a2) = rows[2 * b], rows[2 * b + 1], splits[b]
            for i in range(count):
                bands[b, i] = below = b0 * bands[-1, i] + first[i]
                first[i] = 2 * b0 * bands[-1, i] - a1 * below + second[i]
                second[i] = b0 * bands[-1, i] - a2 * below
        for b in range(len(splits), 0, -1):
            for i in range(count):
                bands[b, i] -= bands[b - 1, i]
        slot, is_first = (place + t - start) // stride, place + t == start
        for b in range(len(bands)):
            fades = is_first and b == 0
            for age in range(1 + fades):
                estimate = rows[EARLIER] if age else found
                estimate[:] = 0
                for k in range(filters.shape[3]):
                    source = 0.0
                    for i in range(count):
                        source += filters[age, 0, b, k, i] * bands[b, i]
                    for i in range(count):
                        estimate[i] += source * filters[age, 1, b, k, i]
            for i in range(count * fades):
                fading[i] += rows[EARLIER, i] - found[i]
            for i in range(count):
                frame[b, slot, i] = bands[b, i]
                removed[t, i] += found[i]
        for i in range(count):
            fading[i] = faded * fading[i] if abs(fading[i]) > 1e-9 else 0.0
            removed[t, i] += fading[i]
