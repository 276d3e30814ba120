"""Large brain activity is not taken for the eyes. The sources are in MNE's sphere, not our head."""

import mne
import numpy as np
import pytest
from helpers import above_drift
from scipy import io, ndimage

import rtclean

CLINICAL = "Fp1 F3 C3 P3 F7 T7 P7 O1 Fz Cz Pz Fp2 F4 C4 P4 F8 T8 P8 O2"


def changed(data, info, **options):
    taken = data - (cleaner := rtclean.AutoCleaner(info, **options)).process(data)
    sizes = (np.linalg.norm(above_drift(x - x.mean(axis=0), info["sfreq"])) for x in (taken, data))
    return next(sizes) / next(sizes), cleaner


def frontal_field(info, centre=(0, 0.8, 0.6), width=0.25):
    """Of a patch of cortex, by default under the forehead, with a largest value of one."""
    sphere = mne.make_sphere_model((0, 0.012, 0.042), 0.095)
    outward = np.random.default_rng(0).normal(centre, width, (40, 3))
    outward /= np.linalg.norm(outward, axis=1, keepdims=True)
    sites = mne.setup_volume_source_space(pos={"rr": sphere["r0"] + 0.065 * outward, "nn": outward})
    field = mne.make_forward_solution(info, None, sites, sphere)["sol"]["data"] @ outward.ravel()
    return field / np.abs(field).max()


@pytest.mark.parametrize("remove", [(), "all"])
@pytest.mark.parametrize("kind", ["delta", "discharges"])
def test_frontal_waves_stay_and_are_not_learnt_as_blinks(first, kind, remove):
    eeg = first.raw.copy().pick("eeg")
    wave = np.sin(2 * np.pi * 2 * eeg.times)
    if kind == "discharges":
        wave = np.exp(-(((eeg.times % 1.3 - 0.6) / 0.07) ** 2))
    data = eeg.get_data() - first.artifact[:19] + 200e-6 * np.outer(frontal_field(eeg.info), wave)
    share, cleaner = changed(data, eeg.info, remove=remove)
    assert share < 0.1
    assert cleaner.is_learning


def test_an_anterior_temporal_spike_is_not_taken_for_a_saccade(recordings):
    """In a person whose eyes keep moving, so that the gains are open."""
    raw = rtclean.read_recording(recordings / "eegmmidb-s001/S001R03.edf").crop(0, 60)
    wave = np.exp(-(((raw.times % 6 - 3) / 0.025) ** 2)) * (raw.times > 18)
    added = 120e-6 * np.outer(frontal_field(raw.info, (-0.85, 0.5, -0.05), 0.15), wave)
    plain, spiking = (rtclean.AutoCleaner(raw.info).process(raw.get_data() + x) for x in (0, added))
    errors, whole = ((x - x.mean(axis=0)) @ wave for x in (spiking - plain - added, added))
    assert np.linalg.norm(errors) < 0.14 * np.linalg.norm(whole)


@pytest.mark.parametrize(("remove", "mean", "worst"), [((), 0.12, 0.25), ("all", 0.12, 0.3)])
def test_real_patients_keep_their_eeg(recordings, remove, mean, worst):
    """Between 1 and 30 Hz, which leaves out their hum; and once the first 20 s have been learnt.

    Left out are the filter's edge, and the seconds in which an electrode swings by over 1 mV.
    """
    info, shares = mne.create_info(CLINICAL.split(), 200, "eeg"), []
    for path in recordings.glob("people/patients/*.mat"):
        data = 1e-6 * io.loadmat(path)["seg"][:19]
        taken = data - rtclean.AutoCleaner(info, remove=remove).process(data)
        parts = [mne.filter.filter_data(x - x.mean(axis=0), 200, 1, 30) for x in (taken, data)]
        is_brain = ndimage.maximum_filter1d(np.abs(parts[1]).max(axis=0), 400) < 1e-3
        is_brain[:4000] = is_brain[-400:] = False
        assert is_brain.sum() > 4500
        shares.append(np.divide(*(np.linalg.norm(part[:, is_brain]) for part in parts)))
    assert len(shares) > 5
    assert np.mean(shares) < mean
    assert max(shares) < worst
