"""Check a model that was read from a file. The compiled loop trusts every shape and index."""

from dataclasses import astuple
from typing import Any

import numpy as np

from rtclean.base import limits
from rtclean.base.methods import DISTURBANCES, STRENGTHS
from rtclean.cleaning.artifact import ArtifactFilter, Background, Sums, Tracking
from rtclean.cleaning.filters import asked_for
from rtclean.cleaning.stimulation import stimulation_of
from rtclean.cortex.inverse import CorticalFilter
from rtclean.errors import RtcleanError
from rtclean.estimator.constants import ECG_STAGES
from rtclean.estimator.network import N_EYE
from rtclean.estimator.prior import Prior
from rtclean.estimator.span import N_HEART
from rtclean.inference.estimates import Estimates
from rtclean.model.contents import Contents


def check_model(model: Contents) -> None:
    """Raises `ValueError`, or whatever a part of the wrong kind gives."""
    artifact, n_channels = model.artifact, len(model.ch_names)
    _check_artifact(artifact, model.ch_types)
    if model.cortex or model.estimates:
        _check_cortex(model.cortex, model.estimates, len(artifact.sensors))
    if len(model.ch_types) != n_channels or n_channels > limits.CHANNELS:
        raise ValueError("its channels make no sense")
    if model.ch_positions is not None:
        _check_shapes((model.ch_positions, n_channels, 3))
    if model.recorded_reference not in (None, *model.ch_names):
        raise ValueError("its reference is none of its channels")
    if not 0 < model.sfreq <= limits.RATE:
        raise ValueError("its rate makes no sense")
    texts = model.ch_names, model.ch_types, model.notes, artifact.current_names
    made = (origin := model.origin) and (origin.source, origin.recorded or "", origin.version)
    if not all(
        isinstance(text, str) for part in (*texts, [model.method], made or ()) for text in part
    ):
        raise ValueError("its names are not text")
    try:
        asked_for(*astuple(model.filters)).suited(model.ch_names, model.ch_types, model.sfreq)
        stimulation_of(*astuple(model.stimulation)).check(model.sfreq, bool(artifact.tracking))
    except RtcleanError as error:
        raise ValueError("its filters make no sense") from error


def _check_artifact(artifact: ArtifactFilter, ch_types: list[str]) -> None:
    (n_sensors, n_sources), n_leads = artifact.patterns.shape, len(artifact.leads)
    _check_shapes(
        (artifact.sensors, n_sensors),
        (artifact.leads, n_leads),
        (artifact.weights, n_sources, n_sensors + n_leads),
        (artifact.offset, max(n_sources, 1)),
        (artifact.readout, len(artifact.current_names), n_sources),
        (artifact.spread, n_sensors + n_leads),
        (artifact.precision, n_sensors, n_sensors),
    )
    n_left_out = len(artifact.left_out)
    _check_shapes(
        (artifact.left_out, n_left_out),
        (artifact.interpolation, n_left_out, n_sensors if n_left_out else 0),
    )
    _check_indices(
        np.concatenate([artifact.sensors, artifact.leads, artifact.left_out]), len(ch_types)
    )
    if not set(artifact.remove) <= set(DISTURBANCES if artifact.tracking else ()):
        raise ValueError("it is to remove what cannot be removed")
    n_rows = n_sensors + n_leads
    _check_background(artifact.background, n_sensors, n_rows)
    n_seeing = n_rows - (n_leads > 0 and ch_types[artifact.leads[-1]] == "ecg")  # the eyes
    if artifact.strength not in STRENGTHS or not isinstance(artifact.fitted_with, str | None):
        raise ValueError("its strength or its network makes no sense")
    if artifact.own_network:
        artifact.own_network.check()
    if artifact.prior or artifact.sums or artifact.tracking:
        n_eye = _check_learning(artifact.prior, artifact.sums, n_sensors, n_rows, n_seeing)
        if artifact.tracking:
            _check_tracking(artifact.tracking, n_eye, n_rows, n_seeing)
            if artifact.n_tracked > n_sources or len(artifact.tracking.readout) > len(
                artifact.readout
            ):
                raise ValueError("its sources do not agree")


def _check_background(background: Background, n_sensors: int, n_rows: int) -> None:
    powers = background.noise, background.power, background.residual_power
    _check_shapes(
        (background.scale, n_rows),
        (background.fields, 2, n_rows, background.fields.shape[2]),
        *((part, 2, n_rows) for part in powers),
        (background.null_space, n_sensors, background.null_space.shape[1]),
    )
    if min(np.min(powers), background.scale.min()) <= 0:
        raise ValueError("its sensors have no variance")


def _check_tracking(tracking: Tracking, n_eye: int, n_rows: int, n_seeing: int) -> None:
    eyes, heart, n_heart = tracking.eyes, tracking.heart, min(len(tracking.heart.patterns), N_HEART)
    _check_shapes(
        *((part, n_eye, n_seeing) for part in (eyes.patterns, eyes.fields, eyes.weights)),
        *((part, n_eye) for part in (eyes.noise, eyes.seconds, eyes.heights)),
        *((eyes.precision, n_seeing, n_seeing), (eyes.late, 2, n_seeing)),
        (np.array([eyes.size, eyes.overlap], float), 2),
        *((part, n_heart, n_rows) for part in (heart.patterns, heart.weights)),
        *((heart.resting, 2, n_heart), (heart.response, n_heart, ECG_STAGES + 1)),
        (tracking.readout, 2 + n_heart, n_eye + n_heart),
    )
    levels = heart.resting, eyes.noise, eyes.precision.diagonal(), np.array([eyes.size], float)
    if not all((part > 0).all() for part in levels):
        raise ValueError("its levels are not positive")


def _check_learning(
    prior: Prior | None, sums: Sums | None, n_sensors: int, n_rows: int, n_seeing: int
) -> int:
    """Returns the number of the eyes' directions."""
    if not (prior and sums and 0 < (n_eye := len(prior.templates)) <= N_EYE):
        raise ValueError("what it has learnt is not whole")
    _check_indices(prior.groups, 2)
    eyes, heart, noise, n_stages = sums.eyes, sums.heart, sums.noise, ECG_STAGES + 1
    _check_shapes(
        *((part, n_sensors) for part in (prior.groups, prior.reference)),
        (prior.templates, n_eye, n_sensors),
        *((part, n_sensors, n_sensors) for part in (prior.cortex, prior.rigid, prior.scattered)),
        *((prior.precisions, 2, n_sensors, n_sensors), (prior.gaze, 2, n_sensors)),
        (np.array([prior.chest, prior.cortex_share, prior.frontal_cost], float), 3),
        *((eyes.covariances, 3, n_seeing, n_seeing), (eyes.seconds, 3), (eyes.late, n_seeing + 1)),
        *((part, n_eye, n_seeing) for part in (eyes.patterns, eyes.weights)),
        *(
            (eyes.size, 1),
            (eyes.cortical, n_eye + 1, n_sensors),
            (eyes.shares, n_eye, prior.groups.max() + 1, 4),
        ),
        *((heart.seconds, 1), (heart.moments, n_rows + n_stages, n_stages)),
        *((heart.resting, 2, N_HEART), (heart.patterns, N_HEART, n_rows)),
        *((noise.times, 2), (noise.sizes, 2), (noise.spreads, n_rows)),
        *((noise.residuals, 2, n_rows), (noise.covariances, 2, n_rows, n_rows)),
        *((noise.factors, 2, n_rows, noise.factors.shape[2]), (sums.powers, N_EYE + N_HEART)),
    )
    return n_eye


def _check_cortex(cortex: CorticalFilter | None, found: Estimates | None, n_sensors: int) -> None:
    if not cortex or not found or not 0 < cortex.regularisation < np.inf:
        raise ValueError("its cortex is not whole")
    sites = cortex.sites
    n_sites, n_dipoles = int(sites.sizes.sum()), len(sites.vertices) * sites.n_axes
    _check_shapes(
        (cortex.weights, n_dipoles, n_sensors),
        (cortex.lead_field, n_sensors, n_dipoles),
        (cortex.whitener, len(cortex.whitener), n_sensors),
        *((part, n_dipoles) for part in (cortex.prior_shape, found.cortex_variance)),
        (cortex.even.variances, n_dipoles),
        (cortex.even.whitener, len(cortex.even.whitener), n_sensors),
        (cortex.even.resting, n_sensors, n_sensors),
        (cortex.smoothing_places, 2, len(cortex.smoothing_values)),
        *((part, n_sites) for part in (sites.vertices, sites.parcels)),
        *((part, n_sites, 3) for part in (sites.points, sites.normals)),
        (sites.triangles, len(sites.triangles), 3),
    )
    _check_indices(cortex.smoothing_places, n_dipoles)
    _check_indices(sites.triangles, n_sites)
    _check_indices(sites.sizes, limits.DIPOLES + 1)
    _check_indices(sites.vertices, 10**7)
    _check_indices(sites.parcels, len(sites.parcel_names))


def _check_shapes(*expected: tuple[Any, ...]) -> None:
    if any(array.shape != tuple(shape) for array, *shape in expected):
        raise ValueError("its arrays do not agree in size")


def _check_indices(indices: Any, count: int) -> None:
    if indices.dtype.kind != "i" or not ((indices >= 0) & (indices < count)).all():
        raise ValueError("it refers to channels or sites that it does not have")
