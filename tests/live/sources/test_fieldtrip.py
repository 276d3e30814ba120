"""Against a server written from the description of the FieldTrip buffer's protocol, version 1."""

import asyncio
import struct
from contextlib import suppress

import numpy as np
import pytest
from lab import Log, Reader, assert_same, expected, free_port

from rtclean import RtcleanError
from rtclean.live import Engine
from rtclean.live.sources.stamper import Stamper

GET_HDR, GET_DAT, GET_OK, WAIT_DAT, WAIT_OK = 0x201, 0x202, 0x204, 0x402, 0x404
FLOAT32, CHANNEL_NAMES, RESOLUTIONS = 9, 1, 3


class Buffer:
    def __init__(self, labels, gains=()):
        self.gains = np.array(gains, "<f8").tobytes()
        self.names = b"".join(label.encode() + b"\0" for label in labels)
        self.data, self.clients = np.zeros((0, len(labels)), "<f4"), []
        self.changed, self.waited = asyncio.Condition(), asyncio.Event()

    async def put(self, data):
        await self.waited.wait()
        async with self.changed:
            self.data = np.vstack([self.data, data.T])
            self.changed.notify_all()

    async def serve(self, reader, writer):
        self.clients.append(writer)
        with suppress(asyncio.IncompleteReadError, ConnectionError):
            while True:
                _, command, size = struct.unpack("<HHI", await reader.readexactly(8))
                status, body = await self.answer(command, await reader.readexactly(size))
                writer.write(struct.pack("<HHI", 1, status, len(body)) + body)
        writer.close()

    async def answer(self, command, request):
        if command == GET_HDR:
            chunk = struct.pack("<II", CHANNEL_NAMES, len(self.names)) + self.names
            chunk += struct.pack("<II", RESOLUTIONS, len(self.gains)) + self.gains
            return GET_OK, struct.pack(
                "<IIIfII", *self.data.shape[::-1], 0, 250, FLOAT32, len(chunk)
            ) + chunk
        if command == GET_DAT:
            begin, end = struct.unpack("<II", request)
            part = self.data[begin : end + 1]
            return GET_OK, struct.pack(
                "<IIII", *part.shape[::-1], FLOAT32, part.nbytes
            ) + part.tobytes()
        assert command == WAIT_DAT
        threshold, _, milliseconds = struct.unpack("<III", request)
        self.waited.set()
        async with self.changed:
            with suppress(TimeoutError):
                await asyncio.wait_for(
                    self.changed.wait_for(lambda: len(self.data) > threshold), milliseconds / 1000
                )
        return WAIT_OK, struct.pack("<II", len(self.data), 0)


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
    await asyncio.sleep(0.15)  # for the server's last wait to end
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
    await asyncio.sleep(0.15)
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
