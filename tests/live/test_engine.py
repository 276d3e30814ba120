"""The engine over real LSL sockets, with streams as labs send them."""

import asyncio
import re

import mne
import numpy as np
import pytest
from helpers import above_drift, as_raw, forked, left
from lab import PATIENCE, Amplifier, Log, Reader, as_sent, assert_same, expected, running, until

import rtclean
from rtclean import RtcleanError
from rtclean.live import Engine, Hints
from rtclean.live.sources import leads as aux
from rtclean.live.sources.kept import Kept


async def test_every_sample_comes_out_with_its_stamp_and_description(model, name, sent):
    amplifier = Amplifier(name, model.ch_names, unit="µV")
    async with running(model, name) as (_, reader, _):
        currents = await asyncio.to_thread(Reader, f"{name}-currents")
        stamps = await amplifier.send(sent, chunk=7)
        clean, clean_stamps = await reader.read(2500)
        flowing, _ = await currents.read(2500)
    assert_same(clean, expected(model, sent))
    np.testing.assert_array_equal(clean_stamps, stamps)
    assert reader.info.get_channel_labels() == model.ch_names
    assert reader.info.get_channel_types() == ["EEG"] * 19 + ["EOG", "EOG", "ECG"]
    assert set(reader.info.get_channel_units()) == {"microvolts"}
    assert reader.info.desc().child("acquisition").child_value("manufacturer") == "test bench"
    cleaner = model.cleaner()
    cleaner.process(sent.astype(float) / 1e6)
    assert currents.info.get_channel_labels() == model.current_names
    assert_same(flowing, cleaner.artifact_currents)


@pytest.mark.parametrize(
    ("factor", "stream", "hints"),
    [
        (1.0, {"unit": "V", "sfreq": 250.003}, {}),
        (1e3, {"unit": "mV", "format": "double64"}, {}),
        (1e6, {"unit": "", "sfreq": 0.0}, {}),
        (1e7, {"unit": "", "format": "int16"}, {"units": "0.1uV"}),
        (1e6, {"unit": "volts"}, {"units": ["uV"]}),
    ],
    ids=["volts", "millivolts", "unstated", "counts", "overruled"],
)
async def test_units_formats_and_rates(model, later, name, factor, stream, hints):
    sent = as_sent(later.raw.get_data(stop=1000), factor)
    sent = sent.round() if "int" in stream.get("format", "") else sent
    amplifier = Amplifier(name, model.ch_names, **stream)
    async with running(model, name, hints=Hints(**hints)) as (_, reader, _):
        await amplifier.send(sent)
        assert_same((await reader.read(1000))[0], expected(model, sent, factor))
    assert reader.info.nominal_srate() == pytest.approx(250, abs=0.01)


async def test_meg_in_femtotesla_and_unstated(meg_session, name):
    model = rtclean.calibrate(meg_session.part(0, 30).raw.pick("mag"), n_dipoles=324)
    sent = as_sent(meg_session.part(30, 33).raw.get_data("mag"), 1e15)
    for unit in ("fT", ""):
        amplifier = Amplifier(name + unit, model.ch_names, unit, 200.0)
        async with running(model, name + unit) as (_, reader, _):
            await amplifier.send(sent)
            assert_same((await reader.read(600))[0], expected(model, sent, 1e15))


async def test_reordered_extra_and_missing_channels(model, name, sent):
    order = np.random.default_rng(0).permutation(21) + 1
    labels = ["counter", *(model.ch_names[i].upper() for i in order), "timestamp"]
    data = np.vstack([np.arange(2500), sent[order], 1.7e9 + np.arange(2500) / 250])
    amplifier = Amplifier(name, labels, format="double64")
    async with running(model, name) as (_, reader, log):
        await amplifier.send(data)
        clean, _ = await reader.read(2500)
        await log.wait("channel_fault", channels=["Fp1"])
    np.testing.assert_array_equal(clean[[0, -1]], data[[0, -1]])
    assert_same(
        clean[1:-1], expected(model, sent[order], ch_names=labels[1:-1], allow_missing=True)
    )


async def test_an_unlabelled_stream_needs_names(model, name, sent):
    amplifier = Amplifier(name, [], count=22)
    with pytest.raises(RtcleanError, match="--channels"):
        await Engine(model, name).run()
    async with running(model, name, hints=Hints(model.ch_names)) as (_, reader, _):
        await amplifier.send(sent)
        assert_same((await reader.read(2500))[0], expected(model, sent))


@pytest.mark.parametrize(
    ("stream", "step", "message"),
    [
        ({"unit": "volts"}, None, "times their size in the calibration"),
        ({"unit": "", "format": "int32"}, None, "gives no unit"),
        ({"sfreq": 500.0}, None, "500 Hz"),
        ({"sfreq": 0.0}, 1 / 500, "time stamps give 500 Hz"),
        ({"labels": [], "count": 3000}, None, "3000 channels"),
        ({"labels": [f"E{i}" for i in range(22)]}, None, "lacks 19"),
    ],
    ids=["scale", "counts", "rate", "measured rate", "limit", "montage"],
)
async def test_what_does_not_fit_is_refused_with_the_cause(
    model, name, sent, stream, step, message
):
    amplifier = Amplifier(name, **{"labels": model.ch_names} | stream)
    amplifier.step = step or amplifier.step
    sending = asyncio.create_task(amplifier.send(sent))
    with pytest.raises(RtcleanError, match=message):
        await asyncio.wait_for(Engine(model, name).run(), PATIENCE)
    sending.cancel()


async def test_absent_and_ambiguous_names(model, name):
    twins = [Amplifier(name, model.ch_names) for _ in range(2)]
    with pytest.raises(RtcleanError, match=f"Visible streams: .*{name}"):
        await Engine(model, "nobody's", wait=0).run()
    with pytest.raises(RtcleanError, match=f"{len(twins)} streams are named"):
        await Engine(model, name).run()


@pytest.mark.parametrize("fault", [np.nan, 0.0, 187500.0], ids=["nan", "flat", "railed"])
async def test_a_faulty_channel_is_reported_and_rejoins(model, name, sent, fault):
    sent[1, 500:1000] = fault
    amplifier = Amplifier(name, model.ch_names)
    async with running(model, name) as (engine, reader, log):
        await amplifier.send(sent[:, :1000])
        await log.wait("channel_fault", channels=["Fp2"])
        assert engine.status()["faulty_channels"] == ["Fp2"]
        await amplifier.send(sent[:, 1000:])
        await log.wait("channel_recovered", channels=["Fp2"])
        clean, _ = await reader.read(2500)
    assert_same(np.delete(clean, 1, 0), np.delete(expected(model, sent), 1, 0))


async def test_a_source_that_is_late_freezes_dies_and_returns_changed(model, name, sent):
    log = Log()
    engine = Engine(model, name, sinks=[log])
    run = asyncio.create_task(engine.run())
    await until(lambda: hasattr(log, "_mailbox"))
    await log.wait("source", state="waiting")
    amplifier = Amplifier(name, model.ch_names)
    reader = await asyncio.to_thread(Reader, f"{name}-clean")
    await amplifier.send(sent[:, :500])
    await log.wait("source", state="frozen")
    await amplifier.send(sent[:, 500:1000])
    parts = [(await reader.read(1000))[0]]
    amplifier.die()
    await log.wait("source", state="lost")

    amplifier = Amplifier(name, model.ch_names, sfreq=500.0)
    assert "500 Hz" in (await log.wait("source", state="refused")).message
    amplifier.die()
    amplifier = Amplifier(name, model.ch_names[::-1], unit="millivolts", format="double64")
    await amplifier.send(sent[::-1, 1000:2000].astype(float) / 1000)
    parts.append((await reader.read(1000))[0])  # by the same inlet: the outlet stayed up

    successor = Amplifier(name, model.ch_names)  # while the old one hangs
    await successor.send(sent[:, 2000:])
    parts.append((await reader.read(500))[0])
    engine.stop()
    await run
    restarts = [event.details["sample"] for event in log.find("restart")]
    assert set(restarts) - {500} == {1000, 2000}
    assert_same(np.hstack(parts), expected(model, sent, restarts=restarts))


async def test_gaps_and_clock_resets_are_reported_and_kept(model, name, sent):
    amplifier, stamps = Amplifier(name, model.ch_names), []
    async with running(model, name) as (engine, reader, log):
        for leap, part in zip([0, 0, 3 / 250, 2.0, -100.0], np.split(sent, 5, axis=1), strict=True):
            amplifier.time += leap
            stamps.append(await amplifier.send(part))
            await until(lambda: engine._watcher._timeline._last == stamps[-1][-1])
        np.testing.assert_array_equal((await reader.read(2500))[1], np.concatenate(stamps))
        await log.wait("clock_reset")
        assert [event.details["samples"] for event in log.find("gap")] == [3, 500]
        assert engine.metrics()["gaps"] == 2


async def test_our_own_backlog_is_shown_drained_and_not_blamed_on_the_sender(model, later, name):
    amplifier = Amplifier(name, model.ch_names)
    async with running(model, name) as (engine, reader, log):
        with engine.pipeline.between:  # as if the computer stood still
            amplifier.time = rtclean.live.lsl.clock() - 40
            await amplifier.send(as_sent(later.raw.get_data()))
            assert "its own start" in (await log.wait("backlog", active=True)).message
        await reader.read(10000)
        await log.wait("backlog", active=False)
    assert not log.find("age")


async def test_stuck_and_broken_sinks_cost_no_sample(model, name, sent):
    class Broken(Log):
        async def run(self):
            raise RuntimeError("broken")

    amplifier = Amplifier(name, model.ch_names)
    async with running(model, name, [Broken()]) as (engine, reader, log):
        with engine.hub.blocks("stuck", seconds=1) as stuck:
            stamps = await amplifier.send(sent)
            reader.take(2500)  # blocks the event loop, too
            await until(
                lambda: engine.metrics()["samples"] == 2500 and engine.metrics()["latency_ms"]
            )
            kept = np.concatenate([block.stamps for block in stuck.take()])
        await log.wait("sink")
        assert 0 < engine.metrics()["dropped"]["stuck"] == 2500 - len(kept)
        np.testing.assert_array_equal(kept, stamps[-len(kept) :])


@pytest.mark.parametrize("offset", [0.0, 1000.0], ids=["same clock", "own clock"])
async def test_leads_on_a_stream_with_its_own_rate_and_clock(
    model, later, name, offset, monkeypatch
):
    part = later.part(0, 4)
    sent, fast = as_sent(part.raw.get_data()), part.raw.copy().pick(["ecg", "eog"]).resample(400)
    eeg, leads = (
        Amplifier(name, model.ch_names[:19]),
        Amplifier(f"{name}-aux", fast.ch_names, "mV", 400.0),
    )
    arrived, add = [], aux.AuxLeads.add
    monkeypatch.setattr(aux.AuxLeads, "add", lambda *a: (arrived.append(len(a[-1])), add(*a)))
    async with running(model, name, aux=f"{name}-aux") as (engine, reader, log):
        await until(leads.outlet.have_consumers)
        await until(eeg.outlet.have_consumers)
        start = rtclean.live.lsl.clock()
        eeg.time, leads.time = start - 1 / 250, start - 1 / 400 + offset
        # The samples arrive on time, however busy the computer is.
        monkeypatch.setattr(aux, "clock", lambda: start + (sum(arrived) - 1) / 400)
        await leads.send(as_sent(fast.get_data(), 1e3))
        await until(lambda: sum(arrived) == fast.n_times)
        await eeg.send(sent[:19])
        clean, _ = await reader.read(1000)
        assert engine.status()["faulty_channels"] == []
        leads.die()
        await log.wait("aux", state="lost")
        await eeg.send(sent[:19])
        await reader.read(1000)
        await log.wait("channel_fault")
    beside, without = (
        left(model.cleaner(model.ch_names[:count]).process(sent[:count] / 1e6), part)
        for count in (22, 19)
    )
    assert left(clean / 1e6, part) < (beside + without) / 2


async def test_standardised_regions_have_no_unit(model, files, name, sent):
    amplifier = Amplifier(name, model.ch_names)
    with forked(
        "run", "-m", files / "model.rtclean", "--stream", name, "--cortex", "--standardise"
    ):
        reader = await asyncio.to_thread(Reader, f"{name}-cortex")
        await amplifier.send(sent)
        regions, _ = await reader.read(2500)
    assert set(reader.info.get_channel_units()) == {"none"}
    assert 0.7 < np.median(above_drift(regions).std(axis=1)) < 1.3


async def test_streamed_regions_equal_apply_inverse(model, files, later, name, sent, tmp_path):
    amplifier = Amplifier(name, model.ch_names)
    mne.Label(np.arange(20, 30), hemi="lh").save(tmp_path / "mine-lh.label")
    with forked(
        "run",
        "-m",
        files / "model.rtclean",
        "--stream",
        name,
        "--cortex",
        "rh:3",
        "insula",
        tmp_path / "mine-lh.label",
    ):
        reader = await asyncio.to_thread(Reader, f"{name}-cortex")
        stamps = await amplifier.send(sent, chunk=7)
        currents, received = await reader.read(2500)
    assert reader.info.get_channel_labels() == ["rh:3", "insula-lh", "insula-rh", "mine-lh"]
    np.testing.assert_array_equal(received, stamps)
    estimate = model.apply_inverse(as_raw(sent / 1e6, later.raw))
    labels = [label for label in model.labels() if "insula" in label.name]
    labels.append(mne.Label(np.arange(20, 30), hemi="lh"))
    means = mne.extract_label_time_course(estimate, labels, model.source_spaces(), "mean_flip")
    np.testing.assert_allclose(
        currents, [estimate.rh_data[3], *means], atol=1e-5 * np.abs(means).max()
    )


async def test_blocks_bypass_and_swap(model, linear, name, sent):
    amplifier = Amplifier(name, model.ch_names)
    async with running(model, name) as (engine, reader, _):
        blocks = aiter(engine.blocks())
        waiting = asyncio.ensure_future(anext(blocks))
        await asyncio.sleep(0)
        await amplifier.send(sent[:, :500])
        block = await waiting
        assert_same(block.clean * 1e6, expected(model, sent)[:, : len(block)])
        await blocks.aclose()
        await reader.read(500)
        engine.set_bypass(True)
        await amplifier.send(sent[:, 500:1000])
        np.testing.assert_array_equal((await reader.read(500))[0], sent[:, 500:1000])
        engine.set_bypass(False)
        await engine.swap(linear)
        await amplifier.send(sent[:, 1000:])
        assert_same((await reader.read(1500))[0], linear.matrix @ sent[:, 1000:])


async def test_what_waits_for_the_engine_outlasts_its_source(model, name, sent, monkeypatch):
    counts, take_over = [], Kept.take_over
    monkeypatch.setattr(Kept, "take_over", lambda k: (take_over(k), counts.append(k._count)))
    amplifier, log = Amplifier(name, model.ch_names), Log()
    async with Engine(model, name, hold=PATIENCE, sinks=[log]) as engine:
        await amplifier.send(sent)
        await until(lambda: 2500 in counts)
        amplifier.die()
        clean, _ = await (await asyncio.to_thread(Reader, engine.clean_name)).read(2500)
        assert "has gone." in (await log.wait("source", state="lost")).message
    assert_same(clean, expected(model, sent))


async def test_what_is_lost_with_a_source_is_counted(model, name, sent, monkeypatch):
    """As when this process was stopped until after the source's end."""
    sources = []
    monkeypatch.setattr(Kept, "take_over", lambda kept: sources.append(kept))
    amplifier, log = Amplifier(name, model.ch_names), Log()
    async with Engine(model, name, hold=PATIENCE, sinks=[log]) as engine:
        await amplifier.send(sent)
        await until(lambda: sources and sources[-1].backlog() == 2500)
        amplifier.die()
        await until(lambda: sources[-1].backlog() == 2501)  # with liblsl's mark of the end
        _reader = await asyncio.to_thread(Reader, engine.clean_name)
        message = (await log.wait("source", state="lost")).message
        lost = int(re.search(r"its last (\d+) samples", message)[1])
        assert lost + engine.pipeline.n_samples == 2500
