"""What the sensors show when nothing disturbs them: the yardstick for what does."""

from functools import partial

import numpy as np
from scipy import linalg, ndimage, signal

from rtclean.base.arrays import Floats
from rtclean.base.parallel import in_blocks, together
from rtclean.cleaning import timing
from rtclean.cleaning.artifact import Background
from rtclean.inference.eyes import SIDEWAYS
from rtclean.inference.signals import Signals, covariance, unbiased_weights, without_mains

EXCERPTS, EXCERPT_TIME = 40, 3.0  # of a longer calibration, this many of so many seconds are taken
N_FACTORS = 16  # fields of the brain that are kept; what they miss counts as the sensors' own noise
CORTEX_WEIGHT = 2.0  # see Signals.regularised
HEADROOM = 8.0  # an eye's or heart's variance over its mean, so that no blink is a surprise
GLANCE = 0.7  # of the blink's field: the least that sideways gaze is expected to have
STRAY = 6.0  # times its usual power: a stretch with such a residual counts half
NOISY = 30.0  # times the median sensor's residual power is a fault, in the calibration too
FEW_ABSENT = 8  # directions that the data lack can be given fields of their own; more cost too much


def fit_background(signals: Signals, patterns: Floats, n_eye: int, cortex: Floats) -> Background:
    """`patterns` (n_sensors, n) are the eyes' and then the others'; `cortex` is a uniform one's."""
    null_space = linalg.null_space(signals.confine(np.eye(signals.n_sensors)), 1e-6)
    rest, (slow, fast) = (patterns, n_eye, cortex, null_space), _excerpts(signals)
    bands = together(*(partial(_fit_band, signals, samples, *rest) for samples in (slow, fast)))
    fields, noise, power, residual_power = map(np.array, zip(*bands, strict=True))
    return Background(fields, noise, power, residual_power, null_space)


def assumed_background(precision: Floats, spread: Floats, patterns: Floats) -> Background:
    """For a model that has only these parts of an `ArtifactFilter`.

    They hold both bands together and a wide margin, so only large disturbances will stand out.
    """
    spread = spread[: len(precision)]
    precision = precision * np.outer(spread, spread)
    fields, noise = factorise(np.linalg.inv(precision), N_FACTORS + patterns.shape[1])
    patterns = patterns / spread[:, None]
    sizes = np.maximum(np.sqrt(np.mean(patterns**2, axis=0)), 1e-30)
    fields = np.hstack([fields, np.sqrt(HEADROOM) * patterns / sizes])
    residual_power = 1 / np.diag(np.linalg.inv(fields @ fields.T + np.diag(noise)))
    fields, noise, residual_power = (np.array([x, x]) for x in (fields, noise, residual_power))
    return Background(
        fields, noise, np.ones_like(noise), residual_power, np.zeros((len(spread), 0))
    )


def factorise(total: Floats, n_factors: int) -> tuple[Floats, Floats]:
    """F and the variances σ² with which F F' + diag(σ²) comes close to a covariance."""
    noise, least = (unique := 1 / np.diag(np.linalg.inv(total))), 0.3 * unique
    for _ in range(4):
        root = np.sqrt(noise)
        values, vectors = np.linalg.eigh(total / np.outer(root, root))
        fields = root[:, None] * (vectors * np.sqrt((values - 1).clip(0)))[:, -n_factors:]
        noise = np.maximum(np.diag(total) - np.sum(fields**2, axis=1), least)
    return fields, noise


def _excerpts(signals: Signals) -> Floats:
    """(2, n_sensors, n): the slow band and the fast, free of hum and thinned."""
    n_times, size = signals.data.shape[1], int(EXCERPT_TIME * signals.sfreq)
    starts = np.linspace(0, n_times - size, min(EXCERPTS, n_times // size)).astype(int)
    step = timing.corner(timing.BAND_SPLIT, signals.sfreq)
    bands = np.empty((2, signals.n_sensors, len(starts), -(-size // signals.stride)), np.float32)

    def fill(rows: slice) -> None:
        parts = signals.data[: signals.n_sensors][rows][:, starts[:, None] + np.arange(size)]
        whole = without_mains(parts, signals.sfreq)
        slow = signal.lfilter([step], [1, step - 1], whole)[..., :: signals.stride]
        bands[0, rows], bands[1, rows] = slow, whole[..., :: signals.stride] - slow

    in_blocks(fill, signals.n_sensors, len(starts) * size // 4)
    return bands.reshape(2, signals.n_sensors, -1)


def _fit_band(
    signals: Signals,
    samples: Floats,
    patterns: Floats,
    n_eye: int,
    cortex: Floats,
    null_space: Floats,
) -> tuple[Floats, Floats, Floats, Floats]:
    """Fit, weigh down the stretches that the fit calls disturbed, and fit again."""
    weights, half_second = np.ones(samples.shape[1]), max(1, int(signals.rate / 2))
    everything = signals.regularised(covariance(samples, weights), cortex, CORTEX_WEIGHT)
    courses = unbiased_weights(patterns, everything) @ samples
    rest = samples - (patterns @ courses).astype(np.float32)
    known = patterns * np.sqrt(HEADROOM * np.mean(courses**2, axis=1))
    if n_eye > SIDEWAYS:  # glances will come, though the calibration had none
        blink, glance = np.linalg.norm(signals.against_average(known[:, :2]), axis=0)
        known[:, SIDEWAYS] *= max(1, GLANCE * blink / glance)
    if null_space.shape[1] <= FEW_ABSENT:  # a sensor's fault is in none of the data's subspaces
        known = np.hstack([known, np.sqrt(HEADROOM * len(known)) * null_space])
    for _ in range(3):
        measured = covariance(rest, weights)
        brain = signals.regularised(measured, cortex, CORTEX_WEIGHT)
        fields, noise = factorise(brain + 0.01 * np.diag(np.diag(brain)), N_FACTORS)
        fields = np.hstack([fields, known])
        precision = np.linalg.inv(fields @ fields.T + np.diag(noise))
        residuals = (precision / np.diag(precision)).T.astype(np.float32) @ samples
        recent = ndimage.uniform_filter1d(np.square(residuals, out=residuals), half_second)
        usual = np.median(recent[:, :: 1 + half_second // 4], axis=1)
        recent /= usual[:, None]
        weights = 1 / (1 + (recent.max(axis=0).astype(float) / STRAY) ** 2)
    # No sensor is trusted further, against the model's own figure, than the median one is.
    usual = np.maximum(usual, np.median(usual * np.diag(precision)) / np.diag(precision))
    power = np.diag(measured)
    return (
        fields,
        noise,
        np.minimum(power, NOISY * np.median(power)),
        np.minimum(usual, NOISY * np.median(usual)),
    )
