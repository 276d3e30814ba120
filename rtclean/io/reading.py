"""Open any recording that MNE reads, and XDF."""

import os
import re
import warnings
from pathlib import Path
from typing import Any

import mne

from rtclean.channels import listing
from rtclean.errors import RtcleanError
from rtclean.io import xdf
from rtclean.io.resolving import resolve, usual_spellings
from rtclean.io.streamed import streamed_raw

Recording = mne.io.BaseRaw | str | os.PathLike[str]


def read_recording(path: str | os.PathLike[str], *, preload: bool = True) -> mne.io.BaseRaw:
    """A recording with its names, types and positions resolved.

    10-05 electrodes get their usual spelling (`Fc5.` becomes `FC5`), and standard positions if the
    file has none. Channels named as EOG, ECG or EMG get that type. With `preload=False` the samples
    stay on disk until they are needed.
    """
    raw = open_recording(path, preload=preload)
    resolve(raw.info)
    return raw


def open_any(path: str | os.PathLike[str]) -> Any:
    """A recording; or the epochs or one evoked response, in a file named as MNE names those."""
    if not (kind := re.search(r"[-_](epo|ave)\.fif(\.gz)?$", str(path))):
        return open_recording(path, preload=False)
    try:
        if kind[1] == "epo":
            return mne.read_epochs(path, verbose="error")
        responses = mne.read_evokeds(path, verbose="error")
    except Exception as error:
        raise RtcleanError(f"Cannot read {path}: {error}. Check that it is whole.") from error
    if len(responses) != 1:
        raise RtcleanError(
            f"{path} holds the responses {listing(r.comment for r in responses)}. Save one alone."
        )
    return responses[0]


def open_recording(path: str | os.PathLike[str], *, preload: bool) -> mne.io.BaseRaw:
    """A recording with its names resolved, and its types and positions as the file has them."""
    path = Path(path)
    if not path.exists():
        raise RtcleanError(f"There is no recording {path}. Check the name and the folder.")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "This filename .* naming conventions")
            if path.suffix.lower() == ".xdf":
                raw = streamed_raw(*xdf.read(path))
            else:
                raw = mne.io.read_raw(path, preload=preload, verbose="warning")
            raw.get_data(start=raw.n_times - 1, verbose="warning")  # is all of it there?
    except Exception as error:  # the readers raise whatever their parser happens to hit
        cause = " ".join(str(error).split()).rstrip(".") or type(error).__name__
        raise RtcleanError(
            f"Cannot read {path} as a recording: {cause}. Check that the file is whole, or save it "
            "as FIF, EDF, BDF, BrainVision or EEGLAB."
        ) from error
    return raw.rename_channels(usual_spellings(raw.info), verbose="error")
