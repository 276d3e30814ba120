"""Only BrainFlow's synthetic and playback boards, which open no link."""

import asyncio
from urllib.parse import quote

import numpy as np
import pytest
from brainflow import BoardIds, BoardShim, DataFilter
from lab import Log, assert_same, expected, until

import rtclean
from rtclean.live import Block, Engine
from rtclean.simulate import eeg_info, simulate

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
        ("playback_file?master_board=synthetic&file=absent.csv", "could not open .* within 0 s"),
    ],
)
async def test_a_wrong_address_is_explained(rest, text, name):
    with pytest.raises(rtclean.RtcleanError, match=text):
        await asyncio.wait_for(
            Engine(stream=f"brainflow://{rest}", wait=0, clean_name=name).run(), 30
        )
