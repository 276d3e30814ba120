import asyncio
import hashlib
from dataclasses import replace

import mne
import numpy as np
import pytest
import pyxdf
from helpers import as_raw, left
from lab import Amplifier, as_sent, assert_same, expected, running, until

import rtclean
from rtclean.cli import main
from rtclean.inference import vb
from rtclean.live import Engine, Recorder
from rtclean.live.rerun import recorded_steps
from rtclean.model.cleaned_raw import CleanedRaw

pytestmark = pytest.mark.usefixtures("coarse_cortex")


async def feed(amplifier, reader, sent, chunk=50):
    await amplifier.send(sent, chunk)
    return (await reader.read(sent.shape[1]))[0]


async def test_while_it_learns_the_stream_equals_the_offline_result(first, name):
    sent, names = as_sent(first.raw.get_data()), first.raw.ch_names
    amplifier = Amplifier(name, names)
    async with running(None, name) as (engine, reader, log):
        assert engine.status()["model"] == "still learning"
        received = await feed(amplifier, reader, sent, 37)
        await log.wait("model", learning=False)
        status = engine.status()
        assert (status["learning"], status["hash"]) == (False, engine.model.hash)
        assert status["model"] == log.find("model")[-1].details["name"]
        assert engine.model.origin.source == f"the stream {name}"
    offline = rtclean.AutoCleaner(mne.create_info(names, 250, "eeg"))
    assert_same(received, offline.process(sent.astype(float) / 1e6) * 1e6)
    assert left(received[:, 6000:] / 1e6, first.part(24, 60)) < 0.3
    assert left(engine.model.apply(first.raw).get_data(), first) < 0.3


async def test_a_fit_that_fails_ends_nothing(first, name, tmp_path, monkeypatch):
    def fail(*_, **__):
        raise np.linalg.LinAlgError("not positive definite")

    monkeypatch.setattr(vb, "fit", fail)
    sent, names = as_sent(first.raw.get_data(stop=7500)), first.raw.ch_names
    amplifier = Amplifier(name, names)
    async with running(None, name, [Recorder(tmp_path / "a.xdf")]) as (engine, reader, log):
        before = await feed(amplifier, reader, sent[:, :5000])
        told = await log.wait("refit")
        with pytest.raises(rtclean.RtcleanError, match="not positive definite"):
            await engine.refit()
        after = await feed(amplifier, reader, sent[:, 5000:])
    assert (told.level, "Cleaning and learning go on" in told.message) == ("warning", True)
    offline = rtclean.AutoCleaner(mne.create_info(names, 250, "eeg"))
    assert_same(np.hstack([before, after]), offline.process(sent.astype(float) / 1e6) * 1e6)
    assert rtclean.read_recording(tmp_path / "a.xdf").n_times == 7500


async def test_a_recording_is_made_again_from_its_raw_stream_and_commands(
    first, model, name, tmp_path, capsys
):
    sent, path = as_sent(first.raw.get_data()), tmp_path / "day.xdf"
    amplifier = Amplifier(name, first.raw.ch_names)
    async with running(None, name, [Recorder(path)], highpass=1) as (engine, reader, log):
        await feed(amplifier, reader, sent[:, :5000])
        await log.wait("model", action="fit")
        amplifier.time += 3
        await feed(amplifier, reader, sent[:, 5000:6000] + 150)
        await log.wait("restart", sample=5000)
        for command in (
            lambda: engine.set_bypass(True),
            lambda: engine.set_bypass(False),
            lambda: engine.set_bads(["Fp1"]),
            lambda: engine.swap(model),
            lambda: engine.set_bads([]),
        ):
            await (command() or asyncio.sleep(0))
            await feed(amplifier, reader, sent[:, 6500:7833])  # with a blink

    saved = sorted((tmp_path / "day-models").iterdir())
    kept = [event.details["hash"] for event in log.find("model", action="begin")]
    hashes = [hashlib.sha256(file.read_bytes()).hexdigest()[:12] for file in saved]
    assert hashes == [*kept, engine.model.hash]
    again = ["clean", str(path), "--as-recorded", "--overwrite", "-o", str(tmp_path / "a_raw.fif")]
    assert main(again) == 0
    (clean,) = (s for s in pyxdf.load_xdf(path)[0] if s["info"]["name"] == [f"{name}-clean"])
    assert_same(mne.io.read_raw(tmp_path / "a_raw.fif").get_data() * 1e6, clean["time_series"].T)
    assert "read back" not in capsys.readouterr().out
    saved[1].unlink()
    assert main(again) == 1
    assert "lacks the model" in capsys.readouterr().err


async def test_after_a_reconnection_new_offsets_do_not_ring(model, later, name):
    sent, amplifier = as_sent(later.raw.get_data()), Amplifier(name, model.ch_names)
    offsets = np.random.default_rng(0).uniform(-300, 300, (22, 1)).astype("f4")
    async with running(model, name, highpass=0.1) as (engine, reader, log):
        await feed(amplifier, reader, sent[:, :1000])
        amplifier.die()
        await until(lambda: engine.status()["state"] == "lost")
        received = await feed(Amplifier(name, model.ch_names), reader, sent[:, 1000:2000] + offsets)
        await log.wait("restart", sample=1000)
    wanted = expected(model.with_filters(highpass=0.1), sent[:, :2000], restarts=[1000])
    np.testing.assert_allclose(received[:19], wanted[:19, 1000:], atol=0.1)
    assert not log.find("movement")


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
        assert_same(received, expected(old, sent[:, :15000])[:, -1450:])
        assert await engine.refit()
        assert engine.status()["model"] == "fit 1"
        await amplifier.send(sent[:, 15000:])
        received = (await reader.read(10000))[0]
    fresh = rtclean.calibrate(as_raw(gains * data[:, :15000], eeg), n_dipoles=324)
    rivals = (expected(rival, sent)[:, 15000:] for rival in (old, fresh))
    stale, best, refitted = (left(each / gains / 1e6, later) for each in (*rivals, received))
    assert refitted < best + (stale - best) / 3


async def test_eye_movements_without_a_blink_are_not_learnt_as_blinks(first, name):
    """The eyes go slowly up and down, as when they are closed."""
    names, peak = first.raw.ch_names, round(250 * first.blinks[0])
    rolling = np.outer(first.artifact[:, peak], np.sin(2 * first.raw.times) ** 3)
    sent = as_sent(first.raw.get_data() - first.artifact + rolling)[:, :7500]
    amplifier = Amplifier(name, names)
    async with running(None, name) as (engine, reader, log):
        await feed(amplifier, reader, sent)
        assert engine.pipeline.active.course.learner.knows_blinks  # which alone would not do
        assert not await engine.refit()
        assert engine.status()["learning"]
        assert [event.message[:18] for event in log.find("refit")] == ["Nothing was fitted"]


@pytest.mark.parametrize("is_given", [False, True])
async def test_the_learning_starts_anew_for_the_next_person(first, model, name, tmp_path, is_given):
    sent, path = as_sent(first.raw.get_data(stop=5000)), tmp_path / "a.xdf"
    amplifier, start = Amplifier(name, model.ch_names), model if is_given else None
    async with running(start, name, [Recorder(path)], adapt=True) as (engine, reader, log):
        parts = [await feed(amplifier, reader, sent)]
        await log.wait("model", action="fit")
        await engine.relearn()
        assert engine.status()["learning"]
        assert not engine.model.artifact.sums.eyes.seconds.any()
        assert not await engine.refit()
        parts.append(await feed(amplifier, reader, sent))
        await until(lambda: not engine.status()["learning"])
        assert "The blinks are learnt" in log.find("model")[-1].message
    assert is_given or np.allclose(*parts, atol=1e-3)
    again = CleanedRaw(rtclean.read_recording(path), recorded_steps(path)).get_data()
    assert_same(again * 1e6, np.hstack(parts))


async def test_the_engine_reaches_the_verdict_of_a_file(model, later, name):
    sent, amplifier = as_sent(later.raw.get_data()), Amplifier(name, model.ch_names)
    sent[[0, 17]] = sent[[17, 0]]  # as under a cap that has moved
    async with running(model, name) as (engine, reader, log):
        with pytest.raises(rtclean.RtcleanError, match="start with `adapt`"):
            await engine.relearn()
        await feed(amplifier, reader, sent)
        assert "Much of each blink" in (await log.wait("misfit", active=True)).message
        sent[8:14] = 0
        await feed(amplifier, reader, sent[:, :1000])
        told = await log.wait("verdict", doubt="sensors")
        assert "of 19 sensors are bad" in told.message
        assert set(engine.status()["doubts"]) <= set(engine.status()["warnings"])


async def test_a_stream_that_says_nothing_gets_as_far_as_it_can(first, name):
    sent = np.vstack([as_sent(first.raw.get_data("eeg")), np.arange(15000) % 256]).astype("f4")
    amplifier = Amplifier(name, [], count=20, kind="")
    early = asyncio.create_task(amplifier.send(sent[:, :1000]))
    async with running(None, name, hold=30) as (engine, reader, log):
        await early
        assert_same((await reader.read(1000))[0][:, :750], sent[:, :750])
        assert "Give their names" in " ".join(engine.status()["warnings"])
        assert "'ch20 as misc'" in log.find("assumption")[0].message
        received = await feed(amplifier, reader, sent[:, 1000:11000])
    assert left(received[:, -4000:] / 1e6, first.part(28, 44)) < 0.7
    np.testing.assert_array_equal(received[19], sent[19, 1000:11000])


@pytest.mark.parametrize(
    ("settings", "advice"),
    [
        ({"format": "int32"}, "--unit 0.1uV. Name its electrodes too"),
        ({"kind": "MEG"}, "coils of the MEG channels .* are not known"),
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
        ({"model": replace(model, method="vbed"), "adapt": True}, "does not learn"),
        ({"remove": "sweat"}, "Cannot remove 'sweat'"),
    ]:
        with pytest.raises(rtclean.RtcleanError, match=text):
            Engine(stream="EEG", **arguments)


async def test_a_mended_channel_comes_out_in_the_streams_unit(first, name, sent):
    raw = first.raw.copy()
    raw.info["bads"] = ["Cz"]
    model = rtclean.calibrate(raw, remove="sensors", n_dipoles=324)
    amplifier = Amplifier(name, model.ch_names)
    async with running(model, name) as (_, reader, _):
        await amplifier.send(sent)
        assert_same((await reader.read(2500))[0], expected(model, sent))
