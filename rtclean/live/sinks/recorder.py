"""Record the raw, clean, quality and marker streams to XDF."""

import asyncio
import json
import os
import socket
import threading
from collections import deque
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from rtclean.errors import RtcleanError
from rtclean.io.description import Channel, Description
from rtclean.live.engine import Engine
from rtclean.live.hub import QUEUED_MODELS
from rtclean.live.mailbox import Block
from rtclean.live.sinks.markers import Gatherer
from rtclean.live.sinks.xdf_file import XdfFile
from rtclean.live.threads import cancel, in_thread
from rtclean.model import Model
from rtclean.model.archive import folder_beside

PERIOD = 0.1  # s between writes, which is what a killed process can lose
QUEUE_TIME = 30.0  # s of samples that wait for a stalled disk
OWN = "<desc><rtclean><role>events</role></rtclean></desc>"


class Recorder:
    """A sink that records to `path`, which must not exist.

    The folder `STEM-models` beside it gets each model that cleaning begins with, and the last.
    It also records the LSL streams named in `markers`, or by default all whose type is Markers,
    or another spelling of that.
    """

    def __init__(self, path: str | os.PathLike[str], markers: Sequence[str] | None = None) -> None:
        self._path = Path(path)
        self._gatherer = Gatherer(
            markers, lambda title: self._tell(f"Recording the markers of {title}.", "info")
        )
        self._signals: tuple[Description, ...] | None = None  # slow to build
        self._stack = ExitStack()
        self._failing = self._has_signal = self._is_behind = False
        self._unsaved: deque[Model] = deque(maxlen=QUEUED_MODELS)
        self._saved: set[str] = set()

    async def open(self, engine: Engine) -> None:
        self._engine, self._loop = engine, asyncio.get_running_loop()
        if self._path.suffix.lower() != ".xdf":
            raise RtcleanError(f"Recordings are XDF files. Name it {self._path.stem}.xdf.")
        if (folder := folder_beside(self._path)).is_file():
            raise RtcleanError(f"{folder} is in the way of the models. Choose another name.")
        self._file = XdfFile(self._path)
        self._models = self._stack.enter_context(engine.hub.models("recorded models"))
        self._blocks = self._stack.enter_context(engine.hub.blocks("recording", QUEUE_TIME))
        self._events = self._stack.enter_context(engine.hub.events("recorded events"))

    async def run(self) -> None:
        finding = asyncio.create_task(in_thread(self._gatherer.run))
        try:
            await in_thread(self._record)
        finally:
            await cancel(finding)

    async def close(self) -> None:
        def finish(_: threading.Event) -> None:
            self._flush()
            if self._engine.pipeline:
                self._unsaved.append(self._engine.model)
            self._flush()
            self._engine.hub.is_recording = False
            self._file.close(keep=self._has_signal)

        with self._stack:
            await in_thread(finish)

    def _record(self, stop: threading.Event) -> None:
        while not stop.wait(PERIOD):
            self._flush()

    def _flush(self) -> None:
        pipeline = self._engine.pipeline
        if (blocks := self._blocks.take()) and pipeline:
            block, factors = Block.join(blocks), pipeline.factors
            published = (block.clean / factors)[: pipeline.n_published]
            self._signals = self._signals or (
                pipeline.raw_description,
                pipeline.clean_description,
                pipeline.quality_description,
            )
            raw = self._append("raw", self._signals[0], (block.raw / factors).T, block.stamps)
            clean = self._append("clean", self._signals[1], published.T, block.stamps)
            if block.readings:
                rows, stamps = pipeline.quality_rows(block), block.quality_stamps
                self._append("quality", self._signals[2], rows, stamps)
            self._has_signal |= raw
            self._engine.hub.is_recording = raw and clean
            self._blocks.count_dropped(0 if raw and clean else len(block))
        self._unsaved += (named.model for named in self._models.take())
        if self._has_signal:  # else the recording is not kept
            self._save_models()
        if events := self._events.take():
            lines = [[json.dumps(event.as_json())] for event in events]
            name, channels = f"{self._engine.stream}-events", (Channel("event", "Markers", "JSON"),)
            log = Description(
                name, "Markers", 0.0, "string", channels, "", socket.gethostname(), OWN
            )
            written = self._append("events", log, lines, [event.time for event in events])
            self._events.count_dropped(0 if written else len(events))
        for markers in self._gatherer.mailbox.take():
            self._events.count_dropped(0 if self._append(*markers) else len(markers.stamps))

    def _save_models(self) -> None:
        folder = folder_beside(self._path)
        try:
            while self._unsaved:
                if (model := self._unsaved[0]).hash not in self._saved:
                    folder.mkdir(exist_ok=True)
                    model.save(folder / f"{len(self._saved):03}-{model.hash}.rtclean")
                    self._saved.add(model.hash)
                self._unsaved.popleft()
        except (OSError, RtcleanError) as error:
            if not self._is_behind:
                self._tell(f"A model is not saved in {folder} yet: {error}", "warning")
        self._is_behind = bool(self._unsaved)

    def _append(self, key: str, description: Description, values: Any, stamps: Any) -> bool:
        try:
            self._file.append(key, description, values, stamps)
        except OSError as error:
            if not self._failing:
                self._tell(
                    f"Cannot write {self._path}: {error.strerror}. Cleaning goes on unrecorded.",
                    "warning",
                )
            self._failing = True
            return False
        if self._failing and key == "clean":
            self._failing = False
            self._tell(f"Recording to {self._path} again.", "info")
        return True

    def _tell(self, message: str, level: str) -> None:
        self._loop.call_soon_threadsafe(self._engine.hub.emit, "recording", message, level)
