"""Simulated MEG with no model: wherever its coils are known from, and with no head position."""

import asyncio
import struct
from itertools import product

import mne
import numpy as np
import pytest
from helpers import left, not_yet
from lab import Amplifier, Buffer, Log, Reader, free_port, running, until
from mne._fiff.compensator import make_compensator
from mne.io.ctf.info import _convert_channel_info, _convert_comp_data
from mne.io.ctf.res4 import _read_res4
from mne.io.ctf.trans import _make_ctf_coord_trans_set

import rtclean
from rtclean.io import headers
from rtclean.io.description import Description
from rtclean.io.geometry import Geometry
from rtclean.io.samples import Stream
from rtclean.io.streamed import opened
from rtclean.io.units import si_factor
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


@pytest.mark.usefixtures("coarse_cortex")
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


@pytest.fixture(scope="module")
def ctf(recordings):
    """A real CTF 275 with third-order compensation, and its header as the system writes it."""
    path = recordings / "meg-layouts/testdata_ctf_short_discontinuous.ds_raw.fif"
    raw = mne.io.read_raw(path, verbose="error").apply_gradient_compensation(3, verbose="error")
    return raw.info, res4_of(raw.info)


def res4_of(info):
    move = _make_ctf_coord_trans_set(None, None)["t_ctf_dev_dev"]["trans"]
    data = bytearray(1844)
    data[1292:1294], data[1836:1840] = struct.pack(">h", info["nchan"]), struct.pack(">i", 5)
    data += b"note\0" + struct.pack(">hdiihd", 1, 60.0, 1, 1, 1, 4.0)
    data += b"".join(name.encode().ljust(32, b"\0") for name in info.ch_names)
    for channel, kind in zip(info["chs"], info.get_channel_types(), strict=True):
        coil, gain = channel["coil_type"] & 0xFFFF, channel["cal"]
        code = {5001: 5, 5002: 0, 5003: 1, 5004: 1}.get(coil, {"eeg": 9, "stim": 11}.get(kind, 17))
        place, across, _, normal = (
            channel["loc"].reshape(4, 3) - np.outer([1, 0, 0, 0], move[:3, 3])
        ) @ move[:3, :3]
        ends = (
            (place + 0.04 * across, place - 0.04 * across)
            if coil == 5004
            else (place, place + 0.05 * normal)
        )
        record = struct.pack(">h6x2d18xh4x", code, 2.0**-20 / gain, 2.0**20, 3 * (coil == 5001))
        for end in ends if coil > 5000 else ():
            record += struct.pack(">3d8x3d24x", *100 * end, *-np.sign(gain) * normal)
        data += record.ljust(1328, b"\0")
    gains, entries = {channel["ch_name"]: channel["cal"] for channel in info["chs"]}, []
    for comp in info["comps"]:
        table, columns = comp["data"], comp["data"]["col_names"]
        names = b"".join(name.encode().ljust(31, b"\0") for name in columns)
        for name, row in zip(table["row_names"], table["data"], strict=True):
            weights = np.pad(
                row * [gains[column] for column in columns] / gains[name], (0, 50 - len(row))
            )
            entries.append(
                struct.pack(
                    ">32si4xh1550s50d", name.encode(), comp["ctfkind"], len(row), names, *weights
                )
            )
    return bytes(data) + struct.pack(">h", len(entries)) + b"".join(entries)


def test_a_ctf_chunk_gives_the_real_files_gains_coils_and_compensation(ctf, tmp_path):
    real, header = ctf
    (folder := tmp_path / "a.ds").mkdir()
    (folder / "a.res4").write_bytes(header)
    parsed = _read_res4(str(folder))  # first, that MNE makes the real file of this header
    theirs = _convert_channel_info(parsed, _make_ctf_coord_trans_set(None, None), False)
    (weights,) = (comp["data"]["data"] for comp in _convert_comp_data(parsed) if comp["kind"] == 3)
    np.testing.assert_allclose(
        np.sort(weights, None), np.sort(real["comps"][3]["data"]["data"], None)
    )

    channels, extra = headers.described({7: header}, real["nchan"])
    description = Description("a", "", SFREQ, "int32", tuple(channels), extra=extra)
    ours = opened(Stream(description, np.zeros((1, len(channels))), None)).raw.info
    rows = mne.pick_types(real, meg=True, ref_meg=True)
    gains = [si_factor(channels[row].unit, "mag") for row in rows]
    np.testing.assert_allclose(gains, [real["chs"][row]["cal"] for row in rows])
    assert sum(gain < 0 for gain in gains) >= 147
    for found, row in product((theirs, ours["chs"]), rows):
        assert found[row]["coil_type"] == real["chs"][row]["coil_type"]
        both = [one[row]["loc"][[0, 1, 2, 9, 10, 11]] for one in (found, real["chs"])]
        np.testing.assert_allclose(*both, atol=1e-6)
    undone = [make_compensator(info, 3, 0) for info in (ours, real)]
    np.testing.assert_allclose(*undone, atol=1e-6)


@pytest.mark.parametrize("has_references", [True, False])
@pytest.mark.usefixtures("coarse_cortex")
async def test_ctf_counts_come_through_a_buffer_with_a_list_of_channels(ctf, name, has_references):
    """`ctf2ft` sends the whole header, and names with no system number."""
    real, header = ctf
    sensors = mne.pick_types(real, meg=True, ref_meg=False)
    sensors = [row for row in sensors if row % 4 == 0 or real.ch_names[row].startswith("MLO42")]
    rows = [*sensors[::-1], *mne.pick_types(real, meg=False, ref_meg=has_references)]
    info = mne.pick_info(real, sensors[::-1], verbose="error")
    with info._unlock():
        info["sfreq"], info["lowpass"] = SFREQ, SFREQ / 2
    made, count = simulate(12, info, seed=3), 2400
    gains = np.array([[real["chs"][row]["cal"]] for row in rows])
    counts = np.zeros((len(rows), count), "<i4")
    counts[: len(sensors)] = (made.raw.get_data("meg") / gains[: len(sensors)]).round()
    labels, log = [real.ch_names[row].partition("-")[0] for row in rows], Log()
    port, buffer = free_port(), Buffer(labels, sfreq=SFREQ, dtype="<i4", chunks={7: header})
    server = await asyncio.start_server(buffer.serve, "127.0.0.1", port)
    address = f"fieldtrip://127.0.0.1:{port}"
    async with server, Engine(None, address, clean_name=name, sinks=[log]) as engine:
        reader = await asyncio.to_thread(Reader, name)
        await buffer.put(counts)
        clean, _ = await reader.read(count)
    await until(lambda: not buffer.n_open)
    assert len(engine.model.artifact.sensors) == len(sensors)
    assert ("not modelled" in str(log.find("assumption"))) != has_references
    assert late((clean * gains)[: len(sensors)], made, 4) < 0.5


@pytest.mark.usefixtures("coarse_cortex")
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


@pytest.mark.usefixtures("coarse_cortex")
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
    not_yet(request, "in the first 20 s on a KIT", "kit157" in file and stays < 0.43)
    assert stays < 0.35
