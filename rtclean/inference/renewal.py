"""Learning, part two: the slow parameters that follow from the running sums and the prior.

Each is a smooth function of the sums, so the output never jumps. What would take several rounds to
converge gets one round a renewal. docs/method.md has the equations.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from rtclean.base.arrays import Floats
from rtclean.cleaning.artifact import Background, Parameters, Sums, Tracking
from rtclean.estimator.constants import ECG_STAGES, FAST_NOISE, NEVER
from rtclean.estimator.prior import Prior, members

SECONDS, SIZE, PRECISION, NEW = range(4)  # the columns of `Sums.evidence`

#: The shares of a measured pattern's power that are expected beside the template's 1: the eyes'
#: dipoles turned, dipoles about the orbits, and errors of each sensor's gain or position.
SHARES = 2.0, 0.1, 0.04
FIRMNESS = 2.0, 2.0, 2.0, 50.0  # of those and of the cortex's, in dimensions of a pattern
PATTERN_NOISE = 0.008  # s: about how long the background takes to change, in the pattern's error
#: Times the measured power: a uniform cortex that is added to it. A filter that is built on the
#: data alone amplifies whatever brain activity they happened to lack.
EYE_GUARD, HEART_GUARD, SENSOR_GUARD = 7.0, 1.0, 1.5
SENSOR_NOISE, GAIN_ERROR = 0.05, 0.07  # the same for a sensor's noise, and a blink's error on it
HEADROOM = 8.0, 1.5, 0.6  # times the background: the size of each kind of eye event
#: The power, over the noise's, at which half is removed: of blinks, horizontal and vertical eye
#: movements, and the heart. It is less for a filter that takes under this share of the brain's.
THRESHOLDS, COSTLY = (0.75, 2.2, 4.5, 4.0), 0.02
SMALL_EVENT = 0.03  # of a blink's power: much less is not worth the brain signal that it costs
NOISY = 30.0  # times the median sensor's residual power is a fault, however long it lasts
VISIBLE_BEAT = 2.0  # times the background: the sensors alone cannot follow a smaller component


class Layout(NamedTuple):
    """What the rows are."""

    scale: Floats  # (n_rows,) their unit, in SI units
    null_space: Floats  # as in `Background`
    has_ecg: bool  # as the last
    n_heart: int


def renew(prior: Prior, sums: Sums, layout: Layout) -> Parameters:
    """It moves the last three of the `sums` on."""
    n_sensors, n_eye, sizes = len(prior.groups), len(prior.templates), np.exp(sums.sizes)
    shapes = _shapes(prior, sums, layout)
    for k in range(n_eye):
        if sums.evidence[k, NEW] > 0.05 * sums.evidence[k, PRECISION] + PATTERN_NOISE:
            sums.evidence[k, NEW] = 0
            _f_step(prior, sums, layout, shapes[0], k)
    whole = np.tensordot(sizes / sizes.sum(), shapes, 1)
    eyes, eye_weights = _eye_filters(prior, sums, layout, whole)
    heart, heart_weights, response = _heart_filters(prior, sums, layout, sizes[1] * shapes[1], eyes)

    # A source is counted in what a uniform cortex of unit power leaks into it.
    patterns, weights = np.vstack([eyes, heart]), np.vstack([eye_weights, heart_weights])
    own = weights[:, :n_sensors]
    leaks = np.sum(own @ prior.cortex * own, axis=1)
    leaks += np.sum(weights[:, n_sensors:] ** 2 * np.diag(whole)[n_sensors:], axis=1) / 10
    leaks = np.sqrt(n_sensors * leaks + 1e-30)[:, None]
    patterns, weights, response = patterns * leaks, weights / leaks, response / leaks[n_eye:]
    tracking = Tracking(
        patterns=patterns,
        weights=weights,
        resting=_resting(sums, patterns[:, :n_sensors], response),
        thresholds=_thresholds(patterns[:, :n_sensors], n_eye),
        ecg_response=response,
        readout=readout(prior, patterns[:, :n_sensors], layout),
        reference=np.append(prior.reference, np.zeros(len(layout.scale) - n_sensors)),
        precisions=precisions(prior, n_sensors * np.diag(shapes[0])[n_sensors:], layout.has_ecg),
    )
    return Parameters(_background(prior, sums, layout, shapes, tracking), tracking)


def resting_covariance(prior: Prior, sums: Sums) -> Floats:
    """Of the sensors without eyes and heart. It has full rank."""
    count = len(prior.groups)
    shapes = sums.covariances[:, :count, :count] + 0.3 * prior.cortex
    shapes = shapes / np.trace(shapes, axis1=1, axis2=2)[:, None, None]
    return np.tensordot(np.exp(sums.sizes), count * shapes + 0.01 * np.eye(count), 1)


def _shapes(prior: Prior, sums: Sums, layout: Layout) -> Floats:
    """The covariances (2, n_rows, n_rows) at rest, with a trace of one over the sensors."""
    n_sensors, shapes = len(prior.groups), sums.covariances.copy()
    leads = np.arange(n_sensors, shapes.shape[1])
    shapes[:, :n_sensors, :n_sensors] += 0.3 * prior.cortex  # worth so many seconds
    if layout.has_ecg:  # nothing predicts it, and its peaks are far above its mean
        own = shapes[:, -1, -1] + 30 / n_sensors
        shapes[:, -1], shapes[:, :, -1] = 0, 0
        shapes[:, -1, -1] = 30 * own
    shapes[:, leads, leads] += 0.3 / n_sensors
    return shapes / np.trace(shapes[:, :n_sensors, :n_sensors], axis1=1, axis2=2)[:, None, None]


def _f_step(prior: Prior, sums: Sums, layout: Layout, shape: Floats, k: int) -> None:
    """The part of a measured pattern that the eyes explain. The cortex's stays in the data.

    Brain activity that follows the eyes exactly ends up in the same pattern, where no statistic of
    time can find it. Each explanation is a Gaussian, and the evidence sets their weights.
    """
    n_sensors, pattern = len(prior.groups), sums.events[k].copy()
    error = PATTERN_NOISE / sums.evidence[k, PRECISION]
    for rows, shares in zip(members(prior), sums.shares[k], strict=True):
        block = slice(None) if len(rows) == n_sensors else np.ix_(rows, rows)
        length, template = np.linalg.norm(pattern[rows]) + 1e-30, prior.templates[k, rows]
        measured, template = pattern[rows] / length, template / np.linalg.norm(template)
        gains = np.diag(measured**2 + 0.1 / len(rows))
        kinds = [prior.rigid[block], prior.scattered[block], gains, prior.cortex[block]]
        weights = shares * [n_sensors / len(rows), n_sensors / len(rows), 1, n_sensors / len(rows)]
        ocular = np.outer(template, template) + sum(map(np.multiply, weights[:3], kinds))
        total = ocular + weights[3] * kinds[3] + np.outer(*[prior.reference[rows]] * 2)
        total += error * n_sensors / len(rows) * shape[:n_sensors, :n_sensors][block]
        total[np.diag_indices_from(total)] += 0.05 * error / len(rows)
        precision = _inverse(total)
        matched = precision @ (measured - (along := measured @ template * template))
        pattern[rows] = length * (along + ocular @ matched)
        shown = weights * [matched @ kind @ matched for kind in kinds]
        free = weights * [np.vdot(precision, kind) for kind in kinds]
        expected = np.multiply(FIRMNESS, [*SHARES, prior.cortex_share])
        shares[:] = (shares * shown + expected) / (free + FIRMNESS)
    sensors = pattern[:n_sensors]
    sensors -= layout.null_space @ (layout.null_space.T @ sensors)
    sensors -= prior.reference * (prior.reference @ sensors)
    pattern[len(pattern) - layout.has_ecg :] = 0
    sums.patterns[k] = pattern / np.linalg.norm(sensors)


def _eye_filters(prior: Prior, sums: Sums, layout: Layout, shape: Floats) -> tuple[Floats, Floats]:
    """Patterns and filters (n_eye, n_rows), each of what the earlier directions lack."""
    n_sensors, n_rows = len(prior.groups), len(layout.scale)
    patterns = sums.patterns[: len(prior.templates)].copy()
    if not patterns.any():
        return patterns, patterns
    unknown = 1 / (1 + sums.evidence[0, PRECISION])
    total, sensors, leads = shape.copy(), slice(n_sensors), slice(n_sensors, None)
    # Until the pattern is known, the filter must not hang on its details.
    total[sensors, sensors] += EYE_GUARD * prior.cortex + 0.3 * unknown * prior.scattered
    total[sensors, sensors] += 100 * np.outer(prior.reference, prior.reference)
    total[np.diag_indices(n_rows)] += SENSOR_NOISE / n_sensors
    total[np.diag_indices(n_rows)] += GAIN_ERROR * (1 + unknown) * patterns[0] ** 2
    weights = np.zeros_like(patterns)
    weights[:, sensors] = _unbiased(patterns[:, sensors], total[sensors, sensors])
    if n_rows > n_sensors + layout.has_ecg:  # the EOG counts for a direction as its F is known
        predictor = np.linalg.solve(total[sensors, sensors], total[sensors, leads])
        doubt = 1 / (1 + (sums.evidence[: len(patterns), [SECONDS]] / 0.1) ** 2)
        patterns[:, leads] += doubt * (patterns[:, sensors] @ predictor - patterns[:, leads])
        weights += (1 - doubt) * (_unbiased(patterns, total) - weights)
    root = np.linalg.cholesky(np.linalg.inv(weights @ total @ weights.T))
    return np.linalg.solve(root, patterns), root.T @ weights


def _unbiased(patterns: Floats, covariance: Floats) -> Floats:
    """The least noisy filters that each pass one pattern, and null the rest."""
    matched = linalg.cho_solve(linalg.cho_factor(covariance, check_finite=False), patterns.T)
    return np.linalg.solve(patterns @ matched, matched.T)


def _heart_filters(
    prior: Prior, sums: Sums, layout: Layout, fast: Floats, eyes: Floats
) -> tuple[Floats, Floats, Floats]:
    """Patterns, filters, and their response to the ECG's recent past: a reduced-rank regression.

    The heart's dipole turns during a beat, so one lead's present value does not predict its field;
    its last few milliseconds nearly do. The cortex is no rival here: it does not follow a beat.
    """
    n_sensors, n_rows, count = len(prior.groups), len(layout.scale), layout.n_heart
    patterns, weights = np.zeros((2, count, n_rows))
    if not count or sums.times[2] < 1:
        return patterns, weights, np.zeros((count, ECG_STAGES + 1))
    cross, gram = sums.heart[:n_sensors] / sums.times[2], sums.heart[n_rows:] / sums.times[2]
    whitener = np.linalg.inv(np.linalg.cholesky(gram + 1e-5 * np.trace(gram) * np.eye(len(gram))))
    noise = n_sensors * fast[:n_sensors, :n_sensors]
    power = np.trace(noise)
    noise[np.diag_indices(n_sensors)] += 0.01 * power / n_sensors
    root = np.linalg.cholesky(noise)
    seen = linalg.solve_triangular(root, cross @ whitener.T, lower=True, check_finite=False)
    left, sizes, right = np.linalg.svd(seen, full_matrices=False)
    chance = 1.5 * n_sensors / (60 * sums.times[2])  # with some 60 independent values a second
    shrunk = sizes[:count] * (1 - (chance / (sizes[:count] ** 2 + 1e-30)) ** 2).clip(0)
    fields, response = (root @ left[:, :count]).T, shrunk[:, None] * right[:count] @ whitener
    fields -= fields @ layout.null_space @ layout.null_space.T
    signs = np.where(np.sum(fields * sums.patterns[3 : 3 + count, :n_sensors], 1) < 0, -1, 1)
    patterns[:, :n_sensors] = fields = signs[:, None] * fields
    sums.patterns[3 : 3 + count] = patterns

    others = np.vstack([prior.reference, eyes[:, :n_sensors]])
    others /= np.linalg.norm(others, axis=1, keepdims=True) + 1e-30
    noise += power * (HEART_GUARD * prior.cortex + 100 * others.T @ others)
    weights[:, :n_sensors] = _unbiased(fields, noise)
    return patterns, weights, signs[:, None] * response


def prominence(sums: Sums, response: Floats) -> Floats:
    """The height of each heart component's beats, over its filter's background."""
    gram = sums.heart[-len(sums.heart.T) :] / max(sums.times[2], 1.0)
    background = np.exp(sums.resting[:, 3 : 3 + len(response)] + sums.sizes[0]).sum(axis=0)
    return np.sqrt(50 * np.sum(response @ gram * response, axis=1) / background)


def _resting(sums: Sums, patterns: Floats, response: Floats) -> Floats:
    """What each source shows at rest, with the share of the cortex that does not vary in time."""
    size, n_eye = np.exp(sums.sizes[0]), len(patterns) - len(response)
    resting = size * np.exp(sums.resting) * [[1.3], [3]]
    eyes = resting[:, :n_eye] + [[size], [FAST_NOISE * size]]
    blink = sums.evidence[0, SIZE] / (sums.evidence[0, SECONDS] + 0.1)
    eyes[0, 0] += SMALL_EVENT * blink**2 / (patterns[0] @ patterns[0] + 1e-30)
    faint = (VISIBLE_BEAT / (prominence(sums, response) + 1e-3)) ** 4
    return np.hstack([eyes, resting[:, 3 : 3 + len(response)] * (1 + faint)]).clip(max=NEVER)


def _thresholds(patterns: Floats, n_eye: int) -> Floats:
    """A source whose filter takes little of the brain's signal may go sooner."""
    costs = np.mean(patterns[:n_eye] ** 2, axis=1)
    eyes = np.multiply(THRESHOLDS[:n_eye], np.clip(costs / COSTLY, 0.01, 1) ** 0.5)
    return np.append(eyes, [THRESHOLDS[3]] * (len(patterns) - n_eye))


def readout(prior: Prior, patterns: Floats, layout: Layout) -> Floats:
    """The named currents from the sources; with no physics, volts at the worst electrode."""
    n_eye = len(patterns) - layout.n_heart
    if prior.chest:
        heart = np.linalg.norm(patterns[n_eye:], axis=1) / prior.chest
        return linalg.block_diag(prior.gaze @ patterns[:n_eye].T, np.diag(heart))
    volts = np.abs(patterns * layout.scale[: patterns.shape[1]]).max(axis=1)
    return np.vstack([np.zeros(len(volts)), np.diag(volts)])


def precisions(prior: Prior, lead_powers: Floats, has_ecg: bool) -> Floats:
    """Of a large event if the eyes make it, and if the cortex does. Only its direction counts."""
    n_sensors, n_eog = len(prior.groups), len(lead_powers) - has_ecg
    both = np.zeros((2, *[n_sensors + len(lead_powers)] * 2))
    both[:, :n_sensors, :n_sensors] = prior.precisions
    leads = np.arange(n_sensors, n_sensors + n_eog)  # only the eyes make an EOG channel large
    both[1, leads, leads] = max(1, n_sensors / 10) / lead_powers[:n_eog]
    return both


def _background(
    prior: Prior, sums: Sums, layout: Layout, shapes: Floats, tracking: Tracking
) -> Background:
    """The main fields of each band's covariance, by one step of a subspace iteration."""
    n_sensors, sizes = len(prior.groups), np.exp(sums.sizes)[:, None]
    power = n_sensors * sizes * np.diagonal(shapes, axis1=1, axis2=2)
    power[:, :n_sensors] = sizes
    total = shapes.copy()
    total[:, :n_sensors, :n_sensors] += SENSOR_GUARD * prior.cortex
    total *= n_sensors * sizes[..., None]
    mapped = total @ sums.factors
    gram = sums.factors.mT @ mapped
    gram += 1e-9 * np.trace(gram, axis1=1, axis2=2)[:, None, None] * np.eye(gram.shape[1])
    cortex = mapped @ np.linalg.inv(np.linalg.cholesky(gram)).mT
    sums.factors[:] = np.linalg.qr(mapped)[0]
    noise = np.diagonal(total, axis1=1, axis2=2) - np.sum(cortex**2, axis=2)

    eyes = sums.patterns[: tracking.n_eye].T * np.sqrt(n_sensors * sizes[0])
    gram = sums.heart[-len(sums.heart.T) :] / max(sums.times[2], 1.0)
    beats = np.sqrt(np.sum(tracking.ecg_response @ gram * tracking.ecg_response, axis=1))
    heart = HEADROOM[0] * beats * tracking.patterns[tracking.n_eye :].T
    lacking = np.zeros((len(eyes), min(layout.null_space.shape[1], 8)))  # more would cost too much
    lacking[:n_sensors] = layout.null_space[:, : lacking.shape[1]]
    free = 100 * np.sqrt(sizes[0]) * np.column_stack([tracking.reference, lacking])
    eyes = eyes * HEADROOM[: tracking.n_eye]
    others = [np.hstack([free, share * eyes, heart]) for share in (1, 0.6)]
    residual = np.exp(sums.residuals) * sizes
    most = NOISY * np.median(residual[:, :n_sensors], axis=1, keepdims=True)
    residual[:, :n_sensors] = residual[:, :n_sensors].clip(max=most)
    if layout.has_ecg:
        residual[:, -1] = power[:, -1] / 3  # within the limit for any beat, and not for more
    fields, noise = np.concatenate([others, cortex], axis=2), noise.clip(0) + 0.03 * power
    return Background(layout.scale, fields, noise, power, residual, layout.null_space)


def _inverse(matrix: Floats) -> Floats:
    """Of a positive definite one."""
    lower = linalg.lapack.dpotri(np.linalg.cholesky(matrix), lower=True)[0]
    return lower + np.tril(lower, -1).T
