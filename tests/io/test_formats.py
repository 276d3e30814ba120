"""Files whose headers are unusual, blank or wrong."""

import edfio
import mne
import numpy as np
import pytest
from samples import DATA, NAMES, TIMES, marks, stream
from scipy.io import savemat

from rtclean import RtcleanError, RtcleanWarning, read_recording
from rtclean.io import xdf
from rtclean.io.edf import Layout
from rtclean.io.writing import write_recording

VOLTS = DATA.T.astype(float) * 1e-6


def edf(path, unit="uV", factor=1.0, others=(), annotations=()):
    signals = [
        edfio.EdfSignal(factor * row.astype(float), 256, label=name, physical_dimension="#" * 8)
        for name, row in zip(NAMES, DATA.T, strict=True)
    ]
    content = edfio.Edf([*signals, *others], annotations=annotations).to_bytes()
    unit = unit if isinstance(unit, bytes) else unit.encode()
    path.write_bytes(content.replace(b"#" * 8, unit.ljust(8), 3))
    return path


@pytest.mark.parametrize(
    ("unit", "factor"),
    [(unit, 1) for unit in ("uV", "", "UV", "uv", "µV", b"\xb5V", b"\xe6V", "microV", "muV", "?V")]
    + [("nV", 1e3), ("mv", 1e-3), ("", 1e-3), ("uVolt", 1)],
)
def test_units_in_edf_however_they_are_spelt(tmp_path, unit, factor):
    raw = read_recording(edf(tmp_path / "a.edf", unit, factor))
    np.testing.assert_allclose(raw.get_data("eeg"), VOLTS, atol=1e-8)


def test_only_voltages_in_edf_are_eeg_and_a_lead_keeps_its_own_unit(tmp_path):
    others = [
        edfio.EdfSignal(DATA[:, 0].astype(float), 256, label=name, physical_dimension=unit)
        for name, unit in (("Sat", "%"), ("Position", ""), ("ECG", "mV"))
    ]
    raw = read_recording(edf(tmp_path / "a.edf", "V", others=others), unit="uV")
    assert raw.get_channel_types()[3:] == ["misc", "misc", "ecg"]
    np.testing.assert_allclose(raw.get_data()[:3], VOLTS, atol=1e-8)
    np.testing.assert_allclose(raw.get_data()[[3, 5]] * [[1e-6], [1e-3]], VOLTS[[0, 0]], atol=1e-8)


@pytest.mark.parametrize(
    ("suffix", "factor", "unit"),
    [("_raw.fif", 1e6, "uV"), (".vhdr", 1e-6, "V"), (".set", 1e-6, "V"), (".bdf", 1e3, "nV")],
)
def test_the_unit_mends_any_file(tmp_path, suffix, factor, unit):
    raw = mne.io.RawArray(VOLTS * factor, mne.create_info(NAMES, 256, "eeg"))
    write_recording(raw, tmp_path / f"a{suffix}", overwrite=False)
    back = read_recording(tmp_path / f"a{suffix}", unit=unit, preload=False)
    np.testing.assert_allclose(back.get_data(), VOLTS, atol=1e-9)


@pytest.mark.parametrize("stated", ["", "microvolts"])
def test_channels_retyped_as_eeg_get_their_unit(tmp_path, stated):
    content = xdf.file_header() + stream(1, "Amp", "AUX", DATA, TIMES, 256.0, unit=stated)
    (tmp_path / "a.xdf").write_bytes(content)
    raw = read_recording(tmp_path / "a.xdf", channels=NAMES, types=dict.fromkeys(NAMES, "eeg"))
    np.testing.assert_allclose(raw.get_data("eeg"), VOLTS)


def test_mixed_rates_have_no_seams(tmp_path):
    path = edf(tmp_path / "a.edf", others=[edfio.EdfSignal(np.arange(5120.0), 512, label="EMG")])
    raw = read_recording(path, preload=False, unit="uV")
    pieces = np.hstack([raw.get_data(NAMES, at, at + 512) for at in range(0, 5120, 512)])
    np.testing.assert_allclose(pieces[:, ::2], VOLTS, atol=1e-8)


def test_latin_1_annotations(tmp_path):
    path = edf(tmp_path / "a.edf", annotations=[edfio.EdfAnnotation(1, None, "Augen ge#ffnet")])
    path.write_bytes(path.read_bytes().replace(b"ge#ffnet", b"ge\xf6ffnet"))
    assert marks(read_recording(path)) == [(256, "Augen geöffnet")]


def test_a_pause_in_edf_is_marked_and_moves_no_event(tmp_path):
    room = [edfio.EdfAnnotation(0, None, "x" * 40)]
    path = edf(tmp_path / "a.edf", annotations=room)
    path.write_bytes(path.read_bytes().replace(b"EDF+C", b"EDF+D"))
    records, notes = Layout.read(path).records(3, "r+"), {2: "+2.5\x14a\x14", 7: "+37.25\x14b\x14"}
    for second, record in enumerate(records):  # after five seconds, the clock is 30 s further
        text = f"+{second + 30 * (second >= 5)}\x14\x14\0{notes.get(second, '')}"
        record[:] = list(text.encode().ljust(len(record), b"\0"))
    records.flush()
    raw = read_recording(tmp_path / "a.edf")
    assert marks(raw) == [(640, "a"), (1280, "BAD_gap"), (1856, "b")]
    np.testing.assert_allclose(raw.get_data(), VOLTS, atol=1e-8)


def test_active_shielding_opens_with_a_warning(meg_session, tmp_path):
    raw = meg_session.raw.copy().crop(0, 2)
    with raw.info._unlock():
        raw.info["maxshield"] = True
    raw.save(tmp_path / "a_raw.fif")
    with pytest.warns(RtcleanWarning, match="active shielding"):
        assert read_recording(tmp_path / "a_raw.fif").n_times == raw.n_times


@pytest.mark.filterwarnings("ignore")
def test_egi(tmp_path):
    from datetime import UTC, datetime

    from mffpy.bin_writer import BinWriter
    from mffpy.writer import Writer

    writer, samples = Writer(str(tmp_path / "a.mff")), BinWriter(250, "EEG")
    writer.addxml("fileInfo", recordTime=datetime(2020, 1, 1, tzinfo=UTC))
    writer.add_coordinates_and_sensor_layout("HydroCel GSN 32 1.0")
    samples.add_block(values := np.tile(DATA.T, (11, 1)))
    writer.addbin(samples)
    writer.write()
    np.testing.assert_allclose(
        read_recording(tmp_path / "a.mff").get_data("eeg"), values * 1e-6, 1e-6
    )


def test_a_bare_matlab_file_is_told_what_to_become(tmp_path):
    savemat(tmp_path / "a.mat", {"y": DATA})
    with pytest.raises(RtcleanError, match="as a table"):
        read_recording(tmp_path / "a.mat")


@pytest.mark.parametrize("suffix", ["xdf", "edf", "fif", "csv"])
def test_an_empty_file_is_called_empty(tmp_path, suffix):
    (path := tmp_path / f"a.{suffix}").touch()
    with pytest.raises(RtcleanError, match="is empty"):
        read_recording(path)
