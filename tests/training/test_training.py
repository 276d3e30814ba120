"""The training's network is the one that the package runs, and a few steps of it learn."""

import mne
import numpy as np
import pytest

import rtclean
from rtclean.estimator.eyes import STRENGTHS, Eyes
from rtclean.estimator.network import N_EYE, load_network, shipped
from rtclean.estimator.sensors import Sensors
from rtclean.estimator.span import LONGEST, Span
from rtclean.simulate import simulate

torch = pytest.importorskip("torch")

from offline.training import __main__ as command  # noqa: E402
from offline.training import donors, examples, fitting, mixtures, network  # noqa: E402


@pytest.fixture(scope="module")
def slow(session):
    """At the training's rate, with a pop."""
    raw = simulate(20, session.raw.copy().pick("eeg").resample(128).info).raw.pick("eeg")
    raw[0, 1000:] = raw.get_data([0], 1000) + 400e-6 * np.exp(-raw.times[:-1000])
    return raw


def compiled_run(raw):
    """The features and outputs of each frame, and the sources and currents of each sample."""
    artifact, count = rtclean.AutoCleaner(raw.info).model.artifact, len(raw.ch_names)
    span, data, sources, currents = Span(count, count, 128, 1), raw.get_data(), [], []
    sensors = Sensors(artifact.background.scale, 128, np.arange(count), span)
    settings = shipped(), STRENGTHS["gentle"], span, raw.n_times
    eyes = Eyes(artifact.prior, artifact.tracking.eyes, *settings)
    for start in range(0, raw.n_times, LONGEST):
        eyes.step(sensors.take(data, start, LONGEST))
        sources.append(eyes.features.sources[..., :N_EYE].copy())
        currents.append(span.currents[:, :N_EYE].copy())
    frames = slice(eyes.features.take())
    return (
        eyes.features.features[frames],
        eyes.outputs[frames],
        np.vstack(sources),
        np.vstack(currents),
    )


@torch.no_grad()
def test_the_compiled_step_is_the_trained_one(slow):
    features, outputs, sources, currents = compiled_run(slow)
    (trained := network.Network()).take_over(shipped())
    logits = trained(torch.tensor(features)[:, None])[0]
    np.testing.assert_allclose(logits[:, 0].sigmoid(), outputs, atol=2e-4)
    memory, sources = network.Memory(), torch.tensor(sources).float()[:, None, None]
    parts = zip(logits.chunk(5), sources.chunk(5), strict=True)
    found = torch.cat([network.currents(*part, memory) for part in parts])
    assert currents.std() > 1
    np.testing.assert_allclose(found[:, 0, 0], currents, atol=2e-3 * np.abs(currents).max())
    assert trained.exported().name == shipped().name


def test_the_recursion_has_the_gradient_of_a_plain_loop():
    kept, added = (torch.rand(30, 4, 3, requires_grad=True) for _ in range(2))
    state, plain = torch.zeros(4, 3), []
    for own, new in zip(kept, added, strict=True):
        plain.append(state := own * state + new)
    both = network.Memory().recursion("y", kept, added), torch.stack(plain)
    ours, theirs = (torch.autograd.grad(y.square().sum(), [kept, added]) for y in both)
    torch.testing.assert_close(ours, theirs)


def test_training_has_made_the_shipped_network_better_than_chance():
    """On mixtures of its own kind, which are all simulated here."""
    rngs = [np.random.default_rng([99, k]) for k in range(12)]
    mixed = [mixtures.mixture(rng, donors.Donors()) for rng in rngs]
    pool = [examples.example(rngs[0], each, shipped(), False, True) for each in mixed]
    assert len({len(each.data) for each in mixed}) > 4
    torch.manual_seed(0)
    (trained := network.Network()).take_over(shipped())
    losses = []
    for each in (trained, network.Network()):
        torch.manual_seed(0)  # both get the same strengths and jitter
        lanes = fitting.Lanes(np.random.default_rng(0), pool)
        with torch.no_grad():  # lanes begin within an example, with no state, and must settle
            found = [lanes.next_loss(each).item() for _ in range(24)]
        losses.append(np.mean(found[12:]))
    assert losses[0] < 0.6 * losses[1]


def test_a_lab_trains_on_its_own_recording_and_cleans_with_the_result(
    files, later, tmp_path, capsys
):
    words = f"-o {(path := tmp_path / 'lab.npz')} --rounds 1 1 --examples 2 --steps 4".split()
    np.savez(start := tmp_path / "start.npz", **vars(network.Network().exported()))
    command.main([*words, "--add", str(files / "first_raw.fif"), "--start", str(start)])
    own = load_network(path)
    assert own.name != load_network(start).name
    assert own.name in capsys.readouterr().out
    assert sorted(tmp_path.iterdir()) == [path, start]
    cleaner = rtclean.AutoCleaner(later.raw.info, weights=path)
    assert np.isfinite(cleaner.process(later.raw.get_data(stop=500))).all()
    with pytest.raises(rtclean.RtcleanError, match="exists"):
        command.main(words)


def test_a_recording_gives_its_blinks_and_its_quiet_stretches(files, first):
    donor = donors.donor_of(files / "first_raw.fif", "own")
    assert len(first.blinks) - 3 <= len(donor.blinks) <= len(first.blinks)
    true = np.mean(
        [np.diff(first.artifact[:19, [t - 60, t]]) for t in (250 * first.blinks[1:]).astype(int)], 0
    )
    assert np.corrcoef(true[:, 0], donor.blinks.mean(axis=0)[:, donors.BEFORE])[0, 1] > 0.98
    starts = donor.starts[:, None] / donors.RATE
    assert not (
        (first.blinks > starts) & (first.blinks < starts + donors.PIECE / donors.RATE)
    ).any()


def test_a_recording_with_no_names_is_refused(tmp_path):
    raw = mne.io.RawArray(
        np.random.default_rng(0).normal(0, 1e-5, (4, 9999)), mne.create_info(4, 100, "eeg")
    )
    raw.save(tmp_path / "a_raw.fif")
    with pytest.raises(rtclean.RtcleanError, match="10-05 names"):
        donors.donor_of(tmp_path / "a_raw.fif", "own")
