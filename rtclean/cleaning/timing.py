"""The time constants that calibration and the cleaner must agree on."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Timing:
    """How one kind of source is followed in time. A model's levels depend on these values."""

    split: float  # Hz, between the slow and the fast part
    top: float  # Hz, up to which the fast part counts as evidence of activity
    smoothing: float  # s, of the powers
    abruptness: float  # weight of the fast part's power in opening the source
    # The estimate follows the source within a bandwidth, which widens during an event.
    loudness: float  # weight of the whole power, beside the fast part's, in widening it
    urgent_hold: float  # s


HEART = Timing(20.0, 60.0, 0.003, 0.0, 0.0, 0.02)
BASELINE_TIME = 20.0  # s: slow enough to leave the shape of a blink as it is
FLAT_TIME = 0.25  # s of identical values after which a channel counts as dead or railed
SETTLING_TIME = 0.2  # s: how fast a doubted channel's new offset is learnt
ECG_STAGES = 4  # one-pole filters in series, whose outputs with the ECG span its recent past
ECG_STAGE_TIME = 0.003  # s
MAINS = 50.0, 60.0  # Hz
MAINS_WIDTH = 1.5  # Hz, of the band about each line in which hum is sought
BAND_SPLIT = 8.0  # Hz: movement lies below it, and muscle above
REVIEW_RATE = 20.0  # Hz, at which the variances of disturbances are set anew
LOOK_RATE = 100.0  # Hz: powers that change within tenths of a second need no more samples


def look_stride(sfreq: float) -> int:
    """In samples."""
    return max(1, int(sfreq / LOOK_RATE))


def review_period(sfreq: float) -> int:
    """In samples."""
    return max(1, round(sfreq / REVIEW_RATE))


def mains_lines(sfreq: float, n_harmonics: int) -> list[tuple[float, int]]:
    """Each mains frequency with the number of each harmonic that this rate can show."""
    return [
        (mains, harmonic)
        for mains in MAINS
        for harmonic in range(1, n_harmonics + 1)
        if mains * harmonic + MAINS_WIDTH < sfreq / 2
    ]


def pole(time: float, sfreq: float) -> float:
    """The step size of a one-pole low-pass filter with this time constant."""
    return float(-np.expm1(-1 / (time * sfreq)))


def corner(frequency: float, sfreq: float) -> float:
    """The step size of a one-pole low-pass filter with this corner frequency."""
    return pole(1 / (2 * np.pi * frequency), sfreq)
