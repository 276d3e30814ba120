from dataclasses import replace

import mne
import numpy as np
import pytest
from helpers import above_drift, as_raw, left

import rtclean
from rtclean.cli import main
from rtclean.simulate import simulate


def bare_info(names):
    return mne.create_info(names, 250, "eeg")


@pytest.fixture(scope="module")
def learnt(session):
    """From the names alone."""
    cleaner = rtclean.AutoCleaner(bare_info(session.raw.ch_names))
    assert cleaner.is_learning
    return cleaner, cleaner.process(session.raw.get_data())


def test_it_cleans_from_the_start_and_ends_as_a_calibration_does(learnt, session, later, model):
    cleaner, clean = learnt
    peak, data = round(250 * session.blinks[0]), session.raw.get_data()
    removed, blink = (np.diff(x[:19, [peak - 50, peak]]) for x in (data - clean, session.artifact))
    assert np.linalg.norm(removed - blink) < 0.7 * np.linalg.norm(blink)
    calibrated = left(model.cleaner().process(later.raw.get_data()), later)
    assert left(clean[:, 15000:], later) < calibrated + 0.03
    assert not cleaner.is_learning
    assert cleaner.artifact_currents.shape == (len(cleaner.current_names), 25000)
    np.testing.assert_array_equal(clean[19:], session.raw.get_data()[19:])


def test_its_model_is_an_ordinary_one(learnt, later, tmp_path):
    learnt[0].model.save(tmp_path / "m")
    again = rtclean.load_model(tmp_path / "m")
    assert again.hash == learnt[0].model.hash
    assert left(again.apply(later.raw).get_data(), later) < 0.25
    assert again.apply_inverse(later.raw.copy().crop(0, 1)).data.shape == (5124, 251)


def test_there_is_a_model_before_the_heart_has_a_field(session):
    cleaner = rtclean.AutoCleaner(session.raw.info)
    cleaner.process(session.raw.get_data(stop=100))
    model = cleaner.model
    eyes, heart = np.split(model.artifact.patterns.any(axis=0), 2)
    assert eyes.all()
    assert not heart.any()
    assert np.isfinite(model.cortex.weights).all()


def test_any_chunking_gives_the_same(learnt, session):
    cleaner, data = rtclean.AutoCleaner(bare_info(session.raw.ch_names)), session.raw.get_data()
    cuts = np.sort(np.random.default_rng(0).integers(0, 5000, 300))
    clean = np.hstack([cleaner.process(part) for part in np.split(data[:, :5000], cuts, axis=1)])
    assert not cleaner.is_learning
    np.testing.assert_array_equal(clean, learnt[1][:, :5000])


def test_clean_with_no_model_gives_the_same_too(learnt, session, tmp_path, capsys):
    raw = mne.io.RawArray(session.raw.get_data(stop=5000), bare_info(session.raw.ch_names))
    raw.save(tmp_path / "in_raw.fif", fmt="double")
    assert main(["clean", str(tmp_path / "in_raw.fif"), "-o", str(tmp_path / "out_raw.fif")]) == 0
    assert "Learnt as it ran" in capsys.readouterr().out
    written = mne.io.read_raw(tmp_path / "out_raw.fif").get_data()
    np.testing.assert_allclose(written, learnt[1][:, :5000], rtol=1e-6, atol=1e-10)


def test_it_recovers_from_another_persons_model(session, later, model):
    info = session.raw.copy().pick("eeg").info
    shuffled = simulate(40, info, seed=5).raw.pick("eeg")
    front = [info.ch_names.index(name) for name in ("Fp1", "Fp2", "F7", "F8")]
    other = shuffled.get_data()
    other[front] *= np.array([[1.6], [0.6], [0.5], [1.5]])
    old = rtclean.calibrate(as_raw(other, shuffled), n_dipoles=324)
    data = session.raw.get_data("eeg")
    own = rtclean.calibrate(as_raw(data[:, :15000], shuffled), n_dipoles=324)
    cleaners = old.cleaner(), own.cleaner(), (cleaner := rtclean.AutoCleaner(info, old))
    stale, fresh, adapted = (left(each.process(data)[:, 15000:], later) for each in cleaners)
    assert adapted < fresh + 0.03 < stale - 0.05
    assert len(cleaner.model.cortex.weights) == 324


@pytest.fixture(scope="module")
def with_no_leads(first):
    return rtclean.calibrate(first.raw.copy().pick("eeg"), n_dipoles=324)


@pytest.mark.parametrize("trouble", ["no blinks", "closed eyes", "movement", "no signal"])
def test_a_poor_stretch_does_not_spoil_what_was_learnt(first, later, with_no_leads, trouble):
    eeg, rng = first.raw.copy().pick("eeg"), np.random.default_rng(0)
    model, data = with_no_leads, (first.raw.get_data() - first.artifact)[:19]
    if trouble == "closed eyes":
        alpha = mne.filter.filter_data(rng.normal(size=15000), 250, 9, 11, verbose="error")
        data += np.outer(np.linspace(-0.3, 1, 19), 30e-6 * alpha / alpha.std())
    elif trouble == "movement":
        waves = mne.filter.filter_data(rng.normal(size=(4, 15000)), 250, 0.5, 4, verbose="error")
        bursts = np.repeat(rng.random(60) < 0.6, 250)
        data = eeg.get_data() + 60e-6 * rng.normal(size=(19, 4)) @ (bursts * waves) / waves.std()
    elif trouble == "no signal":
        data[:, 2000:] = np.nan
    cleaner = rtclean.AutoCleaner(eeg.info, model)
    cleaner.process(data)
    after, before = (
        each.cleaner().process(later.raw.get_data("eeg")) for each in (cleaner.model, model)
    )
    worse = left(after, later) - left(before, later)
    assert worse < 0.01


def test_a_nearly_silent_start_is_soon_forgotten(first):
    eeg = first.raw.copy().pick("eeg").crop(0, 30)
    usual, late = rtclean.AutoCleaner(eeg.info), rtclean.AutoCleaner(eeg.info)
    late.process(1e-6 * np.sin(np.outer(np.arange(19) + 5, np.arange(500) / 250)))
    for cleaner in (usual, late):
        cleaner.process(eeg.get_data())
    levels = (each.model.artifact.background.power[:, 0] for each in (late, usual))
    np.testing.assert_allclose(*levels, rtol=0.5)


def test_unnamed_electrodes_pass_until_blinks_are_learnt(first):
    with pytest.warns(rtclean.RtcleanWarning, match="no 10-05 names"):
        cleaner = rtclean.AutoCleaner(bare_info(19))
    clean = cleaner.process(data := first.raw.get_data("eeg"))
    np.testing.assert_array_equal(clean[:, :750], data[:, :750])
    assert left(clean[:, 10000:], first.part(40, 60)) < 0.7


def test_bad_input_is_named(session, first):
    info = session.raw.info
    with pytest.raises(rtclean.RtcleanError, match="create_info"):
        rtclean.AutoCleaner(info.ch_names)
    rigid = rtclean.calibrate(first.raw, method="hyvbed", n_dipoles=324)
    with pytest.raises(rtclean.RtcleanError, match="'hyvbed' does not learn"):
        rtclean.AutoCleaner(info, rigid)
    with pytest.warns(rtclean.RtcleanWarning, match="any head gives, as when microvolts"):
        rtclean.AutoCleaner(info).process(1e6 * session.raw.get_data(stop=500))


def test_what_inspect_shows_is_what_cleans(learnt, session):
    """F gives the EOG from the currents, and the simulated leads have no offset."""
    model, data = learnt[0].model, session.raw.get_data()
    artifact, found = model.artifact, model.estimates
    currents = above_drift(artifact.weights @ data)
    for lead, row in zip(above_drift(data[19:21]), found.resistance, strict=True):
        assert np.linalg.norm(row @ currents - lead) < 0.3 * np.linalg.norm(lead)
    assert np.abs(found.bias).max() < 300e-6
    assert 0.3 < found.artifact_variance[0] / currents[0].var() < 3
    eyes = artifact.tracking.eyes
    changed = replace(artifact.tracking, eyes=replace(eyes, fields=eyes.fields / 2))
    halved = replace(model, artifact=replace(artifact, tracking=changed))
    assert left(halved.cleaner().process(data), session) > 0.4


@pytest.mark.parametrize(("before", "seed"), [("on the table", 0), ("loose", 0), ("loose", 2)])
def test_a_cap_that_is_not_on_yet_is_got_over(learnt, session, later, before, seed):
    rng, data = np.random.default_rng(seed), session.raw.get_data()
    early = rng.normal(0, 0.3e-6 if before == "on the table" else 20e-6, (22, 7500))
    early = early if before == "on the table" else early.cumsum(axis=1)
    cleaner = rtclean.AutoCleaner(bare_info(session.raw.ch_names))
    cleaner.process(early)
    assert cleaner.is_learning
    assert left(cleaner.process(data)[:, 15000:], later) < left(learnt[1][:, 15000:], later) + 0.03


def test_an_impedance_check_does_not_spoil_what_was_learnt(learnt, session, later):
    data, cleaner = session.raw.get_data(), rtclean.AutoCleaner(bare_info(session.raw.ch_names))
    sizes = np.random.default_rng(0).uniform(0.2e-3, 3e-3, (22, 1))
    data[:, 10000:13750] += sizes * np.sin(2 * np.pi * 31.25 * session.raw.times[:3750])
    assert left(cleaner.process(data)[:, 15000:], later) < left(learnt[1][:, 15000:], later) + 0.03


def test_few_frontal_electrodes_get_advice(first):
    with pytest.warns(rtclean.RtcleanWarning, match="slow brain waves are at risk.*EOG"):
        rtclean.AutoCleaner(bare_info(["F3", "F4", "C3", "C4", "O1", "O2"]))
    rtclean.AutoCleaner(bare_info(["F3", "F4", "C3", "C4", "O1", "O2", "VEOG"]))
