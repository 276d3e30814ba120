"""What the cleaner's stages hand to each other."""

import numpy as np

from rtclean.estimator.constants import ECG_STAGES, settings
from rtclean.estimator.network import N_EYE

N_HEART = 3  # components
LONGEST = 32  # samples: they stay in the processor's cache from the first stage to the last

#: Of the types that a step is called with: a chunk, the span's start in it, and its length.
EXAMPLES = np.zeros((2, 2)), 0, 0

#: In samples. `age` and `since` count those before the span: all, and those since the baselines
#: began. A *look* is a sample at which variances are set, and takes the next of `n_slots` slots.
CLOCK = np.dtype([(name, np.int64) for name in ("age", "since", "count", "n_slots", "n_sensors")])

#: The rows of a look's traces: the band of blinks, the same less the disturbances, the fast band,
#: and the power of each row's residual in the slow band and in the fast.
BAND, CALM_BAND, FAST_BAND, RESIDUALS = range(4)
#: A look's note. Pairs are of the slow band and the fast, or below and above a source's split.
NOTE = np.dtype(
    [
        ("calm", float, 2),  # the sensors' power, less the disturbances
        ("disturbed", float, 2),  # the disturbances' power
        ("activity", float),  # the power of the heart's first source, over that at rest
        ("powers", float, (2, N_HEART)),  # the recent power of each
        ("currents", float, N_EYE + N_HEART),
        ("ecg", float, ECG_STAGES + 1),  # its recent past, in the fast band
    ]
)


class Span:
    """A few consecutive samples, during which the same rows are in use.

    The arrays are made once, so that a stage can keep them among the arguments of its compiled
    step. Most have one row for each sample, in units of `Background.scale`.
    """

    def __init__(self, n_sensors: int, n_rows: int, sfreq: float, n_slots: int) -> None:
        self.settings, self.clock = settings(float(sfreq)), np.zeros(1, CLOCK)
        self.clock["n_slots"], self.clock["n_sensors"] = n_slots, n_sensors
        #: 1 for a row that is off: marked bad, missing, flat, clipping or jumping.
        self.off = np.zeros(n_rows)
        #: The rows as they came, in SI units.
        self.values = np.zeros((LONGEST, n_rows))
        #: How far each has moved since the last sample; 0 if it is off. No later stage sees an
        #: offset, so none can depend on one. The stage for mains takes its hum out.
        self.steps = np.zeros((LONGEST, n_rows), np.float32)
        self.hum = np.zeros((LONGEST, n_rows), np.float32)
        #: The rows less hum, eyes and baselines.
        self.signal = np.zeros((LONGEST, n_rows), np.float32)
        #: The same less the disturbances, with a stand-in for each row that is off.
        self.calm = np.zeros((LONGEST, n_rows), np.float32)
        #: What the user wants taken out beside eyes and heart.
        self.removed = np.zeros((LONGEST, n_rows), np.float32)
        #: The faults of single rows, as the signal holds them.
        self.faults = np.zeros((LONGEST, n_rows), np.float32)
        #: Muscle and movement that are to be taken out. They belong to earlier samples if the stage
        #: looks ahead. NaN for a sensor that passes through.
        self.restless = np.zeros((LONGEST, n_sensors), np.float32)
        #: The fields of the eyes, which the steps lose, and of the heart; and their sources.
        self.eyes = np.zeros((LONGEST, n_rows), np.float32)
        self.beats = np.zeros((LONGEST, n_rows), np.float32)
        self.currents = np.zeros((LONGEST, N_EYE + N_HEART))
        #: 1 while the last row, which is any ECG, is neither off nor disturbed.
        self.ecg_on = np.zeros(LONGEST)
        #: One for each slot.
        self.traces = np.zeros((n_slots, RESIDUALS + 2, n_rows), np.float32)
        self.notes = np.zeros(n_slots, NOTE)
