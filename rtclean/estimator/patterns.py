"""The eyes' patterns and spatial filters, from running covariances of eye events and of the rest.

The network's masks say which frames are which. *Rows* are the sensors and then the EOG channels.
Everything here is a smooth function of the sums, and what would take several rounds to converge
gets one round an update. docs/method.md has the equations.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from rtclean.base.arrays import Floats
from rtclean.base.matrices import add_products, diagonal, inverse
from rtclean.estimator.network import ANY, HORIZONTAL, N_EYE, RESTLESS, VERTICAL
from rtclean.estimator.prior import Prior, members

FRAME_RATE = 64.0  # Hz
BRAIN_MEMORY = 40.0  # s without eye events
EYE_MEMORY = 3.0  # s within eye events
CORTEX_WORTH = 0.3  # s of data that a uniform cortex stands for, as the background's prior
TEMPLATE_WORTH = 0.05, 0.13, 0.15  # the same for each direction's template
LATE_WORTH = 0.04  # the same for a blink that has no late field
UNSURE = 0.05  # s within eye events, after which half of the doubt about a pattern is gone
#: Added to the background, as shares of its power. A filter that is built on the data alone
#: amplifies whatever they happened to lack: a uniform cortex, sensor noise, and the common mode.
#: More sensors can lack more, so the first grows with their number.
GUARD, SENSOR_NOISE, COMMON_NOISE = 0.3, 0.03, 0.8
LOADING = 0.2  # more sensor noise, for the filters alone: nulling the cortex would amplify it
#: The same for the cortex near the eyes, where the cap tells it from a blink; and the share of it
#: passing the blink's filter at which that is halved. A filter that cannot null it nulls the blink.
FRONTAL_GUARD, FRONTAL_COST = 8.0, 0.07
GAIN_ERROR = 0.05, 0.01  # the same for the error of a blink on a sensor, and on an EOG channel
UNKNOWN = 24.0  # the same for a blink, and for what has not been measured of a pattern
#: The same for an EOG channel that is louder between eye events than in them. It then holds events
#: that were missed, and a filter which used it to cancel noise would go on hiding them.
MISSED = 1000.0
#: The shares of a measured pattern's power that are expected beside the template's 1: the eyes'
#: dipoles turned, dipoles about the orbits, and errors of each sensor's gain or position.
SHARES = 2.0, 0.1, 0.04
FIRMNESS = 2.0, 2.0, 2.0, 50.0  # of those and of the cortex's, in dimensions of a pattern
PATTERN_NOISE = 0.008  # s: about how long the background takes to change, in a pattern's error
KINDS = [VERTICAL, HORIZONTAL, VERTICAL]  # of the events from which each direction is learnt
TINY = 1e-9


class Frames(NamedTuple):
    """What the step leaves for learning."""

    samples: Floats  # (n_frames, n_rows) band-passed, less each row's own fault
    sizes: Floats  # (n_frames, 3) the power of the background, of the frame, and of its eye sources
    masks: Floats  # (n_frames, N_MASKS)
    late: Floats  # (n_frames,) the blink's source in the band, after the late field's low-pass


@dataclass(frozen=True, eq=False)
class EyeSums:
    """Learning changes them in place. Frames are in units of the background's size."""

    covariances: Floats  # (3, n_rows, n_rows) of vertical events, horizontal ones, and the rest
    seconds: Floats  # (3,) that each stands for
    late: Floats  # (n_rows + 1,) in vertical events: `Frames.late` times each row, and itself
    size: Floats  # (1,) the background's latest power
    patterns: Floats  # (n_eye, n_rows) where the power iteration has got to
    weights: Floats  # the same for their filters
    cortical: Floats  # (n_eye + 1, n_sensors) the cortex's share of each, and of the late field
    shares: Floats  # (n_eye, n_groups, 4) the same for the explanations of each pattern

    def scale(self, factors: Floats) -> None:
        """Make each of the three kinds stand for so many times as much data."""
        self.covariances[:] *= factors[:, None, None]
        self.seconds[:] *= factors
        self.late[:] *= factors[VERTICAL]


@dataclass(frozen=True, eq=False)
class EyeFilters:
    """Each direction is what the earlier ones lack."""

    patterns: Floats  # (n_eye, n_rows) as measured, of unit length on the sensors
    fields: Floats  # the same less the cortex's share: G, and F in the EOG's rows
    weights: Floats  # (n_eye, n_rows): each passes its pattern, and nulls the others
    noise: Floats  # (n_eye,) the deviation of each filter's output, over the background's
    seconds: Floats  # (n_eye,) of events from which each was learnt
    heights: Floats  # (n_eye,) about the size of those events, over the `noise`
    precision: Floats  # (n_rows, n_rows) of a background of unit power, with eye events
    size: float  # the background's power
    #: (2, n_rows) the blink's late field: as measured, and less the cortex's share. Its course is
    #: the low-passed source, less `overlap` times the source, which the first pattern holds.
    late: Floats
    overlap: float


def first_eye_sums(prior: Prior, n_rows: int) -> EyeSums:
    """The eyes' statistics before any sample."""
    patterns = np.pad(prior.templates, [(0, 0), (0, n_rows - len(prior.groups))])
    shares = np.tile([*SHARES, prior.cortex_share], (len(patterns), len(members(prior)), 1))
    empty = np.zeros((3, n_rows, n_rows)), np.zeros(3), np.zeros(n_rows + 1)
    cortical = np.zeros((len(patterns) + 1, len(prior.groups)))
    return EyeSums(*empty, np.array([CORTEX_WORTH]), patterns, patterns.copy(), cortical, shares)


def add_frames(sums: EyeSums, frames: Frames, forgets: bool = True) -> None:
    """A sum forgets only as new evidence comes, so closed eyes cost nothing of a pattern."""
    samples, masks = frames.samples / np.sqrt(frames.sizes[:, :1]), frames.masks.astype(float)
    whole, own = (frames.sizes[:, 1:] / frames.sizes[:, :1]).T
    known = -np.expm1(-sums.seconds[ANY] / 2)  # with no background, a mask is a guess
    calm = 1 - known**4 * masks[:, RESTLESS]  # muscle and movement must leave no trace
    sums.size[:] = frames.sizes[:, 0].min()
    for kind in range(3):
        if kind == ANY:
            weights = counted = calm**4 * (1 - masks[:, ANY]) / (1 + whole / 4) / FRAME_RATE
            kept = np.exp(-forgets * weights.sum() / BRAIN_MEMORY)
        else:
            counted = known * calm * masks[:, kind] ** 3 / FRAME_RATE
            weights = counted / np.sqrt(1 + own)  # the peaks count most, but no wild one alone
            kept = np.exp(-forgets * counted.sum() / EYE_MEMORY)
        sums.seconds[kind] = kept * sums.seconds[kind] + counted.sum()
        add_products(sums.covariances[kind], kept, samples, weights)
        if kind == VERTICAL:
            late = frames.late / np.sqrt(frames.sizes[:, 0])
            sums.late[:] = kept * sums.late + weights * late @ np.column_stack([samples, late])


def eye_filters(
    prior: Prior, sums: EyeSums, null_space: Floats, due: Iterable[int] = range(N_EYE)
) -> EyeFilters:
    """It moves the last four of the `sums` on. The directions that are `due` get an F-step."""
    n_sensors, (n_eye, n_rows) = len(prior.groups), sums.patterns.shape
    background, seconds = _background(prior, sums), sums.seconds[KINDS[:n_eye]]
    doubts, patterns, weights = UNSURE / (UNSURE + seconds), sums.patterns, sums.weights
    guarded = _guarded(prior, sums, background, doubts[0])
    solved = _solver(prior, guarded, doubts[0])
    # The common mode and the EOG count for a direction as far as its share of them is measured.
    n_free = n_rows - n_sensors + 1
    axes, noise = np.eye(n_free + n_eye, n_rows, n_sensors - 1), np.ones(n_eye)
    axes[0, :n_sensors] = prior.reference
    matched = solved(axes)
    for k in range(n_eye * patterns.any()):
        pattern, own = _measured(prior, sums, k), n_free + k
        pattern -= weights[:k] @ pattern @ patterns[:k]
        patterns[k] = axes[own] = pattern / np.linalg.norm(pattern[:n_sensors])
        matched[own], slack = solved(axes[own]), np.zeros(len(axes))
        doubt = doubts[: k + 1].max()  # or it takes what an earlier one has yet to learn of the EOG
        unknown = np.append(doubts[k] ** 2, doubt**2 * (patterns[k, n_sensors:] ** 2 + doubt**2))
        slack[:n_free] = 1 / (UNKNOWN * n_sensors * unknown)
        errors = inverse((matched @ axes.T + np.diag(slack + TINY))[: own + 1, : own + 1])
        weights[k], noise[k] = errors[-1] @ matched[: own + 1], np.sqrt(errors[-1, -1])
    doubt = doubts[:2].max()
    free = [1 + UNKNOWN * doubt, *[UNKNOWN * doubts[0] ** 2 + doubt] * (n_free - 1)]
    sizes = np.append(free, UNKNOWN / 4 ** np.arange(n_eye))
    precision = inverse(guarded + axes.T * (n_sensors * sizes) @ axes)

    late, overlap = _late(sums, n_sensors)
    fields = np.vstack([patterns, late])
    for k in (k for k in due if k < n_eye and prior.cortex_share):
        split = [k] if k else [k, n_eye]  # the late field goes with the blink's
        sums.cortical[split] = _f_step(prior, sums, background, k, fields[split, :n_sensors])
    fields[:, :n_sensors] -= sums.cortical
    fields[:, :n_sensors] -= fields[:, :n_sensors] @ null_space @ null_space.T
    seen = np.array([weights[k] @ sums.covariances[KINDS[k]] @ weights[k] for k in range(n_eye)])
    heights = seen / (seconds + UNSURE) / (noise * np.sqrt(n_sensors))
    known = noise, seconds, heights, precision, float(sums.size[0]), np.array([late, fields[-1]])
    return EyeFilters(patterns.copy(), fields[:-1], weights.copy(), *known, overlap)


def _background(prior: Prior, sums: EyeSums) -> Floats:
    """The background's covariance, scaled to a power of one on a sensor."""
    n_sensors, total = len(prior.groups), sums.covariances[ANY].copy()
    sensors = total[:n_sensors, :n_sensors]
    sensors += CORTEX_WORTH * n_sensors * prior.cortex
    diagonal(total)[n_sensors:] += CORTEX_WORTH
    total *= n_sensors / (sensors.trace() - prior.reference @ sensors @ prior.reference)
    return total


def _guarded(prior: Prior, sums: EyeSums, background: Floats, doubt: float) -> Floats:
    """Until the blink's pattern is known, the filters must not hang on its details."""
    n_sensors, total = len(prior.groups), background.copy()
    sensors, own = total[:n_sensors, :n_sensors], diagonal(total)
    sensors += GUARD * n_sensors ** (3 / 2) * prior.cortex
    sensors += CORTEX_WORTH * n_sensors * doubt * prior.scattered
    sensors += COMMON_NOISE * n_sensors * prior.reference[:, None] * prior.reference
    errors = np.repeat(GAIN_ERROR, [n_sensors, len(total) - n_sensors])
    own += SENSOR_NOISE + n_sensors * errors * sums.patterns[0] ** 2
    own[n_sensors:] += (_missed(sums) * background.diagonal())[n_sensors:]
    return total


def _solver(prior: Prior, guarded: Floats, doubt: float) -> Callable[[Floats], Floats]:
    """It divides by the covariance that the filters minimise. `doubt` is about the blink.

    Faults are sought without the cortex near the eyes, which would explain any frontal pop.
    """
    count, total = len(prior.groups), guarded.copy()
    share = (1 - doubt) * FRONTAL_GUARD / (1 + (prior.frontal_cost / FRONTAL_COST) ** 2)
    total[:count, :count] += share * count * prior.frontal
    diagonal(total)[:] += LOADING
    root = linalg.cho_factor(total.T, overwrite_a=True, check_finite=False)
    return lambda fields: linalg.cho_solve(root, fields.T, check_finite=False).T


def _missed(sums: EyeSums) -> Floats:
    """For each row, from 0 if its eye events stand out to `MISSED` if they are its quiet times."""
    powers = sums.covariances.diagonal(0, 1, 2) / (sums.seconds[:, None] + TINY) + TINY
    return MISSED * (powers[ANY] / powers.sum(axis=0)) ** 3


def _measured(prior: Prior, sums: EyeSums, k: int) -> Floats:
    """The rows' regression on a filter's output within its events: a step of a power iteration."""
    template, weights = prior.templates[k], sums.weights[k]
    pattern = sums.covariances[KINDS[k]] @ weights + TINY * sums.patterns[k]
    worth = TEMPLATE_WORTH[k] * len(template) * template @ weights[: len(template)]
    seen, doubt = abs(pattern @ weights), UNSURE * len(template) * TEMPLATE_WORTH[k]
    pattern[: len(template)] += worth * template
    pattern[len(template) :] *= 1 + abs(worth) / (seen + doubt)  # the template says nothing of them
    return pattern


def _late(sums: EyeSums, n_sensors: int) -> tuple[Floats, float]:
    """The regression of what the patterns leave on the late course, and that course's `overlap`."""
    products, power, blink = sums.late[:-1], sums.late[-1], sums.weights[0]
    shared, worth = blink @ products, LATE_WORTH * n_sensors
    overlap = shared / (blink @ sums.covariances[VERTICAL] @ blink + worth)
    products = products - overlap * sums.covariances[VERTICAL] @ blink
    products -= sums.weights @ products @ sums.patterns
    return products / (max(power - overlap * shared, 0) + worth), float(overlap)


def _f_step(prior: Prior, sums: EyeSums, background: Floats, k: int, fields: Floats) -> Floats:
    """The part of a measured pattern that the eyes do not explain. It stays in the data.

    Brain activity that follows the eyes exactly ends up in the same pattern, where no statistic of
    time can find it. Each explanation is a Gaussian, and the evidence sets their weights.
    `fields` are the pattern, and any others to be split under the same weights. They are changed.
    """
    n_sensors = len(prior.groups)
    events, seconds = sums.covariances[KINDS[k]], sums.seconds[KINDS[k]]
    height = (events.diagonal()[:n_sensors].mean() + UNSURE) / (seconds + UNSURE)
    seen = sums.weights[k] @ events @ sums.weights[k] / n_sensors + TEMPLATE_WORTH[k]
    error = PATTERN_NOISE * (1 / height + SHARES[1] * height) / seen
    for rows, shares in zip(members(prior), sums.shares[k], strict=True):
        block = np.s_[:n_sensors, :n_sensors] if len(rows) == n_sensors else np.ix_(rows, rows)
        common, scale = prior.reference[rows], n_sensors / len(rows)
        measured = fields[0, rows] - common * (common @ fields[0, rows])
        length, template = np.linalg.norm(measured) + 1e-30, prior.templates[k, rows]
        measured, template = measured / length, template / (np.linalg.norm(template) + 1e-30)
        gains = np.diag(measured**2 + SHARES[1] / len(rows))
        kinds = [prior.rigid[block], prior.scattered[block], gains, prior.cortex[block]]
        weights = shares * [scale, scale, 1, scale]
        other = weights[3] * kinds[3] + error / len(rows) * background[block]
        diagonal(other)[:] += SENSOR_NOISE * error / len(rows)
        total = other + sum(map(np.multiply, weights[:3], kinds))
        precision = inverse(total + np.outer(template, template) + np.outer(common, common))
        matched = precision @ (measured - measured @ template * template)
        kept = np.vstack([length * matched, fields[1:, rows] @ precision]) @ other
        fields[:, rows] = kept - np.outer(kept @ common, common)
        shown = weights * [matched @ kind @ matched for kind in kinds]
        free = weights * [np.vdot(precision, kind) for kind in kinds]
        expected = np.multiply(FIRMNESS, [*SHARES, prior.cortex_share])
        shares[:] = (shares * shown + expected) / (free + FIRMNESS)
    return fields
