import asyncio
import errno
import json
import sys
import threading
from contextlib import nullcontext
from dataclasses import replace

import mne
import numpy as np
import pylsl
import pytest
import pyxdf
from helpers import forked
from lab import PATIENCE, Amplifier, Log, Reader, as_sent, assert_same, expected, running, until
from samples import DATA, marks

import rtclean
from rtclean import RtcleanError
from rtclean.io import xdf
from rtclean.io.description import Channel, Description
from rtclean.live import Engine, Recorder, lsl
from rtclean.live.replay import Replay
from rtclean.live.sinks import recorder
from rtclean.live.sinks.xdf_file import XdfFile
from rtclean.live.sources import link
from rtclean.live.sources.kept import Kept
from rtclean.live.threads import in_thread


def streams_of(path):
    streams, _ = pyxdf.load_xdf(path, dejitter_timestamps=False)
    return {stream["info"]["name"][0]: stream for stream in streams}


async def test_it_holds_raw_clean_markers_and_events_and_replays_alike(model, name, sent, tmp_path):
    amplifier, path = Amplifier(name, model.ch_names, unit=""), tmp_path / "session.xdf"
    markers = pylsl.StreamOutlet(pylsl.StreamInfo(f"{name}-stim", "Markers", 1, 0, "string", "s"))
    sent[3, 700:720] = np.nan
    async with running(model, name, [Recorder(path)]) as (engine, reader, _):
        await until(markers.have_consumers)
        markers.push_sample(["<go> ü"], amplifier.time + 2)
        engine.annotate("a note")
        stamps = await amplifier.send(sent[:, :1500])
        amplifier.time += 1
        stamps = np.append(stamps, await amplifier.send(sent[:, 1500:]))
        clean, _ = await reader.read(2500)

    streams = streams_of(path)
    np.testing.assert_array_equal(streams[name]["time_series"].T, sent)
    np.testing.assert_array_equal(streams[f"{name}-clean"]["time_series"].T, clean)
    np.testing.assert_allclose(streams[name]["time_stamps"], stamps, rtol=0, atol=1e-9)
    assert streams[f"{name}-stim"]["time_series"] == [["<go> ü"]]
    events = [json.loads(line) for (line,) in streams[f"{name}-events"]["time_series"]]
    assert {"annotation", "gap", "blink"} <= {event["kind"] for event in events}

    raw = rtclean.read_recording(path)
    assert list(raw.annotations.description) == ["<go> ü", "BAD_gap"]
    np.testing.assert_allclose(raw.annotations.onset, [2 - 1 / 250, 6], atol=1e-3)
    with forked("replay", path, "--name", f"{name}-again", "--speed", 50):
        async with running(model, f"{name}-again", hold=30) as (_, reader, _):
            assert_same((await reader.read(1500))[0], clean[:, :1500])  # a replay has no gap


async def test_nothing_is_overwritten_and_no_empty_file_is_left(model, name, tmp_path):
    (old := tmp_path / "old.xdf").write_text("old")
    with pytest.raises(RtcleanError, match="never overwrites"):
        await Engine(model, name, sinks=[Recorder(old)]).run()
    with pytest.raises(RtcleanError, match="No LSL stream"):
        await Engine(model, name, wait=0, sinks=[Recorder(tmp_path / "new.xdf")]).run()
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


async def test_a_killed_process_leaves_a_file_that_opens(model, files, name, sent, tmp_path):
    amplifier, path = Amplifier(name, model.ch_names), tmp_path / "killed.xdf"
    with forked(
        "run", "-m", files / "model.rtclean", "--stream", name, "--record", path
    ) as process:
        reader = await asyncio.to_thread(Reader, f"{name}-clean")
        await amplifier.send(sent)
        await reader.read(2500)
        await until(lambda: path.stat().st_size > 2 * sent.nbytes + 2 * 2500 * 9)
        process.kill()
    recorded = streams_of(path)[name]["time_series"].T
    np.testing.assert_array_equal(recorded, sent[:, : max(recorded.shape[1], 2000)])


@pytest.mark.skipif(sys.platform != "linux", reason="limits the size of another process's files")
async def test_a_full_disk_is_reported_and_cleaning_goes_on(model, files, name, sent, tmp_path):
    import resource

    amplifier, path = Amplifier(name, model.ch_names), tmp_path / "full.xdf"
    with forked(
        "run", "-m", files / "model.rtclean", "--stream", name, "--record", path
    ) as process:

        async def told(text):
            assert await asyncio.to_thread(lambda: any(text in line for line in process.stdout))

        reader = await asyncio.to_thread(Reader, f"{name}-clean")
        await amplifier.send(sent[:, :500])
        await until(lambda: path.stat().st_size > 2 * 500 * 22 * 4)
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (path.stat().st_size + 50, -1))
        await amplifier.send(sent[:, 500:2000])
        await told("wait in memory")
        clean = [(await reader.read(2000))[0]]
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (-1, -1))
        await amplifier.send(sent[:, 2000:])
        await told("again")
        assert_same(np.hstack([*clean, (await reader.read(500))[0]]), expected(model, sent))
        process.terminate()
        assert process.wait(30) == 0
    np.testing.assert_array_equal(streams_of(path)[name]["time_series"].T, sent)


@pytest.mark.parametrize("hold", [0, PATIENCE], ids=["behind", "waiting for a reader"])
async def test_what_waits_when_the_engine_is_stopped_is_recorded(
    model, name, later, hold, tmp_path, monkeypatch
):
    def busy_until_stopped(source, accept, stop, pump=link.Link._pump):
        stop.wait()
        pump(engine._link, source, accept, stop)

    sources = []
    monkeypatch.setattr(Kept, "take_over", lambda kept: sources.append(kept))
    monkeypatch.setattr(link.Link, "_pump", staticmethod(busy_until_stopped))
    amplifier, sent = Amplifier(name, model.ch_names), as_sent(later.raw.get_data())
    engine = Engine(model, name, hold=hold, sinks=[Recorder(tmp_path / "a.xdf")])
    async with engine:
        await amplifier.send(sent)
        await until(lambda: sources and sources[-1].backlog() == 10000)
    np.testing.assert_array_equal(streams_of(tmp_path / "a.xdf")[name]["time_series"].T, sent)


@pytest.fixture
def stalled(monkeypatch):
    """The disk takes nothing until this is set."""
    going, write = threading.Event(), XdfFile._write
    monkeypatch.setattr(XdfFile, "_write", lambda *a: (going.wait(), write(*a)))
    yield going
    going.set()


async def test_a_stalled_disk_delays_nothing_and_loses_nothing(
    model, name, later, stalled, tmp_path
):
    amplifier, sent = Amplifier(name, model.ch_names), as_sent(later.raw.get_data())
    async with running(model, name, [Recorder(tmp_path / "a.xdf")]) as (engine, reader, log):
        await amplifier.send(sent)
        await reader.read(10000)
        await until(lambda: "the disk is slow" in str(engine.status()["warnings"]))
        stalled.set()
        await until(lambda: "again" in log.find("recording")[-1].message)
        await until(lambda: engine.status()["recording"])
    np.testing.assert_array_equal(streams_of(tmp_path / "a.xdf")[name]["time_series"].T, sent)


async def test_an_end_that_waits_for_the_disk_says_so(model, name, sent, stalled, tmp_path):
    amplifier, log = Amplifier(name, model.ch_names), Log()
    engine = await Engine(model, name, sinks=[log, Recorder(tmp_path / "a.xdf")]).start()
    await amplifier.send(sent)
    await until(lambda: engine.pipeline.n_samples == 2500)
    closing = asyncio.create_task(engine.close())
    await until(lambda: any("Still writing" in event.message for event in log.find("recording")))
    stalled.set()
    await closing
    np.testing.assert_array_equal(streams_of(tmp_path / "a.xdf")[name]["time_series"].T, sent)


async def test_a_loss_past_the_bound_is_an_error_and_is_in_the_file(
    model, name, later, stalled, tmp_path, monkeypatch
):
    monkeypatch.setattr(recorder, "MEMORY", 10**6)
    amplifier, sent = Amplifier(name, model.ch_names), as_sent(later.raw.get_data())

    async def record():
        async with running(model, name, [Recorder(tmp_path / "a.xdf")]) as (engine, reader, _):
            stalled.set()
            await amplifier.send(sent[:, :500])
            await until(lambda: engine.status()["recording"])
            stalled.clear()
            await amplifier.send(sent[:, 500:])
            await reader.read(10000)
            stalled.set()

    with pytest.raises(RtcleanError, match=r"lacks \d+ samples") as told:
        await record()
    streams = streams_of(tmp_path / "a.xdf")
    events = [json.loads(line) for (line,) in streams[f"{name}-events"]["time_series"]]
    lost = sum(event.get("lost", 0) for event in events if event["level"] == "error")
    assert f"lacks {lost} " in str(told.value)
    assert 0 < lost == 10000 - len(streams[name]["time_stamps"])
    assert "BAD_gap" in rtclean.read_recording(tmp_path / "a.xdf").annotations.description


@pytest.mark.parametrize("bound", [recorder.EVENTS, 100])
async def test_notes_wait_for_the_disk_too_or_their_loss_is_an_error(
    model, name, sent, stalled, tmp_path, monkeypatch, bound
):
    monkeypatch.setattr(recorder, "EVENTS", bound)
    amplifier, count = Amplifier(name, model.ch_names), 6000
    with pytest.raises(RtcleanError, match=r"lacks \d+ events") if bound < count else nullcontext():
        async with running(model, name, [Recorder(tmp_path / "a.xdf")]) as (engine, reader, _):
            await amplifier.send(sent)
            await reader.read(2500)
            await until(lambda: "the disk is slow" in str(engine.status()["warnings"]))
            for number in range(count):
                engine.annotate(str(number))
            stalled.set()
    lines = streams_of(tmp_path / "a.xdf")[f"{name}-events"]["time_series"]
    events = [json.loads(line) for (line,) in lines]
    is_whole = sum(event["kind"] == "annotation" for event in events) == count
    assert is_whole == (bound > count) != any("lacks" in event["message"] for event in events)


async def test_what_a_disk_refuses_to_the_end_is_counted(model, name, sent, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    async def record():
        async with running(model, name, [Recorder(tmp_path / "a.xdf")]) as (engine, reader, _):
            await amplifier.send(sent[:, :500])
            await until(lambda: (tmp_path / "a.xdf").stat().st_size > 2 * sent[:, :500].nbytes)
            monkeypatch.setattr(XdfFile, "_write", refuse)
            await amplifier.send(sent[:, 500:])
            await reader.read(2500)
            engine.annotate("the last note")

    monkeypatch.setattr(recorder, "LAST_CHANCE", 0)
    amplifier = Amplifier(name, model.ch_names)
    with pytest.raises(RtcleanError, match=r"lacks \d+ samples and \d+ events") as told:
        await record()
    kept = len(streams_of(tmp_path / "a.xdf")[f"{name}-clean"]["time_stamps"])
    assert f"lacks {2500 - kept} samples" in str(told.value)


async def test_a_marker_stream_that_was_asked_for_is_missed_until_it_comes(model, name, tmp_path):
    _amplifier, sinks = (
        Amplifier(name, model.ch_names),
        [Recorder(tmp_path / "a.xdf", [f"{name}-m"])],
    )
    async with running(model, name, sinks) as (engine, _, log):
        assert f"'{name}-m' is not there" in (await log.wait("markers")).message
        _task = pylsl.StreamOutlet(pylsl.StreamInfo(f"{name}-m", "Markers", 1, 0, "string", "m"))
        await until(lambda: not engine.status()["warnings"])


async def test_markers_keep_their_digits(model, name, sent, tmp_path):
    amplifier, path = Amplifier(name, model.ch_names), tmp_path / "a.xdf"
    async with running(model, name, [Recorder(path)]) as (_, reader, log):
        stamps = await amplifier.send(sent)
        await reader.read(2500)
        for kind, format, code in (("stim", "int32", 123456789), ("Marker", "double64", 0)):
            task = pylsl.StreamOutlet(pylsl.StreamInfo(f"{name}-{kind}", kind, 1, 0, format, kind))
            await until(task.have_consumers)
            task.push_sample([code], stamps[100 + (code == 0)])
            text = xdf.texts(0, [[str(code)]], [stamps[100 + (code == 0)]])[-13 - len(str(code)) :]
            await until(lambda text=text: text in path.read_bytes())
            del task
        await until(lambda: sum(name in event.message for event in log.find("recording")) == 2)
    assert marks(rtclean.read_recording(path)) == [(100, "123456789"), (101, "0")]


def test_a_recording_can_be_read_on_after_damage(tmp_path, monkeypatch):
    file, description = XdfFile(tmp_path / "a.xdf"), Description("a", "EEG", 256, "float32", ())
    for second in range(40):
        monkeypatch.setattr(lsl, "clock", lambda second=second: pylsl.local_clock() + second)
        signal = replace(description, channels=(Channel(),) * 3)
        file.append("raw", signal, DATA[:256], second + np.arange(256) / 256)
    file.close(keep=True)
    content = bytearray((tmp_path / "a.xdf").read_bytes())
    content[20_000:30_000] = b"\xff" * 10_000
    (tmp_path / "a.xdf").write_bytes(content)
    assert streams_of(tmp_path / "a.xdf")["a"]["time_stamps"][-1] > 39  # by pyxdf alone


async def test_events_survive_replay_and_recording(model, later, name, tmp_path):
    raw, trigger = later.raw.copy().crop(1, 11), np.zeros((1, 2501))
    trigger[0, [0, 700]] = 5, 2**24 + 1
    status = mne.io.RawArray(trigger, mne.create_info(["Status"], 250, "stim"), raw.first_samp)
    warmth = mne.create_info(["Skin"], 250, "temperature")
    skin = mne.io.RawArray(31 + 0 * trigger, warmth, raw.first_samp)
    raw.add_channels([status, skin], force_update_info=True)
    raw.set_annotations(mne.Annotations([0, 1.004, 1.004, 10], 0, ["first", "a", "0", "last"]))
    playing = asyncio.create_task(in_thread(Replay(raw, name, speed=5).play))
    async with Engine(model, name, sinks=[Recorder(tmp_path / "a.xdf")]):
        await playing
    back = rtclean.read_recording(tmp_path / "a.xdf")
    assert sorted(marks(back)) == sorted(marks(raw))
    np.testing.assert_array_equal(back.get_data("stim"), trigger)
    assert back.info["chs"][-1]["unit"] == warmth["chs"][0]["unit"]
