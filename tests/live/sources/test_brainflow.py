"""Only BrainFlow's synthetic and playback boards, which open no link."""

import asyncio
from urllib.parse import quote

import numpy as np
import pytest
from brainflow import BoardIds, BoardShim, DataFilter
from lab import PATIENCE, Log, assert_same, expected, until

import rtclean
from rtclean.live import Block, Engine, Hints
from rtclean.live.sources.brainflow import channels_of
from rtclean.live.sources.stamper import Packages, Stamper
from rtclean.simulate import eeg_info, simulate

pytestmark = pytest.mark.usefixtures("coarse_cortex")
LAYOUT = BoardShim.get_board_descr(BoardIds.SYNTHETIC_BOARD)
NAMES = LAYOUT["eeg_names"].split(",")


async def first_samples(engine, is_enough):
    blocks = []
    with engine.hub.blocks("test", 600) as mailbox:
        async with engine:
            engine._link._board._board.insert_marker(7)
            await until(
                lambda: blocks.extend(mailbox.take()) or (blocks and is_enough(Block.join(blocks)))
            )
    return Block.join(blocks)


async def test_the_synthetic_board_needs_no_model_and_gives_its_markers(name):
    engine = Engine(stream="brainflow://synthetic", clean_name=name)
    block = await first_samples(engine, lambda got: len(got) >= 500 and got.raw[16].any())
    assert engine.ch_names == [*NAMES, "Marker"]
    assert np.isfinite(block.clean).all()
    assert block.clean[16].sum() == 7
    assert 3e-6 < block.raw[0].std() < 30e-6  # its first channel has an amplitude of 10 microvolts
    assert np.median(np.diff(block.stamps)) == pytest.approx(1 / 250, rel=0.03)


async def test_a_played_file_comes_out_whole(name, tmp_path):
    info = eeg_info()
    raw = simulate(32, info).raw.pick(NAMES)
    model, sent = rtclean.calibrate(raw, n_dipoles=324), 1e6 * raw.get_data(stop=500)
    table = np.zeros((LAYOUT["num_rows"], 500))
    table[LAYOUT["eeg_channels"]] = sent
    table[LAYOUT["timestamp_channel"]] = 1.7e9 + np.arange(500) / 250
    DataFilter.write_file(table, str(path := tmp_path / "a & b.csv"), "w")
    address = f"brainflow://playback_file?master_board=synthetic&file={quote(str(path))}"
    engine = Engine(model, address, clean_name=name, sinks=[log := Log()])
    block = await first_samples(engine, lambda got: len(got) >= 500)
    assert_same(1e6 * block.clean[:16], expected(model, sent))
    assert not log.find("source", state="lost")


@pytest.mark.parametrize(
    ("rest", "text"),
    [
        ("synthetik", "no board 'synthetik'. It has .*'synthetic'"),
        ("synthetic?port=1", "no setting 'port'. It has .*'serial_port'"),
        ("synthetic?timeout=soon", "Give a whole number"),
        ("playback_file", "needs `file` and `master_board`"),
        ("playback_file?file=a.csv", "needs `file` and `master_board`"),
        ("playback_file?master_board=synthetic&file=absent.csv", "could not open .* within 0 s"),
    ],
)
async def test_a_wrong_address_is_explained(rest, text, name):
    with pytest.raises(rtclean.RtcleanError, match=text):
        await asyncio.wait_for(
            Engine(stream=f"brainflow://{rest}", wait=0, clean_name=name).run(), PATIENCE
        )


def test_every_board_has_its_eeg_then_its_markers_and_no_row_twice():
    layouts = {board.name: BoardShim.get_board_descr(board) for board in BoardIds if board >= -1}
    found = {name: channels_of(about) for name, about in layouts.items() if "eeg_channels" in about}
    assert len(found) > 50
    for name, channels in found.items():
        count, kinds = len(layouts[name]["eeg_channels"]), [c.type for c in channels.values()]
        assert kinds[: count + 1] == ["EEG"] * count + ["stim"]
        assert max(channels) < layouts[name]["num_rows"]
    assert [found["GALEA_BOARD"][row].label for row in layouts["GALEA_BOARD"]["eog_channels"]] == [
        "EOG1",
        "EOG2",
    ]


async def test_an_ant_neuro_file_gives_volts_and_triggers_and_then_ends(later, name, tmp_path):
    layout, names = BoardShim.get_board_descr(BoardIds.ANT_NEURO_EE_430_BOARD), NAMES[:8]
    table, volts = np.zeros((layout["num_rows"], 600)), later.raw.get_data(stop=600)[:8]
    table[layout["eeg_channels"]], table[layout["other_channels"][0], 300] = volts, 5
    table[layout["timestamp_channel"]] = 1.7e9 + np.arange(600) / layout["sampling_rate"]
    np.savetxt(path := tmp_path / "a.csv", table.T, "%.17g", "\t")
    address = f"brainflow://playback_file?master_board=ant_neuro_ee_430&file={quote(str(path))}"
    engine = Engine(None, address, clean_name=name, hints=Hints([*names, "Marker"]))
    block = await first_samples(engine, lambda _: "played to its end" in engine.status()["message"])
    np.testing.assert_allclose(block.raw[:8], volts)
    assert np.flatnonzero(block.clean[engine.ch_names.index("Trigger")]).tolist() == [300]


@pytest.mark.parametrize(
    ("step", "run", "wrap"), [(1, 1, 256), (2, 1, 256), (1, 2, 201), (1, 12, 2**16)]
)
def test_the_package_counter_tells_a_late_burst_from_a_loss(step, run, wrap):
    """The link stalls for 0.8 s and catches up; later it loses three packages."""
    numbers = np.delete(np.arange(6000), np.arange(4800, 4800 + 3 * run))
    arrivals = np.maximum(numbers / 250, (numbers >= 1200) * (5.6 + (numbers - 1200) / 2000))
    stamper, packages, stamps = Stamper(250), Packages(), []
    for start in range(0, len(numbers), 3):
        lost = packages.lost((numbers[start : start + 3] // run * step % wrap).astype(float))
        stamps.append(stamper(start, start + 3, start + 3, arrivals[start + 2], lost))
    np.testing.assert_allclose(np.concatenate(stamps), numbers / 250, atol=0.5 / 250)


def test_a_loss_that_the_counter_misses_shows_by_the_clock():
    numbers, stamper = np.delete(np.arange(4000), range(1000, 1256)), Stamper(250)
    stamps = [stamper(k, k + 1, k + 1, n / 250, np.zeros(1)) for k, n in enumerate(numbers)]
    assert stamps[-1] == pytest.approx(numbers[-1] / 250)
