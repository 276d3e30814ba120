"""Which stream is read, and which are published."""

import asyncio
import os
import sys

import numpy as np
import pylsl
import pytest
from helpers import started
from lab import PATIENCE, Amplifier, Log, Reader, assert_same, expected, running, until

from rtclean import RtcleanError
from rtclean.live import Engine, Hints, lsl
from rtclean.live.sources.inlet import Inlet

SEARCH = """
import sys
from rtclean.live import lsl
print(sys.argv[1] in [info.name() for info in lsl.visible_streams().values()])
"""


async def test_name_type_and_source_id_choose_a_stream(model, name, sent):
    _motion = Amplifier(name, "XYZ", kind="Accelerometer")
    headsets = [Amplifier(name, model.ch_names, source=source) for source in "AB"]
    with pytest.raises(RtcleanError, match=r"2 streams are named.*--source-id"):
        await Engine(model, name).run()
    async with running(model, name, source_id="B") as (_, reader, _):
        await headsets[1].send(sent)
        assert_same((await reader.read(2500))[0], expected(model, sent))
        assert not headsets[0].outlet.have_consumers()


async def test_another_headset_does_not_take_the_place_of_a_lost_one(model, name):
    ours = Amplifier(name, model.ch_names, source="A")
    async with running(model, name) as (_, _, log):
        ours.die()
        other = Amplifier(name, model.ch_names, source="B")
        assert "is not the device" in (await log.wait("source", state="refused")).message
        ours = Amplifier(name, model.ch_names, source="A")
        await until(ours.outlet.have_consumers)
        assert not other.outlet.have_consumers()


async def test_a_second_engine_publishes_no_twin_but_can_take_another_name(model, name):
    _amplifier = Amplifier(name, model.ch_names)
    async with running(model, name):
        with pytest.raises(RtcleanError, match=r"published already.*`clean_name`"):
            await Engine(model, name).run()
        async with Engine(model, name, clean_name=f"{name}-2", clean_type="CleanEEG"):
            assert (await asyncio.to_thread(Reader, f"{name}-2")).info.type() == "CleanEEG"
            assert pylsl.resolve_byprop("name", f"{name}-2-currents", timeout=PATIENCE)


async def test_of_two_engines_that_waited_for_one_source_one_gives_way(model, name):
    logs = Log(), Log()
    engines = [Engine(model, name, wait=np.inf, sinks=[log]) for log in logs]
    tasks = [asyncio.create_task(engine.run()) for engine in engines]
    await until(lambda: all(hasattr(log, "_mailbox") and log.find("source") for log in logs))
    _amplifier = Amplifier(name, model.ch_names)
    (ended,), (left,) = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    assert "published already" in str(ended.exception())
    await logs[tasks.index(left)].wait("source", state="frozen")
    assert not left.done()
    engines[tasks.index(left)].stop()
    await left


def test_known_peers_are_found_at_the_default_timing(name, tmp_path):
    _amplifier = Amplifier(name, "XYZ")
    with open(os.environ["LSLAPICFG"]) as file:  # noqa: PTH123
        settings = file.read().replace("MulticastMinRTT = 0.05", "")
    # The search by multicast goes to a port where nobody listens, so only the peers can answer.
    (tmp_path / "peers.cfg").write_text(
        settings.replace("[ports]", "[ports]\nMulticastPort = 16570")
    )
    environment = os.environ | {"LSLAPICFG": str(tmp_path / "peers.cfg")}
    with started(name, program=[sys.executable, "-c", SEARCH], env=environment) as search:
        assert search.communicate(timeout=PATIENCE)[0].split()[-1] == "True"


async def test_another_clock_under_this_hosts_name_is_corrected(name, monkeypatch):
    measure = pylsl.StreamInlet.time_correction
    monkeypatch.setattr(pylsl.StreamInlet, "time_correction", lambda *a: measure(*a) - 100)
    amplifier = Amplifier(name, "XYZ")
    (info,) = (info for info in lsl.visible_streams().values() if info.name() == name)
    inlet = Inlet(info, at_once=True)
    stamps = await amplifier.send(np.zeros((3, 10), np.float32))
    np.testing.assert_allclose(
        (await until(lambda: inlet.pull(0.1)[1].tolist())), stamps - 100, atol=0.02
    )


async def test_old_samples_and_bad_channels_are_told_but_no_new_reference(model, name, sent):
    amplifier, log = Amplifier(name, model.ch_names), Log()
    sent[:19] -= np.delete(sent[:19], 9, axis=0).mean(axis=0)
    async with Engine(model, name, hints=Hints(bads="Cz"), sinks=[log]) as engine:
        amplifier.time = pylsl.local_clock() - 70
        await amplifier.send(sent)
        assert "s old" in (await log.wait("age", active=True)).message
        await until(lambda: engine.metrics()["age_s"] < 65)
        assert engine.metrics()["age_s"] > 59
        assert engine.status()["faulty_channels"] == ["Cz"]
        assert engine.status()["misfit"] is None
