"""A learner's parameters as a model's filter, in SI units; and a background for a fixed filter."""

import copy
from dataclasses import replace

import numpy as np

from rtclean.base.arrays import Floats, Indices
from rtclean.cleaning.artifact import ArtifactFilter, Background, Parameters
from rtclean.estimator.constants import NEVER
from rtclean.inference.estimates import Estimates
from rtclean.inference.learning import N_FACTORS, Learner

EYE_NAMES, HEART_NAMES = ["eye_horizontal", "eye_vertical"], ["heart_1", "heart_2", "heart_3"]
HEADROOM = 8.0  # a source's variance over the background's, so that no blink is a disturbance


def filter_of(
    learner: Learner, sensors: Indices, leads: Indices, spread: Floats, common: Floats | None = None
) -> ArtifactFilter:
    """With a copy of its sums. `common` is how much of each source the common mode has shown."""
    (background, tracking), n_sensors = learner.parameters, len(sensors)
    fields, scale = tracking.patterns, background.scale
    if common is not None:  # a source that has no field yet must stay empty
        fields = fields + np.outer(common * fields.any(axis=1), tracking.reference)
    units = source_units(learner.parameters)[:, None]
    total = np.einsum("brf,bsf->rs", *[background.fields[:, :n_sensors]] * 2, optimize=True)
    total += np.diag(background.noise.sum(axis=0)[:n_sensors])
    return ArtifactFilter(
        sensors=sensors,
        leads=leads,
        patterns=(fields * scale / units)[:, :n_sensors].T,
        weights=tracking.weights / scale * units,
        offset=np.zeros(len(fields)),
        readout=tracking.readout / units.T,
        current_names=EYE_NAMES + HEART_NAMES[: len(tracking.ecg_response)],
        spread=spread,
        precision=np.linalg.inv(total) / np.outer(scale[:n_sensors], scale[:n_sensors]),
        tracking=tracking,
        background=background,
        prior=learner.prior,
        sums=copy.deepcopy(learner.sums),
    )


def source_units(parameters: Parameters) -> Floats:
    """For each source, the A·m of a template dipole whose field is as strong."""
    tracking = parameters.tracking
    lengths = np.linalg.norm(tracking.patterns[:, : len(parameters.background.null_space)], axis=1)
    units = np.linalg.norm(tracking.readout, axis=0)
    units[: tracking.n_eye] = units[0] * lengths[: tracking.n_eye] / (lengths[0] or 1)
    return np.where(units > 0, units, 1.0)


def own_estimates(found: Estimates, tracked: ArtifactFilter, bias: Floats) -> Estimates:
    """With the F, variances and noise that clean, in place of those of the cortex's fit.

    `bias` (n_eog,) is u. Further dipoles keep their own figures.
    """
    assert tracked.tracking
    assert tracked.sums
    tracking, background, n_sensors = tracked.tracking, tracked.background, len(tracked.sensors)
    units = source_units(Parameters(background, tracking))
    eog = slice(n_sensors, n_sensors + len(bias))
    powers = np.delete(tracked.sums.powers, range(tracking.n_eye, 3))[: len(units)]
    variances = np.append(powers * units**2, found.artifact_variance[len(units) :])
    resistance = np.zeros((len(bias), len(variances)))
    resistance[:, : len(units)] = (tracking.patterns * background.scale)[:, eog].T / units
    noise = background.residual_power.sum(axis=0) * background.scale**2
    return replace(
        found,
        resistance=resistance,
        bias=bias,
        artifact_variance=variances,
        sensor_noise=noise[:n_sensors],
        eog_noise=noise[eog],
    )


def stand_in_precision(background: Floats, patterns: Floats) -> Floats:
    """The sensors' precision were the artifacts very large, so that stand-ins keep their fields."""
    precision = np.linalg.inv(background)
    matched = precision @ patterns
    gram = patterns.T @ matched
    return precision - matched @ np.linalg.solve(gram + 1e-3 * np.diag(np.diag(gram)), matched.T)


def assumed_background(precision: Floats, spread: Floats, patterns: Floats) -> Background:
    """For a fixed filter that has only these parts of an `ArtifactFilter`.

    They hold both bands together and a wide margin, so only large disturbances will stand out.
    """
    scale = spread[: len(precision)]
    total = np.linalg.inv(precision * np.outer(scale, scale))
    noise = unique = 1 / np.diag(precision) / scale**2
    for _ in range(4):  # a factor analysis
        root = np.sqrt(noise)
        values, vectors = np.linalg.eigh(total / np.outer(root, root))
        fields = root[:, None] * vectors * np.sqrt((values - 1).clip(0))
        fields = fields[:, -N_FACTORS - patterns.shape[1] :]
        noise = np.maximum(np.diag(total) - np.sum(fields**2, axis=1), 0.3 * unique)
    patterns = patterns / scale[:, None]
    sizes = np.maximum(np.sqrt(np.mean(patterns**2, axis=0)), 1e-30)
    fields = np.hstack([fields, np.sqrt(HEADROOM) * patterns / sizes])
    residual = 1 / np.diag(np.linalg.inv(fields @ fields.T + np.diag(noise)))
    fields, noise, residual = (np.array([part, part]) for part in (fields, noise, residual))
    power, null_space = np.ones_like(noise), np.zeros((len(scale), 0))
    return with_leads(Background(scale, fields, noise, power, residual, null_space), spread)


def with_leads(sensors: Background, spread: Floats) -> Background:
    """From one of the sensors alone. No lead is ever taken to be disturbed."""
    more = (0, 0), (0, len(spread) - len(sensors.null_space))
    powers = sensors.noise, sensors.power, sensors.residual_power
    noise, power, residual = (np.pad(part, more, constant_values=NEVER) for part in powers)
    fields = np.pad(sensors.fields, (*more, (0, 0)))
    return Background(spread, fields, noise, power, residual, sensors.null_space)
