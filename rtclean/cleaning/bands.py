"""The stage that tells disturbances from brain, eyes and heart, in one band of frequencies.

In the band, a sample y (n_sensors,) is Gaussian, with the covariance

    F F' + diag(noise)  +  diag(v)  +  U U'.

The first two terms are the calibration's: cortex, eyes and heart through the fields F, and each
sensor's own noise. The others vary in time, and are zero in a tidy recording:

- v is each sensor's further variance. It follows the power of the sensor's *residual*, which is
  what the other sensors cannot predict of it, once that exceeds a limit.
- U holds the patterns of a disturbance that many sensors share: the last few samples of it.

With the precision P, the disturbance's posterior mean is (diag(v) + U U') P y. P is kept as
diag(weights) − Z'Z, with one row of Z for each column of F and U, so a sample costs sensors × rows.

While no sensor is disturbed or loud, only every few samples are looked at.

Each decision is continuous in the data. A choice of the one sensor to blame would let the slightest
brain signal tip it, and be drowned by the difference.
"""

import math
from collections.abc import Callable

import numpy as np

from rtclean.base.arrays import Floats
from rtclean.base.compiling import Bound, Records, compiled
from rtclean.cleaning import timing
from rtclean.cleaning.artifact import Background
from rtclean.cleaning.span import EXAMPLES, Span
from rtclean.cleaning.timing import corner, pole

SLOW, FAST = range(2)
MEMORY = 0.25, 0.15  # s over which a residual's power is taken: about a period of each band
LIMIT = 6.0  # times its usual power, from which a residual counts as a disturbance
LEAP = 40.0  # the same for one sample alone, which is over six deviations
N_PATTERNS = 8  # that are kept, one from each review
PATTERN_VARIANCE = 0.05, 0.1  # of their sum, over the samples' own: too little to hide the brain in
FEW = 1.5, 1 / 12  # sensors, or this share of them, can fail by chance together; twice that cannot
ECHO = (
    0.03  # of the loudest sensor's disturbance: a smaller one may be its echo, and does not count
)
OFFSET_CORNER = 0.3  # Hz: slower activity of the brain counts as the sensors' offsets
LASTING = 2.0  # s after which a disturbance becomes part of its sensor's offset
FAR = 8.0  # times the ordinary signal: a high-passed stream does not drift so far
SUREST = 1e6  # a pattern's power over the noise's; single precision cannot hold more
UNKNOWN = 1e8  # v of a sensor that is off, over its usual
LOUDEST = 1e6  # times the ordinary signal: its square must fit single precision

#: Times are in samples, and steps are those of one-pole filters.
SETTINGS = np.dtype(
    [(name, np.int64) for name in ("is_slow", "period", "stride")]
    + [(name, float) for name in ("split_step", "offset_step", "lasting_step", "settling_step")]
    + [(name, float) for name in ("memory_step", "few", "pattern_size")]
)
STATE = np.dtype(
    [
        ("n_rows", np.int64),  # of Z that are in use
        ("oldest", np.int64),  # the pattern to replace
        ("has_patterns", np.int64),  # 0 while U is
        ("disturbed", np.int64),  # 0 while v and U are
        ("drifts", np.int64),  # 1 once the stream has shown itself not to be high-passed
        ("unseen", np.int64),  # samples since the residuals were last taken
        ("next_leap", np.int64),  # the age from which a leap may raise v again
        ("breadth", float),  # see `Span.breadths`
    ]
)
#: The rows of `sensors` (n, n_sensors), in single precision.
(
    NOISE,  # the variance of the sensor's own noise
    SIGNAL,  # the variance of all that it sees at rest
    USUAL,  # the variance of its residual, as the calibration's model has it
    MEASURED,  # the same, as the calibration had it
    POWER,  # its residual's power now
    EXCESS,  # v
    WEIGHT,  # 1 / (noise + v)
    SPREAD,  # the variance of its residual now, 1 / P_ii
    LOUDNESS,  # the power of its disturbance
    PERSISTENCE,  # the share of recent time for which that was loud
    OFF,  # as the rows of Z assume it
    SAMPLE,  # y
    MATCHED,  # P y
    SCRATCH,
) = range(14)
#: The rows of `levels` (3, n_sensors), which must hold an amplifier's offsets.
SMOOTH, OFFSET, DRIFT = range(3)


class Band:
    """Fills this band's disturbances and breadths in the span; the slow one also the drifts."""

    def __init__(self, background: Background, band: int, sfreq: float, span: Span) -> None:
        n_sensors = len(span.off)
        settings = np.zeros(1, SETTINGS)
        settings["is_slow"], settings["period"] = band == SLOW, timing.review_period(sfreq)
        settings["split_step"] = corner(timing.BAND_SPLIT, sfreq)
        settings["offset_step"] = corner(OFFSET_CORNER, sfreq)
        settings["lasting_step"] = pole(LASTING, sfreq)
        settings["settling_step"] = pole(timing.SETTLING_TIME, sfreq)
        settings["memory_step"] = pole(MEMORY[band], sfreq)
        settings["stride"] = timing.look_stride(sfreq)
        settings["few"] = max(FEW[0], FEW[1] * n_sensors)
        settings["pattern_size"] = np.sqrt(PATTERN_VARIANCE[band] / N_PATTERNS)

        fields = np.array(background.fields[band].T, np.float32, order="C")
        patterns = np.zeros((N_PATTERNS, n_sensors), np.float32)
        rows = np.zeros((len(fields) + len(patterns), n_sensors), np.float32)
        sensors = np.zeros((SCRATCH + 1, n_sensors), np.float32)
        sensors[NOISE], sensors[SIGNAL] = background.noise[band], background.power[band]
        sensors[MEASURED] = background.residual_power[band]
        state = np.zeros(1, STATE)
        _refactor(state[0], sensors, fields, patterns, rows)
        sensors[USUAL] = sensors[SPREAD]
        fixed = (
            *(settings, state, sensors, np.zeros((DRIFT + 1, n_sensors)), fields, patterns),
            *(rows, span.view, span.hum, span.off, span.paces, span.clock, span.disturbances[band]),
            *(span.breadths[band], span.drifts),
        )
        self.step: Callable[[Floats, int, int], None] = Bound(_step, fixed, EXAMPLES)


@compiled
def _step(
    all_settings: Records,
    states: Records,
    sensors: Floats,
    levels: Floats,
    fields: Floats,
    patterns: Floats,
    rows: Floats,
    view: Floats,
    hum: Floats,
    off: Floats,
    paces: Floats,
    clocks: Records,
    disturbances: Floats,
    breadths: Floats,
    drifts: Floats,
    data: Floats,
    start: int,
    count: int,
) -> None:
    settings, state, clock = all_settings[0], states[0], clocks[0]
    sample, matched = sensors[SAMPLE], sensors[MATCHED]
    for t in range(count):
        if clock.age + t == 0:
            state.drifts = clock.has_offsets
            for i in range(len(off)):
                levels[SMOOTH, i] = view[0, i]
                levels[OFFSET, i] = view[0, i] * clock.has_offsets
        age, found = clock.age + t, disturbances[t]
        is_loud = _filter(settings, sensors, levels, view[t], hum[t])
        stale = t == 0 and _follow_faults(state, sensors, off)
        if age % settings.period == 0:
            stale |= _review(settings, state, sensors, patterns)
        if stale:
            _refactor(state, sensors, fields, patterns, rows)
        breadths[t] = state.breadth
        for i in range(len(found) if settings.is_slow else 0):
            drifts[t, i] = levels[DRIFT, i]
        state.unseen += 1
        if not (state.disturbed or is_loud or state.unseen >= settings.stride):
            for i in range(len(found)):
                found[i] = 0.0
            continue
        _match(sensors[WEIGHT], rows, state.n_rows, sample, matched)
        if age >= state.next_leap and _blame_leaps(sensors):
            state.disturbed, state.next_leap = 1, age + settings.stride
            _refactor(state, sensors, fields, patterns, rows)
            _match(sensors[WEIGHT], rows, state.n_rows, sample, matched)
        _estimate(settings, state, sensors, fields, found)
        if settings.is_slow:
            _follow_offsets(settings, state, sensors, levels, paces[t], found)
        state.unseen = 0


@compiled
def _filter(settings: Records, sensors: Floats, levels: Floats, view: Floats, hum: Floats) -> bool:
    """The bands add up to the view less its hum, offsets and drifts. True if any sensor is loud."""
    smooth, offset, drift, sample = levels[SMOOTH], levels[OFFSET], levels[DRIFT], sensors[SAMPLE]
    step, is_slow = settings.split_step, settings.is_slow
    for i in range(len(sample)):
        value = view[i] - hum[i]
        smooth[i] = low = smooth[i] + step * (value - smooth[i])
        own = low - offset[i] - drift[i] if is_slow else value - low
        sample[i] = min(max(own, -LOUDEST), LOUDEST)
    signal, is_loud = sensors[SIGNAL], False
    for i in range(len(sample)):
        is_loud |= sample[i] * sample[i] > np.float32(LEAP) * signal[i]
    return is_loud


@compiled
def _follow_faults(state: Records, sensors: Floats, off: Floats) -> bool:
    """True if a sensor has gone off or come back."""
    changed = False
    for i in range(len(off)):
        if sensors[OFF, i] != off[i]:
            sensors[OFF, i], sensors[POWER, i], changed = off[i], 0.0, True
            sensors[EXCESS, i] = UNKNOWN * sensors[USUAL, i] * off[i]
    state.disturbed |= changed
    return changed


@compiled
def _review(settings: Records, state: Records, sensors: Floats, patterns: Floats) -> bool:
    """Set v and U from the recent past. False if they were zero, and still are."""
    n_loud = total = echo = np.float32(0)
    for i in range(sensors.shape[1]):
        echo = max(echo, np.float32(ECHO) * sensors[LOUDNESS, i] * (1 - sensors[OFF, i]))
    for i in range(sensors.shape[1]):
        # Without its neighbours, a sound sensor is predicted less well.
        loss = max(sensors[SPREAD, i] - sensors[EXCESS, i] - sensors[USUAL, i], np.float32(0))
        bound = np.float32(LIMIT) * sensors[MEASURED, i] + loss
        excess = max(sensors[POWER, i] / bound - np.float32(1), np.float32(0))
        excess = np.float32(UNKNOWN) if sensors[OFF, i] else excess
        sensors[EXCESS, i] = sensors[USUAL, i] * excess
        quiet = (sensors[SIGNAL, i] + echo) / (sensors[LOUDNESS, i] + np.float32(1e-10))
        n_loud += (np.float32(1) - sensors[OFF, i]) / (np.float32(1) + quiet * quiet)
        total += excess
    state.breadth = min(max(n_loud / settings.few - 1, 0.0), 1.0)
    size = np.float32(settings.pattern_size * state.breadth)
    for i in range(sensors.shape[1]):
        patterns[state.oldest, i] = size * sensors[SAMPLE, i]
    state.oldest = (state.oldest + 1) % len(patterns)
    state.has_patterns = 0
    for k in range(len(patterns)):
        state.has_patterns |= _dot(patterns[k], patterns[k]) > 0
    was_disturbed, state.disturbed = state.disturbed, state.has_patterns or total > 0
    return was_disturbed or state.disturbed


@compiled
def _refactor(
    state: Records, sensors: Floats, fields: Floats, patterns: Floats, rows: Floats
) -> None:
    """Add one column f after another to the covariance: P loses P f f' P / (1 + f' P f)."""
    weights, spread, count = sensors[WEIGHT], sensors[SPREAD], 0
    for i in range(len(weights)):
        weights[i] = spread[i] = 1 / (sensors[NOISE, i] + sensors[EXCESS, i])
    for k in range(len(rows)):
        column, row = fields[k] if k < len(fields) else patterns[k - len(fields)], rows[count]
        if _dot(column, column) > 0:
            strength = _weighed(column, weights)
            if k >= len(fields) and strength > SUREST:
                for i in range(len(column)):
                    column[i] *= np.float32(math.sqrt(SUREST / strength))
                strength = np.float32(SUREST)
            _match(weights, rows, count, column, row)
            # Rounding can leave a repeated column with less than no length.
            length = max(_dot(column, row), 1e-5 * strength)
            scale = np.float32(1 / math.sqrt(1 + length))
            for i in range(len(row)):
                row[i] *= scale
                spread[i] -= row[i] * row[i]
            count += 1
    for i in range(len(weights)):
        spread[i] = 1 / max(spread[i], np.float32(1e-4) * weights[i])
    state.n_rows = count


@compiled
def _match(weights: Floats, rows: Floats, n_rows: int, sample: Floats, result: Floats) -> None:
    """P y."""
    for i in range(len(result)):
        result[i] = weights[i] * sample[i]
    for k in range(n_rows):
        row = rows[k]
        along = _dot(row, sample)
        for i in range(len(result)):
            result[i] -= along * row[i]


@compiled
def _dot(first: Floats, second: Floats) -> np.float32:
    total = np.float32(0)
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@compiled
def _weighed(column: Floats, weights: Floats) -> np.float32:
    total = np.float32(0)
    for i in range(len(column)):
        total += column[i] * column[i] * weights[i]
    return total


@compiled
def _blame_leaps(sensors: Floats) -> bool:
    """Raise v at once where one sample is far out, as at the start of a pop. True if any was.

    A leap also gives its sensor's neighbours a residual, so the largest takes most of the blame.
    """
    matched, spread, leaps = sensors[MATCHED], sensors[SPREAD], sensors[SCRATCH]
    usual, measured, count = sensors[USUAL], sensors[MEASURED], 0
    for i in range(len(leaps)):
        expected = measured[i] + max(spread[i] - usual[i], np.float32(0))
        leaps[i] = (matched[i] * spread[i]) ** 2 / (np.float32(LEAP) * expected)
        count += leaps[i] > 1
    if not count:
        return False
    total = 0.0
    for i in range(len(leaps)):
        total += np.float64(leaps[i]) ** 8
    for i in range(len(leaps)):
        if leaps[i] > 1:
            sensors[EXCESS, i] += np.float64(leaps[i]) ** 8 / total * (leaps[i] - 1) * spread[i]
            sensors[POWER, i] = max(
                sensors[POWER, i], LIMIT * measured[i] * (1 + sensors[EXCESS, i] / usual[i])
            )
    return True


@compiled
def _estimate(
    settings: Records, state: Records, sensors: Floats, fields: Floats, found: Floats
) -> None:
    """The disturbance's posterior mean; and the powers from which the next review starts."""
    matched, power, loudness = sensors[MATCHED], sensors[POWER], sensors[LOUDNESS]
    step = np.float32(state.unseen * settings.memory_step)
    for i in range(len(found)):
        residual = matched[i] * sensors[SPREAD, i]
        power[i] += step * (residual * residual - power[i])
        found[i] = sensors[EXCESS, i] * matched[i]
    if state.has_patterns:  # y less its undisturbed part: a large U U' would magnify the rounding
        for i in range(len(found)):
            found[i] = sensors[SAMPLE, i] - sensors[NOISE, i] * matched[i]
        for k in range(len(fields)):
            along = _dot(fields[k], matched)
            for i in range(len(found)):
                found[i] -= along * fields[k, i]
    for i in range(len(found)):  # the floor keeps it from sinking to slow, denormal numbers
        loudness[i] += step * (found[i] * found[i] + np.float32(1e-12) - loudness[i])


@compiled
def _follow_offsets(
    settings: Records, state: Records, sensors: Floats, levels: Floats, pace: float, found: Floats
) -> None:
    """A sensor's offset follows its undisturbed part, and its drift a disturbance that lasts."""
    offset, drift, sample = levels[OFFSET], levels[DRIFT], sensors[SAMPLE]
    persistence, loudness, signal = sensors[PERSISTENCE], sensors[LOUDNESS], sensors[SIGNAL]
    is_centred, n_far = not state.drifts, 0  # then nothing lasts, and the offsets are zero
    lasting = state.unseen * (pace if is_centred else settings.lasting_step)
    settling = 0.0 if is_centred else settings.settling_step
    step, is_known = state.unseen * max(pace, settings.offset_step), pace <= settings.offset_step
    for i in range(len(found)):
        loud = loudness[i] / (loudness[i] + signal[i])
        persistence[i] += np.float32(lasting) * (loud - persistence[i])
        offset[i] += step * (sample[i] - is_known * found[i] - is_centred * loud * offset[i])
    for i in range(len(found)):
        haste = settling if sensors[OFF, i] else lasting * np.float64(persistence[i]) ** 4
        drift[i] += haste * sample[i]
        n_far += abs(drift[i]) > FAR
    state.drifts |= n_far > 0
