from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtclean import RtcleanError, read_recording
from rtclean.io import xdf
from rtclean.io.description import Channel, Description
from rtclean.io.resolving import remember

RNG = np.random.default_rng(0)
DATA, TIMES = RNG.normal(0, 20, (2560, 3)).astype(np.float32), 100 + np.arange(2560) / 256


def stream(number, name, kind, values, stamps, sfreq=0.0, format="float32"):
    description = Description(name, kind, sfreq, format, (Channel(),) * len(values[0]))
    chunks = [xdf.stream_header(number, description), xdf.clock_offset(number, stamps[0], 0.0)]
    for start in range(0, len(stamps), 256):
        part = values[start : start + 256], stamps[start : start + 256]
        chunks.append(
            xdf.texts(number, *part) if format == "string" else xdf.samples(number, *part, format)
        )
    return b"".join(chunks)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("xdf") / "a.xdf"


def test_several_streams_with_no_description_and_no_rate(path):
    bursty = np.repeat(TIMES[31::32], 32)
    bursty[1280:] += 3
    slow = 99 + np.arange(1500) / 100
    path.write_bytes(
        xdf.file_header()
        + stream(1, "motion", "Accel", DATA, TIMES)
        + stream(2, "head", "EEG", DATA, TIMES + 3 * (TIMES >= 105))
        + stream(3, "cues", "Markers", [["go"], [""]], [101.0, 109.0], format="string")
        + stream(4, "chest", "ECG", 10 * slow[:, None], slow, 100.0)
        + stream(5, "bursts", "Other", DATA, bursty)
    )
    raw = read_recording(path)
    assert (raw.ch_names, raw.info["sfreq"]) == (["ch1", "ch2", "ch3", "ECG1"], 256)
    np.testing.assert_allclose(raw.get_data()[:3], DATA.T * 1e-6, rtol=1e-6)
    np.testing.assert_allclose(raw.get_data()[3, [0, 1280]], [1000e-6, 1080e-6], rtol=1e-6)
    marks = {mark["description"]: mark["onset"] for mark in raw.annotations}
    assert marks == {"go": 1, "BAD_gap": 5, "(empty)": 6}
    other = read_recording(path, stream="bursts", sfreq=256, unit="uV").annotations
    assert list(other.onset[other.description == "BAD_gap"]) == [5]  # bursts are no gaps


def test_two_amplifiers_need_a_name(path):
    path.write_bytes(
        xdf.file_header() + b"".join(stream(n, f"amp{n}", "EEG", n * DATA, TIMES) for n in (1, 2))
    )
    with pytest.raises(RtcleanError, match=r"'amp1', 'amp2'.*--xdf-stream"):
        read_recording(path)
    np.testing.assert_allclose(
        read_recording(path, stream="amp2").get_data(), DATA.T * 2e-6, rtol=1e-6
    )


@given(st.floats(0, 1))
@pytest.mark.filterwarnings("ignore")
def test_a_file_cut_anywhere_gives_its_true_start_or_is_refused(path, share):
    content = xdf.file_header() + stream(1, "head", "EEG", DATA, TIMES, 256.0)
    path.write_bytes(content[: int(share * len(content))])
    with suppress(*[RtcleanError] * (share < 0.2)):
        raw = read_recording(path)
        assert raw.n_times > (share - 0.15) * 2560
        np.testing.assert_allclose(raw.get_data(), DATA.T[:, : raw.n_times] * 1e-6, rtol=1e-6)
        assert "not closed" in remember(raw.info)[0]


def test_a_huge_claim_is_refused(path):
    content = stream(1, "head" + "x" * 9, "EEG", DATA, TIMES).replace(b"x" * 9, b"")
    path.write_bytes(xdf.file_header() + content.replace(b"count>3<", b"count>3000000000<"))
    with pytest.raises(RtcleanError, match="3000000000 channels"):
        read_recording(path)
