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
from importlib import metadata

import numpy as np
from helpers import ROOT, command
from packaging.requirements import Requirement
from packaging.version import Version

import rtclean
from rtclean.base.atomic import atomic_path
from rtclean.base.cache import kept

CLEAN = """
import sys, numpy, rtclean
assert rtclean.__file__.startswith(sys.argv[2])
model = rtclean.load_model(sys.argv[1])
print(model.cleaner().process(numpy.zeros((len(model.ch_names), 5))).shape)
"""


def test_an_install_that_cannot_be_written_works_with_no_home(files, tmp_path):
    """Files stand where the caches' folders would be, which stops even root."""
    package = tmp_path / "rtclean"
    shutil.copytree(ROOT / "rtclean", package, ignore=shutil.ignore_patterns("__pycache__"))
    for module in list(package.rglob("__init__.py")):
        module.with_name("__pycache__").touch()
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("XDG", "NUMBA"))}
    done = subprocess.run(
        [sys.executable, "-c", CLEAN, files / "model.rtclean", tmp_path],
        env=environment | {"HOME": str(package / "errors.py")},
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=170,
    )
    assert done.stdout == "(22, 5)\n", done.stderr


def test_files_are_made_in_a_folder_with_the_usual_permissions(tmp_path):
    """On Windows a file keeps those of the folder that it was made in."""
    (usual := tmp_path / "usual").mkdir()
    with atomic_path(tmp_path / "a") as scratch:
        scratch.touch()
        assert stat.S_IMODE(scratch.parent.stat().st_mode) == stat.S_IMODE(usual.stat().st_mode)


def test_no_lowest_version_is_below_what_mne_asks_for():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    ours = {r.name: r for r in map(Requirement, project["dependencies"])}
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
        for call in ast.walk(ast.parse(path.read_text()))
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
