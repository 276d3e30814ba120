import numpy as np
import pytest
from samples import marks
from vendors import EEG, EPOC, TABLES, neuroelectrics, text

from rtclean import RtcleanError, read_recording


@pytest.mark.parametrize("name", TABLES)
def test_each_export_opens_with_no_option(tmp_path, name):
    content, names, sfreq, events = TABLES[name]()
    (tmp_path / name).write_text(content)
    raw = read_recording(tmp_path / name)
    assert (raw.copy().pick("eeg").ch_names, raw.info["sfreq"]) == (names, sfreq)
    wanted = EEG.T[: len(names)] * 1e-6
    np.testing.assert_allclose(np.diff(raw.get_data("eeg")), np.diff(wanted), atol=1e-10)
    assert marks(raw) == list(zip((100, 400), events, strict=True))


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("brainflow.csv", lambda text: text.replace("\n", "\t\n")),
        ("brainflow.csv", lambda text: "NaN" + text.removeprefix("0.000000")),
        ("mind-monitor.csv", lambda text: text.replace("2020-01-31", "31.01.2020")),
        ("mind-monitor.csv", lambda text: text + "Total" + ",1" * 13 + ",\n"),
    ],
)
def test_a_spreadsheets_changes_change_nothing(tmp_path, name, change):
    raws = []
    for content in (TABLES[name]()[0], change(TABLES[name]()[0])):
        (tmp_path / name).write_text(content)
        raws.append(read_recording(tmp_path / name))
    np.testing.assert_array_equal(*(raw.get_data("eeg") for raw in raws))
    assert (raws[0].info["sfreq"], marks(raws[0])) == (raws[1].info["sfreq"], marks(raws[1]))


def test_neuroelectrics_takes_its_names_from_the_info_file(tmp_path):
    (tmp_path / "a.easy").write_text(neuroelectrics()[0])
    lines = [f"\t\tChannel {number}: {name}" for number, name in enumerate(EPOC[:8], 1)]
    (tmp_path / "a.info").write_text("\n".join(["Number of EEG channels: 8", *lines]))
    assert read_recording(tmp_path / "a.easy").pick("eeg").ch_names == EPOC[:8]


def test_openvibe_1_has_its_rate_in_the_first_row(tmp_path):
    rows = [[f"{i / 512:.2f}", *row[:3], "512" * (i == 0)] for i, row in enumerate(EEG)]
    (tmp_path / "a.csv").write_text(text([["Time (s)", *EPOC[:3], "Sampling Rate"], *rows], ";"))
    raw = read_recording(tmp_path / "a.csv")
    assert (raw.ch_names, raw.info["sfreq"], marks(raw)) == (EPOC[:3], 512, [])


def test_only_electrodes_are_eeg_in_a_table_of_any_name(tmp_path):
    names = ["Fp1", "Cz", "EXG3", "Attention", "HEO", "Ear (uV)"]
    (tmp_path / "a.dat").write_text(text([names, *EEG[:, :6]]))
    kinds = read_recording(tmp_path / "a.dat", sfreq=250).get_channel_types()
    assert kinds == ["eeg", "eeg", "eeg", "misc", "eog", "eeg"]


def test_a_row_for_each_channel_is_refused(tmp_path):
    (tmp_path / "a.csv").write_text(text(EEG.T))
    with pytest.raises(RtcleanError, match="Transpose"):
        read_recording(tmp_path / "a.csv", sfreq=250)
