"""Learn this person's eye lead fields from the calibration, with the physics as their prior.

The eyes have three directions: the blink, sideways gaze, and vertical gaze. Each starts from the
template's field. A round then does three things:

1. It estimates each direction's time course, and from those when the eyes are active or at rest.
2. It regresses the sensors on each course, active less resting. The resting stretches measure, and
   so take out, the brain activity that leaks into a course.
3. It keeps the ocular part of that pattern (`evidence.py`). A direction that the calibration hardly
   shows keeps the template's field.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from rtclean.base.arrays import Floats
from rtclean.inference.costs import costs, most_at_rest
from rtclean.inference.events import families, pattern_of
from rtclean.inference.evidence import EyePhysics, PatternPrior
from rtclean.inference.signals import Signals, covariance, unbiased_weights

DIRECTIONS = "blinks", "sideways gaze", "vertical gaze"
BLINK, SIDEWAYS, VERTICAL = range(3)

BAND = 1.2, 15.0  # Hz: where blinks and saccades stand out most
WINDOW = 0.1  # s, deviation of the window that measures power: about a blink
ROUNDS = 3
SENSORS_EACH = 3  # that a direction needs, or the eyes would take up too much of what they see
CORTEX_WEIGHT = 3.0  # see Signals.regularised
FINAL_CORTEX_WEIGHT = 5.5  # for the cleaner's filters, which meet brain states that this lacked
TEMPLATE_ERROR = 0.5  # of the sensors' power, as noise: a filter for a template must not be sharp
STRAY_POWER = 0.3  # of the background's, by which real eyes' fields depart from the template's
LIKE_A_BLINK = 0.7  # cosine between the template and a family of events
# A course's activity is its power over its resting level.
QUIET = 0.3  # the quantile of its power that stands for rest, at two thirds of the mean
RESTING, ACTIVE, EXTREME = 2.0, 6.0, 300.0  # activities: half resting, half active, half ignored
ALONE = 3.0  # times the others' activity, for a glance to be more than a leak of theirs
MISFIT, PATTERN_ERROR = 4.0, 0.1  # of the usual misfit, and of the eyes' power: more is not eyes
INDEPENDENT = 200.0  # values a second that the regression's error is reckoned with
# Contrast is a course's power when active over that at rest. Choosing the stretches by that very
# power gives brain activity alone a contrast of 2 to 4.
CLEAR = 4.5  # from here on a direction counts as seen, and its pattern beats the template's


@dataclass(frozen=True, eq=False)
class Eyes:
    """The first few `DIRECTIONS`, over the sensors and the EOG leads."""

    patterns: Floats  # (n_sensors + n_eog, n_eye); each has only what the earlier ones lack
    background: Floats  # covariance of all but the eyes
    contrast: Floats  # (n_eye,)
    trust: Floats  # (n_times,) near 0 where something other than eyes and brain dominates

    @property
    def seen(self) -> list[str]:
        """The directions that the calibration showed clearly."""
        return [name for name, size in zip(DIRECTIONS, self.contrast, strict=False) if size > CLEAR]

    @property
    def learnt(self) -> bool:
        """False if it showed too few blinks, and the template stands in."""
        return DIRECTIONS[BLINK] in self.seen


def fit_eyes(signals: Signals, physics: EyePhysics, cortex: Floats) -> Eyes:
    """`cortex` is the sensors' covariance under a uniformly active cortex."""
    n_sensors, n_rows = signals.n_sensors, signals.n_sensors + signals.n_eog
    slow, broadband = signals.band(*BAND, of=signals.data[:n_rows]), signals.broadband[:n_rows]
    single = slow.astype(np.float32)  # enough for the regressions, in half the time
    priors = [PatternPrior(part, physics, cortex) for part in signals.modalities]
    template = _template(signals, physics, slow[:n_sensors])
    patterns, contrast = np.pad(template, [(0, signals.n_eog), (0, 0)]), np.ones(template.shape[1])
    at_rest = covariance(broadband, np.ones(slow.shape[1]))

    for done in range(ROUNDS):
        background = signals.regularised(at_rest, cortex, CORTEX_WEIGHT, 0.05)
        known = slice(n_rows if done else n_sensors)  # the template says nothing of the leads
        courses = _in_turn(patterns[known], background[known, known]) @ slow[known]
        if len(courses) > SIDEWAYS:
            # Its course stays the template's. Left free, it drifts to whatever else is active.
            blunt = signals.regularised(at_rest, cortex, CORTEX_WEIGHT, TEMPLATE_ERROR)
            pair = np.column_stack([patterns[:n_sensors, BLINK], template[:, SIDEWAYS]])
            weights = unbiased_weights(pair, blunt[:n_sensors, :n_sensors])
            courses[SIDEWAYS] = weights[1] @ slow[:n_sensors]
        trust = _trust(slow[:n_sensors], patterns[:n_sensors], signals.rate)
        active, resting = _stretches(courses, trust, signals.rate)

        fields, own = patterns[:n_sensors], background[:n_sensors, :n_sensors]
        cost = costs(signals, fields, _in_turn(fields, own), cortex)
        most = most_at_rest(signals, fields, cost, slow[:n_sensors])
        least = np.sum(courses**2 * active, axis=1) / most  # the contrast, if the eyes never rest

        for k, course in enumerate(courses):
            earlier = unbiased_weights(patterns[known, :k], background[known, known])
            others = np.eye(n_rows)  # takes the earlier directions out
            others[:, known] -= patterns[:, :k] @ earlier
            contrast[k], pattern, error = _regress(
                single, others, course, active[k], resting, signals.rate
            )
            contrast[k] = max(contrast[k], least[k])
            for prior in priors:
                rows = prior.rows
                pattern[rows] = prior.ocular_part(pattern[rows], error[np.ix_(rows, rows)])
            # A faint blink may yet grow clear as its filter improves.
            usable = contrast[k] >= CLEAR or (k == BLINK and done < ROUNDS - 1)
            patterns[:, k] = pattern if usable else _ignoring_leads(template[:, k], background)
        at_rest = covariance(broadband, resting)
        at_rest += _lead_errors(
            slow, patterns[:, :1], background, active[BLINK] - resting, n_sensors
        )

    background = signals.regularised(at_rest, cortex, FINAL_CORTEX_WEIGHT, 0.02)
    if (contrast[: SIDEWAYS + 1] < CLEAR).any():
        background[:n_sensors, :n_sensors] += _pattern_errors(
            priors, patterns[:n_sensors], background
        )
    root = np.linalg.cholesky(background)  # make the directions' noise independent
    return Eyes(
        root @ np.linalg.qr(np.linalg.solve(root, patterns))[0], background, contrast, trust
    )


def _template(signals: Signals, physics: EyePhysics, sensors: Floats) -> Floats:
    """The directions (n_sensors, n_eye) that the sensors have room for, each of unit length.

    Blinks that plainly look like the template's take its place. On a headband they are all that
    tells the eyes from a loose electrode.
    """
    rank = sum(part.basis.shape[1] for part in signals.modalities)
    right, forward, up = signals.confine(physics.likeliest(signals.modalities)).T
    template = np.column_stack([up + forward / 2, right, forward - up / 2])
    template = template[:, : max(1, rank // SENSORS_EACH)]
    expected, likeness = signals.against_average(template[:, :1]), LIKE_A_BLINK
    for peaks in families((expected.T @ sensors)[0], sensors, signals.rate):
        seen = signals.against_average(pattern := pattern_of(sensors, peaks))
        cosine = abs(np.sum(seen * expected)) / np.linalg.norm(seen) / np.linalg.norm(expected)
        if len(peaks) > 1 and cosine > likeness:
            template[:, :1], likeness = pattern, float(cosine)
    return template / np.linalg.norm(template, axis=0)


def _in_turn(patterns: Floats, background: Floats) -> Floats:
    """Filters (n_eye, n_rows) that each pass one pattern, and null the earlier ones."""
    count = patterns.shape[1]
    return np.array([unbiased_weights(patterns[:, : k + 1], background)[k] for k in range(count)])


def _smoothed(power: Floats, rate: float) -> Floats:
    return ndimage.gaussian_filter1d(power, WINDOW * rate)


def _trust(sensors: Floats, patterns: Floats, rate: float) -> Floats:
    """Near 1 where the patterns leave no more than ordinary brain activity and their own error."""
    fitted = _smoothed(np.sum((np.linalg.qr(patterns)[0].T @ sensors) ** 2, axis=0), rate)
    misfit = _smoothed(np.einsum("st,st->t", sensors, sensors), rate) - fitted
    return 1 / (1 + (misfit / (MISFIT * np.median(misfit) + PATTERN_ERROR * fitted)) ** 4)


def _stretches(courses: Floats, trust: Floats, rate: float) -> tuple[Floats, Floats]:
    """Weights that each sum to 1: where each course is active, and where all of them rest."""
    power = _smoothed(courses**2, rate)
    activity = power / (1.5 * np.quantile(power, QUIET, axis=1, keepdims=True))
    resting = trust / (1 + (activity.max(axis=0) / RESTING) ** 2)
    active = trust / (1 + (ACTIVE / activity) ** 2) / (1 + activity / EXTREME)
    if len(courses) > SIDEWAYS:
        others = np.delete(activity, SIDEWAYS, axis=0).max(axis=0)
        active[SIDEWAYS] /= 1 + (ALONE * others / activity[SIDEWAYS]) ** 2
    return active / active.sum(axis=1, keepdims=True), resting / resting.sum()


def _regress(
    data: Floats, mixing: Floats, course: Floats, active: Floats, resting: Floats, rate: float
) -> tuple[float, Floats, Floats]:
    """The course's contrast, its pattern in `mixing @ data`, and that one's error covariance."""
    loud, quiet = course**2 @ active, course**2 @ resting
    gained = max(loud - quiet, 0.3 * quiet)  # a course with no contrast must not divide by zero
    shared, leaked = (course * [active, resting]).astype(data.dtype) @ data.T @ mixing.T
    unexplained = mixing @ covariance(data, active) @ mixing.T - np.outer(shared, shared) / loud
    n_independent = INDEPENDENT / rate / np.sum(active**2)
    return (
        float(loud / quiet),
        (shared - leaked) / gained,
        unexplained * loud / gained**2 / n_independent,
    )


def _pattern_errors(priors: list[PatternPrior], patterns: Floats, background: Floats) -> Floats:
    """How real eye fields may depart from the template's. A filter must not hang on that."""
    errors = np.zeros((len(patterns), len(patterns)))
    for prior in priors:
        block = np.ix_(prior.rows, prior.rows)
        power = np.trace(
            prior.basis.T
            @ background[block]
            @ prior.basis
            @ (np.eye(len(prior.reference)) - prior.reference)
        )
        errors[block] = STRAY_POWER * power * prior.basis @ prior.scattered @ prior.basis.T
    beyond = np.eye(len(patterns)) - patterns @ np.linalg.pinv(patterns)
    return beyond @ errors @ beyond


def _lead_errors(
    slow: Floats, blink: Floats, background: Floats, excess: Floats, n_sensors: int
) -> Floats:
    """Further noise, for leads that disagree with the sensors more in a blink than at rest."""
    weights = unbiased_weights(blink[:n_sensors], background[:n_sensors, :n_sensors])
    errors = (slow[n_sensors:] - blink[n_sensors:] @ (weights @ slow[:n_sensors])) ** 2 @ excess
    return np.diag(np.append(np.zeros(n_sensors), errors.clip(0)))


def _ignoring_leads(pattern: Floats, background: Floats) -> Floats:
    """A pattern of the sensors, with the rows for the leads that make its filter ignore them."""
    n = len(pattern)
    return np.append(pattern, background[n:, :n] @ np.linalg.solve(background[:n, :n], pattern))
