"""Where rtclean is installed, and what it leaves there."""

import ast
import inspect
import os
import re
import shutil
import stat
import subprocess
import sys
import tomllib
from contextlib import ExitStack
from importlib import metadata
from pathlib import Path, PureWindowsPath

import numpy as np
import pytest
from helpers import ROOT, WINDOWS, command
from packaging.requirements import Requirement
from packaging.version import Version

import rtclean
from rtclean.base.atomic import atomic_path
from rtclean.base.cache import kept
from rtclean.cli import cohort, flags, program

CLEAN = """
import sys, numpy, rtclean
assert rtclean.__file__.startswith(sys.argv[2])
from rtclean.cleaning import chain, filtering, pulses, stimulation
assert rtclean.load_model(sys.argv[1]).ch_names
one = pulses.Pulses(numpy.arange(3), numpy.ones(3), 3, 250, stimulation.NO_TRIGGER)
print(one.hold(numpy.zeros((3, 5))))
"""


def test_an_install_that_cannot_be_written_works_with_no_home(files, tmp_path):
    """Files stand where the caches' folders would be, which stops even root. One stage will do."""
    package = tmp_path / "rtclean"
    caches = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "rtclean", package, ignore=caches, copy_function=shutil.copyfile)
    for module in list(package.rglob("__init__.py")):
        module.with_name("__pycache__").touch()
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("XDG", "NUMBA"))}
    done = subprocess.run(
        [sys.executable, "-c", CLEAN, files / "model.rtclean", tmp_path],
        env=environment | {"HOME": str(package / "errors.py")},
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=350,
    )
    assert done.stdout == "False\n", done.stderr


def test_files_are_made_in_a_folder_with_the_usual_permissions(tmp_path):
    """On Windows a file keeps those of the folder that it was made in."""
    (usual := tmp_path / "usual").mkdir()
    with atomic_path(tmp_path / "a") as scratch:
        scratch.touch()
        assert stat.S_IMODE(scratch.parent.stat().st_mode) == stat.S_IMODE(usual.stat().st_mode)


def test_no_lowest_version_is_below_what_mne_asks_for():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    ours = {r.name: r for r in map(Requirement, project["dependencies"]) if not r.marker}
    shared = [
        r for r in map(Requirement, metadata.requires("mne")) if r.name in ours and not r.marker
    ]
    assert len(shared) > 2
    for theirs in shared:
        (lowest,) = (Version(s.version) for s in ours[theirs.name].specifier if s.operator == ">=")
        assert lowest in theirs.specifier, theirs


def test_the_command_line_names_flags(files, tmp_path):
    said = command("calibrate", files / "first_raw.fif", "-o", tmp_path / "m", "--restrict").stderr
    assert "--restrict and --prior-threshold are" in said


def test_every_message_quotes_the_arguments_that_are_flags():
    names = {*inspect.signature(rtclean.calibrate).parameters, "n_parcels"}
    bare = re.compile(rf"(?<![`\w])({'|'.join(name for name in names if '_' in name)}) ")
    found = [
        text.value
        for path in (ROOT / "rtclean").rglob("*.py")
        for call in ast.walk(ast.parse(path.read_bytes()))
        if isinstance(call, ast.Call) and getattr(call.func, "id", "") in ("RtcleanError", "warn")
        for text in ast.walk(call)
        if isinstance(text, ast.Constant) and bare.search(str(text.value))
    ]
    assert not found


def test_a_kept_result_is_made_anew_if_it_is_stale_or_damaged(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    calls, path = [], tmp_path / "rtclean" / "ramp.npz"

    def count_after(key):
        (found,) = kept("ramp", [key], lambda: calls.append(key) or [np.arange(9000.0)])
        np.testing.assert_array_equal(found, np.arange(9000))
        return len(calls)

    assert [count_after(key) for key in (b"a", b"a", b"b", b"b")] == [1, 1, 2, 2]
    whole = path.read_bytes()
    for count, broken in enumerate([whole[:5000] + b"x" + whole[5001:], whole[:5000], b""], 3):
        path.write_bytes(broken)
        assert count_after(b"b") == count_after(b"b") == count
    monkeypatch.setenv("XDG_CACHE_HOME", str(path))  # a file, where a folder is needed
    assert [count_after(b"b"), count_after(b"b")] == [6, 7]


DOUBLE = """
from rtclean.base.compiling import compiled
@compiled
def double(x):
    return 2 * x
print(double(21), sum(double.stats.cache_hits.values()))
"""
FULL_DISK = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (10, 10))\n"
needs_limits = pytest.mark.skipif(WINDOWS, reason="Windows cannot limit the size of files")


def said_by(code, folder):
    if not (script := folder / "script.py").exists():
        script.write_text(code)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "numba")}
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, env=environment)
    return done.stdout + done.stderr


@pytest.mark.parametrize(
    ("suffix", "damage"),
    [
        ("nbi", lambda whole: b""),
        ("nbc", lambda whole: whole[:200]),
        ("nbc", lambda whole: whole[:512] + bytes(512) + whole[1024:]),
    ],
    ids=["empty index", "cut short", "a sector of zeros"],
)
def test_compiled_code_that_is_damaged_is_made_anew(suffix, damage, tmp_path):
    assert said_by(DOUBLE, tmp_path) == "42 0\n"
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    assert [said_by(DOUBLE, tmp_path) for _ in range(2)] == ["42 0\n", "42 1\n"]


def test_the_code_from_before_an_upgrade_is_never_run(tmp_path):
    """A disk that is nearly full takes the new index, and then refuses the new code."""
    assert said_by(DOUBLE, tmp_path) == "42 0\n"
    (path,) = tmp_path.rglob("*.nbc")
    old = path.read_bytes()
    (tmp_path / "script.py").write_text(DOUBLE.replace("2 * x", "20 * x"))
    assert said_by(DOUBLE, tmp_path) == "420 0\n"
    path.write_bytes(old)
    assert said_by(DOUBLE, tmp_path) == "420 0\n"


NEWER_NUMBAS = {
    "this Numba": "",
    "a class is gone": "del numba.core.caching.FunctionCache",
    "a method has another argument": """
class Changed(numba.core.caching.FunctionCache):
    def load_overload(self, signature, context, more): ...
numba.core.caching.FunctionCache = Changed""",
}
TIMES = """
from rtclean.base.compiling import inner
from lab_package.limits import FACTOR
@inner
def times(x):
    return FACTOR %s x
"""
SCALED = """
from rtclean.base.compiling import compiled
from lab_package import limits
from lab_package.steps import times
@compiled
def scaled(x):
    return times(x) + limits.OFFSETS[1]
"""


@pytest.mark.parametrize("change", NEWER_NUMBAS.values(), ids=NEWER_NUMBAS)
def test_cached_code_follows_other_files_on_any_numba(change, tmp_path):
    (package := tmp_path / "lab_package").mkdir()
    (package / "loops.py").write_text(SCALED)
    script = f"""
import importlib, pathlib, sys, numba.core.caching
sys.dont_write_bytecode = True
original = numba.core.caching.FunctionCache
{change}
import rtclean.base.compiling
numba.core.caching.FunctionCache = original  # for Numba's own use
for constants, sign in zip(["2, (0, 0)"] * 2 + ["3, (0, 0)"] + ["3, (0, 1)"] * 2, "****+"):
    pathlib.Path({str(package / "steps.py")!r}).write_text({TIMES!r} % sign)
    pathlib.Path({str(package / "limits.py")!r}).write_text("FACTOR, OFFSETS = " + constants)
    importlib.invalidate_caches()
    from lab_package.loops import scaled
    print(scaled(21), sum(scaled.stats.cache_hits.values()))
    del sys.modules["lab_package"], sys.modules["lab_package.limits"]
    del sys.modules["lab_package.loops"], sys.modules["lab_package.steps"]
print("rtclean.base.code_cache" in sys.modules)
"""
    expected = ["42 0", "42 1", "63 0", "64 0", "25 0", str(not change)]
    assert said_by(script, tmp_path).splitlines() == expected


def test_a_command_needs_none_of_the_code_that_mne_keeps(tmp_path, monkeypatch):
    monkeypatch.delenv("MNE_USE_NUMBA")
    times = "import mne; print(mne.io.RawArray([[0, 0]], mne.create_info(1, 4), verbose=40).times)"
    assert said_by(times, tmp_path) == "[0.   0.25]\n"
    (path,) = tmp_path.rglob("*.nbi")
    path.write_bytes(b"")
    (tmp_path / "script.py").write_text(f"from rtclean.cli import main; main([]); {times}")
    assert said_by(times, tmp_path).endswith("[0.   0.25]\n")


@needs_limits
def test_a_full_disk_stops_neither_the_compiler_nor_a_command_with_a_log(files, tmp_path):
    words = ["inspect", str(files / "model.rtclean"), "--log", str(tmp_path / "a.log")]
    said = said_by(
        f"{FULL_DISK}{DOUBLE}from rtclean.cli import main; print(main({words}))", tmp_path
    )
    assert said.startswith("42 0\nHash")
    assert said.endswith("\n0\nrtclean: warning: The log lacks some lines: File too large.\n")


@pytest.mark.parametrize("in_use", ["a.eeg", "a.vmrk", "a.vhdr"])
def test_a_set_with_a_file_in_use_is_left_as_it_was(in_use, tmp_path, monkeypatch):
    def replace(source, target):
        if tmp_path / in_use in (source, target):
            raise PermissionError(13, "Access is denied")
        return os.replace(source, target)  # noqa: PTH105

    def write(text):
        with atomic_path(tmp_path / "a.vhdr") as scratch:
            for suffix in (".eeg", ".vmrk", ".vhdr"):
                scratch.with_suffix(suffix).write_text(text)

    write("old")
    with ExitStack() as stack, monkeypatch.context() as patch:
        stack.enter_context((tmp_path / in_use).open()) if WINDOWS else patch.setattr(
            Path, "replace", replace
        )
        with pytest.raises(rtclean.RtcleanError, match="open in another program"):
            write("new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"] * 3
    write("new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["new"] * 3


def test_recordings_on_several_drives_get_a_folder_for_each():
    folders = list(map(PureWindowsPath, ["C:/study/a", "c:/study/b/c", "D:/more", "//host/eeg/x"]))
    ways = [cohort._below(folder, cohort._roots(folders)).as_posix() for folder in folders]
    assert ways == ["C/a", "c/b/c", "D", "host-eeg"]


def test_the_advice_on_the_heart_names_the_flag_and_not_its_opposite():
    flags.learn(program._parsers()[1]["calibrate"])
    assert flags.with_flags("Pass `remove_heart`.") == "Pass --remove-heart."


def test_a_star_that_the_shell_left_is_expanded(files, tmp_path):
    words = files / "lat*_raw.fif", "-m", files / "model.rtclean", "-o", tmp_path / "a.fif"
    assert command("clean", *words).returncode == 0
    assert "No file matches" in command("batch", files / "*.edf", "-o", tmp_path).stderr


@pytest.mark.parametrize("path", [r"C:\Users\lab\eeg.log", r"logs\today\run.log"])
def test_backslashes_in_the_options_file_are_explained(path, tmp_path):
    (tmp_path / "lab.toml").write_text(f'log = "{path}"')
    assert "backslash" in command("inspect", "m", "--config", tmp_path / "lab.toml").stderr
