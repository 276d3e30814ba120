"""A recording that is cleaned while it is written, in constant memory."""

from functools import partial
from typing import Any

import mne

from rtclean.base.arrays import Floats
from rtclean.base.progress import Progress, silent
from rtclean.model.model import Model

BUFFER_TIME = 1.0  # s


class CleanedRaw(mne.io.BaseRaw):  # type: ignore[misc]
    """A recording that is cleaned as it is read, from start to end."""

    def __init__(self, raw: mne.io.BaseRaw, model: Model, progress: Progress = silent) -> None:
        restart = partial(model.cleaner, raw.ch_names, sfreq=raw.info["sfreq"])
        extras = {
            "raw": raw,
            "restart": restart,
            "cleaner": restart(),
            "next": 0,
            "progress": progress,
        }
        super().__init__(
            raw.info.copy(),
            first_samps=[raw.first_samp],
            last_samps=[raw.last_samp],
            filenames=[None],
            raw_extras=[extras],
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
        extras = self._raw_extras[fi]
        raw = extras["raw"]
        start, stop = start - raw.first_samp, stop - raw.first_samp
        if start < extras["next"]:  # saving peeks at the first sample
            extras.update(cleaner=extras["restart"](), next=0)
        first = extras["next"]
        block = raw.get_data(start=first, stop=stop, verbose="warning")  # with any part skipped
        data[:] = extras["cleaner"].process(block)[idx, start - first :]
        extras["next"] = stop
        extras["progress"]("cleaning", stop / raw.n_times)
