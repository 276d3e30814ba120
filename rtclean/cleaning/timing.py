"""The time constants that calibration and the cleaner must agree on."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Timing:
    """How one kind of source is followed in time. A model's levels depend on these values."""

    split: float  # Hz, between the slow and the fast part
    top: float  # Hz, up to which the fast part counts as evidence of activity
    smoothing: float  # s, of the powers
    hold: float  # s, the longest that the source stays open after an event
    abruptness: float  # weight of the fast part's power in opening the source
    # The estimate follows the source within a bandwidth, which widens during an event.
    urgent: float  # power of the fast part, over its resting level, that doubles the bandwidth
    loudness: float  # weight of the whole power beside that
    urgent_hold: float  # s


#: A blink or saccade shows that the eyes are open and in use, so they stay open long.
EYE = Timing(4.0, 60.0, 0.016, 6.5, 0.25, 6.0, 0.45, 0.025)
HEART = Timing(20.0, 60.0, 0.003, 0.02, 0.0, 2.0, 0.0, 0.02)
BASELINE_TIME = 20.0  # s: slow enough to leave the shape of a blink as it is
FLAT_TIME = 0.25  # s of identical values after which a channel counts as dead or railed
SETTLING_TIME = 0.2  # s: how fast a doubted channel's new offset is learnt
ECG_STAGES = 4  # one-pole filters in series, whose outputs with the ECG span its recent past
ECG_STAGE_TIME = 0.003  # s


def pole(time: float, sfreq: float) -> float:
    """The step size of a one-pole low-pass filter with this time constant."""
    return float(-np.expm1(-1 / (time * sfreq)))


def corner(frequency: float, sfreq: float) -> float:
    """The step size of a one-pole low-pass filter with this corner frequency."""
    return pole(1 / (2 * np.pi * frequency), sfreq)
