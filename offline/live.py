"""Latency and endurance of `rtclean run`, over LSL on loopback. The data are simulated.

Source, relay and reader are three processes. Latency runs from the source's push to the reader's
receipt. The relays take turns, so that they share whatever else the computer does. "All sinks" is
a recording, a monitor with a viewer, and a Mosquitto broker, which must be installed.
"""

import asyncio
import multiprocessing
import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import aiohttp
import numpy as np
import psutil
import pylsl
import study

import rtclean
from rtclean.live.lsl import loopback_config
from rtclean.simulate import eeg_info, meg_info, simulate

SFREQ = 1000
SOAK_SPEED, SOAK_CHUNK = 20, 100
PLAIN, MNE_LSL, ENGINE, WITH_SINKS = "pylsl relay", "mne-lsl relay", "rtclean", "rtclean, all sinks"
SPAWN = multiprocessing.get_context("spawn")


def source(name: str, model: Path, chunk: int, speed: float, count: int, numbered: bool) -> None:
    """Chunks stamped with the moment of their push; or evenly. The last channel counts samples."""
    data, labels = np.load(model.with_suffix(".npy")), rtclean.load_model(model).ch_names
    info = pylsl.StreamInfo(name, "EEG", len(labels) + 1, SFREQ, "float32", name)
    info.set_channel_labels([*labels, "counter"])
    info.set_channel_units("0")
    outlet = pylsl.StreamOutlet(info)
    while not outlet.wait_for_consumers(1):
        pass
    start = pylsl.local_clock() + 1
    for sent in range(0, count, chunk):
        block = np.column_stack([data[sent % len(data) :][:chunk], sent + np.arange(chunk)])
        block = block.astype(np.float32)
        time.sleep(max(0, start + (sent + chunk) / SFREQ / speed - pylsl.local_clock()))
        outlet.push_chunk(
            block, start + (sent + chunk) / SFREQ if numbered else pylsl.local_clock()
        )
    time.sleep(60)


def open_inlet(name: str) -> pylsl.StreamInlet:
    inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", name, timeout=60)[0], as_numpy=True)
    inlet.open_stream(10)
    return inlet


def relay_outlet(name: str, n_channels: int) -> pylsl.StreamOutlet:
    return pylsl.StreamOutlet(
        pylsl.StreamInfo(f"{name}-clean", "EEG", n_channels, SFREQ, "float32", "r")
    )


def plain_relay(name: str) -> None:
    inlet = open_inlet(name)
    outlet = relay_outlet(name, inlet.channel_count)
    while True:
        data, stamps = inlet.pull_chunk(0.1, 1024, min_samples=1)
        if len(stamps):
            outlet.push_chunk(data, stamps.tolist() if len(stamps) > 1 else stamps[0])


def mne_lsl_relay(name: str) -> None:
    from mne_lsl.stream import StreamLSL

    stream = StreamLSL(1, name=name).connect(timeout=60)
    outlet = relay_outlet(name, len(stream.ch_names))

    def forward(data: np.ndarray, stamps: np.ndarray, _: object) -> tuple[np.ndarray, np.ndarray]:
        outlet.push_chunk(data, stamps.tolist() if len(stamps) > 1 else stamps[0])
        return data, stamps

    stream.add_callback(forward)
    time.sleep(600)


def viewer(port: int) -> None:
    async def watch() -> None:
        async with aiohttp.ClientSession() as client:
            while True:
                with suppress(aiohttp.ClientError):
                    async with client.ws_connect(f"http://127.0.0.1:{port}/feed") as feed:
                        await feed.send_json(list(range(8)))
                        async for _ in feed:
                            pass
                await asyncio.sleep(0.2)

    asyncio.run(watch())


@contextmanager
def process(
    work: Callable[..., None] | list[object], *arguments: object
) -> Iterator[psutil.Process]:
    """A function or a command, ended with the block."""
    if callable(work):
        (child := SPAWN.Process(target=work, args=arguments, daemon=True)).start()
    else:
        child = subprocess.Popen([str(word) for word in work], stderr=subprocess.DEVNULL)
    try:
        yield psutil.Process(child.pid)
    finally:
        child.terminate()
        child.join() if callable(work) else child.wait()


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@contextmanager
def relay(kind: str, name: str, model: Path) -> Iterator[psutil.Process]:
    with ExitStack() as stack:
        command = [
            sys.executable,
            "-m",
            "rtclean",
            "run",
            "-m",
            model,
            "--stream",
            name,
            "--hold",
            60,
        ]
        if kind == WITH_SINKS:
            broker, page = free_port(), free_port()
            mosquitto = shutil.which("mosquitto", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")
            stack.enter_context(
                process([mosquitto or sys.exit("Install Mosquitto."), "-p", broker])
            )
            stack.enter_context(process(viewer, page))
            command += ["--record", model.with_name(f"{name}.xdf"), "--monitor", page]
            command += ["--mqtt", f"mqtt://127.0.0.1:{broker}"]
        others = {PLAIN: plain_relay, MNE_LSL: mne_lsl_relay}
        yield stack.enter_context(process(others.get(kind, command), name))


def prepare(folder: Path, n_channels: int) -> Path:
    raw = simulate(20, eeg_info(SFREQ) if n_channels == 64 else meg_info(SFREQ)).raw
    rtclean.calibrate(raw, n_dipoles=324).save(path := folder / f"{n_channels}.rtclean")
    np.save(path.with_suffix(".npy"), raw.get_data().T.astype(np.float32))
    return path


def measure(
    kind: str, name: str, model: Path, chunk: int, seconds: float
) -> tuple[list[float], float]:
    """Latencies in ms after a second of warming up, and the relay's share of a core."""
    with (
        process(source, name, model, chunk, 1, 120 * SFREQ, False),
        relay(kind, name, model) as working,
    ):
        inlet, latencies, count = open_inlet(f"{name}-clean"), [], 0
        while count < SFREQ:
            count += len(inlet.pull_chunk(10, 1024, min_samples=1)[1])
        working.cpu_percent()
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            stamps = inlet.pull_chunk(10, chunk)[1]
            if (stamps[-1] - stamps[0]) < chunk / SFREQ:
                latencies.append(1e3 * (pylsl.local_clock() - stamps[-1]))
        return latencies, working.cpu_percent()


def latency(models: dict[int, Path], quick: bool, targets: study.Targets) -> None:
    rows = []
    for n_channels, model in models.items():
        for chunk in (10,) if quick else (1, 10):
            medians = {}
            for index, kind in enumerate((PLAIN, MNE_LSL, ENGINE, WITH_SINKS)):
                values, cpu = measure(
                    kind, f"bench-{n_channels}-{chunk}-{index}", model, chunk, 2 if quick else 4
                )
                medians[kind], p99 = np.percentile(values, [50, 99]).tolist()
                rows.append([n_channels, chunk, kind, medians[kind], p99, f"{cpu:.0f}%"])
            for kind in (ENGINE, WITH_SINKS):
                label = f"{n_channels} x {chunk}, {kind}, over the"
                targets.at_most(f"{label} {PLAIN}", medians[kind] / medians[PLAIN], 1.5)
                targets.at_most(f"{label} {MNE_LSL}", medians[kind] / medians[MNE_LSL], 1)
    study.table(
        "Latency at 1 kHz", ["Channels", "Chunk", "Relay", "Median, ms", "p99, ms", "CPU"], rows
    )


def soak(model: Path, seconds: int, targets: study.Targets) -> None:
    total, received, misplaced, memory = seconds * SFREQ, 0, 0, []
    with (
        process(source, "soak", model, SOAK_CHUNK, SOAK_SPEED, total, True),
        relay(WITH_SINKS, "soak", model) as working,
    ):
        inlet = open_inlet("soak-clean")
        while received < total and len((pulled := inlet.pull_chunk(10, 5 * SFREQ))[1]):
            misplaced += int(np.sum(pulled[0][:, -1] != received + np.arange(len(pulled[1]))))
            received += len(pulled[1])
            memory.append(working.memory_info().rss / 1e6)
    with model.with_name("soak.xdf").open("rb") as file:
        file.seek(-2000, os.SEEK_END)
        recorded = [int(count) for count in re.findall(rb"<sample_count>(\d+)", file.read())]
    _, early, _, late = (float(np.median(part)) for part in np.array_split(memory, 4))
    row = [total, received, misplaced, sorted(recorded)[-2], f"{early:.0f} MB", f"{late:.0f} MB"]
    header = ["Sent", "Received", "Out of place", "Recorded", "Memory, 2nd quarter", "4th quarter"]
    study.table(f"Soak: {seconds} s at {SOAK_SPEED} times real time, all sinks on", header, [row])
    targets.at_most("Soak: samples lost, repeated or reordered", total - received + misplaced, 0)
    targets.at_most("Soak: samples not recorded", total - row[3], 0)
    targets.at_most("Soak: growth of memory", late / early, 1.1)


if __name__ == "__main__":
    options = study.parser(__doc__)
    options.add_argument(
        "--only", choices=["latency", "soak"], help="the soak writes 9 GB for a while"
    )
    arguments, goals = options.parse_args(), study.Targets()
    with tempfile.TemporaryDirectory() as scratch:
        (config := Path(scratch) / "lsl_api.cfg").write_text(loopback_config())
        os.environ["LSLAPICFG"] = str(config)
        paths = {
            count: prepare(Path(scratch), count)
            for count in ((64,) if arguments.quick else (64, 306))
        }
        if arguments.only != "soak":
            latency(paths, arguments.quick, goals)
        if arguments.only != "latency":
            soak(paths[max(paths)], 120 if arguments.quick else 3600, goals)
    goals.finish()
