"""The quality's muscle and movement, against what was added and on real recordings."""

import pickle
from dataclasses import replace

import mne
import numpy as np
import pytest
from scipy import io, signal

import rtclean
from rtclean.assessment.episodes import BEGINS
from rtclean.cleaning.meter import WAITING
from rtclean.model.matching import chain_for

MUSCLE, MOVEMENT = range(2)


def excess(model, data):
    """(n_readings, 2) over the ordinary signal's power."""
    chain = chain_for(model, model.ch_names, model.sfreq)
    chain.report(0)
    chain.process(data)
    return np.array([due.take().excess for due in chain.dues])


def followed(raw):
    """(n_readings, 4): the kinds' shares, ten times a second and with no model."""
    cleaner, data, period = rtclean.AutoCleaner(raw.info), raw.get_data(), raw.info["sfreq"] // 10
    chunks = np.split(data, np.arange(period, raw.n_times, period, int), axis=1)
    return np.array([[*after(cleaner, chunk).values()] for chunk in chunks])


def after(cleaner, chunk):
    cleaner.process(chunk)
    return cleaner.disturbances


def waves(count, low, high, n_times):
    sos = signal.butter(3, [low, high], "band", fs=250, output="sos")
    found = signal.sosfilt(sos, np.random.default_rng(0).normal(size=(count, n_times)))
    return found / found.std()


def ordinary(model):
    background = model.artifact.background
    return np.sqrt(background.power[:, 0].sum()) * background.scale[0]


@pytest.mark.parametrize("rank", [0, 3])
@pytest.mark.parametrize(("kind", "band"), [(MUSCLE, (25, 90)), (MOVEMENT, (1, 4))])
def test_the_power_is_that_which_was_added(model, later, kind, band, rank):
    """At a rank of 0 it comes through the reference, and is the same on all electrodes."""
    data, times = later.raw.get_data(), later.raw.times
    fields = np.random.default_rng(1).normal(size=(19, rank)) if rank else np.ones((19, 1))
    added = fields @ waves(max(rank, 1), *band, len(times)) * ((times + 3) % 8 < 2)
    added *= 3 / added.std()
    data[:19] += ordinary(model) * added
    found = excess(model, data).mean(axis=0)
    assert found[kind] == pytest.approx(added.var(), rel=0.3)
    assert found[1 - kind] < 0.15 * added.var()


def test_tonic_muscle_is_reported_for_as_long_as_it_lasts(model, later):
    data = later.raw.get_data()
    data[:19] += 4 * ordinary(model) * waves(19, 20, 90, data.shape[1])
    assert excess(model, data)[10:, MUSCLE].min() > BEGINS


@pytest.mark.parametrize("method", ["linear", "rigid"])
def test_a_blink_is_no_movement_under_a_fixed_filter(first, later, method):
    model = rtclean.calibrate(first.raw, method=method, n_dipoles=324)
    assert np.mean(excess(model, later.raw.get_data()) > BEGINS) < 0.01


@pytest.fixture(scope="module")
def clenching(later):
    data, times = later.raw.get_data(), later.raw.times
    data[:8] += 80e-6 * waves(8, 20, 90, len(times)) * (times % 5 > 4)
    return data


def test_it_does_not_depend_on_what_is_removed(model, clenching):
    removing = replace(model, artifact=replace(model.artifact, remove=("muscle", "movement")))
    cleaners = model.cleaner(), removing.cleaner(), removing.cleaner(lookahead=125)
    shares = [after(cleaner, clenching) for cleaner in cleaners]
    assert shares[0] == shares[1] == shares[2]
    assert shares[0]["muscle"] > 0.3


def test_a_reading_is_the_same_however_late_it_is_taken(model, clenching):
    prompt, late = (chain_for(model, model.ch_names, model.sfreq) for _ in range(2))
    found, dues = [], []
    for chain in (prompt, late):
        chain.report(0)
    for chunk in np.split(clenching[:, :1500], 100, axis=1):
        prompt.process(chunk)
        found += [due.take().quality for due in prompt.dues]
        late.process(chunk)
        dues += late.dues
    assert np.ptp(found, axis=0)[0] > 0.5
    np.testing.assert_array_equal([due.take().quality for due in dues[::-1]], found[::-1])


def test_a_cleaner_that_has_been_asked_can_be_pickled(model, clenching):
    after(cleaner := model.cleaner(), clenching[:, :1100])
    twin, chunk = pickle.loads(pickle.dumps(cleaner)), clenching[:, 1100:1240]
    assert after(twin, chunk) == after(cleaner, chunk)


def test_it_hardly_depends_on_how_often_it_is_asked_for(model, clenching):
    """Of a stream that nobody asks about, only the latest frames are kept."""
    often, seldom = model.cleaner(), model.cleaner()
    assert clenching.shape[1] > WAITING * 250
    for chunk in np.split(clenching, 20, axis=1):
        often.process(chunk)
        wanted = often.quality
    seldom.process(clenching)
    np.testing.assert_allclose(seldom.quality, wanted, atol=0.05)


@pytest.mark.filterwarnings("ignore:These sensors can hardly")
def test_real_clenches_show_under_real_hum(recordings):
    path, names = next((recordings / "openbci-blinks").glob("*.txt")), "Fp1 Fp2 C3 C4 P7 P8 O1 O2"
    raw = rtclean.read_recording(path, channels=names.split()).pick(names.split()).crop(0, 86)
    mains, _, muscle, _ = followed(raw).T
    starts = np.array([85, 102, 116, 131, 820, 831])  # each lasts for ten readings
    assert mains[10:].min() > 0.9
    assert muscle[starts[:, None] + np.arange(10)].max(axis=1).min() > 0.2
    assert np.quantile(muscle[300:750], 0.9) < 0.02


def test_discharges_and_seizures_are_no_movement(recordings):
    names = "Fp1 F3 C3 P3 F7 T7 P7 O1 Fz Cz Pz Fp2 F4 C4 P4 F8 T8 P8 O2"
    info, shares = mne.create_info(names.split(), 200, "eeg"), []
    for path in recordings.glob("people/patients/*.mat"):
        raw = mne.io.RawArray(-1e-6 * io.loadmat(path)["seg"][:19], info)
        shares.append(followed(raw)[:, -1].mean())
    assert len(shares) > 5
    assert max(shares) < 0.1
