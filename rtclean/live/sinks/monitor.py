"""The operator's page, and the socket that feeds it. It only shows; it takes no commands."""

import asyncio
import ipaddress
import json
import socket
import time
from collections import deque
from contextlib import ExitStack, suppress
from importlib.resources import files
from typing import Any
from urllib.parse import urlsplit

import numpy as np
from aiohttp import WSMsgType, web
from aiohttp.typedefs import Handler

from rtclean.base.channels import locate
from rtclean.cortex import views
from rtclean.cortex.standardising import usual_sizes
from rtclean.errors import RtcleanError, required
from rtclean.live.engine import Engine
from rtclean.live.mailbox import Block
from rtclean.live.pipeline import Pipeline
from rtclean.live.threads import cancel

PERIOD, STATUS_PERIOD = 0.05, 0.25  # s
QUEUE_TIME = 5.0  # s of samples that wait for a slow browser
DISPLAY_RATE = 250.0  # Hz, about
VIEW_WIDTH = 316  # px, of one view of the cortex at double density
MOST_TRACES, MOST_VIEWERS, KEPT_EVENTS = 16, 8, 50
FILES = {
    "/": ("index.html", "text/html"),
    "/monitor.css": ("monitor.css", "text/css"),
    "/monitor.js": ("monitor.js", "text/javascript"),
    "/cortex.js": ("cortex.js", "text/javascript"),
    "/traces.js": ("traces.js", "text/javascript"),
}
HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


class Monitor:
    """A sink that serves the page. Port 0 takes any free one; `url` then says which."""

    def __init__(self, port: int = 8765, host: str = "127.0.0.1") -> None:
        self._host, self._port, self.url = host, port, ""
        self._history: deque[dict[str, Any]] = deque(maxlen=KEPT_EVENTS)
        self._viewers: set[web.WebSocketResponse] = set()
        self._stack = ExitStack()

    async def open(self, engine: Engine) -> None:
        self._engine = engine
        app = web.Application(middlewares=[self._same_site])
        app.add_routes([web.get("/feed", self._feed), *(web.get(path, _file) for path in FILES)])
        self._runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.5)
        await self._runner.setup()
        try:
            await web.TCPSite(self._runner, self._host, self._port).start()
        except (OSError, OverflowError) as error:
            await self._runner.cleanup()
            raise RtcleanError(
                f"The monitor cannot listen on {self._host}:{self._port}: {error}. "
                "Choose another port with --monitor PORT."
            ) from error
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self._host, self._host)
        self.url = f"http://{f'[{host}]' if ':' in host else host}:{self._runner.addresses[0][1]}/"
        self._events = self._stack.enter_context(engine.hub.events("monitor events"))
        engine.hub.emit("monitor", f"Monitor at {self.url}")

    async def run(self) -> None:
        while True:
            self._history.extend(e.as_json() for e in self._events.take() if e.level != "debug")
            await asyncio.sleep(PERIOD)

    async def close(self) -> None:
        self._stack.close()
        with suppress(TimeoutError):
            await asyncio.wait_for(asyncio.gather(*(v.close() for v in self._viewers)), 0.5)
        await self._runner.cleanup()

    @web.middleware
    async def _same_site(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """Keep out other sites' pages, by Origin, and names that they point here, by Host."""
        host = request.headers.get("Host", "")
        if not self._is_ours(host) or request.headers.get("Origin") not in (None, f"http://{host}"):
            raise web.HTTPForbidden(text=f"Open the monitor at {self.url}")
        return await handler(request)

    def _is_ours(self, host: str) -> bool:
        try:
            name = urlsplit(f"//{host}").hostname or ""
            if name in ("localhost", self._host.lower()):
                return True
            exposed = self._host not in ("127.0.0.1", "::1", "localhost")
            if exposed and name == socket.gethostname().lower():
                return True
            return ipaddress.ip_address(name).is_loopback or exposed
        except ValueError:
            return False

    async def _feed(self, request: web.Request) -> web.StreamResponse:
        if len(self._viewers) >= MOST_VIEWERS:
            raise web.HTTPServiceUnavailable(text="Too many viewers.")
        viewer = web.WebSocketResponse(compress=False, max_msg_size=4096, heartbeat=20)
        await viewer.prepare(request)
        self._viewers.add(viewer)
        picks: list[int] = []
        sending = asyncio.create_task(self._send(viewer, picks))
        try:
            async for message in viewer:  # the rows that the page wants traced
                with suppress(ValueError, TypeError, RecursionError):
                    if message.type == WSMsgType.TEXT:
                        rows = json.loads(message.data)[:MOST_TRACES]
                        picks[:] = [row for row in rows if type(row) is int and row >= 0]
        finally:
            self._viewers.discard(viewer)
            await cancel(sending)
        return viewer

    async def _send(self, viewer: web.WebSocketResponse, picks: list[int]) -> None:
        engine, active, told = self._engine, None, 0.0
        spare: list[Block] = []
        with engine.hub.blocks("monitor", QUEUE_TIME) as blocks:
            while True:
                if time.monotonic() - told > STATUS_PERIOD:
                    told = time.monotonic()
                    state = {"status": engine.status(), "metrics": engine.metrics()}
                    await viewer.send_json(state | {"events": list(self._history)})
                if pipeline := engine.pipeline:
                    if pipeline.active is not active:
                        active = pipeline.active
                        layout = await asyncio.to_thread(_layout, pipeline)
                        await viewer.send_json({"layout": layout})
                    if fresh := blocks.take():
                        rows = [row for row in picks if row < len(pipeline.ch_names)]
                        frame, spare = _frame(Block.join(spare + fresh), rows, _stride(pipeline))
                        await viewer.send_bytes(frame)
                await asyncio.sleep(PERIOD)


async def _file(request: web.Request) -> web.Response:
    name, kind = FILES[request.path]
    text = files(__package__).joinpath("page", name).read_text("utf-8")
    return web.Response(text=text, content_type=kind, headers=HEADERS)


def _stride(pipeline: Pipeline) -> int:
    return max(1, round(pipeline.sfreq / DISPLAY_RATE))


def _layout(pipeline: Pipeline) -> dict[str, Any]:
    """Each channel that the model uses: its row, its usual size, and how hard the eyes hit it."""
    model, artifact = pipeline.active.named.model, pipeline.active.named.model.artifact
    used = [*artifact.sensors, *artifact.leads]
    rows = locate([model.ch_names[i] for i in used], pipeline.ch_names)
    fields = np.abs(artifact.patterns[:, :2]) / artifact.spread[: len(artifact.sensors), None]
    exposure = np.pad((fields / fields.max(axis=0)).max(axis=1), (0, len(artifact.leads)))
    return {
        "rate": pipeline.sfreq / _stride(pipeline),
        "sfreq": pipeline.sfreq,
        "currents": pipeline.current_names,
        "physical": model.cortex is not None,
        "cortex": _cortex(pipeline) if pipeline.region_names else None,
        "channels": [
            {
                "name": model.ch_names[index] if row is None else pipeline.ch_names[row],
                "type": model.ch_types[index],
                "row": row,
                "size": float(size),
                "exposure": float(exposed),
            }
            for index, row, size, exposed in zip(used, rows, artifact.spread, exposure, strict=True)
        ],
    }


def _cortex(pipeline: Pipeline) -> dict[str, Any]:
    """The faces to draw, as cortex.js takes them."""
    active = pipeline.active
    sites = (cortex := required(active.named.model.cortex)).sites
    drawing, owners = views.draw(sites), np.full(len(sites.vertices), -1)
    weights = np.array([region.reduce(sites, cortex.weights) for region in active.regions])
    for index, region in enumerate(active.regions):
        owners[region.members] = index
    corners, regions = (
        VIEW_WIDTH * drawing.corners.reshape(-1, 6),
        owners[drawing.sites].max(axis=1),
    )
    return {
        "names": pipeline.region_names,
        "usual": [1.0] * len(weights)
        if pipeline.setup.standardise
        else usual_sizes(cortex, weights).tolist(),
        "faces": np.column_stack([corners, 100 * drawing.light, regions])
        .round()
        .astype(int)
        .tolist(),
        "width": 2 * VIEW_WIDTH,
        "height": round(2 * views.HEIGHT * VIEW_WIDTH),
    }


def _frame(block: Block, rows: list[int], stride: int) -> tuple[bytes, list[Block]]:
    """Doubles: n_rows, n_times, the rows, then raw, clean, currents, cortex. Also the rest."""
    n_times = len(block) // stride
    sent, rest = slice(n_times * stride), slice(n_times * stride, None)
    cortex = block.raw[:0] if block.cortex is None else block.cortex
    traces = np.vstack([block.raw[rows], block.clean[rows], block.currents, cortex])[:, sent]
    with np.errstate(invalid="ignore"):
        means = traces.reshape(len(traces), n_times, stride).mean(axis=2)
    frame = np.concatenate([[len(rows), n_times], rows, means.ravel()]).astype("<f8").tobytes()
    parts = block.raw[:, rest], block.clean[:, rest], block.currents[:, rest]
    return frame, [
        Block(
            block.stamps[rest],
            *parts,
            block.delay,
            None if block.cortex is None else cortex[:, rest],
        )
    ]
