"""Run the product's own estimator over a mixture, and keep what the loss needs.

The spatial filters are learnt as they would be live, with the masks of an earlier network and so
with its mistakes. Only the first examples of a training use the true masks.
"""

import copy
from typing import NamedTuple

import numpy as np
from scipy import signal

from offline.training.mixtures import HORIZONTAL, LEAD_IN, SECONDS, VERTICAL, Mixture
from offline.training.waves import Rng, between
from rtclean.base.arrays import Floats, Indices
from rtclean.estimator import network as outputs
from rtclean.estimator.constants import corner, pole
from rtclean.estimator.eyes import LARGEST, Eyes, Strength
from rtclean.estimator.features import BAND, DRIFT, ENTRY, FAULTS, MEMORIES, NOW
from rtclean.estimator.mains import Mains
from rtclean.estimator.network import N_EYE, Network
from rtclean.estimator.patterns import (
    FRAME_RATE,
    EyeFilters,
    EyeSums,
    Frames,
    add_frames,
    eye_filters,
    first_eye_sums,
)
from rtclean.estimator.prior import Prior
from rtclean.estimator.sensors import Sensors
from rtclean.estimator.span import Span

N_FRAMES = round(SECONDS * FRAME_RATE)
PERIODS = 0.5, 1.0  # s between updates, as the product has them for few channels and for many
COMMON_WEIGHT = 0.5  # of the common mode's power in an error: users look at both references


class Example(NamedTuple):
    """Two samples stand for each frame. Sources are in units of the background's size."""

    features: Floats  # (n_frames, N_FEATURES) in half precision
    sources: Floats  # (2 * n_frames, 6, N_EYE): `Features.sources`, and the eyes' first two alone
    target: Floats  # (2 * n_frames, N_EYE): the steps of the currents that fit the eyes best
    metric: Floats  # (n_frames, N_EYE, N_EYE) from currents to the size of their field
    masks: Floats  # (n_frames, N_MASKS)
    is_cut: bool = False  # the second half begins with fresh state
    twin: dict[str, Floats] | None = None  # the first two, with a probe in the data


def any_strength(rng: Rng) -> tuple[float, float]:
    """Mostly about that of `gentle`."""
    return (1.0, 1.0) if rng.uniform() < 0.2 else (rng.uniform(0.5, 0.95), rng.uniform(0.2, 0.8))


def example(
    rng: Rng, mixed: Mixture, network: Network, trusts_truth: bool, is_probed: bool
) -> Example:
    """In some, a new cleaner takes the second half with the filters held, forward or backward."""
    is_cut, samples = bool(rng.uniform() < 0.4), np.arange(mixed.data.shape[1])
    period = PERIODS[int(len(mixed.data) > 70 or rng.uniform() < 0.5)]
    stretches, way = [(samples, True)], rng.choice([1, -1])
    if is_cut:
        first, second = np.array_split(samples, 2)
        stretches = [(first, True), (second[::way], way > 0 and rng.uniform() < 0.3)]
    sums, found = first_eye_sums(mixed.prior, len(mixed.data)), []
    settings = network, Strength(any_strength(rng), False), round(mixed.sfreq * period)
    for own, learns in stretches:
        truth = _Truth(mixed, own, N_FRAMES // len(stretches))
        probes = [0, truth.probe][: 1 + is_probed]
        runs = [_Run(mixed, mixed.data[:, own] + probe, sums, truth, *settings) for probe in probes]
        for run in runs if own[0] > own[1] else ():
            run.eyes.run_backward()
        _through(runs, truth, sums if learns else None, trusts_truth)
        found.append([*truth.seen_by(runs[0]), *truth.seen_by(runs[-1])[:2]])
        sums.scale(np.full(3, between(rng, 1, 12)))  # as after a longer calibration
    *parts, features, sources = (
        np.concatenate(x, dtype=np.float32) for x in zip(*found, strict=True)
    )
    twin = {"features": features.astype(np.float16), "sources": sources} if is_probed else None
    return Example(parts[0].astype(np.float16), *parts[1:], is_cut, twin)


def _through(runs: list["_Run"], truth: "_Truth", sums: EyeSums | None, trusts_truth: bool) -> None:
    """All runs get the filters that the first one learns."""
    main, n_times = runs[0], truth.frames[-1]
    for first in range(0, n_times, main.period):
        last = min(first + main.period, n_times)
        own = slice(*np.searchsorted(truth.frames[:-1], [first, last]))
        seen, *_ = [run.take(first, last, own) for run in runs]
        truth.project(main.filters, first, last, own)
        if sums and len(seen.masks):
            if trusts_truth and len(seen.masks) == len(truth.masks[own]):
                seen.masks[:] = truth.masks[own]
            add_frames(sums, seen)
            filters = _filters(main.prior, sums)
            for run in runs:
                run.filters = filters
                run.eyes.load(run.prior, filters)


def _filters(prior: Prior, sums: EyeSums) -> EyeFilters:
    return eye_filters(prior, sums, np.zeros((len(prior.groups), 0)))


class _Run:
    """The product's stages up to the eyes'."""

    def __init__(
        self,
        mixed: Mixture,
        data: Floats,
        sums: EyeSums,
        truth: "_Truth",
        network: Network,
        strength: Strength,
        period: int,
    ) -> None:
        self.prior, self.period, self._data = mixed.prior, period, np.ascontiguousarray(data)
        self.filters, count = _filters(mixed.prior, copy.deepcopy(sums)), len(data)
        span = Span(len(mixed.prior.groups), count, mixed.sfreq, 1)
        self._sensors = Sensors(np.ones(count), mixed.sfreq, np.arange(count), span)
        self._mains = Mains(mixed.sfreq, 2, span)
        self.eyes = Eyes(mixed.prior, self.filters, network, strength, span, period)
        self.sources = np.zeros((truth.frames[-1], FAULTS + 1, N_EYE))
        self.features = np.zeros((len(truth.masks), outputs.N_FEATURES))

    def take(self, start: int, stop: int, frames: slice) -> Frames:
        sensors, eyes = self._sensors, self.eyes
        while start < stop:
            count = sensors.take(self._data, start, stop - start)
            if sensors.changed:
                eyes.regroup(sensors.restarted)
            if not sensors.paused:
                self._mains.step(count)
                eyes.step(count)
                self.sources[start : start + count] = eyes.features.sources[:count, :, :N_EYE]
            start += count
        count = min(len((seen := eyes.frames()).masks), frames.stop - frames.start)
        self.features[frames][:count] = eyes.features.features[:count]
        return seen


class _Truth:
    """What is known of some samples of a mixture, and how the filters see it."""

    def __init__(self, mixed: Mixture, samples: Indices, n_frames: int) -> None:
        self._sfreq, reference = mixed.sfreq, mixed.prior.reference
        self._weighing = np.eye(count := len(reference))
        self._weighing -= (1 - np.sqrt(COMMON_WEIGHT)) * np.outer(reference, reference)
        self.frames = np.ceil(np.arange(n_frames + 1) * mixed.sfreq / FRAME_RATE - 1e-9).astype(int)
        parts, probe = mixed.parts[..., samples], mixed.probe[:, samples]
        self._steps = np.diff(eyes := parts[VERTICAL] + parts[HORIZONTAL], prepend=eyes[:, :1])
        early = parts[VERTICAL, :count, : int(LEAD_IN * mixed.sfreq)]
        self._begun = early[:, 0] - np.median(early, axis=1)  # of a blink that is under way
        self._currents = np.zeros((2, N_EYE, self.frames[-1]))
        self._metric = np.zeros((n_frames, N_EYE, N_EYE))

        vertical, horizontal, brain, shared = self._powers(parts[:, :count]) + 1e-12
        rest, self.masks = brain + shared, np.zeros((n_frames, outputs.N_MASKS))
        self.masks[:, outputs.VERTICAL] = 1 / (
            1 + ((0.8 * rest + 1.5 * horizontal) / vertical) ** 2
        )
        self.masks[:, outputs.HORIZONTAL] = 1 / (
            1 + ((0.12 * rest + 0.5 * vertical) / horizontal) ** 2
        )
        self.masks[:, outputs.ANY] = 1 / (1 + 0.3 * rest / (vertical + horizontal))
        self.masks[:, outputs.RESTLESS] = 1 / (1 + 0.3 * brain / shared)
        self._size = np.sqrt(1.5 * np.median(brain))
        length = np.linalg.norm(self._weighing @ probe[:count, ::16], axis=0)
        self.probe = probe * mixed.probe_size * self._size / np.sqrt(np.mean(length**2))

    def _powers(self, parts: Floats) -> Floats:
        """Of each, in the band and at the frames."""
        stride = max(1, int(self._sfreq / FRAME_RATE))
        rate, count = self._sfreq / stride, parts.shape[2] // stride
        thin = sum(parts[..., k::stride][..., :count] for k in range(stride)) / stride
        bands, step = self._weighing @ _band_passed(thin, rate)[1], pole(MEMORIES[NOW], rate)
        powers = signal.lfilter([step], [1, step - 1], np.sum(bands**2, axis=1))
        return powers[:, self.frames[:-1] // stride]

    def project(self, filters: EyeFilters, start: int, stop: int, frames: slice) -> None:
        """The eyes through these filters, and as their patterns fit them best."""
        n_eye, count, steps = len(filters.patterns), len(self._weighing), self._steps[:, start:stop]
        fields = self._weighing @ filters.patterns[:, :count].T
        gram = fields.T @ fields + 1e-3 * np.eye(n_eye)
        fitted = (fit := np.linalg.solve(gram, fields.T @ self._weighing)) @ steps[:count]
        fitted[:, 0] += (not start) * fit @ self._begun
        entered = np.minimum(np.arange(start, stop) / self._sfreq / ENTRY, 1)
        self._currents[:, :n_eye, start:stop] = entered * (filters.weights @ steps), fitted
        self._metric[frames, :n_eye, :n_eye] = np.linalg.cholesky(gram).T

    def seen_by(self, run: _Run) -> list[Floats]:
        """The first five parts of an `Example`."""
        starts, stops = self.frames[:-1], self.frames[1:]
        later = np.minimum(starts + round(self._sfreq / FRAME_RATE / 2), stops - 1)
        kept = np.column_stack([starts, later]).ravel()
        filtered, fitted = np.cumsum(self._currents, axis=2) / self._size
        alone = np.transpose(_band_passed(filtered, self._sfreq)[..., kept], (2, 0, 1))
        largest = LARGEST * np.sqrt(len(self._steps))
        sources = np.hstack([run.sources[kept].clip(-largest, largest) / self._size, alone])
        return [
            run.features,
            sources,
            np.diff(fitted[:, kept], prepend=0).T,
            self._metric,
            self.masks,
        ]


def _band_passed(data: Floats, sfreq: float) -> Floats:
    """High-passed, and then smoothed too, as `Features` does it once it has settled."""
    drift, leak, smooth = corner([DRIFT, *BAND], sfreq)
    poles = np.poly([1, 1 - leak]) + np.array([0, drift * leak, 0])
    high = signal.lfilter(np.poly([1, 1]), poles, data - data[..., :1])
    return np.array([high, signal.lfilter([smooth**2], np.poly([1 - smooth] * 2), high)])
