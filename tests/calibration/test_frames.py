"""Positions whose axes are not MNE's."""

import mne
import numpy as np
import pytest
from helpers import as_raw
from scipy.spatial.transform import Rotation

import rtclean

TURNS = {
    "x to the nose": Rotation.from_euler("z", -90, degrees=True),
    "y to the back": Rotation.from_euler("z", 180, degrees=True),
    "y up": Rotation.from_euler("x", -90, degrees=True),
}


def placed(raw, turn, named):
    raw = raw.copy().pick("eeg")
    places = [turn.as_matrix().round() @ channel["loc"][:3] for channel in raw.info["chs"]]
    raw.set_montage(None)
    raw.rename_channels({} if named else {name: f"E{i}" for i, name in enumerate(raw.ch_names)})
    for channel, place in zip(raw.info["chs"], places, strict=True):
        channel["loc"][:3] = place
    return raw


@pytest.mark.parametrize("named", [True, False])
def test_any_frame_gives_the_same_result(first, later, named):
    raw, data = first.part(0, 30).raw, later.raw.get_data("eeg", stop=5000)

    def result(turn):
        model = rtclean.calibrate(placed(raw, turn, named), n_dipoles=324)
        return model.cleaner().process(data), " ".join(model.notes)

    wanted, notes = result(Rotation.identity())
    assert "rotated" not in notes
    for turn in TURNS.values():
        clean, notes = result(turn)
        np.testing.assert_allclose(clean, wanted, atol=1e-8)
        assert "They are rotated" in notes


def test_with_no_names_and_no_blinks_the_frame_is_said_to_be_unknown(first):
    still = as_raw(first.raw.get_data() - first.artifact, first.raw)
    with pytest.warns(rtclean.RtcleanWarning) as caught:
        rtclean.calibrate(placed(still, TURNS["x to the nose"], False), n_dipoles=324)
    assert any("which way they face" in str(warning.message) for warning in caught)


def test_real_blinks_show_the_front(recordings):
    for path in (
        recordings / "eegmmidb-s001/S001R03.edf",
        recordings / "people/adults64/S004R03.edf",
    ):
        raw = placed(rtclean.read_recording(path), TURNS["x to the nose"], False)
        assert any(
            "blinks, x points" in note for note in rtclean.calibrate(raw, n_dipoles=324).notes
        )


def test_the_standard_montage_by_its_usual_name(files):
    raw = rtclean.read_recording(files / "first_raw.fif", positions="standard_1020")
    wanted = mne.create_info(["Fp1"], 100, "eeg").set_montage("colin27_1020")["chs"][0]["loc"]
    np.testing.assert_allclose(raw.info["chs"][0]["loc"][:3], wanted[:3], atol=1e-6)
