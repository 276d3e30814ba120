"""FreeSurfer's label and annotation files."""

import re
from pathlib import Path

import mne
import numpy as np
from nibabel.freesurfer.io import read_annot

from rtclean.errors import RtcleanError


def read_labels(path: Path) -> list[mne.Label]:
    """The one label of a `.label` file, or all but `unknown` of an `.annot` file."""
    if not (side := re.search(r"^([lr]h)\.|[-.]([lr]h)\.\w+$", path.name)):
        raise RtcleanError(f"{path} does not name its hemisphere. Begin its name with lh. or rh.")
    hemi = side[1] or side[2]
    try:
        if path.suffix == ".label":
            return [mne.read_label(path, verbose="error")]
        numbers, _, names = read_annot(path)
    except Exception as error:  # the readers raise whatever their parser happens to hit
        raise RtcleanError(f"Cannot read {path} as labels: {error}. Check the file.") from error
    return [
        mne.Label(np.flatnonzero(numbers == number), hemi=hemi, name=f"{name.decode()}-{hemi}")
        for number, name in enumerate(names)
        if name.lower() != b"unknown" and number in numbers
    ]
