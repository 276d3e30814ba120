"""What the cleaner's stages hand to each other."""

from typing import Protocol

import numpy as np

from rtclean.base.arrays import Floats
from rtclean.cleaning.timing import ECG_STAGES

LONGEST = 32  # samples: they stay in the processor's cache from the first stage to the last

#: Of the types that a step is called with: a chunk, the span's start in it, and its length.
EXAMPLES = np.zeros((2, 2)), 0, 0


class Span:
    """A few consecutive samples, during which the same sensors are in use.

    The arrays are made once and hold one row for each sample, so that a stage can keep them among
    the arguments of its compiled step. The sensors are in units of their ordinary signal.
    """

    def __init__(self, n_sensors: int, n_leads: int) -> None:
        #: The sensors, with a stand-in for each that is off.
        self.view = np.zeros((LONGEST, n_sensors))
        #: 1 for a sensor that is off: missing, flat or jumping.
        self.off = np.zeros(n_sensors)
        #: How far a baseline moves toward each sample.
        self.paces = np.zeros(LONGEST)
        #: Whether the stream has amplifier offsets, and how many samples came before these.
        self.clock = np.zeros(1, [("has_offsets", np.int64), ("age", np.int64)])

        #: The mains hum in the view.
        self.hum = np.zeros((LONGEST, n_sensors), np.float32)
        #: The other disturbances, in the slow band and in the fast.
        self.disturbances = [np.zeros((LONGEST, n_sensors), np.float32) for _ in range(2)]
        #: For each band, from 0 if they are on a few sensors to 1 if they are on many.
        self.breadths = [np.zeros(LONGEST) for _ in range(2)]
        #: How far a lasting disturbance has moved each offset; in the end, less what is removed.
        self.drifts = np.zeros((LONGEST, n_sensors))
        #: The view less all of these: what eyes and heart are estimated from.
        self.calm = np.zeros((LONGEST, n_sensors))
        #: The part of the view that the user wants taken out beside eyes and heart.
        self.removed = np.zeros((LONGEST, n_sensors))

        #: What the leads know beyond the sensors, and then the ECG's recent past.
        self.surprises = np.zeros((LONGEST, n_leads + ECG_STAGES + 1))
        #: The mains hum in the first of those, the EOG leads.
        self.lead_hum = np.zeros((LONGEST, n_leads), np.float32)
        #: 1 where an EOG lead is faulty, and where the ECG lead is.
        self.leads_off = np.zeros((LONGEST, 2), np.int64)
        #: The fields of eyes and heart.
        self.fields = np.zeros((LONGEST, n_sensors))


class Stage(Protocol):
    """One link of the chain. It keeps its own settings and state."""

    def step(self, data: Floats, start: int, count: int, /) -> None:
        """Work on the span, which is `count` samples of the chunk `data`, from `start`."""
