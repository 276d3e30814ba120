"""Keep the last minutes of the stream, have them fitted, and put a better model to work."""

import asyncio
import time

import numpy as np

from rtclean.base.channels import locate
from rtclean.learning.history import History
from rtclean.live.fitting.opening import stream_of
from rtclean.live.fitting.process import FitError, FitProcess
from rtclean.live.hub import Hub
from rtclean.live.mailbox import Block, Mailbox, NamedModel
from rtclean.live.pipeline import ActiveModel, Pipeline
from rtclean.live.setup import check_adaptable
from rtclean.live.threads import in_thread

PERIOD = 0.25  # s
QUEUE_TIME = 60.0  # s: the samples that have waited for the start come all at once
OVERDUE = 60.0  # s of samples after which a typical head is worth a warning
TYPICAL = "still learning"  # its name


class Adapter:
    """The history is kept here, so that the worker's death loses nothing."""

    def __init__(
        self,
        hub: Hub,
        pipeline: Pipeline,
        process: FitProcess,
        blocks: Mailbox[Block],
    ) -> None:
        """A typical head that is at work must be the worker's."""
        self._hub, self._pipeline, self._process, self._blocks = hub, pipeline, process, blocks
        self._history = History(len(pipeline.ch_names), pipeline.sfreq)
        #: The model that the worker knows to be at work, and which worker that is.
        self._known = (pipeline.active, process.pid) if pipeline.active.named.is_typical else None
        self._n_fits = self._n_dropped = 0
        self._busy = asyncio.Lock()

    @property
    def is_fitting(self) -> bool:
        return self._busy.locked()

    async def keep(self) -> None:
        """Until cancelled."""
        while True:
            await asyncio.sleep(PERIOD)
            self._take()

    def _take(self) -> None:
        if self._blocks.dropped > self._n_dropped:
            self._n_dropped = self._blocks.dropped
            self._history.cut()
        if blocks := self._blocks.take():
            self._history.add(np.hstack([block.raw for block in blocks]))

    async def adapt(self) -> None:
        """Until cancelled. It rests as long as it fits, so that it takes half a core at most."""
        history, overdue = self._history, OVERDUE * self._pipeline.sfreq
        while True:
            await asyncio.sleep(PERIOD)
            if history.due > 0:
                continue
            began = time.monotonic()
            try:
                await self.review(eager=False)
            except FitError as error:
                self._hub.emit("learning", f"{error} Cleaning goes on.", "warning")
            if self._pipeline.active.named.is_typical and history.n_seen > overdue:
                message = "No blink is learnt yet. Ask for some, and check the frontal electrodes."
                self._hub.emit("learning", message, "warning")
                overdue = np.inf
            await asyncio.sleep(time.monotonic() - began)

    async def review(self, eager: bool) -> bool:
        """Whether a fit to this person has taken over. If `eager`, any gain is enough."""
        async with self._busy:
            self._take()
            pipeline, active = self._pipeline, self._pipeline.active
            data, n_seen = self._history.for_review(), self._history.n_seen
            if self._known != (active, self._process.pid):
                await self._brief(active)
            model, is_typical = await self._process.call("review", data, n_seen, eager)
            if not model:
                return False
            named = NamedModel(
                model, TYPICAL if is_typical else f"fit {self._n_fits + 1}", is_typical
            )
            new = await in_thread(lambda _: pipeline.prepare(named, active.bads))
            if pipeline.active is not active:  # the operator has chosen another meanwhile
                return False
            pipeline.hand_over(new, gently=True)
            self._known, self._n_fits = (new, self._process.pid), self._n_fits + (not is_typical)
            return not is_typical

    async def _brief(self, active: ActiveModel) -> None:
        """Channels whose unit was never worked out are of no use to a fit."""
        pipeline, names = self._pipeline, self._pipeline.ch_names
        check_adaptable(model := active.named.model)
        description = pipeline.raw_description
        kinds = [
            channel.type if row in pipeline.scaled else "misc"
            for row, channel in enumerate(description.channels)
        ]
        marked = set(locate(active.bads, names))
        bads = [name for row, name in enumerate(names) if row in marked or kinds[row] == "misc"]
        stream = stream_of(description.with_channels(type=kinds), [])
        start = None if active.named.is_typical else model
        await self._process.call("start", stream, bads, start, pipeline.setup.wishes)
        self._known = active, self._process.pid
