"""In each band, the few directions in which the recent signal most exceeds the resting one.

With Σ the resting covariance and R the recent one, they solve R f = λ Σ f. A *filter* f gives a
source of unit power at rest, and its *pattern* is Σ f. A Wiener filter for further sources beside
the brain's is a gain on each. R is kept at a low rank, so a frame costs one small eigenproblem.
"""

import math

import numpy as np

from rtclean.base.arrays import Floats, Records
from rtclean.base.compiling import Bound, compiled, inner
from rtclean.base.matrices import add_products, inverse
from rtclean.base.vectors import dot
from rtclean.estimator.constants import pole
from rtclean.estimator.prior import Prior

SPLITS = 6.0, 18.0  # Hz, between the bands
MEMORIES = 0.7, 0.4, 0.25  # s, of each band's recent covariance
N_BANDS, N_DIRECTIONS = len(MEMORIES), 16
N_RECENT = 4  # frames over which a source's present power is taken
#: In s: of a band's present power; of two views of its past; of its usual power; and of Σ.
PRESENT, PAST, USUAL, RESTING = 0.15, (2.0, 10.0), 8.0, 30.0
#: As shares of Σ's power: a uniform cortex, sensor noise, and the common mode are added to it.
GUARDS = 0.15, 0.02, 0.03
LOUDEST = 300.0  # times the usual power: no frame counts for more in R, so a wild one soon fades
QUIET = 1.5  # times the usual power: below it, gains that are shut stay so, which saves time
INVERT_EVERY = 8  # frames, for one band at a time
N_KEPT = N_BANDS * INVERT_EVERY  # frames: all that Σ has yet to take in, and the longest look-ahead
N_OWN, N_SHARED = 16, 15  # features: of each source, and of each band
N_SETUP, WIDEST, FLOOR, TINY = 5, 8.0, 0.01, 1e-12
#: The versions of a field x that are kept: itself, Σ⁻¹ x, and that for a uniform cortex.
FIELD, MATCHED, AS_CORTEX = range(3)
#: Of a band. Pairs are of its power, and of that once whitened. `usual` is a logarithm, `present`
#: and `ratios` are over it, and `resting` says how unlike a uniform cortex Σ is.
LEVELS = np.dtype(
    [("usual", float, 2), ("present", float, 2), ("past", float, 3), ("ratios", float, N_KEPT)]
    + [(name, float) for name in ("kept", "resting", "seconds")]
)


class Subspaces:
    """It learns Σ from the stream itself, beginning with the physics."""

    def __init__(
        self, prior: Prior, sfreq: float, rate: float, length: int, measures: bool = False
    ) -> None:
        """`rate` frames come in a second, each of `length` samples.

        If it only `measures` them, and filters no later ones, a quiet frame ends the recent past.
        """
        count, self._rate, self._measures = len(prior.groups), rate, measures
        self.is_quiet = True  # no band's present whitened power stands out of its usual
        common = np.outer(prior.reference, prior.reference)
        guard = np.tensordot(GUARDS, (count * prior.cortex, np.eye(count), count * common), 1)
        # The guard keeps Σ well conditioned, so single precision will do. It halves the time.
        self._guard, self._roughness = np.array([guard, prior.precisions[1]], np.float32)
        self._sums = np.tile(self._guard, (N_BANDS, 1, 1))
        self._precisions, self._levels = np.zeros_like(self._sums), np.zeros(N_BANDS, LEVELS)
        self._levels["present"], self._levels["kept"] = 1, 1 - pole(MEMORIES, rate)
        #: Each direction's versions, times the root of its λ, with the strongest last. A new
        #: frame's samples follow them.
        self._roots = np.zeros((3, N_BANDS, N_DIRECTIONS + length, count))
        self._values = np.full((N_BANDS, N_DIRECTIONS), TINY)
        #: The latest frames, in turn, and their weights in Σ.
        self._frames = np.zeros((N_BANDS, N_KEPT, length, count), np.float32)
        self._weights = np.zeros((N_BANDS, N_KEPT, length), np.float32)
        self._own = np.zeros((N_BANDS, N_DIRECTIONS, N_OWN), np.float32)
        self._shared = np.zeros((N_BANDS, N_SHARED), np.float32)
        self._setup = np.log(count) - 3, np.log(min(sfreq, 500) / 250), prior.chest > 0
        self._n_frames, state = 0, (self._levels, self._roots, self._frames)
        self._take = Bound(_take, (*state, self._weights, pole([PRESENT, *PAST], rate)), (0.0, 0))
        outputs = self._values, np.array(prior.reference, float), self._own, self._shared
        self._describe = Bound(_describe, (*state, *outputs), (0, 0))
        for band in range(N_BANDS):
            self._invert(band)

    def directions(self) -> Floats:
        """(2, N_BANDS, N_DIRECTIONS, n_sensors): the patterns, and their filters.

        Each filter passes its own pattern, and nulls the others of its band.
        """
        return self._roots[:AS_CORTEX, :, :N_DIRECTIONS] / np.sqrt(self._values)[..., None]

    def restart(self) -> None:
        """What is recent is forgotten."""
        self._roots[:], self._values[:] = 0, TINY

    def update(self, frame: Floats) -> None:
        """Take in a frame (N_BANDS, length, n_sensors)."""
        roots = self._roots
        roots[FIELD, :, N_DIRECTIONS:] = frame
        roots[MATCHED, :, N_DIRECTIONS:] = frame.astype(np.float32) @ self._precisions
        self.is_quiet = self._take(self._rate, self._n_frames) < QUIET
        if self._measures and self.is_quiet:
            self.restart()
        else:
            scaled = roots[FIELD, :, N_DIRECTIONS:].astype(np.float32)
            roots[AS_CORTEX, :, N_DIRECTIONS:] = scaled @ self._roughness
            roots[:, :, :N_DIRECTIONS], self._values[:] = _strongest(roots)
        self._n_frames += 1
        if self._n_frames < N_KEPT or not self._n_frames % INVERT_EVERY:
            self._invert(self._n_frames % N_BANDS)

    def _invert(self, band: int) -> None:
        total, levels, weights = self._sums[band], self._levels[band], self._weights[band]
        kept = math.exp(-levels["seconds"] / RESTING)
        add_products(total, kept, self._frames[band].reshape(-1, len(total)), weights.ravel())
        levels["seconds"] = weights[:] = 0
        total = total * (len(total) / total.trace()) + self._guard
        self._precisions[band] = inverse(total)
        levels["resting"] = math.log(np.vdot(total, self._roughness) / total.trace())
        roots = self._roots[:, band, :N_DIRECTIONS]
        roots[MATCHED] = roots[FIELD].astype(np.float32) @ self._precisions[band]
        roots[:], self._values[band] = _strongest(roots)

    def features(self, lag: int) -> tuple[Floats, Floats]:
        """For a filter of the samples `lag` frames back. They mean the same on any cap.

        Returns each source's own (N_BANDS, N_DIRECTIONS, N_OWN), and those that all share.
        """
        self._describe(self._n_frames, lag)
        youth = 2 * self._rate / (self._rate + self._n_frames)
        shared = np.append(self._shared, np.array([*self._setup, youth, math.log1p(lag)], "f4"))
        return self._own.clip(-WIDEST, WIDEST), shared.clip(-WIDEST, WIDEST)


def _strongest(roots: Floats) -> tuple[Floats, Floats]:
    """The main directions, and each λ. Few sensors span fewer, and the rest are then zero."""
    values, vectors = np.linalg.eigh(roots[FIELD] @ roots[MATCHED].mT)
    rounding = TINY**0.5 * np.maximum(values[..., -1:], TINY)
    vectors = vectors.mT * (values > rounding)[..., None]
    own = np.s_[-N_DIRECTIONS:]
    return vectors[..., own, :] @ roots, np.maximum(values[..., own], 0) + rounding


@compiled
def _take(
    bands: Records,
    roots: Floats,
    frames: Floats,
    weights: Floats,
    steps: Floats,
    rate: float,
    number: int,
) -> float:
    """Follow each band's power, weigh the new frame for Σ, and scale it and the roots for R.

    Returns the largest of the bands' present whitened powers, over its usual.
    """
    slot, length, loudest = number % N_KEPT, frames.shape[2], 0.0
    for b in range(N_BANDS):
        band, new, power, whitened = bands[b], roots[FIELD, b], TINY, TINY
        for t in range(N_DIRECTIONS, len(new)):
            power += dot(new[t], new[t]) / frames[b, slot].size
            whitened += dot(new[t], roots[MATCHED, b, t]) / frames[b, slot].size
        plain = _follow(band, 0, power, steps[0], rate, number)
        band.ratios[slot] = ratio = _follow(band, 1, whitened, steps[0], rate, number)
        level, past = math.log(band.present[1] + TINY), band.past
        loudest = max(loudest, band.present[1], ratio / 2)
        past[0] += steps[1] * (level - past[0])
        past[1] += steps[2] * (level - past[1])
        past[2] += steps[2] * (abs(level - past[0]) - past[2])

        loudness = max(band.present[0], band.present[1], plain / 4, ratio / 4)
        seconds = 1 / (1 + (loudness / 2) ** 4) / rate  # that count as rest
        band.seconds += seconds
        unit, share = math.sqrt(ratio / whitened), (1 - band.kept) / length / (1 + ratio / LOUDEST)
        weights[b, slot] = 2 * seconds / (power + power / plain) / length / unit**2
        for t in range(length):
            for i in range(new.shape[1]):
                frames[b, slot, t, i] = unit * new[N_DIRECTIONS + t, i]
        for k in range(len(new)):
            factor = math.sqrt(band.kept) if k < N_DIRECTIONS else unit * math.sqrt(share)
            for version in range(len(roots)):
                for i in range(new.shape[1]):
                    roots[version, b, k, i] *= factor
    return loudest


@inner
def _follow(band: Records, k: int, power: float, step: float, rate: float, number: int) -> float:
    """Returns the `power` over the usual. That rises slowly, since artifacts only ever add."""
    if number < N_RECENT:
        band.usual[k] = math.log(power)
    ratio, youth = power / math.exp(band.usual[k]), 4 * rate / (rate + number)
    band.present[k] += step * (min(ratio, LOUDEST) - band.present[k])
    level = max(math.log(band.present[k] + TINY), -4)
    pace = (1 / USUAL + youth) / rate * (1 + min(level, 0) ** 2)
    band.usual[k] += pace * min(level, 1 / 2 + youth)
    return ratio


@compiled
def _describe(
    bands: Records,
    roots: Floats,
    frames: Floats,
    values: Floats,
    reference: Floats,
    own: Floats,
    shared: Floats,
    end: int,
    lag: int,
) -> None:
    """`end` counts the frames so far, and the filter is for the frame `end - lag`."""
    count, first, last = len(reference), end - lag - 1, min(end - lag + 2, end)
    for b in range(N_BANDS):
        band, total, all_common, all_rough, mean = bands[b], TINY, 0.0, TINY, 0.0
        for k in range(N_DIRECTIONS):
            field, matched, value = roots[FIELD, b, k], roots[MATCHED, b, k], values[b, k]
            size, peak, focus = dot(field, field) + TINY, 0.0, 0.0
            for i in range(count):
                peak, focus = max(peak, field[i] ** 2 / size), focus + (field[i] ** 2 / size) ** 2
            rough = dot(field, roots[AS_CORTEX, b, k]) / size + FLOOR
            common = dot(field, reference) ** 2 / size
            for j, feature in enumerate(
                (
                    _log(value),
                    _log(_power(matched, frames[b], end - 1, end) / value),
                    _log(_power(matched, frames[b], first, last) / value),
                    _log(_power(matched, frames[0], end - N_RECENT, end) / value),
                    _log(_power(matched, frames[1], end - N_RECENT, end) / value),
                    _log(_power(matched, frames[2], end - N_RECENT, end) / value),
                    _log(size / count),
                    _log(size / count / value),
                    _log(value / values[b, -1]),
                    math.log(rough / (1 - common + FLOOR)),
                    math.log(rough) - band.resting,
                    2 * common,
                    2 * _log(peak),
                    2 * _log(focus),
                    2 * k / N_DIRECTIONS,
                    b - 1.0,
                )
            ):
                own[b, k, j] = feature
            total, mean = total + size, mean + _log(value) / N_DIRECTIONS
            all_common, all_rough = all_common + size * common, all_rough + size * rough
        for j, feature in enumerate(
            (
                2 * _log(band.present[0]),
                2 * _log(band.present[1]),
                2 * _log(band.ratios[(end - 1) % N_KEPT]),
                2 * _log(band.ratios[(last - 1) % N_KEPT]),
                band.past[0],
                band.past[1],
                band.past[2],
                band.usual[0] / 2,
                band.usual[1] / 2,
                band.resting,
                _log(values[b, -1]),
                mean,
                2 * all_common / total,
                math.log(all_rough / total) - band.resting,
                math.log(all_rough / (total - all_common + FLOOR * total)),
            )
        ):
            shared[b, j] = feature


@inner
def _power(matched: Floats, frames: Floats, first: int, last: int) -> float:
    """Of a filter's output, over those frames."""
    total = 0.0
    for number in range(first, last):
        for t in range(frames.shape[1]):
            total += dot(matched, frames[number % N_KEPT, t]) ** 2
    return total / (last - first) / frames.shape[1]


@inner
def _log(power: float) -> float:
    return math.log(power + FLOOR) / 2
