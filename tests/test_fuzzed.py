"""Damaged input to the parsers that rtclean has of its own gives a result, or rtclean's error.

`.ci/fuzz` runs these for longer, with new seeds.
"""

import io
import json
import warnings
import zipfile
from contextlib import contextmanager, suppress

import mne
import numpy as np
import pytest
from helpers import ROOT
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import rtclean
from rtclean.cli import config, program
from rtclean.io import events, headers, layouts
from rtclean.io.description import Description
from rtclean.io.geometry import Geometry
from rtclean.io.scanners import geometry_of
from rtclean.io.xdf_mending import mended
from rtclean.simulate import meg_info

SAMPLES = np.random.default_rng(0).normal(0, 20, (60, 3)).round(2).tolist()
ROWS = [f"{k / 250},{a},{b},{c},{int(k == 9)}" for k, (a, b, c) in enumerate(SAMPLES)]
TABLES = [
    "\n".join(["time,Fp1 (uV),Fp2 (uV),Cz (uV),Marker", *ROWS]),
    "\n".join(["%Sample Rate = 250 Hz", "Time;Fp1;Fp2;Cz;Event", *ROWS]).replace(",", ";"),
]
PIECES = [
    *(
        b"",
        b"\0",
        b"\n",
        b"\r",
        b'"',
        b",",
        b";",
        b"\t",
        b"\\",
        b"-",
        b"nan",
        b"inf",
        b"1e999",
        b"0",
    ),
    *(b"\xff\xfe", b"\xff" * 8, b"\x08" + b"\x7f" * 8, b"9" * 30, b"[[", b"<a>", b"&#1;", b"~x"),
]
EDITS = st.lists(
    st.tuples(
        st.integers(0, 400) | st.floats(0, 1),
        st.sampled_from([0, 1, 1, 4, 30, 10**6]),
        st.sampled_from(PIECES) | st.binary(max_size=6),
    ),
    min_size=1,
    max_size=4,
)
fuzzed = settings(
    max_examples=4 * settings.default.max_examples,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)


def edited(content, edits):
    """Each edit is a place or a share of the length, the bytes that go, and those that come."""
    content = bytearray(content.encode() if isinstance(content, str) else content)
    for place, count, new in edits:
        start = place if isinstance(place, int) else int(place * len(content))
        content[start : start + count] = new
    return bytes(content)


@contextmanager
def only_our_error():
    with warnings.catch_warnings(action="ignore"):
        try:
            yield
        except rtclean.RtcleanError as error:
            # Reading turns any error into rtclean's, which must not hide a slip of its own.
            cause = error.__cause__
            while cause and (frame := cause.__traceback__):
                while frame.tb_next:
                    frame = frame.tb_next
                is_ours = frame.tb_frame.f_globals["__name__"].startswith("rtclean.io")
                assert not (is_ours and isinstance(cause, LookupError | MemoryError)), repr(cause)
                cause = cause.__cause__


@fuzzed
@given(st.sampled_from(TABLES), EDITS)
def test_samples_as_text(tmp_path, table, edits):
    (path := tmp_path / "a.csv").write_bytes(edited(table, edits))
    with only_our_error():
        assert rtclean.read_recording(path).n_times <= 70


@pytest.mark.parametrize(
    ("read", "text"),
    [
        (layouts.read_channel_map, "name\trename\ttype\nch1\tFp1\teeg\nch2\tVEOG\teog\n"),
        (layouts.read_positions, "name,x,y,z\nNz,0,9,0\nLPA,-8,0,0\nRPA,8,0,0\nCz,0,1.5,9\n"),
        (events.read_events, "onset\tduration\ttrial_type\n1.5\t0\tface\n4\tn/a\thouse\n"),
    ],
    ids=["channels", "positions", "events"],
)
@fuzzed
@given(edits=EDITS)
def test_other_tables(tmp_path, read, text, edits):
    (path := tmp_path / "a.tsv").write_bytes(edited(text, edits))
    with only_our_error():
        assert isinstance(read(path), dict | tuple)


@fuzzed
@given(EDITS)
def test_xdf(tmp_path, edits):
    content = edited((ROOT / "tests/data/format-1/leads.xdf").read_bytes()[:30000], edits)
    (path := tmp_path / "a.xdf").write_bytes(content)
    with only_our_error():
        whole = mended(path)
        assert whole is None or len(whole.getvalue()) < len(content) + 20
        assert rtclean.read_recording(path).n_times


VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3),
    st.lists,
    max_leaves=3,
)
CHANGES = [
    *(np.ravel, np.transpose, np.negative, np.zeros_like, lambda a: a[:-1], lambda a: a[..., :0]),
    *(
        lambda a: a * np.nan,
        lambda a: a + 10**6,
        lambda a: a.astype("U3"),
        lambda a: a.astype("f2"),
    ),
]


@fuzzed
@given(st.data())
def test_model_files(files, tmp_path, data):
    """Their checksums are right, as after a program has written nonsense."""
    with zipfile.ZipFile(files / "model.rtclean") as archive:
        entries = {name: archive.read(name) for name in archive.namelist()}
    header = json.loads(entries["model.json"])
    key = data.draw(st.sampled_from([*header, *entries]))
    if key in header:
        entries["model.json"] = json.dumps(header | {key: data.draw(VALUES)}).encode()
    elif key == "model.json" or data.draw(st.booleans()):
        entries[key] = edited(entries[key], data.draw(EDITS))
    else:
        with warnings.catch_warnings(action="ignore"):
            array = data.draw(st.sampled_from(CHANGES))(np.load(io.BytesIO(entries[key])))
        np.save(stream := io.BytesIO(), array)
        entries[key] = stream.getvalue()
    with zipfile.ZipFile(path := tmp_path / "m", "w") as archive:
        for name, content in entries.items():
            archive.writestr(name, content)
    with only_our_error():
        model = rtclean.load_model(path)
        chunk = np.random.default_rng(0).normal(0, 1e-5, (len(model.ch_names), 40))
        assert model.cleaner().process(chunk).shape == chunk.shape


@fuzzed
@given(EDITS)
def test_the_options_file(tmp_path, edits):
    text = 'highpass = 1\nreference = ["M1", "M2"]\nlog = "a"\n[run]\nstream = "E"\nadapt = true'
    (path := tmp_path / "lab.toml").write_bytes(edited(text, edits))
    root, commands = program._parsers()
    with only_our_error(), suppress(SystemExit):  # argparse's way to refuse
        assert (
            root.parse_args(config.with_config(["run", "--config", str(path)], commands)).stream
            is not None
        )


@pytest.fixture(scope="module")
def described(tmp_path_factory):
    """A few MEG channels: as a FieldTrip header's chunk, and as a stream's description."""
    info, path = mne.pick_info(meg_info(), range(3)), tmp_path_factory.mktemp("fif") / "a-info.fif"
    mne.io.write_info(path, info)
    channels = tuple(headers.described({8: path.read_bytes()}, 3)[0])
    about = Description("a", "MEG", 250, "float32", channels, extra=geometry_of(info).to_desc())
    return path.read_bytes(), about.to_xml()


@fuzzed
@given(EDITS)
def test_what_streams_say_of_themselves(described, edits):
    for kind in (7, 8):
        channels, extra = headers.described({kind: edited(described[0] + bytes(2000), edits)}, 3)
        assert len(channels) in (0, 3)
        assert len(Geometry.from_desc(extra).sensors) <= len(channels)
    with only_our_error():
        about = Description.from_xml(edited(described[1], edits).decode(errors="replace"))
        assert len(Geometry.from_desc(about.extra).sensors) <= 3
