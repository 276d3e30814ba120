"""The slow half of the estimator: it adds to the running sums, and updates the filters."""

import copy
from collections import deque
from collections.abc import Iterable

import numpy as np

from rtclean.base.arrays import Floats
from rtclean.cleaning.artifact import Layout, Lessons, Parameters, Sums, Tracking
from rtclean.cleaning.background import (
    NoiseLearner,
    background_of,
    covariances,
    first_noise_sums,
    follow_levels,
)
from rtclean.estimator.constants import look_stride
from rtclean.estimator.heart import add_beats, first_heart_sums, heart_filters
from rtclean.estimator.network import ANY, N_EYE, VERTICAL
from rtclean.estimator.patterns import FRAME_RATE, add_frames, eye_filters, first_eye_sums
from rtclean.estimator.prior import Prior, blind_prior
from rtclean.estimator.span import BAND, FAST_BAND, N_HEART
from rtclean.inference.blinks import find_blink

PERIOD, ROWS_A_SECOND = 0.4, 300  # s between updates; more if there are so many rows
#: The directions that get an F-step in each update of a cycle. Heart and background change slowly,
#: so after the first few they are updated once in a cycle.
TURNS, N_EAGER = ((), (0,), (1,), (0,), (2,)), 10
LEARNT = 0.25  # s within blinks, after which the pattern is the person's
#: In s, when a model meets a new stream: of vertical eye events, horizontal ones, and the rest.
KEPT = 3.0, 3.0, 5.0
LOUDEST = 30.0  # times a usual signal's power: no head gives more, so it teaches no heartbeat
SEARCHED, SEARCH_EVERY = 30.0, 3.0  # s, where the blink's pattern must come from the data alone


def first_sums(prior: Prior, layout: Layout) -> Sums:
    """The running statistics before any sample."""
    n_rows = len(layout.scale)
    eyes, heart = first_eye_sums(prior, n_rows - layout.has_ecg), first_heart_sums(n_rows)
    return Sums(eyes, heart, first_noise_sums(prior, layout), np.zeros(N_EYE + N_HEART))


def loosened(sums: Sums) -> Sums:
    """A copy that is worth a few seconds of a new stream, whose cap may sit otherwise."""
    sums = copy.deepcopy(sums)
    share = KEPT[ANY] / max(sums.noise.times[1], KEPT[ANY])
    sums.noise.times[:] *= share
    sums.noise.covariances[:] *= share
    sums.eyes.scale(KEPT / np.maximum(sums.eyes.seconds, KEPT))
    return sums


def updated(
    prior: Prior,
    sums: Sums,
    layout: Layout,
    last: Parameters | None = None,
    due: Iterable[int] = range(N_EYE),
) -> Parameters:
    """The parameters after one more iteration on `sums`. `due` is as for `eye_filters`.

    The heart and the background of any `last` parameters are kept.
    """
    n_sensors, eyes = len(prior.groups), eye_filters(prior, sums.eyes, layout.null_space, due)
    if last:
        heart, background = last.tracking.heart, last.background
    else:
        total, size = covariances(prior, sums.noise, layout.has_ecg), np.exp(sums.noise.sizes[0])
        fast, nulled = total[1, :n_sensors, :n_sensors], eyes.patterns[:, :n_sensors]
        heart = heart_filters(prior, sums.heart, layout.n_heart, fast, size, nulled)
        heights = np.sqrt(np.sum(heart.response @ sums.heart.gram * heart.response, axis=1))
        rooms = (
            np.pad(eyes.patterns.T, [(0, int(layout.has_ecg)), (0, 0)]),
            heights * heart.patterns.T,
        )
        background = background_of(prior, sums.noise, layout, total, *rooms)
    fields = np.vstack([eyes.fields[:, :n_sensors], heart.patterns[:, :n_sensors]])
    return Parameters(prior, background, Tracking(eyes, heart, readout(prior, fields, layout)))


def readout(prior: Prior, fields: Floats, layout: Layout) -> Floats:
    """The named currents from the sources; with no physics, volts at the worst electrode."""
    n_eye = len(fields) - layout.n_heart
    if prior.chest:
        centred = fields - np.outer(fields @ prior.reference, prior.reference)
        heart = np.linalg.norm(centred[n_eye:], axis=1) / prior.chest
        found = np.zeros((len(prior.gaze) + len(heart), len(fields)))
        found[:2, :n_eye], found[2:, n_eye:] = prior.gaze @ centred[:n_eye].T, np.diag(heart)
        return found
    volts = np.abs(fields * layout.scale[: fields.shape[1]]).max(axis=1)
    return np.vstack([np.zeros(len(volts)), np.diag(volts)])


class Learner:
    """A calibration has one that does not forget."""

    def __init__(
        self, prior: Prior, sums: Sums, layout: Layout, sfreq: float, forgets: bool = True
    ) -> None:
        """The learner updates `sums` in place."""
        self.prior, self.sums, self.layout, self._forgets = prior, sums, layout, forgets
        self.rate = sfreq / look_stride(sfreq)
        self.period = round(max(PERIOD, len(layout.scale) / ROWS_A_SECOND) * self.rate)
        self.parameters = updated(prior, sums, layout)
        self.blinks_seen = 0.0  # s within blinks, since it began
        self._noise = NoiseLearner(sums.noise, prior, self.rate, self.period, forgets)
        self._unsearched = deque[Floats](maxlen=round(SEARCHED * self.rate / self.period))
        self._n_periods = 0

    @property
    def knows_blinks(self) -> bool:
        """Whether their pattern is the person's, and no longer the template's."""
        return bool(self.sums.eyes.seconds[VERTICAL] > LEARNT)

    def learn(self, lessons: Lessons) -> Parameters:
        """Take in one period."""
        (frames, traces, notes), sums = lessons, self.sums
        if not (len(frames.masks) and (weights := self._noise.add(traces, notes))):
            return self.parameters
        (trust, shares), seconds = weights, len(notes) / self.rate
        follow_levels(
            sums.heart.resting, notes["powers"] / np.exp(sums.noise.sizes[0]), shares, 0.5
        )
        powers = np.mean(notes["currents"] ** 2, axis=0)
        sums.powers[:] += seconds / sums.noise.times[0] * (powers - sums.powers)
        if self.layout.has_ecg:
            wild = np.mean(traces[:, FAST_BAND] ** 2, axis=1) / LOUDEST
            beats = traces[:, FAST_BAND], notes["ecg"], trust[1] / (1 + wild**2) / self.rate
            add_beats(sums.heart, *beats, self._forgets)
        if self.prior.templates.any():
            add_frames(sums.eyes, frames, self._forgets)
            self.blinks_seen += float(np.sum(frames.masks[:, VERTICAL] ** 2)) / FRAME_RATE
        else:
            self._search(traces[:, BAND, : len(self.prior.groups)].astype(float))
        self._n_periods = count = self._n_periods + 1
        if self._forgets or count < len(TURNS) * N_EAGER:
            last = self.parameters if count % len(TURNS) and count > N_EAGER else None
            self.parameters = updated(
                self.prior, sums, self.layout, last, TURNS[count % len(TURNS)]
            )
        elif not count % (count // N_EAGER):  # sums that only grow change less and less
            self.parameters = updated(self.prior, sums, self.layout)
        return self.parameters

    def _search(self, band: Floats) -> None:
        self._unsearched.append(band - band.mean(axis=1, keepdims=True))
        if (self._n_periods + 1) % round(SEARCH_EVERY * self.rate / self.period):
            return
        if (blink := find_blink(np.vstack(self._unsearched).T, self.rate)) is not None:
            self.prior, eyes = blind_prior(blink, self.layout.null_space), self.sums.eyes
            eyes.patterns[0, : len(blink)] = eyes.weights[0, : len(blink)] = self.prior.templates[0]
            self._unsearched.clear()
