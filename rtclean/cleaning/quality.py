"""What a chain reports of the signal, at samples that do not depend on the chunks."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from rtclean.base.arrays import Floats, Mask
from rtclean.base.methods import DISTURBANCES

RATE = 10.0  # readings a second, about
#: The share of each kind's power that stays where it is removed, after docs/results.md.
RESIDUES = {"sensors": 0.02, "muscle": 0.1, "movement": 0.1}
SPOILT = 16.0  # times its ordinary power: a sensor with so much fault of its own is of no use


class Reading(NamedTuple):
    """The state of the signal, once the stream has had so many samples."""

    sample: int
    quality: Floats  # (n_rows,) as `Cleaner.quality`
    disturbances: Floats  # as `Cleaner.disturbances`, in the order of `DISTURBANCES`
    #: The power of the muscle and of the movement that stay in the clean signal, over the ordinary
    #: signal's, as a mean over the sensors.
    excess: Floats
    spoilt: Mask  # (n_rows,) the sensors whose own fault stays, and hides their signal


class Due:
    """A reading that is worked out when it is first taken, so that it delays no output."""

    def __init__(self, sample: int, work: Callable[[], Reading]) -> None:
        self.sample, self._work = sample, work
        self._reading: Reading | None = None

    def take(self) -> Reading:
        self._reading = self._reading or self._work()
        return self._reading


class Faults(NamedTuple):
    """The state of each row of the chunk, from this sample on."""

    sample: int
    used: Mask  # by the model, as a sensor
    bad: Mask  # marked, off or noisy
    off: Mask  # missing, flat or jumping, and passed through
    restarted: bool  # this sample does not follow the last


def reading_period(sfreq: float) -> int:
    """The number of samples between quality readings."""
    return max(1, round(sfreq / RATE))


def residues(remove: Sequence[str]) -> Floats:
    """(4, 1): the share of each kind's power that stays. Hum does not count: filters remove it."""
    shares = [RESIDUES[kind] if kind in remove else 1.0 for kind in DISTURBANCES[1:]]
    return np.array([0.0, *shares])[:, None]
