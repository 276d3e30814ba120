"""Streams whose unit, reference or owner is not what it first seems."""

import numpy as np
import pytest
from helpers import left
from lab import Amplifier, assert_same, running, until

import rtclean
from rtclean.live import Engine, Hints, Recorder

pytestmark = pytest.mark.usefixtures("coarse_cortex")


async def test_loose_electrodes_do_not_settle_the_unit(later, name, tmp_path):
    data, rng = later.raw.get_data(), np.random.default_rng(0)
    loose = np.cumsum(rng.normal(0, 1e-3, (22, 500)), axis=1)
    amplifier = Amplifier(name, later.raw.ch_names, unit="")
    async with running(None, name, [Recorder(tmp_path / "a.xdf")]) as (_, reader, log):
        for part in np.array_split(np.hstack([loose, data]) * 1e6, 84, axis=1):
            await amplifier.send(part)
        clean, _ = await reader.read(10500)
        told = await log.wait("restart"), log.find("assumption")[-1]
    assert "microvolts" in told[1].message
    assert left(clean[:, -5000:] / 1e6, later.part(20, 40)) < 0.35
    np.testing.assert_allclose(clean[19:, -5000:], data[19:, -5000:] * 1e6, rtol=1e-5)
    recorded = rtclean.read_recording(tmp_path / "a.xdf").get_data()
    assert_same(recorded[:, -5000:], data[:, -5000:])


async def test_nor_does_it_matter_whether_samples_come_singly_or_as_a_backlog(later, name):
    loose = np.cumsum(np.random.default_rng(0).normal(0, 1e-3, (22, 500)), axis=1)
    sent, received = np.hstack([loose, later.raw.get_data(stop=2500)]) * 1e6, []
    for size in (50, 2750):
        amplifier = Amplifier(f"{name}-{size}", later.raw.ch_names, unit="")
        async with running(None, f"{name}-{size}") as (_, reader, log):
            parts = []
            for part in np.split(sent, range(250, 3000, size), axis=1):
                await amplifier.send(part, part.shape[1])
                parts.append((await reader.read(part.shape[1]))[0])
            await log.wait("restart")
        received.append(np.hstack(parts))
    assert_same(*received)


async def test_and_those_that_come_loose_later_do_not_change_it(later, name):
    data, rng = later.raw.get_data(stop=1500), np.random.default_rng(0)
    loose = np.cumsum(rng.normal(0, 3e-3, (22, 4000)), axis=1)
    amplifier = Amplifier(name, later.raw.ch_names, unit="")
    async with running(None, name) as (_, reader, log):
        await amplifier.send(data[:, :200] * 1e6)
        await reader.read(200)
        await amplifier.send(np.hstack([data[:, 200:], loose]) * 1e6)
        await reader.read(5300)
    assert not [event for event in log.find("assumption") if "settled" in event.message]


@pytest.mark.parametrize("has_model", [True, False])
async def test_a_flat_stream_with_no_unit_is_told_of_and_kept(has_model, model, name, sent):
    amplifier = Amplifier(name, model.ch_names, unit="")
    async with running(model if has_model else None, name) as (_, reader, log):
        await amplifier.send(np.zeros((len(sent), 1000)))
        await until(lambda: any("is flat" in event.message for event in log.find("assumption")))
        await amplifier.send(sent)
        clean, _ = await reader.read(3500)
        (told,) = [event for event in log.find("assumption") if "is flat" in event.message]
    assert (told.level, told.message[-15:]) == ("warning", "or give `unit`.")
    assert not clean[:, :1000].any()


async def test_a_recorded_reference_is_published_too(later, name):
    data = later.raw.get_data("eeg", stop=1000) * 1e6
    amplifier, hints = Amplifier(name, later.raw.ch_names[:19]), Hints(recorded_reference="FCz")
    async with running(None, name, hints=hints, reference="average") as (engine, reader, _):
        await amplifier.send(data)
        clean, _ = await reader.read(1000)
    assert engine.ch_names[19:] == ["FCz"]
    assert clean[19].std() > 1
    np.testing.assert_allclose(clean.sum(axis=0), 0, atol=1e-2)


async def test_one_of_two_people_is_cleaned(first, later, name):
    data = np.vstack([part.raw.get_data("eeg", stop=2500) for part in (first, later)]) * 1e6
    amplifier = Amplifier(name, [f"{n}_{tag}" for tag in "AB" for n in later.raw.ch_names[:19]])
    with pytest.raises(rtclean.RtcleanError, match="2 people"):
        await Engine(None, name).run()
    async with running(None, name, hints=Hints(person="B")) as (_, reader, _):
        await amplifier.send(data)
        clean, _ = await reader.read(2500)
    np.testing.assert_array_equal(clean[:19], data[:19].astype(np.float32))
    assert left(clean[19:] / 1e6, later.part(0, 10)) < 0.6


async def test_a_source_that_was_refused_is_tried_again(model, name, sent):
    """It comes back with its electrodes off, and they are then put on."""
    amplifier = Amplifier(name, model.ch_names)
    async with running(model, name) as (engine, reader, log):
        amplifier.die()
        amplifier = Amplifier(name, model.ch_names)
        await amplifier.send(1000 * sent[:, :500])
        await log.wait("source", state="refused")
        await until(lambda: not amplifier.outlet.have_consumers())
        await amplifier.send(sent)
        await until(lambda: engine.metrics()["samples"] >= 2500)
        clean, _ = await reader.read(engine.metrics()["samples"])
    assert np.abs(clean[:19, -2500:]).max() < np.abs(sent[:19]).max()
