"""The heart's currents: what the ECG's recent past predicts, and the rest while a beat stands out.

The heart's dipole turns during a beat, so one channel's present value does not predict its field;
its last few milliseconds nearly do. The cortex is no rival here: it does not follow a beat.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from rtclean.base.arrays import Floats, Records
from rtclean.base.compiling import Bound, compiled
from rtclean.estimator.constants import ECG_STAGES, NEVER, corner, pole
from rtclean.estimator.prior import Prior
from rtclean.estimator.span import N_HEART, Span

STAGE_TIME = 0.003  # s, of each filter that spans the ECG's past, and of a source's power
SPLIT, HOLD = 20.0, 0.02  # Hz, above which a source has a variance of its own; s in which it falls
THRESHOLD, WITH_ECG = 4.0, 12.0  # times the resting power, where half goes; and again with an ECG
MEMORY = 120.0  # s
BEATS = 60.0  # independent values in a second of the fast band, about
#: The logarithm of the power that a filter is first taken to pass at rest. A level falls quickly
#: and rises slowly, and too low a one would let the filter take brain signal meanwhile.
UNKNOWN_LEAK = 4.0
SENSORS_EACH = 3  # that a component needs, or the heart would take up too much of what they see
VISIBLE_BEAT = 2.0  # times the background: the sensors alone cannot follow a smaller component

#: Pairs are of the part below the split and the part above.
SOURCE = np.dtype(
    [("response", float, ECG_STAGES + 1), ("below", float), ("low", float)]
    + [(name, float, 2) for name in ("resting", "activity", "held", "recent")]
)
#: The step sizes of one-pole filters, and the ECG's recent past: whole, and in the fast band.
STATE = np.dtype(
    [(name, float) for name in ("stage", "split", "hold", "smooth", "has_ecg")]
    + [("ecg", float, (2, ECG_STAGES + 1))]
)


@dataclass(frozen=True, eq=False)
class HeartFilters:
    """A source is in units of what a uniform cortex of unit power leaks into it."""

    patterns: Floats  # (n_heart, n_rows)
    weights: Floats  # (n_heart, n_rows): each passes its pattern, and nulls the others and the eyes
    resting: Floats  # (2, n_heart): the power between beats, below and above the split
    response: Floats  # (n_heart, ECG_STAGES + 1): from the ECG's recent past


@dataclass(frozen=True, eq=False)
class HeartSums:
    """Learning changes them in place."""

    seconds: Floats  # (1,)
    moments: Floats  # (n_rows + ECG_STAGES + 1, ECG_STAGES + 1): rows and ECG history, times that
    resting: Floats  # (2, N_HEART): the logarithm of that power, over the background's
    patterns: Floats  # (N_HEART, n_rows) the latest, whose signs the next ones keep

    @property
    def gram(self) -> Floats:
        """The covariance of the ECG's history."""
        return self.moments[-ECG_STAGES - 1 :] / max(self.seconds[0], 1.0)


def first_heart_sums(n_rows: int) -> HeartSums:
    """Before any sample."""
    moments, resting = np.zeros((n_rows + ECG_STAGES + 1, ECG_STAGES + 1)), np.zeros((2, N_HEART))
    return HeartSums(np.zeros(1), moments, resting + UNKNOWN_LEAK, np.zeros((N_HEART, n_rows)))


def add_beats(
    sums: HeartSums, fast: Floats, history: Floats, seconds: Floats, forgets: bool
) -> None:
    """The sharp part of a beat counts: electrodes move with each pulse, slowly and late."""
    seconds = seconds[1:] * (np.abs(history[1:, 0]) > 1 / NEVER)
    fast, history = np.diff(fast, axis=0), np.diff(history, axis=0)
    kept = np.exp(-forgets * seconds.sum() / MEMORY)
    sums.seconds[:] = kept * sums.seconds + seconds.sum()
    sums.moments[:] = kept * sums.moments + np.hstack([fast, history]).T * seconds @ history


def heart_filters(
    prior: Prior, sums: HeartSums, count: int, noise: Floats, size: float, nulled: Floats
) -> HeartFilters:
    """By a reduced-rank regression, for `count` components.

    `noise` is the sensors' covariance in the fast band, and `size` their power in the slow one.
    The filters null the common mode and the fields `nulled` (n, n_sensors).
    """
    n_sensors, reference = len(noise), prior.reference
    patterns, weights = np.zeros((2, count, sums.patterns.shape[1]))
    if not count or sums.seconds[0] < 1:
        nothing = np.zeros((count, ECG_STAGES + 1))
        return HeartFilters(patterns, weights, np.full((2, count), NEVER), nothing)
    gram, power = sums.gram, np.trace(noise)
    whitener = np.linalg.inv(np.linalg.cholesky(gram + 1e-5 * np.trace(gram) * np.eye(len(gram))))
    cross = sums.moments[:n_sensors] / sums.seconds[0] @ whitener.T
    noise = noise + power * (0.01 * np.eye(n_sensors) / n_sensors + np.outer(reference, reference))
    seen = linalg.solve_triangular(np.linalg.cholesky(noise), cross, lower=True, check_finite=False)
    sizes, axes = (part[:count] for part in np.linalg.svd(seen, full_matrices=False)[1:])
    chance = 1.5 * n_sensors / (BEATS * sums.seconds[0])
    shrunk = sizes * (1 - (chance / (sizes**2 + 1 / NEVER)) ** 2).clip(0)
    fields = axes @ cross.T / (sizes[:, None] + 1 / NEVER)
    signs = np.where(np.sum(fields * sums.patterns[:count, :n_sensors], axis=1) < 0, -1, 1)[:, None]
    sums.patterns[:count, :n_sensors] = fields = signs * fields

    others = np.vstack([reference, nulled])
    noise += power * (prior.cortex + 100 * others.T @ others)
    matched = linalg.cho_solve(linalg.cho_factor(noise, check_finite=False), fields.T)
    own = np.linalg.solve(fields @ matched + np.eye(count) / NEVER, matched.T)
    leaks = np.sqrt(n_sensors * np.sum(own @ prior.cortex * own, axis=1) + 1 / NEVER)[:, None]
    patterns[:, :n_sensors], weights[:, :n_sensors] = fields * leaks, own / leaks
    response = signs * shrunk[:, None] * axes @ whitener / leaks
    faint = (VISIBLE_BEAT / (prominence(sums, response, size) + 1e-3)) ** 4
    resting = size * np.exp(sums.resting[:, :count]) * [[1], [3]] * (1 + faint)
    return HeartFilters(patterns, weights, resting.clip(max=NEVER), response)


def prominence(sums: HeartSums, response: Floats, size: float) -> Floats:
    """The height of each component's beats, over its filter's background."""
    background = size * np.exp(sums.resting[:, : len(response)]).sum(axis=0)
    return np.sqrt(50 * np.sum(response @ sums.gram * response, axis=1) / background)


class Heart:
    """Fills the span's beats and their currents from its calm signal, and the looks' notes."""

    def __init__(self, filters: HeartFilters, has_ecg: bool, span: Span) -> None:
        sfreq, self._state = span.settings["sfreq"][0], np.zeros(1, STATE)
        steps = *pole([STAGE_TIME, HOLD], sfreq), corner(SPLIT, sfreq), has_ecg
        self._state[["stage", "hold", "split", "has_ecg"]] = steps
        self._sources = np.zeros(len(filters.patterns), SOURCE)
        self._filters = np.zeros((2, *filters.patterns.shape), np.float32)
        fixed = (
            *(span.settings, self._state, self._sources, self._filters, span.calm, span.ecg_on),
            *(span.clock, span.notes, span.beats, span.currents),
        )
        self.step = Bound(_step, fixed, (0,))
        self.load(filters)

    def load(self, filters: HeartFilters) -> None:
        """From the next sample on."""
        self._filters[:] = filters.weights, filters.patterns
        self._sources["response"], self._sources["resting"] = filters.response, filters.resting.T

    def restart(self) -> None:
        """With new baselines."""
        self._sources[["below", "low", "activity", "held"]] = self._state[["ecg", "smooth"]] = 0


@compiled
def _step(
    all_settings: Records,
    states: Records,
    sources: Records,
    filters: Floats,
    calm: Floats,
    ecg_on: Floats,
    clocks: Records,
    notes: Records,
    beats: Floats,
    currents: Floats,
    count: int,
) -> None:
    settings, state, clock = all_settings[0], states[0], clocks[0]
    for t in range(count):
        sample, field, ecg, with_ecg = calm[t], beats[t], state.ecg, state.has_ecg * ecg_on[t]
        note = notes[(clock.age + t) // settings.stride % clock.n_slots]
        is_look = (clock.age + t) % settings.stride == 0
        ecg[0, 0] = sample[-1] * with_ecg + 1e-30  # which keeps clear of slow, denormal numbers
        state.smooth += settings.top_step * (ecg[0, 0] - state.smooth)
        ecg[1, 0] = ecg[0, 0] - state.smooth
        for j in range(1, ecg.shape[1]):
            for part in range(2):
                ecg[part, j] += state.stage * (ecg[part, j - 1] - ecg[part, j])
        for j in range(ecg.shape[1] * is_look):
            note.ecg[j] = ecg[1, j]
        for i in range(len(field)):
            field[i] = 0.0
        for k in range(len(sources)):
            source, value, predicted = sources[k], np.float32(1e-30), 0.0
            for i in range(len(field)):
                value += filters[0, k, i] * sample[i]
            for j in range(len(source.response)):
                predicted += source.response[j] * ecg[0, j]
            source.below += state.split * (value - predicted - source.below)
            source.low += settings.bottom_step * (source.below - source.low)
            above, threshold = (
                value - predicted - source.below,
                THRESHOLD * (1 + WITH_ECG * with_ecg),
            )
            for part in range(2):
                power = (above if part else source.below - source.low) ** 2
                ratio = power / source.resting[part] + 1e-30
                source.activity[part] += state.stage * (ratio - source.activity[part])
                source.recent[part] += (
                    is_look * settings.noise_steps[0] * (power - source.recent[part])
                )
                note.powers[part, k] = source.recent[part]
            for part in range(2):
                risen = (
                    (source.activity[part] + source.activity[1 - part] / 3) / threshold / (1 + part)
                )
                source.held[part] = max(risen, min(source.held[part], 8.0) * (1 - state.hold))
            slow, fast = 1 - 1 / (1 + source.held[0] ** 2), 1 - 1 / (1 + source.held[1] ** 2)
            currents[t, k - note.powers.shape[1]] = found = predicted + slow * (
                source.below + fast * above
            )
            current = np.float32(found if abs(found) > 1e-20 else 0.0)
            for i in range(len(field)):
                field[i] += current * filters[1, k, i]
            if is_look and not k:
                note.activity = source.activity[0]
