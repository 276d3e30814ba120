"""The constants of the step that takes one sample from input to output.

docs/method.md has the equations, and says how the values were chosen. Powers are relative to the
ordinary signal's unless a unit is given. The eyes, the heart and learning have theirs beside
their code.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

#: Raise it when the output of an adaptive model changes: earlier recordings are then read back.
REVISION = 2
LOOK_RATE = 100.0  # Hz: variances that change within tenths of a second need no more samples
REVIEW_RATE = 20.0  # Hz, at which the disturbances' covariance is inverted anew
NEVER = 1e12  # a variance or a limit that is not reached

# Baselines and bands
LEVEL_CORNER, SLOPE_CORNER = 0.2, 0.05  # Hz: a baseline's level and slope follow up to these
BAND = 1.4, 8.0  # Hz: blinks stand out most in here. Movement lies below its top, and muscle above

# Mains
MAINS = 50.0, 60.0  # Hz
MAINS_WIDTH = 1.5  # Hz, of the band about each line in which hum is sought
MAINS_LEEWAY = 1.2  # Hz: the grid's error, and that of a rate which is 1% off
SIGNIFICANT = 16.0  # a line's power over the noise's in its band, which noise all but never reaches

# Disturbances
NOISE_MEMORY = 0.25, 0.15  # s over which a sensor's residual is taken: a period of each band
LIMIT = 9.0  # times its usual power, from which a residual is a disturbance
LEAP = 6.0  # times that limit, for one sample alone
MODEL_ERROR = 0.04  # the share of a large signal's power that the model fails to predict
N_PATTERNS = 8  # recent samples whose patterns a disturbance of many sensors may have
PATTERN_VARIANCE = 0.003, 0.012  # of each, over the sample's own: too little to hide the brain in
ECHO = 0.03  # of the loudest sensor's disturbance: a smaller one may be its echo
FEW = 1.6  # of every 18 sensors can fail together by chance; twice as many cannot
DRIFT = 10.0  # times its power in the band: a slow disturbance that is stronger is drift
HASTE = 8.0  # times the usual pace, by which a baseline follows lasting drift sooner
LASTING = 1.5  # s: a disturbance that lasts a few times as long becomes part of the baseline

ECG_STAGES = 4  # one-pole filters that span the ECG's recent past
COMMON_MEMORY = 0.4  # s over which the data are seen to be against their average


def look_stride(sfreq: float) -> int:
    """In samples."""
    return max(1, int(sfreq / LOOK_RATE))


def mains_lines(
    sfreq: float, n_harmonics: int, others: Sequence[float] = ()
) -> list[tuple[float, int]]:
    """Each mains frequency, and each of the `others`, with the number of each of its harmonics.

    Left out are those that this rate cannot show, and those that fall on an earlier line.
    """
    lines: list[tuple[float, int]] = []
    for base in (*MAINS, *others):
        for harmonic in range(1, max(n_harmonics, int(2 * MAINS[0] / base)) + 1):
            is_new = all(abs(base * harmonic - f * k) > MAINS_WIDTH / 2 for f, k in lines)
            if (is_new or base in MAINS) and base * harmonic + MAINS_WIDTH < sfreq / 2:
                lines.append((base, harmonic))
    return list(dict.fromkeys(lines))


def pole(time: Any, sfreq: float) -> Any:
    """The step size of a one-pole low-pass filter with this time constant."""
    return -np.expm1(-1 / (np.asarray(time) * sfreq))


def corner(frequency: Any, sfreq: float) -> Any:
    """The step size of a one-pole low-pass filter with this corner frequency."""
    return pole(1 / (2 * np.pi * np.asarray(frequency)), sfreq)


@cache
def settings(sfreq: float) -> Any:
    """One record, by which compiled code gets the constants, with times as step sizes."""
    stride = look_stride(sfreq)
    rate, level = sfreq / stride, 2 * np.pi * LEVEL_CORNER / sfreq
    values = {
        "sfreq": sfreq,
        "stride": stride,
        "review": stride * max(1, round(rate / REVIEW_RATE)),
        # Per sample
        "level_step": level,
        "slope_step": level * 2 * np.pi * SLOPE_CORNER / sfreq,
        "top_step": corner(BAND[1], sfreq),
        "bottom_step": corner(BAND[0], sfreq),
        # Per look
        "bottom_look": corner(BAND[0], rate),
        "noise_steps": pole(NOISE_MEMORY, rate),
        "lasting_step": pole(LASTING, rate),
        "second_step": pole(1.0, rate),
        "common_step": pole(COMMON_MEMORY, rate),
        # As they are
        "limit": LIMIT,
        "leap": LEAP,
        "drift": DRIFT,
        "haste": HASTE,
        "model_error": MODEL_ERROR,
        "pattern_sizes": np.sqrt(PATTERN_VARIANCE),
        "echo": ECHO,
        "few": FEW,
    }
    kinds = [(name, np.asarray(value).dtype, np.shape(value)) for name, value in values.items()]
    return np.array([tuple(values.values())], kinds)
