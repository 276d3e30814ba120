"""Learn this person's eye lead fields from the calibration, with the physics as the prior.

Each round estimates the eyes' time courses, compares the stretches where they are active with
those where they rest, and keeps the ocular part of the patterns that tell the two apart.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, ndimage

from rtclean.base.arrays import Floats, Mask
from rtclean.inference.events import families, pattern_of
from rtclean.inference.evidence import EyePhysics, PatternPrior
from rtclean.inference.signals import Signals, covariance, unbiased_weights

BAND = 1.3, 15.0  # Hz: where blinks and saccades stand out most
WINDOW = 0.1  # s, deviation of the window that measures activity
ROUNDS = 4
CORTEX_WEIGHT = 3.0  # see Signals.regularised
# Contrast is a component's power when the eyes are active over its power when they rest. Choosing
# the stretches by that very power gives brain activity alone a contrast of 2 to 4.
PRESENT = 5.0  # of the strongest component, or the calibration holds no usable eye activity
CLEAR = 4.0  # of any other, or it is not told from brain activity with confidence
# Gaze moves in steps, whose power lies mostly below BAND. So a component is also clear if its power
# in the first of these bands, over that in the second, is SLOW times that of the remaining signal.
GAZE_BANDS, SLOW = ((0.4, 1.5), (4.0, 15.0)), 3.0
LIKE_A_BLINK = 0.7  # cosine
LONE = 0.7  # share of the power on one sensor
NEW_DIRECTION = 0.6  # share of a template pattern that the learnt ones must miss for it to be added


@dataclass(frozen=True, eq=False)
class Eyes:
    """Eye components, strongest first, over the sensors and the EOG leads."""

    patterns: Floats  # (n_sensors + n_eog, n_eye)
    background: Floats  # covariance of all but the eyes
    contrast: Floats  # (n_eye,); 1 for a component that comes from the template
    slowness: Floats  # (n_eye,); about 1 for brain activity
    soundness: Floats  # (n_times,) near 0 where something other than eyes and brain dominates

    @property
    def learnt(self) -> bool:
        """False if the calibration showed too little, and the template stands in."""
        return bool(self.contrast[0] > PRESENT)

    @property
    def clear(self) -> Mask:
        """The components that the calibration told from brain activity."""
        is_gaze = np.arange(len(self.contrast)) < 2
        return (self.contrast > CLEAR) | (is_gaze & (self.slowness > SLOW))


def fit_eyes(signals: Signals, physics: EyePhysics, cortex: Floats) -> Eyes:
    """`cortex` is the sensors' covariance under a uniformly active cortex."""
    n_sensors, n_rows = signals.n_sensors, signals.n_sensors + signals.n_eog
    slow = signals.band(*BAND, of=signals.data[:n_rows])
    priors = [PatternPrior(part, physics, cortex) for part in signals.modalities]
    most = int(np.clip(sum(prior.basis.shape[1] for prior in priors) // 3, 1, 3))
    right, forward, up = signals.confine(physics.conjugate).T
    template = np.column_stack([up + forward / 2, right, forward - up / 2])

    def smooth(power: Floats) -> Floats:
        return ndimage.gaussian_filter1d(power, WINDOW * signals.rate)

    sensors = slow[:n_sensors]
    total = np.einsum("st,st->t", sensors, sensors)

    def explained(fields: Floats, courses: Floats, tolerance: float) -> Floats:
        """Near 1 where the fit leaves no more than ordinary brain activity and its own error."""
        fitted = np.sum(courses * (fields.T @ fields @ courses), axis=0)
        misfit = smooth(total + fitted - 2 * np.sum(courses * (fields.T @ sensors), axis=0))
        allowed = 4 * np.median(misfit) + tolerance * smooth(fitted)
        return 1 / (1 + (misfit / allowed) ** 4)

    main = _main_fields(priors, n_sensors)
    plausible = explained(main, main.T @ sensors, 0.5)
    if np.max(template[:, 0] ** 2) < LONE * np.sum(template[:, 0] ** 2):
        # The eyes reach several of these sensors, so what shows on one alone is a fault of its own.
        power, one = smooth(total), smooth(np.max(sensors**2, axis=0))
        plausible /= 1 + ((one - LONE * power).clip(0) / np.median(power)) ** 4
    soundness = plausible
    courses = _first_courses(slow, priors, most, n_sensors, plausible)
    # Rare blinks weigh too little to shape the first fits, which would then reject them.
    seed = _plain_blinks(signals, sensors, template[:, 0])
    is_blink = explained(seed, seed.T @ sensors, 0.1) if seed.size else np.zeros(len(total))
    for remaining in reversed(range(ROUNDS)):
        for _ in range(2):
            weighted = courses * soundness
            fields = sensors @ weighted.T @ np.linalg.pinv(courses @ weighted.T)
            soundness = plausible * np.maximum(explained(fields, courses, 0.1), is_blink)

        power = smooth(courses**2)
        activity = np.max(power / (1.5 * np.quantile(power, 0.3, axis=1, keepdims=True)), axis=0)
        resting = soundness / (1 + (activity / 2) ** 2)
        active = (
            soundness * activity**2 / (activity**2 + 16) / (1 + activity / 300)
        )  # none dominates
        resting, active = resting / resting.sum(), active / active.sum()
        background = signals.regularised(
            covariance(signals.broadband[:n_rows], resting), cortex, CORTEX_WEIGHT
        )

        contrast, patterns, unexplained = _contrast(slow, courses, active, resting)
        n_learnt = min(most, max(2, np.sum(contrast > CLEAR)))
        if not remaining and contrast[0] <= PRESENT:
            n_learnt = 0
        contrast, patterns = contrast[:n_learnt], patterns[:, :n_learnt]
        n_independent = 200 / signals.rate / np.sum(active**2)
        for pattern, strength in zip(patterns.T, contrast, strict=True):
            error = unexplained * strength / max(strength - 1, 0.3) ** 2 / n_independent
            for prior in priors:
                rows = prior.rows
                pattern[rows] = prior.ocular_part(pattern[rows], error[np.ix_(rows, rows)])
        if n_learnt:
            background += _lead_errors(
                slow, patterns[:, :1], background, active - resting, n_sensors
            )

        if remaining or not n_learnt:  # keep every ocular direction in the running
            patterns = _complete(patterns, template, background, most, 1e-3)
        else:  # add upward or sideways gaze, if the calibration had none
            patterns = _complete(patterns, template[:, :2], background, most, NEW_DIRECTION)
        courses = np.linalg.solve(background, patterns).T @ slow
    contrast = np.append(contrast, np.ones(patterns.shape[1] - n_learnt))
    slowness = _slowness(signals, patterns, background, soundness)
    return Eyes(patterns, background, contrast, slowness, soundness)


def _plain_blinks(signals: Signals, sensors: Floats, template: Floats) -> Floats:
    """The pattern (n_sensors, 1) of two or more events like the template's blink, if any."""
    expected = signals.against_average(template[:, None])
    best, likeness = sensors[:, :0], LIKE_A_BLINK
    for peaks in families((expected.T @ sensors)[0], sensors, signals.rate):
        seen = signals.against_average(pattern := pattern_of(sensors, peaks))
        cosine = abs(np.sum(seen * expected)) / np.linalg.norm(seen) / np.linalg.norm(expected)
        if len(peaks) > 1 and cosine > likeness:
            best, likeness = pattern, float(cosine)
    return best


def _slowness(signals: Signals, patterns: Floats, background: Floats, soundness: Floats) -> Floats:
    """Each component's ratio of slow to fast power, over the median sensor's without the eyes."""
    weights = unbiased_weights(patterns, background)
    others = (np.eye(len(patterns)) - patterns @ weights)[: signals.n_sensors]
    rows = signals.project(np.vstack([weights, others[:: 1 + len(others) // 32]]))
    slow, fast = (signals.band(*band, of=rows) ** 2 @ soundness for band in GAZE_BANDS)
    ocular, others = np.split(slow / fast, [len(weights)])
    return ocular / np.median(others)


def _main_fields(priors: list[PatternPrior], n_sensors: int) -> Floats:
    """An orthonormal basis of the few main ocular fields of each modality."""
    parts = []
    for prior in priors:
        vectors = np.linalg.eigh(prior.rigid + 0.1 * prior.scattered + 0.1 * prior.reference)[1]
        main = (
            prior.basis
            @ vectors[:, -int(np.clip(len(vectors) // 2, min(3, len(vectors) - 1) or 1, 7)) :]
        )
        parts.append(np.zeros((n_sensors, main.shape[1])))
        parts[-1][prior.rows] = main
    return np.hstack(parts)


def _first_courses(
    slow: Floats, priors: list[PatternPrior], count: int, n_sensors: int, weights: Floats
) -> Floats:
    """The main time courses of what physics alone assigns to the eyes, and the EOG's."""
    wiener, sensors = np.zeros((n_sensors, n_sensors)), slow[:n_sensors]
    for prior in priors:
        eye = prior.rigid + 0.1 * prior.scattered
        others = prior.cortex + prior.reference + 0.1 * np.eye(len(eye)) / len(eye)
        share = np.linalg.solve(0.2 * eye + others, eye)
        wiener[np.ix_(prior.rows, prior.rows)] = prior.basis @ share.T @ prior.basis.T
    main = np.linalg.eigh(wiener @ covariance(sensors, weights) @ wiener.T)[1][:, -count:]
    return np.vstack([main.T @ wiener @ sensors, slow[n_sensors:]])


def _contrast(
    slow: Floats, courses: Floats, active: Floats, resting: Floats
) -> tuple[Floats, Floats, Floats]:
    """Mix the courses so as to set active and resting stretches furthest apart.

    Returns each mixture's contrast, its pattern, and the covariance of what they leave unexplained.
    The resting stretches measure, and so take out, the brain activity that leaks into a course.
    """
    when_active, at_rest = covariance(courses, active), covariance(courses, resting)
    at_rest += 1e-9 * np.diag(np.diag(at_rest))  # leads may be copies of each other
    contrast, mixing = linalg.eigh(when_active, at_rest)
    contrast, mixing = contrast[::-1], mixing[:, ::-1]
    shared = slow @ (courses * active).T @ mixing
    leaked = slow @ (courses * resting).T @ mixing
    unexplained = covariance(slow, active) - shared / np.maximum(contrast, 1e-6) @ shared.T
    return contrast, (shared - leaked) / np.maximum(contrast - 1, 0.3), unexplained


def _lead_errors(
    slow: Floats, pattern: Floats, background: Floats, excess: Floats, n_sensors: int
) -> Floats:
    """Extra noise for leads that disagree with the sensors more when the eyes move than at rest."""
    matched = np.linalg.solve(background[:n_sensors, :n_sensors], pattern[:n_sensors])
    course = matched.T @ slow[:n_sensors] / np.sum(matched * pattern[:n_sensors])
    errors = (slow[n_sensors:] - pattern[n_sensors:] @ course) ** 2 @ excess
    return np.diag(np.append(np.zeros(n_sensors), errors.clip(0)))


def _complete(
    learnt: Floats, template: Floats, background: Floats, room: int, novelty: float
) -> Floats:
    """Add template directions that the learnt ones miss, and make all orthonormal against noise."""
    n_sensors = len(template)
    # A template pattern says nothing about the leads. These rows make the filter ignore them.
    on_leads = background[n_sensors:, :n_sensors] @ np.linalg.solve(
        background[:n_sensors, :n_sensors], template
    )
    root = np.linalg.cholesky(background)
    basis = np.linalg.qr(np.linalg.solve(root, learnt))[0]
    spare = np.linalg.solve(root, np.vstack([template, on_leads]))
    spare /= np.linalg.norm(spare, axis=0)
    preference = np.array([1.0, 0.99, 0.3])[: spare.shape[1]]  # blinks, sideways gaze, the rest
    while basis.shape[1] < room:
        missed = spare - basis @ (basis.T @ spare)
        shares = np.linalg.norm(missed, axis=0)
        best = np.argmax(shares * preference)
        if shares[best] <= novelty:
            break
        basis = np.column_stack([basis, missed[:, best] / shares[best]])
    return root @ basis
