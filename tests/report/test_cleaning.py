"""The page that shows what cleaning did."""

import re
from dataclasses import replace
from html import unescape

import mne
import numpy as np
import pytest
import yaml
from helpers import CHROMIUM, ROOT, as_raw, not_yet
from matplotlib.figure import Figure
from playwright.sync_api import expect, sync_playwright
from scipy.io import loadmat

import rtclean
from rtclean.assessment.residual import Residual
from rtclean.assessment.tally import Tally
from rtclean.cleaning.stimulation import Stimulation
from rtclean.cli import main
from rtclean.model.cleaned_raw import CleanedRaw
from rtclean.model.provenance import Provenance
from rtclean.report import averages, decoding, distortion, drawings, methods, viewer
from rtclean.report.page import Page
from rtclean.report.samples import Samples

ODD = "</script><b>$\\x$ 眼"
PIXELS = """(colour) => {
  const canvas = document.getElementById("traces");
  const { width, height } = canvas;
  const { data } = canvas.getContext("2d").getImageData(0, 0, width, height);
  const near = (i) => colour.every((c, k) => Math.abs(data[4 * i + k] - c) < 12);
  return Array.from({ length: width * height }, (_, i) => i).filter(near).length;
}"""
TICKS = """(id) => {
  const canvas = document.getElementById(id);
  const { width, height } = canvas;
  const { data } = canvas.getContext("2d").getImageData(0, height - 18, width, 1);
  return Array.from({ length: width }, (_, x) => x).filter((x) => data[4 * x + 3] > 250);
}"""
RAW, CLEAN = [181, 101, 29], [0, 121, 107]


def row(page, start):
    """The cells of the table row that begins so."""
    rows = (
        re.findall(r"<td[^>]*>(.*?)</td>", line)
        for line in re.sub("</?code>", "", page).splitlines()
    )
    return next([*map(unescape, cells)] for cells in rows if cells and unescape(cells[0]) == start)


@pytest.fixture(scope="module")
def report(session, tmp_path_factory):
    """One kind of marker comes 0.3 s before a blink, and one evokes a wave at the back."""
    folder, raw = tmp_path_factory.mktemp("report"), session.raw.copy()
    times = np.arange(2, 98, 0.9)
    times = times[np.abs(times[:, None] + 0.3 - session.blinks).min(axis=1) > 0.9]
    wave = np.exp(-(((raw.times[:, None] - times - 0.3) / 0.06) ** 2)).sum(axis=1)
    raw[["Pz", "P3", "P4"]] = raw.get_data(["Pz", "P3", "P4"]) + 40e-6 * wave
    names = ["evoked"] * len(times) + [ODD] * len(session.blinks[1:])
    raw.set_annotations(mne.Annotations([*times, *session.blinks[1:] - 0.3], 0, names))
    raw.rename_channels({"Cz": ODD}).reorder_channels(raw.ch_names[2:] + raw.ch_names[:2])
    rtclean.clean(raw, report=folder / "r.html", interference=[16.7, 33], remove="mains")
    return folder / "r.html"


def test_it_tells_the_brain_from_the_eyes(report):
    page = report.read_text("utf-8")
    assert '"good">Good.' in page
    assert int(row(page, "evoked")[2].strip("%")) < 25 < 70 < int(row(page, ODD)[2].strip("%"))
    assert row(page, "evoked")[4].startswith("(")
    assert int(row(page, ODD)[4].strip("%")) > 60
    assert "The eyes alone tell" in page
    assert f"rtclean {rtclean.__version__}, by its method" in page
    assert row(page, "--interference") == ["--interference", "16.7, 33"]
    assert row(page, "--remove") == ["--remove", "mains"]
    assert "interference at 16.7 and 33 Hz was subtracted" in page
    assert "`" not in page.split("</script>")[-1]
    assert not re.search("<b>|http", re.sub('base64,[^"]*|"bytes":"[^"]*', "", page))


@pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")
def test_the_page_scrolls_and_zooms_offline(report):
    with sync_playwright() as driver:
        flags = ["--disable-background-networking"]
        browser, problems = driver.chromium.launch(executable_path=CHROMIUM, args=flags), []
        page = browser.new_context(offline=True).new_page()
        page.on("pageerror", lambda error: problems.append(error))
        page.on("request", lambda r: r.url.startswith(("file:", "blob:")) or problems.append(r.url))
        page.goto(report.as_uri())
        expect(place := page.locator("#place")).to_contain_text("0.0 to 10.0 s")
        page.locator("#traces").press("ArrowRight")
        expect(place).to_contain_text("2.5 to 12.5 s")
        page.get_by_text("Zoom in").click()
        expect(place).to_contain_text("5.0 to 10.0 s")
        page.locator("#channels").select_option("0")
        (jump := page.locator("#jumps button", has_text="Fp").first).click()
        start, stop = map(float, re.findall(r"[\d.]+", place.inner_text())[:2])
        assert start <= float(jump.inner_text().split()[0]) < stop
        expect(page.locator("#channels option:checked")).to_contain_text("to Fp2")
        page.keyboard.press("ArrowLeft")
        assert float(place.inner_text().split()[0]) == pytest.approx(start - 1.25, abs=0.06)
        assert min(page.evaluate(PIXELS, RAW), page.evaluate(PIXELS, CLEAN)) > 200
        page.locator("#show").select_option("removed")
        assert page.evaluate(PIXELS, RAW) > 200 > page.evaluate(PIXELS, CLEAN)
        assert page.locator("b").count() == 0
        for canvas, seconds, tick in (("traces", 5, 0.5), ("overview", 100, 10)):
            width = page.locator(f"#{canvas}").bounding_box()["width"] - 80
            apart = np.diff(page.evaluate(TICKS, canvas)) * seconds / width
            assert apart == pytest.approx(tick, rel=0.03)
        for width in (360, 940):
            page.set_viewport_size({"width": width, "height": 700})
            assert page.evaluate("document.documentElement.scrollWidth") == width
        assert not problems


def observed(raw, model):
    CleanedRaw(raw, model, observe=(samples := Samples(raw, Tally(raw)))).run_through()
    return samples


def test_random_labels_seldom_give_a_finding(session, monkeypatch):
    """On fewer than one page in twenty, with the four kinds and six pairs that a page has."""
    monkeypatch.setattr(decoding, "N_SHUFFLES", 500)
    monkeypatch.setattr(averages, "N_FLIPS", 1000)
    samples, rng = Samples(session.raw.copy().pick(["F7", "Fp1"]), None), np.random.default_rng(0)
    samples._kept = np.tile(session.raw.get_data(["F7", "Fp1"])[:, ::2], (3, 1))  # also as the eyes
    samples._count, samples.is_good = 12500, np.array([True, False])
    n_claims = n_following = 0
    for _ in range(100):
        times = rng.permutation(np.arange(1, 97, 2) + rng.uniform(0, 1, 48)).reshape(4, -1)
        events = dict(zip("ABCD", np.sort(times), strict=True))
        n_claims += any(pair.eyes > pair.chance for pair in decoding.decode(samples, events))
        means = (averages.average(samples, *kind, averages.MARKER_SPAN) for kind in events.items())
        n_following += min(mean.p_values.min() for mean in means) <= decoding.FALSE_CLAIMS / 8
    assert max(n_claims, n_following) < 5


def test_a_scalp_map_of_small_positive_values_is_pale(first):
    axes, rows = Figure().subplots(), np.arange(19)
    image = drawings.sensor_map(axes, np.linspace(1, 2, 19), first.raw.info, rows, top=100)
    assert min(image.to_rgba(1.5)[:3]) > 0.9
    assert image.to_rgba(-100)[2] > image.to_rgba(-100)[0]


def test_the_methods_follow_the_provenance(model, linear, first):
    def told(mode, model):
        return methods.paragraph(
            Provenance(mode, model), Residual(0), None, 12 * bool(model.stimulation)
        )

    template = rtclean.AutoCleaner(first.raw.info).model
    assert "began as a template head" in told("live", template)
    assert "template" not in told("live", replace(template, variant="data alone"))
    assert "the mean of T7 and T8." in told("held", model.with_filters(reference=["T7", "T8"]))
    assert "began as one that was fitted beforehand" in told("live", model)
    assert "beforehand" not in told("calibrated", model)
    assert re.search("method 'linear'.*one fixed filter", told("held", linear))
    assert "network" not in told("held", linear)
    stimulated = told("held", replace(model, stimulation=Stimulation([16.7], "STI=4")))
    assert re.search(r"16.7 Hz was kept out.*announced on STI=4.*\(12 pulses", stimulated)
    removing = replace(model, artifact=replace(model.artifact, remove=["mains", "muscle"]))
    late = methods.paragraph(Provenance("held", removing, lookahead=125), Residual(0), None)
    assert re.search("subtract line noise.*Wiener.*reduced muscle activity.*125 ms ahead", late)
    rigid = told("held", replace(linear, method="vbed", variant="VBED"))
    assert [reference[:8] for reference in methods.references(rigid)] == ["Fujiwara"]


def test_the_references_are_those_of_the_citation_file():
    cited = yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))["references"]
    for paper, text in zip(cited, methods.REFERENCES.values(), strict=True):
        parts = [paper[key] for key in ("title", "year", "volume", "start", "end")]
        assert all(
            str(part) in text for part in parts + [a["family-names"] for a in paper["authors"]]
        )


def test_the_distortion_of_a_fixed_matrix_is_that_matrix_on_the_fields(linear, later):
    rng = np.random.default_rng(0)
    fields = distortion._fields(later.raw.info, np.arange(19), rng)
    sizes = np.linalg.norm(fields[:19] - fields[:19].mean(axis=0), axis=0)
    errors = ((np.eye(22) - linear.matrix) @ fields / sizes)[:19]
    expected = np.linalg.norm(errors - errors.mean(axis=0)) / np.sqrt(len(sizes))
    found = distortion.distortion(observed(later.raw, linear), lambda _: linear)
    assert found == pytest.approx(expected, rel=0.15)


@pytest.mark.parametrize(("budget", "n_shown"), [(200_000, 19), (50_000, 7)])
def test_a_long_recording_is_thinned_to_fit(model, later, monkeypatch, tmp_path, budget, n_shown):
    monkeypatch.setattr(viewer, "BUDGET", budget / 2)
    viewer.add_viewer(page := Page(""), observed(later.raw, model))
    page.save(path := tmp_path / "a.html")
    text = path.read_text("utf-8")
    assert len(re.search('"bytes":"([^"]*)', text)[1]) < 4 / 3 * budget / 2
    assert re.search(r'"names":\[(.*?)\]', text)[1].count(",") + 1 == n_shown


@pytest.mark.filterwarnings("ignore::rtclean.RtcleanWarning")
def test_with_no_blinks_and_no_names_it_says_what_it_cannot_tell(first, tmp_path):
    brain = as_raw(first.raw.get_data() - first.artifact, first.raw).pick("eeg").set_montage(None)
    brain.rename_channels({name: f"ch{k}" for k, name in enumerate(brain.ch_names)})
    rtclean.clean(brain, report=tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text("utf-8")
    assert re.search('"poor">Doubtful.*names with <code>--channels.*could not be tested', page)
    assert "distortion of brain signal is unknown" in page


def test_in_a_real_motor_task_the_eyes_give_the_side_away(recordings, tmp_path):
    arguments = recordings / "eegmmidb-s001/S001R03.edf", "-o", tmp_path / "a.fif"
    assert main(["clean", *map(str, arguments), "--report", str(tmp_path / "r.html")]) == 0
    assert "The eyes alone tell T1 from T2" in (tmp_path / "r.html").read_text("utf-8")


@pytest.mark.filterwarnings("ignore::rtclean.RtcleanWarning")
def test_a_real_p300_is_kept(recordings, tmp_path, request):
    stored = loadmat(recordings / "gtec-p300/S1.mat")
    info = mne.create_info(["Fz", "C3", "Cz", "C4", "Pz", "PO7", "Oz", "PO8"], 250, "eeg")
    raw, codes = mne.io.RawArray(1e-6 * stored["y"].T, info), stored["trig"][:, 0]
    names = np.where(codes[codes != 0] > 0, "target", "other")
    raw.set_annotations(mne.Annotations(np.flatnonzero(codes) / 250, 0, names)).crop(0, 120)
    rtclean.clean(raw, report=tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text("utf-8")
    before, after, eyes, chance = map(float, row(page, "other or target")[2:])
    assert after > before - 0.02 > 0.8
    changed = int(row(page, "target")[2].strip("%"))
    not_yet(request, "a tenth to a third of a P300", eyes < 0.7 and changed < 12)
    assert eyes < chance
    assert changed < 5
