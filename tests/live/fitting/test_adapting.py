import asyncio
import hashlib
import os
import signal
from dataclasses import replace

import mne
import numpy as np
import pytest
import pyxdf
from helpers import as_raw, left
from lab import Amplifier, as_sent, assert_same, expected, running, until

import rtclean
from rtclean.cli import main
from rtclean.live import Engine, Recorder
from rtclean.live.fitting.process import FitError, FitProcess


async def feed(amplifier, reader, sent, engine):
    """In pieces of 4 s, each of which the learning has time for."""
    received = []
    for start in range(0, sent.shape[1], 1000):
        await amplifier.send(part := sent[:, start : start + 1000])
        received.append((await reader.read(part.shape[1]))[0])
        await asyncio.sleep(0.3)
        await until(lambda: engine._adapter._history.due > 0 and not engine.metrics()["fitting"])
    return np.hstack(received)


async def test_with_no_model_it_learns_and_the_recording_can_be_made_again(
    first, linear, name, tmp_path, capsys
):
    sent, path = as_sent(first.raw.get_data()), tmp_path / "day.xdf"
    amplifier = Amplifier(name, first.raw.ch_names)
    async with running(None, name, [Recorder(path)]) as (engine, reader, log):
        assert engine.status()["model"] == "still learning"
        received = await feed(amplifier, reader, sent[:, :9000], engine)
        assert left(received[:, 6000:] / 1e6, first.part(24, 36)) < 0.3
        status = engine.status()
        assert (status["learning"], status["hash"]) == (False, engine.model.hash)
        assert status["model"] == log.find("model")[-1].details["name"]
        for command in (engine.set_bypass, lambda _: engine.swap(linear)):
            for on in (True, False):
                await (command(on) or asyncio.sleep(0))
                await feed(amplifier, reader, sent[:, 9000:9333], engine)
        pid = engine._fit_process.pid
    with pytest.raises(ProcessLookupError):
        os.kill(pid, 0)

    saved = sorted((tmp_path / "day-models").iterdir())
    used = list(dict.fromkeys(event.details["hash"] for event in log.find("model")))
    assert [hashlib.sha256(file.read_bytes()).hexdigest()[:12] for file in saved] == used
    again = ["clean", str(path), "--as-recorded", "--overwrite", "-o", str(tmp_path / "a_raw.fif")]
    assert main(again) == 0
    (clean,) = (s for s in pyxdf.load_xdf(path)[0] if s["info"]["name"] == [f"{name}-clean"])
    assert_same(mne.io.read_raw(tmp_path / "a_raw.fif").get_data() * 1e6, clean["time_series"].T)
    saved[1].unlink()
    assert main(again) == 1
    assert "lacks the model" in capsys.readouterr().err


async def test_the_fits_death_is_survived(first, name):
    sent, amplifier = as_sent(first.raw.get_data()), Amplifier(name, first.raw.ch_names)
    async with running(None, name) as (engine, reader, log):
        os.kill(pid := engine._fit_process.pid, signal.SIGSTOP)
        await amplifier.send(sent[:, :1000])
        await until(lambda: engine.metrics()["fitting"])
        await amplifier.send(sent[:, 1000:2000])
        await reader.read(2000)  # while the fit stands still
        os.kill(pid, signal.SIGKILL)
        assert "Cleaning goes on" in (await log.wait("learning")).message
        await feed(amplifier, reader, sent[:, 2000:5000], engine)
        assert not engine.status()["learning"]


async def test_a_given_model_stays_until_a_refit_is_asked_for(session, later, name):
    data, eeg = session.raw.get_data("eeg"), session.raw.copy().pick("eeg")
    old = rtclean.calibrate(as_raw(data[:, :15000], eeg), n_dipoles=324)
    gains = np.array([[1.6], [0.6], [0.5], *[[1.0]] * 16])
    sent, amplifier = as_sent(gains * data), Amplifier(name, eeg.ch_names)
    async with running(old, name) as (engine, reader, _):
        await amplifier.send(sent[:, :500])
        await reader.read(500)
        assert not await engine.refit()
        for start in range(500, 15000, 1450):
            await amplifier.send(sent[:, start : start + 1450])
            received = (await reader.read(1450))[0]
            await asyncio.sleep(0.3)
        assert_same(received, expected(old, sent[:, :15000])[:, -1450:])
        assert await engine.refit()
        assert engine.status()["model"] == "fit 1"
        await amplifier.send(sent[:, 15000:])
        received = (await reader.read(10000))[0]
    fresh = rtclean.calibrate(as_raw(gains * data[:, :15000], eeg), n_dipoles=324)
    rivals = (expected(rival, sent)[:, 15000:] for rival in (old, fresh))
    stale, best, refitted = (left(each / gains / 1e6, later) for each in (*rivals, received))
    assert refitted < best + (stale - best) / 3


async def test_a_stream_that_says_nothing_gets_as_far_as_it_can(first, name):
    sent = np.vstack([as_sent(first.raw.get_data("eeg")), np.arange(15000) % 256]).astype("f4")
    amplifier = Amplifier(name, [], count=20, kind="")
    early = asyncio.create_task(amplifier.send(sent[:, :1000]))
    async with running(None, name, hold=30) as (engine, reader, log):
        await early
        assert_same((await reader.read(1000))[0][:, :750], sent[:, :750])
        assert "Give their names" in engine.status()["warnings"][0]
        assert "'ch20 as misc'" in log.find("assumption")[0].message
        received = await feed(amplifier, reader, sent[:, 1000:11000], engine)
    assert left(received[:, -4000:] / 1e6, first.part(28, 44)) < 0.7
    np.testing.assert_array_equal(received[19], sent[19, 1000:11000])


@pytest.mark.parametrize(
    ("settings", "advice"),
    [
        ({"format": "int32"}, "--unit 0.1uV. Name its electrodes too"),
        ({"kind": "MEG"}, "Calibrate on a file from the MEG system"),
        ({"sfreq": 0.0}, "Pass --sfreq"),
    ],
)
async def test_what_cannot_be_worked_out_is_asked_for(name, settings, advice):
    amplifier = Amplifier(name, [], count=8, **settings)
    with pytest.raises(rtclean.RtcleanError, match=advice):
        await Engine(stream=name).run()
    amplifier.die()


def test_options_that_contradict_are_refused_before_any_wait(model):
    for arguments, text in [
        ({"model": model, "remove": "all"}, "its own choice"),
        ({"aux": "EOG"}, "need a calibration"),
        ({"model": replace(model, method="vbed"), "adapt": True}, "does not learn"),
        ({"remove": "sweat"}, "Cannot remove 'sweat'"),
    ]:
        with pytest.raises(rtclean.RtcleanError, match=text):
            Engine(stream="EEG", **arguments)


async def test_a_fault_in_the_worker_is_told_and_it_goes_on():
    process = FitProcess()
    try:
        for _ in range(2):
            pid = process.start().pid
            with pytest.raises(FitError, match="A fit failed: AttributeError"):
                await process.call("review", np.zeros((3, 3)), 3, False)
            assert process.pid == pid
    finally:
        process.close()


async def test_a_mended_channel_comes_out_in_the_streams_unit(first, name, sent):
    raw = first.raw.copy()
    raw.info["bads"] = ["Cz"]
    model = rtclean.calibrate(raw, remove="sensors", n_dipoles=324)
    amplifier = Amplifier(name, model.ch_names)
    async with running(model, name) as (_, reader, _):
        await amplifier.send(sent)
        assert_same((await reader.read(2500))[0], expected(model, sent))
