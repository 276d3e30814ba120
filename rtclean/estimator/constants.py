"""The constants that several stages share. Each has its others beside its code."""

from typing import Any

import numpy as np

#: Raise it when the output of an adaptive model changes: earlier recordings are then read back.
REVISION = 7
LOOK_RATE = 100.0  # Hz: variances that change within tenths of a second need no more samples
REVIEW_RATE = 20.0  # Hz, at which the disturbances' covariance is inverted anew
NEVER = 1e12  # a variance or a limit that is not reached

BAND = 1.4, 8.0  # Hz: blinks stand out most in here. Movement lies below its top, and muscle above
NOISE_MEMORY = 0.25, 0.15  # s over which a sensor's residual is taken: a period of each band
ECG_STAGES = 4  # one-pole filters that span the ECG's recent past
COMMON_MEMORY = 0.4  # s over which the data are seen to be against their average


def look_stride(sfreq: float) -> int:
    """The number of samples between updates of the variances."""
    return max(1, int(sfreq / LOOK_RATE))


def pole(time: Any, sfreq: float) -> Any:
    """The step size of a one-pole low-pass filter with this time constant."""
    return -np.expm1(-1 / (np.asarray(time) * sfreq))


def corner(frequency: Any, sfreq: float) -> Any:
    """The step size of a one-pole low-pass filter with this corner frequency."""
    return pole(1 / (2 * np.pi * np.asarray(frequency)), sfreq)


def settings(sfreq: float, **others: float) -> Any:
    """One record, by which compiled code gets the constants, with times as step sizes."""
    rate = sfreq / (stride := look_stride(sfreq))
    values = {
        "sfreq": sfreq,
        "stride": stride,
        "review": stride * max(1, round(rate / REVIEW_RATE)),
        # Per sample
        "top_step": corner(BAND[1], sfreq),
        "bottom_step": corner(BAND[0], sfreq),
        # Per look
        "noise_steps": pole(NOISE_MEMORY, rate),
        "second_step": pole(1.0, rate),
        "common_step": pole(COMMON_MEMORY, rate),
        **others,
    }
    kinds = [(name, np.asarray(value).dtype, np.shape(value)) for name, value in values.items()]
    return np.array([tuple(values.values())], kinds)
