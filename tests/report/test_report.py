import re

import pytest
from helpers import CHROMIUM, MARKUP_NAME, as_raw, command
from playwright.sync_api import sync_playwright

import rtclean
from rtclean.cli import main
from rtclean.report.cohort import write_ranking


def test_the_report_is_one_page_with_text_as_text(session, tmp_path):
    raw = session.raw.copy().rename_channels({"VEOG": "<b>$\\x$</b>"})
    raw.save(path := tmp_path / MARKUP_NAME)
    result = command(
        "calibrate", path, "-o", tmp_path / "m.rtclean", "--n-dipoles", 324, "--report"
    )
    assert result.returncode == 0, result.stderr
    page = (tmp_path / "m.html").read_text("utf-8")
    assert (
        int(re.search(r'"good">Good.*?(\d+)% over all sensors\..*fitted without it', page)[1]) < 25
    )
    assert page.count('src="data:image/png') == page.count("src=") == 5
    assert "&lt;b&gt;" in page
    assert not re.search("<[bi]>|&i_|http", re.sub('base64,[^"]*', "", page))


def test_ten_blinks_get_a_verdict_wherever_they_are(session, tmp_path, capsys):
    """As in a guided minute, they all lie in one part."""
    stop = round(250 * (session.blinks[9] + session.blinks[10]) / 2)
    data = session.raw.get_data()[:19, :15000]
    data[:, stop:] -= session.artifact[:19, stop:15000]
    as_raw(data, session.raw.copy().pick("eeg")).save(path := tmp_path / "ten_raw.fif")
    assert stop < 11000
    assert main(["calibrate", str(path), "-o", str(tmp_path / "m"), "--strict"]) == 0
    assert (
        int(
            re.search(
                r"Good.*?(\d+)% over all sensors\..*fitted without it", capsys.readouterr().out
            )[1]
        )
        < 30
    )


def test_strict_fails_without_blinks_and_keeps_the_model(first, tmp_path):
    brain = as_raw(first.raw.get_data() - first.artifact, first.raw).pick("eeg")
    brain.save(path := tmp_path / "still_raw.fif")
    result = command("calibrate", path, "-o", tmp_path / "m", "--n-dipoles", 324, "--strict")
    assert result.returncode == 1
    assert "Calibrate again with blinks" in result.stdout
    assert "verdict is doubtful" in result.stderr
    assert rtclean.load_model(tmp_path / "m")


@pytest.mark.filterwarnings("ignore::rtclean.RtcleanWarning")
def test_clean_calibrate_and_batch_agree_on_dead_sensors(first, tmp_path, capsys):
    raw = first.raw.copy().crop(0, 30)
    raw[12:19] = 0
    raw.save(path := tmp_path / "dead_raw.fif")
    for words in (
        ("clean", "-o", tmp_path / "a_raw.fif"),
        ("calibrate", "-o", tmp_path / "m", "--n-dipoles", 324, "--strict"),
        ("batch", "-o", tmp_path / "out", "--n-dipoles", 324),
    ):
        assert main([words[0], *map(str, (path, *words[1:]))]) == (words[0] == "calibrate")
        assert "Doubtful. 7 of 19 sensors are bad" in capsys.readouterr().out
    assert ">37%<" in (tmp_path / "out/rtclean-cohort.html").read_text("utf-8")
    page = (tmp_path / "out/dead_raw_clean_report.html").read_text("utf-8")
    assert "calibrated on the same recording" in page


@pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")
def test_the_cohort_fits_any_window_and_its_links_open(tmp_path):
    outcomes = []
    for folder, doubts in [("good", []), ("day #2", ["Check `bads`. " * 9])]:
        (tmp_path / folder).mkdir()
        pages = {kind: f"{folder}/{kind}.html" for kind in ("report", "calibration")}
        for path in pages.values():
            (tmp_path / path).write_text(f"<title>{path}</title>")
        name = f"{folder}/sub-01_ses-02_task-imagery_run-03_eeg.vhdr"
        outcomes.append({"name": name, "doubts": doubts, "n_blinks": 9, "residual": 0.1} | pages)
    write_ranking(path := tmp_path / "cohort.html", outcomes)
    with sync_playwright() as driver:
        flags = ["--disable-background-networking"]
        page = driver.chromium.launch(executable_path=CHROMIUM, args=flags).new_page()
        page.goto(path.as_uri())
        for width in (360, 930, 1280):
            page.set_viewport_size({"width": width, "height": 700})
            assert page.evaluate("document.documentElement.scrollWidth") == width
        assert page.get_by_role("link").first.inner_text() == outcomes[1]["name"]
        assert "Check --bads." in page.inner_text("table")
        with page.expect_navigation():
            page.get_by_role("link", name="Report").first.click()
        assert page.title() == "day #2/calibration.html"
