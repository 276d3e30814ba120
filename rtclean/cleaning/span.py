"""What the cleaner's stages hand to each other."""

from typing import Protocol

import numpy as np

from rtclean.base.arrays import Floats
from rtclean.cleaning.timing import ECG_STAGES

LONGEST = 64  # samples: they stay in the processor's cache from the first stage to the last


#: Of the types that a step is called with: a chunk, the span's start in it, and its length.
EXAMPLES = np.zeros((2, 2)), 0, 0


class Span:
    """A few consecutive samples, during which the same sensors are in use.

    The arrays are made once and hold one row for each sample, so that a stage can keep them among
    the arguments of its compiled step.
    """

    def __init__(self, n_sensors: int, n_leads: int) -> None:
        #: The sensors as the filters are to see them, with a stand-in for each faulty one.
        self.view = np.zeros((LONGEST, n_sensors))
        #: Where each sensor is in the chunk, or -1 for one that is faulty and passes through.
        self.targets = np.zeros(n_sensors, np.int64)
        #: How far a baseline moves toward each sample.
        self.paces = np.zeros(LONGEST)
        #: Whether the stream has amplifier offsets, and how many samples came before these.
        self.clock = np.zeros(1, [("has_offsets", np.int64), ("age", np.int64)])
        #: What the leads know beyond the sensors, and then the ECG's recent past.
        self.surprises = np.zeros((LONGEST, n_leads + ECG_STAGES + 1))
        #: 1 where an EOG lead is faulty, and where the ECG lead is.
        self.leads_off = np.zeros((LONGEST, 2), np.int64)


class Stage(Protocol):
    """One link of the chain. It keeps its own settings and state."""

    def step(self, data: Floats, start: int, count: int, /) -> None:
        """Work on the span, which is `count` samples of the chunk `data`, from `start`."""
