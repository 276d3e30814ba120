"""Clean a whole recording: the estimator runs through it both ways, and the outputs are averaged.

It first learns from all of the recording, and then cleans with what it has learnt. A blink that
takes one direction by surprise is fading out for the other, and their errors partly cancel.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from rtclean.base.arrays import Floats, Indices
from rtclean.base.methods import RESTLESS, takes_restless
from rtclean.base.progress import Progress, silent
from rtclean.cleaning.chain import Chain, Learns
from rtclean.cleaning.succession import Succession
from rtclean.learning.course import Course
from rtclean.model import Model
from rtclean.model.cleaned_raw import with_joins
from rtclean.model.joins import joins_of
from rtclean.model.matching import chain_for, projection_of
from rtclean.model.steps import Step, held_step

FORWARD, BACKWARD = 1, -1
BLOCK_VALUES = 2**20  # of the recording, read at a time
LOOKAHEAD = 125.0  # ms, for muscle and movement: more does not help
SETTLING = 3.0  # s after a start or a join, in which the other direction counts for more


def whole_steps(start: Model, raw: Any, progress: Progress = silent) -> list[Step]:
    """The steps for `CleanedRaw`. They hold the backward pass's result in single precision."""
    edges = np.array([0, *joins_of(raw), raw.n_times])
    model = reverse = _learnt(start, raw, edges, FORWARD, partial(progress, "learning"))
    assert model.artifact.tracking
    if len(model.artifact.tracking.heart.patterns):  # the ECG predicts a beat in one direction only
        reverse = _learnt(start, raw, edges, BACKWARD, partial(progress, "learning backward"))
        assert reverse.artifact.tracking
        tracking = replace(reverse.artifact.tracking, eyes=model.artifact.tracking.eyes)
        reverse = replace(reverse, artifact=replace(reverse.artifact, tracking=tracking))
    taken, chain = np.empty((len(raw.ch_names), raw.n_times), np.float32), _chain(raw, reverse)
    for span, part in _run(chain, raw, edges, BACKWARD, partial(progress, "cleaning backward")):
        taken[:, span] = part

    def prepare(forward: Succession) -> None:
        forward.revise = partial(_mean, taken, edges, SETTLING * raw.info["sfreq"])

    lookahead = LOOKAHEAD if takes_restless(model.artifact.remove) else 0.0
    return with_joins(replace(held_step(model, lookahead), prepare=prepare), raw)


def _learnt(start: Model, raw: Any, edges: Indices, way: int, progress: partial[None]) -> Model:
    course = Course(start, forgets=False)
    for _ in _run(chain := _chain(raw, course.model(), course.learner), raw, edges, way, progress):
        pass
    return course.model(chain)


def _chain(raw: Any, model: Model, learner: Learns | None = None) -> Chain:
    """A chain for an early pass, which gives no warnings and leaves muscle and movement in."""
    others = [kind for kind in model.artifact.remove if kind not in RESTLESS]
    model = replace(model, artifact=replace(model.artifact, remove=others))
    known = {"bads": raw.info["bads"], "projection": projection_of(model, raw.info)}
    return chain_for(model, raw.ch_names, None, True, tell=lambda _: None, learner=learner, **known)


def _run(
    chain: Chain, raw: Any, edges: Indices, way: int, progress: partial[None]
) -> Iterator[tuple[slice, Floats]]:
    """What is taken out of each block, with a restart at each of the `edges`."""
    size, n_done = max(1, BLOCK_VALUES // len(raw.ch_names)), 0
    for first, last in [*pairwise(edges.tolist())][::way]:
        chain.restart()
        for start in range(first, last, size)[::way]:
            stop = min(start + size, last)
            block = raw.get_data(start=start, stop=stop, verbose="warning")
            with np.errstate(invalid="ignore"):
                is_forward = way == FORWARD
                taken = (
                    block - chain.process(block) if is_forward else chain.process_backward(block)
                )
            progress((n_done := n_done + stop - start) / raw.n_times)
            yield slice(start, stop), np.where(np.abs(taken) < 1e30, taken, np.nan)


def _mean(
    taken: Floats, edges: Indices, settling: float, first: int, chunk: Floats, clean: Floats
) -> Floats:
    """The weighted mean of the forward pass's `clean` chunk and the backward pass's."""
    samples = first + np.arange(chunk.shape[1])
    after = np.searchsorted(edges, samples, "right")
    ages = np.minimum([samples + 1 - edges[after - 1], edges[after] - samples], settling) ** 2
    with np.errstate(invalid="ignore"):
        difference = chunk - taken[:, first : first + len(samples)] - clean
    return clean + ages[1] / ages.sum(axis=0) * np.where(np.isfinite(difference), difference, 0)
