"""What users have stored opens, whole, and cleans as it did.

Each folder `data/format-N` was written from simulated data by the first release of that format,
with what that release made of a few seconds more. Never write these files again.
"""

import json
import zipfile
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import pyxdf
from helpers import ROOT

import rtclean
from rtclean.cortex import sharpness

DATA = ROOT / "tests/data"
KINDS = "leads", "linear", "rigid", "components", "no-geometry", "meg-extra-dipole", "volume"
MODELS = [(1, kind) for kind in KINDS] + [(2, k) for k in ("leads", "all", "rigid", "no-geometry")]


def assert_close(found, stored, tolerance=1e-5):
    """Row by row, within single precision."""
    size = np.abs(stored).max(axis=1, keepdims=True)
    assert (np.abs(found - stored) <= tolerance * size).all()


def opened(kind, version=1):
    """The rigid model of format 1 has a poor cortical filter, which it keeps."""
    is_poor = (kind, version) == ("rigid", 1)
    with pytest.warns(rtclean.RtcleanWarning, match="blurred") if is_poor else nullcontext():
        return rtclean.load_model(DATA / f"format-{version}/{kind}.model")


def papers_filter(model):
    """From the variances that were stored beside it."""
    cortex, found = model.cortex, model.estimates
    smoothing = np.zeros((len(cortex.weights),) * 2)
    smoothing[tuple(cortex.smoothing_places)] = cortex.smoothing_values
    gain = cortex.whitener @ cortex.lead_field @ smoothing
    noise = cortex.whitener * found.sensor_noise @ cortex.whitener.T
    weighted = gain * found.cortex_variance
    return smoothing @ weighted.T @ np.linalg.solve(weighted @ gain.T + noise, cortex.whitener)


@pytest.mark.parametrize(("version", "kind"), MODELS)
def test_a_model_cleans_as_it_did(version, kind):
    model = opened(kind, version)
    # Disturbances are found in single precision, whose sums differ between processors.
    assert_same = partial(assert_close, tolerance=3e-4 if model.artifact.remove else 1e-5)
    with np.load(DATA / f"format-{version}/{kind}.npz") as then:
        cleaner = model.cleaner()
        clean = cleaner.process(then["raw"])
        assert_same(then["raw"] - clean, then["removed"])
        assert_same(cleaner.artifact_currents, then["currents"])
        assert ("cortex" in then) == (model.cortex is not None)
        if model.cortex and (version > 1 or model.cortex.is_papers):
            assert_same(cleaner.cortical_currents(clean)[::40], then["cortex"])
        elif model.cortex:
            assert_close(papers_filter(model)[::40] @ clean[model.artifact.sensors], then["cortex"])


@pytest.mark.parametrize("kind", ["leads", "linear", "meg-extra-dipole", "volume"])
def test_the_default_cortical_filter_of_format_1_is_corrected(kind):
    cortex = (model := opened(kind)).cortex
    old = replace(cortex, weights=papers_filter(model))
    assert np.mean(sharpness.blur(cortex)) < np.mean(sharpness.blur(old))


@pytest.mark.parametrize(("version", "kind"), MODELS)
def test_a_model_loses_nothing_when_saved_again(version, kind, tmp_path):
    (model := opened(kind, version)).save(tmp_path / "again")
    corrected = version == 1 and model.cortex and not model.cortex.is_papers
    path = DATA / f"format-{version}/{kind}.model"
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "again") as new:
        header, again = (json.loads(archive.read("model.json")) for archive in (old, new))
        del header["version"]
        assert header.items() <= again.items()
        for name in set(old.namelist()) - {"model.json", corrected and "cortex/weights.npy"}:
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
