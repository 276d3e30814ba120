"""The stage that estimates the heart's currents, with the filters of `heart.py`."""

import numpy as np

from rtclean.base.arrays import Floats, Records
from rtclean.base.compiling import Bound, compiled
from rtclean.estimator.constants import ECG_STAGES, corner, pole
from rtclean.estimator.heart import THRESHOLD, WITH_ECG, HeartFilters
from rtclean.estimator.span import Span

STAGE_TIME = 0.003  # s, of each filter that spans the ECG's past, and of a source's power
SPLIT, HOLD = 20.0, 0.02  # Hz, above which a source has a variance of its own; s in which it falls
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
            above = value - predicted - source.below
            threshold = THRESHOLD * (1 + WITH_ECG * with_ecg)
            for part in range(2):
                power = (above if part else source.below - source.low) ** 2
                ratio = power / source.resting[part] + 1e-30
                source.activity[part] += state.stage * (ratio - source.activity[part])
                pace = is_look * settings.noise_steps[0]
                source.recent[part] += pace * (power - source.recent[part])
                note.powers[part, k] = source.recent[part]
            for part in range(2):
                both = source.activity[part] + source.activity[1 - part] / 3
                risen = both / threshold / (1 + part)
                source.held[part] = max(risen, min(source.held[part], 8.0) * (1 - state.hold))
            slow, fast = 1 - 1 / (1 + source.held[0] ** 2), 1 - 1 / (1 + source.held[1] ** 2)
            found = predicted + slow * (source.below + fast * above)
            currents[t, k - note.powers.shape[1]] = found
            current = np.float32(found if abs(found) > 1e-20 else 0.0)
            for i in range(len(field)):
                field[i] += current * filters[1, k, i]
            if is_look and not k:
                note.activity = source.activity[0]
