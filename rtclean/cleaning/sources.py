"""The stage that estimates the currents of eyes and heart, and their fields.

`reference.py` has the same in plain NumPy.
"""

from typing import Any

import numpy as np

from rtclean.base.arrays import Floats, Records
from rtclean.base.compiling import Bound, compiled, inner
from rtclean.cleaning.artifact import Background, Tracking
from rtclean.estimator import constants
from rtclean.estimator.constants import ECG_STAGES, corner, pole
from rtclean.estimator.span import EXAMPLES, Span

#: A source's constants, its slow parameters, and then its state. Pairs are of the part below its
#: split and the part above. `kind` is its place among three of the eyes and three of the heart.
SOURCE = np.dtype(
    [(name, float) for name in ("kind", "is_eye", "release", "split", "attack", "together")]
    + [("threshold", float), ("resting", float, 2), ("response", float, ECG_STAGES + 1)]
    + [(name, float) for name in ("size", "common", "common_weight", "regressor", "current")]
    + [(name, float) for name in ("absorbed", "below", "fixation", "above", "muscle")]
    + [(name, float, 2) for name in ("power", "activity", "held", "recent")]
)
#: What the sources share. `size` is the band's usual power and `cortex` its recent one; `eyes` and
#: `brain` are the seconds of large events of each; `blink` is the power of the first source's
#: field; `ecg` is its recent past, whole and fast.
SHARED = np.dtype(
    [(name, float) for name in ("size", "cortex", "noise", "eyes", "brain", "alert", "common")]
    + [("blink", float)]
    + [("has_ecg", np.int64), ("removes", np.int64)]
    + [("ecg", float, (2, ECG_STAGES + 1)), ("smooth_ecg", float)]
)


class Sources:
    """Fills the span's fields, and the looks' notes."""

    def __init__(
        self,
        background: Background,
        tracking: Tracking,
        has_ecg: bool,
        sfreq: float,
        span: Span,
        removes: bool = False,
    ) -> None:
        self._sources = sources = np.zeros(len(tracking.patterns), SOURCE)
        is_heart = np.arange(len(sources)) >= tracking.n_eye
        sources["kind"] = np.arange(len(sources)) + is_heart * (3 - tracking.n_eye)
        kinds = np.minimum(sources["kind"].astype(int), 3)
        sources["is_eye"] = ~is_heart
        sources["together"] = np.take(constants.TOGETHER, kinds)
        sources["release"] = 1 - pole(np.take(constants.HOLDS, kinds), sfreq)
        sources["split"] = corner(np.take(constants.SPLITS, kinds // 3), sfreq)
        sources["attack"] = pole(np.take(constants.ATTACKS, kinds // 3), sfreq)
        self._shared, self._n_sensors = np.zeros(1, SHARED), span.clock["n_sensors"][0]
        self._shared["eyes"], self._shared["has_ecg"] = constants.PRIOR_EVIDENCE[0], has_ecg
        self._shared["removes"] = removes
        self._patterns, self._weights = np.zeros((2, *tracking.patterns.shape), np.float32)
        self._precisions = np.zeros(tracking.precisions.shape, np.float32)
        self._readout = np.zeros(tracking.readout.shape)
        self._reference = np.array(tracking.reference, np.float32)
        fixed = (
            *(span.settings, sources, self._shared, self._patterns, self._weights),
            *(self._precisions, self._readout, self._reference, np.zeros_like(self._reference)),
            *(span.calm, span.paces, span.ecg_on, span.clock, span.traces, span.notes),
            *(span.fields, span.absorbed, span.removed, span.sway),
        )
        self.step = Bound(_step, fixed, (*EXAMPLES[1:], self._readout))
        self._off = span.off
        self.load(background, tracking)
        self._shared["cortex"] = self._shared["size"]

    def load(self, background: Background, tracking: Tracking) -> None:
        """From the next sample on."""
        self._patterns[:], self._weights[:] = tracking.patterns, tracking.weights
        self._precisions[:], self._readout[:] = tracking.precisions, tracking.readout
        self._parameters = background, tracking
        self.regroup()
        self._sources["threshold"] = tracking.thresholds
        self._sources["response"][tracking.n_eye :] = tracking.ecg_response
        self._sources["size"] = np.mean(tracking.patterns[:, : self._n_sensors] ** 2, axis=1)
        self._shared["size"] = background.power[0, : self._n_sensors].mean()

    def regroup(self) -> None:
        """A filter is as much noisier as the stand-ins for leads that are off are uncertain."""
        (background, tracking), off = self._parameters, self._off > 0
        self._sources["resting"] = tracking.resting.T
        if off[self._n_sensors :].any() and not off.all():
            weights = tracking.weights[:, off] * (np.flatnonzero(off) >= self._n_sensors)
            self._sources["resting"] += np.sum(weights @ background.doubt(off) * weights, axis=2).T

    def restart(self) -> None:
        """With new baselines."""
        for name in ("absorbed", "below", "fixation", "above", "activity", "held"):
            self._sources[name] = 0
        self._shared["ecg"], self._shared["smooth_ecg"] = 0, 0

    def recall(self, same: "Sources", opposite: "Sources") -> None:
        """Take the common mode's shares from a run in the `same` direction, and the recent
        evidence for eyes and cortex from one that has ended where this begins.
        """
        for name in ("common", "common_weight"):
            self._sources[name] = same._sources[name]
        for name in ("eyes", "brain"):
            self._shared[name] = opposite._shared[name]

    @property
    def common(self) -> Floats:
        """How much of each source the common mode has shown."""
        return self._sources["common"].copy()


@compiled
def _step(
    all_settings: Records,
    sources: Records,
    all_shared: Records,
    patterns: Floats,
    weights: Floats,
    precisions: Floats,
    readout: Floats,
    reference: Floats,
    scratch: Floats,
    calm: Floats,
    paces: Floats,
    ecg_on: Floats,
    clocks: Records,
    traces: Floats,
    notes: Records,
    fields: Floats,
    absorbed: Floats,
    removed: Floats,
    sway: Floats,
    start: int,
    count: int,
    currents: Floats,
) -> None:
    settings, shared, clock = all_settings[0], all_shared[0], clocks[0]
    for t in range(count):
        age, sample, field = clock.age + t, calm[t], fields[t]
        with_ecg = shared.has_ecg > 0 and ecg_on[t] > 0
        is_look, slot = age % settings.stride == 0, age // settings.stride % clock.n_slots
        if is_look:
            rest = reference, scratch, clock.n_sensors, age // settings.stride
            _weigh(
                settings, shared, patterns, weights, precisions, traces[slot], notes[slot], *rest
            )
        if shared.removes:  # while the cortex makes large events, what looks like movement stays
            _add(removed[t], sway[t], -1 / (1 + (settings.seizing / (shared.brain + 1e-9)) ** 4))
        if shared.has_ecg:
            _follow_ecg(settings, shared, sample[-1] * with_ecg)
        leak = max(settings.leak, 1.5 / (clock.since + t + 1) / paces[t])
        common = 0.0
        for k in range(len(sources)):
            source, value = sources[k], float(_dot(weights[k], sample))
            _estimate(settings, source, shared, value, with_ecg, paces[t], leak)
            common += source.common * source.current
            for j in range(len(readout)):
                currents[j, start + t] += readout[j, k] * source.current
        for i in range(len(field)):
            field[i] = np.float32(common) * reference[i]
        for k in range(len(sources)):
            _add(field, patterns[k], sources[k].current)
        if is_look:
            _look(settings, sources, shared, _dot(reference, sample), clock.n_sensors, notes[slot])
            for i in range(len(field)):
                absorbed[t, i] = 0.0
            for k in range(len(sources)):
                _add(absorbed[t], patterns[k], sources[k].absorbed)
                _add(absorbed[t], reference, sources[k].common * sources[k].absorbed)


@inner
def _weigh(
    settings: Records,
    shared: Records,
    patterns: Floats,
    weights: Floats,
    precisions: Floats,
    trace: Floats,
    note: Records,
    reference: Floats,
    rest: Floats,
    n_sensors: int,
    n_looks: int,
) -> None:
    """How active the cortex is now, and whether large events are its own or the eyes'."""
    band, calm, seconds = trace[0], trace[1], settings.stride / settings.sfreq
    for i in range(len(rest)):
        rest[i] = calm[i]
    for k in range(len(weights)):
        _add(rest, patterns[k], -_dot(weights[k], calm))
    _add(rest, reference, -_dot(reference, rest))
    power = _dot(rest[:n_sensors], rest[:n_sensors]) / n_sensors
    shared.cortex += max(settings.second_step, 1 / (n_looks + 3)) * (power - shared.cortex)
    shared.noise = shared.cortex + settings.spill * note.disturbed[0]

    for i in range(len(rest)):
        rest[i] = band[i]
    _add(rest, reference, -_dot(reference, band))
    power = float(_dot(rest[:n_sensors], rest[:n_sensors]))
    for i in range(n_sensors, len(rest)):
        power += precisions[1, i, i] * rest[i] ** 2
    shared.eyes *= 1 - settings.evidence_steps[0]
    shared.brain *= 1 - settings.evidence_steps[1]
    note.large = note.odds = 0.0
    if power > 1.5 * n_sensors * shared.size:  # below that, neither kind of evidence counts
        as_eyes = as_cortex = 1e-30
        for i in range(len(rest)):
            as_eyes += rest[i] * _dot(precisions[0, i], rest)
            as_cortex += rest[i] * _dot(precisions[1, i], rest)
        least, note.odds = settings.large * n_sensors / power, as_cortex / as_eyes
        note.large = 1 / (1 + (least * (shared.size + shared.cortex) / 2) ** 2)
        shared.eyes += seconds * note.large / (1 + (settings.eye_odds / note.odds) ** 6)
        doubt = (1 + (least * shared.size / 2) ** 2) * (1 + (note.odds / settings.cortex_odds) ** 4)
        shared.brain += seconds / doubt / (1 + (as_cortex / power / settings.smooth) ** 4)
    shared.alert = 1 / (1 + ((settings.prior_cortex + shared.brain) / (shared.eyes + 1e-9)) ** 2)
    note.cortex, note.alert = shared.cortex, shared.alert


@inner
def _follow_ecg(settings: Records, shared: Records, value: float) -> None:
    shared.smooth_ecg += settings.top_step * (value + 1e-30 - shared.smooth_ecg)
    shared.ecg[0, 0], shared.ecg[1, 0] = value + 1e-30, value - shared.smooth_ecg
    for part in range(2):
        for j in range(1, shared.ecg.shape[1]):
            shared.ecg[part, j] += settings.ecg_step * (
                shared.ecg[part, j - 1] - shared.ecg[part, j]
            )


@inner
def _estimate(
    settings: Records,
    source: Records,
    shared: Records,
    value: float,
    with_ecg: bool,
    pace: float,
    leak: float,
) -> None:
    """The α-step and the J-step of one source, whose filter gives this `value`."""
    predicted = 0.0
    for j in range(len(source.response)):
        predicted += source.response[j] * shared.ecg[0, j]
    whole = value + source.absorbed - predicted + 1e-30
    source.below += source.split * (whole - source.below)
    source.fixation += settings.bottom_step * (source.below - source.fixation)
    edge = settings.edge_step if source.is_eye else 1.0
    source.above += edge * (whole - source.below - source.above)
    source.power[0] = (source.below - source.fixation) ** 2 + settings.fixation * source.fixation**2
    source.power[1] = source.above**2
    top = (whole - source.below - source.above) ** 2 + 1e-30
    source.muscle += settings.muscle_step * (top - source.muscle)
    for part in range(2):
        noise = source.is_eye * shared.noise * (settings.fast_noise if part else 1.0)
        noise += source.resting[part] + settings.muscle[part] * source.muscle
        ratio = source.power[part] / noise
        source.activity[part] += source.attack * (ratio - source.activity[part])

    slow, fast = source.activity[0], source.activity[1]
    threshold = source.threshold * (settings.with_ecg if with_ecg and not source.is_eye else 1.0)
    held = (slow + settings.abruptness * fast) / threshold
    source.held[0] = max(held, min(source.held[0], 8.0) * source.release)
    held = (fast + settings.coupling * slow) / (threshold * settings.fast_threshold)
    source.held[1] = max(held, source.held[1] * settings.fast_release)
    leaked = (source.resting[0] + shared.noise) * source.size + 1e-30
    shared.blink = shared.blink if source.kind else slow * leaked
    held = source.held[0] + source.together * shared.blink / leaked
    odds = (held * (shared.alert if source.is_eye else 1.0)) ** 2
    gain, fast_gain = odds / (1 + odds), source.held[1] ** 2 / (1 + source.held[1] ** 2)
    source.current = predicted + gain * (source.below + fast_gain * (whole - source.below))
    source.regressor = value if source.is_eye else source.current
    source.absorbed += pace * source.is_eye * (max(1 - leak, 0.0) * gain * whole - source.absorbed)


@inner
def _look(
    settings: Records,
    sources: Records,
    shared: Records,
    common: float,
    n_sensors: int,
    note: Records,
) -> None:
    """Regress the common mode on the sources, and leave the note."""
    for k in range(len(sources)):
        common -= sources[k].common * sources[k].regressor
    shared.common += settings.noise_steps[0] * (common**2 - shared.common)
    noise = 0.2 * shared.common + n_sensors * shared.size
    trust = 1 / (1 + (note.disturbed[0] / (settings.large * shared.size)) ** 2)
    for k in range(len(sources)):
        source = sources[k]
        sure = shared.alert * source.activity[0] ** 2 / (settings.sure**2 + source.activity[0] ** 2)
        sure = trust * (sure if source.is_eye else 1.0)
        gained = (
            source.regressor**2 / noise
            - settings.second_step / settings.common_memory * source.common_weight
        )
        source.common_weight += sure * gained
        prior = 3 / (n_sensors * source.size + 1e-30)
        source.common += sure * source.regressor * common / noise / (source.common_weight + prior)
        row = int(source.kind)
        note.activity[row], note.currents[row] = source.activity[0], source.current
        for part in range(2):
            source.recent[part] += settings.noise_steps[0] * (
                source.power[part] - source.recent[part]
            )
            note.powers[part, row] = source.recent[part]
    for j in range(len(note.ecg)):
        note.ecg[j] = shared.ecg[1, j]


@inner
def _dot(first: Floats, second: Floats) -> float:
    total: Any = np.float32(0)  # so that the whole sum stays in single precision
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@inner
def _add(total: Floats, part: Floats, weight: float) -> None:
    single = np.float32(weight if abs(weight) > 1e-20 else 0.0)  # denormal numbers are slow
    for i in range(len(total)):
        total[i] += single * part[i]
