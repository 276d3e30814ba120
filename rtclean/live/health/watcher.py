"""Keep an eye on the cleaned stream, off the hot path, and tell the operator."""

import asyncio
from collections import deque
from typing import Any

import numpy as np

from rtclean.base.channels import listing
from rtclean.cleaning.checking import Misfit
from rtclean.learning.lineage import of_typical
from rtclean.live.health.pace import Pace
from rtclean.live.health.timeline import Timeline
from rtclean.live.health.vitals import Vitals
from rtclean.live.hub import Hub
from rtclean.live.mailbox import Block, Mailbox
from rtclean.live.pipeline import ActiveModel, Pipeline
from rtclean.live.sources.link import Link

PERIOD = 0.1  # s
BACKLOG_WARNING = 1.0  # s
FITS = "The model fits again."


class Watcher:
    """Gaps, rate, age, faulty channels, backlog, latency, artifact events and the model's fit."""

    def __init__(self, hub: Hub, link: Link, pipeline: Pipeline, blocks: Mailbox[Block]) -> None:
        self._hub, self._link, self._pipeline, self._blocks = hub, link, pipeline, blocks
        self._timeline, self._n_dropped = Timeline(pipeline.sfreq), 0
        self._pace = Pace(pipeline.sfreq)
        self._vitals = Vitals(pipeline.ch_names, pipeline.current_names, pipeline.sfreq)
        self._adopt(pipeline.active)
        self._delays: deque[float] = deque(maxlen=2000)
        self.faulty: list[str] = []
        self.warnings: dict[str, str | None] = dict.fromkeys(("misfit", "backlog", "rate", "age"))

    def _adopt(self, active: ActiveModel) -> None:
        self._active = active
        self._misfit: Misfit | None = None
        self._vitals.adopt(active.named.model, active.bads)

    async def run(self) -> None:
        """Until cancelled."""
        try:
            while True:
                await asyncio.sleep(PERIOD)
                self._examine()
        finally:
            self._examine()

    def metrics(self) -> dict[str, Any]:
        """See docs/mqtt.md."""
        median, p99 = np.percentile(self._delays, [50, 99]) * 1e3 if self._delays else (None, None)
        return {
            "samples": self._pipeline.n_samples,
            "latency_ms": median,
            "latency_p99_ms": p99,
            "backlog_s": self._link.backlog / self._pipeline.sfreq,
            "age_s": self._pace.age,
            "rate_hz": self._pace.rate,
            "gaps": self._timeline.n_gaps,
            "blink_rate": self._vitals.blink_rate,
            "heart_rate": self._vitals.heart_rate,
            "blink_left": self._vitals.blink_left,
        }

    def _examine(self) -> None:
        pipeline, blocks = self._pipeline, self._blocks.take()
        if pipeline.active is not self._active:
            self._adopt(pipeline.active)
        if self._blocks.dropped > self._n_dropped:
            self._n_dropped = self._blocks.dropped
            self._timeline.forget()
            self._pace.forget()
        if blocks:
            self._delays.extend(block.delay for block in blocks)
            block = Block.join(blocks)
            self._pace.examine(block.stamps, float(block.age))
            for event in self._timeline.examine(block.stamps):
                self._hub.report(event)
            for event in self._vitals.examine(block, cleaning=not pipeline.succession.bypass):
                self._hub.report(event)

        faulty = self._active.absent + [
            pipeline.ch_names[i] for i in pipeline.succession.heard.faulty_rows
        ]
        if failed := [name for name in faulty if name not in self.faulty]:
            message = f"Cleaning without {listing(failed)}: bad, missing, flat, railed or noisy."
            self._hub.emit("channel_fault", message, "warning", channels=failed)
        if back := [name for name in self.faulty if name not in faulty]:
            self._hub.emit("channel_recovered", f"Using {listing(back)} again.", channels=back)
        self.faulty = faulty

        behind = self._link.backlog / pipeline.sfreq > BACKLOG_WARNING
        self._warn("backlog", "Over a second behind the source." if behind else None, "Caught up.")
        self._warn("rate", self._pace.warnings["rate"], "The samples come at their rate again.")
        self._warn("age", self._pace.warnings["age"], "The samples are on time again.")
        self._examine_fit()
        self._hub.flush()

    def _examine_fit(self) -> None:
        found, remarks = self._active.chain.misfit, self._active.remarks
        if self._active.named.is_typical:  # which is not expected to fit, but for the unit
            remarks.clear()
            message = of_typical(found.message) if found and found.kind == "unit" else None
            self._warn("misfit", message and (self.warnings["misfit"] or message), FITS)
            return
        while remarks:
            if (remark := remarks.popleft()) and not found:
                self._hub.emit("reference", remark, "warning")
        self._misfit = found and (self._misfit or found)  # its figures change with each look
        message = self._misfit.message if self._misfit else self._vitals.misfit
        self._warn("misfit", message, FITS)

    def _warn(self, kind: str, message: str | None, relief: str) -> None:
        if message != self.warnings[kind]:
            self.warnings[kind] = message
            level = "warning" if message else "info"
            self._hub.emit(kind, message or relief, level, active=bool(message))
