import io
import json
import sys
import zipfile
from contextlib import suppress

import numpy as np
import pytest
from helpers import started
from hypothesis import given
from hypothesis import strategies as st

from rtclean import RtcleanError, load_model


def rewritten(source, target, changes, compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w", compression) as new:
        for name in old.namelist():
            if (content := changes.get(name, old.read(name))) is not None:
                new.writestr(name, content)
    return target


def as_npy(array):
    np.save(stream := io.BytesIO(), array, allow_pickle=True)
    return stream.getvalue()


@pytest.mark.parametrize("which", ["model", "linear"])
def test_round_trip(which, request, later, tmp_path):
    model = request.getfixturevalue(which)
    model.save(tmp_path / "a")
    loaded = load_model(tmp_path / "a")
    loaded.save(tmp_path / "b")
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()
    assert loaded.ch_names == later.raw.ch_names
    np.testing.assert_array_equal(
        loaded.apply(later.raw).get_data(), model.apply(later.raw).get_data()
    )
    np.testing.assert_array_equal(
        loaded.apply_inverse(later.raw).data, model.apply_inverse(later.raw).data
    )


def test_apply_equals_streaming_and_keeps_the_rest(model, later, monkeypatch):
    monkeypatch.setattr("rtclean.model.applying.BLOCK_VALUES", 22 * 777)
    clean, cleaner = model.apply(later.raw), model.cleaner()
    streamed = cleaner.process(later.raw.get_data())
    np.testing.assert_array_equal(clean.get_data(), streamed)
    assert clean.annotations == later.raw.annotations
    currents = cleaner.cortical_currents(streamed)
    np.testing.assert_allclose(
        model.apply_inverse(later.raw).data, currents, atol=1e-6 * currents.max()
    )


def test_another_rate_is_refused(model, later):
    with pytest.raises(RtcleanError, match="125 Hz"):
        model.apply(later.raw.copy().resample(125))


@given(st.floats(0, 1, exclude_max=True), st.booleans())
def test_a_cut_or_altered_file_is_refused_or_unharmed(files, model, where, cut):
    content = bytearray((files / "model.rtclean").read_bytes())
    position = int(where * len(content))
    content[position] ^= 0xFF
    (path := files / "altered").write_bytes(content[:position] if cut else content)
    with suppress(RtcleanError):
        loaded = load_model(path)
        assert not cut
        np.testing.assert_array_equal(loaded.artifact.weights, model.artifact.weights)
        np.testing.assert_array_equal(loaded.cortex.weights, model.cortex.weights)


@pytest.mark.parametrize(
    "changes",
    [
        {"artifact/weights.npy": None},
        {"artifact/weights.npy": as_npy(np.zeros((2, 2)))},
        {"artifact/sensors.npy": as_npy(np.arange(19) + 100)},
        {"artifact/offset.npy": as_npy(np.array([print], object))},
        {"eyes/weights.npy": as_npy(np.full(19, np.nan))},
        {"sums/covariances.npy": as_npy(np.zeros((2, 3, 3)))},
        {"noise/fields.npy": as_npy(np.zeros((2, 19, 4)))},
        {"cortex/weights.npy": as_npy(np.zeros(10**7))},
        {"model.json": b"[]"},
    ],
)
def test_an_inconsistent_file_is_refused(files, tmp_path, changes):
    path = rewritten(files / "model.rtclean", tmp_path / "bad", changes, zipfile.ZIP_DEFLATED)
    with pytest.raises(RtcleanError, match="damaged"):
        load_model(path)


@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space")
def test_a_file_that_inflates_hugely_is_refused_under_a_memory_cap(tmp_path):
    with (
        zipfile.ZipFile(tmp_path / "m", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("model.json", "w") as entry,
    ):
        for _ in range(60):
            entry.write(b" " * 10**7)
    capped = "import resource; resource.setrlimit(resource.RLIMIT_AS, (2**29,) * 2)"
    capped += "; import rtclean.__main__"
    with started("inspect", tmp_path / "m", program=[sys.executable, "-c", capped]) as process:
        assert "inflates to 0.6 GB" in process.stdout.read()


def test_a_newer_format_asks_for_an_upgrade(files, tmp_path):
    header = json.dumps({"format": "rtclean-model", "version": 5})
    with pytest.raises(RtcleanError, match="Upgrade"):
        load_model(rewritten(files / "model.rtclean", tmp_path / "new", {"model.json": header}))


def test_a_failed_save_keeps_the_old_file(model, tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "model").write_text("old")
    monkeypatch.setattr(np, "save", full)
    with pytest.raises(RtcleanError, match="No space"):
        model.save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
