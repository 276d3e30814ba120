"""Random commands and faults, all at once."""

import asyncio
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lab import Amplifier, assert_same, running

import rtclean
from rtclean.live import Recorder
from rtclean.live.rerun import recorded_steps
from rtclean.live.sinks.commands import answer
from rtclean.model.cleaned_raw import CleanedRaw


@pytest.mark.parametrize(("seed", "adapts"), [(0, False), (1, True)])
async def test_commands_take_effect_in_their_order_or_not_at_all(
    model, linear, later, name, seed, adapts, tmp_path
):
    rng, names, path = np.random.default_rng(seed), model.ch_names, tmp_path / "a.xdf"
    models = {"model": model, "linear": linear, "filtered": model.with_filters(lowpass=30)}
    for key, each in models.items():
        each.save(tmp_path / key)

    def request():
        kind = rng.choice(["bads", "bads", "swap", "swap", "refit", "bypass", "resume"])
        channels = rng.choice([*names, "Nowhere"], rng.choice([0, 1, 3, 15]), False).tolist()
        return {"command": kind, "channels": channels, "model": rng.choice([*models, "absent"])}

    async def obey(asked):
        return (await answer(engine, json.dumps(asked), tmp_path.joinpath))["ok"]

    amplifier, sent = Amplifier(name, names), (later.raw.get_data() * 1e6).astype(np.float32)
    wanted, parts, outcomes = {"bads": [], "bypass": False}, [], []
    async with running(model, name, [Recorder(path)], adapt=adapts) as (engine, reader, log):
        for part in np.split(sent, 20, axis=1):
            part[rng.choice(22, rng.choice([0, 1, 14])), 100:300] = rng.choice([np.nan, 0, 1e5])
            amplifier.time += rng.choice([0, 0, 2])
            requests, before = [request() for _ in range(4)], len(log.find("model", action="begin"))
            *taken, _ = await asyncio.gather(*map(obey, requests), amplifier.send(part))
            parts.append((await reader.read(500))[0])
            done = [asked for asked, is_taken in zip(requests, taken, strict=True) if is_taken]
            for asked in done:
                wanted |= {"bads": asked["channels"]} if asked["command"] == "bads" else {}
                if asked["command"] in ("bypass", "resume"):
                    wanted["bypass"] = asked["command"] == "bypass"
            assert wanted.items() <= engine.status().items()
            begun = [event.details["name"] for event in log.find("model", action="begin")[before:]]
            swapped = [asked["model"] for asked in done if asked["command"] == "swap"]
            assert [each for each in begun if not each.startswith("fit")] == swapped
            outcomes += taken
    assert 20 < sum(outcomes) < 70
    again = CleanedRaw(rtclean.read_recording(path), recorded_steps(path)).get_data()
    assert_same(again * 1e6, np.hstack(parts))


TEXTS = st.text(st.characters(codec=None), max_size=8) | st.sampled_from(
    ["Cz", "Fp1", "../a", "\0"]
)
VALUES = st.recursive(st.none() | st.integers() | st.floats() | TEXTS, st.lists, max_leaves=5)
COMMANDS = st.sampled_from(["bypass", "resume", "annotate", "bads", "swap", "refit"])
REQUESTS = st.fixed_dictionaries(
    {"command": COMMANDS | VALUES},
    optional=dict.fromkeys(["text", "channels", "model", "id"], VALUES),
)


async def test_fuzzed_commands_get_a_reply(model, name, tmp_path):
    _amplifier, loop = Amplifier(name, model.ch_names), asyncio.get_running_loop()

    @settings(max_examples=8 * settings.default.max_examples)
    @given(REQUESTS.map(json.dumps) | st.binary())
    def ask(text):
        answering = answer(engine, text, tmp_path.joinpath)
        reply = asyncio.run_coroutine_threadsafe(answering, loop).result()
        assert json.loads(json.dumps(reply))["ok"] or reply["error"]

    async with running(model, name, [Recorder(tmp_path / "a.xdf")]) as (engine, _, log):
        await asyncio.to_thread(ask)
        assert not log.find("sink")
