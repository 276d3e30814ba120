"""Against a real broker on loopback: Mosquitto, or amqtt where that is missing."""

import asyncio
import gc
import json
import logging
import socket
import subprocess
import sys
from contextlib import contextmanager, suppress

import aiomqtt
import numpy as np
import pytest
from helpers import WINDOWS, forked, started
from lab import (
    MOSQUITTO,
    Amplifier,
    assert_same,
    expected,
    free_port,
    is_open,
    listener,
    running,
    until,
)

from rtclean import RtcleanError
from rtclean.live import Mqtt
from rtclean.live.sinks.mqtt import ClientLoop

AMQTT = """
import asyncio, sys
from amqtt.broker import Broker
from amqtt.mqtt.packet import MQTTFixedHeader
async def patiently(reader, read=MQTTFixedHeader.from_stream):
    await asyncio.sleep(0)  # or it drops a DISCONNECT that comes with the end, and sends the will
    return await read(reader)
MQTTFixedHeader.from_stream = patiently
async def main():
    listeners = {"default": {"type": "tcp", "bind": f"127.0.0.1:{sys.argv[1]}"}}
    plugins = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
    await Broker({"listeners": listeners, "plugins": plugins}).start()
    await asyncio.Event().wait()
asyncio.run(main())
"""


@contextmanager
def broker(folder, port, settings="allow_anonymous true"):
    (folder / "broker.conf").write_text(
        f"user root\nlistener {port} 127.0.0.1\nlog_dest none\n{settings}\n"
    )
    program = (
        [MOSQUITTO, "-c", folder / "broker.conf"]
        if MOSQUITTO
        else [sys.executable, "-c", AMQTT, str(port)]
    )
    with started(program=program) as process:
        yield process


async def test_status_metrics_events_and_no_commands_by_default(model, name, sent, tmp_path):
    port, name = free_port(), f"{name}/+#"
    topic = f"lab/one/{name[:-3]}%2F%2B%23"
    amplifier = Amplifier(name, model.ch_names)
    with broker(tmp_path, port):
        async with listener(port) as (client, heard):
            sinks = [Mqtt(f"mqtt://127.0.0.1:{port}/lab/one")]
            async with running(model, name, sinks, bands="a=8-12@O1", band_rate=1) as (
                engine,
                _,
                log,
            ):
                await log.wait("mqtt", connected=True)
                await client.publish(f"{topic}/command", '{"command": "bypass"}', qos=1)
                await amplifier.send(sent)
                await until(
                    lambda: any(
                        m["samples"] == 2500 and m["quality"]
                        for m in heard.get(f"{topic}/metrics", [])
                        if "samples" in m
                    )
                )
                await until(
                    lambda: {"blink", "heartbeat"} <= {e["kind"] for e in heard[f"{topic}/events"]}
                )
                latest = heard[f"{topic}/metrics"][-1]
                assert latest["quality"]["Cz"] > 0.9 > 0.1 > latest["disturbances"]["muscle"]
                assert not engine.status()["bypass"]
                await until(lambda: len(heard.get(f"{topic}/bands", [])) == 10)
                reading = heard[f"{topic}/bands"][-1]["bands"]["a"]
                assert (reading["change"], reading["power"] > 0) == (None, True)
                assert reading.items() < engine.metrics()["bands"]["a"].items()
            assert "running" in [status["state"] for status in heard[f"{topic}/status"]]
        async with listener(port) as (_, heard):  # a latecomer
            assert (await until(lambda: heard.get(f"{topic}/status")))[0]["state"] == "stopped"


async def test_commands(model, linear, name, sent, tmp_path):
    port, topic, folder = free_port(), f"rtclean/{name}", tmp_path / "models"
    folder.mkdir()
    linear.save(folder / "linear.rtclean")
    linear.save(tmp_path / "outside.rtclean")
    with suppress(OSError):  # Windows lets few users make one, and the name is then just absent
        (folder / "link.rtclean").symlink_to(tmp_path / "outside.rtclean")
    (folder / "damaged.rtclean").write_text("?")
    amplifier = Amplifier(name, model.ch_names)
    sink = Mqtt(f"mqtt://127.0.0.1:{port}", commands=True, model_folder=folder)
    with broker(tmp_path, port):
        async with listener(port) as (client, heard):

            async def ask(request):
                heard.pop(f"{topic}/reply", None)
                await client.publish(f"{topic}/command", json.dumps(request), qos=1)
                return (await until(lambda: heard.get(f"{topic}/reply")))[0]

            await client.publish(f"{topic}/command", '{"command": "bypass"}', qos=1, retain=True)
            async with running(model, name, [sink]) as (engine, reader, log):
                await log.wait("mqtt", connected=True)
                assert await ask({"command": "annotate", "text": "hello", "id": 7}) == {
                    "ok": True,
                    "id": 7,
                }
                assert (await log.wait("annotation")).message == "hello"
                assert not engine.status()["bypass"]  # the retained command was stale
                for command, bypass in (("bypass", True), ("resume", False)):
                    assert (await ask({"command": command}))["ok"]
                    assert engine.status()["bypass"] == bypass
                for channels, is_known in ((["Cz"], True), (["Xz"], False), ([], True)):
                    assert (await ask({"command": "bads", "channels": channels}))["ok"] == is_known
                    assert engine.status()["bads"] == (["Cz"] if channels else [])
                outside = "../outside.rtclean", str(tmp_path / "outside.rtclean"), "link.rtclean"
                for bad in (*outside, "damaged.rtclean", "\0", 5):
                    assert not (await ask({"command": "swap", "model": bad}))["ok"]
                assert not (await ask([1]))["ok"]

                swapping = asyncio.create_task(ask({"command": "swap", "model": "linear.rtclean"}))
                stamps = []
                for part in np.split(sent, 50, axis=1):
                    stamps.append(await amplifier.send(part))
                    await (swapping if len(stamps) == 45 else asyncio.sleep(0.002))
                clean, received = await reader.read(2500)
    np.testing.assert_array_equal(received, np.concatenate(stamps))
    assert_same(clean[:, -250:], linear.matrix @ sent[:, -250:])


async def test_a_refused_subscription_is_reported(model, name):
    async def refusing(reader, writer):
        """MQTT 3.1.1: a packet is its type, its length in sevens of bits, and its body."""
        with suppress(asyncio.IncompleteReadError, ConnectionError):
            while True:
                (kind,), size, shift = await reader.readexactly(1), 0, 0
                while (byte := (await reader.readexactly(1))[0]) > 127:
                    size, shift = size | byte - 128 << shift, shift + 7
                body = await reader.readexactly(size | byte << shift)
                number = body[2 + int.from_bytes(body[:2]) :][:2]
                answers = {0x10: b"\x20\2\0\0", 0x82: b"\x90\3" + body[:2] + b"\x80"}
                writer.write(answers.get(kind, (b"\x40\2" + number) * (kind & 0xF6 == 0x32)))
        writer.close()

    _amplifier, port = Amplifier(name, model.ch_names), free_port()
    sink = Mqtt(f"mqtt://127.0.0.1:{port}", commands=True)
    server = await asyncio.start_server(refusing, "127.0.0.1", port)
    async with server, running(model, name, [sink]) as (engine, _, log):
        await log.wait("mqtt", connected=True)
        assert "no command can arrive" in str(engine.status()["warnings"])


async def test_an_absent_or_restarted_broker_disturbs_nothing(model, name, sent, tmp_path):
    port, amplifier = free_port(), Amplifier(name, model.ch_names)
    async with running(model, name, [Mqtt(f"mqtt://127.0.0.1:{port}")]) as (_, reader, log):
        await log.wait("mqtt", connected=False)
        for round, part in enumerate(np.split(sent, 2, axis=1), 1):
            await amplifier.send(part)
            with broker(tmp_path, port):
                async with listener(port) as (_, heard):
                    await until(lambda heard=heard: f"rtclean/{name}/status" in heard)
            await until(lambda round=round: len(log.find("mqtt", connected=False)) > round)
        assert_same((await reader.read(2500))[0], expected(model, sent))


def test_it_works_under_a_loop_that_cannot_watch_sockets(model, name, tmp_path):
    """As Windows' default one."""

    class Blind(asyncio.SelectorEventLoop):
        def add_reader(self, *_):
            raise NotImplementedError

    async def publish():
        async with running(model, name, [Mqtt(f"mqtt://127.0.0.1:{port}")]) as (_, _, log):
            await log.wait("mqtt", connected=True)

    async def retained():
        async with listener(port) as (_, heard):
            return (await until(lambda: heard.get(f"rtclean/{name}/status")))[-1]

    port, _amplifier = free_port(), Amplifier(name, model.ch_names)
    with broker(tmp_path, port):
        for loop, work in (
            (None if WINDOWS else Blind, publish),
            (asyncio.SelectorEventLoop, retained),
        ):
            with asyncio.Runner(loop_factory=loop) as runner:
                status = runner.run(work())
    assert status["state"] == "stopped"


@pytest.mark.parametrize("leaf", ["command", "status", "reply"])
async def test_a_stop_that_comes_with_an_answer_of_the_broker(
    leaf, model, name, tmp_path, monkeypatch
):
    """On Python 3.11, the client's wait for that answer swallows the cancellation."""

    def swallowing(call):
        async def patched(client, topic, *arguments, **options):
            answer = await call(client, topic, *arguments, **options)
            if topic.endswith(leaf) and client is not ours and not waiting:
                waiting.append(topic)
                with suppress(asyncio.CancelledError):
                    await asyncio.Event().wait()
            return answer

        return patched

    async def work():
        async with running(model, name, [Mqtt(url, commands=True)]) as (_, _, log):
            if leaf == "reply":
                await log.wait("mqtt", connected=True)
                await ours.publish(f"rtclean/{name}/command", '{"command": "bypass"}', qos=1)
            await until(lambda: waiting)

    waiting, port, _amplifier = [], free_port(), Amplifier(name, model.ch_names)
    url = f"mqtt://127.0.0.1:{port}"
    with broker(tmp_path, port):
        async with listener(port) as (ours, heard):
            for method in ("subscribe", "publish"):
                call = getattr(aiomqtt.Client, method)
                monkeypatch.setattr(aiomqtt.Client, method, swallowing(call))
            await until((working := asyncio.create_task(work())).done)
            await working
            statuses = heard.setdefault(f"rtclean/{name}/status", [])
            await until(lambda: statuses and statuses[-1]["state"] == "stopped")


def test_a_socket_that_was_closed_before_its_turn_to_write_stops_no_loop():
    async def race():
        loop, (near, far) = asyncio.get_running_loop(), socket.socketpair()
        loop.set_exception_handler(lambda _, context: failures.append(context))
        with near, far:
            loop.add_reader(near.fileno(), list)
            loop.call_soon(loop.add_writer, near.fileno(), list)
            loop.remove_reader(near.fileno())
        for _ in range(3):
            await asyncio.sleep(0)

    failures = []
    with asyncio.Runner(loop_factory=ClientLoop) as runner:
        runner.run(race())
    assert not failures


async def test_the_last_will(files, name, tmp_path):
    port, topic = free_port(), f"rtclean/{name}/status"
    with broker(tmp_path, port):
        async with listener(port) as (_, heard):
            with forked(
                "run",
                "-m",
                files / "model.rtclean",
                "--stream",
                name,
                "--mqtt",
                f"mqtt://127.0.0.1:{port}",
            ):
                await until(lambda: topic in heard)
            await until(lambda: heard[topic][-1]["state"] == "offline")


@pytest.mark.skipif(not MOSQUITTO, reason="needs Mosquitto")
@pytest.mark.filterwarnings("ignore:unclosed:ResourceWarning")  # paho's, after a failed handshake
async def test_tls_and_a_password_that_reaches_no_log(model, name, tmp_path, caplog, monkeypatch):
    caplog.set_level(logging.DEBUG)
    import trustme  # which does not load under Wine

    port, authority, amplifier = free_port(), trustme.CA(), Amplifier(name, model.ch_names)
    authority.cert_pem.write_to_path(ca := tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(
        key := tmp_path / "key.pem"
    )
    subprocess.run(
        ["mosquitto_passwd", "-c", "-b", tmp_path / "users", "lab", "s3cret/@"], check=True
    )
    monkeypatch.setenv("RTCLEAN_MQTT_PASSWORD", "s3cret/@")
    with broker(
        tmp_path, port, f"certfile {key}\nkeyfile {key}\npassword_file {tmp_path / 'users'}"
    ):
        await until(lambda: is_open(port))
        sinks = [
            Mqtt(f"mqtts://lab:s3cret%2F%40@127.0.0.1:{port}/in-url", ca_file=ca),
            Mqtt(f"mqtts://lab@127.0.0.1:{port}/in-variable", ca_file=ca),
            Mqtt(f"mqtts://lab:s3cret-wrong@127.0.0.1:{port}/wrong", ca_file=ca),
            Mqtt(f"mqtts://lab@127.0.0.1:{port}/untrusted"),
        ]
        async with running(model, name, sinks) as (_, _, log):
            await until(lambda: len(log.find("mqtt")) >= 4)
            connected = " ".join(event.message for event in log.find("mqtt", connected=True))
    amplifier.die()
    assert [word in connected for word in ("in-url", "in-variable", "wrong", "untrusted")] == [
        1,
        1,
        0,
        0,
    ]
    assert "s3cret" not in caplog.text
    gc.collect()


@pytest.mark.parametrize(
    "url", ["http://u:s3cret@h", "mqtt://u:s3cret/x@h", "mqtt://u:12/s3cret@h", "u:s3cret@h"]
)
def test_a_malformed_url_is_not_repeated(url):
    with pytest.raises(RtcleanError, match="malformed") as caught:
        Mqtt(url)
    assert "s3cret" not in str(caught.value)
    assert caught.value.__context__ is None


@pytest.mark.skipif(not MOSQUITTO, reason="needs Mosquitto")
async def test_an_old_sessions_will_does_not_outlive_a_reconnection(model, name, tmp_path):
    """A relay drops rtclean's end of the link and keeps the broker's, as a bad network does."""
    port, near, ends, copies = free_port(), free_port(), [], set()

    async def copy(reader, writer):
        with suppress(ConnectionError):
            while data := await reader.read(4096):
                writer.write(data)

    async def relay(reader, writer):
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", port)
        ends.append((writer, far_writer))
        copies.add(writer)
        await asyncio.gather(copy(reader, far_writer), copy(far_reader, writer))
        copies.remove(writer)

    _amplifier, topic = Amplifier(name, model.ch_names), f"rtclean/{name}/status"
    with broker(tmp_path, port):
        async with (
            listener(port) as (_, heard),
            await asyncio.start_server(relay, "127.0.0.1", near),
        ):
            async with running(model, name, [Mqtt(f"mqtt://127.0.0.1:{near}")]) as (_, _, log):
                await log.wait("source", state="frozen")
                ends[0][0].transport.abort()
                await until(lambda: len(log.find("mqtt", connected=True)) == 2)
                ends[0][1].transport.abort()
                heard.pop(metrics := f"rtclean/{name}/metrics", None)
                await until(lambda: len(heard.get(metrics, ())) > 1)  # sent after any will
                assert heard[topic][-1]["state"] == "frozen"
            for end in ends[1]:
                end.close()
            await until(lambda: not copies)
