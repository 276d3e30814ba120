"""The spatial filters against closed forms, on Gaussian data whose patterns are known."""

from dataclasses import replace

import mne
import numpy as np
import pytest
from scipy import signal

import rtclean
from rtclean.estimator import patterns
from rtclean.estimator.eyes import STRENGTHS, Eyes
from rtclean.estimator.network import ANY, HORIZONTAL, N_MASKS, VERTICAL, shipped
from rtclean.estimator.patterns import Frames, add_frames, eye_filters, first_eye_sums
from rtclean.estimator.span import LONGEST, Span

NONE = np.zeros((19, 0))


@pytest.fixture(scope="module")
def prior(first):
    return rtclean.AutoCleaner(first.raw.copy().pick("eeg").info).model.artifact.prior


def learnt(prior, blink, glance, late_field=0):
    """After 40 s of background, and 10 s of each kind of event at 30 times its size."""
    rng, sums = np.random.default_rng(0), first_eye_sums(prior, 19)
    mixing = np.linalg.cholesky(19 * prior.cortex + 0.05 * np.eye(19))
    for kind, field, count in ((None, 0, 2560), (VERTICAL, blink, 640), (HORIZONTAL, glance, 640)):
        course, masks = 30 * rng.normal(size=(count, 1)), np.zeros((count, N_MASKS))
        samples = rng.normal(size=(count, 19)) @ mixing.T + np.sqrt(19) * course * field
        late = np.sqrt(19) * signal.lfilter([0.3], [1, -0.7], course[:, 0])
        samples += (kind == VERTICAL) * late[:, None] * late_field
        if kind is not None:
            masks[:, [kind, ANY]] = 1
        powers = np.mean(samples**2, axis=1)
        sizes = np.column_stack([np.ones(count), powers, powers])
        add_frames(sums, Frames(samples, sizes, masks, late))
    return sums, [eye_filters(prior, sums, NONE) for _ in range(12)][-1]


def unit(field):
    return field / np.linalg.norm(field)


@pytest.fixture(scope="module")
def fields(prior):
    """Another person's, with a common mode."""
    rng = np.random.default_rng(1)
    return [
        unit(t * rng.normal(1, 0.15, 19) + c)
        for t, c in zip(prior.templates, (0.2, -0.1), strict=False)
    ]


def test_the_patterns_are_found_with_their_common_mode(prior, fields):
    found = learnt(prior, *fields)[1]
    assert np.linalg.norm(found.patterns[0] - fields[0]) < 0.01
    for field in fields:
        assert np.linalg.norm(found.patterns.T @ found.weights @ field - field) < 0.02


def test_a_field_that_follows_a_blink_late_is_found_where_no_filter_sees_it(prior, fields):
    prior = replace(prior, templates=prior.templates[:2])  # a third direction would take it up
    plain, field = learnt(prior, *fields)[1], np.random.default_rng(2).normal(size=19)
    field = 0.2 * unit(field - plain.weights @ field @ plain.patterns)
    found = learnt(prior, *fields, field)[1]
    unseen = field - found.weights @ field @ found.patterns
    assert np.linalg.norm(unseen) > 0.1
    assert np.linalg.norm(found.late[0] - unseen) < 0.15 * np.linalg.norm(unseen)
    assert found.overlap == pytest.approx(0.3, abs=0.05)  # the low-pass's first coefficient
    assert np.linalg.norm(plain.late) < 0.03


def test_a_filter_is_the_least_noisy_that_passes_its_pattern(prior, fields, monkeypatch):
    monkeypatch.setattr(patterns, "UNSURE", 1e-9)
    sums, found = learnt(prior, *fields)
    total = patterns._guarded(prior, sums, patterns._background(prior, sums), 0)
    share = patterns.FRONTAL_GUARD / (1 + (prior.frontal_cost / patterns.FRONTAL_COST) ** 2)
    total += share * len(total) * prior.frontal + patterns.LOADING * np.eye(len(total))
    matched = np.linalg.solve(total, found.patterns.T)
    best = np.linalg.solve(found.patterns @ matched, matched.T)
    np.testing.assert_allclose(found.weights, best, atol=1e-3 * np.abs(best).max())
    np.testing.assert_allclose(found.noise**2, np.diag(best @ total @ best.T), rtol=1e-3)


def test_brain_activity_that_follows_a_blink_stays_out_of_its_field(prior, fields, first):
    """The dipole is in MNE's sphere, and so in another head than the prior's."""
    info, sphere = (
        first.raw.copy().pick("eeg").info,
        mne.make_sphere_model((0, 0.012, 0.042), 0.095),
    )
    site = mne.setup_volume_source_space(
        pos={"rr": np.array([[0.04, -0.03, 0.06]]), "nn": np.eye(3)[:1]}
    )
    gain = mne.make_forward_solution(info, None, site, sphere)["sol"]["data"] @ [0.7, -0.6, 0.4]
    brain = 0.15 * unit(gain - gain.mean())
    plain, locked = (learnt(prior, fields[0] + part, fields[1])[1] for part in (0, brain))
    for name, least, most in (("fields", 0, 0.4), ("patterns", 0.95, 1.05)):
        taken = getattr(locked, name)[0] * (locked.weights[0] @ (fields[0] + brain))
        extra = taken - getattr(plain, name)[0] * (plain.weights[0] @ fields[0])
        assert least < np.linalg.norm(extra) / np.linalg.norm(brain) < most


@pytest.mark.parametrize("exponent", [0.7, 1.4])
def test_a_blink_that_is_broader_or_sharper_is_not_taken_for_the_cortex(prior, fields, exponent):
    peaks = prior.templates[0] - np.median(prior.templates[0])
    found = learnt(prior, unit(np.sign(peaks) * np.abs(peaks) ** exponent), fields[1])[1]
    assert np.linalg.norm(found.patterns[0] - found.fields[0]) < 0.05


def test_the_main_axes_give_the_priors_quadratic_forms(prior):
    """Exactly, on so few sensors."""
    (axes, weights), rng = prior.axes, np.random.default_rng(0)
    field = prior.templates[0] + 0.3 * unit(prior.cortex @ rng.normal(size=len(prior.groups)))
    quick = weights[:, 0] * (field @ field) + weights[:, 3:] @ (axes[3:] @ field) ** 2
    np.testing.assert_allclose(quick, prior.precisions @ field @ field, rtol=1e-3)


def test_running_backward_outlasts_new_filters(prior, fields):
    found = learnt(prior, *fields, 0.2 * fields[1][::-1])[1]
    steps, taken = 30 * np.hanning(LONGEST)[:, None] * fields[0], []
    for calls in ("", "backward", "backward load", "backward backward"):
        span = Span(19, 19, 128, 1)
        eyes, span.steps[:] = Eyes(prior, found, shipped(), STRENGTHS["gentle"], span), steps
        for call in calls.split():
            eyes.load(prior, found) if call == "load" else eyes.run_backward()
        eyes.step(LONGEST)
        taken.append(span.eyes.copy())
    assert not np.allclose(taken[0], taken[1])
    np.testing.assert_array_equal(taken[2:], [taken[1]] * 2)
