"""Streams as vendors' programs describe them."""

import numpy as np
import pytest
from lab import Amplifier, assert_same, expected, running

from rtclean.live import Hints

pytestmark = pytest.mark.usefixtures("coarse_cortex")


async def test_counts_with_a_scaling_factor(model, sent, name):
    counts, about = (10 * sent).round().astype(np.int32), {"scaling_factor": "0.1"}
    amplifier = Amplifier(name, model.ch_names, format="int32", about=about)
    async with running(model, name) as (_, reader, _):
        await amplifier.send(counts)
        clean, _ = await reader.read(2500)
    assert_same(clean, expected(model, counts, 1e7))
    channel = reader.info.desc().child("channels").child("channel")
    assert [channel.child_value(tag) for tag in ("unit", "scaling_factor")] == ["microvolts", "0.1"]


async def test_openvibe_with_types_from_the_user(model, name):
    labels = [*model.ch_names[:18], "Aux", "Ch20"]
    _amplifier = Amplifier(name, labels, kind="signal", about={"type": "signal"})
    hints = Hints(types={"Ch20": "EOG", "O1": "misc"})
    async with running(None, name, hints=hints) as (engine, _, _):
        assert engine.model.ch_types == ["eeg"] * 17 + ["misc", "misc", "eog"]
