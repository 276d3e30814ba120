"""Bring the entries of an earlier format up to today's. The values here never change."""

import numpy as np

from rtclean.model.archive import Entries


def upgraded(entries: Entries, version: int) -> Entries:
    """Entries are added, and none is altered."""
    return _from_1(entries) | entries if version == 1 else entries


def _from_1(old: Entries) -> Entries:
    """Format 1 has no background, and leaves the eyes' timing to the program."""
    from rtclean.inference.background import assumed_background  # SciPy's filters load slowly

    n_sources = (patterns := old["artifact/patterns"]).shape[1]
    background = assumed_background(old["artifact/precision"], old["artifact/spread"], patterns)
    new: Entries = {
        "artifact/remove": [],
        "artifact/left_out": np.zeros(0, np.int64),
        "artifact/interpolation": np.zeros((0, 0)),
        "background/fields": background.fields,
        "background/noise": background.noise,
        "background/power": background.power,
        "background/residual_power": background.residual_power,
        "background/null_space": background.null_space,
    }
    if "artifact/tracking" in old:
        return new
    n_eye = n_sources - len(old["tracking/ecg_response"])
    return new | {
        "timing/split": 4.0,
        "timing/top": 60.0,
        "timing/smoothing": 0.016,
        "timing/abruptness": 0.25,
        "timing/loudness": 0.45,
        "timing/urgent_hold": 0.025,
        "tracking/urgencies": np.where(np.arange(n_sources) < n_eye, 6.0, 2.0),
        "tracking/alarms": np.full((n_eye, 2), 1e-12),  # the eyes are always taken to be in use
        "tracking/alert_time": 60.0,
        "tracking/margin": 1.5,
    }
