"""What users have stored opens, whole, and cleans as it did.

Each folder `data/format-N` was written from simulated data by the first release of that format,
with what that release made of a few seconds more. Never write these files again.
"""

import json
import zipfile

import numpy as np
import pytest
import pyxdf
from helpers import ROOT

import rtclean

DATA = ROOT / "tests/data"
KINDS = "leads", "linear", "rigid", "components", "no-geometry", "meg-extra-dipole", "volume"


def assert_close(found, stored):
    """Row by row, within single precision."""
    size = np.abs(stored).max(axis=1, keepdims=True)
    assert (np.abs(found - stored) <= 1e-5 * size).all()


@pytest.mark.parametrize("kind", KINDS)
def test_a_model_of_format_1_cleans_as_it_did(kind):
    model = rtclean.load_model(DATA / f"format-1/{kind}.model")
    with np.load(DATA / f"format-1/{kind}.npz") as then:
        cleaner = model.cleaner()
        clean = cleaner.process(then["raw"])
        assert_close(then["raw"] - clean, then["removed"])
        assert_close(cleaner.artifact_currents, then["currents"])
        assert ("cortex" in then) == (model.cortex is not None)
        if model.cortex:
            assert_close(cleaner.cortical_currents(clean)[::40], then["cortex"])


@pytest.mark.parametrize("kind", KINDS)
def test_a_model_of_format_1_loses_nothing_when_saved_again(kind, tmp_path):
    rtclean.load_model(path := DATA / f"format-1/{kind}.model").save(tmp_path / "again")
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "again") as new:
        header, again = (json.loads(archive.read("model.json")) for archive in (old, new))
        del header["version"]
        assert header.items() <= again.items()
        for name in set(old.namelist()) - {"model.json"}:
            assert new.read(name) == old.read(name), name


def test_the_first_model_of_format_1_cleans_as_it_did():
    cleaner = rtclean.load_model(DATA / "format-1.model").cleaner()
    raw, clean = np.load(DATA / "format-1.npy")
    np.testing.assert_allclose(cleaner.process(raw), clean, atol=1e-9)


def test_a_recording_of_format_1_opens_and_gives_its_clean_stream_again():
    raw = rtclean.read_recording(path := DATA / "format-1/leads.xdf")
    model = rtclean.load_model(DATA / "format-1/leads.model")
    assert (raw.ch_names, raw.info["sfreq"]) == (model.ch_names, 128)
    assert list(raw.annotations.description) == ["go"]
    assert raw.time_as_index(raw.annotations.onset, use_rounding=True) == [128]
    with np.load(DATA / "format-1/leads.npz") as then:
        assert_close(raw.get_data(), then["raw"])
    (clean,), _ = pyxdf.load_xdf(path, select_streams=[{"name": "EEG-clean"}])
    assert_close(model.apply(raw).get_data(), 1e-6 * clean["time_series"].T)
