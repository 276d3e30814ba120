import csv
import json
import re
import sys

import mne
import mne_bids
import numpy as np
import pytest
from helpers import WINE, command, started
from lab import free_port

import rtclean
from rtclean.cli import cohort


def summary(folder):
    with (folder / "summary.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_a_bad_file_stops_nothing_and_a_second_run_resumes(first, later, tmp_path):
    sources, out = [tmp_path / "a/run.fif", tmp_path / "b/run.fif"], tmp_path / "out"
    for source in sources:
        source.parent.mkdir()
        source.write_text("not yet copied")
    (raw := first.part(0, 20).raw).save(sources[1], overwrite=True, verbose="error")
    arguments = "batch", *sources, "-o", out, "--n-dipoles", 324
    with started(*arguments, "--jobs", 2) as process:
        assert "1 of 2 failed" in process.communicate()[0]
    assert process.returncode == 1
    assert [row["status"] for row in summary(out)] == ["failed", "done"]
    assert not list((out / "a").glob("*"))
    failed, done = re.findall("<tr><td.*", (out / "rtclean-cohort.html").read_text("utf-8"))
    assert re.search(">a/run.fif<.*Failed.", failed)
    assert re.search('>b/<wbr>run.fif<.*href="./b/run_clean.html"', done)
    assert (out / re.search('href="(.*?)"', done)[1]).read_text("utf-8").count("<canvas") == 2
    clean = mne.io.read_raw(out / "b/run_clean.fif", verbose="error")
    wanted = rtclean.load_model(out / "b/run_clean.rtclean").apply(raw)
    np.testing.assert_allclose(clean.get_data(), wanted.get_data(), atol=1e-9)

    later.part(0, 12).raw.save(sources[0], overwrite=True, verbose="error")
    assert command(*arguments).returncode == 0
    assert [row["status"] for row in summary(out)] == ["done", "done before"]
    changed = cohort.Job(
        sources[1], out / "b/run_clean.fif", False, settings={"n_dipoles": 324, "method": "linear"}
    )
    assert "exists" in cohort.work(changed)["verdict"]


@pytest.mark.skipif(
    WINE, reason="Dask waits for the coarse tick of Windows' clock, which Wine lacks"
)
@pytest.mark.filterwarnings("ignore")
def test_a_bids_folder_on_a_dask_cluster(first, tmp_path):
    root, address = tmp_path / "study", f"tcp://127.0.0.1:{free_port()}"
    raw = first.raw.copy().crop(0, 12).set_montage(None)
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


def test_a_plain_folder_is_searched_for_recordings(tmp_path):
    wanted = ["a.vhdr", "b/c.ds/", "b/d_raw.fif", "b/e.csv"]
    others = ["a.eeg", "a.vmrk", "b/d_raw-1.fif", "b/d-ave.fif", "notes.txt", "out/x.fif", ".x.edf"]
    for name in wanted + others:
        (path := tmp_path / name).parent.mkdir(exist_ok=True)
        path.mkdir() if name.endswith("/") else path.write_text("1,2\n" * 9999 * (name in wanted))
    planned = cohort.plan([tmp_path], tmp_path / "out", ".fif")
    assert [source for source, _, _ in planned] == [tmp_path / name for name in wanted]
    assert planned[2][1] == tmp_path / "out/b/d_raw_clean.fif"


def test_a_split_file_counts_once_and_a_whole_one_whatever_its_name(first, tmp_path):
    first.raw.save(tmp_path / "a.fif", split_size="1.7MB", verbose="error")
    for name in ("b.fif", "b-1.fif", "c_raw-1.fif"):
        first.raw.save(tmp_path / name, tmax=1, verbose="error")
    assert (tmp_path / "a-1.fif").exists()
    for inputs in ([tmp_path], sorted(tmp_path.iterdir())):
        found = [source.name for source, _, _ in cohort.plan(inputs, tmp_path / "out", None)]
        assert found == ["a.fif", "b-1.fif", "b.fif", "c_raw-1.fif"]


def test_a_run_on_part_of_a_cohort_keeps_the_others_rows_and_places(tmp_path):
    out, sources = tmp_path / "out", [tmp_path / f"in/{name}/run.edf" for name in "abc"]
    for source in sources:
        source.parent.mkdir(parents=True)
        source.write_text("damaged")
    (out / "b").mkdir(parents=True)
    record = {"recording": str(sources[1]), "status": "done", "verdict": "Good."}
    (out / "b/run_clean_rtclean.json").write_text(json.dumps(record))
    for source in sources[::2]:
        list(cohort.run([cohort.Job(*cohort.plan([source], out, None)[0])], out, 1, None))
    rows = {row["recording"]: row["status"] for row in summary(out)}
    assert [rows[str(source)] for source in sources] == ["failed", "done before", "failed"]
    assert cohort.plan([sources[1].parent], out, None)[0][1] == out / "b/run_clean.fif"


def test_two_folders_with_one_name_for_their_recordings_lose_nothing(tmp_path):
    out, sources = tmp_path / "out", [tmp_path / f"in/{name}/run.edf" for name in "ab"]
    for path in (out / "run_clean.fif", *sources):
        path.parent.mkdir(parents=True)
        path.write_text(path.parent.name)
    record = {"recording": str(sources[0]), "status": "done", "verdict": "Good."}
    (out / "run_clean_rtclean.json").write_text(json.dumps(record))
    list(cohort.run([cohort.Job(*cohort.plan([sources[1].parent], out, None)[0])], out, 1, None))
    rows = {row["recording"]: row["verdict"] for row in summary(out)}
    assert rows[str(sources[0])] == "Good."
    assert f"replace that of {sources[0]}" in rows[str(sources[1])]
    outputs = [output for _, output, _ in cohort.plan([tmp_path / "in"], out, None)]
    assert outputs == [out / "run_clean.fif", out / "b/run_clean.fif"]


def test_names_stay_text_in_a_spreadsheet(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    job = cohort.Job(type(tmp_path)('=HYPERLINK("x"),ü.edf'), tmp_path / "x.fif", False)
    list(cohort.run([job], tmp_path, 1, None))
    assert summary(tmp_path)[0]["recording"] == '\'=HYPERLINK("x"),ü.edf'
