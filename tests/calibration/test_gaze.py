"""Eyes in an unbounded conductor, which is not the model's head, added to a simulated brain."""

import numpy as np
import pytest
from helpers import above_drift, as_raw, not_yet

import rtclean

EYES = np.array([[-0.031, 0.088, 0.002], [0.034, 0.087, -0.002]])


def eye_fields(raw):
    """Of blinks, sideways gaze and vertical gaze, each with a largest value of 1."""
    apart = np.array([ch["loc"][:3] for ch in raw.info["chs"]])[:, None] - EYES
    dipoles = (apart / np.linalg.norm(apart, axis=2, keepdims=True) ** 3).sum(axis=1)
    fields = dipoles @ np.array([[0, 0.5, 1], [1, 0, 0], [0, -0.1, 1]]).T
    return fields / np.abs(fields).max(axis=0)


def acted(part, blinks_a_second, sideways, vertical, seed):
    """The electrodes with these eye movements, whose sizes are in volts; and each one's field."""
    rng, raw = np.random.default_rng(seed), part.raw.copy().pick("eeg")
    peaks = np.arange(0.7, raw.times[-1], 1 / blinks_a_second)
    peaks += rng.uniform(-0.2, 0.2, len(peaks))
    blinks = 250e-6 * np.exp(-(((raw.times - peaks[:, None]) / 0.08) ** 2)).sum(axis=0)
    targets = rng.uniform(-1, 1, (2, 100))[:, (raw.times / 1.7).astype(int)]
    courses = above_drift(np.vstack([blinks, targets * [[sideways], [vertical]]]))
    added = eye_fields(raw).T[:, :, None] * courses[:, None]
    return as_raw(raw.get_data() - part.artifact[:19] + added.sum(axis=0), raw), added


@pytest.mark.parametrize(
    ("blinks_a_second", "glances", "shown"),
    [(0.3, 100e-6, True), (1.2, 100e-6, True), (0.3, 0, False)],
    ids=["shown", "among heavy blinks", "not shown"],
)
def test_every_direction_goes(first, later, blinks_a_second, glances, shown):
    calibration, _ = acted(first, blinks_a_second, glances, glances, seed=0)
    model = rtclean.calibrate(calibration, n_dipoles=324)
    (note,) = (note for note in model.notes if "calibration shows blinks" in note)
    assert ("horizontal eye movements" in note.split(".")[0]) == shown
    test, added = acted(later, blinks_a_second, 150e-6, 150e-6, seed=1)
    rest = model.cleaner().process(test.get_data()) - (test.get_data() - added.sum(axis=0))
    for field in added:
        course = field[np.abs(field).max(axis=1).argmax()]
        stays, whole = ((x - x.mean(axis=0)) @ course for x in (rest, field))
        assert np.linalg.norm(stays) < 0.3 * np.linalg.norm(whole)


def test_a_headband_says_that_gaze_is_left_in(first):
    with pytest.warns(rtclean.RtcleanWarning, match="blurred.*more sensors"):
        model = rtclean.calibrate(first.raw.copy().pick(["Fp1", "Fp2", "T7", "T8"]), n_dipoles=324)
    assert any("Left in" in note and "horizontal eye movements" in note for note in model.notes)


def test_a_field_that_the_electrodes_do_not_show_is_not_put_there(first, later, request):
    model = rtclean.calibrate(acted(first, 0.3, 100e-6, 100e-6, seed=0)[0], n_dipoles=324)
    data = (later.raw.get_data() - later.artifact)[:19]
    data[:2] += 1e-3 * np.sin(2 * np.pi * 2 * later.raw.times) * (later.raw.times > 10)
    clean = model.cleaner().process(data)
    growth = np.max(clean[2:, 2500:].std(axis=1) - data[2:, 2500:].std(axis=1))
    not_yet(request, "spreads to the other channels", growth < 50e-6)
    assert growth < 4e-6
