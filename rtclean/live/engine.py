"""The engine: one source in, a clean stream out, and sinks that watch."""

import asyncio
import os
import time
from collections.abc import AsyncIterator, Coroutine, Sequence
from contextlib import AsyncExitStack
from functools import partial
from typing import Any, Protocol, Self

from threadpoolctl import threadpool_limits

from rtclean.cortex.regions import Regions, find_regions
from rtclean.errors import RtcleanError, required
from rtclean.io.hints import Hints
from rtclean.live import lsl
from rtclean.live.health.watcher import Watcher
from rtclean.live.hub import Hub
from rtclean.live.mailbox import Block
from rtclean.live.pipeline import Naming, Pipeline
from rtclean.live.sources.inlet import Wanted
from rtclean.live.sources.link import FIELDTRIP, Link
from rtclean.live.sources.source import Source
from rtclean.live.threads import cancel, in_thread
from rtclean.model import Model, load_model


class Sink(Protocol):
    """Something that watches an engine. It may be slow or fail: cleaning goes on."""

    async def open(self, engine: "Engine") -> None:
        """Before the source is sought. Raise `RtcleanError` here to refuse a bad setting."""

    async def run(self) -> None:
        """Until cancelled."""

    async def close(self) -> None:
        """After the last sample."""


class Engine:
    """Cleans the stream `stream` and publishes `NAME-clean` and `NAME-currents`.

    Parameters
    ----------
    model
        A model, or its file.
    stream
        An LSL stream's name, or `fieldtrip://host:port`.
    hints
        Names, units or rate, where the stream does not give them.
    aux
        A second stream, which has the EOG or ECG leads.
    regions
        Of the cortex, as for `Model.cleaner`. Their currents are published as `NAME-cortex`.
    standardise
        Publish each region over its root mean square in the calibration, in place of A·m.
    wait
        Seconds to wait for the source to appear. Once it has, it is waited for without end.
    hold
        Seconds to keep the first samples for a reader of the clean stream, so that it misses none.
    sinks
        Such as `Recorder`, `Monitor` and `Mqtt`.
    stream_type, source_id
        Choose among streams of one name. By default the one of EEG or MEG is taken, and after a
        restart only the same device. The source id `"*"` accepts any.
    clean_name, clean_type
        Of the clean stream, in place of `NAME-clean` and the source's type.
    """

    def __init__(
        self,
        model: Model | str | os.PathLike[str],
        stream: str,
        *,
        hints: Hints | None = None,
        aux: str | None = None,
        regions: Regions | None = None,
        standardise: bool = False,
        wait: float = 15.0,
        hold: float = 0.0,
        sinks: Sequence[Sink] = (),
        stream_type: str | None = None,
        source_id: str | None = None,
        clean_name: str | None = None,
        clean_type: str | None = None,
    ) -> None:
        self.stream = stream
        if clean_name in (stream, ""):
            raise RtcleanError("The clean stream needs a name of its own. Change `clean_name`.")
        source_name = "fieldtrip" if stream.startswith(FIELDTRIP) else stream
        self._naming = Naming(clean_name or f"{source_name}-clean", clean_type)
        self._model = model if isinstance(model, Model) else load_model(model)
        self._regions, self._standardise = regions, standardise
        if standardise and regions is None:
            raise RtcleanError(
                "Only regions of the cortex are standardised. Choose some, as with --cortex."
            )
        if regions is not None:
            find_regions(required(self._model.cortex).sites, regions)  # refused before any wait
        self._hints, self._wait, self._hold, self._sinks = hints or Hints(), wait, hold, sinks
        wanted = Wanted(stream, stream_type, source_id)
        self._link = Link(wanted, partial(self._state_changed, "source"))
        self._aux = None
        if aux:
            self._aux = Link(Wanted(aux, leads=True), partial(self._state_changed, "aux"))
        self.pipeline: Pipeline | None = None
        self._watcher: Watcher | None = None
        self.hub = Hub(self._model.sfreq)
        self._stopping, self._stack = asyncio.Event(), AsyncExitStack()
        self._failure: BaseException | None = None

    # Life cycle

    async def run(self) -> None:
        """Clean until `stop` is called."""
        async with self:
            await self._stopping.wait()

    def stop(self) -> None:
        """Make `run` and `blocks` end. Call it from the event loop."""
        self._stopping.set()

    async def __aenter__(self) -> Self:
        """Returns once the outlets are up."""
        async with AsyncExitStack() as stack:
            stack.enter_context(threadpool_limits(1, "blas"))  # waking more threads costs latency
            for sink in self._sinks:
                await sink.open(self)
                stack.push_async_callback(sink.close)
                self._spawn(stack, self._shielded(sink))
            stack.callback(self._state_changed, "source", "stopped", "Stopped.")
            stack.callback(self.hub.flush, force=True)
            await in_thread(lambda _: self._model.cleaner())  # the first call compiles
            finding = asyncio.create_task(self._find())
            stopping = asyncio.create_task(self._stopping.wait())
            try:
                await asyncio.wait([finding, stopping], return_when=asyncio.FIRST_COMPLETED)
            finally:
                await cancel(finding, stopping)
            if not finding.cancelled():
                self._start(stack, finding.result())
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *exception: object) -> None:
        self.stop()
        await self._stack.aclose()
        if self._failure:
            raise self._failure

    async def _find(self) -> Source:
        checking = asyncio.create_task(self._refuse_twin(None))
        try:
            source = await self._link.find(self._wait)
            try:
                await checking
            except BaseException:
                source.close()
                raise
            return source
        finally:
            await cancel(checking)

    async def _refuse_twin(self, own: lsl.Outlet | None) -> None:
        """Before publishing, and once after: two engines may have waited for one source."""
        name = self._naming.clean_name
        for info in (await in_thread(lambda _: lsl.visible_streams())).values():
            if info.name() == name and not (own and own.outranks(info)):
                raise RtcleanError(
                    f"{name!r} is published already, on {info.hostname()}, and readers could not "
                    "tell two apart. Stop that one, or give this one a `clean_name`."
                )

    def _start(self, stack: AsyncExitStack, source: Source) -> None:
        stack.callback(source.close)
        pipeline = Pipeline(
            self._model,
            source.description,
            self._hints,
            bool(self._aux),
            self._regions,
            self._standardise,
            self._naming,
            self.hub.publish,
        )
        stack.push_async_callback(in_thread, lambda _: pipeline.close())
        self.pipeline, blocks = pipeline, stack.enter_context(self.hub.blocks("metrics"))
        self._watcher = Watcher(self.hub, self._link, pipeline, blocks)
        self._spawn(stack, self._watcher.run())
        if self._aux:
            self._spawn(stack, self._aux.follow(None, pipeline.accept_aux))
        self._spawn(stack, self._follow(pipeline, source))
        self._spawn(stack, self._refuse_twin(pipeline.clean_outlet))
        self.hub.emit("outlet", f"Publishing {pipeline.clean_description.name!r}.")

    async def _follow(self, pipeline: Pipeline, source: Source) -> None:
        deadline = time.monotonic() + self._hold
        while time.monotonic() < deadline and not pipeline.clean_outlet.has_readers():
            await asyncio.sleep(0.01)
        await self._link.follow(source, pipeline.accept)

    def _spawn(self, stack: AsyncExitStack, work: Coroutine[Any, Any, None]) -> None:
        """Run `work` until the stack unwinds. If it fails, the engine stops and raises that."""

        def finished(task: asyncio.Task[None]) -> None:
            if not task.cancelled() and (failure := task.exception()):
                self._failure = self._failure or failure
                self.stop()

        task = asyncio.create_task(work)
        task.add_done_callback(finished)
        stack.push_async_callback(cancel, task)

    async def _shielded(self, sink: Sink) -> None:
        try:
            await sink.run()
        except Exception as error:
            self.hub.emit(
                "sink", f"{type(sink).__name__} has failed: {error!r}. Cleaning goes on.", "warning"
            )

    # What it gives

    @property
    def model(self) -> Model:
        """The model in use."""
        return self.pipeline.active.model if self.pipeline else self._model

    @property
    def clean_name(self) -> str:
        """Of the clean stream."""
        return self._naming.clean_name

    @property
    def ch_names(self) -> list[str]:
        """The rows of each `Block`."""
        return list(self._running().ch_names)

    @property
    def region_names(self) -> list[str]:
        """The rows of `Block.cortex`."""
        return list(self._running().region_names)

    async def blocks(self) -> AsyncIterator[Block]:
        """The clean samples as they come. A slow reader gets longer blocks, then loses some."""
        loop, arrived = asyncio.get_running_loop(), asyncio.Event()
        waker = asyncio.create_task(self._stopping.wait())
        waker.add_done_callback(lambda _: arrived.set())
        try:
            with self.hub.blocks(
                "blocks", notify=lambda: loop.call_soon_threadsafe(arrived.set)
            ) as mailbox:
                while not self._stopping.is_set():
                    await arrived.wait()
                    arrived.clear()
                    if waiting := mailbox.take():
                        yield Block.join(waiting)
        finally:
            waker.cancel()

    def status(self) -> dict[str, Any]:
        """What changes seldom, ready for JSON."""
        warnings = self._watcher.warnings if self._watcher else {}
        return {
            "stream": self.stream,
            "state": self._link.state,
            "message": self._link.message,
            "aux_state": self._aux.state if self._aux else None,
            "method": self.model.method,
            "bypass": bool(self.pipeline and self.pipeline.bypass),
            "faulty_channels": self._watcher.faulty if self._watcher else [],
            "misfit": warnings.get("misfit"),
            "warnings": [text for text in warnings.values() if text],
        }

    def metrics(self) -> dict[str, Any]:
        """What changes all the time, ready for JSON."""
        measured = self._watcher.metrics() if self._watcher else {}
        return {"time": lsl.clock(), "dropped": self.hub.dropped} | measured

    # Commands

    def set_bypass(self, bypass: bool) -> None:
        """Publish the input as it is, or go back to cleaning. The cleaner keeps up meanwhile."""
        self._running().bypass = bypass
        message = "Bypass: the input is published as it is." if bypass else "Cleaning resumed."
        self.hub.emit("bypass", message, on=bypass)

    def annotate(self, text: str) -> None:
        """Put a note among the events, and so into the recording."""
        self.hub.emit("annotation", text)

    async def swap(self, model: Model | str | os.PathLike[str]) -> None:
        """Use another model from the next chunk on. No sample is lost."""
        pipeline = self._running()
        active = await in_thread(
            lambda _: pipeline.prepare(model if isinstance(model, Model) else load_model(model))
        )
        pipeline.swap(active)
        self.hub.emit("model", f"Now using {active.model!r}.")

    def _running(self) -> Pipeline:
        if not self.pipeline:
            raise RtcleanError(f"{self.stream!r} has not appeared yet. Try again once it has.")
        return self.pipeline

    def _state_changed(self, which: str, state: str, message: str) -> None:
        if state == "stopped":
            self._link.state, self._link.message = state, message
        level = "warning" if state in ("frozen", "lost", "refused") else "info"
        self.hub.emit(which, message, level, state=state)
