"""The loss, and the steps that lower it.

Each lane of a batch goes through an example a few seconds at a time, and keeps its state. So the
network learns on whole minutes, at the cost of short ones.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy

from offline.training.examples import N_FRAMES, Example, any_strength
from offline.training.mixtures import PROBE
from offline.training.network import RATE, Memory, Network, currents
from offline.training.waves import Rng
from rtclean.estimator.features import BANDED, DRIFT, FAULTS, N_CONTEXT, STRENGTH
from rtclean.estimator.network import N_FEATURES, N_MASKS
from rtclean.estimator.patterns import KINDS

N_LANES, N_TWINS = 40, 14  # examples in a batch; the first so many also come with their probe
WINDOW, N_PARTS = 192, 6  # frames of each; and the parts in which the error is taken
#: At a strength of 0 and of 1: the weight of the residual against the error; and that of an offset,
#: which many users filter out.
RESIDUAL_WEIGHT, OFFSET_WEIGHT = (0.6, 16.0), (0.2, 0.6)
CORNER = 0.4  # Hz, of that filter
QUICK, QUICK_WEIGHT = 5.0, 3.0  # above so many Hz the brain is faint, and an error counts more
#: For each direction of the eyes: the weight of its residual. Its events matter less and less below
#: so much of the background's power, plus so many times what leaks into its filter. Far from the
#: eyes, a blink's filter passes evoked responses whole, and must stay shut for faint events.
DIRECTION_WEIGHTS, SMALL, LEAKS = (1.0, 1.1, 0.65), (0.25, 0.02, 0.08), (2.5, 1.0, 1.0)
JITTER = 0.08  # added to each feature of an example, so that none is known by heart
GROWTH_WEIGHT, MASK_WEIGHT = 2.5, 0.5
#: Of a probe's distortion as an RMS, and as a mean: an evoked response loses the mean gain.
PROBE_WEIGHTS = 3.5, 0.2
FLOOR = 2e-3  # of an error's power: less is not worth a step
#: The same for a residual's share of the eyes' power, at a strength of 0 and of 1. To chase the
#: last tenth of a blink, the gains would have to stay open between the blinks.
RESIDUAL_FLOOR = 2e-2, 3e-4


def loss(logits: Tensor, batch: Example, strength: Tensor, memory: Memory) -> Tensor:
    """The error, its excess over the artifact, the residual, a probe's distortion, and the masks.

    Given the gains the filter is linear, so what it does to the eyes' own signal is known apart.
    Least squares alone would hedge, and leave a third of a small blink: hence the residual. Square
    roots of short parts make it pay to be shut between the events.
    """
    sources = torch.nn.functional.pad(batch.sources, (0, 0, 0, 2)).unflatten(2, (2, -1))
    found, alone = currents(logits, sources, memory).unbind(2)
    true = memory.recursion("true", _kept(DRIFT), batch.target)
    signals = high = torch.stack([found - true, found - alone, alone - true, true], 2)
    for name in ("first", "second"):
        high = memory.recursion(name, _kept(CORNER), high - memory.delayed(f"{name} input", high))
    metric = batch.metric.mean(0)

    def power(values: Tensor, lanes: slice = np.s_[:]) -> Tensor:
        """(n_signals, N_PARTS, n_lanes) on the sensors."""
        fields = values.transpose(0, 1).flatten(1, 2) @ metric[lanes].mT
        fields = fields.unflatten(1, (N_PARTS, -1, values.shape[2]))
        return fields.square().mean(2).sum(-1).permute(2, 1, 0)

    offsets = torch.lerp(*torch.tensor(OFFSET_WEIGHT), strength.mean(1))
    error, distortion, _, artifact = power(high)
    grown = (error + FLOOR).sqrt() - (artifact + FLOOR).sqrt()
    grown = torch.log1p((grown.relu().square().mean(0) + FLOOR).sqrt())
    error = error + offsets * power(signals[:, :, :1])[0]
    quick = high[:, :, :1] - memory.delayed("error", high[:, :, :1])
    error = error + QUICK_WEIGHT * power(memory.recursion("quick", _kept(QUICK), quick))[0]
    wrong = 2 * torch.log1p((error + distortion + FLOOR).sqrt().mean(0) / 2)
    own = high[:, :, 2:].square().mean(0) + offsets[:, None, None] * signals[
        :, :, 2:
    ].square().mean(0)
    residual, eyes = own.unbind(1)
    leak = (sources[:, :, 0, BANDED] - sources[:, :, 0, FAULTS] - sources[:, :, 1, BANDED]).square()
    small = torch.tensor(SMALL) + torch.tensor(LEAKS) * leak.mean(0)
    floor = torch.lerp(*torch.tensor(RESIDUAL_FLOOR), strength)[:, KINDS]
    stays = (residual / (eyes + small) + floor).sqrt() * metric.any(1)
    moved = power((found[:, :N_TWINS] - found[:, -N_TWINS:])[:, :, None], np.s_[:N_TWINS])
    moved = moved[0] / PROBE**2 + FLOOR
    probed = torch.stack([moved.mean(0).sqrt().log1p(), moved.sqrt().log1p().mean(0)])
    probed = torch.tensor(PROBE_WEIGHTS) @ probed
    weight = torch.lerp(*torch.tensor(RESIDUAL_WEIGHT).log(), strength).exp()
    stays = (weight[:, KINDS] * stays) @ torch.tensor(DIRECTION_WEIGHTS)
    masks = cross_entropy(logits[..., -N_MASKS:], batch.masks)
    scale = 1 / (1 + weight.mean(1) / 2)
    signal = ((wrong + stays + GROWTH_WEIGHT * grown) * scale).mean()
    return signal + (probed * scale[:N_TWINS]).mean() + MASK_WEIGHT * masks


def _kept(corner: float) -> Tensor:
    return torch.tensor(-2 * torch.pi * corner / RATE).exp()


class Lanes:
    """Batches from a pool of examples, which may change meanwhile."""

    def __init__(self, rng: Rng, pool: Sequence[Example]) -> None:
        self._rng, self._pool, self._memory, self._state = rng, pool, Memory(), None
        self._examples = [self._drawn(lane) for lane in range(N_LANES)]
        self._places = WINDOW * rng.integers(N_FRAMES // WINDOW, size=N_LANES)
        self._strengths = torch.rand(N_LANES, 2)
        self._jitters = JITTER * torch.randn(N_LANES, N_FEATURES)

    def _drawn(self, lane: int) -> Example:
        drawn = self._pool[self._rng.integers(len(self._pool))]
        return self._drawn(lane) if lane < N_TWINS and not drawn.twin else drawn

    def _forget(self, lane: int, is_thorough: bool) -> None:
        """Unless it `is_thorough`, the network goes on with its state, as in a session of hours."""
        lanes = [lane, N_LANES + lane][: 1 + (lane < N_TWINS)]
        for state in self._memory.values():
            state[lanes] = 0
        for state in self._state if self._state and is_thorough else ():
            state[0, lanes] = 0

    def next_loss(self, network: Network) -> Tensor:
        """Over the next window of each lane."""
        for lane, place in enumerate(self._places):
            if place == N_FRAMES:
                self._examples[lane], self._places[lane] = self._drawn(lane), 0
                self._strengths[lane] = torch.tensor(any_strength(self._rng))
                self._jitters[lane].normal_(0, JITTER)
                self._forget(lane, self._rng.uniform() < 0.85)
            elif self._examples[lane].is_cut and 2 * place == N_FRAMES:
                self._forget(lane, True)
        twins = [each._replace(**each.twin) for each in self._examples[:N_TWINS]]
        lanes, windows = [*range(N_LANES), *range(N_TWINS)], []
        for each, place in zip(self._examples + twins, self._places[lanes], strict=True):
            sizes = [len(array) // N_FRAMES for array in each[:-2]]
            windows.append([each[j][k * place :][: k * WINDOW] for j, k in enumerate(sizes)])
        self._places += WINDOW
        stacked = (torch.from_numpy(np.stack(part, 1)) for part in zip(*windows, strict=True))
        batch, strength = Example(*stacked), self._strengths[lanes]
        features = batch.features + self._jitters[lanes]
        features[..., -N_CONTEXT:][..., STRENGTH] = 2 * strength - 1
        logits, state = network(features, self._state)
        self._state = tuple(part.detach().clone() for part in state)
        return loss(logits, batch, strength, self._memory)
