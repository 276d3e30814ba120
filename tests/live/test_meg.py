"""Simulated MEG with no model: wherever its coils are known from, and with no head position."""

import asyncio
import struct

import mne
import numpy as np
import pytest
from helpers import left, not_yet
from lab import Amplifier, Buffer, Log, Reader, free_port, running, until
from mne.io.ctf.res4 import _read_res4

import rtclean
from rtclean.io import headers
from rtclean.io.geometry import Geometry
from rtclean.live import Engine, Hints
from rtclean.simulate import Session, meg_info, simulate

SFREQ, COUNT = 200.0, 4000
ASSUMED = "usual one is assumed"


def askew(info):
    """The head is tilted by 12 degrees, and 15 mm off the usual position."""
    move = mne.transforms.rotation(-0.2, 0.05, 0.05) @ mne.transforms.translation(0.005, 0.01, 0.01)
    info["dev_head_t"] = mne.transforms.Transform("meg", "head", move @ info["dev_head_t"]["trans"])
    return info


@pytest.fixture(scope="module")
def whole():
    return simulate(COUNT / SFREQ, askew(meg_info(SFREQ)), seed=1)


def late(clean, made, start=8):
    part = made.part(start, clean.shape[1] / made.raw.info["sfreq"])
    return left(clean[:, -part.raw.n_times :], part)


async def test_306_channels_come_through_mne_lsls_player(whole, name):
    from mne_lsl.player import PlayerLSL

    quick = mne.io.RawArray(whole.raw.get_data(stop=2400), whole.raw.info)
    player, log, blocks = PlayerLSL(quick, 100, name=name, annotations=False), Log(), []
    await asyncio.to_thread(player.start)
    try:
        async with Engine(None, name, sinks=[log]) as engine:
            async for block in engine.blocks():
                if sum(map(len, blocks := [*blocks, block])) >= 2400:
                    break
    finally:
        player.stop()
    assert engine.model.ch_types == whole.raw.get_channel_types()
    assert ASSUMED in " ".join(event.message for event in log.find("assumption"))
    raw, clean = (
        np.hstack([getattr(b, part) for b in blocks])[:, -1200:] for part in ("raw", "clean")
    )
    first = np.abs(quick.get_data() - raw[:, :1]).sum(axis=0).argmin()  # the player goes round
    artifact = whole.artifact[:, (first + np.arange(1200)) % 2400]
    part = Session(mne.io.RawArray(raw, quick.info), artifact, [], [])
    assert left(clean, part) < 0.35


def in_little_endian(path):
    """The tags of a FIF file that matter, as Neuromag's acquisition sends them."""
    data, place, swapped = path.read_bytes(), 0, b""
    while place < len(data):
        kind, form, size, _ = struct.unpack_from(">4i", data, place)
        body, place = data[place + 16 : place + 16 + size], place + 16 + size
        if kind in (100, 203):
            numbers = np.frombuffer(body[:80], ">i4").astype("<i4").tobytes()
            swapped += struct.pack("<4i", kind, form, size, 0) + numbers + body[80:]
    return swapped


async def test_and_through_a_fieldtrip_buffer(whole, name, tmp_path):
    """Its names are none that a layout has, and its numbers are counts."""
    info = whole.raw.copy().rename_channels(lambda old: old.replace("MEG", "Coil")).info
    gains = whole.raw.get_data().std(axis=1) / 3000
    for channel, gain in zip(info["chs"], gains, strict=True):
        channel["cal"] = gain
    mne.io.write_info(tmp_path / "a-info.fif", info)
    chunks = {8: in_little_endian(tmp_path / "a-info.fif")}
    port, buffer = free_port(), Buffer(info.ch_names, sfreq=SFREQ, dtype="<i4", chunks=chunks)
    server = await asyncio.start_server(buffer.serve, "127.0.0.1", port)
    async with server, Engine(None, f"fieldtrip://127.0.0.1:{port}", clean_name=name) as engine:
        reader = await asyncio.to_thread(Reader, name)
        await buffer.put((whole.raw.get_data() / gains[:, None]).round().astype("<i4"))
        clean, _ = await reader.read(COUNT)
    await until(lambda: not buffer.n_open)
    assert engine.model.ch_types == whole.raw.get_channel_types()
    assert late(clean * gains[:, None], whole) < 0.3


def test_a_fif_chunk_in_either_order_gives_what_mne_reads(whole, tmp_path):
    mne.io.write_info(path := tmp_path / "a-info.fif", whole.raw.info)
    channels, extra = headers.described({8: path.read_bytes()}, 309)
    assert [channel.type for channel in channels] == whole.raw.get_channel_types()
    assert headers.described({8: in_little_endian(path)}, 309)[0] == channels
    found, info = Geometry.from_desc(extra), mne.io.read_info(path)
    np.testing.assert_allclose(found.dev_head_t, info["dev_head_t"]["trans"])
    np.testing.assert_allclose(
        [s.loc for s in found.sensors[:306]], [c["loc"] for c in info["chs"][:306]]
    )


def test_a_ctf_chunk_gives_what_mne_reads(tmp_path):
    data = bytearray(1844)
    data[1292:1294], data[1836:1840] = struct.pack(">h", 3), struct.pack(">i", 5)
    data += b"note\0" + struct.pack(">hdiihd", 1, 60.0, 1, 1, 1, 4.0)
    data += b"".join(name.ljust(32, b"\0") for name in (b"MLC11-4304", b"BG1-4304", b"EEG001"))
    for kind, gain in ((5, -3e9), (0, 1e8), (9, 1e3)):
        data += struct.pack(">h6x2d", kind, gain, 2.0**20).ljust(1328, b"\0")
    (folder := tmp_path / "a.ds").mkdir()
    (folder / "a.res4").write_bytes(data + bytes(2))
    channels, theirs = headers.described({7: bytes(data)}, 3)[0], _read_res4(str(folder))["chs"]
    assert [(c.label, c.type) for c in channels] == [
        (c["ch_name"], kind) for c, kind in zip(theirs, ("mag", "ref_meg", "eeg"), strict=True)
    ]
    assert channels[0].unit == f"{-1 / float(theirs[0]['proper_gain'] * theirs[0]['qgain'])} T"


async def test_bare_names_get_a_known_layout_and_leads_come_from_a_second_stream(name):
    made = simulate(COUNT / SFREQ, askew(meg_info(SFREQ, "ctf151")), seed=2)
    data, labels = made.raw.get_data(), [f"{n[:5]}-1706" for n in made.raw.ch_names[:-3]]
    main = Amplifier(name, labels, "", SFREQ, kind="MEG")
    leads = Amplifier(f"{name}-aux", made.raw.ch_names[-3:], "microvolts", SFREQ, kind="ExG")
    leads.time = main.time
    async with running(None, name, aux=f"{name}-aux") as (engine, reader, log):
        await leads.send(data[-3:] * 1e6)
        await main.send(data[:-3] * 1e15)
        clean, _ = await reader.read(COUNT)
    assert "CTF 151" in " ".join(event.message for event in log.find("assumption"))
    assert engine.model.variant == "hyVBED + extra-dipole"
    assert late(clean / 1e15, made) < 0.3


async def test_other_names_need_a_file_from_that_scanner(meg_session, name, tmp_path):
    made = meg_session.part(0, 20)
    made.raw.rename_channels(
        {old: f"MEG {k + 1:03}" for k, old in enumerate(made.raw.ch_names[:-3])}
    )
    made.raw.save(tmp_path / "short_raw.fif", tmax=0.1)
    amplifier = Amplifier(name, made.raw.ch_names, "0", SFREQ)
    with pytest.raises(rtclean.RtcleanError, match="`scanner`"):
        await Engine(None, name).run()
    async with running(None, name, hints=Hints(scanner=tmp_path / "short_raw.fif")) as (
        engine,
        reader,
        _,
    ):
        await amplifier.send(made.raw.get_data())
        clean, _ = await reader.read(COUNT)
    assert ASSUMED not in str(engine.status()["warnings"])
    assert late(clean, made) < 0.3


@pytest.mark.parametrize(
    "file",
    [
        "meg-layouts/kit157_test_bin_raw.fif",
        "meg-layouts/010409_Motor_task_coregist-export_tiny_1s.con",
        "meg-layouts/testdata_ctf_short_discontinuous.ds_raw.fif",
        "meg-layouts/exported4D_linux_raw.fif",
        "meg-sample/sample_audvis_raw.fif",  # with EEG
    ],
)
def test_each_system_works_with_no_head_position(recordings, file, request):
    real = mne.io.read_raw(recordings / file, verbose="error").del_proj()
    picks = mne.pick_types(real.info, meg=True, eeg="sample" in file, ref_meg=False)
    info = mne.pick_info(real.info, picks[:: 1 + len(picks) // 200], verbose="error")
    with info._unlock():
        info["sfreq"], info["lowpass"] = SFREQ, SFREQ / 2
    made = simulate(COUNT / SFREQ, info, seed=3)
    made.raw.info["dev_head_t"] = None
    with pytest.warns(rtclean.RtcleanWarning, match=ASSUMED):
        cleaner = rtclean.AutoCleaner(made.raw.info)
    stays = late(cleaner.process(made.raw.get_data()), made)
    not_yet(request, "20 s do not teach it the saccades", "kit157" in file and stays < 0.43)
    assert stays < 0.35
