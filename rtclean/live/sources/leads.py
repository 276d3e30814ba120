"""EOG or ECG from a stream of its own, put on the main stream's time stamps."""

import threading
import time

import numpy as np

from rtclean.base.arrays import Floats
from rtclean.live.lsl import clock

KEPT_TIME = 30.0  # s of samples, for a main stream that lags or has a backlog
LONGEST_WAIT = 0.05  # s that a main chunk waits for the leads to catch up
LONGEST_STEP = 0.1  # s between two samples, or after the last, over which values are filled in
SILENCE = 0.5  # s without samples after which nobody waits for them
OWN_CLOCK = 5.0  # s between stamps and arrival beyond which a stream keeps its own time


class ClockMap:
    """Puts stamps on this computer's clock if the sender's is another, by when samples arrive."""

    def __init__(self) -> None:
        self._offset: float | None = None
        self._last = 0.0

    def __call__(self, stamps: Floats) -> Floats:
        lag = clock() - stamps[-1]
        if self._offset is None or abs(stamps[0] - self._last) > OWN_CLOCK:  # a start or a reset
            self._offset = lag if abs(lag) > OWN_CLOCK else 0.0
        elif self._offset:  # the quickest arrival is the truest; the creep follows a slower clock
            self._offset = min(lag, self._offset + 2e-4 * max(stamps[-1] - self._last, 0))
        self._last = stamps[-1]
        return stamps + self._offset


class AuxLeads:
    """One thread adds samples in SI units; another reads them at the times it needs."""

    def __init__(self, count: int) -> None:
        self._times, self._values = np.zeros(0), np.zeros((0, count))
        self._changed = threading.Condition()
        self._heard: float | None = None
        self._main_clock, self._own_clock = ClockMap(), ClockMap()

    def add(self, values: Floats, stamps: Floats) -> None:
        """`values` is (n_times, count)."""
        times = self._own_clock(stamps)
        with self._changed:
            kept = slice(*np.searchsorted(self._times, [times[0] - KEPT_TIME, times[0]]))
            self._times = np.concatenate([self._times[kept], times])
            self._values = np.concatenate([self._values[kept], values])
            self._heard = time.monotonic()
            self._changed.notify_all()

    def at(self, stamps: Floats) -> Floats:
        """The leads (n_times, count) at the main stream's stamps; NaN where they are not known."""
        wanted = self._main_clock(stamps)
        with self._changed:
            self._heard = self._heard or time.monotonic()  # their first chunk may be on its way
            if time.monotonic() - self._heard < SILENCE:
                self._changed.wait_for(lambda: any(self._times[-1:] >= wanted[-1]), LONGEST_WAIT)
            times, values = self._times, self._values
        if not len(times):
            return np.full((len(wanted), values.shape[1]), np.nan)
        after = np.searchsorted(times, wanted).clip(max=len(times) - 1)
        before = np.where(times[after] > wanted, after - 1, after).clip(0)
        step = times[after] - times[before]
        share = np.divide(wanted - times[before], step, out=np.zeros_like(step), where=step > 0)
        result = values[before] + share[:, None] * (values[after] - values[before])
        result[np.maximum(step, np.abs(wanted - times[before])) > LONGEST_STEP] = np.nan
        return result
