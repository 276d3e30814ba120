"""Write a cleaned recording without holding it in memory."""

import warnings
from functools import partial
from pathlib import Path
from typing import Any

import mne

from rtclean.arrays import Floats
from rtclean.atomic import atomic_path
from rtclean.errors import RtcleanError
from rtclean.model import Model
from rtclean.progress import Progress, silent

BUFFER_TIME = 1.0  # s


def check_fif_name(path: Path) -> None:
    """Refuse a name that promises another format."""
    if not path.name.endswith((".fif", ".fif.gz")):
        raise RtcleanError(f"rtclean writes FIF files. Name the output {path.stem}.fif.")


def write_recording(raw: mne.io.BaseRaw, path: Path, overwrite: bool) -> None:
    """Save as FIF, in single precision."""
    check_fif_name(path)
    with atomic_path(path, overwrite) as scratch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "This filename .* naming conventions")
        raw.save(scratch, verbose="warning")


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
