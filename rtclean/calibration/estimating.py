"""The stage that fits the recursive estimator to a recording, with a memory that does not fade."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np

from rtclean.base.arrays import Floats
from rtclean.base.channels import listing
from rtclean.calibration.preparing import Prepared
from rtclean.calibration.request import Request
from rtclean.cleaning.artifact import ArtifactFilter, Layout, Lessons, Parameters, Sums
from rtclean.cleaning.checking import cautions
from rtclean.cleaning.freezing import filter_of, source_units
from rtclean.cleaning.learning import LEARNT, Learner, first_sums
from rtclean.estimator.heart import SENSORS_EACH, VISIBLE_BEAT, prominence
from rtclean.estimator.prior import Prior
from rtclean.inference.signals import Signals, covariance
from rtclean.screening.continuous import MOSTLY

if TYPE_CHECKING:
    from rtclean.cleaning.chain import Chain

DIRECTIONS = "blinks", "horizontal eye movements", "vertical eye movements"
LOUD = 8.0  # times the background: from here a heartbeat in EEG with no ECG is removed unasked
BLOCK = 1.0  # s that are cleaned at a time
UNLEARNT = (
    "The calibration shows few or no eye movements, so the template's eyes stand in; they leave "
    "up to half of a blink. Calibrate again with blinks and eye movements to each side."
)


@dataclass(frozen=True, eq=False)
class Learnt:
    """Eyes, heart and noise as the data show them. The cortex is yet to be fitted."""

    artifact: ArtifactFilter  # the filter that the model gets
    tracked: ArtifactFilter  # the adaptive filter, even if `artifact` is a fixed one
    trust: Floats  # for each sample of `Signals.broadband`: near 0 where it is disturbed
    notes: list[str]


class _Witness(Learner):
    """A learner that also notes how disturbed each frame is, and how often each row is bad."""

    disturbed: list[Floats]
    faulty: Floats

    def learn(self, lessons: Lessons) -> Parameters:
        self.disturbed.append(
            np.sum(lessons.notes["disturbed"] / np.exp(self.sums.noise.sizes), axis=1)
        )
        return super().learn(lessons)


def learn(prepared: Prepared, prior: Prior, chest: Floats) -> Learnt:
    """`chest` (n_sensors, n) holds the fields from which a heartbeat is sought with no ECG."""
    request, screened, signals = prepared.request, prepared.screened, prepared.screened.signals
    n_heart = min(3, signals.n_sensors // SENSORS_EACH) * (request.remove_heart is not False)
    layout = Layout(signals.scale, signals.null_space, signals.has_ecg, n_heart * signals.has_ecg)
    data = signals.data
    request.progress("heart", 0)
    if n_heart and not signals.has_ecg and (ecg := _found_ecg(signals, prior, chest)) is not None:
        layout = Layout(np.append(layout.scale, 1.0), layout.null_space, True, n_heart)
        data = np.vstack([data, ecg])
    learner = _run(request, prior, layout, data, signals.sfreq)
    looks, count = np.concatenate([[0.0], *learner.disturbed]), signals.broadband.shape[1]
    looks = 1 / (1 + looks / (1 + np.median(looks))) ** 2
    trust = np.interp(np.arange(count) / signals.rate, np.arange(len(looks)) / learner.rate, looks)

    notes = [] if request.remove_heart is False else [_heart_note(learner, prepared)]
    n_kept = 0 if any(notes) else int(np.count_nonzero(_heights(learner)))
    layout = Layout(signals.scale, signals.null_space, signals.has_ecg, n_kept)
    final = Learner(prior, _first_rows(learner.sums, len(layout.scale)), layout, signals.sfreq)
    tracked = filter_of(final, screened.sensors, screened.leads, signals.scale, request.choices)
    notes += [_directions_note(final), _contact_note(learner, prepared)]
    notes += cautions(prior, signals.n_eog)
    artifact = tracked if request.tracks else _fixed(tracked, signals, trust)
    return Learnt(artifact, tracked, trust, [note for note in notes if note])


def _found_ecg(signals: Signals, prior: Prior, chest: Floats) -> Floats | None:
    """A row that stands in for an ECG channel, if the sensors show a heartbeat."""
    from rtclean.inference.beats import surrogate_ecg  # SciPy's signal module loads slowly

    if (ecg := surrogate_ecg(signals, chest, prior.templates[:1].T)) is None:
        return None
    times = np.arange(signals.data.shape[1]) / signals.stride
    ecg = np.interp(times, np.arange(len(ecg)), ecg) / ecg.std()
    ecg[::2] += 1e-6  # or it would count as flat between the beats
    return ecg.astype(np.float32)


def _run(request: Request, prior: Prior, layout: Layout, data: Floats, sfreq: float) -> _Witness:
    """The learner after these rows."""
    learner = _Witness(prior, first_sums(prior, layout), layout, sfreq, forgets=False)
    learner.disturbed, learner.faulty, rows = [], np.zeros(len(data)), np.arange(len(data))
    sensors, leads = np.split(rows, [len(prior.groups)])
    start = filter_of(learner, sensors, leads, layout.scale, request.choices)
    chain = _chain(start, layout.has_ecg, sfreq, learner, request.stimulation.interference)
    for first in range(0, data.shape[1], size := round(BLOCK * sfreq)):
        request.progress("eyes", first / data.shape[1])
        chain.process(data[:, first : first + size] * layout.scale[:, None])
        learner.faulty[chain.faulty_rows] += size / data.shape[1]
    chain.catch_up()
    return learner


def _chain(
    artifact: ArtifactFilter,
    has_ecg: bool,
    sfreq: float,
    learner: Learner | None = None,
    interference: Sequence[float] = (),
) -> "Chain":
    """A chain for chunks that have exactly the filter's rows."""
    from rtclean.cleaning.chain import Chain  # Numba loads slowly
    from rtclean.cleaning.checking import Channels

    rows = np.arange(len(artifact.spread))
    sensors, leads = np.split(rows, [len(artifact.sensors)])
    kinds = ["eeg"] * (len(rows) - has_ecg) + ["ecg"] * has_ecg
    channels = Channels(kinds, kinds, rows, np.zeros(len(rows), bool), len(rows))
    own = replace(artifact, sensors=sensors, leads=leads, remove=())
    return Chain(own, None, sfreq, channels, None, lambda _: None, learner, interference)


def _first_rows(sums: Sums, count: int) -> Sums:
    """The statistics of the first `count` rows, which drops a synthetic ECG."""
    noise, heart = sums.noise, sums.heart
    moments = np.delete(heart.moments, range(count, len(noise.spreads)), axis=0)
    noise = replace(
        noise,
        covariances=noise.covariances[:, :count, :count],
        spreads=noise.spreads[:count],
        residuals=noise.residuals[:, :count],
        factors=noise.factors[:, :count, -min(noise.factors.shape[2], count - 1) :],
    )
    heart = replace(heart, moments=moments, patterns=heart.patterns[:, :count])
    return replace(sums, heart=heart, noise=noise)


def _contact_note(learner: _Witness, prepared: Prepared) -> str:
    """A note on sensors that pop or crackle too briefly for the screening to catch."""
    if not (names := list(compress(prepared.sensor_names, learner.faulty > MOSTLY))):
        return ""
    return (
        f"Noisy for much of the calibration: {listing(names)}. Improve the contact and calibrate "
        "again, or name them in `bads`."
    )


def _heights(learner: Learner) -> Floats:
    sums, response = learner.sums, learner.parameters.tracking.heart.response
    return prominence(sums.heart, response, np.exp(sums.noise.sizes[0]))


def _heart_note(learner: Learner, prepared: Prepared) -> str:
    """Why no heartbeat is removed, if none is."""
    signals, request = prepared.screened.signals, prepared.request
    height = _heights(learner).max(initial=0)
    if not height:
        return "No heartbeat was found in the sensors, so none is removed."
    if request.tracks and not signals.has_ecg and height <= VISIBLE_BEAT:
        return "A heartbeat shows, but is too faint to remove without an ECG channel."
    if signals.is_eeg.all() and not (signals.has_ecg or request.remove_heart or height > LOUD):
        return (
            f"A heartbeat shows at {height:.1f} times the background, and is left in: with no ECG "
            "channel, removing it costs brain signal. Pass `remove_heart` to remove it."
        )
    return ""


def _directions_note(learner: Learner) -> str:
    if not learner.knows_blinks:
        return UNLEARNT
    n_eye, is_seen = len(learner.prior.templates), learner.sums.eyes.seconds[:2] > LEARNT
    note = f"The calibration shows {', '.join(DIRECTIONS[: is_seen.sum()])}."
    if n_eye > is_seen.sum() == 1:
        note += f" Faint or absent, and removed with the template's help: {DIRECTIONS[1]}."
    if beyond := DIRECTIONS[n_eye:]:
        note += f" Left in, as so few sensors cannot tell it from the brain: {', '.join(beyond)}."
    return note


def _fixed(tracked: ArtifactFilter, signals: Signals, trust: Floats) -> ArtifactFilter:
    """The single matrix that best approximates the adaptive filter on this recording."""
    assert tracked.tracking
    tracking, scale = tracked.tracking, signals.scale
    units = source_units(tracking, signals.n_sensors)
    bare = replace(tracked, tracking=replace(tracking, readout=np.diag(units)))
    chain = _chain(replace(bare, current_names=[""] * len(units)), signals.has_ecg, signals.sfreq)
    parts = []
    for first in range(0, signals.data.shape[1], size := round(BLOCK * signals.sfreq)):
        chain.process(signals.data[:, first : first + size] * scale[:, None])
        parts.append(chain.currents)
    total, weights = covariance(signals.broadband, trust), tracked.weights * scale
    shared = np.hstack(parts)[:, :: signals.stride] * trust @ signals.broadband.T / trust.sum()
    gains = np.sum(shared * weights, axis=1) / np.sum(weights @ total * weights, axis=1)
    weights = gains.clip(0, 1)[:, None] * weights
    # The heart's filter may use the ECG. An added uniform cortex protects the brain signal.
    assert tracked.prior
    n_sensors, heart = signals.n_sensors, slice(tracking.n_eye, None)
    power = tracked.background.power[:, :n_sensors].sum()
    total[:n_sensors, :n_sensors] += 0.3 * power * tracked.prior.cortex
    weights[heart] = np.linalg.solve(total + 1e-3 * np.eye(len(total)), shared[heart].T).T
    fields = tracking.stacked("patterns" if tracked.strength == "full" else "fields")
    patterns = (fields * scale / units[:, None])[:, :n_sensors].T
    return replace(tracked, patterns=patterns, weights=weights / scale, tracking=None)
