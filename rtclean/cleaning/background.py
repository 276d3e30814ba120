"""The undisturbed rows' covariance in two bands, by which disturbances are found.

It is learnt from the rows without the eyes. docs/method.md has the equations.
"""

from collections import deque

import numpy as np

from rtclean.base.arrays import Floats, Records
from rtclean.base.matrices import add_products
from rtclean.cleaning.artifact import Background, Layout, NoiseSums
from rtclean.estimator.prior import Prior
from rtclean.estimator.span import BAND, CALM_BAND, FAST_BAND, RESIDUALS

MEMORY = 40.0  # s without artifacts
N_FACTORS = 16  # fields of the cortex by which a sensor is predicted from the others
SMALLEST = 1e-3  # of the expected power: no head gives less
#: While the sensors are disturbed, their ordinary power is at most so many times that of the
#: quietest period in so many seconds.
ABOVE_QUIET, QUIET = 0.5, 8.0
EXPECTED = 0.3, 0.15  # of each band, in the sensors' unit
#: Up to that, it is at least so many times the median sensor's: a silent start is soon forgotten.
BELOW_QUIET = 0.9
CORTEX_WORTH = 0.3  # s of data that a uniform cortex stands for
GUARD = 1.5  # times the measured power: a uniform cortex that is added to it
HEADROOM = 8.0, 1.5, 0.6  # times the background: what is allowed for of each direction of the eyes
NOISY = 8.0  # times the median sensor's residual power is a fault, however long it lasts


def first_noise_sums(prior: Prior, layout: Layout) -> NoiseSums:
    """The noise statistics before any sample."""
    n_sensors, n_rows = len(prior.groups), len(layout.scale)
    axes = np.eye(n_rows)
    axes[:n_sensors, :n_sensors] = np.linalg.eigh(prior.cortex)[1]
    rank = n_rows - layout.null_space.shape[1] - 1
    return NoiseSums(
        times=np.zeros(2),
        covariances=np.zeros((2, n_rows, n_rows)),
        sizes=np.log(EXPECTED),
        spreads=np.zeros(n_rows),
        residuals=np.full((2, n_rows), np.log(0.5)),
        factors=np.array([axes[:, -min(N_FACTORS, rank) :]] * 2),
    )


class NoiseLearner:
    """Updates the noise statistics in `sums` in place, from frames that come at `rate`."""

    def __init__(
        self, sums: NoiseSums, prior: Prior, rate: float, period: int, forgets: bool
    ) -> None:
        self._sums, self._rate, self._forgets = sums, rate, forgets
        self._n_sensors = len(prior.groups)
        self._reference = np.pad(prior.reference, (0, len(sums.spreads) - self._n_sensors))
        self._recent = deque[Floats](maxlen=round(QUIET * rate / period))

    def add(self, traces: Floats, notes: Records) -> tuple[Floats, Floats] | None:
        """Take in one period, unless it is silent.

        Returns each look's trust (2, n_looks), and the share of a level that it makes up.
        """
        sums, n_sensors = self._sums, self._n_sensors
        bands = traces[:, [BAND, FAST_BAND, CALM_BAND]].transpose(1, 0, 2).astype(float)
        recorded = np.sum(bands[:2] ** 2, axis=0).mean(axis=0)
        bands -= (bands @ self._reference)[..., None] * self._reference
        powers = np.mean(bands[..., :n_sensors] ** 2, axis=1)
        if powers[:2].mean(axis=1).sum() < SMALLEST:
            return None
        self._recent.append(np.array([powers[:2].mean(axis=1), np.median(powers[:2], axis=1)]))
        trust = 1 / (1 + notes["disturbed"].T / np.exp(sums.sizes)[:, None])
        calm = np.array([powers[2].mean(), np.median(notes["calm"][:, 1])])
        self._add_sizes(calm, notes["disturbed"], recorded, trust)
        resting = trust / (1 + notes["activity"] / 4) / self._rate
        shares = resting / (sums.times[1] / 2 + resting.sum(axis=1)[:, None] + 0.1)
        residuals = traces[:, RESIDUALS:] / np.exp(sums.sizes)[:, None]
        follow_levels(sums.residuals, residuals, shares, 1.5)

        # Each sample counts as if it had unit power, so that no loud stretch outweighs others.
        powers = np.array(
            [np.full(len(notes), calm[0] + np.exp(sums.sizes[0])) / 2, notes["calm"][:, 1]]
        )
        weights = resting / (powers + notes["disturbed"].T + 1e-9) / n_sensors
        kept = self._kept(seconds := resting[0].sum())
        sums.times[1] = sums.times[1] * kept + seconds
        for covariance, band, own in zip(sums.covariances, bands, weights, strict=False):
            add_products(covariance, kept, band, own)
        return trust, shares

    def _kept(self, seconds: float) -> float:
        return float(np.exp(-self._forgets * seconds / MEMORY))

    def _add_sizes(self, calm: Floats, disturbed: Floats, recorded: Floats, trust: Floats) -> None:
        """Powers are means of logarithms, whose rise is limited: artifacts only ever add."""
        sums, seconds = self._sums, len(disturbed) / self._rate
        sums.times[0] = sums.times[0] * self._kept(2 * seconds) + seconds
        step, youth = seconds / (sums.times[0] + 0.1), 1 / (1 + sums.times[0])
        now = calm + (0.01 + youth) * disturbed.min(axis=0) + SMALLEST
        most = np.exp(sums.sizes + np.mean(trust.prod(axis=0)) + 5 * youth**2)
        quietest, of_median = np.min(self._recent, axis=0)
        now = np.minimum(now, np.maximum(most, ABOVE_QUIET * quietest))
        if len(self._recent) == self._recent.maxlen:
            least = np.clip(BELOW_QUIET * of_median, 1e-30, EXPECTED)
            sums.sizes[:] += np.maximum(np.log(least) - sums.sizes, 0) / 3
        for level, power in ((sums.sizes, now), (sums.spreads, recorded + SMALLEST)):
            miss = np.minimum(np.log(power) - level, 1 + 5 * youth)
            level += miss * np.minimum(step * (1 + np.minimum(miss, 0) ** 2), 1)


def follow_levels(levels: Floats, powers: Floats, shares: Floats, most: float) -> None:
    """Move logarithms (2, n) toward those of `powers` (n_looks, 2, n), by at `most` so much."""
    misses = np.log(powers / np.exp(levels) + 0.01).clip(max=most)
    levels += np.einsum("bt,tbr->br", shares, misses * (powers > 1e-12))


def resting_covariance(prior: Prior, sums: NoiseSums) -> Floats:
    """The sensors' covariance without the eyes, at full rank."""
    count = len(prior.groups)
    shapes = sums.covariances[:, :count, :count] + CORTEX_WORTH * prior.cortex
    shapes = shapes / np.trace(shapes, axis1=1, axis2=2)[:, None, None]
    return np.tensordot(np.exp(sums.sizes), count * shapes + 0.01 * np.eye(count), 1)


def covariances(prior: Prior, sums: NoiseSums, has_ecg: bool) -> Floats:
    """(2, n_rows, n_rows) at rest."""
    n_sensors, shapes = len(prior.groups), sums.covariances.copy()
    leads = np.arange(n_sensors, shapes.shape[1])
    shapes[:, :n_sensors, :n_sensors] += CORTEX_WORTH * prior.cortex
    if has_ecg:  # nothing predicts it, and its peaks are far above its mean
        own = shapes[:, -1, -1] + 30 / n_sensors
        shapes[:, -1], shapes[:, :, -1] = 0, 0
        shapes[:, -1, -1] = 30 * own
    shapes[:, leads, leads] += CORTEX_WORTH / n_sensors
    traces = np.trace(shapes[:, :n_sensors, :n_sensors], axis1=1, axis2=2)
    shapes *= (n_sensors * np.exp(sums.sizes) / traces)[:, None, None]
    return shapes


def background_of(
    prior: Prior, sums: NoiseSums, layout: Layout, total: Floats, eyes: Floats, beats: Floats
) -> Background:
    """The main fields of each band's covariance, by one step of a subspace iteration.

    `total` is from `covariances`, and is changed. `eyes` (n_rows, n) are their patterns, and
    `beats` the heart's, at their own size.
    """
    n_sensors, sizes = len(prior.groups), np.exp(sums.sizes)[:, None]
    power = np.diagonal(total, axis1=1, axis2=2).copy()
    power[:, :n_sensors] = sizes
    total[:, :n_sensors, :n_sensors] += GUARD * n_sensors * sizes[..., None] * prior.cortex
    mapped = total @ sums.factors
    gram = sums.factors.mT @ mapped
    gram += 1e-9 * np.trace(gram, axis1=1, axis2=2)[:, None, None] * np.eye(gram.shape[1])
    cortex = mapped @ np.linalg.inv(np.linalg.cholesky(gram)).mT
    sums.factors[:] = np.linalg.qr(mapped)[0]
    noise = np.diagonal(total, axis1=1, axis2=2) - np.sum(cortex**2, axis=2)

    lacking = np.column_stack([prior.reference, layout.null_space[:, :8]])  # more cost too much
    free = 100 * np.sqrt(sizes[0]) * np.pad(lacking, [(0, len(eyes) - n_sensors), (0, 0)])
    eyes = eyes * np.sqrt(n_sensors * sizes[0]) * HEADROOM[: eyes.shape[1]]
    others = [np.hstack([free, share * eyes, HEADROOM[0] * beats]) for share in (1, 0.6)]
    residual = np.exp(sums.residuals) * sizes
    most = NOISY * np.median(residual[:, :n_sensors], axis=1, keepdims=True)
    residual[:, :n_sensors] = residual[:, :n_sensors].clip(max=most)
    if layout.has_ecg:
        residual[:, -1] = power[:, -1] / 3  # within the limit for any beat, and not for more
    fields, noise = np.concatenate([others, cortex], axis=2), noise.clip(0) + 0.03 * power
    return Background(layout.scale, fields, noise, power, residual, layout.null_space)
