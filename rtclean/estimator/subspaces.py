"""In each band, the few directions in which the recent signal most exceeds the resting one.

With Σ the resting covariance and R the recent one, they solve R f = λ Σ f. A *filter* f gives a
source of unit power at rest, and its *pattern* is Σ f. A Wiener filter for further sources beside
the brain's is a gain on each. R is kept at a low rank, so a frame costs one small eigenproblem.
"""

import numpy as np

from rtclean.base.arrays import Floats
from rtclean.estimator.constants import pole
from rtclean.estimator.patterns import add_products, inverse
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
INVERT_EVERY = 8  # frames, for one band at a time
N_FEATURES, WIDEST, TINY = 60, 8.0, 1e-12
#: The versions of a field x that are kept: itself, Σ⁻¹ x, and that for a uniform cortex.
FIELD, MATCHED, AS_CORTEX = range(3)


class Subspaces:
    """It learns Σ from the stream itself, beginning with the physics."""

    def __init__(self, prior: Prior, sfreq: float, rate: float, length: int) -> None:
        """`rate` frames come in a second, each of `length` samples."""
        count, self._rate, self._reference = len(prior.groups), rate, prior.reference
        common, self._roughness = np.outer(prior.reference, prior.reference), prior.precisions[1]
        parts = count * prior.cortex, np.eye(count), count * common
        self._guard = np.tensordot(GUARDS, parts, 1)
        self._sums = np.tile(self._guard, (N_BANDS, 1, 1))
        self._precisions, self._resting = np.zeros_like(self._sums), np.zeros(N_BANDS)
        #: Each direction's versions, times the root of its λ. The strongest is last.
        self._roots = np.zeros((3, N_BANDS, N_DIRECTIONS, count))
        self._values = np.full((N_BANDS, N_DIRECTIONS), TINY)
        self._kept = 1 - pole(MEMORIES, rate)[:, None, None]
        self._steps = pole([PRESENT, *PAST], rate)
        self._recent = np.zeros((N_BANDS, N_RECENT * length, count))
        #: Of each band's power, and of that once whitened: the usual, and the present over it.
        self._usual, self._present = np.zeros((2, N_BANDS)), np.ones((2, N_BANDS))
        self._latest, self._past = np.ones(N_BANDS), np.zeros((len(PAST) + 1, N_BANDS))
        self._setup = np.log(count) - 3, np.log(min(sfreq, 500) / 250), prior.chest > 0
        self._n_frames = 0
        for band in range(N_BANDS):
            self._invert(band)

    @property
    def patterns(self) -> Floats:
        """(N_BANDS, N_DIRECTIONS, n_sensors)."""
        return self._roots[FIELD] / np.sqrt(self._values)[..., None]

    @property
    def filters(self) -> Floats:
        """The same. Each passes its own pattern, and nulls the others of its band."""
        return self._roots[MATCHED] / np.sqrt(self._values)[..., None]

    @property
    def loudness(self) -> float:
        """The largest of the bands' present whitened powers, over its usual."""
        return float(max(self._present[1].max(), self._latest.max() / 2))

    def restart(self) -> None:
        """What is recent is forgotten."""
        self._roots[:], self._recent[:], self._values[:] = 0, 0, TINY

    def update(self, frame: Floats) -> None:
        """Take in a frame (N_BANDS, length, n_sensors)."""
        length, count = frame.shape[1:]
        versions = np.array([frame, frame @ self._precisions, frame @ self._roughness])
        powers = np.einsum("vbtn,btn->vb", versions[:2], frame) / (length * count) + TINY
        ratios = self._follow(powers)
        versions /= np.sqrt(powers[1] / ratios[1])[:, None, None]
        self._recent = np.hstack([self._recent[:, length:], versions[FIELD]])
        shares = (1 - self._kept) / length / (1 + ratios[1, :, None, None] / LOUDEST)
        both = np.concatenate([np.sqrt(self._kept) * self._roots, np.sqrt(shares) * versions], 2)
        values, vectors = np.linalg.eigh(both[FIELD] @ both[MATCHED].mT)
        self._roots = vectors[..., length:].mT @ both
        self._values = values[:, length:].clip(0) + TINY**0.5 * values[:, -1:].clip(TINY)

        trust = 1 / (1 + (np.maximum(self._present, ratios / 4).max(axis=0) / 2) ** 4) / self._rate
        weights = trust / (powers[0] + powers[0] / ratios[0]) / length
        for total, samples, weight, seconds in zip(self._sums, frame, weights, trust, strict=True):
            add_products(total, 1 - seconds / RESTING, samples, np.full(length, 2 * weight))
        self._n_frames += 1
        if self._n_frames < N_BANDS * INVERT_EVERY or not self._n_frames % INVERT_EVERY:
            self._invert(self._n_frames % N_BANDS)

    def _follow(self, powers: Floats) -> Floats:
        """Returns the `powers` over the usual. That rises slowly, since artifacts only ever add."""
        if self._n_frames < N_RECENT:
            self._usual = np.log(powers)
        ratios = powers / np.exp(self._usual)
        self._present += self._steps[0] * (ratios.clip(max=LOUDEST) - self._present)
        youth, levels = self._rate / (self._rate + self._n_frames), np.log(self._present + TINY)
        pace = (1 / USUAL + 4 * youth) / self._rate
        self._usual += pace * levels.clip(-4, 1 / 2 + 4 * youth) * (1 + levels.clip(-4, 0) ** 2)
        self._past[:2] += self._steps[1:, None] * (levels[1] - self._past[:2])
        self._past[2] += self._steps[2] * (np.abs(levels[1] - self._past[0]) - self._past[2])
        self._latest = ratios[1]
        return ratios

    def _invert(self, band: int) -> None:
        total = self._sums[band]
        total = total * (len(total) / total.trace()) + self._guard
        self._precisions[band] = inverse(total)
        self._resting[band] = np.log(np.vdot(total, self._roughness) / total.trace())
        fields = self._roots[FIELD, band]
        matched = fields @ self._precisions[band]
        values, vectors = np.linalg.eigh(fields @ matched.T)
        self._roots[MATCHED, band] = matched
        self._roots[:, band] = vectors.T @ self._roots[:, band]
        self._values[band] = values.clip(0) + TINY**0.5 * max(values[-1], TINY)

    def features(self) -> Floats:
        """(N_BANDS, N_DIRECTIONS, N_FEATURES), which mean the same on any cap."""
        fields, values, count = self._roots[FIELD], self._values, self._roots.shape[-1]
        squares = fields**2
        lengths = squares.sum(axis=2) + TINY
        squares /= lengths[..., None]
        rough = np.einsum("bkn,bkn->bk", fields, self._roots[AS_CORTEX]) / lengths + 0.01
        common = (fields @ self._reference) ** 2 / lengths
        sources = (self.filters[:, None] @ self._recent.mT) ** 2  # in each of the bands
        own = np.einsum("bbkt->bkt", sources)[..., -sources.shape[-1] // N_RECENT :]
        powers = values, own.mean(axis=2), *sources.mean(axis=3).swapaxes(0, 1)
        powers += lengths / count, lengths / values / count, values / values[:, -1:]
        each = [
            *np.log(np.array(powers) + 0.01) / 2,
            *(np.log(rough / (1 - common + 0.01)), np.log(rough) - self._resting[:, None]),
            *(2 * common, np.log(squares.max(axis=2) + 0.01), np.log((squares**2).sum(2) + 0.01)),
            np.broadcast_to(np.linspace(2, 0, N_DIRECTIONS), values.shape),
            *np.broadcast_to(np.eye(N_BANDS)[..., None], (N_BANDS, *values.shape)),
        ]
        shares = lengths / lengths.sum(axis=1, keepdims=True)
        whole = [
            *np.log(np.vstack([self._present, self._latest]) + 0.01),
            *(*self._past, *self._usual / 2, self._resting),
            *(each[0][:, -1], each[0].mean(axis=1), 2 * np.sum(shares * common, axis=1)),
            np.log(np.sum(shares * rough, axis=1) + TINY) - self._resting,
        ]
        found = np.empty((*values.shape, N_FEATURES), np.float32)
        found[..., : len(each)] = np.stack(each, axis=2)
        youth = 2 * self._rate / (self._rate + self._n_frames)
        found[..., len(each) :] = *np.ravel(whole), *self._setup, youth
        return found.clip(-WIDEST, WIDEST)
