"""Hum, pops, muscle and movement are added to a session, so that their effect is known exactly."""

from dataclasses import replace

import mne
import numpy as np
import pytest
from helpers import above_drift, as_raw, left
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import rtclean
from rtclean import RtcleanError
from rtclean.assessment.episodes import BEGINS
from rtclean.model.matching import chain_for
from rtclean.simulate import BACKGROUND, eeg_info, simulate

EEG, ONSET = slice(0, 19), 2500
KINDS = "mains", "sensors", "muscle", "movement"


def noise(rng, count, part, low, high):
    sos = signal.butter(3, [low, high], "band", fs=part.raw.info["sfreq"], output="sos")
    waves = signal.sosfilt(sos, rng.normal(size=(count, part.raw.n_times)))
    return waves / waves.std()


def disturbance(kind, part, mains=50.0):
    """About eight times the background, from the tenth second on."""
    rng, times, types = np.random.default_rng(1), part.raw.times, part.raw.get_channel_types()
    sizes = 8 * np.array([BACKGROUND.get(name, 0) for name in types])[:, None]
    count, bursts = np.count_nonzero(sizes), np.sin(np.pi * times / 3).clip(0) ** 2
    added = np.zeros((len(types), len(times)))
    if kind == "mains":
        for harmonic in (1, 2):
            wave = np.exp(2j * np.pi * harmonic * mains * times) / harmonic
            added[:count] += np.outer(rng.normal(size=(count, 2)) @ [1, 1j], wave).real
    elif kind == "sensors":
        for k, start in enumerate(np.arange(10.5, times[-1], 3)):
            added[k % count] += 4 * (times > start) * np.exp(-2 * np.abs(times - start))
    elif kind == "muscle":  # three sources, which is easy: `contractions` is like real muscle
        added[: count // 3] = (
            rng.normal(size=(count // 3, 3)) @ noise(rng, 3, part, 20, 90) * bursts
        )
    else:
        added[:count] = rng.normal(size=(count, 2)) @ noise(rng, 2, part, 0.7, 4) * bursts
    return sizes * added * (times >= 10)


def contractions(part):
    """Muscle as large as the background. Each burst has 60 new motor units, low on the head."""
    rng, times, types = np.random.default_rng(1), part.raw.times, part.raw.get_channel_types()
    sizes = np.array([BACKGROUND.get(name, 0) for name in types])
    places = np.array([channel["loc"][:3] for channel in part.raw.info["chs"]])[sizes > 0]
    rim = places[np.argsort(places[:, 2])[: len(places) // 2]]
    waves = noise(rng, 60, part, 20, 90) * np.sin(np.pi * times / 3).clip(0) ** 2
    added = np.zeros((len(types), len(times)))
    for start in np.arange(12, times[-1], 6):
        units = rng.choice(rim, 60) + rng.normal(0, 0.015, (60, 3))
        fields = np.exp(-np.linalg.norm(places[:, None] - units, axis=2) / 0.025)
        fields *= rng.uniform(0.5, 1.5, fields.shape)
        fields *= np.sqrt(len(places)) / np.linalg.norm(fields)
        added[sizes > 0] += fields @ (waves * (times >= start) * (times < start + 6))
    return sizes[:, None] * added


def removing(model, *kinds):
    return replace(model, artifact=replace(model.artifact, remove=kinds))


def effect(model, data, added):
    """On the output."""
    return model.cleaner().process(data + added) - model.cleaner().process(data)


def share(part, whole):
    return np.linalg.norm(part) / np.linalg.norm(whole)


def offsets(count):
    return np.random.default_rng(0).normal(0, 20e-3, (count, 1))


@pytest.fixture(scope="module")
def everything(first):
    return rtclean.calibrate(first.raw, remove="all", n_dipoles=324)


@pytest.fixture(scope="module")
def bare(first):
    """With no leads, so that the eyes are known from the disturbed sensors alone."""
    return rtclean.calibrate(first.raw.copy().pick("eeg"), n_dipoles=324)


@pytest.mark.parametrize("is_dc", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_by_default_it_passes_through_and_blinks_still_go(bare, later, kind, is_dc):
    data, added = later.raw.get_data()[EEG], disturbance(kind, later)[EEG]
    shift = offsets(19) * is_dc
    assert share(above_drift(effect(bare, data + shift, added) - added), added) < 0.2
    clean = bare.cleaner().process(data + shift + added) - shift - added
    assert left(clean, later) < 0.6


@pytest.mark.parametrize("is_dc", [False, True])
@pytest.mark.parametrize(("kind", "most"), [*zip(KINDS, (0.1, 0.25, 0.3, 0.3), strict=True)])
def test_on_request_it_goes(model, later, kind, most, is_dc):
    data, added = later.raw.get_data() + offsets(22) * is_dc, disturbance(kind, later)
    assert share(above_drift(effect(removing(model, kind), data, added)), above_drift(added)) < most


@pytest.mark.parametrize(("size", "most"), [(8, 0.3), (3, 0.45)])
def test_muscle_of_high_rank_goes_too_and_weak_muscle_less(model, later, size, most):
    added = size * contractions(later)
    assert np.linalg.matrix_rank(added[:, 3000:3750], rtol=0.01) > 15
    stays = effect(removing(model, "muscle"), later.raw.get_data(), added)
    assert share(above_drift(stays), added) < most


@pytest.mark.parametrize("kind", KINDS)
def test_what_is_not_asked_for_stays(model, later, kind):
    other = {"mains": "movement", "sensors": "mains", "muscle": "movement", "movement": "muscle"}
    added = disturbance(kind, later)
    assert share(effect(removing(model, other[kind]), later.raw.get_data(), added), added) > 0.85


@pytest.mark.parametrize("kind", KINDS)
def test_removing_it_changes_no_later_blink(first, kind):
    raw = first.raw.copy().pick("eeg").crop(0, 28, include_tmax=False)
    added = disturbance(kind, first)[EEG, : raw.n_times] * (raw.times < 15)
    cleaners = [rtclean.AutoCleaner(raw.info, remove=remove) for remove in ((), kind)]
    plain, after = (each.process(raw.get_data() + added)[:, 2 * ONSET :] for each in cleaners)
    assert left(after, first.part(20, 28)) < left(plain, first.part(20, 28)) + 0.02


def test_on_meg_too(meg_session):
    model = rtclean.calibrate(meg_session.part(0, 50).raw, remove="all", n_dipoles=324)
    part, rows = meg_session.part(50, 80), model.artifact.sensors
    sizes = np.array([BACKGROUND[model.ch_types[i]] for i in rows])[:, None]
    plain = model.cleaner().process(data := part.raw.get_data())
    cases = [(kind, disturbance(kind, part, mains=49.0), 0.3) for kind in KINDS]
    for kind, added, most in (*cases, ("contractions", 8 * contractions(part), 0.45)):
        stays = model.cleaner().process(data + added) - plain
        assert share(stays[rows] / sizes, added[rows] / sizes) < most, kind


def test_an_undisturbed_session_comes_out_as_by_default(model, everything, later):
    data = later.raw.get_data()
    plain = model.cleaner().process(data)[EEG]
    assert share(everything.cleaner().process(data)[EEG] - plain, plain) < 0.03


@pytest.mark.parametrize("mains", [49.6, 50.0, 50.4, 60.0, 60.5])
def test_the_mains_frequency_is_found(model, later, mains):
    added = disturbance("mains", later, mains)
    stays = effect(removing(model, "mains"), later.raw.get_data(), added)
    assert share(stays[:, 2 * ONSET :], added[:, 2 * ONSET :]) < 0.02


def test_hum_in_the_first_sample_leaves_no_slow_swing(recordings):
    raw = rtclean.read_recording(recordings / "eegmmidb-s001/S001R03.edf").crop(0, 40)
    model = rtclean.calibrate(raw, remove=["mains", "sensors"], n_dipoles=324)
    sizes = np.random.default_rng(0).lognormal(0, 0.7, (64, 1))
    added = 100e-6 * sizes * np.cos(2 * np.pi * 50 * raw.times[:1600])
    stays = effect(model, raw.get_data(stop=1600), added)
    assert share(stays[:, 320:], added[:, 320:]) < 0.12


def test_a_rhythm_beside_the_mains_stays_under_hum(model, later):
    data = later.raw.get_data() + disturbance("mains", later)
    rhythm = np.zeros_like(data)
    rhythm[EEG] = 1e-6 * np.sin(2 * np.pi * 40 * later.raw.times)
    assert share(effect(removing(model, "mains"), data, rhythm) - rhythm, rhythm) < 0.15


def test_hum_on_one_electrode_stays_there(bare, later):
    added = np.zeros((19, later.raw.n_times))
    added[0, ONSET:] = 140e-6 * np.sin(2 * np.pi * 60 * later.raw.times[ONSET:])
    assert effect(bare, later.raw.get_data()[EEG], added)[1:].std(axis=1).max() < 1e-6


def spoil(row, fault, part):
    """From the tenth second to the thirtieth."""
    rng, span = np.random.default_rng(0), slice(ONSET, 3 * ONSET)
    row[span] = {
        "noisy": row + 100e-6 * noise(rng, 1, part, 1, 100)[0],
        "sweating": row + 400e-6 * noise(rng, 1, part, 0.1, 0.6)[0],
        "humming": row + 200e-6 * np.sin(2 * np.pi * 50 * part.raw.times),
        "low rail": np.full(len(row), -300e-6),
        "flat": np.zeros(len(row)),
        "missing": np.full(len(row), np.nan),
    }[fault][span]


FAULTS = "noisy", "sweating", "humming", "low rail", "flat", "missing"


@pytest.fixture(scope="module")
def headband():
    info = eeg_info()
    picks = [info.ch_names.index(name) for name in ("AF7", "AF8", "TP7", "TP8")]
    session = simulate(100, mne.pick_info(info, picks))
    with pytest.warns(rtclean.RtcleanWarning, match="blurred"):
        model = rtclean.calibrate(session.part(0, 60).raw.pick("eeg"), n_dipoles=324)
    return model, session.part(60, 100)


@pytest.mark.parametrize("n_sensors", [19, 4])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_electrode_is_flagged_and_kept_from_the_others(
    bare, later, headband, fault, n_sensors
):
    model, part = (bare, later) if n_sensors == 19 else headband
    data, cleaner = part.raw.get_data()[:n_sensors], model.cleaner()
    sound = model.cleaner().process(data)
    spoil(data[0], fault, part)
    flags, parts = [], []
    for chunk in np.split(data, 40, axis=1):
        parts.append(cleaner.process(chunk))
        flags.append(cleaner.faulty_rows)
    assert flags[:10] + flags[-3:] == [[]] * 13
    assert flags[13:30].count([0]) >= 15
    others = list(range(1, n_sensors))
    assert left(np.hstack(parts), part, others) < left(sound, part, others) + 0.15


def test_a_clipping_electrode_is_flagged_and_grows_no_blink_upside_down(bare, later):
    data, cleaner = later.raw.get_data()[EEG], bare.cleaner()
    data[0] = data[0].clip(-30e-6, 30e-6)
    flags, parts = [], []
    for chunk in np.split(data, 80, axis=1):
        parts.append(cleaner.process(chunk))
        flags.append(cleaner.faulty_rows)
    peaks = np.round(250 * later.blinks[1:]).astype(int)
    assert all(flags[peak // 125] == [0] for peak in peaks)
    assert np.abs(np.hstack(parts)[0, peaks]).max() <= 30e-6
    assert left(np.hstack(parts), later, list(range(1, 19))) < 0.5


@pytest.mark.parametrize("is_dc", [False, True])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_electrode_is_mended(everything, later, fault, is_dc):
    data, span = later.raw.get_data(), slice(ONSET + 500, 3 * ONSET)
    truth, shift = (data - later.artifact)[[9]], offsets(22) * is_dc
    spoil(data[9], fault, later)
    mended = everything.cleaner().process(data + shift)[[9]]
    assert share(above_drift(mended - truth)[:, span], above_drift(truth)[:, span]) < 0.7


def test_an_electrode_that_was_dead_in_the_calibration_is_mended(first, later, tmp_path):
    data, test = first.raw.get_data(), later.raw.get_data()
    truth, data[9], test[9] = (test - later.artifact)[9], 0, 0
    rtclean.calibrate(as_raw(data, first.raw), remove="sensors", n_dipoles=324).save(tmp_path / "m")
    model = rtclean.load_model(tmp_path / "m")
    assert "interpolated: 'Cz'" in model.notes[-1]
    assert share(model.cleaner().process(test)[9] - truth, truth) < 0.7


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_is_named_and_measured(model, later, kind):
    cleaner, added = model.cleaner(), disturbance(kind, later)
    data, stop = later.raw.get_data() + added, {"sensors": 3425}.get(kind, 3400)
    cleaner.process(data[:, :ONSET])
    assert cleaner.quality.min() > 0.9
    cleaner.process(data[:, ONSET:stop])
    shares, quality = cleaner.disturbances, cleaner.quality
    assert shares[kind] > 0.8 * sum(shares.values())
    assert max(shares.values()) <= 1 - quality[EEG].mean() <= sum(shares.values())
    hit = added[:, stop - 50 : stop].std(axis=1) > 30e-6
    assert quality[hit].max() < 0.35
    assert np.median(quality[~added[:, stop - 500 : stop].any(axis=1)]) > 0.8


@pytest.mark.parametrize("kind", KINDS[1:])
def test_strong_hum_hides_no_other_kind(model, later, kind):
    data, shares = later.raw.get_data() + disturbance(kind, later), []
    for hum in (0, 10):
        cleaner = model.cleaner()
        cleaner.process((data + hum * disturbance("mains", later))[:, :4925])
        shares.append(cleaner.disturbances)
    assert shares[1]["mains"] > 0.9
    assert shares[1][kind] > 0.8 * shares[0][kind] > 0.03


def test_quality_follows_the_rows_of_the_chunk(model, later):
    cleaner = model.cleaner(["counter", *model.ch_names[::-1]])
    data = np.vstack([np.zeros(500), later.raw.get_data(stop=500)[::-1]])
    data[[1, -1]] = np.nan
    cleaner.process(data)
    np.testing.assert_allclose(cleaner.quality, [np.nan, 0, *[1] * 20, 0], atol=0.1)


def test_data_against_the_average_stay_so(first, later):
    raw = first.raw.copy().pick("eeg").set_eeg_reference()
    data = (later.raw.get_data() + sum(disturbance(kind, later) for kind in KINDS))[EEG]
    clean = (
        rtclean.calibrate(raw, remove="all", n_dipoles=324)
        .cleaner()
        .process(data - data.mean(axis=0))
    )
    assert np.abs(clean.mean(axis=0)).max() < 1e-9


@pytest.fixture(scope="module")
def untidy(later):
    data = later.raw.get_data() + sum(disturbance(kind, later) for kind in KINDS) + offsets(22)
    data[3, 2600:2700], data[5, 3000:3300] = np.nan, 0
    return data[:, 2300:3800]


@pytest.fixture(scope="module")
def in_one_chunk(everything, untidy):
    cleaner = everything.cleaner()
    return cleaner.process(untidy), cleaner.quality


@settings(max_examples=settings().max_examples // 2)
@given(st.lists(st.integers(0, 1500), max_size=30))
def test_chunking_changes_no_bit(everything, untidy, in_one_chunk, cuts):
    cleaner, (whole, quality) = everything.cleaner(), in_one_chunk
    parts = [cleaner.process(chunk) for chunk in np.split(untidy, sorted(cuts), axis=1)]
    np.testing.assert_array_equal(np.hstack(parts), whole)
    np.testing.assert_array_equal(cleaner.quality, quality)


@pytest.fixture(scope="module")
def outputs(everything, later):
    """Of the undisturbed data: as they are, and with offsets."""
    return [everything.cleaner().process(later.raw.get_data() + k * offsets(22)) for k in (0, 1)]


@settings(max_examples=settings().max_examples // 2)
@given(st.integers(0, 2**32 - 1), st.floats(-4, -1), st.booleans())
def test_any_wild_stretch_is_not_magnified_and_is_got_over(
    everything, later, outputs, seed, decades, is_dc
):
    assert_got_over(everything, later, outputs, seed, decades, is_dc)


def test_a_real_electrode_that_pops_for_good_gets_no_offset(recordings):
    runs = (rtclean.read_recording(recordings / f"people/adults64/S004R0{n}.edf") for n in (3, 4))
    first, second = (as_raw(above_drift(run.get_data(), 160), run) for run in runs)
    clean = rtclean.calibrate(first, remove="sensors", n_dipoles=324).apply(second)
    before, after = (np.linalg.norm(raw.get_data(["FT8"])) for raw in (second, clean))
    assert after < 0.6 * before


def test_it_is_no_movement_and_nor_is_that_person_s_drift(recordings):
    raw = rtclean.read_recording(recordings / "people/adults64/S004R03.edf").crop(0, 100)
    chain = chain_for(rtclean.calibrate(raw, n_dipoles=324), raw.ch_names, 160)
    chain.report(0)
    chain.process(raw.get_data())
    assert np.mean([due.take().excess[1] > BEGINS for due in chain.dues]) < 0.15


def test_so_is_one_of_a_volt(everything, later, outputs):
    assert_got_over(everything, later, outputs, 0, 0, False)


def assert_got_over(everything, later, outputs, seed, decades, is_dc):
    rng, data = np.random.default_rng(seed), later.raw.get_data() + offsets(22) * is_dc
    rank, wild = rng.integers(1, 20), np.zeros_like(data)
    fields = rng.normal(size=(19, rank)) * (rng.uniform(size=(19, 1)) < rng.uniform(0.1, 1.2))
    waves = noise(rng, rank, later, 0.2, rng.choice([1, 10, 100]))[:, :1000]
    wild[EEG, 500:1500] = 10**decades * fields @ waves * np.hanning(1000) / np.sqrt(rank)
    stays = everything.cleaner().process(data + wild) - outputs[is_dc]
    assert np.abs(stays).max() < 1.5 * np.abs(wild).max() + 200e-6
    assert above_drift(stays)[:, -2500:].std() < 3e-6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"remove": ["mains", "hum"]}, "'hum'.*'muscle'"),
        ({"remove": "all", "method": "linear"}, "adaptive"),
    ],
)
def test_what_cannot_be_removed_is_refused(first, options, message):
    with pytest.raises(RtcleanError, match=message):
        rtclean.calibrate(first.raw, **options)


def test_the_neighbour_of_a_dead_electrode_is_not_blamed(model, later):
    data, cleaner = later.raw.get_data(), model.cleaner()
    data[1, 500:] = 0
    for chunk in np.split(data, 100, axis=1):
        cleaner.process(chunk)
        assert cleaner.faulty_rows in ([], [1])
