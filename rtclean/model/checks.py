"""Check a model that was read from a file. The compiled loop trusts every shape and index."""

from dataclasses import astuple
from typing import Any

import numpy as np

from rtclean.base import limits
from rtclean.base.methods import DISTURBANCES
from rtclean.cleaning.artifact import ArtifactFilter, Background, Tracking
from rtclean.cleaning.filters import asked_for
from rtclean.cleaning.timing import ECG_STAGES
from rtclean.cortex.inverse import CorticalFilter
from rtclean.errors import RtcleanError
from rtclean.inference.estimates import Estimates
from rtclean.model.contents import Contents


def check_model(model: Contents) -> None:
    """Raises `ValueError`, or whatever a part of the wrong kind gives."""
    artifact, n_channels = model.artifact, len(model.ch_names)
    _check_artifact(artifact, n_channels)
    if model.cortex or model.estimates:
        _check_cortex(model.cortex, model.estimates, len(artifact.sensors))
    if len(model.ch_types) != n_channels or n_channels > limits.CHANNELS:
        raise ValueError("its channels make no sense")
    if model.ch_positions is not None:
        _check_shapes((model.ch_positions, n_channels, 3))
    if not 0 < model.sfreq <= limits.RATE:
        raise ValueError("its rate makes no sense")
    texts = model.ch_names, model.ch_types, model.notes, artifact.current_names
    if not all(isinstance(text, str) for part in (*texts, [model.method]) for text in part):
        raise ValueError("its names are not text")
    try:
        asked_for(*astuple(model.filters)).suited(model.ch_names, model.ch_types, model.sfreq)
    except RtcleanError as error:
        raise ValueError("its filters make no sense") from error


def _check_artifact(artifact: ArtifactFilter, n_channels: int) -> None:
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
        np.concatenate([artifact.sensors, artifact.leads, artifact.left_out]), n_channels
    )
    if not set(artifact.remove) <= set(DISTURBANCES if artifact.tracking else ()):
        raise ValueError("it is to remove what cannot be removed")
    _check_background(artifact.background, n_sensors)
    if artifact.tracking:
        _check_tracking(artifact.tracking, n_sensors, n_leads, n_sources)


def _check_background(background: Background, n_sensors: int) -> None:
    powers = background.noise, background.power, background.residual_power
    _check_shapes(
        (background.fields, 2, n_sensors, background.fields.shape[2]),
        *((part, 2, n_sensors) for part in powers),
        (background.null_space, n_sensors, background.null_space.shape[1]),
    )
    if np.min(powers) <= 0:
        raise ValueError("its sensors have no variance")


def _check_tracking(tracking: Tracking, n_sensors: int, n_leads: int, n_sources: int) -> None:
    n_eog, n_eye = len(tracking.eog_predictor), n_sources - len(tracking.ecg_response)
    levels = tracking.resting_power, tracking.resting_fast_power, tracking.thresholds
    paces = tracking.holds, tracking.urgencies, tracking.bandwidths, tracking.ceilings
    _check_shapes(
        (tracking.eog_predictor, n_eog, n_sensors),
        (tracking.ecg_response, n_sources - n_eye, ECG_STAGES + 1),
        *((part, n_sources, 2) for part in levels),
        *((part, n_sources) for part in paces),
        (tracking.alarms, n_eye, 2),
        (tracking.lead_limits, n_leads),
        (tracking.jump_limits, n_sensors),
    )
    if not (n_eog <= n_leads <= n_eog + 1 and n_eye > 0):
        raise ValueError("its leads and sources do not agree")
    numbers = np.array([tracking.alert_time, tracking.margin, *astuple(tracking.eye_timing)], float)
    if not all((part > 0).all() for part in (*levels, *paces, tracking.alarms, numbers)):
        raise ValueError("its levels and times are not positive")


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
