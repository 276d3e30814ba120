"""The stage that follows the baselines, and finds the faults of single rows with `noise.py`.

The eyes have been taken out before it, so it has no bearing on them. While nothing is loud, only
the looks are examined. Noise on many sensors at once is no fault of theirs: it is left
to `estimator/wiener.py`.
"""

from collections.abc import Callable, Sequence

import numpy as np

from rtclean.base.arrays import Floats, Mask, Records
from rtclean.base.compiling import Bound, compiled, inner
from rtclean.base.methods import DISTURBANCES
from rtclean.cleaning.artifact import Background
from rtclean.cleaning.noise import (
    EXCESS,
    FAST,
    FOUND,
    LEAP,
    LEAST,
    LIMIT,
    LOUDNESS,
    MODELLED,
    NOISE,
    POWER,
    RESIDUAL,
    SAMPLE,
    SLOW,
    STATE,
    USUAL,
    examine,
    expect_tails,
    follow,
)
from rtclean.estimator.constants import BAND, corner, look_stride, pole
from rtclean.estimator.constants import settings as shared_settings
from rtclean.estimator.span import EXAMPLES, Span

LEVEL_CORNER, SLOPE_CORNER = 0.2, 0.05  # Hz: a baseline's level and slope follow up to these
DRIFT = 10.0  # times its power in the band: a slow disturbance that is stronger is drift
HASTE = 8.0  # times the usual pace, by which a baseline follows lasting drift sooner
LASTING_TIME = 1.5  # s: a disturbance that lasts a few times as long becomes part of the baseline
FLAGGED, CLEARED = 0.5, 0.2  # a row is bad from this share of the time in fault, until that
HUGE = 1000.0  # times the ordinary signal: so much is not kept out of a baseline for long
RETURN = 5.0  # times the ordinary signal a second: an offset that came back faster would be a wave
USUAL_WAVES = 2.0  # times its usual power: as much in the band is no sign of a disturbance
IN_BAND = 0.4  # of a slow disturbance's power, at least, is above 1.4 Hz. The rest is drift
LEAK = 0.25  # of the slow band's power: so much shows in the fast one
LONE = 10.0  # times the others' mean: so much hum or disturbance is a sensor's own fault

#: The rows of `levels`: the signal, its part below the band's top, and its baseline's slope; the
#: part below the band's bottom, and the same without the disturbance; the share of the time that
#: is disturbed, how much of a disturbance stays out of the baseline, and what has gone into its
#: level and its slope; the band's power, the hum's, the share of the time in fault, and the flag;
#: and how far its disturbance stands out of the other sensors'.
SIGNAL, SMOOTH, SLOPE, LOW, CALM_LOW, LASTING, KEPT, GONE, GOING = range(9)
WAVES, HUM, FAULT, FLAG, ALONE = range(9, 14)


def _settings(sfreq: float) -> Records:
    rate, level = sfreq / look_stride(sfreq), 2 * np.pi * LEVEL_CORNER / sfreq
    steps = {"level_step": level, "slope_step": level * 2 * np.pi * SLOPE_CORNER / sfreq}
    steps |= {"bottom_look": corner(BAND[0], rate), "lasting_step": pole(LASTING_TIME, rate)}
    return shared_settings(sfreq, **steps)


class Baselines:
    """Fills the span's signal, calm signal, what is to be removed, and the looks' traces."""

    def __init__(self, background: Background, remove: Sequence[str], span: Span) -> None:
        (_, n_rows, n_fields), self._n_sensors = background.fields.shape, span.clock["n_sensors"][0]
        self._fields = np.zeros((2, n_fields, n_rows))
        self._tables, self._states = np.zeros((2, LOUDNESS + 1, n_rows)), np.zeros(2, STATE)
        self._levels = np.zeros((ALONE + 1, n_rows), np.float32)
        removes = np.isin(DISTURBANCES[:2], remove).astype(np.float32)
        fixed = (
            *(
                _settings(span.settings["sfreq"][0]),
                self._states,
                self._tables,
                self._fields,
                self._fields.copy(),
            ),
            *(self._levels, removes, span.steps, span.hum, span.off, span.clock),
            *(span.signal, span.calm, span.removed, span.faults, span.ecg_on),
            *(span.traces, span.notes),
        )
        self.step: Callable[[int], None] = Bound(_step, fixed, EXAMPLES[2:])
        self.load(background)

    def load(self, background: Background) -> None:
        """From the next sample on."""
        fields, noise, tables = background.fields.mT, background.noise, self._tables
        self._fields[:], self._states["stale"] = fields, 1
        tables[:, NOISE], tables[:, POWER] = noise, background.power
        matched = fields / noise[:, None]
        solved = np.linalg.inv(np.eye(fields.shape[1]) + matched @ fields.mT) @ matched
        tables[:, MODELLED] = 1 / np.maximum(1 / noise - np.sum(matched * solved, 1), 1e-6 / noise)
        tables[:, USUAL] = background.residual_power

    def regroup(self, restarted: bool) -> None:
        """The rows that are off have changed."""
        self._states["stale"] = 2
        if restarted:
            self._levels[:HUM] = 0
            self._tables[:, [RESIDUAL, EXCESS, LOUDNESS]], self._states["calm"] = 0, 0

    @property
    def flagged(self) -> Mask:
        """The rows that have had a fault of their own for a while."""
        return self._levels[FLAG] > 0

    @property
    def signal(self) -> Floats:
        """The latest sample, less hum and baselines."""
        return self._levels[SIGNAL]

    def powers(self) -> tuple[Floats, Floats, Floats]:
        """The recent power of each sensor's hum, its own faults, and fast noise that many have."""
        tables, levels = self._tables[..., : self._n_sensors], self._levels[:, : self._n_sensors]
        slow, fast = tables[:, LOUDNESS]
        broad = self._states["breadth"].max() * (1 - levels[ALONE])
        waves = levels[WAVES] - USUAL_WAVES * tables[SLOW, POWER]
        slow = np.minimum(slow, waves.clip(0) / IN_BAND)  # drift is not reported
        return levels[HUM], (1 - broad) * (slow + fast), broad * (fast - LEAK * slow)


@compiled
def _step(
    all_settings: Records,
    states: Records,
    tables: Floats,
    fields: Floats,
    factors: Floats,
    levels: Floats,
    removes: Floats,
    steps: Floats,
    hum: Floats,
    off: Floats,
    clocks: Records,
    signal: Floats,
    calm: Floats,
    removed: Floats,
    faults: Floats,
    ecg_on: Floats,
    traces: Floats,
    notes: Records,
    count: int,
) -> None:
    settings, clock = all_settings[0], clocks[0]
    level, smooth, slope = levels[SIGNAL], levels[SMOOTH], levels[SLOPE]
    slow, fast = tables[SLOW], tables[FAST]
    top, loud = np.float32(settings.top_step), np.float32(LIMIT * LEAP)
    for t in range(count):
        age, since, n_loud = clock.age + t, clock.since + t, 0
        # At first a baseline is the line that fits all samples so far.
        wanted = max(settings.level_step, 4 / (since + 4))
        pace, is_look = np.float32(wanted), age % settings.stride == 0
        now, sound, moved = signal[t], calm[t], steps[t]
        for i in range(len(level)):
            now[i] = sound[i] = value = level[i] + moved[i] - slope[i]
            smooth[i] += top * (value - smooth[i])
            level[i] = value - pace * value
            n_loud += (value - smooth[i]) ** 2 > loud * np.float32(fast[POWER, i])
        is_examined = is_look or n_loud or states[0].stale
        if is_examined or states[0].disturbed or states[1].disturbed:
            for i in range(len(level)):
                slow[SAMPLE, i], fast[SAMPLE, i] = smooth[i], now[i] - smooth[i]
            for band in range(FAST, -1, -1):
                if not is_examined:
                    if states[band].disturbed:
                        follow(tables[band], factors[band])
                    continue
                if band == SLOW:
                    expect_tails(slow, fast)
                rest = fields[band], factors[band], off, clock.n_sensors, age, states[SLOW].calm
                examine(settings, band, states[band], tables[band], *rest)
            is_young = wanted > settings.level_step
            for i in range(len(level)):
                found = slow[FOUND, i] + fast[FOUND, i]
                sound[i] -= found
                level[i] += pace * levels[KEPT, i] * (not is_young) * found
                if off[i]:  # it takes up its stand-in's course, and so comes back with no step
                    now[i], level[i], slope[i] = sound[i], sound[i], 0.0
                    smooth[i] -= slow[FOUND, i]
                    slow[FOUND, i] = fast[FOUND, i] = 0.0
        if is_look:
            slot = age // settings.stride % clock.n_slots
            haste = HASTE * (1 - removes[1])  # drift that is to be mended must stay out
            seen = now, hum[t], since, haste
            _look(settings, states, tables, levels, *seen, traces[slot], notes[slot])
        if age % settings.review == 0:
            _flag(settings, states, tables, levels, clock.n_sensors)
        ecg_on[t] = not (levels[FLAG, -1] or fast[EXCESS, -1])
        broad, own = max(states[SLOW].breadth, states[FAST].breadth), faults[t]
        for i in range(len(level)):
            own[i] = (1 - broad * (1 - levels[ALONE, i])) * (slow[FOUND, i] + fast[FOUND, i])
        if removes[0] + removes[1]:
            _choose(settings, states, tables, levels, removes, now, hum[t], removed[t], own)


@inner
def _look(
    settings: Records,
    states: Records,
    tables: Floats,
    levels: Floats,
    signal: Floats,
    hum: Floats,
    since: int,
    haste: float,
    trace: Floats,
    note: Records,
) -> None:
    """Follow the slopes, and leave the traces."""
    slow, fast, step = tables[SLOW], tables[FAST], settings.bottom_look
    pace = settings.stride * max(settings.slope_step, 6 / (since + 4 + 0.6 * settings.sfreq) ** 2)
    is_old = 4 / (since + 4) <= settings.level_step
    for i in range(len(signal)):
        kept = levels[KEPT, i] * is_old * (slow[FOUND, i] + fast[FOUND, i])
        levels[SLOPE, i] += pace * (signal[i] - kept)
        loud = slow[LOUDNESS, i] / (slow[LOUDNESS, i] + slow[POWER, i])
        levels[LASTING, i] += settings.lasting_step * (loud + 1e-4 - levels[LASTING, i])
        drift = 1 / (1 + (DRIFT * levels[WAVES, i] / (slow[LOUDNESS, i] + 1e-12)) ** 2)
        levels[KEPT, i] = 1 - levels[LASTING, i] ** 8 * (1 + haste * drift)
        levels[HUM, i] += settings.noise_steps[SLOW] * (hum[i] ** 2 + 1e-12 - levels[HUM, i])
    for i in range(len(signal)):
        smooth = levels[SMOOTH, i]
        levels[LOW, i] += step * (smooth - levels[LOW, i])
        levels[CALM_LOW, i] += step * (smooth - slow[FOUND, i] - levels[CALM_LOW, i])
        trace[0, i] = smooth - levels[LOW, i]
        trace[1, i] = smooth - slow[FOUND, i] - levels[CALM_LOW, i]
        levels[WAVES, i] += settings.noise_steps[SLOW] * (
            trace[0, i] ** 2 + 1e-12 - levels[WAVES, i]
        )
        trace[2, i] = signal[i] - smooth
        trace[3, i], trace[4, i] = slow[RESIDUAL, i], fast[RESIDUAL, i]
    for band in range(2):
        note.calm[band], note.disturbed[band] = states[band].calm, states[band].loudness


@inner
def _flag(
    settings: Records, states: Records, tables: Floats, levels: Floats, n_sensors: int
) -> None:
    """Time in fault counts, so that one pop flags no row. Drift does not."""
    all_hum, all_loud, broad = 0.0, 0.0, max(states[SLOW].breadth, states[FAST].breadth)
    for i in range(n_sensors):
        all_hum += levels[HUM, i]
        all_loud += tables[SLOW, LOUDNESS, i] + tables[FAST, LOUDNESS, i]
    for i in range(levels.shape[1]):
        loud = tables[SLOW, LOUDNESS, i] + tables[FAST, LOUDNESS, i] + 1e-12
        beside = (all_loud - loud) / (n_sensors - 1)
        levels[ALONE, i] = (i < n_sensors) * max(1 - LONE * beside / loud, 0.0)
        narrow = 1 - broad * (1 - levels[ALONE, i])
        others = (all_hum - levels[HUM, i] * (i < n_sensors)) / (n_sensors - 1)
        found = tables[SLOW, FOUND, i] + tables[FAST, FOUND, i]
        own = narrow * (found - levels[LOW, i] + levels[CALM_LOW, i]) ** 2
        hum = max(levels[HUM, i] - LONE * others, 0.0)
        power = (2 if i < n_sensors else 8) * (tables[SLOW, POWER, i] + tables[FAST, POWER, i])
        loud = (own + hum) / (own + hum + power)  # a lead sees much that the sensors do not
        levels[FAULT, i] += settings.review / settings.sfreq * (loud + 1e-6 - levels[FAULT, i])
        levels[FLAG, i] = levels[FAULT, i] > (CLEARED if levels[FLAG, i] else FLAGGED)
        for band in range(2 if i >= n_sensors else 0):
            tables[band, LEAST, i] = (hum > power) * 1e4 * tables[band, MODELLED, i]


@inner
def _choose(
    settings: Records,
    states: Records,
    tables: Floats,
    levels: Floats,
    removes: Floats,
    signal: Floats,
    hum: Floats,
    removed: Floats,
    faults: Floats,
) -> None:
    """Hum, and the faults of a few sensors.

    What a lasting fault has put into the baseline goes too, and comes back once it has ceased.
    """
    slow, broad = tables[SLOW], max(states[SLOW].breadth, states[FAST].breadth)
    for i in range(len(hum)):
        share = removes[1] * (1 - broad * (1 - levels[ALONE, i]))
        removed[i] = removes[0] * hum[i] + removes[1] * faults[i] + levels[GONE, i]
        # The calm part counts too, as only the whole signal averages to zero. And the more waves a
        # disturbance has, the less of it is in the baseline for long.
        lasting = share * (1 - levels[KEPT, i]) * signal[i] + 1e-15
        slowness = 1 / (1 + (2 * levels[WAVES, i] / (slow[LOUDNESS, i] + 1e-12)) ** 4)
        gone, leak = levels[GONE, i], (1 - 0.99 * slowness * levels[LASTING, i]) / settings.sfreq
        huge = min((gone / HUGE) ** 2, 10) / settings.sfreq
        back = (leak / np.sqrt(1 + (gone / RETURN) ** 2) + huge) * gone
        levels[GONE, i] += settings.level_step * lasting + levels[GOING, i] - back
        levels[GOING, i] += settings.slope_step * lasting - (leak + huge) * levels[GOING, i]
