"""The fit against the paper's equations written out with dense matrices, sample by sample."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

from rtclean.inference import vb

N_SENSORS, N_DIPOLES, N_SOURCES, N_TIMES = 12, 20, 3, 300
WIRINGS = {
    "none": np.zeros((0, 3), bool),
    "diagonal": np.eye(2, 3, dtype=bool),
    "dense": np.array([[True, True, False]] * 2),
}
RESISTANCE, BIAS = np.array([[2.0, 0, 0], [0, 3.0, 0]]), np.array([[0.7], [-0.4]])


def make(seed, wiring, confidence):
    rng = np.random.default_rng(seed)
    cortex, artifact = (
        rng.normal(size=(N_SENSORS, N_DIPOLES)),
        rng.normal(size=(N_SENSORS, N_SOURCES)),
    )
    currents = 3 * rng.normal(size=(N_SOURCES, N_TIMES))
    sensors = cortex[:, :3] @ rng.normal(size=(3, N_TIMES)) + artifact @ currents
    sensors += 0.3 * rng.normal(size=sensors.shape)
    eog = (RESISTANCE @ currents + BIAS + 0.2 * rng.normal(size=(2, N_TIMES)))[: len(wiring)]
    z = np.vstack([sensors, eog, np.ones(N_TIMES)])
    prior = rng.uniform(0.1, 1, N_DIPOLES)
    return vb.Problem(z @ z.T / N_TIMES, N_TIMES, cortex, artifact, wiring, prior, confidence), z


def dense_posterior(problem, found, z):
    """Eq. 32."""
    gain = np.hstack([problem.cortex, problem.artifact])
    resistance, bias, spread = (
        found.eog_model[:, :-1],
        found.eog_model[:, -1:],
        found.eog_spread.sum(0),
    )
    precision = gain.T @ gain / found.sensor_noise
    precision += np.diag(1 / np.append(found.cortex_variance, found.artifact_variance))
    precision[N_DIPOLES:, N_DIPOLES:] += (
        resistance.T @ resistance + spread[:-1, :-1]
    ) / found.eog_noise
    drive = gain.T @ z[:N_SENSORS] / found.sensor_noise
    drive[N_DIPOLES:] += (
        resistance.T @ (z[N_SENSORS:-1] - bias) - spread[:-1, -1:]
    ) / found.eog_noise
    return np.linalg.solve(precision, drive), np.linalg.inv(precision), gain


@pytest.mark.parametrize("wiring", WIRINGS.values(), ids=WIRINGS)
def test_each_step_equals_the_dense_one(wiring):
    problem, z = make(0, wiring, confidence=5.0)
    fit = vb.fit(problem, max_iterations=3)
    mean, covariance, gain = dense_posterior(problem, fit.parameters, z)
    currents, uncertain = fit.posterior.artifact_filter @ z, covariance[N_DIPOLES:, N_DIPOLES:]
    cortical = fit.cortical_filter(problem.cortex) @ (z[:N_SENSORS] - problem.artifact @ currents)
    np.testing.assert_allclose(np.vstack([cortical, currents]), mean, atol=1e-9)
    np.testing.assert_allclose(fit.posterior.artifact_covariance, uncertain, atol=1e-12)

    after = vb.f_step(problem, fit.parameters, fit.posterior)
    regressors = np.vstack([currents, np.ones(N_TIMES)])
    products = regressors @ regressors.T + N_TIMES * linalg.block_diag(uncertain, 0)
    for lead, row in enumerate(wiring):  # Eq. 34
        free = np.append(row, True)
        ridge = np.diag(after.eog_noise / after.eog_variance[lead, free])
        truth = np.linalg.solve(
            products[np.ix_(free, free)] + ridge, regressors[free] @ z[N_SENSORS + lead]
        )
        np.testing.assert_allclose(after.eog_model[lead, free], truth)

    safe, _ = vb.alpha_step(problem, after, fit.posterior)
    squares = (np.sum(mean**2, axis=1) + N_TIMES * np.diag(covariance)) / 2  # Eq. 38
    variance = (squares[:N_DIPOLES] + 5 * problem.prior_variance) / (N_TIMES / 2 + 5)
    np.testing.assert_allclose(safe.cortex_variance, variance)
    np.testing.assert_allclose(safe.artifact_variance, squares[N_DIPOLES:] / (N_TIMES / 2))
    misfit = np.sum((z[:N_SENSORS] - gain @ mean) ** 2) + N_TIMES * np.trace(
        gain @ covariance @ gain.T
    )
    assert safe.sensor_noise == pytest.approx(misfit / N_TIMES / N_SENSORS)  # Eq. 41


def test_free_energy_with_flat_priors_is_the_log_evidence():
    problem, z = make(1, WIRINGS["none"], confidence=0.0)
    found = vb.fit(problem, max_iterations=4)
    gain, parameters = np.hstack([problem.cortex, problem.artifact]), found.parameters
    variance = np.append(parameters.cortex_variance, parameters.artifact_variance)
    covariance = gain * variance @ gain.T + parameters.sensor_noise * np.eye(N_SENSORS)
    evidence = stats.multivariate_normal(cov=covariance).logpdf(z[:-1].T).sum()
    constant = N_TIMES * N_SENSORS * np.log(2 * np.pi) / 2
    assert found.free_energy[-1] == pytest.approx(evidence + constant)


@given(
    st.integers(0, 1000),
    st.sampled_from(list(WIRINGS.values())),
    st.sampled_from([0.0, 1.0, 500.0]),
)
def test_free_energy_never_falls(seed, wiring, confidence):
    """In the fit, and under each of the paper's own steps, where no fallback could hide a fault."""
    problem, _ = make(seed, wiring, confidence)
    assert np.diff(vb.fit(problem, max_iterations=25).free_energy).min() > -1e-7

    parameters = vb.initial_parameters(problem, None)
    posteriors = [vb.j_step(problem, parameters)]
    for step in range(16):
        if step % 2:
            parameters = vb.alpha_step(problem, parameters, posteriors[-1])[0]
        else:
            parameters = vb.f_step(problem, parameters, posteriors[-1])
        posteriors.append(vb.j_step(problem, parameters))
    assert np.diff([posterior.free_energy for posterior in posteriors]).min() > -1e-7


def test_it_recovers_resistance_bias_noise_and_sources():
    problem, _ = make(2, WIRINGS["diagonal"], confidence=0.0)
    found = vb.fit(problem).parameters
    np.testing.assert_allclose(found.eog_model, np.hstack([RESISTANCE, BIAS]), atol=0.06)
    assert np.sqrt(found.sensor_noise) == pytest.approx(0.3, rel=0.1)
    assert set(np.argsort(found.cortex_variance)[-3:]) == {0, 1, 2}


def test_a_confident_prior_holds_the_variances():
    problem, _ = make(3, WIRINGS["none"], confidence=0.0)
    held = vb.fit(replace(problem, confidence=1e8)).parameters.cortex_variance
    np.testing.assert_allclose(held, problem.prior_variance, rtol=1e-3)
