"""The compiled stages against the method in plain NumPy, which inverts dense matrices."""

from dataclasses import replace

import numpy as np
import pytest

import rtclean
from rtclean.cleaning.reference import Reference
from rtclean.simulate import simulate


def compared(model, data):
    """The largest difference, over the size of what is taken out."""
    artifact = model.artifact
    rows = np.append(artifact.sensors, artifact.leads)
    reference = Reference(
        artifact.background, artifact.tracking, "ecg" in model.ch_types, model.sfreq
    )
    plain = np.transpose([reference.step(sample) for sample in data[rows].T])
    compiled = model.cleaner().process(data)[rows]
    scale = artifact.spread[:, None]
    return np.abs((compiled - plain) / scale).max() / np.abs((data[rows] - plain) / scale).max()


def untidy(part, kinds):
    rng, data = np.random.default_rng(0), part.raw.get_data(stop=2500)
    times, count = part.raw.times[:2500], len(data)
    if "drift" in kinds:
        data += rng.normal(0, 20e-3, (count, 1)) + rng.normal(0, 50e-6, (count, 1)) * times
    if "hum" in kinds:
        data += rng.normal(0, 50e-6, (count, 1)) * np.sin(2 * np.pi * 50.2 * times)
    if "pop" in kinds:
        data[0] += 400e-6 * (times > 4) * np.exp(-2 * np.abs(times - 4))
    if "movement" in kinds:
        burst = np.sin(2 * np.pi * 2 * times) * np.exp(-(((times - 7) / 0.5) ** 2))
        data[:19] += rng.normal(0, 150e-6, (19, 1)) * burst
    return data


@pytest.mark.parametrize("kinds", ["", "drift hum", "pop movement"])
def test_with_leads_and_heart(model, later, kinds):
    assert compared(model, untidy(later, kinds)) < 1e-3


def test_against_the_average_and_with_a_look_at_every_sample(session):
    info = session.raw.copy().pick("eeg").resample(128).info
    raw = simulate(50, info).raw.pick("eeg").set_eeg_reference()
    model = rtclean.calibrate(raw.copy().crop(0, 40), n_dipoles=324)
    assert compared(model, raw.get_data(tmin=40)) < 1e-3


def test_the_comparison_can_fail(model, later):
    tracking = model.artifact.tracking
    other = replace(tracking, thresholds=2 * tracking.thresholds)
    cleaner = replace(model, artifact=replace(model.artifact, tracking=other)).cleaner()
    data = later.raw.get_data(stop=1000)
    removed = data - model.cleaner().process(data)
    assert np.abs(data - cleaner.process(data) - removed).max() > 1e-2 * np.abs(removed).max()
