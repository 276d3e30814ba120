"""Every output says how it was made."""

import json
from xml.etree import ElementTree

import mne
import pytest
import yaml
from helpers import ROOT

import rtclean
from rtclean.cli import main
from rtclean.io.description import Channel, Description
from rtclean.live.outlets import Naming, Outlets


@pytest.mark.filterwarnings("ignore::rtclean.RtcleanWarning")
@pytest.mark.parametrize("name", ["a_raw.fif", "a.vhdr"])
def test_a_file_has_version_options_and_hash(files, model, tmp_path, name):
    arguments = files / "later_raw.fif", "-m", files / "model.rtclean", "-o", tmp_path / name
    assert main(["clean", *map(str, arguments), "--lowpass", "40", "--bads", "O2"]) == 0
    if name.endswith(".fif"):
        text = mne.io.read_raw(tmp_path / name).info["description"].rpartition("rtclean ")[2]
        assert len(list(tmp_path.iterdir())) == 1
    else:
        text = (tmp_path / f"{name}.rtclean.json").read_text()
    expected = {"version": rtclean.__version__, "mode": "held", "lowpass": 40, "bads": ["O2"]}
    assert json.loads(text).items() >= expected.items()
    assert json.loads(text)["model"] == model.with_filters(lowpass=40).hash


def test_an_earlier_description_is_kept(model, later):
    raw = later.raw.copy()
    raw.info["description"] = "Pilot"
    first, second = model.apply(raw).info["description"].splitlines()
    assert first == "Pilot"
    assert model.hash in second


def test_the_clean_stream_tells_its_filters_and_reference(model):
    extra = """<desc><reference><label>Cz</label></reference>
        <filters><highpass>0.1</highpass><lowpass>30</lowpass></filters></desc>"""
    source = Description("EEG", "EEG", 250.0, "float32", (Channel("Fp1"),), extra=extra)
    filtered = model.with_filters(1, 40, "average")
    outlets = Outlets(Naming("EEG-clean", None), filtered)
    desc = ElementTree.fromstring(outlets.clean_description(source).extra)
    assert [node.text for node in desc.findall("reference/*")] == ["Yes", "Yes"]
    assert [float(node.text) for node in desc.findall("filtering/*/cutoff")] == [1, 40]
    assert [float(node.text) for node in desc.findall("filters/*")] == [1, 30]
    assert desc.findtext("rtclean/model") == filtered.hash
    assert desc.findtext("rtclean/version") == rtclean.__version__


def test_the_citation_is_of_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == rtclean.__version__
