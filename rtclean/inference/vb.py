"""The hierarchical variational Bayes fit of Fujiwara et al. 2009, Appendix A.

    B = G_brain J_brain + G_artifact J_artifact + noise        E = F J_eye + u + noise

Without EOG this is VBED; with heart dipoles among the artifact's, the extra-dipole method of
Morishige et al. 2014. The data enter only through their second moments, and the cortex only
through a sensor-sized covariance, so an iteration costs nothing per sample and is linear in
dipoles. Equation numbers are Fujiwara's.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import blas, lapack

from rtclean.base.arrays import Floats, Mask
from rtclean.base.progress import Progress, silent

TOLERANCE = 1e-6  # gain in free energy, per sample and channel, at which the fit has converged
MAX_ITERATIONS = 1000
FLOOR = 1e-10  # no noise variance falls below this share of its signal's


@dataclass(frozen=True, eq=False)
class Problem:
    """Sensors are whitened by type, so that their noise is about spherical."""

    moments: Floats  # mean of z z' for z = [sensors; EOG; 1]
    n_times: float
    cortex: Floats  # (n_sensors, n_dipoles)
    artifact: Floats  # (n_sensors, n_sources)
    wiring: Mask  # (n_eog, n_sources): the entries of F that may differ from zero
    prior_variance: Floats  # (n_dipoles,): ν̄0 of Eq. 13
    confidence: float  # γ0 of the cortex
    artifact_prior: Floats | float = (
        1.0  # the same two for the artifact, which Fujiwara leaves flat
    )
    artifact_confidence: float = 0.0
    noise: float | None = None  # the sensors' noise variance, if it is known


@dataclass(frozen=True, eq=False)
class Parameters:
    """The factors Q_F and Q_α of Eq. 27. Variances are inverse mean precisions."""

    cortex_variance: Floats  # (n_dipoles,)
    artifact_variance: Floats  # (n_sources,)
    sensor_noise: float
    eog_noise: float
    eog_model: Floats  # (n_eog, n_sources + 1): the mean of [F, u]
    eog_spread: Floats  # (n_eog, n_sources + 1, n_sources + 1): each row's covariance
    eog_variance: Floats  # (n_eog, n_sources + 1): the prior variances of F and u


@dataclass(frozen=True, eq=False)
class Posterior:
    """The factor Q_J, as linear maps of z = [sensors; EOG; 1]."""

    artifact_filter: Floats  # (n_sources, n_z): the artifact currents' mean
    artifact_covariance: Floats  # (n_sources, n_sources)
    precision: Floats  # (n_sensors, n_sensors): of what cortex and noise give
    free_energy: float  # Eq. 26, up to a constant


@dataclass(frozen=True, eq=False)
class Fit:
    """The last parameters, their posterior, and the free energy at each iteration."""

    parameters: Parameters
    posterior: Posterior
    free_energy: Floats
    last_gain: float  # to be compared with the tolerance

    def cortical_filter(self, cortex: Floats) -> Floats:
        """Mean cortical currents (n_dipoles, n_sensors) of sensors less the artifact."""
        return (self.posterior.precision @ cortex * self.parameters.cortex_variance).T


def fit(
    problem: Problem,
    start: Parameters | None = None,
    *,
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
    progress: Progress = silent,
) -> Fit:
    """Repeat the J-, F- and α-steps until the free energy settles."""
    parameters = start or initial_parameters(problem, None)
    posterior = j_step(problem, parameters)
    energies, gain = [posterior.free_energy], np.inf
    while gain > tolerance and len(energies) <= max_iterations:
        safe, bold = alpha_step(problem, f_step(problem, parameters, posterior), posterior)
        for parameters in (bold, safe):
            posterior = j_step(problem, parameters)
            if posterior.free_energy >= energies[-1]:
                break
        gain = (posterior.free_energy - energies[-1]) / problem.n_times / len(problem.moments)
        energies.append(posterior.free_energy)
        progress("variational Bayes", np.log(np.clip(gain, tolerance, 1)) / np.log(tolerance))
    return Fit(parameters, posterior, np.array(energies), gain)


def initial_parameters(problem: Problem, resistance: Floats | None) -> Parameters:
    """Let the cortex and each artifact source explain the data's power alone."""
    n_sensors, (n_eog, n_sources) = len(problem.cortex), problem.wiring.shape
    power = np.trace(problem.moments[:n_sensors, :n_sensors])
    eog_power = np.diag(problem.moments)[n_sensors:-1]
    variance = problem.prior_variance
    artifact_variance = power / np.sum(problem.artifact**2, axis=0)
    eog_model = np.zeros((n_eog, n_sources + 1))
    eog_model[:, :-1] = 0 if resistance is None else resistance * problem.wiring
    eog_variance = np.outer(eog_power, np.append(1 / artifact_variance, 1))
    return Parameters(
        cortex_variance=variance,
        artifact_variance=artifact_variance,
        sensor_noise=problem.noise or 0.1 * power / n_sensors,
        eog_noise=eog_power.mean() if n_eog else 1.0,
        eog_model=eog_model,
        eog_spread=1e-6
        * eog_variance[:, :, None]
        * _free(problem)[:, None]
        * np.eye(n_sources + 1),
        eog_variance=eog_variance,
    )


def j_step(problem: Problem, parameters: Parameters) -> Posterior:
    """Eq. 32, with the cortex integrated out by the inversion lemma."""
    cortex, artifact, moments = problem.cortex, problem.artifact, problem.moments
    n_sensors, n_eog = len(cortex), len(problem.wiring)
    weighted = cortex * np.sqrt(parameters.cortex_variance)
    covariance = weighted @ weighted.T + parameters.sensor_noise * np.eye(n_sensors)
    precision, log_determinant = _invert(covariance)

    # <[F, u]' [F, u]> holds F'F + S_FF, and the offset F'u + S_Fu, which belongs to the eye rows.
    model = parameters.eog_model / parameters.eog_noise
    products = parameters.eog_model.T @ model + parameters.eog_spread.sum(0) / parameters.eog_noise
    matched = artifact.T @ precision
    drive = np.hstack([matched, model[:, :-1].T, -products[:-1, -1:]])
    artifact_covariance, artifact_log_determinant = _invert(
        matched @ artifact + products[:-1, :-1] + np.diag(1 / parameters.artifact_variance)
    )
    artifact_filter = artifact_covariance @ drive

    eog = slice(n_sensors, -1)
    misfit = np.sum(precision * moments[:n_sensors, :n_sensors])
    misfit += np.trace(moments[eog, eog]) / parameters.eog_noise
    misfit += products[-1, -1] - 2 * model[:, -1] @ moments[eog, -1]
    misfit -= np.sum(drive @ moments * artifact_filter)
    volume = log_determinant + artifact_log_determinant + n_eog * np.log(parameters.eog_noise)
    volume += np.log(parameters.artifact_variance).sum()
    energy = -problem.n_times / 2 * (misfit + volume) - _divergence(problem, parameters)
    return Posterior(artifact_filter, artifact_covariance, precision, float(energy))


def less_artifact(problem: Problem, posterior: Posterior) -> Floats:
    """The map (n_sensors, n_z) from z to the sensors less the artifact's mean."""
    return (
        np.eye(len(problem.cortex), len(problem.moments))
        - problem.artifact @ posterior.artifact_filter
    )


def f_step(problem: Problem, parameters: Parameters, posterior: Posterior) -> Parameters:
    """Eq. 34 for each lead, over the entries of its row that the wiring leaves free."""
    currents, cross = _eog_moments(problem, posterior)
    weight = problem.n_times / parameters.eog_noise
    model, spread = np.zeros_like(parameters.eog_model), np.zeros_like(parameters.eog_spread)
    for lead, free in enumerate(_free(problem)):
        block = np.ix_(free, free)
        precision = weight * currents[block] + np.diag(1 / parameters.eog_variance[lead, free])
        spread[lead][block] = _invert(precision)[0]
        model[lead] = weight * spread[lead] @ cross[lead]
    return replace(parameters, eog_model=model, eog_spread=spread)


def alpha_step(
    problem: Problem, parameters: Parameters, posterior: Posterior
) -> tuple[Parameters, Parameters]:
    """Eqs. 38 to 42, which cannot lower the free energy, and a bolder step that seldom does.

    The bold step solves Eqs. 38 and 41 for their fixed points (MacKay 1992). Both steps come to
    rest at the same place, but Fujiwara's takes thousands of iterations to silence a dipole.
    """
    cortex, moments, n_times = problem.cortex, problem.moments, problem.n_times
    n_sensors, n_eog = len(cortex), len(problem.wiring)
    matched = posterior.precision @ problem.artifact
    residual = posterior.precision @ less_artifact(problem, posterior)
    observed = residual @ moments @ residual.T
    expected = posterior.precision - matched @ posterior.artifact_covariance @ matched.T

    variance, noise = parameters.cortex_variance, parameters.sensor_noise
    mean_square = variance**2 * _quadratic_forms(observed, cortex)
    determined = variance * _quadratic_forms(expected, cortex)
    weight = 2 * problem.confidence / n_times
    pull = mean_square + weight * problem.prior_variance
    noise_square, noise_determined = noise**2 * np.trace(observed), noise * np.trace(expected)
    noise_floor = FLOOR * np.trace(moments[:n_sensors, :n_sensors]) / n_sensors

    currents, cross = _eog_moments(problem, posterior)
    model, spread = parameters.eog_model, parameters.eog_spread
    eog_power = np.trace(moments[n_sensors:-1, n_sensors:-1])
    eog_error = eog_power - 2 * np.sum(model * cross)
    eog_error += np.sum((model.T @ model + spread.sum(axis=0)) * currents)
    eog_squares = model**2 + np.diagonal(spread, axis1=1, axis2=2)
    held = 2 * problem.artifact_confidence / n_times
    safe = replace(
        parameters,
        cortex_variance=(pull + variance * (1 - determined)) / (1 + weight),
        artifact_variance=(np.diag(currents)[:-1] + held * problem.artifact_prior) / (1 + held),
        sensor_noise=problem.noise
        or max(noise_floor, noise + (noise_square - noise * noise_determined) / n_sensors),
        eog_noise=max(eog_error, FLOOR * eog_power) / n_eog if n_eog else 1.0,
        eog_variance=np.where(_free(problem), eog_squares, 1.0),
    )
    tiny = 1e-30 * variance.max()
    bold = replace(
        safe,
        cortex_variance=np.maximum(pull / np.maximum(determined + weight, 1e-100), tiny),
        sensor_noise=problem.noise or max(noise_floor, noise_square / noise_determined),
    )
    return safe, bold


def _free(problem: Problem) -> Mask:
    """The entries of [F, u] that are estimated."""
    return np.column_stack([problem.wiring, np.ones(len(problem.wiring), bool)])


def _eog_moments(problem: Problem, posterior: Posterior) -> tuple[Floats, Floats]:
    """Posterior means of y y' and of E y', for y = [artifact currents; 1]."""
    extended = np.vstack([posterior.artifact_filter, np.eye(len(problem.moments))[-1]])
    mixed = problem.moments @ extended.T
    currents = extended @ mixed
    currents[:-1, :-1] += posterior.artifact_covariance
    return currents, mixed[len(problem.cortex) : -1]


def _divergence(problem: Problem, parameters: Parameters) -> float:
    """The terms of Eq. 28 that set Q_F and Q_α against their priors, up to a constant."""
    ratio = problem.prior_variance / parameters.cortex_variance
    total = problem.confidence * np.sum(ratio - np.log(ratio) - 1)
    held = problem.artifact_prior / parameters.artifact_variance
    total += problem.artifact_confidence * np.sum(held - np.log(held) - 1)
    rows = parameters.eog_model, parameters.eog_spread, parameters.eog_variance, _free(problem)
    for mean, spread, variance, free in zip(*rows, strict=True):
        squares = (mean**2 + np.diag(spread))[free] / variance[free]
        volume = np.log(variance[free]).sum() - _invert(spread[np.ix_(free, free)])[1]
        total += (squares.sum() + volume) / 2
    return float(total)


def _invert(matrix: Floats) -> tuple[Floats, float]:
    """Inverse and log determinant of a positive definite matrix."""
    if not matrix.size:
        return matrix, 0.0
    # SciPy's checks around LAPACK would take longer than the work on most of these matrices.
    factor, inverse, failure = lapack.dposv(matrix, np.eye(len(matrix)))
    if failure:
        raise np.linalg.LinAlgError("A covariance is not positive definite")
    return inverse, float(2 * np.log(factor.diagonal()).sum())


def _quadratic_forms(matrix: Floats, columns: Floats) -> Floats:
    """x' A x for each column x. With A folded into a triangle, that takes half the work."""
    folded = np.triu(matrix + matrix.T) - np.diag(matrix.diagonal())
    return np.einsum("sd,ds->d", columns, blas.dtrmm(1.0, folded, columns.T, side=1))
