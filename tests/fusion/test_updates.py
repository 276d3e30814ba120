"""The fast updates against Table 1 of Luessi et al. 2011, written out with dense inverses."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from rtclean.forward import template
from rtclean.forward.mesh import Mesh, triangulate_sphere, unit
from rtclean.fusion import surface, updates
from rtclean.fusion.banded import SelectedInverse

N, Q = 30, 4


class Dense:
    """One modality. `responses` is S, or H transposed."""

    def __init__(self, fast, operator, data, spatial, adaptivity, noise_prior=(0, 0)):
        self.operator, self.data, self.spatial = operator, data, spatial
        self.adaptivity, self.noise_prior = adaptivity, noise_prior
        self.alpha, self.epsilon = fast.alpha, fast.epsilon
        self.beta, self.delta = np.full(Q, fast.beta), 0.7
        fast.delta = self.delta
        expected = np.zeros_like(fast.responses)
        fast.update_responses(expected)
        self.update_responses(expected)

    def update_responses(self, expected):
        gram = self.operator.T @ self.operator
        covariance = np.linalg.inv(self.alpha * gram + self.epsilon * np.eye(len(gram)))
        prior = expected if self.spatial else expected.T
        mean = covariance @ (self.alpha * self.operator.T @ self.data + self.epsilon * prior)
        self.responses = mean if self.spatial else mean.T
        self.doubt = mean.shape[1] * np.trace(covariance)
        misfit = np.sum((self.data - self.operator @ mean) ** 2)
        misfit += mean.shape[1] * np.trace(covariance @ gram)
        self.alpha = (self.data.size / 2 + self.noise_prior[0]) / (misfit / 2 + self.noise_prior[1])

    def update_shapes(self, members, w, w_covariance):
        n_times = self.responses.shape[1]
        second = linalg.toeplitz([-2, 1, *[0] * (n_times - 2)])
        rough, sizes = (
            second.T @ second,
            members.T @ np.diag(w**2 + np.diag(w_covariance)) @ members,
        )
        wide = np.kron(sizes, np.eye(n_times))
        covariance = np.linalg.inv(self.epsilon * wide + np.kron(np.diag(self.beta), rough))
        pooled = members.T @ np.diag(w) @ self.responses
        self.shapes = x = (self.epsilon * covariance @ pooled.ravel()).reshape(Q, n_times)
        own = np.einsum("itiu->itu", covariance.reshape(Q, n_times, Q, n_times))
        self.p = np.diag(members @ (np.sum(x**2, axis=1) + np.trace(own, axis1=1, axis2=2)))
        misfit = np.sum(self.responses**2) - 2 * np.sum(pooled * x) + np.trace(x.T @ sizes @ x)
        self.epsilon = self.responses.size / (misfit + self.doubt + np.trace(covariance @ wide))
        rates = np.diag(x @ rough @ x.T) + np.trace(rough @ own, axis1=1, axis2=2)
        self.beta = (n_times / 2 + self.adaptivity) / (rates / 2 + self.delta)
        self.delta = self.adaptivity * Q / self.beta.sum()


def test_the_fast_updates_equal_the_dense_ones():
    rng = np.random.default_rng(0)
    points = unit(rng.normal(size=(N, 3)))
    mesh = Mesh(points, triangulate_sphere(points))
    slopes, parcels = surface.gradients(mesh), surface.grow_parcels(mesh, Q, np.zeros(N))
    given = (
        (rng.normal(size=(8, N)), rng.normal(size=(8, 7)), True, 100.0, (3.0, 2.0)),
        (rng.normal(size=(40, 5)), rng.normal(size=(40, N)), False, 1e-3),
    )
    fast = [updates.Modality(*arguments) for arguments in given]
    dense = [Dense(part, *arguments) for part, arguments in zip(fast, given, strict=True)]
    profile = updates.Profile(slopes, w := rng.uniform(size=N))
    members, slopes, w_covariance = np.eye(Q)[parcels], slopes.toarray(), np.zeros((N, N))
    u = np.full(N, np.sum((slopes @ w) ** 2) / N + 1e-6)
    for _ in range(6):
        updates.iterate(fast, profile, parcels)
        for part in dense:
            part.update_shapes(members, w, w_covariance)
        variation = N / np.sqrt(u).sum() * slopes.T @ np.diag(u.repeat(2) ** -0.5) @ slopes
        w_covariance = np.linalg.inv(sum(part.epsilon * part.p for part in dense) + variation)
        w = w_covariance @ sum(
            np.diag(p.epsilon * p.responses @ p.shapes.T @ members.T) for p in dense
        )
        u = np.diag(slopes @ (w_covariance + np.outer(w, w)) @ slopes.T).reshape(N, 2).sum(axis=1)
        for part in dense:
            part.update_responses(np.diag(w) @ members @ part.shapes)

    np.testing.assert_allclose(profile.mean, w, rtol=1e-7)
    np.testing.assert_allclose(profile.variance, np.diag(w_covariance), rtol=1e-7)
    for ours, theirs in zip(fast, dense, strict=True):
        for name in ("responses", "shapes", "alpha", "epsilon", "beta", "delta"):
            np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-6)


def test_a_deep_source_that_the_profile_marks_starts_with_its_own_time_course():
    rng, wave = np.random.default_rng(0), 200 * np.sin(np.arange(20) / 3)
    gain = rng.normal(size=(12, 200)) * np.r_[0.1, np.ones(199)]
    eeg = updates.Modality(gain, np.outer(gain[:, 0], wave), True, 100.0, (1e3, 1e3))
    assert np.abs(eeg.responses[0]).max() < 2
    eeg.start_within(np.eye(200)[0])
    assert np.argmax(np.abs(eeg.responses).max(axis=1)) == 0
    np.testing.assert_allclose(eeg.responses[0], wave, atol=40)


@given(st.integers(1, 40), st.floats(0, 0.3), st.integers(0, 99))
def test_the_selected_inverse_of_any_sparse_matrix(size, density, seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(size, size)) * (rng.uniform(size=(size, size)) < density)
    matrix, target = root @ root.T + np.eye(size), rng.normal(size=size)
    places = np.nonzero(matrix)
    entries, solution = SelectedInverse(*places, size)(matrix[places], target)
    np.testing.assert_allclose(entries, np.linalg.inv(matrix)[places], atol=1e-10)
    np.testing.assert_allclose(solution, np.linalg.solve(matrix, target), atol=1e-10)


def test_the_gradient_of_a_ramp_on_a_sphere():
    points = unit(np.random.default_rng(0).normal(size=(2000, 3)))
    mesh = Mesh(points, triangulate_sphere(points))
    slopes = (surface.gradients(mesh) @ points[:, 2]).reshape(-1, 2) / mesh.edges.data.mean()
    error = np.linalg.norm(slopes, axis=1) - np.sqrt(1 - points[:, 2] ** 2)
    assert np.median(np.abs(error)) < 0.02


@pytest.mark.parametrize("count", [2, 32])
def test_parcels_are_connected_and_of_like_size_and_keep_a_patch_whole(count):
    left, right = template.hemispheres(642)
    mesh = Mesh(
        np.vstack([left.points, right.points]), np.vstack([left.triangles, 642 + right.triangles])
    )
    patch = dijkstra(mesh.edges, indices=700) < 0.025
    activity = np.random.default_rng(0).normal(size=1284) + 20 * patch
    parcels = surface.grow_parcels(mesh, count, activity)
    assert len(set(parcels[patch])) == 1 < patch.sum()
    within = sparse.csr_array(mesh.edges.toarray() * (parcels[:, None] == parcels))
    assert connected_components(within)[0] == count
    assert np.bincount(parcels).max() < 2.5 * np.bincount(parcels).min()
