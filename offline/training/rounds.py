"""The training, round by round: one process makes examples while another takes the steps.

A round's examples are steered by the network as it was a round before, and each has a seed of its
own. So the result does not depend on which process is the faster.
"""

import multiprocessing
from collections import deque
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

import mne
import numpy as np
import torch
from threadpoolctl import threadpool_limits

from offline.training.descent import Descent
from offline.training.donors import Donors
from offline.training.examples import Example, example
from offline.training.fitting import Lanes
from offline.training.mixtures import mixture
from offline.training.network import Network
from rtclean.estimator import network as compiled

LEARNING_RATE = 4e-3
TUNING_RATE = 1.2e-3  # for weights that are trained already, and are not to forget it
COARSE = 0.88  # the share of a stage that may be computed in 16 bits
POOL = 5000  # examples, of about 1 MB each
PROBED_EVERY = 3  # examples
N_TRUSTING = 2  # rounds of a new network, whose masks are no guide yet


@dataclass(frozen=True)
class Stage:
    """So many rounds on these donors."""

    donors: Donors
    seed: tuple[int, ...]
    n_rounds: int
    n_examples: int = 280  # that each round adds
    n_steps: int = 680  # that each round takes
    learning_rate: float = LEARNING_RATE


_stages: list[Stage] = []  # in the process that makes examples, which gets the donors only once


def _begin(stage: Stage) -> None:
    _stages.append(stage)


def examples(number: int, network: compiled.Network, is_new: bool) -> list[Example]:
    """Of the round of that `number`."""
    (stage,) = _stages
    rngs = [np.random.default_rng([*stage.seed, number, k]) for k in range(stage.n_examples)]
    trusts_truth = is_new and number < N_TRUSTING
    with threadpool_limits(1), mne.use_log_level("error"):
        return [
            example(rng, mixture(rng, stage.donors), network, trusts_truth, not k % PROBED_EVERY)
            for k, rng in enumerate(rngs)
        ]


def train(
    stage: Stage,
    pool: deque[Example],
    start: compiled.Network | None,
    stepped: Callable[[float], object],
    finished: Callable[[int, compiled.Network], object],
    n_done: int = 0,
) -> compiled.Network:
    """From the `start`, which has had `n_done` rounds of this stage, or else from chance.

    It adds to the examples in the `pool`, and draws on all of them.
    `stepped` gets each step's loss, and `finished` the count of rounds and the network after each.
    """
    torch.manual_seed(int((rng := np.random.default_rng([*stage.seed, n_done])).integers(2**31)))
    torch.set_num_threads(1)
    network, lanes, is_quick = Network(), None, torch.cpu.get_capabilities().get("avx512_bf16")
    if start:
        network.take_over(start)
    descent = Descent(network, network.last, stage.learning_rate)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _begin, (stage,)) as worker:
        coming = worker.submit(examples, n_done, network.exported(), not start)
        for number in range(n_done, stage.n_rounds):
            pool.extend(coming.result())
            if number + 1 < stage.n_rounds:
                coming = worker.submit(examples, number + 1, network.exported(), not start)
            lanes = lanes or Lanes(rng, pool)
            for step in range(stage.n_steps):
                share = (number + (step + 0.5) / stage.n_steps) / stage.n_rounds
                network.is_coarse = bool(is_quick) and share < COARSE
                descent.step(loss := lanes.next_loss(network), share)
                stepped(loss.item())
            finished(number + 1, network.exported())
    return network.exported()
