"""Pose a calibration as the papers' problem, and put the answer back in SI units."""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from rtclean.arrays import Floats, Mask
from rtclean.errors import RtcleanWarning
from rtclean.filters import CorticalFilter, Estimates
from rtclean.forward.cortex import Cortex
from rtclean.inference import vb
from rtclean.inference.signals import Signals, covariance
from rtclean.progress import Progress

TOLERANCE = 1e-5
CONFIDENCE = 0.05  # the default γ0 per sample: the prior weighs a tenth as much as the data
FIRST_RESISTANCE = 1000.0  # Ω/m, as in Fujiwara et al. 2009


@dataclass(frozen=True, eq=False)
class CortexPrior:
    """The Gamma hyper-prior of the cortical variances (Fujiwara et al. 2009, Eqs. 8 and 13)."""

    activity: Floats  # (n_dipoles,) from 0 to 1
    m0: float
    gamma0: float | None


@dataclass(frozen=True, eq=False)
class Solution:
    """Artifact currents are `weights @ [sensors; EOG]`, for rows scaled as `Signals.data`."""

    weights: Floats
    cortex: CorticalFilter
    estimates: Estimates


def solve(
    signals: Signals,
    soundness: Floats,
    cortex: Cortex,
    prior: CortexPrior,
    artifact: Floats,
    wiring: Mask,
    progress: Progress,
) -> Solution:
    """Fit the model with the scaled lead field `artifact`, and a lead for each row of `wiring`."""
    n_sensors, n_eog = signals.n_sensors, len(wiring)
    scale, eog = signals.scale[: n_sensors + n_eog], slice(n_sensors, n_sensors + n_eog)
    whitener = _whitener(signals)
    to_problem = linalg.block_diag(whitener, np.eye(n_eog))
    moments = to_problem @ covariance(signals.broadband[: len(scale)], soundness) @ to_problem.T
    gain = (whitener / scale[:n_sensors]) @ cortex.lead_field @ cortex.smoothing

    rank, n_times = len(whitener), float(soundness.sum())
    base = _baseline_variance(moments[:rank, :rank], gain, whitener @ artifact)
    problem = vb.Problem(
        moments=linalg.block_diag(moments, 1.0),  # the data are centred, which u then makes up for
        n_times=n_times,
        cortex=gain,
        artifact=whitener @ artifact,
        wiring=wiring,
        prior_variance=base * (1 + (prior.m0 - 1) * prior.activity**2),
        confidence=CONFIDENCE * n_times if prior.gamma0 is None else prior.gamma0,
    )
    diagonal = n_eog and (wiring.sum(axis=1) == 1).all()
    start = FIRST_RESISTANCE / scale[eog, None] * _signs(problem) if diagonal else None
    fit = vb.fit(problem, start, tolerance=TOLERANCE, progress=progress)
    if fit.last_gain > TOLERANCE:
        warnings.warn(
            f"The fit has not converged in {len(fit.free_energy) - 1} iterations: the free energy "
            f"still gains {fit.last_gain:.1e} per sample and channel, against a tolerance of "
            f"{TOLERANCE:.0e}. Raise gamma0, or calibrate on a longer recording.",
            RtcleanWarning,
            stacklevel=4,
        )

    found = fit.parameters
    inverse = cortex.smoothing @ fit.cortical_filter(gain) @ whitener / scale[:n_sensors]
    resistance = found.eog_model[:, :-1] * scale[eog, None]
    weights = fit.posterior.artifact_filter[:, :-1] @ to_problem
    return Solution(
        weights,
        CorticalFilter(
            weights=inverse,
            lead_field=cortex.lead_field.astype(np.float32),
            vertices=np.concatenate(cortex.vertices),
            sizes=np.array([len(part) for part in cortex.vertices]),
            kind=cortex.kind,
            subject=cortex.subject,
        ),
        Estimates(
            resistance=resistance,
            bias=signals.mean[eog] + found.eog_model[:, -1] * scale[eog],
            artifact_variance=found.artifact_variance,
            cortex_variance=found.cortex_variance,
            sensor_noise=found.sensor_noise * scale[:n_sensors] ** 2,
            eog_noise=found.eog_noise * scale[eog] ** 2,
            free_energy=fit.free_energy,
            converged=bool(fit.last_gain <= TOLERANCE),
            m0=float(prior.m0),
            gamma0=float(problem.confidence),
        ),
    )


def _whitener(signals: Signals) -> Floats:
    """Orthonormal rows that span the data, less the EEG's common mode: its reference is unknown."""
    blocks = []
    for part in signals.modalities:
        basis = part.basis
        constant = basis.sum(axis=0)
        if part.has_reference and np.linalg.norm(constant) > 0.1:
            basis = basis @ linalg.null_space(constant[None])
        blocks.append(np.zeros((basis.shape[1], signals.n_sensors)))
        blocks[-1][:, part.rows] = basis.T
    return np.vstack(blocks)


def _baseline_variance(moments: Floats, cortex: Floats, artifact: Floats) -> float:
    """The uniform variance at which the cortex has the data's power, away from the artifact."""
    away = np.linalg.svd(artifact)[0][:, min(artifact.shape[1], len(artifact) // 2) :]
    return float(np.trace(away.T @ moments @ away) / np.sum((away.T @ cortex) ** 2))


def _signs(problem: vb.Problem) -> Floats:
    """Which way round each lead is, from its covariance with each source's field."""
    n_sensors = len(problem.cortex)
    return np.sign(problem.moments[n_sensors:-1, :n_sensors] @ problem.artifact)
