"""Turn learnt eye and heart components into the filters that the cleaner runs."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rtclean.base.arrays import Floats
from rtclean.cleaning.artifact import NEVER, Tracking
from rtclean.inference.eyes import CLEAR, Eyes
from rtclean.inference.gates import fit_tracking, resting_power
from rtclean.inference.heart import Heart
from rtclean.inference.signals import Signals, covariance, unbiased_weights


@dataclass(frozen=True, eq=False)
class Estimator:
    """The parts of an `ArtifactFilter` that hold numbers, in the units of `Signals.data`."""

    patterns: Floats
    weights: Floats
    tracking: Tracking | None = None


def linear(signals: Signals, eyes: Eyes, heart: Heart) -> Estimator:
    """The fixed matrix with the least mean squared error, were each source's variance constant."""
    n_sensors, n_eye = signals.n_sensors, eyes.patterns.shape[1]
    data, trust = signals.broadband, eyes.trust
    weights = _unbiased(signals, eyes, heart)
    courses = weights[:n_eye] @ data
    resting = resting_power(courses, signals.rate, 0.15)
    gains = (1 - resting / np.diag(covariance(courses, trust))).clip(0)
    weights[:n_eye] *= (gains * (eyes.contrast > CLEAR if eyes.learnt else 1))[:, None]

    total = covariance(data, trust)
    total[:n_sensors, :n_sensors] = heart.background
    total[:n_sensors, :n_sensors] += (
        heart.patterns @ covariance(heart.courses, trust) @ heart.patterns.T
    )
    total[np.diag_indices_from(total)] *= 1.001
    shared = data @ (heart.courses * trust).T / trust.sum()
    weights[n_eye:] = np.linalg.solve(total, shared).T
    return Estimator(np.hstack([eyes.patterns[:n_sensors], heart.patterns]), weights)


def tracked(signals: Signals, eyes: Eyes, heart: Heart, cortex: Floats) -> Estimator:
    """Unbiased filters, and the levels by which the cleaner tells events from rest."""
    weights = _unbiased(signals, eyes, heart)
    patterns = np.hstack([eyes.patterns[: signals.n_sensors], heart.patterns])
    return Estimator(patterns, weights, fit_tracking(signals, eyes, heart, weights, cortex))


def _unbiased(signals: Signals, eyes: Eyes, heart: Heart) -> Floats:
    """Filters (n_sources, n_rows): the eyes' use the EOG, the heart's the sensors alone."""
    parts = (
        unbiased_weights(eyes.patterns, eyes.background),
        unbiased_weights(heart.patterns, heart.background),
    )
    return np.vstack([np.pad(p, [(0, 0), (0, len(signals.data) - p.shape[1])]) for p in parts])


def stand_in_precision(background: Floats, patterns: Floats) -> Floats:
    """The sensors' precision were the artifacts very large, so that stand-ins keep their fields."""
    precision = np.linalg.inv(background)
    matched = precision @ patterns
    gram = patterns.T @ matched
    return precision - matched @ np.linalg.solve(gram + 1e-3 * np.diag(np.diag(gram)), matched.T)


def with_steady(estimator: Estimator, patterns: Floats, weights: Floats) -> Estimator:
    """Add sources that are always open, and followed at any speed."""
    tracking = estimator.tracking
    if tracking:
        settings = {
            "ecg_response": 0.0,
            "holds": 1.0,
            "urgencies": 1.0,
            "bandwidths": NEVER,
            "ceilings": NEVER,
            "thresholds": 1 / NEVER,
        }
        settings |= dict.fromkeys(("resting_power", "resting_fast_power"), 1e-18)  # (1 nA·m)²
        changes: dict[str, Any] = {}
        for name, value in settings.items():
            old = getattr(tracking, name)
            changes[name] = np.concatenate([old, np.full((len(weights), *old.shape[1:]), value)])
        # A source that sits on one sensor stands for that sensor's jumps, which are then no fault.
        lone = (patterns**2 > 0.8 * np.sum(patterns**2, axis=0)).any(axis=1)
        changes["jump_limits"] = np.where(lone, NEVER, tracking.jump_limits)
        tracking = replace(tracking, **changes)
    return Estimator(
        np.hstack([estimator.patterns, patterns]), np.vstack([estimator.weights, weights]), tracking
    )


def in_si_units(estimator: Estimator, scale: Floats, per_source: Floats) -> Estimator:
    """Undo the rows' `scale`, and count each source in units of `per_source` of the old."""
    n_sensors = len(estimator.patterns)
    patterns = scale[:n_sensors, None] * estimator.patterns * per_source
    weights = estimator.weights / scale / per_source[:, None]
    if (old := estimator.tracking) is None:
        return Estimator(patterns, weights)
    sensors, leads = scale[:n_sensors], scale[n_sensors:]
    n_eye = len(per_source) - len(old.ecg_response)
    tracking = replace(
        old,
        eog_predictor=leads[: len(old.eog_predictor), None] * old.eog_predictor / sensors,
        ecg_response=old.ecg_response / scale[-1] / per_source[n_eye:, None],
        resting_power=old.resting_power / per_source[:, None] ** 2,
        resting_fast_power=old.resting_fast_power / per_source[:, None] ** 2,
        ceilings=old.ceilings / per_source,
        lead_limits=old.lead_limits * leads,
        jump_limits=old.jump_limits * sensors,
    )
    return Estimator(patterns, weights, tracking)
