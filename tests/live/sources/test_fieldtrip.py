"""A FieldTrip buffer as the source."""

import asyncio

import numpy as np
import pytest
from lab import Buffer, Log, Reader, assert_same, expected, free_port, until

from rtclean import RtcleanError
from rtclean.live import Engine
from rtclean.live.sources.stamper import Stamper


async def test_a_buffer_is_cleaned_across_a_restart(model, sent):
    port, log, buffers = free_port(), Log(), [Buffer(model.ch_names) for _ in range(2)]
    address = f"fieldtrip://127.0.0.1:{port}"
    with pytest.raises(RtcleanError, match="No buffer"):
        await Engine(model, address, wait=0).run()
    server = await asyncio.start_server(lambda *ends: buffers[0].serve(*ends), "127.0.0.1", port)
    async with server, Engine(model, address, sinks=[log]):
        reader = await asyncio.to_thread(Reader, "fieldtrip-clean")
        await buffers[0].put(sent[:, :1500])
        before, stamps = await reader.read(1500)
        for client in buffers.pop(0).clients:
            client.close()
        await log.wait("source", state="lost")
        await buffers[0].put(sent[:, 1500:])
        after, _ = await reader.read(1000)
    await until(lambda: not buffers[0].n_open)
    assert_same(np.hstack([before, after]), expected(model, sent, restarts=[1500]))
    np.testing.assert_allclose(np.diff(stamps), 1 / 250, atol=1e-9)


async def test_each_channel_has_its_gain(model, sent):
    gains = np.where(np.arange(len(sent)) % 2, 0.1, 0.5)[:, None]
    port, buffer = free_port(), Buffer(model.ch_names, gains)
    server = await asyncio.start_server(buffer.serve, "127.0.0.1", port)
    async with server, Engine(model, f"fieldtrip://127.0.0.1:{port}", clean_name="gains"):
        reader = await asyncio.to_thread(Reader, "gains")
        await buffer.put(counts := (sent / gains).astype("<f4"))
        clean, _ = await reader.read(2500)
    await until(lambda: not buffer.n_open)
    assert_same(clean * gains, expected(model, counts * gains))


@pytest.mark.parametrize("drift", [-1e-3, -1e-4, 0, 1e-4, 1e-3])
def test_stamps_follow_a_drifting_amplifier_for_an_hour(drift):
    stamper, rate, rng = Stamper(250), 250 * (1 + drift), np.random.default_rng(0)
    stamps = [
        stamper(count - 50, count, count, (count - 1) / rate + rng.exponential(0.005))
        for count in range(50, 900_001, 50)
    ]
    stamps = np.concatenate(stamps)
    assert np.abs(stamps - np.arange(len(stamps)) / rate).max() < 0.01
    assert np.abs(np.diff(stamps) * 250 - 1).max() < 0.03
