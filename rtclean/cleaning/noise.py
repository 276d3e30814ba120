"""Each row's own noise beyond the usual, in one band: its variance, and its posterior mean.

The precision P is kept as diag(weights) − Z'Z, with one row of Z for each field of the background,
so a sample costs rows × fields.
"""

import math

import numpy as np

from rtclean.base.arrays import Floats, Records
from rtclean.base.compiling import inner
from rtclean.base.vectors import add_scaled, dot

SLOW, FAST = range(2)  # the bands
LIMIT = 9.0  # times its usual power, from which a residual is a disturbance
LEAP = 6.0  # times that limit, for one sample alone
SUDDEN = 4.0  # times its recent power: such a fault in the fast band is the edge of a pop
MODEL_ERROR = 0.04  # the share of a large signal's power that the model fails to predict
ECHO = 0.03  # of the loudest sensor's disturbance: a smaller one may be its echo
FEW = 1.6  # of every 18 sensors can fail together by chance; twice as many cannot
UNKNOWN = 1e8  # the further variance of a row that is off, over its usual

#: Of a band.
STATE = np.dtype(
    [(name, np.int64) for name in ("stale", "disturbed")]
    + [(name, float) for name in ("breadth", "calm", "loudness")]
)
#: The rows of a band's `table`.
(
    NOISE,  # the variance of the row's own noise
    POWER,  # the variance of all that it sees at rest
    USUAL,  # the power of its residual at rest
    MODELLED,  # the same, as the model has it
    RESIDUAL,  # the same, now
    EXCESS,  # its further variance, v
    LEAST,  # the least that it may be: a lead that has come off counts as unknown
    WANTED,  # what that is to become
    WEIGHT,  # 1 / (noise + v)
    SPREAD,  # the variance of its residual now, 1 / P_ii
    SAMPLE,  # x
    MATCHED,  # P x
    FOUND,  # the disturbance
    LOUDNESS,  # its recent power
) = range(14)


@inner
def examine(
    settings: Records,
    band: int,
    state: Records,
    table: Floats,
    fields: Floats,
    factors: Floats,
    off: Floats,
    n_sensors: int,
    age: int,
    slow_power: float,
) -> None:
    """Set the disturbances' variances from the sample, and give their posterior mean."""
    sample, found, excess = table[SAMPLE], table[FOUND], table[EXCESS]
    is_review = age % settings.review == 0
    step = settings.noise_steps[band] * (age % settings.stride == 0)
    for i in range(len(off) if state.stale == 2 else 0):
        was_off = excess[i] > UNKNOWN / 100 * table[MODELLED, i]
        excess[i] = UNKNOWN * table[MODELLED, i] if off[i] else 0.0 if was_off else excess[i]
    for turn in range(2):
        if state.stale:
            _factorise(state, table, fields, factors)
        follow(table, factors)
        if turn:
            break
        error = MODEL_ERROR * max(state.calm, 0.2 * slow_power)
        state.stale = _blame(table, off, step, error, is_review)
        if is_review:
            state.breadth = _breadth(table, n_sensors)
        if not state.stale:
            break
        for i in range(len(sample)):
            excess[i] = table[WANTED, i]
    if step:
        total = power = loudness = 0.0
        for i in range(len(sample)):  # the floor keeps it from sinking to slow, denormal numbers
            own = (1 - off[i]) * found[i] ** 2 + 1e-20
            table[LOUDNESS, i] += step * (own - table[LOUDNESS, i])
        for i in range(n_sensors):
            total += sample[i] - found[i]
            power += (sample[i] - found[i]) ** 2
            loudness += table[LOUDNESS, i]
        power = power / n_sensors - (total / n_sensors) ** 2
        state.calm = max(power, state.calm + 2 * step * (power - state.calm))
        state.loudness = loudness / n_sensors


@inner
def follow(table: Floats, factors: Floats) -> None:
    """P x and the posterior mean, under the variances as they are."""
    sample, matched, found = table[SAMPLE], table[MATCHED], table[FOUND]
    for i in range(len(sample)):
        matched[i] = table[WEIGHT, i] * sample[i]
    for k in range(len(factors)):
        add_scaled(matched, factors[k], -dot(factors[k], sample))
    for i in range(len(sample)):
        found[i] = table[EXCESS, i] * matched[i]


@inner
def expect_tails(slow: Floats, fast: Floats) -> None:
    """A pop's edge shows in the `fast` band's table first, and its tail follows in the `slow`."""
    for i in range(slow.shape[1]):
        edge = fast[FOUND, i] ** 2
        if edge > SUDDEN * fast[RESIDUAL, i]:
            slow[RESIDUAL, i] = max(slow[RESIDUAL, i], edge / 2)


@inner
def _blame(table: Floats, off: Floats, step: float, error: float, is_review: bool) -> int:
    """The α-step of each row's noise. 1 if the precision is to follow at once.

    A leap also gives its sensor's neighbours a residual, so the largest takes most of the blame.
    """
    matched, spread, residual, excess = (
        table[MATCHED],
        table[SPREAD],
        table[RESIDUAL],
        table[EXCESS],
    )
    modelled, wanted, total, n_changed = table[MODELLED], table[WANTED], 1e-100, 0
    for i in range(len(off)):
        wanted[i] = ((1 - off[i]) * matched[i] ** 2 * spread[i]) ** 4
        total += wanted[i]
    for i in range(len(off)):
        power = (1 - off[i]) * (matched[i] * spread[i]) ** 2 + 1e-20
        leap = power * wanted[i] / (total * LEAP)
        residual[i] = max(residual[i] + step * (power - residual[i]), leap)
        # Without its neighbours, a sound sensor is predicted less well.
        loss = max(spread[i] - excess[i] - modelled[i], 0.0)
        bound = LIMIT * table[USUAL, i] + loss + error
        grown = max(2 * modelled[i] * (residual[i] / bound - 1), table[LEAST, i])
        wanted[i] = excess[i] if off[i] else grown
        has_grown = wanted[i] > 1.5 * excess[i] + modelled[i] / 2
        n_changed += has_grown | (is_review & (wanted[i] != excess[i]))
    return n_changed > 0


@inner
def _breadth(table: Floats, n_sensors: int) -> float:
    """From 0 if a few sensors are disturbed to 1 if many are."""
    echo = n_loud = 0.0
    for i in range(n_sensors):
        echo = max(echo, ECHO * table[LOUDNESS, i])
    for i in range(n_sensors):
        n_loud += 1 / (1 + ((table[POWER, i] + echo) / (table[LOUDNESS, i] + 1e-10)) ** 2)
    return min(max(n_loud / (FEW * max(1, n_sensors / 18)) - 1, 0.0), 1.0)


@inner
def _factorise(state: Records, table: Floats, fields: Floats, factors: Floats) -> None:
    """Add one field f after another to the covariance: P loses P f f' P / (1 + f' P f)."""
    weights, spread, n_disturbed = table[WEIGHT], table[SPREAD], 0
    for i in range(len(weights)):
        weights[i] = spread[i] = 1 / (table[NOISE, i] + table[EXCESS, i])
        n_disturbed += table[EXCESS, i] > 0
    for k in range(len(fields)):
        field, row = fields[k], factors[k]
        for i in range(len(row)):
            row[i] = weights[i] * field[i]
        for earlier in range(k):
            add_scaled(row, factors[earlier], -dot(factors[earlier], field))
        scale = 1 / math.sqrt(1 + max(dot(field, row), 0.0))
        for i in range(len(row)):
            row[i] *= scale
            spread[i] -= row[i] * row[i]
    for i in range(len(weights)):
        spread[i] = 1 / max(spread[i], 1e-6 * weights[i])
    state.stale, state.disturbed = 0, n_disturbed > 0
