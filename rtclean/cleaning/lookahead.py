"""Hold a chain's output back, until muscle and movement have been estimated with later samples."""

from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from rtclean.base.arrays import Floats
from rtclean.base.methods import LONGEST_LOOKAHEAD, takes_restless
from rtclean.cleaning.quality import Due, Faults, Reading
from rtclean.errors import RtcleanError


class Stretch(NamedTuple):
    """Consecutive samples of a stream, with all that belongs to them."""

    first: int  # the number of the first
    raw: Floats  # (n_rows, n_times)
    clean: Floats
    currents: Floats
    pulses: Floats | None  # as `Chain.pulses`
    dues: Sequence[Due] = ()
    changes: Sequence[Faults] = ()

    @property
    def readings(self) -> list[Reading]:
        return [due.take() for due in self.dues]

    def joined(self, later: "Stretch") -> "Stretch":
        """A copy of these samples, followed by the `later` ones."""
        both, pulses = (self, later), None
        if any(part.pulses is not None for part in both):
            pulses = np.hstack(
                [np.zeros(p.raw.shape) if p.pulses is None else p.pulses for p in both]
            )
        return Stretch(
            self.first,
            np.hstack([self.raw, later.raw]),
            np.hstack([self.clean, later.clean]),
            np.hstack([self.currents, later.currents]),
            pulses,
            [*self.dues, *later.dues],
            [*self.changes, *later.changes],
        )

    def cut(self, start: int, stop: int | None = None) -> "Stretch":
        """A part. A reading belongs to the sample before it, and a change to the one after."""
        first, last = self.first + start, np.inf if stop is None else self.first + stop
        pulses = None if self.pulses is None else self.pulses[:, start:stop]
        return Stretch(
            first,
            self.raw[:, start:stop],
            self.clean[:, start:stop],
            self.currents[:, start:stop],
            pulses if pulses is not None and pulses.any() else None,
            [due for due in self.dues if first < due.sample <= last],
            [change for change in self.changes if first <= change.sample < last],
        )


def checked(lookahead: Any, remove: Sequence[str]) -> float:
    """A user's argument, in ms, for a model that is to `remove` these kinds."""
    is_number = isinstance(lookahead, Real) and not isinstance(lookahead, bool)
    if not (is_number and (lookahead == 0 or 1 <= lookahead <= LONGEST_LOOKAHEAD)):
        raise RtcleanError(
            f"`lookahead` is {lookahead!r}. Give 0, or 1 to {LONGEST_LOOKAHEAD:g} milliseconds."
        )
    if lookahead and not takes_restless(remove):
        raise RtcleanError(
            "`lookahead` helps only to remove muscle and movement, so here it would delay the "
            "signal for nothing. Name those in `remove`, or leave it out."
        )
    return float(lookahead)
