"""The stage that finds what EOG and ECG know beyond the sensors, and drops a faulty lead."""

import math
from collections.abc import Callable

import numpy as np

from rtclean.base.arrays import Floats, Indices, Mask
from rtclean.base.compiling import Bound, Records, compiled
from rtclean.cleaning import timing
from rtclean.cleaning.artifact import ArtifactFilter
from rtclean.cleaning.span import EXAMPLES, Span
from rtclean.cleaning.timing import pole

PROBATION = 2.0  # s of good behaviour before a lead is used again

#: Times are in samples, and steps are those of one-pole filters.
SETTINGS = np.dtype(
    [(name, float) for name in ("tracked", "flat_after", "probation", "settling_step", "ecg_step")]
)
#: A lead's settings, then its state. `doubt` counts the samples until it is trusted again.
LEAD = np.dtype(
    [("row", np.int64), ("is_ecg", np.int64)]
    + [(name, float) for name in ("limit", "repeats", "doubt", "last", "baseline")]
)


class Leads:
    """Fills the span's surprises: how far each lead is from what the sensors predict."""

    def __init__(self, artifact: ArtifactFilter, sfreq: float, rows: Indices, span: Span) -> None:
        """`rows` says where each lead is in a chunk, with -1 for nowhere."""
        settings = np.zeros(1, SETTINGS)
        settings["flat_after"] = max(2, timing.FLAT_TIME * sfreq)
        settings["probation"] = round(PROBATION * sfreq)
        settings["settling_step"] = pole(timing.SETTLING_TIME, sfreq)
        settings["ecg_step"] = pole(timing.ECG_STAGE_TIME, sfreq)
        self._leads = leads = np.zeros(len(rows), LEAD)
        leads["row"] = rows
        predictor = np.zeros((len(rows), len(artifact.sensors)))
        if tracking := artifact.tracking:
            n_eog = len(tracking.eog_predictor)
            settings["tracked"], predictor[:n_eog] = True, tracking.eog_predictor
            predictor *= artifact.spread[: predictor.shape[1]]
            leads["limit"], leads["is_ecg"][n_eog:] = tracking.lead_limits, True
        fixed = (
            *(settings, leads, predictor, np.zeros(timing.ECG_STAGES + 1)),
            *(
                span.calm,
                *span.disturbances,
                span.paces,
                span.clock,
                span.surprises,
                span.leads_off,
            ),
        )
        self.step: Callable[[Floats, int, int], None] = Bound(_step, fixed, EXAMPLES)

    @property
    def off(self) -> Mask:
        """The leads that are not used now."""
        return self._leads["doubt"] > 0


@compiled
def _step(
    all_settings: Records,
    leads: Records,
    predictor: Floats,
    history: Floats,
    calm: Floats,
    slow: Floats,
    fast: Floats,
    paces: Floats,
    clocks: Records,
    surprises: Floats,
    leads_off: Indices,
    data: Floats,
    start: int,
    count: int,
) -> None:
    settings, clock = all_settings[0], clocks[0]
    for t in range(count):
        leads_off[t, 0] = leads_off[t, 1] = 0
        for j in range(len(leads)):
            lead = leads[j]
            value = data[lead.row, start + t] if lead.row >= 0 else np.nan
            if not math.isfinite(value):
                lead.doubt, surprise = settings.probation, 0.0
            elif not settings.tracked:
                lead.doubt, surprise = 0, value
            else:
                surprise = value - lead.baseline
                for i in range(calm.shape[1]):
                    surprise -= predictor[j, i] * calm[t, i]
                if clock.age + t == 0 and (clock.has_offsets or abs(surprise) > lead.limit):
                    lead.baseline, surprise = surprise, 0.0
                limit = lead.limit  # a disturbance of the sensors spoils their prediction
                for i in range(calm.shape[1] if abs(surprise) > limit else 0):
                    limit += abs(predictor[j, i] * (slow[t, i] + fast[t, i]))
                surprise = _watch(lead, value, surprise, limit, paces[t], settings)
            surprises[t, j] = surprise
            leads_off[t, lead.is_ecg] |= lead.doubt > 0
            if lead.is_ecg:
                history[0] = surprise
        for j in range(1, len(history)):
            history[j] += settings.ecg_step * (history[j - 1] - history[j])
        for j in range(len(history)):
            surprises[t, len(leads) + j] = history[j]


@compiled
def _watch(
    lead: Records, value: float, surprise: float, limit: float, pace: float, settings: Records
) -> float:
    """Doubt a lead that is flat or too far from its prediction. Returns the surprise to use."""
    lead.repeats = lead.repeats + 1 if value == lead.last else 0
    lead.last = value
    if abs(surprise) > limit or lead.repeats >= settings.flat_after:
        lead.doubt = settings.probation
    elif lead.doubt > 0:
        lead.doubt -= 1
    lead.baseline += (settings.settling_step if lead.doubt > 0 else pace) * surprise
    return 0.0 if lead.doubt > 0 else surprise
