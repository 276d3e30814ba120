import asyncio
import json
import sys

import numpy as np
import pylsl
import pytest
import pyxdf
from helpers import started
from lab import Amplifier, Reader, assert_same, expected, running, until

import rtclean
from rtclean import RtcleanError
from rtclean.live import Engine, Recorder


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
    with started("replay", path, "--name", f"{name}-again", "--speed", 50):
        async with running(model, f"{name}-again", hold=30) as (_, reader, _):
            assert_same((await reader.read(2500))[0], clean)


async def test_nothing_is_overwritten_and_no_empty_file_is_left(model, name, tmp_path):
    (old := tmp_path / "old.xdf").write_text("old")
    with pytest.raises(RtcleanError, match="never overwrites"):
        await Engine(model, name, sinks=[Recorder(old)]).run()
    with pytest.raises(RtcleanError, match="No LSL stream"):
        await Engine(model, name, wait=0, sinks=[Recorder(tmp_path / "new.xdf")]).run()
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


async def test_a_killed_process_leaves_all_but_the_last_second(model, files, name, sent, tmp_path):
    amplifier, path = Amplifier(name, model.ch_names), tmp_path / "killed.xdf"
    with started(
        "run", "-m", files / "model.rtclean", "--stream", name, "--record", path
    ) as process:
        reader = await asyncio.to_thread(Reader, f"{name}-clean")
        await amplifier.send(sent)
        await reader.read(2500)
        await asyncio.sleep(1)
        process.kill()
    np.testing.assert_array_equal(streams_of(path)[name]["time_series"].T, sent)


@pytest.mark.skipif(sys.platform != "linux", reason="limits the size of another process's files")
async def test_a_full_disk_is_reported_and_cleaning_goes_on(model, files, name, sent, tmp_path):
    import resource

    amplifier, path = Amplifier(name, model.ch_names), tmp_path / "full.xdf"
    with started(
        "run", "-m", files / "model.rtclean", "--stream", name, "--record", path
    ) as process:

        async def told(text):
            assert await asyncio.to_thread(lambda: any(text in line for line in process.stdout))

        reader = await asyncio.to_thread(Reader, f"{name}-clean")
        await amplifier.send(sent[:, :500])
        await until(lambda: path.stat().st_size > 2 * 500 * 22 * 4)
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (path.stat().st_size + 50, -1))
        await amplifier.send(sent[:, 500:2000])
        await told("Cleaning goes on unrecorded")
        clean = [(await reader.read(2000))[0]]
        await asyncio.sleep(0.3)
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (-1, -1))
        await amplifier.send(sent[:, 2000:])
        await told("again")
        assert_same(np.hstack([*clean, (await reader.read(500))[0]]), expected(model, sent))
        process.terminate()
        assert process.wait(30) == 0
    recorded = streams_of(path)[name]["time_series"].T
    np.testing.assert_array_equal(recorded[:, :400], sent[:, :400])
    np.testing.assert_array_equal(recorded[:, -500:], sent[:, 2000:])
    assert recorded.shape[1] < 2500
