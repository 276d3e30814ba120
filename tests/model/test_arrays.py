"""Plain arrays, and scikit-learn."""

import pickle

import mne
import numpy as np
import pytest
from helpers import above_drift
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from scipy import signal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline

import rtclean


def test_an_array_calibrates_as_its_raw_does(first, later):
    names, data, test = first.raw.ch_names, first.part(0, 30).raw.get_data(), later.raw.get_data()
    info = mne.create_info(names, 250, first.raw.get_channel_types())
    wanted = rtclean.calibrate(mne.io.RawArray(data, info), n_dipoles=324).cleaner().process(test)
    for array, unit in ((data, ()), (1e6 * data.T, "uV")):
        model = rtclean.calibrate(array, sfreq=250, ch_names=names, unit=unit, n_dipoles=324)
        np.testing.assert_allclose(model.cleaner().process(test), wanted, atol=1e-8)


@pytest.mark.parametrize(
    ("settings", "text"),
    [
        ({}, "Give `sfreq` and `ch_names`"),
        ({"sfreq": 250, "ch_names": ["Fz", "Cz"]}, r"\(3, 5000\), and there are 2"),
        ({"sfreq": 250, "ch_names": ["Fz", "Cz", "Fz"]}, "a name twice"),
        ({"sfreq": 250, "ch_names": ["Fz", "Cz", "Pz"], "unit": "fT"}, "an array is EEG"),
    ],
)
def test_an_array_must_be_described(settings, text):
    with pytest.raises(rtclean.RtcleanError, match=text):
        rtclean.calibrate(np.zeros((3, 5000)), **settings)


def test_units_order_and_reset(model, later):
    data, plain = later.raw.get_data(stop=1000), model.cleaner()
    wanted = plain.process(data)
    cleaner = model.cleaner(["count", *model.ch_names], unit="uV", samples_first=True)
    chunk = np.column_stack([np.arange(1000), 1e6 * data.T])
    for _ in range(2):
        clean = cleaner.process(chunk)
        np.testing.assert_allclose(clean[:, 1:], 1e6 * wanted.T, atol=1e-6)
        np.testing.assert_array_equal(clean[:, 0], np.arange(1000))
        np.testing.assert_allclose(cleaner.artifact_currents.T, plain.artifact_currents, atol=1e-13)
        cortex = plain.cortical_currents(wanted)
        np.testing.assert_allclose(cleaner.cortical_currents(clean).T, cortex, atol=1e-15)
        cleaner.reset()
    with pytest.raises(rtclean.RtcleanError, match=r"\(n_times, 23 channels\), not \(23, 1000\)"):
        cleaner.process(chunk.T)
    with pytest.raises(rtclean.RtcleanError, match="says nothing of the eeg"):
        model.cleaner(unit="fT")


@pytest.fixture(scope="module")
def trials(session):
    """50 of 2 s in microvolts, their artifact, and labels that only a rhythm at Cz tells."""
    data, artifact = (
        1e6 * np.array(np.split(above_drift(part[:19]), 50, axis=1))
        for part in (session.raw.get_data(), session.artifact)
    )
    labels = np.arange(50) % 2
    data[labels == 1, 9] += 30 * np.sin(2 * np.pi * 10 * np.arange(500) / 250)
    return data, artifact, labels


def test_the_transformer_cleans_unseen_trials_and_can_be_copied(session, trials):
    data, artifact, _ = trials
    step = rtclean.TrialCleaner(session.raw.ch_names[:19], 250, unit="uV")
    with pytest.raises(NotFittedError):
        step.transform(data)
    clean = step.fit(data[:30]).transform(data[30:])
    error = clean - data[30:] + artifact[30:]
    assert np.linalg.norm(error) < 0.5 * np.linalg.norm(artifact[30:])
    for other in (
        pickle.loads(pickle.dumps(step)),
        clone(step).fit(data[:30]),
        clone(clone(step).set_params(model=step.model_)).fit(None),
    ):
        np.testing.assert_array_equal(other.transform(data[:29:-1])[::-1], clean)


@pytest.mark.parametrize("estimator", ["scm", "oas"])
def test_it_goes_ahead_of_pyriemann(session, trials, estimator):
    data, _, labels = trials
    step = rtclean.TrialCleaner(session.raw.ch_names[:19], 250, unit="uV")
    pipeline = make_pipeline(step, Covariances(estimator), TangentSpace(), LogisticRegression())
    assert cross_val_score(pipeline, data, labels, cv=2, error_score="raise").min() > 0.9


def test_it_takes_epochs_in_a_search(session, trials, model):
    data, _, labels = trials
    epochs = mne.EpochsArray(data / 1e6, session.raw.copy().pick("eeg").info)
    pipeline = make_pipeline(
        rtclean.TrialCleaner(), Covariances(), TangentSpace(), LogisticRegression()
    )
    search = GridSearchCV(pipeline, {"covariances__estimator": ["oas"]}, cv=2, error_score="raise")
    assert search.fit(epochs, labels).best_score_ > 0.9
    with pytest.raises(rtclean.RtcleanError, match="needs a continuous signal"):
        rtclean.TrialCleaner(model=model).fit(epochs)
    with pytest.raises(rtclean.RtcleanError, match="n_trials, n_channels"):
        rtclean.TrialCleaner().fit(data[0])


def test_epochs_give_the_same_whole_and_one_by_one(first):
    raw = first.raw.copy().filter(1, None).set_eeg_reference(projection=True)
    epochs = mne.make_fixed_length_epochs(raw, 2, preload=True, proj=False)
    cleaner = rtclean.TrialCleaner().fit(epochs)
    listed = cleaner.transform([epochs[k] for k in range(len(epochs))])
    np.testing.assert_allclose(listed, cleaner.transform(epochs), rtol=0, atol=1e-12)


def test_trials_whose_blinks_are_filtered_out_pass_through(first):
    trials = mne.make_fixed_length_epochs(first.raw.copy().filter(8, 32), 2).get_data("eeg")
    with pytest.warns(rtclean.RtcleanWarning, match="no blink is left.*before that filter"):
        cleaner = rtclean.TrialCleaner(first.raw.ch_names[:19], 250).fit(trials)
    np.testing.assert_array_equal(cleaner.transform(trials), trials)


def test_a_high_rate_is_cleaned_as_a_low_one_is(later):
    raw = later.raw.copy().crop(0, 12).pick(["Fp1", "Fp2", "Fz", "Cz", "Pz", "O1"])
    fast = mne.io.RawArray(
        signal.resample_poly(raw.get_data(), 240, 1, axis=1),
        mne.create_info(raw.ch_names, 60e3, "eeg"),
    )
    low, high = (
        r.get_data() - rtclean.AutoCleaner(r.info).process(r.get_data()) for r in (raw, fast)
    )
    assert np.linalg.norm(high[:, ::240] - low) < 0.2 * np.linalg.norm(low)
