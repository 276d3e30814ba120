"""What users have stored opens, whole, and cleans as it did.

Each folder `data/format-N` was written from simulated data by the first release of that format,
with what that release made of a few seconds more. Never write these files again.
"""

import json
import zipfile
from contextlib import nullcontext
from dataclasses import replace

import mne
import numpy as np
import pytest
import pyxdf
from helpers import ROOT, left

import rtclean
from rtclean.assessment.vitals import Vitals
from rtclean.cli import main
from rtclean.cortex import sharpness
from rtclean.simulate import eeg_info, meg_info, simulate

DATA = ROOT / "tests/data"
KINDS = "leads", "linear", "rigid", "components", "no-geometry", "meg-extra-dipole", "volume"
MODELS = [(1, kind) for kind in KINDS] + [(2, k) for k in ("leads", "all", "rigid", "no-geometry")]
MODELS += [(3, kind) for kind in ("leads", "linear", "forehead", "eight", "meg")]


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


@pytest.mark.parametrize(
    ("version", "kind"), [(1, "linear"), (1, "rigid"), (2, "rigid"), (3, "linear")]
)
def test_a_fixed_filter_cleans_as_it_did(version, kind):
    cleaner = opened(kind, version).cleaner()
    with np.load(DATA / f"format-{version}/{kind}.npz") as then:
        assert_close(then["raw"] - cleaner.process(then["raw"]), then["removed"])
        assert_close(cleaner.artifact_currents, then["currents"])


@pytest.mark.parametrize(("version", "kind"), MODELS)
def test_a_model_has_the_currents_that_it_had(version, kind):
    cleaner = (model := opened(kind, version)).cleaner()
    with np.load(DATA / f"format-{version}/{kind}.npz") as then:
        assert np.isfinite(cleaner.process(then["raw"])).all()
        assert cleaner.artifact_currents.shape == then["currents"].shape
        assert ("cortex" in then) == (model.cortex is not None)
        clean = then["raw"] - then["removed"]
        if model.cortex and (version > 1 or model.cortex.is_papers):
            assert_close(cleaner.cortical_currents(clean)[::40], then["cortex"], 1e-4)
        elif model.cortex:
            found = papers_filter(model)[::40] @ clean[model.artifact.sensors]
            assert_close(found, then["cortex"], 1e-4)


def simulated_for(model):
    """A session on the model's electrodes, as those were that it was fitted to."""
    info = (eeg_info if "eeg" in model.ch_types else meg_info)(model.sfreq)
    picks = [info.ch_names.index(name) for name in model.ch_names if name in info.ch_names]
    return simulate(100, mne.pick_info(info, picks)).part(60, 100)


#: With what the release of format 2 left of the artifact.
@pytest.mark.parametrize(
    ("name", "then"), [("format-1/leads", 0.227), ("format-1/volume", 0.229), ("format-1", 0.243)]
)
def test_an_adaptive_model_cleans_within_two_points(name, then):
    part = simulated_for(model := rtclean.load_model(DATA / f"{name}.model"))
    found = left(model.cleaner(part.raw.ch_names).process(part.raw.get_data()), part)
    assert found < then + 0.02


def test_the_eyes_filters_of_an_old_model_pass_little_of_its_heart():
    tracking = opened("meg", 3).artifact.tracking
    weights, beat = tracking.eyes.weights, tracking.heart.patterns[0]
    cosines = (
        weights @ beat[: weights.shape[1]] / np.linalg.norm(weights, axis=1) / np.linalg.norm(beat)
    )
    assert np.abs(cosines).max() < 0.1


#: With what the release of format 3 left.
@pytest.mark.parametrize(
    ("kind", "then"), [("leads", 0.245), ("forehead", 0.985), ("eight", 0.551), ("meg", 0.289)]
)
def test_one_of_format_3_cleans_no_worse_and_learns_on(kind, then):
    part = simulated_for(model := opened(kind, 3))
    held, learning = model.cleaner(part.raw.ch_names), rtclean.AutoCleaner(part.raw.info, model)
    assert left(held.process(part.raw.get_data()), part) < then + 0.03
    assert left(learning.process(part.raw.get_data()), part) < then + 0.03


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


def test_a_recording_of_format_1_opens_and_holds_its_clean_stream():
    raw = rtclean.read_recording(path := DATA / "format-1/leads.xdf")
    model = rtclean.load_model(DATA / "format-1/leads.model")
    assert (raw.ch_names, raw.info["sfreq"]) == (model.ch_names, 128)
    assert list(raw.annotations.description) == ["go"]
    assert raw.time_as_index(raw.annotations.onset, use_rounding=True) == [128]
    with np.load(DATA / "format-1/leads.npz") as then:
        assert_close(raw.get_data(), then["raw"])
        clean = rtclean.read_recording(path, stream="EEG-clean").get_data()
        assert_close(clean, then["raw"] - then["removed"])


def test_a_blink_has_the_size_that_the_first_release_gave_it():
    (events,), _ = pyxdf.load_xdf(path := DATA / "format-1/leads.xdf", [{"name": "EEG-events"}])
    (then,) = (json.loads(text) for (text,) in events["time_series"] if '"blink"' in text)
    model, raw = opened("leads"), rtclean.read_recording(path)
    (vitals := Vitals(model.ch_names, model.current_names, model.sfreq)).adopt(model)
    data, currents = raw.get_data(), np.zeros((len(model.current_names), raw.n_times))
    (now,) = (e for e in vitals.examine(raw.times, data, data, currents) if e.kind == "blink")
    assert now.details["size"] == pytest.approx(then["size"], rel=0.15)


@pytest.mark.parametrize("version", [2, 3])
def test_a_recording_that_an_earlier_estimator_cleaned_is_read_back(version, tmp_path, capsys):
    path, output = DATA / f"format-{version}/learning.xdf", tmp_path / "again_raw.fif"
    assert main(["clean", str(path), "--as-recorded", "-o", str(output)]) == 0
    assert "read back" in capsys.readouterr().out
    (clean,), _ = pyxdf.load_xdf(path, select_streams=[{"name": "EEG-clean"}])
    assert_close(mne.io.read_raw(output).get_data(), 1e-6 * clean["time_series"].T)
