"""The commands as users run them."""

import asyncio
import re
import signal
import subprocess
import sys
import threading
import time

import mne
import numpy as np
import pytest
from helpers import command, forked, interrupt, left, started
from lab import PATIENCE, Amplifier, Reader, as_sent, assert_same

import rtclean
from rtclean.cli import main
from rtclean.cli.terminal import on_interrupt
from rtclean.live.guided import CUES


@pytest.fixture(scope="module")
def real(recordings, tmp_path_factory):
    """A model of one run, and another run as `rtclean clean` writes it."""
    folder, runs = tmp_path_factory.mktemp("real"), recordings / "eegmmidb-s001"
    model, clean = folder / "s001.rtclean", folder / "clean_raw.fif"
    assert command("calibrate", runs / "S001R03.edf", "-o", model).returncode == 0
    assert command("clean", runs / "S001R05.edf", "-m", model, "-o", clean).returncode == 0
    return model, runs / "S001R05.edf", mne.io.read_raw(clean).get_data()


def test_a_replayed_run_equals_the_cleaned_file(real, name):
    model, run, clean = real
    with (
        started(
            "run", "-m", model, "--stream", name, "--hold", PATIENCE, "--wait", PATIENCE
        ) as engine,
        started("replay", run, "--name", name, "--speed", 60) as replay,
    ):
        data, stamps = Reader(f"{name}-clean").take(clean.shape[1])
        assert replay.wait(PATIENCE) == 0
        interrupt(engine, signal.SIGINT)
        assert engine.wait(PATIENCE) == 0
        assert "Traceback" not in (said := engine.stdout.read()), said
    assert_same(data, clean * 1e6)
    np.testing.assert_allclose(np.diff(stamps), 1 / 160, atol=1e-8)


def test_mne_lsl_as_source_and_reader(real, name):
    from mne_lsl.player import PlayerLSL
    from mne_lsl.stream import StreamLSL

    model, run, _ = real
    raw = mne.io.read_raw(run, preload=True)
    with forked(
        "run", "-m", model, "--stream", name, "--hold", PATIENCE, "--wait", PATIENCE
    ) as engine:
        player = PlayerLSL(raw, chunk_size=8, name=name, annotations=False).start()
        stream = StreamLSL(60, name=f"{name}-clean").connect(timeout=PATIENCE)
        while stream.n_new_samples < 500:
            time.sleep(0.05)
        data, stamps = stream.get_data()
        stream.disconnect()
        player.stop()
        interrupt(engine)
        assert engine.wait(PATIENCE) == 0
    data, stamps = data[:, stamps > 0], stamps[stamps > 0]
    assert (stream.name, len(data)) == (f"{name}-clean", 64)
    np.testing.assert_allclose(np.diff(stamps), 1 / 160, atol=1e-6)
    # The player does not wait for readers, so the engine joined at one of its chunks.
    played, loaded = raw.get_data(), rtclean.load_model(model)
    parts = (played[:, start : start + len(stamps)] for start in range(0, 4800, 8))
    candidates = (loaded.cleaner().process(part) for part in parts)
    assert_same(data, min(candidates, key=lambda candidate: np.abs(candidate - data).max()))


def test_replay_loops_with_markers_and_is_listed(files, later, name):
    with forked(
        "replay", files / "later_raw.fif", "--name", name, "--speed", 80, "--loop"
    ) as replay:
        markers = Reader(f"{name}-markers")
        assert re.search(rf"{name} +EEG +22 +250 Hz", command("streams", "--wait", 0.5).stdout)
        data, stamps = Reader(name).take(20000)
        texts, times = markers.take(2 * len(later.blinks))
        interrupt(replay)
        assert replay.wait(PATIENCE) == 0
    assert_same(data, np.tile(later.raw.get_data(), 2) * 1e6)
    assert set(texts[0]) == {b"blink"}
    np.testing.assert_allclose(times - stamps[0], [*later.blinks, *later.blinks + 40], atol=1e-4)


def test_guided_calibration_goes_on_to_a_clean_stream(first, later, name, tmp_path):
    amplifier, sent = Amplifier(name, first.raw.ch_names, unit=""), as_sent(first.raw.get_data())

    async def feed():
        for part, cue in zip(
            np.split(sent, [1000, 4000, 8000, 11000, 14000], axis=1), CUES, strict=False
        ):
            await amplifier.send(part)
            assert any(cue.text in line for line in process.stdout)
        await amplifier.send(sent[:, 14000:])

    arguments = "--stream", name, "-o", tmp_path / "m.rtclean", "--n-dipoles", 324, "--run"
    with forked("calibrate", *arguments) as process:
        asyncio.run(feed())
        reader = Reader(f"{name}-clean")
        asyncio.run(amplifier.send(as_sent(later.raw.get_data())))
        assert left(reader.take(10000)[0] / 1e6, later) < 0.25
        interrupt(process)
        assert process.wait(PATIENCE) == 0
        output = process.stdout.read()
    assert "Good. The residual amplitude of" in output
    kept = rtclean.read_recording(tmp_path / "m-calibration.xdf")
    assert_same(kept.get_data() * 1e6, sent)
    assert list(kept.annotations.description) == ["rest", "blink", "sideways", "up-down", "follow"]


def test_guided_calibration_keeps_its_recording_when_the_fit_fails(first, name, tmp_path):
    amplifier, sent = Amplifier(name, first.raw.ch_names), as_sent(first.raw.get_data(stop=3000))
    sent[:, 1000:] = 0
    (tmp_path / "m-calibration.xdf").write_text("older")
    with forked(
        "calibrate", "--stream", name, "-o", tmp_path / "m.rtclean", "--duration", 12
    ) as process:
        asyncio.run(amplifier.send(sent))
        assert process.wait(PATIENCE) == 1
        assert "too short" in process.stdout.read()
    assert sorted(file.name for file in tmp_path.iterdir()) == [
        "m-calibration-2.xdf",
        "m-calibration.xdf",
    ]
    assert rtclean.read_recording(tmp_path / "m-calibration-2.xdf").n_times == 3000


@pytest.fixture
def here(monkeypatch):
    """Run a command in this process, and put back the handler that it sets."""
    monkeypatch.setattr("warnings.formatwarning", None)
    previous = signal.getsignal(signal.SIGTERM)
    yield lambda *arguments: main([str(argument) for argument in arguments])
    signal.signal(signal.SIGTERM, previous)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("calibrate absent.edf -o out", "no recording"),
        ("calibrate short_raw.fif -o out", "too short"),
        ("calibrate other_raw.fif -o damaged", "exists"),
        ("calibrate other_raw.fif -o nowhere/out", "does not exist"),
        ("calibrate other_raw.fif -o out --forward absent", "forward model"),
        ("clean short_raw.fif -m absent -o out.fif", "no model file"),
        ("clean short_raw.fif -m damaged -o out.fif", "damaged"),
        ("clean other_raw.fif -m model -o out.fif", "lacks 4"),
        ("clean short_raw.fif -m model -o out.xls", "cannot write"),
        ("clean short_raw.fif -m model -o short_raw.fif --overwrite", "one of the inputs"),
        ("inspect damaged", "damaged"),
        ("inspect model --matrix out.csv", "no matrix"),
        ("run -m damaged --stream x", "damaged"),
        ("run -m model --stream absent --wait 0 --record out.xdf", "No LSL stream named 'absent'"),
        ("run -m model --stream x --unit parsecs", "not a unit"),
        ("run -m model --stream x --mqtt-commands", "need a broker"),
        ("replay absent.edf --name x", "no recording"),
    ],
)
def test_bad_input_gives_one_message_and_no_file(
    line, message, here, files, first, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    first.raw.copy().crop(0, 3).save("short_raw.fif")
    first.raw.copy().crop(0, 12).drop_channels(["Fp1", "Fp2", "F7", "F8"]).save("other_raw.fif")
    content = (files / "model.rtclean").read_bytes()
    (tmp_path / "model").write_bytes(content)
    (tmp_path / "damaged").write_bytes(content[:5000])
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    assert here(*line.split()) == 1
    (said,) = [text for text in capsys.readouterr().err.splitlines() if text.startswith("rtclean:")]
    assert message in said
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_inspect_and_the_exported_matrix(here, linear, tmp_path, capsys):
    linear.save(tmp_path / "m")
    assert here("inspect", tmp_path / "m", "--matrix", tmp_path / "m.csv") == 0
    assert re.search(r"19 eeg.*converged.*VEOG: F = ", capsys.readouterr().out, re.DOTALL)
    np.testing.assert_array_equal(np.loadtxt(tmp_path / "m.csv", delimiter=","), linear.matrix)


def test_the_demo(tmp_path):
    result = command("demo", "--duration", 20, "--no-browser", "--keep", tmp_path / "kept")
    assert result.returncode == 0, result.stderr
    assert "5000 of 5000" in result.stdout
    assert int(re.search(r"(\d+)% in the last third", result.stdout)[1]) > 65
    assert "Now using fit 1" in result.stderr
    assert len(rtclean.load_model(tmp_path / "kept/model.rtclean").ch_names) == 67


@pytest.mark.parametrize(
    ("code", "unwanted"),
    [
        ("import rtclean.cli", {"numpy", "asyncio"}),
        ("from rtclean.live import Engine, Monitor, Recorder", {"mne", "scipy.signal"}),
        ("from rtclean import calibrate, load_model", {"pylsl", "nilearn", "numba"}),
        ("import rtclean.cli.cohort", {"sklearn", "scipy.stats", "scipy.optimize"}),
        ("from rtclean.cleaning.warming import warm_up; warm_up()", {"numba.np.linalg"}),
    ],
)
def test_each_path_loads_only_what_it_needs(code, unwanted):
    loaded = subprocess.check_output(
        [sys.executable, "-c", f"{code}; import sys; print(*sys.modules)"], text=True
    )
    assert not unwanted & set(loaded.split())


def test_ctrl_c_may_come_while_the_command_holds_a_lock():
    lock, stop = threading.Lock(), threading.Event()

    def action():
        if lock.acquire(timeout=PATIENCE):
            stop.set()

    with on_interrupt(action), lock:
        signal.raise_signal(signal.SIGINT)
    assert stop.wait(PATIENCE)


def test_a_command_draws_with_no_window_even_under_a_notebook(monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "module://the_notebooks_own")
    code = "import rtclean.cli; rtclean.cli.main([]); import matplotlib.pyplot as plt; plt.figure()"
    said = subprocess.check_output([sys.executable, "-c", f"{code}; print(plt.get_backend())"])
    assert said.split()[-1] == b"agg"


def test_disturbances_are_removed_on_request(files, tmp_path, capsys):
    path = str(tmp_path / "m.rtclean")
    options = "--n-dipoles", "324", "--remove", "muscle", "mains"
    main(["calibrate", str(files / "first_raw.fif"), "-o", path, *options])
    main(["inspect", path])
    assert "Also out  mains, muscle" in capsys.readouterr().out
    raw = mne.io.read_raw(files / "later_raw.fif", preload=True)
    hum = 100e-6 * np.sin(2 * np.pi * 60 * raw.times)
    clean = rtclean.load_model(path).apply(raw.apply_function(lambda row: row + hum, "eeg"))
    assert np.abs(clean.get_data("eeg") @ hum / (hum @ hum)).max() < 0.02
