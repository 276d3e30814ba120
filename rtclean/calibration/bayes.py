"""Pose a calibration as the papers' problem, and put the answer back in SI units."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from rtclean.base.arrays import Floats, Mask
from rtclean.base.progress import Progress
from rtclean.cortex.inverse import CorticalFilter
from rtclean.errors import warn
from rtclean.forward.cortex import Cortex
from rtclean.inference import hyper, vb
from rtclean.inference.estimates import Estimates
from rtclean.inference.signals import covariance
from rtclean.screening.screened import Screened

TOLERANCE = 1e-5
CONFIDENCE = 0.05  # the default γ0 per sample: the prior weighs a tenth as much as the data
EVOKED_CONFIDENCE = 1.0  # an average has few independent samples, which the fit would soon overrate
FIRST_RESISTANCE = 1000.0  # Ω/m, as in Fujiwara et al. 2009


@dataclass(frozen=True, eq=False)
class CortexPrior:
    """The Gamma hyper-prior of the cortical variances (Fujiwara et al. 2009, Eqs. 8 and 13)."""

    activity: Floats | None  # (n_dipoles,) from 0 to 1
    m0: float | None  # None to select it, and γ0 with it
    gamma0: float | None
    restrict: bool  # to where there is activity


@dataclass(frozen=True, eq=False)
class Solution:
    """Artifact currents are `weights @ [sensors; EOG]`, for rows scaled as `Signals.data`."""

    weights: Floats
    cortex: CorticalFilter
    estimates: Estimates
    notes: list[str]


def solve(
    screened: Screened,
    soundness: Floats,
    cortex: Cortex,
    prior: CortexPrior,
    artifact: Floats,
    wiring: Mask,
    progress: Progress,
) -> Solution:
    """Fit the model with the scaled lead field `artifact`, and a lead for each row of `wiring`."""
    signals = screened.signals
    n_sensors, n_eog = signals.n_sensors, len(wiring)
    scale, eog = signals.scale[: n_sensors + n_eog], slice(n_sensors, n_sensors + n_eog)
    whitener = screened.whitener()
    to_problem = linalg.block_diag(whitener, np.eye(n_eog))
    gain = (whitener / scale[:n_sensors]) @ cortex.lead_field @ cortex.smoothing

    def moments_of(data: Floats, weights: Floats) -> Floats:
        extend = linalg.block_diag(to_problem, 1.0)
        return (
            extend
            @ covariance(np.vstack([data[: len(scale)], np.ones(len(weights))]), weights)
            @ extend.T
        )

    moments, n_times = moments_of(signals.broadband, soundness), float(soundness.sum())
    quiet = moments[: len(gain), : len(gain)]
    if screened.baseline is not None:
        quiet = whitener @ screened.baseline @ whitener.T
    # A noise covariance is often the baseline's own, and would leave the cortex no variance at all.
    given = None if screened.noise is None else 1.0
    base, regularisation = hyper.minimum_norm(quiet, gain, whitener @ artifact, given)
    activity = np.zeros(gain.shape[1]) if prior.activity is None else prior.activity
    used, m0 = (activity > 0) | (not prior.restrict), prior.m0 or 1.0
    one_trial = screened.average is not None and screened.average.shape == signals.data.shape
    usual = n_times * (EVOKED_CONFIDENCE if one_trial else CONFIDENCE)
    problem = vb.Problem(
        moments=moments,
        n_times=n_times,
        cortex=np.ascontiguousarray(gain[:, used]),
        artifact=whitener @ artifact,
        wiring=wiring,
        prior_variance=base * hyper.prior_shape(activity[used], m0),
        confidence=usual if prior.gamma0 is None else prior.gamma0,
        noise=None if screened.noise is None else 1.0,
    )
    diagonal = n_eog and (wiring.sum(axis=1) == 1).all()
    first = FIRST_RESISTANCE / scale[eog, None] * _signs(problem) if diagonal else None
    start, notes = vb.initial_parameters(problem, first), []
    if prior.m0 is None:
        average = screened.average
        response = moments if average is None else moments_of(average, np.ones(average.shape[1]))
        search = hyper.Search(base, None if prior.activity is None else activity[used], response)
        choice, settled = search.run(problem, start, progress)
        problem, start, m0 = choice.problem, choice.fit.parameters, choice.m0
        notes.append(f"Selected m0 = {m0:.4g} and gamma0 = {problem.confidence:g}.")
        if not (settled and choice.balanced):
            notes[-1] += (
                " The search has not settled" if choice.balanced else " None balances the prior"
            )
            notes[-1] += ": check the prior and the baseline, or give m0."
            warn(notes[-1])
    fit = vb.fit(problem, start, tolerance=TOLERANCE, progress=progress)
    if fit.last_gain > TOLERANCE:
        warn(
            f"The fit has not converged in {len(fit.free_energy) - 1} iterations: the free energy "
            f"still gains {fit.last_gain:.1e} per sample and channel, against a tolerance of "
            f"{TOLERANCE:.0e}. Raise gamma0, or calibrate on a longer recording."
        )

    found = fit.parameters
    inverse = (
        cortex.smoothing[:, used]
        @ fit.cortical_filter(problem.cortex)
        @ whitener
        / scale[:n_sensors]
    )
    shape, variance = np.zeros((2, len(used)))
    shape[used], variance[used] = problem.prior_variance / base, found.cortex_variance
    smoothing = cortex.smoothing.tocoo()
    noise = found.sensor_noise if screened.noise is None else np.diag(screened.noise)
    resistance = found.eog_model[:, :-1] * scale[eog, None]
    weights = fit.posterior.artifact_filter[:, :-1] @ to_problem
    return Solution(
        weights,
        CorticalFilter(
            weights=inverse,
            lead_field=cortex.lead_field.astype(np.float32),
            sites=cortex.sites,
            whitener=whitener / scale[:n_sensors],
            regularisation=regularisation,
            prior_shape=shape,
            smoothing_places=np.array(smoothing.coords, np.int32),
            smoothing_values=smoothing.data,
        ),
        Estimates(
            resistance=resistance,
            bias=signals.mean[eog] + found.eog_model[:, -1] * scale[eog],
            artifact_variance=found.artifact_variance,
            cortex_variance=variance,
            sensor_noise=noise * scale[:n_sensors] ** 2,
            eog_noise=found.eog_noise * scale[eog] ** 2,
            free_energy=fit.free_energy,
            converged=bool(fit.last_gain <= TOLERANCE),
            base_variance=base,
            m0=float(m0),
            gamma0=float(problem.confidence),
        ),
        notes,
    )


def _signs(problem: vb.Problem) -> Floats:
    """Which way round each lead is, from its covariance with each source's field."""
    n_sensors = len(problem.cortex)
    return np.sign(problem.moments[n_sensors:-1, :n_sensors] @ problem.artifact)
