"""Each row's own fault, such as a pop, which is kept out of the eyes' sources and of learning."""

import math

from rtclean.base.arrays import Floats, Records
from rtclean.base.compiling import inner
from rtclean.base.vectors import add_scaled, dot
from rtclean.estimator.network import N_EYE

FAULTY = 2.0  # times the modelled power of a row's residual; four times that for one frame alone
FIELD_ERROR = 0.05  # of the power of the eyes' field on a row: so much of a residual is no fault
N_SWEEPS = 3
TINY = 1e-12
#: The rows of `rows`: each one's step, slope, high-passed signal, and that smoothed once and twice;
#: its slow part, fault, residual's recent power, and an EOG's loudest; the frame less the faults.
STEP, SLOPE, HIGH, HALF, SMOOTH, LOW, FAULT, RESIDUAL, LOUDEST, SOUND = range(10)
#: Then P x; the power that a residual may have with no fault; and the share of it that is one.
MATCHED, ALLOWED, SHARE = range(10, 13)


@inner
def find_faults(
    state: Records, sources: Records, rows: Floats, filters: Floats, precision: Floats, count: int
) -> None:
    """The α-step and the J-step of each row's own noise, by coordinate descent.

    `count` rows are sensors. A residual is what the other rows do not predict. A fault gives its
    neighbours one too, so each sweep begins at the largest.
    """
    sound, fault, matched, allowed = rows[SOUND], rows[FAULT], rows[MATCHED], rows[ALLOWED]
    for i in range(len(sound)):
        sound[i], allowed[i] = rows[SMOOTH, i] - fault[i], 0.0
    typical = unknown = 0.0  # the second is of the eyes' power on an EOG channel
    for k in range(N_EYE):
        value = dot(filters[0, k], sound)
        add_scaled(allowed, filters[1, k], value)
        unknown += ((2 - sources[k].known) * value) ** 2
    mean = dot(allowed[:count], allowed[:count]) / count
    for i in range(len(sound)):
        matched[i] = dot(precision[i], sound)
        typical += abs(matched[i] + precision[i, i] * fault[i]) / math.sqrt(precision[i, i])
    misfit = 3 * math.log(len(sound) / 3) * max((typical / len(sound)) ** 2 - state.size, 0.0)
    for i in range(len(sound)):  # the largest of n residuals stands out of the others by chance
        allowed[i] = FIELD_ERROR * (allowed[i] ** 2 + mean) + misfit / precision[i, i]
        allowed[i] += (i >= count) * unknown
    for _ in range(N_SWEEPS):
        first, most = 0, 0.0
        for i in range(len(sound)):
            change = precision[i, i] * (_fault(state, rows, precision, i) - fault[i]) ** 2
            if change > most:
                first, most = i, change
        if not most:
            break
        for j in range(first, first + len(sound)):
            i = j % len(sound)
            change = _fault(state, rows, precision, i) - fault[i]
            if change:
                fault[i] += change
                add_scaled(matched, precision[i], -change)
    for i in range(len(sound)):
        residual = matched[i] / precision[i, i] + fault[i]
        rows[SHARE, i] = share = min(abs(fault[i]) / (abs(residual) + TINY), 1.0)
        for k in range(filters.shape[1]):
            filters[2, k, i] = share * filters[0, k, i]
        power = max(residual**2 - allowed[i], TINY)
        is_ending = fault[i] != 0 and power < rows[RESIDUAL, i]  # a pop has a long, faint tail
        rows[RESIDUAL, i] += state.fault_step / (1 + is_ending) * (power - rows[RESIDUAL, i])
        sound[i] = rows[SMOOTH, i] - fault[i]


@inner
def predict_off_row(rows: Floats, filters: Floats, stand_in: Floats, i: int) -> None:
    """Row `i` is off. All that it holds beyond what the sound rows predict is its fault."""
    rows[SOUND, i], rows[RESIDUAL, i] = dot(stand_in, rows[SOUND]), 0.0
    rows[FAULT, i] = rows[SMOOTH, i] - rows[SOUND, i]
    for k in range(filters.shape[1]):
        filters[2, k, i] = filters[0, k, i]
        for j in range(len(stand_in)):
            filters[2, k, j] -= filters[0, k, i] * stand_in[j] * (1 - rows[SHARE, j])


@inner
def _fault(state: Records, rows: Floats, precision: Floats, i: int) -> float:
    """It sets in gradually. A sudden one would let a faint signal tip which rows are faulty."""
    residual, allowed = rows[MATCHED, i] / precision[i, i] + rows[FAULT, i], rows[ALLOWED, i] / 4
    power = max(residual**2 / 4 - allowed, rows[RESIDUAL, i])
    excess = power - FAULTY * state.size / precision[i, i]
    return residual * excess / (power + allowed) if excess > 0 else 0.0
