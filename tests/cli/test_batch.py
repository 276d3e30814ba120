import csv
import json
import shutil
import sys

import mne
import mne_bids
import numpy as np
import pytest
from helpers import command, started
from lab import free_port

import rtclean
from rtclean.cli import cohort


def summary(folder):
    with (folder / "summary.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_a_bad_file_stops_nothing_and_a_second_run_resumes(files, first, tmp_path):
    sources, out = [tmp_path / "a/run.fif", tmp_path / "b/run.fif"], tmp_path / "out"
    for source in sources:
        source.parent.mkdir()
        source.write_text("not yet copied")
    shutil.copy(files / "first_raw.fif", sources[1])
    arguments = "batch", *sources, "-o", out, "--n-dipoles", 324
    assert command(*arguments, "--jobs", 2).returncode == 1
    assert [row["status"] for row in summary(out)] == ["failed", "done"]
    assert not list((out / "a").glob("*"))
    clean = mne.io.read_raw(out / "b/run_clean.fif", verbose="error")
    wanted = rtclean.load_model(out / "b/run_clean.rtclean").apply(first.raw)
    np.testing.assert_allclose(clean.get_data(), wanted.get_data(), atol=1e-9)

    shutil.copy(files / "later_raw.fif", sources[0])
    assert command(*arguments).returncode == 0
    assert [row["status"] for row in summary(out)] == ["done", "done before"]
    changed = cohort.Job(
        sources[1], out / "b/run_clean.fif", False, settings={"n_dipoles": 324, "method": "linear"}
    )
    assert "exists" in cohort.work(changed)["verdict"]


@pytest.mark.filterwarnings("ignore")
def test_a_bids_folder_on_a_dask_cluster(first, tmp_path):
    root, address = tmp_path / "study", f"tcp://127.0.0.1:{free_port()}"
    raw = first.raw.copy().set_montage(None)
    raw.info["bads"] = ["Cz"]
    place = mne_bids.BIDSPath("01", task="rest", datatype="eeg", root=root)
    mne_bids.write_raw_bids(raw, place, format="BrainVision", allow_preload=True, verbose="error")
    dask, out = [sys.executable, "-m", "dask"], root / "derivatives/rtclean"
    with (
        started(
            "scheduler",
            "--host",
            address,
            "--no-dashboard",
            "--dashboard-address",
            "127.0.0.1:0",
            program=dask,
        ),
        started(
            "worker",
            address,
            "--host",
            "127.0.0.1",
            "--no-nanny",
            "--no-dashboard",
            "--dashboard-address",
            "127.0.0.1:0",
            program=dask,
        ),
    ):
        result = command("batch", root, "-o", out, "--n-dipoles", 324, "--scheduler", address)
    assert result.returncode == 0, result.stdout + result.stderr
    assert (summary(out)[0]["cleaned"], summary(out)[0]["channels"]) == ("18", "22")
    assert (out / "sub-01/eeg/sub-01_task-rest_desc-clean_eeg.html").exists()
    assert json.loads((out / "dataset_description.json").read_text())["DatasetType"] == "derivative"


def test_names_stay_text_in_a_spreadsheet(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    job = cohort.Job(type(tmp_path)('=HYPERLINK("x"),ü.edf'), tmp_path / "x.fif", False)
    list(cohort.run([job], tmp_path, 1, None))
    assert summary(tmp_path)[0]["recording"] == '\'=HYPERLINK("x"),ü.edf'
