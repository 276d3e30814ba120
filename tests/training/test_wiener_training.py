"""The loss is the error of the package's own filter, and a few steps of the training run."""

import numpy as np
import pytest

from rtclean.estimator import wiener
from rtclean.estimator.span import Span
from rtclean.estimator.subspaces import N_BANDS, N_DIRECTIONS, N_OWN

torch = pytest.importorskip("torch")

from offline.training import donors, restless  # noqa: E402
from offline.training import wiener as training  # noqa: E402


@pytest.fixture(scope="module")
def mixed():
    """A small one in which both kinds are larger than the brain's signal."""
    drawn = (restless.restless(np.random.default_rng([9, k]), donors.Donors()) for k in range(99))
    small = (each for each in drawn if each.parts[0].size < 120_000)
    return next(each for each in small if each.parts.var(axis=(1, 2)).argmin() == restless.BRAIN)


@torch.no_grad()
def test_the_package_runs_the_trained_network():
    torch.manual_seed(0)
    network = training.Network()
    own, shared = (
        torch.randn(1, N_BANDS, N_DIRECTIONS, N_OWN),
        torch.randn(1, network[1].in_features),
    )
    found = wiener.decisions(network.exported(), own[0].numpy(), shared[0].numpy())
    np.testing.assert_allclose(found, network(own, shared)[0].sigmoid(), atol=1e-6)


def test_the_loss_foretells_what_the_shipped_filter_leaves(mixed, monkeypatch):
    for name in ("QUICK_WEIGHT", "ARTIFACT_SHARE", "BRAIN_SHARE", "LOOKING"):
        monkeypatch.setattr(training, name, 0)
    monkeypatch.setattr(training, "N_FRAMES", 900)
    frames = training.stacked(training.frames_of(np.random.default_rng(0), mixed))
    decided = [wiener.decisions(wiener.shipped(), *each) for each in zip(*frames[:2], strict=True)]
    gains = np.reshape(decided, (len(decided), -1, 2))[..., 0]
    taken = np.einsum("fij,fj->fi", frames.products, gains) - 2 * frames.overlaps
    foretold = 1 + np.sum(gains * taken) / frames.whole.sum()

    data, artifact = mixed.parts.sum(axis=0), mixed.parts[restless.MUSCLE :].sum(axis=0)
    span, stays = Span(len(data), len(data), mixed.sfreq, 1), artifact.copy()
    stage = wiener.Wiener(mixed.prior, ["muscle", "movement"], span)
    for start in range(0, data.shape[1], 2):
        span.signal[:2] = data.T[start : start + 2]
        stage.step(2)
        stays.T[start : start + 2] -= span.restless[:2]
    assert foretold < 0.3
    assert np.sum(stays**2) / np.sum(artifact**2) == pytest.approx(foretold, rel=0.3)


def test_the_command_writes_weights_of_the_shipped_shape(tmp_path):
    training.main(["-o", str(path := tmp_path / "own.npz"), "--examples", "1", "--steps", "12"])
    with np.load(path) as own:
        shapes = [own[name].shape for name in wiener.LAYERS]
    assert shapes == [layer.shape for layer in wiener.shipped()]
