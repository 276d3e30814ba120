"""Time stamps for a source that has none."""

import numpy as np

from rtclean.base.arrays import Floats

DRIFT = 0.25  # s by which counting samples may fall behind the clock before that is a gap
SLOWER, FASTER = 2e-3, 2e-2  # the shares by which stamps may be spread or crowded to follow it


class Stamper:
    """Stamps samples by their count, and follows an amplifier whose clock drifts from this one.

    Samples are never early, so the soonest arrivals show the drift. The stamps bend towards them.
    """

    def __init__(self, sfreq: float) -> None:
        self._sfreq, self._count = sfreq, 0
        self._origin: float | None = None  # the time of sample 0

    def __call__(self, start: int, stop: int, count: int, now: float) -> Floats:
        """For the samples from `start` to `stop`, when the buffer holds `count`."""
        if not self._sfreq:
            return np.full(stop - start, now)
        seen, fresh = now - (count - 1) / self._sfreq, min(count - self._count, stop - start)
        if self._origin is None or (fresh and seen - self._origin > DRIFT):
            self._origin = seen
        bend = np.clip(seen - self._origin, *np.array([-FASTER, SLOWER]) * fresh / self._sfreq)
        origins = self._origin + np.linspace(0, bend, stop - start + 1)[1:]
        self._origin, self._count = float(origins[-1]), count
        return origins + np.arange(start, stop) / self._sfreq
