"""Learning, part one: add what the step has seen to the running sums.

Every sum forgets at its own pace, and only as new evidence comes. So closed eyes, a restless minute
or a cap on the table leave the eyes' patterns as they were. `renewal.py` turns the sums into the
slow parameters, and docs/method.md has the equations.
"""

import copy
from collections import deque

import numpy as np

from rtclean.base.arrays import Floats, Records
from rtclean.cleaning.artifact import Lessons, Parameters, Sums
from rtclean.estimator.constants import ECG_STAGES, look_stride
from rtclean.estimator.prior import Prior, blind_prior, members
from rtclean.estimator.span import BAND, CALM_BAND, FAST_BAND, RESIDUALS
from rtclean.inference.blinks import find_blink
from rtclean.inference.renewal import NEW, PRECISION, SECONDS, SHARES, Layout, renew

PERIOD, ROWS_A_SECOND = 0.4, 300  # s between renewals; more if there are so many rows
BRAIN_MEMORY = 40.0  # s without artifacts
EYE_MEMORY = 2.0  # s within eye events: some fifteen blinks
HEART_MEMORY = 120.0  # s
LEARNING_ODDS = 0.75  # of eyes against cortex, from which an event is learnt
ALIKE = 0.8  # the power along a template over that beside it, from which an event is of that kind
LEARNT = 0.25  # s within blinks, after which the pattern is the person's
N_FACTORS = 16  # fields of the cortex by which a sensor is predicted from the others
SMALLEST = 1e-3  # of the expected power: no head gives less
#: While the sensors are disturbed, their ordinary power is at most so many times that of the
#: quietest period in so many seconds.
ABOVE_QUIET, QUIET = 0.5, 8.0
EXPECTED = 0.3, 0.15  # of each band, in the sensors' unit
#: Up to that, it is at least so many times the median sensor's: a silent start is soon forgotten.
BELOW_QUIET = 0.9
#: The logarithm of the power that a heart's filter is first taken to pass at rest. A level falls
#: quickly and rises slowly, and too low a one would let the filter take brain signal meanwhile.
UNKNOWN_LEAK = 4.0
KEPT = 0.7, 0.02, 0.02  # of the precision of each eye pattern, when a model meets a new stream
USELESS = 500.0  # times the median sensor's residual power, for all of `QUIET`: pops come and go
SEARCHED, SEARCH_EVERY = 30.0, 3.0  # s, where the blink's pattern must come from the data alone


def first_sums(prior: Prior, layout: Layout) -> Sums:
    """Before any sample."""
    n_sensors, n_rows = len(prior.groups), len(layout.scale)
    axes = np.eye(n_rows)
    axes[:n_sensors, :n_sensors] = np.linalg.eigh(prior.cortex)[1]
    rank = n_rows - layout.null_space.shape[1] - 1
    patterns = np.zeros((6, n_rows))
    patterns[: len(prior.templates), :n_sensors] = prior.templates
    return Sums(
        times=np.zeros(3),
        covariances=np.zeros((2, n_rows, n_rows)),
        sizes=np.log(EXPECTED),
        spreads=np.zeros(n_rows),
        residuals=np.full((2, n_rows), np.log(0.5)),
        resting=np.tile(np.repeat([0.0, UNKNOWN_LEAK], 3), (2, 1)),
        events=np.zeros((3, n_rows)),
        evidence=np.zeros((3, 4)),
        heart=np.zeros((n_rows + ECG_STAGES + 1, ECG_STAGES + 1)),
        powers=np.zeros(6),
        patterns=patterns,
        shares=np.tile([*SHARES, prior.cortex_share], (3, len(members(prior)), 1)),
        factors=np.array([axes[:, -min(N_FACTORS, rank) :]] * 2),
    )


def loosened(sums: Sums) -> Sums:
    """A copy that is worth a few seconds of a new stream, whose cap may sit otherwise."""
    sums = copy.deepcopy(sums)
    share = min(1.0, 5.0 / max(sums.times[1], 1e-9))
    sums.times[:2] *= share
    sums.covariances[:] *= share
    shares = np.minimum(1, KEPT / np.maximum(sums.evidence[:, PRECISION], 1e-9))[:, None]
    sums.events[:] *= shares
    sums.evidence[:, PRECISION:] *= shares
    sums.evidence[:, :PRECISION] /= np.maximum(1, sums.evidence[:, [SECONDS]] / (2 * LEARNT))
    return sums


class Learner:
    """The slow half of the estimator. A calibration has one that does not forget."""

    def __init__(
        self, prior: Prior, sums: Sums, layout: Layout, sfreq: float, forgets: bool = True
    ) -> None:
        """It changes `sums` in place."""
        self.prior, self.sums, self.layout, self._forgets = prior, sums, layout, forgets
        self.rate = sfreq / look_stride(sfreq)
        self.period = round(max(PERIOD, len(layout.scale) / ROWS_A_SECOND) * self.rate)
        self.parameters = renew(prior, sums, layout)
        self.blinks_seen = 0.0  # s within blinks, since it began
        self._unsearched = deque[Floats](maxlen=round(SEARCHED * self.rate / self.period))
        self._recent = deque[Floats](maxlen=round(QUIET * self.rate / self.period))
        self._residuals = deque[Floats]([np.zeros(len(layout.scale))], self._recent.maxlen)
        self._n_periods = 0

    @property
    def knows_blinks(self) -> bool:
        """Whether their pattern is the person's, and no longer the template's."""
        return bool(self.sums.evidence[0, SECONDS] > LEARNT)

    def learn(self, lessons: Lessons) -> Parameters:
        """Take in one period."""
        traces, notes = lessons.traces.astype(float), lessons.notes
        reference = self.parameters.tracking.reference
        bands = traces[:, [BAND, FAST_BAND]].transpose(1, 0, 2)
        recorded = np.sum(bands**2, axis=0).mean(axis=0)
        bands = bands - (bands @ reference)[..., None] * reference
        powers = np.mean(bands[..., : len(self.prior.groups)] ** 2, axis=1)
        if powers.mean(axis=1).sum() < SMALLEST:
            return self.parameters
        self._recent.append(np.array([powers.mean(axis=1), np.median(powers, axis=1)]))
        sizes = np.exp(self.sums.sizes)
        trust = 1 / (1 + notes["disturbed"].T / sizes[:, None])
        activity = notes["activity"][:, 0] + notes["activity"][:, 3]
        resting = trust / (1 + activity / 4) / self.rate
        self._add_levels(notes, traces[:, RESIDUALS:], recorded, trust, resting)
        self._add_brain(bands, notes, resting)
        if self.prior.templates.any():
            self._add_eyes(self._sound_band(traces), notes, sizes[0])
        else:
            self._search(bands[0])
        if self.layout.has_ecg:
            self._add_heart(bands[1], notes["ecg"], trust[1] / (1 + notes["activity"][:, 0] / 4))
        self.parameters = renew(self.prior, self.sums, self.layout)
        return self.parameters

    def _kept(self, seconds: float, memory: float) -> float:
        return float(np.exp(-seconds / memory)) if self._forgets else 1.0

    def _add_levels(
        self, notes: Records, residuals: Floats, recorded: Floats, trust: Floats, resting: Floats
    ) -> None:
        """Powers are means of logarithms, whose rise is limited: artifacts only ever add."""
        sums, seconds = self.sums, len(notes) / self.rate
        sums.times[0] = sums.times[0] * self._kept(2 * seconds, BRAIN_MEMORY) + seconds
        step, youth = seconds / (sums.times[0] + 0.1), 1 / (1 + sums.times[0])
        calm = np.array([notes["cortex"].mean(), np.median(notes["calm"][:, 1])])
        now = calm + (0.01 + youth) * notes["disturbed"].min(axis=0) + SMALLEST
        most = np.exp(sums.sizes + np.mean(trust.prod(axis=0)) + 5 * youth**2)
        quietest, of_median = np.min(self._recent, axis=0)
        now = np.minimum(now, np.maximum(most, ABOVE_QUIET * quietest))
        if len(self._recent) == self._recent.maxlen:
            least = np.clip(BELOW_QUIET * of_median, 1e-30, EXPECTED)
            sums.sizes[:] += np.maximum(np.log(least) - sums.sizes, 0) / 3
        for level, power in ((sums.sizes, now), (sums.spreads, recorded + SMALLEST)):
            miss = np.minimum(np.log(power) - level, 1 + 5 * youth)
            level += miss * np.minimum(step * (1 + np.minimum(miss, 0) ** 2), 1)
        sums.powers[:] += step * (np.mean(notes["currents"] ** 2, axis=0) - sums.powers)

        shares = resting / (sums.times[1] / 2 + resting.sum(axis=1)[:, None] + 0.1)
        for levels, powers, most in (
            (sums.residuals, residuals / np.exp(sums.sizes)[:, None], 1.5),
            (sums.resting, notes["powers"] / np.exp(sums.sizes[0]), 0.5),
        ):
            misses = np.log(powers / np.exp(levels) + 0.01).clip(max=most)
            levels += np.einsum("bt,tbr->br", shares, misses * (powers > 1e-12))

    def _add_brain(self, bands: Floats, notes: Records, resting: Floats) -> None:
        """Each sample counts as if it had unit power, so that no loud stretch outweighs others."""
        sums, seconds = self.sums, resting[0].sum()
        powers = np.array([notes["cortex"], notes["calm"][:, 1]]) + notes["disturbed"].T + 1e-9
        weighted = bands * np.sqrt(resting / powers / len(self.prior.groups))[..., None]
        kept = self._kept(seconds, BRAIN_MEMORY)
        sums.times[1] = sums.times[1] * kept + seconds
        for covariance, samples in zip(sums.covariances, weighted, strict=True):
            covariance *= kept
            covariance += samples.T @ samples

    def _sound_band(self, traces: Floats) -> Floats:
        """A sensor that is noisy throughout gets its prediction, or its noise would be learnt."""
        self._residuals.append(traces[:, RESIDUALS].min(axis=0))
        lasting, count = np.min(self._residuals, axis=0), len(self.prior.groups)
        shares = 1 - 1 / (1 + (lasting / (USELESS * np.median(lasting[:count]) + 1e-9)) ** 4)
        shares[count:] = 0  # an EOG channel sees much that no sensor predicts
        band = traces[:, BAND] + shares * (traces[:, CALM_BAND] - traces[:, BAND])
        reference = self.parameters.tracking.reference
        return band - np.outer(band @ reference, reference)

    def _add_eyes(self, band: Floats, notes: Records, size: float) -> None:
        """Regress the rows on a template's course, where a large event is the eyes' and like it.

        Neither the course nor the weights depend on the pattern so far, so that cannot drift away.
        """
        sums, n_sensors = self.sums, len(self.prior.groups)
        odds = (notes["odds"] / LEARNING_ODDS) ** 6 * notes["alert"] ** 2
        eyes, beside = notes["large"] * odds / (1 + odds) / self.rate, np.zeros(len(band))
        for k, template in enumerate(self.prior.templates[:2]):
            if k:  # horizontal movements are learnt from what blinks leave, and where those rest
                blink = band[:, :n_sensors] @ sums.patterns[0, :n_sensors]
                band, beside = band - np.outer(blink, sums.patterns[0]), blink**2
            course = band[:, :n_sensors] @ template
            rest = np.maximum(np.sum(band[:, :n_sensors] ** 2, axis=1) + beside - course**2, 0)
            weights = eyes * course**4 / (course**4 + (ALIKE * rest) ** 2 + 1e-30)
            weights /= 1 + n_sensors * notes["disturbed"][:, 0] / (course**2 + 1e-30)
            precise = weights / (rest + 0.1 * course**2 + 0.3 * n_sensors * size)
            kept = self._kept(seconds := weights.sum(), EYE_MEMORY)
            self._regress(k, band, course, precise, kept)
            sums.evidence[k, :PRECISION] += seconds, weights @ np.abs(course)
            if k == 0:
                self.blinks_seen += seconds
                self._add_rotation(band, precise, kept, size)

    def _add_rotation(self, band: Floats, precise: Floats, kept: float, size: float) -> None:
        """The eyeballs turn in a blink, later than the lids move. So what the first two directions
        leave of a blink shows the third: one step towards its principal component.

        What the background alone would add is replaced by as much of the template.
        """
        tracking, n = self.parameters.tracking, len(self.prior.groups)
        if tracking.n_eye < 3:
            return
        weights = tracking.weights[2] * np.linalg.norm(tracking.patterns[2, :n])
        shape = self.sums.covariances[0]
        both = np.vstack([band, n * size * shape @ weights / (shape[:n, :n].trace() + 1e-9)])
        rest, courses = both - both @ tracking.weights[:2].T @ tracking.patterns[:2], both @ weights
        self._regress(2, rest[:-1], courses[:-1], precise, kept)
        template = self.prior.templates[2]
        rest[-1, :n] -= courses[-1] * template / max(weights[:n] @ template, 0.1)
        self.sums.events[2] -= precise.sum() * rest[-1]

    def _regress(self, k: int, band: Floats, course: Floats, precise: Floats, kept: float) -> None:
        self.sums.events[k] = kept * self.sums.events[k] + (precise * course) @ band
        self.sums.evidence[k, :NEW] *= kept
        self.sums.evidence[k, PRECISION:] += precise @ course**2

    def _add_heart(self, fast: Floats, history: Floats, weights: Floats) -> None:
        """The sharp part of a beat counts: electrodes move with each pulse, slowly and late."""
        weights = weights[1:] * (np.abs(history[1:, 0]) > 1e-12) / self.rate
        fast, history = np.diff(fast, axis=0), np.diff(history, axis=0)
        kept = self._kept(weights.sum(), HEART_MEMORY)
        self.sums.times[2] = kept * self.sums.times[2] + weights.sum()
        self.sums.heart[:] *= kept
        self.sums.heart[:] += np.hstack([fast, history]).T * weights @ history

    def _search(self, band: Floats) -> None:
        self._unsearched.append(band[:, : len(self.prior.groups)])
        self._n_periods += 1
        if self._n_periods % round(SEARCH_EVERY * self.rate / self.period):
            return
        if (blink := find_blink(np.vstack(self._unsearched).T, self.rate)) is not None:
            self.prior = blind_prior(blink, self.layout.null_space)
            self.sums.patterns[0, : len(blink)] = self.prior.templates[0]
            self._unsearched.clear()
