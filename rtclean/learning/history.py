"""The last minutes of a stream, and when it is time to learn from them again."""

import numpy as np

from rtclean.base.arrays import Floats

LONGEST = 135.0  # s
MOST_VALUES = 3 * 10**7  # and no more than this, which bounds memory here and in a fit
FIRST_REVIEW = 1.0  # s
GROWTH = 0.25  # of the stream so far: so much more is worth another fit
INTERVALS = 3.0, 15.0  # s between reviews: at least, so that a handover can end, and at most


class History:
    """A ring of samples in SI units and single precision."""

    def __init__(self, n_rows: int, sfreq: float) -> None:
        self._sfreq = sfreq
        self._ring = np.empty((int(min(LONGEST * sfreq, MOST_VALUES / n_rows)), n_rows), np.float32)
        self.n_seen = 0
        self.due = round(FIRST_REVIEW * sfreq)  # samples until the next review

    def add(self, chunk: Floats) -> None:
        self.n_seen, self.due = self.n_seen + chunk.shape[1], self.due - chunk.shape[1]
        kept = chunk.T[-len(self._ring) :]
        with np.errstate(over="ignore"):
            self._ring[np.arange(self.n_seen - len(kept), self.n_seen) % len(self._ring)] = kept

    def cut(self) -> None:
        """Mark a hole in the stream, so that no fit takes a stretch across it."""
        self.add(np.full((self._ring.shape[1], 1), np.nan))

    def for_review(self) -> Floats:
        """A copy (n_rows, n_times) of all that is kept. The next review is counted from now."""
        self.due = round(np.clip(GROWTH * self.n_seen / self._sfreq, *INTERVALS) * self._sfreq)
        end = self.n_seen % len(self._ring)
        return np.concatenate([self._ring[end : self.n_seen], self._ring[:end]]).T
