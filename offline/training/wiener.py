"""Train the network that sets the gains for muscle and movement.

Run it as `python -m offline.training.wiener`. The directions do not depend on the network, so each
frame's error is a quadratic form in its gains, and the examples are made once. It draws on the
recordings of the eyes' first stage: none of the scored adults, and half of the other people.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage, signal
from threadpoolctl import threadpool_limits
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy
from tqdm import trange

from offline.training import donors
from offline.training.command import common_parser, run, save_arrays
from offline.training.restless import BRAIN, MOVEMENT, MUSCLE, Restless, restless
from offline.training.waves import Rng
from rtclean import RtcleanError
from rtclean.base.arrays import Floats
from rtclean.base.atomic import check_destination
from rtclean.estimator.subspaces import N_FEATURES, SPLITS, Subspaces
from rtclean.estimator.wiener import LAYERS, framing

WIDTHS = 64, 32
N_FRAMES, BATCH = 160, 192  # that are kept of a mixture; and in a step
QUICK, QUICK_WEIGHT = 12.0, 0.35  # above so many Hz the brain is faint, so its error counts apart
#: An error is measured against the brain's power, and this share of the artifact's.
ARTIFACT_SHARE = 0.04
FLOOR, KIND_WEIGHT = 0.01, 0.1  # a smaller error is not worth a step; of telling muscle apart
JITTER, LEARNING_RATE = 0.1, 5e-3


class Frames(NamedTuple):
    """With g the gains of all bands, a frame's error is `whole` − 2 g `shared` + g `products` g."""

    features: Floats  # (n_frames, n_sources, N_FEATURES) in half precision
    whole: Floats  # (n_frames,)
    shared: Floats  # (n_frames, n_sources)
    products: Floats  # (n_frames, n_sources, n_sources)
    kinds: Floats  # (n_frames, 2, n_sources): the shares of muscle and of movement in each source


def bands_of(data: Floats, sfreq: float) -> Floats:
    """(n_bands, ...) that add up to the `data`, as the package splits them."""
    lows = [signal.lfilter(*signal.butter(2, split, fs=sfreq), data) for split in SPLITS]
    return np.diff([0 * data, *lows, data], axis=0)


def frames_of(rng: Rng, mixed: Restless) -> Frames:
    """Some of its frames, each with the filters that the frames before it have given."""
    sfreq, (length, stride) = mixed.sfreq, framing(mixed.sfreq)
    quick = signal.lfilter(*signal.butter(2, QUICK, "high", fs=sfreq), mixed.parts)
    # (n_versions, n_parts, n_sensors, n_times), and the same with the bands first
    versions = np.array([mixed.parts, quick], np.float32)
    bands = bands_of(versions.sum(axis=1), sfreq)[..., stride - 1 :: stride]
    kinds = bands_of(versions[0, MUSCLE:], sfreq)[..., stride - 1 :: stride]
    versions = versions[..., stride - 1 :: stride]
    artifact = versions[:, MUSCLE] + versions[:, MOVEMENT]
    near = ndimage.uniform_filter1d(np.sum(artifact**2, axis=1), 10 * length).clip(0)
    sizes = np.sum(versions[:, BRAIN] ** 2, axis=1).mean(axis=1, keepdims=True)
    weights = np.array([[1], [QUICK_WEIGHT]]) / (sizes + ARTIFACT_SHARE * near) / length

    subspaces = Subspaces(mixed.prior, sfreq, sfreq / (length * stride), length)
    n_frames, found = bands.shape[-1] // length, []
    chosen = set(1 + rng.choice(n_frames - 1, N_FRAMES, replace=False))
    for number in range(n_frames):
        own = np.s_[..., number * length : (number + 1) * length]
        if number in chosen:
            filters, patterns = subspaces.filters, np.vstack(subspaces.patterns)
            sources = np.hstack(filters[:, None] @ bands[own])
            scaled = sources * weights[own][:, None]
            parts = np.sum(np.hstack(filters[:, None] @ kinds[own]) ** 2, axis=2)
            found.append(
                (
                    np.vstack(subspaces.features()).astype(np.float16),
                    np.sum(artifact[own] ** 2 * weights[own][:, None]),
                    np.sum(scaled * (patterns @ artifact[own]), axis=(0, 2)),
                    np.sum(scaled @ sources.mT, axis=0) * (patterns @ patterns.T),
                    parts / (np.maximum(np.sum(sources[0] ** 2, axis=1), parts.sum(0)) + 1e-30),
                )
            )
        subspaces.update(bands[:, 0][own].mT)
    features, *others = zip(*found, strict=True)
    return Frames(np.array(features), *(np.array(part, np.float32) for part in others))


def network() -> nn.Sequential:
    """It gives the logits of `estimator.wiener.decisions`."""
    first, second = WIDTHS
    layers = nn.Linear(N_FEATURES, first), nn.Linear(first, second), nn.Linear(second, 2)
    return nn.Sequential(layers[0], nn.ReLU(), layers[1], nn.ReLU(), layers[2])


def exported(trained: nn.Sequential) -> list[Floats]:
    """As the package runs it."""
    return [torch.column_stack([each.weight, each.bias]).detach().numpy() for each in trained[::2]]


def loss(logits: Tensor, batch: Frames) -> Tensor:
    """The root makes it pay to be quite shut while there is no artifact."""
    gains = logits[..., 0].sigmoid()
    taken = (batch.products @ gains[..., None])[..., 0]
    errors = batch.whole + torch.sum(gains * (taken - 2 * batch.shared), 1)
    present = batch.kinds.sum(1)
    kinds = cross_entropy(logits[..., 1], batch.kinds[:, 0] / (present + 1e-6), present)
    return torch.log1p((errors.relu() + FLOOR).sqrt()).mean() + KIND_WEIGHT * kinds


def fit(frames: Frames, n_steps: int) -> nn.Sequential:
    """From chance."""
    trained, pool = network(), [*map(torch.from_numpy, frames)]
    optimiser = torch.optim.AdamW(trained.parameters(), betas=(0.9, 0.98), weight_decay=0.03)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, LEARNING_RATE, n_steps, pct_start=0.1)
    for _ in trange(n_steps, unit="step", mininterval=1):
        chosen = torch.randint(len(frames.whole), (BATCH,))
        batch = Frames(*(part[chosen] for part in pool))
        features = batch.features + JITTER * torch.randn(BATCH, 1, N_FEATURES)
        loss(trained(features), batch).backward()
        nn.utils.clip_grad_norm_(trained.parameters(), 0.5, error_if_nonfinite=True)
        optimiser.step()
        optimiser.zero_grad()
        schedule.step()
    return trained


def examples(given: donors.Donors, count: int, seed: int) -> Frames:
    """Of so many mixtures."""
    rngs = (np.random.default_rng([seed, k]) for k in trange(count, unit="mixture", mininterval=1))
    found = [frames_of(rng, restless(rng, given)) for rng in rngs]
    return Frames(*map(np.concatenate, zip(*found, strict=True)))


def main(words: list[str]) -> None:
    options = common_parser("offline.training.wiener", __doc__)
    add = options.add_argument
    add("--examples", type=int, default=800, metavar="N", help="mixtures")
    add("--steps", type=int, default=8000, metavar="N")
    arguments = options.parse_args(words)
    output, folder = arguments.output.with_suffix(".npz"), arguments.recordings
    if min(arguments.examples, arguments.steps) < 1:
        raise RtcleanError("Examples and steps must each be 1 or more.")
    check_destination(output, arguments.overwrite)
    given = donors.public(folder, False) if folder else donors.Donors()
    with threadpool_limits(1):
        frames = examples(given, arguments.examples, arguments.seed)
        torch.manual_seed(arguments.seed)
        layers = exported(fit(frames, arguments.steps))
    save_arrays(output, **dict(zip(LAYERS, layers, strict=True)))
    print(f"Wrote {output}.")


if __name__ == "__main__":
    run(main)
