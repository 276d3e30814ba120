"""How much muscle and movement each sensor has: what the Wiener filter would take out of it.

The stream pays only for the filter bank. Frames wait until someone asks.
"""

from functools import cached_property

import numpy as np

from rtclean.base.arrays import Floats
from rtclean.cleaning.quality import reading_period
from rtclean.estimator.constants import pole
from rtclean.estimator.filterbank import FilterBank
from rtclean.estimator.prior import Prior
from rtclean.estimator.span import Span
from rtclean.estimator.subspaces import MEMORIES as BAND_MEMORIES
from rtclean.estimator.subspaces import Subspaces
from rtclean.estimator.wiener import decisions, shipped

WAITING = 30.0  # s of frames that are kept
MEMORIES = 0.15, 0.25  # s, of the power of muscle and of movement
FLOOR = 1e-12  # of a power: denormal numbers are slow


class Meter:
    """It has one frame for each reading of the quality, whatever is removed."""

    def __init__(self, prior: Prior, span: Span) -> None:
        self._prior, self._sfreq = prior, span.settings["sfreq"][0]
        self._period = reading_period(self._sfreq)
        self._rate = self._sfreq / self._period
        self.bank = FilterBank(span, self._period, round(WAITING * self._rate), True)
        self._steps, self._n_taken = pole(MEMORIES, self._rate)[:, None], 0
        self._powers = np.zeros((len(MEMORIES), len(prior.groups)))

    @cached_property
    def subspaces(self) -> Subspaces:
        return Subspaces(self._prior, self._sfreq, self._rate, self.bank.frames.shape[2], True)

    @property
    def n_frames(self) -> int:
        return int(self.bank.counts[1]) // self._period

    def powers(self, n_frames: int) -> Floats:
        """(2, n_sensors): the recent power of muscle and of movement, after so many frames."""
        frames = self.bank.frames
        for number in range(max(self._n_taken, self.n_frames - len(frames) + 1), n_frames):
            self._powers += self._steps * (self._of(frames[number % len(frames)]) - self._powers)
        self._n_taken = n_frames
        return self._powers

    def _of(self, frame: Floats) -> Floats | float:
        (subspaces := self.subspaces).update(frame)
        if subspaces.is_quiet:
            return FLOOR
        gains, shares = decisions(shipped(), *subspaces.features(0)).transpose(2, 0, 1)[:, :, None]
        gains, (patterns, filters) = gains * [shares, 1 - shares], subspaces.directions()
        fields = gains * (frame @ filters.mT) @ patterns
        # A direction that was estimated from n samples holds 1/n of everything else by chance.
        n_samples = np.multiply(BAND_MEMORIES, frame.shape[1] * self._rate)
        rest = np.mean((frame - fields.sum(axis=0)) ** 2, axis=1)
        chance = np.sum(gains**2, axis=(2, 3)) / n_samples @ rest
        return np.maximum(np.mean(fields.sum(axis=1) ** 2, axis=1) - chance, FLOOR)
