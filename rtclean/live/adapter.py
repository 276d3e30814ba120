"""Give out what is being learnt as models, and refit a held one on request.

The learning itself is in the hot path, and depends on nothing here.
"""

import asyncio
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rtclean.cleaning.chain import Chain
from rtclean.cleaning.learning import LEARNT
from rtclean.errors import RtcleanError
from rtclean.learning.course import Course
from rtclean.live.hub import Hub
from rtclean.live.mailbox import Block, Mailbox, NamedModel
from rtclean.live.pipeline import ActiveModel, Pipeline
from rtclean.live.threads import in_thread
from rtclean.model.origin import Origin

PERIOD = 0.25  # s
QUEUE_TIME = 60.0  # s: the samples that have waited for the start come all at once
OVERDUE = 60.0  # s of samples after which a template head is worth a warning
INTERVALS = 10.0, 60.0  # s between the models that are given out: at first, and later
#: Blinks that must have been found in the input before the status says "learnt". The learner's
#: own count is not used, since it also grows with the rolling of closed eyes.
FIRST_BLINKS = 2
OVERDUE_ADVICE = (
    "No blink is learnt yet. Ask the participant to blink, and check the frontal electrodes."
)


class Adapter:
    """A model that is held has a twin that learns unheard, off the hot path, for `refit`."""

    def __init__(
        self,
        hub: Hub,
        pipeline: Pipeline,
        blocks: Mailbox[Block] | None,
        count_blinks: Callable[[], int],
    ) -> None:
        """`blocks` are for the twin. `count_blinks` gives those since the model began."""
        self._hub, self._pipeline, self._blocks = hub, pipeline, blocks
        self._count_blinks = count_blinks
        self._origin = Origin.of_stream(f"the stream {pipeline.raw_description.name}")
        self._twin: ActiveModel | None = None
        self._twin_of: Chain | None = None
        self._n_fits = self._n_dropped = 0
        #: At the last model: what learnt it, its seconds within blinks, and the blinks found.
        self._given: tuple[Course | None, float, int] = None, 0.0, 0
        self._busy = asyncio.Lock()
        self.is_fitting = False

    async def run(self) -> None:
        """Publish snapshots of the learning model until cancelled."""
        pipeline = self._pipeline
        course, begun, due = None, 0, 0.0
        while True:
            await asyncio.sleep(PERIOD)
            if pipeline.active.course is not course:
                begun = pipeline.n_samples if course else 0
                course, due = pipeline.active.course, 0.0
            if not course:
                async with self._busy:
                    await asyncio.to_thread(self._teach_twin)
                continue
            age = (pipeline.n_samples - begun) / pipeline.sfreq
            if age >= due and await self._give_out():
                due = age + np.clip(age / 2, *INTERVALS)
            is_overdue = age > OVERDUE and pipeline.active.named.is_typical and not due
            self._hub.notice("learning", "learning", OVERDUE_ADVICE if is_overdue else None)

    async def finish(self) -> None:
        """Publish the final model, after the last sample."""
        if self._pipeline.active.course:
            await self._give_out()

    async def _give_out(self) -> bool:
        """Whether a fit was tried. One that fails must not end the stream."""
        try:
            return await self.refit(is_routine=True)
        except RtcleanError as error:
            self._hub.emit("refit", str(error), "warning")
            return True

    def _teach_twin(self) -> None:
        assert self._blocks
        pipeline, active, blocks = self._pipeline, self._pipeline.active, self._blocks.take()
        if self._twin_of is not active.chain:
            self._twin_of, self._twin = active.chain, None
            try:
                self._twin = pipeline.prepare(active.named, active.bads, learns=True)
            except RtcleanError:  # `Engine.refit` says why
                return
        if not (twin := self._twin) or not blocks:
            return
        if self._blocks.dropped > self._n_dropped:
            self._n_dropped = self._blocks.dropped
            twin.chain.restart()
        twin.chain.mark(active.chain.channels)
        twin.chain.process(np.hstack([block.raw for block in blocks]))

    async def refit(self, is_routine: bool = False) -> bool:
        """Whether there have been blinks to learn from since the last model, and so a new one."""
        async with self._busy:
            pipeline, active = self._pipeline, self._pipeline.active
            if not active.course:
                await asyncio.to_thread(self._teach_twin)
            learning = active if active.course else self._twin
            if not (learning and (course := learning.course)):
                return False
            seen, count = course.learner.blinks_seen, self._count_blinks()
            seen_before, count_before = self._given[1:] if self._given[0] is course else (0.0, 0)
            fewest = FIRST_BLINKS if active.named.is_typical else 1
            has_blinks = seen >= seen_before + LEARNT and count >= count_before + fewest
            if not (has_blinks and course.learner.knows_blinks):
                return False
            if not is_routine:
                self._hub.emit("refit", "Fitting the last minutes.")
            self.is_fitting = True
            try:
                new = await in_thread(lambda _: self._next(active, learning, course))
            except (ArithmeticError, ValueError) as error:  # as the linear algebra raises
                raise RtcleanError(
                    f"A fit has failed ({error}), so there is no new model. Cleaning and learning "
                    "go on. If it happens again, check the electrodes and keep the recording."
                ) from error
            finally:
                self.is_fitting = False
            if pipeline.active.chain is not active.chain:  # another was swapped in meanwhile
                return False
            pipeline.take_up(new, is_routine)
            self._n_fits, self._given = self._n_fits + 1, (course, seen, count)
            return True

    def _next(self, active: ActiveModel, learning: ActiveModel, course: Course) -> ActiveModel:
        with self._pipeline.between:
            complete = course.frozen(learning.chain)
        named = NamedModel(replace(complete(), origin=self._origin), f"fit {self._n_fits + 1}")
        if active.course:
            return self._pipeline.renamed(active, named)
        return self._pipeline.prepare(named, active.bads)
