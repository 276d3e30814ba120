"""Channels that are differences of electrodes, spare inputs, and several people in one file."""

import warnings

import mne
import numpy as np
import pytest
from conftest import ELECTRODES
from helpers import above_drift, left

import rtclean
from rtclean.base.montages import derivation, people
from rtclean.forward.head import Head
from rtclean.io.resolving import remember, resolve
from rtclean.simulate import Session, simulate

BANANA = "Fp1-F7 F7-T3 T3-T5 T5-O1 Fp2-F8 F8-T4 T4-T6 T6-O2 Fp1-F3 F3-C3 C3-P3 P3-O1 Fp2-F4 F4-C4"
BANANA = [*BANANA.split(), "C4-P4", "P4-O2", "Fz-Cz", "Cz-Pz"]
SLEEP = ["F3-M2", "F4-M1", "C3-M2", "C4-M1", "O1-M2", "O2-M1"]
NAMES, OLD = ELECTRODES.split(), {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}


def info_of(names, sfreq=250.0):
    resolve(info := mne.create_info(names, sfreq, "eeg"))
    return info


def wiring(pairs, names):
    ends = [[names.index(OLD.get(end, end)) for end in pair.split("-")] for pair in pairs]
    return np.subtract(*np.eye(len(names))[np.transpose(ends)])


def saved(path, data, names, **options):
    mne.io.RawArray(data, mne.create_info(names, 250.0, "eeg")).save(
        path / "a_raw.fif", overwrite=True
    )
    return rtclean.read_recording(path / "a_raw.fif", **options)


@pytest.mark.parametrize(
    ("name", "wanted"),
    [
        ("EEG FP1-F7", ("fp1", ("f7",))),
        ("T3 - T5", ("t7", ("p7",))),
        ("T8-P8-1", ("t8", ("p8",))),
        ("EOG E1-M2", ("e1", ("m2",))),
        ("C3:A2", ("c3", ("a2",))),
        ("Cz-A1A2", ("cz", ("a1", "a2"))),
        ("Cz-(M1+M2)/2", ("cz", ("m1", "m2"))),
        ("EEG T3-LE", ("t7", ("a1", "a2"))),
        ("EEG Fp1-Ref", ("fp1", ())),
        ("MLC11-4304", ("mlc11-4304", ())),
    ],
)
def test_a_name_tells_its_electrodes(name, wanted):
    assert derivation(name) == wanted


@pytest.mark.parametrize(
    ("names", "words"),
    [
        (BANANA, "bipolar: 18"),
        (SLEEP, "references M2 and M1"),
        ([f"{name}-LE" for name in NAMES], "to linked ears"),
        ([f"{name}-Cz" for name in NAMES[:9]], "referential, to Cz"),
    ],
)
def test_a_file_says_which_montage_it_has(names, words, later, tmp_path):
    raw = saved(tmp_path, later.raw.get_data(stop=500)[: len(names)], names)
    assert words in " ".join(remember(raw.info))


def test_a_channel_has_the_difference_of_its_electrodes_lead_fields(later, tmp_path):
    names, dipoles = (
        [*NAMES, "TP9", "TP10", "T9", "T10"],
        (np.eye(3) * 0.04 + [0, 0, 0.03], np.eye(3)),
    )
    plain = Head(info_of(names), np.arange(23))
    ears = np.eye(23)[:19] - np.eye(23)[-2:].mean(axis=0)
    mastoids = [pair.replace("M1", "TP9").replace("M2", "TP10") for pair in SLEEP]
    renamed = saved(tmp_path, later.raw.get_data(stop=500)[:6], SLEEP).info
    assert renamed.ch_names[0] == "F3"
    for info, matrix in (
        (info_of(BANANA), wiring(BANANA, names)),
        (info_of(SLEEP), wiring(mastoids, names)),
        (renamed, wiring(mastoids, names)),
        (info_of([f"{name}-A1A2" for name in NAMES]), ears),
    ):
        head = Head(info, np.arange(len(matrix)))
        for field in (Head.cortical, Head.unbounded):
            wanted = matrix @ field(plain, *dipoles)
            np.testing.assert_allclose(
                field(head, *dipoles), wanted, atol=0.01 * np.abs(wanted).max()
            )


def test_a_bipolar_montage_is_cleaned_about_as_well_as_its_electrodes(later):
    matrix, data = wiring(BANANA, NAMES), later.raw.get_data("eeg")
    raw = mne.io.RawArray(matrix @ data, mne.create_info(BANANA, 250.0, "eeg"))
    turned = Session(raw, matrix @ later.artifact[:19], later.blinks, later.beats)
    first = matrix @ rtclean.AutoCleaner(info_of(NAMES)).process(data)
    assert (
        left(rtclean.AutoCleaner(raw.info).process(raw.get_data()), turned)
        < left(first, turned) + 0.05
    )
    for make in (rtclean.calibrate, rtclean.clean):
        for reference in ("average", "Fz-Cz"):
            with pytest.raises(rtclean.RtcleanError, match="bipolar"):
                make(raw, reference=reference)


@pytest.fixture(scope="module")
def asleep():
    """A sleep montage with its EOG: blinks; and slow waves from a broad frontal patch."""
    sites = ["F3", "F4", "C3", "C4", "O1", "O2", "TP9", "TP10", "F9", "AF10"]
    pairs = [*(p.replace("M1", "TP9").replace("M2", "TP10") for p in SLEEP), "F9-TP10", "AF10-TP10"]
    matrix, info = wiring(pairs, sites), info_of(sites)
    made, names = simulate(60, info, seed=2), [*SLEEP, "E1-M2", "E2-M2"]
    sphere = mne.make_sphere_model((0, 0.015, 0.04), 0.095)
    places = np.array(
        [[x, y, z] for x in (-0.025, 0.025) for y, z in ((0.065, 0.05), (0.045, 0.08))]
    )
    outward = (places - sphere["r0"]) / np.linalg.norm(places - sphere["r0"], axis=1, keepdims=True)
    sources = mne.setup_volume_source_space(pos={"rr": places, "nn": outward})
    field = mne.make_forward_solution(info, None, sources, sphere)["sol"]["data"] @ outward.ravel()
    course = np.sin(2 * np.pi * 1.5 * made.raw.times) * np.sin(0.5 * made.raw.times) ** 8
    waves = np.outer(matrix @ field, 120e-6 * course / np.abs(matrix @ field).max())
    return (
        names,
        matrix @ (made.raw.get_data()[:10] - made.artifact[:10]),
        matrix @ made.artifact[:10],
        waves,
    )


def test_a_sleep_studys_eog_does_not_make_slow_waves_the_eyes(asleep):
    names, brain, eyes, waves = asleep

    def error(names, added, wanted):
        cleaner = rtclean.AutoCleaner(mne.create_info(names, 250.0, "eeg"))
        clean = cleaner.process(brain + added)
        np.testing.assert_array_equal(clean[6:], (brain + added)[6:])
        assert cleaner.model.ch_types == ["eeg"] * 6 + ["eog"] * 2
        stays, came = (above_drift(part)[:6] for part in (clean - brain - wanted, added))
        return np.linalg.norm(stays) / np.linalg.norm(came)

    assert error(names, waves, waves) < 0.5 * error([*SLEEP, "EOG1", "EOG2"], waves, waves)
    assert error(names, eyes, 0) < 0.8


def test_and_passes_through_a_calibrated_model_too(asleep, tmp_path):
    names, brain, eyes, _ = asleep
    raw = saved(tmp_path, brain + eyes, names)
    with warnings.catch_warnings(action="ignore", category=rtclean.RtcleanWarning):  # the blur
        rtclean.calibrate(raw, n_dipoles=324, reference="average").save(tmp_path / "a")
    model = rtclean.load_model(tmp_path / "a")
    assert len(model.artifact.sensors) == 8
    np.testing.assert_array_equal(model.apply(raw).get_data("eog"), raw.get_data("eog"))


def test_a_reference_that_was_not_recorded_counts_in_the_average(later, tmp_path):
    data, others = later.raw.get_data("eeg"), [name for name in NAMES if name != "Cz"]
    data = np.delete(data - data[NAMES.index("Cz")], NAMES.index("Cz"), axis=0)
    raw = saved(tmp_path, data, others, recorded_reference="Cz")
    assert raw.ch_names == [*others, "Cz"]
    plain = rtclean.AutoCleaner(raw.info)
    clean = plain.process(raw.get_data())
    assert not clean[-1].any()
    assert not plain.faulty_rows
    wanted = mne.io.RawArray(clean, raw.info).set_eeg_reference("average").get_data()
    averaged = rtclean.AutoCleaner(raw.info, reference="average").process(raw.get_data())
    np.testing.assert_allclose(averaged, wanted, atol=1e-12)
    for name, words in (("Fz", "has a signal"), ("nose", "one electrode")):
        with pytest.raises(rtclean.RtcleanError, match=words):
            saved(tmp_path, data, others, recorded_reference=name)


def test_spare_inputs_beside_a_few_electrodes_pass_through(later):
    named, spare = ["Fp1", "Fp2", "Fz", "Cz", "Pz"], [f"EXG{k}" for k in range(1, 9)]
    data = later.raw.get_data([*named, *[name for name in NAMES if name not in named][:8]])
    clean = rtclean.AutoCleaner(mne.create_info(named + spare, 250.0, "eeg")).process(data)
    np.testing.assert_array_equal(clean[5:], data[5:])
    np.testing.assert_allclose(
        clean[:5], rtclean.AutoCleaner(info_of(named)).process(data[:5]), atol=1e-12
    )


@pytest.mark.parametrize("form", ["{name}_S{k}", "{k}-{name}", "EEG {name}.{k}", "P{k}_{name}"])
def test_two_people_are_told_of_and_cleaned_one_at_a_time(form, first, later, tmp_path):
    own = [part.raw.get_data("eeg", stop=3000) for part in (first, later)]
    names = [form.format(name=name, k=k) for k in (1, 2) for name in NAMES]
    with pytest.raises(
        rtclean.RtcleanError, match=r"2 people.*`person` as '\w?1' and then '\w?2'"
    ) as told:
        rtclean.clean(saved(tmp_path, np.vstack(own), names))
    raw = saved(tmp_path, np.vstack(own), names, person=str(told.value).split("'")[-2])
    clean = rtclean.AutoCleaner(raw.info).process(data := raw.get_data())
    np.testing.assert_array_equal(clean[:19], data[:19])
    np.testing.assert_allclose(
        clean[19:], rtclean.AutoCleaner(info_of(NAMES)).process(data[19:]), atol=1e-7
    )


@pytest.mark.parametrize(
    "forms", [["{}-M1", "{}-M2"], ["{}-Cz", "{}-Pz"], ["{}", "CQ_{}"], ["{}"], ["EEG {}-Ref"]]
)
def test_one_person_is_not_taken_for_two(forms):
    assert not people([form.format(name) for form in forms for name in NAMES])
    assert not people(BANANA)
