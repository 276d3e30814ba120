"""Train the network that sets the gains for muscle and movement.

Run it as `python -m offline.training.wiener`. The directions do not depend on the network, so each
frame's error is a quadratic form in its gains, and the examples are made once.
"""

from functools import partial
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
from offline.training.restless import MOVEMENT, MUSCLE, Restless, restless
from offline.training.waves import Rng
from rtclean import RtcleanError
from rtclean.base.arrays import Floats, Indices
from rtclean.base.atomic import check_destination
from rtclean.base.methods import LONGEST_LOOKAHEAD
from rtclean.cleaning.quality import reading_period
from rtclean.estimator.filterbank import examined
from rtclean.estimator.subspaces import N_BANDS, N_KEPT, N_OWN, N_SETUP, N_SHARED, SPLITS, Subspaces
from rtclean.estimator.wiener import LAYERS, ages, frame_period

WIDTHS = 64, 64, 48  # of the first layer, the context, and the hidden layer
N_FRAMES, BATCH = 160, 192  # that are kept of a mixture; and in a step
MEASURED_EVERY, N_MEASURED = 2, 120  # mixtures; one also gives up to so many frames of the quality
LOOKING = 0.35  # the share of the frames that have a look-ahead
QUICK, QUICK_WEIGHT = 12.0, 0.35  # above so many Hz the brain is faint, so its error counts apart
#: An error is measured against the brain's usual power, and these shares of the present power of
#: the artifact and of the brain.
ARTIFACT_SHARE, BRAIN_SHARE = 0.04, 0.03
NEAR = 0.2  # s over which those are taken
HARM = 2.0  # times as much counts an error where there is no artifact
FLOOR, KIND_WEIGHT = 0.01, 0.1  # a smaller error is not worth a step; of telling muscle apart
JITTER, LEARNING_RATE = 0.1, 5e-3
N_TWINS, STEADY_WEIGHT = 64, 0.5  # frames of a step that come again with other jitter; its weight


class Frames(NamedTuple):
    """With all the gains g, a frame's error is `whole` − 2 g `overlaps` + g `products` g."""

    own: Floats  # (n_frames, N_BANDS, N_DIRECTIONS, N_OWN) features
    shared: Floats  # (n_frames, n) features
    whole: Floats  # (n_frames,)
    overlaps: Floats  # (n_frames, n_sources)
    products: Floats  # (n_frames, n_sources, n_sources)
    kinds: Floats  # (n_frames, 2, n_sources): the shares of muscle and of movement in each source


def frames_of(rng: Rng, mixed: Restless, measures: bool = False) -> list[Frames]:
    """Some of its frames, each with the filters that the frames before it have given.

    If it `measures`, they are those of the quality: longer, and with filters that they share in.
    """
    sfreq, parts = mixed.sfreq, mixed.parts
    period = reading_period(sfreq) if measures else frame_period(sfreq)
    length = len(places := examined(period))
    data, artifact = parts.sum(axis=0), parts[MUSCLE] + parts[MOVEMENT]
    quick = partial(signal.lfilter, *signal.butter(2, QUICK, "high", fs=sfreq))
    versions = np.array([data, quick(data), parts[MUSCLE], parts[MOVEMENT]])
    lows = [signal.lfilter(*signal.butter(2, split, fs=sfreq), versions) for split in SPLITS]
    artifact = np.array([artifact, quick(artifact)])
    powers = np.sum(artifact**2, axis=1), np.sum((versions[:2] - artifact) ** 2, axis=1)
    near = np.tensordot([ARTIFACT_SHARE, BRAIN_SHARE], powers, 1)
    sizes = (
        ndimage.uniform_filter1d(near, round(NEAR * sfreq)).clip(0)
        + np.median(powers[1], 1)[:, None]
    )
    weights = np.array([[1], [QUICK_WEIGHT]]) / sizes / length

    def bands_at(times: Indices, delay: int) -> Floats:
        """(n_bands, n_versions, n_sensors, n_times), as the package splits them."""
        back = ages(sfreq, delay)
        below = [low[..., times - age] for low, age in zip([*lows, versions], back, strict=True)]
        return np.diff(below, axis=0, prepend=0)

    subspaces, found = Subspaces(mixed.prior, sfreq, sfreq / period, length, measures), []
    samples = period * np.arange(data.shape[1] // period)[:, None] + places
    frames = np.diff([low[0, :, samples] for low in (*lows, versions)], axis=0, prepend=0)
    first, count = (1, N_MEASURED) if measures else (N_KEPT, N_FRAMES)
    chosen = set(rng.choice(range(first, len(samples)), count, replace=False))
    for number in range(len(samples)):
        if number in chosen and not (measures and subspaces.is_quiet):
            delay = round(sfreq * rng.uniform(0, LONGEST_LOOKAHEAD / 1000))
            delay *= rng.uniform() < LOOKING and not measures
            times = samples[number - measures]
            patterns, filters = subspaces.directions()
            sources, patterns = (
                np.hstack(filters[:, None] @ bands_at(times, delay)),
                np.vstack(patterns),
            )
            weight, wanted = weights[:, None, times - delay], artifact[..., times - delay]
            scaled, sizes = sources[:2] * weight, np.sum(sources**2, axis=2)
            frame = (
                *subspaces.features(round(delay / period)),
                np.sum(wanted**2 * weight),
                np.sum(scaled * (patterns @ wanted), axis=(0, 2)),
                np.sum(scaled @ sources[:2].mT, axis=0) * (patterns @ patterns.T),
                sizes[2:] / (np.maximum(sizes[0], sizes[2:].sum(axis=0)) + 1e-30),
            )
            found.append(Frames(*(np.array(part, np.float32) for part in frame)))
        subspaces.update(frames[:, number])
    return found


class Network(nn.ModuleList):
    """It gives the logits of `estimator.wiener.decisions`, for a batch of frames."""

    def __init__(self) -> None:
        first, context, hidden = WIDTHS
        inputs = N_OWN, N_BANDS * N_SHARED + N_SETUP, N_BANDS * first, context, first, hidden
        super().__init__(map(nn.Linear, inputs, (first, first, context, hidden, hidden, 2)))

    def forward(self, own: Tensor, shared: Tensor) -> Tensor:
        first = (self[0](own) + self[1](shared)[:, None, None]).relu()
        context = self[2](first.max(2).values.flatten(1)).relu()
        return self[5]((self[3](context)[:, None, None] + self[4](first)).relu())

    def exported(self) -> list[Floats]:
        """As the package runs it."""
        return [torch.column_stack([each.weight, each.bias]).detach().numpy() for each in self]


def loss(logits: Tensor, batch: Frames) -> Tensor:
    """The root makes it pay to be quite shut while there is no artifact."""
    gains, shares = logits.flatten(1, 2).unbind(2)
    gains = gains.sigmoid()
    taken = (gains[:, None] @ batch.products)[:, 0]
    errors = batch.whole + torch.sum(gains * (taken - 2 * batch.overlaps), 1)
    weights, present = torch.where(batch.whole < FLOOR, HARM, 1), batch.kinds.sum(1)
    kinds = cross_entropy(shares, batch.kinds[:, 0] / (present + 1e-6), present)
    return torch.mean(weights * torch.log1p((errors.relu() + FLOOR).sqrt())) + KIND_WEIGHT * kinds


def unsteadiness(logits: Tensor, twins: Tensor, batch: Frames) -> Tensor:
    """How far a slight change in the features moves the output.

    On a large artifact, a gain that wavers by a few percent makes a click as large as the brain's
    signal. That is rare, so the frames' powers add up here with no root or logarithm.
    """
    moved = (twins[..., 0].sigmoid() - logits[: len(twins), ..., 0].sigmoid()).flatten(1)
    power = torch.sum(moved * (moved[:, None] @ batch.products[: len(twins)])[:, 0], 1)
    return (power.mean() + FLOOR).sqrt()


def fit(frames: Frames, n_steps: int) -> Network:
    """From chance."""
    trained, pool = Network(), [*map(torch.from_numpy, frames)]
    optimiser = torch.optim.AdamW(trained.parameters(), betas=(0.9, 0.98), weight_decay=0.03)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, LEARNING_RATE, n_steps, pct_start=0.1)
    for _ in trange(n_steps, unit="step", mininterval=1):
        chosen = torch.randint(len(frames.whole), (BATCH,))
        batch = Frames(*(part.index_select(0, chosen) for part in pool))
        own = batch.own + JITTER * torch.randn(BATCH, 1, 1, N_OWN)
        own = torch.cat([own, own[:N_TWINS] + JITTER * torch.randn(own[:N_TWINS].shape)])
        shared = torch.cat([batch.shared, batch.shared[:N_TWINS]])
        logits, twins = trained(own, shared + JITTER * torch.randn(shared.shape)).split(BATCH)
        (loss(logits, batch) + STEADY_WEIGHT * unsteadiness(logits, twins, batch)).backward()
        nn.utils.clip_grad_norm_(trained.parameters(), 0.5, error_if_nonfinite=True)
        optimiser.step()
        optimiser.zero_grad()
        schedule.step()
    return trained


def examples(given: donors.Donors, count: int, seed: int) -> Frames:
    """Of so many mixtures."""
    found = []
    for k in trange(count, unit="mixture", mininterval=1):
        mixed = restless(rng := np.random.default_rng([seed, k]), given)
        found += frames_of(rng, mixed)
        found += [] if k % MEASURED_EVERY else frames_of(rng, mixed, True)
    return stacked(found)


def stacked(frames: list[Frames]) -> Frames:
    """Single frames as one record."""
    return Frames(*(np.array(part, np.float32) for part in zip(*frames, strict=True)))


def main(words: list[str]) -> None:
    options = common_parser("offline.training.wiener", __doc__)
    add = options.add_argument
    add("--examples", type=int, default=2000, metavar="N", help="mixtures")
    add("--steps", type=int, default=24000, metavar="N")
    add("--unscored", action="store_true", help="draw only on the people of the eyes' first stage")
    arguments = options.parse_args(words)
    output, folder = arguments.output.with_suffix(".npz"), arguments.recordings
    if min(arguments.examples, arguments.steps) < 1:
        raise RtcleanError("Examples and steps must each be 1 or more.")
    check_destination(output, arguments.overwrite)
    given = donors.public(folder, not arguments.unscored) if folder else donors.Donors()
    with threadpool_limits(1):
        frames = examples(given, arguments.examples, arguments.seed)
        torch.manual_seed(arguments.seed)
        layers = fit(frames, arguments.steps).exported()
    save_arrays(output, **dict(zip(LAYERS, layers, strict=True)))
    print(f"Wrote {output}.")


if __name__ == "__main__":
    run(main)
