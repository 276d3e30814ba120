"""Random time courses, at the rate of the mixtures."""

import numpy as np
from scipy import fft, ndimage, signal

from rtclean.base.arrays import Floats, Indices

Rng = np.random.Generator
RATE = 128  # Hz, at which everything is mixed


def between(rng: Rng, low: float, high: float) -> float:
    """Evenly spread on a logarithmic scale."""
    return float(low * (high / low) ** rng.uniform())


def noise(rng: Rng, count: int, n_times: int, low: float, high: float, slope: float = 0) -> Floats:
    """Rows of unit variance in a band, whose power falls as 1 / f ** slope."""
    length = fft.next_fast_len(n_times, True)
    hertz = fft.rfftfreq(length, 1 / RATE) + 1e-3
    gain = (hertz**-slope / (1 + (low / hertz) ** 4) / (1 + (hertz / high) ** 4)) ** 0.5
    gain *= length / 2 / np.linalg.norm(gain)
    spectrum = rng.standard_normal((count, 2 * len(hertz)), np.float32).view(np.complex64)
    return fft.irfft(spectrum * gain.astype(np.float32), length)[:, :n_times]


def onsets(rng: Rng, n_times: int, gap: float, irregular: float = 0.7) -> Indices:
    """With about `gap` seconds between them."""
    gaps = gap * rng.gamma(irregular**-2, irregular**2, int(2 * n_times / RATE / gap) + 4)
    samples = (RATE * (np.cumsum(np.maximum(gaps, 0.25)) - rng.uniform(0, gap))).astype(int)
    return samples[(samples > 0) & (samples < n_times)]


def add_at(total: Floats, start: int, event: Floats) -> None:
    """As much of it as fits."""
    total[..., start : start + event.shape[-1]] += event[..., : total.shape[-1] - start]


def pulse(rise: float, fall: float, hold: float = 0.0) -> Floats:
    """Of height 1. The times are the deviations of its two flanks, and the length of its top."""
    times = np.arange(-3 * rise, hold + 4 * fall, 1 / RATE)
    return np.exp(
        -0.5 * (times.clip(max=0) / rise) ** 2 - 0.5 * ((times - hold).clip(0) / fall) ** 2
    )


def bursts(rng: Rng, n_times: int, gap: float, length: float) -> Floats:
    """An envelope between 0 and 1."""
    envelope = np.zeros(n_times)
    for start in onsets(rng, n_times, gap + length):
        envelope[start : start + int(RATE * length * rng.lognormal(0, 0.5))] = rng.uniform(0.5, 1)
    return ndimage.gaussian_filter1d(envelope, RATE * min(0.3, length * between(rng, 0.03, 0.25)))


def highpass(data: Floats, corner: float, order: int = 1) -> Floats:
    """As an amplifier's."""
    sos = signal.butter(order, corner, "high", fs=RATE, output="sos")
    return signal.sosfilt(sos, data - data[..., :1])
