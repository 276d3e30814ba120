"""The stage that estimates muscle and movement: a multichannel Wiener filter in three bands.

`subspaces.py` gives each band's sources. Fifty times a second, a small trained network gives each
source a gain, and says how much of it is muscle. Given the gains and the directions, the output
is linear in the input. With a look-ahead, the newest filter is applied to samples that much older.
"""

import math
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np
from scipy import special

from rtclean.base.arrays import Floats, Indices
from rtclean.base.compiling import Bound, compiled, inner
from rtclean.estimator.constants import pole
from rtclean.estimator.filterbank import OFF, FilterBank, band_between, lowpasses
from rtclean.estimator.prior import Prior
from rtclean.estimator.span import LONGEST, Span
from rtclean.estimator.subspaces import N_BANDS, N_DIRECTIONS, Subspaces

FRAME_RATE = 50.0  # Hz
SHUT = 0.04  # a smaller gain is zero, so that undisturbed data pass unchanged
FADE = 0.008  # s, over which the slowest band goes over to a new filter: a step would click
#: A source's features, and the shared ones, make its first layer. The largest of those in each band
#: make the frame's context, from which and its first layer a source's hidden one follows.
LAYERS = "own", "shared", "pooled", "context", "hidden", "last"
SHIPPED = Path(__file__).with_name("wiener.npz")


@cache
def shipped() -> list[Floats]:
    """The network's layers, each (n_outputs, n_inputs + 1) with the bias last."""
    with np.load(SHIPPED) as arrays:
        return [arrays[name] for name in LAYERS]


def decisions(layers: Sequence[Floats], own: Floats, shared: Floats) -> Floats:
    """(N_BANDS, N_DIRECTIONS, 2): each source's gain, and the share of it that is muscle."""

    def through(number: int, inputs: Floats) -> Floats:
        return inputs @ layers[number][:, :-1].T + layers[number][:, -1]

    first = np.maximum(through(0, own) + through(1, shared), 0)
    context = np.maximum(through(2, first.max(axis=1).ravel()), 0)
    hidden = np.maximum(through(3, context) + through(4, first), 0)
    return special.expit(through(5, hidden))


def frame_period(sfreq: float) -> int:
    """The number of samples between two filters."""
    return max(round(sfreq / FRAME_RATE), 1)


def ages(sfreq: float, delay: int) -> Indices:
    """How many samples back each low-passed signal is read, and the whole one.

    A look-ahead makes up for the filters' own delay, so less slow brain activity leaks upward.
    """
    _, a1, a2 = lowpasses(sfreq).T
    lags = np.round((1 - a2) / (1 + a1 + a2)).astype(np.int64)
    return np.append(np.maximum(delay - lags, 0), delay)


class Wiener:
    """Fills the span's `restless`, with what is to be taken from the samples `delay` earlier."""

    def __init__(self, prior: Prior, remove: Sequence[str], span: Span, delay: int = 0) -> None:
        sfreq, count = span.settings["sfreq"][0], len(prior.groups)
        self._period = period = frame_period(sfreq)
        self._bank = bank = FilterBank(span, period, LONGEST, "sensors" in remove, delay)
        self._subspaces = Subspaces(prior, sfreq, sfreq / period, bank.frames.shape[2])
        self._removes = float("muscle" in remove), float("movement" in remove)
        self._lag, self._calm_for = round(delay / period), 0  # in frames
        self._rows = np.zeros((2, count))  # what is left to fade, and a band's signal
        #: Patterns and filters, and their gains: the present ones, and those of the last frame.
        self._filters = np.zeros((2, 2, N_BANDS, N_DIRECTIONS, count))
        self._gains = np.zeros((2, N_BANDS, N_DIRECTIONS))
        fixed = ages(sfreq, delay), float(1 - pole(FADE, sfreq)), self._filters, self._gains
        self._filter = Bound(_filter, (*fixed, *self._rows, bank.past, span.restless), (0,) * 4)

    def restart(self) -> None:
        """With new baselines. A look-ahead needs its filters for the samples before that."""
        if not self._lag:
            self._rows[:] = self._gains[:] = self._bank.frames[:] = 0
            self._bank.restart()
            self._subspaces.restart()

    def step(self, count: int, has_signal: bool = True) -> None:
        """Over the span. Where there is no signal, the older samples still need their filter."""
        bank, start, (n_before, n_seen) = self._bank, 0, self._bank.counts.tolist()
        bank.step(count, has_signal)
        while start < count:
            number, place = divmod(n_seen + start, self._period)
            stop = min(count, start + self._period - place) if has_signal else count
            self._filter(start, stop, n_before, int(has_signal and not place))
            if has_signal and place + stop - start == self._period:
                self._update(bank.frames[number % LONGEST])
            start = stop

    def _update(self, frame: Floats) -> None:
        subspaces, (muscle, movement) = self._subspaces, self._removes
        subspaces.update(frame)
        self._calm_for = self._calm_for + 1 if subspaces.is_quiet else 0
        self._gains[1] = self._gains[0]
        if self._calm_for > self._lag and not self._gains.any():
            return
        gains, shares = decisions(shipped(), *subspaces.features(self._lag)).T
        gains = gains * (movement + shares * (muscle - movement))
        self._gains[0] = np.maximum(np.minimum(gains, 2 * (gains - SHUT)), 0).T
        self._filters[1], self._filters[0] = self._filters[0], subspaces.directions()


@compiled
def _filter(
    back: Indices,
    faded: float,
    filters: Floats,
    gains: Floats,
    fading: Floats,
    band: Floats,
    past: Floats,
    restless: Floats,
    start: int,
    stop: int,
    n_before: int,
    is_new: int,
) -> None:
    """The filter `is_new` at the sample `start`, or not."""
    for t in range(start, stop):
        found = restless[t]
        found[:] = 0
        for b in range(N_BANDS):
            above = past[(n_before + t - back[b]) % len(past)]
            band_between(band, above, past[(n_before + t - back[b - 1]) % len(past)], b)
            _add_sources(found, band, filters[0, :, b], gains[0, b], 1.0)
            if b == 0 and is_new and t == start:
                _add_sources(fading, band, filters[1, :, b], gains[1, b], 1.0)
                _add_sources(fading, band, filters[0, :, b], gains[0, b], -1.0)
        for i in range(len(found)):
            fading[i] = faded * fading[i] if abs(fading[i]) > 1e-9 else 0.0
            found[i] = math.nan if above[OFF, i] else found[i] + fading[i]


@inner
def _add_sources(total: Floats, band: Floats, filters: Floats, gains: Floats, sign: float) -> None:
    for k in range(len(gains)):
        if gains[k]:
            source = 0.0
            for i in range(len(band)):
                source += filters[1, k, i] * band[i]
            for i in range(len(band)):
                total[i] += sign * gains[k] * source * filters[0, k, i]
