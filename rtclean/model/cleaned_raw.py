"""A recording that is cleaned while it is written, in constant memory."""

from collections.abc import Callable
from typing import Any

import mne
import numpy as np

from rtclean.base.arrays import Floats
from rtclean.base.progress import Progress, silent
from rtclean.cleaning.cleaner import Cleaner
from rtclean.model.matching import cleaner_of
from rtclean.model.model import Model

BUFFER_TIME = 1.0  # s

#: Is shown each stretch once and in order: before cleaning, after it, and the cleaner.
Observer = Callable[[Floats, Floats, Cleaner], None]


class CleanedRaw(mne.io.BaseRaw):  # type: ignore[misc]
    """A recording that is cleaned as it is read, from start to end."""

    def __init__(
        self,
        raw: mne.io.BaseRaw,
        model: Model,
        progress: Progress = silent,
        observe: Observer | None = None,
    ) -> None:
        info, triggers = raw.info.copy(), mne.pick_types(raw.info, stim=True, exclude=())
        for row in triggers:  # a code that is stored over a gain comes back a little short
            info["chs"][row].update(cal=1.0, range=1.0)
        super().__init__(
            info,
            first_samps=[raw.first_samp],
            last_samps=[raw.last_samp],
            filenames=[None],
            raw_extras=[{"reader": _Reader(raw, model, progress, observe), "triggers": triggers}],
            orig_format=raw.orig_format,
            buffer_size_sec=BUFFER_TIME,
            verbose="warning",
        )
        marks = raw.annotations.copy()
        if marks.orig_time is None:
            marks.onset -= raw.first_time
        self.set_annotations(marks, verbose="warning")

    def _read_segment_file(
        self, data: Floats, idx: Any, fi: int, start: int, stop: int, cals: Any, mult: Any
    ) -> None:
        """MNE's hook for readers of file formats."""
        reader, triggers = (self._raw_extras[fi][key] for key in ("reader", "triggers"))
        rows = np.arange(len(reader.raw.ch_names))[idx]
        start, stop = start - reader.raw.first_samp, stop - reader.raw.first_samp
        if np.isin(rows, triggers).all():
            data[:] = reader.raw.get_data(rows, start, stop, verbose="warning")
            return
        for first in range(start, stop, size := max(1, round(BUFFER_TIME * reader.sfreq))):
            last = min(first + size, stop)
            data[:, first - start : last - start] = reader.read(first, last)[rows]


class _Reader:
    def __init__(
        self, raw: mne.io.BaseRaw, model: Model, progress: Progress, observe: Observer | None
    ) -> None:
        self.raw, self.sfreq = raw, raw.info["sfreq"]
        self._model, self._progress, self._observe = model, progress, observe
        self._cleaner, self._next, self._shown = cleaner_of(model, raw.info), 0, 0

    def read(self, start: int, stop: int) -> Floats:
        if start < self._next:  # saving peeks at the first sample
            self._cleaner, self._next = cleaner_of(self._model, self.raw.info), 0
        first, self._next = self._next, stop  # with any part that was skipped
        block = self.raw.get_data(start=first, stop=stop, verbose="warning")
        clean = self._cleaner.process(block)
        if self._observe and first >= self._shown and (first or stop > 1):
            self._observe(block, clean, self._cleaner)
            self._shown = stop
        self._progress("cleaning", stop / self.raw.n_times)
        return clean[:, start - first :]
