"""The constants of the step that takes one sample from input to output.

docs/method.md has the equations, and says how the values were chosen. Powers are relative to the
ordinary signal's unless a unit is given. Those of learning are in `inference/`.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

#: Raise it when the output of an adaptive model changes: earlier recordings are then read back.
REVISION = 1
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

# Eyes: blinks, horizontal and vertical eye movements. Then the heart.
HOLDS = 0.15, 1.0, 0.2, 0.02  # s in which its variance falls back after an event
SPLITS = 4.0, 20.0  # Hz, of eyes and of heart: above it a source has a variance of its own
ATTACKS = 0.01, 0.003  # s over which their power is taken
FAST_THRESHOLD, FAST_HOLD = 2.0, 0.015  # times the threshold, and s: the same above the split
ABRUPTNESS, COUPLING = 0.4, 0.2  # how much power above the split tells of that below, and back
FIXATION = 0.2  # the weight of power below the band, where electrodes drift too
FAST_NOISE = 0.6  # of the cortex's power in the band: what it is taken to have above the split
SPILL = 0.01  # of a slow disturbance's power: what the eyes' filters still get
MUSCLE, MUSCLE_MEMORY = (0.01, 0.3), 0.1  # of their power over 16 Hz, which each part gets too; s
TOGETHER = 0.0, 0.0, 0.15, 0.0  # how much a blink tells of it: the eyeballs turn in one
LEAK = 0.1  # of the baseline's pace, at which an eye that holds its position becomes baseline
WITH_ECG = 12.0  # times the threshold, for what an ECG channel leaves unexplained

# Whether a large event is the eyes' or the cortex's
LARGE = 8.0  # times the background's power
EYE_ODDS, CORTEX_ODDS = 1.35, 0.7  # above the first an event is the eyes', below the second not
SMOOTH = 0.6  # of a uniform cortex's roughness: large brain activity has a broader field
EVIDENCE_MEMORY = 60.0, 30.0  # s for which each kind of event counts
PRIOR_EVIDENCE = 0.3, 0.1  # s of each kind that are assumed: eyes at the start, cortex always
SEIZING = 1.0  # s of the cortex's, from which half of what looks like movement is left in

# The common mode
SURE = 15.0  # times the noise's power, from which an eye event shows what the reference picks up
COMMON_MEMORY = 2.0  # s within events, as for the patterns: the reference may change

# Output
MARGIN, MARGIN_MEMORY = 0.5, 0.4  # the most by which a sensor's power may grow, over so many s
ECG_STAGES, ECG_STAGE_TIME = 4, 0.003  # one-pole filters that span the ECG's recent past, and s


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
        "edge_step": corner(2 * BAND[1], sfreq),
        "muscle_step": pole(MUSCLE_MEMORY, sfreq),
        "ecg_step": pole(ECG_STAGE_TIME, sfreq),
        "fast_release": 1 - pole(FAST_HOLD, sfreq),
        # Per look
        "bottom_look": corner(BAND[0], rate),
        "noise_steps": pole(NOISE_MEMORY, rate),
        "lasting_step": pole(LASTING, rate),
        "second_step": pole(1.0, rate),
        "margin_step": pole(MARGIN_MEMORY, rate),
        "evidence_steps": pole(EVIDENCE_MEMORY, rate),
        # As they are
        "limit": LIMIT,
        "leap": LEAP,
        "drift": DRIFT,
        "haste": HASTE,
        "model_error": MODEL_ERROR,
        "pattern_sizes": np.sqrt(PATTERN_VARIANCE),
        "echo": ECHO,
        "few": FEW,
        "sure": SURE,
        "common_memory": COMMON_MEMORY,
        "fast_threshold": FAST_THRESHOLD,
        "abruptness": ABRUPTNESS,
        "coupling": COUPLING,
        "fixation": FIXATION,
        "fast_noise": FAST_NOISE,
        "spill": SPILL,
        "muscle": MUSCLE,
        "leak": LEAK,
        "with_ecg": WITH_ECG,
        "large": LARGE,
        "eye_odds": EYE_ODDS,
        "cortex_odds": CORTEX_ODDS,
        "smooth": SMOOTH,
        "seizing": SEIZING,
        "prior_cortex": PRIOR_EVIDENCE[1],
        "margin": MARGIN,
    }
    kinds = [(name, np.asarray(value).dtype, np.shape(value)) for name, value in values.items()]
    return np.array([tuple(values.values())], kinds)
