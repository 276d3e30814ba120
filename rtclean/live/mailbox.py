"""What the engine hands to its sinks, and the bounded queue that keeps them from slowing it."""

import threading
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np

from rtclean.assessment.events import Event
from rtclean.base.arrays import Floats
from rtclean.base.methods import DISTURBANCES
from rtclean.cleaning.quality import Reading
from rtclean.errors import RtcleanError
from rtclean.model import Model
from rtclean.power.meter import BandPower
from rtclean.trust.history import Recent

Item = TypeVar("Item")


@dataclass(slots=True, eq=False)
class Block:
    """Consecutive samples. Channels that the model uses are in SI units; the rest are as sent.

    Attributes
    ----------
    stamps
        (n_times,), on this computer's LSL clock.
    raw, clean
        (n_channels, n_times), in the order of `Engine.ch_names`.
    currents, cortex
        The currents of eyes and heart, and those of any regions.
    events
        The artifacts that were found since the last block.
    bands
        With `Engine(bands=...)`, a dict by name for each reading. Its values have `power`,
        `change`, `trust`, `is_trusted` and `time`.
    """

    stamps: Floats  # (n_times,) on this computer's LSL clock
    raw: Floats  # (n_channels, n_times), in the order of `Engine.ch_names`
    clean: Floats  # the same, as published
    currents: Floats  # (n_currents, n_times) in A·m
    delay: float  # s from the block's arrival to its publication
    cortex: Floats | None = None  # (n_regions, n_times) in A·m or standardised, if it has regions
    age: float = 0.0  # s from the last sample's stamp to its publication
    events: Sequence[Event] = ()  # the artifacts found since the last block, with their own times
    readings: Sequence[tuple[float, Reading]] = ()  # ten a second, each with its stamp
    unfiltered: Floats | None = None  # `clean` before the filters, if there are any
    steady: tuple[Floats, Floats] | None = None  # `raw` and that, less any stimulator's pulses
    #: With `Engine(bands=...)`, the readings that end in it: each a `BandPower` for each name.
    bands: Sequence[dict[str, BandPower]] = ()
    recent: Recent | None = field(default=None, repr=False)  # the seconds up to its last sample

    def trust(
        self,
        picks: str | int | Sequence[str | int] | None = None,
        band: tuple[float, float] | None = None,
    ) -> float:
        """As `Cleaner.trust`, for the second that ends with the block."""
        if not self.recent:
            raise RtcleanError("Trust needs the seconds before a block. Take one from an engine.")
        return self.recent.trust(picks, band)

    @property
    def measured(self) -> tuple[Floats, Floats]:
        """The samples before and after cleaning, with no filter and no pulse."""
        return self.steady or (self.raw, self.clean if self.unfiltered is None else self.unfiltered)

    @property
    def quality_stamps(self) -> Floats:
        """(n_readings,): some of `stamps`, ten a second. A short block may have none."""
        return np.array([stamp for stamp, _ in self.readings])

    @property
    def quality(self) -> Floats:
        """(n_channels, n_readings), as `Cleaner.quality`."""
        rows = [reading.quality for _, reading in self.readings]
        return np.reshape(rows, (-1, len(self.raw))).T

    @property
    def disturbances(self) -> dict[str, Floats]:
        """(n_readings,) for each kind, as `Cleaner.disturbances`."""
        rows = [reading.disturbances for _, reading in self.readings]
        return dict(zip(DISTURBANCES, np.reshape(rows, (-1, len(DISTURBANCES))).T, strict=True))

    def __len__(self) -> int:
        return len(self.stamps)

    @staticmethod
    def join(blocks: Sequence["Block"]) -> "Block":
        """One block of several that follow each other, with the longest of their delays."""
        if len(blocks) == 1:
            return blocks[0]
        cortex = [block.cortex for block in blocks if block.cortex is not None]
        unfiltered = [block.unfiltered for block in blocks if block.unfiltered is not None]
        steady = None
        if any(block.steady for block in blocks):
            raws, cleans = zip(*(block.measured for block in blocks), strict=True)
            steady = np.hstack(raws), np.hstack(cleans)
        return Block(
            np.concatenate([block.stamps for block in blocks]),
            np.concatenate([block.raw for block in blocks], axis=1),
            np.concatenate([block.clean for block in blocks], axis=1),
            np.concatenate([block.currents for block in blocks], axis=1),
            max(block.delay for block in blocks),
            np.hstack(cortex) if cortex else None,
            blocks[-1].age,
            [event for block in blocks for event in block.events],
            [reading for block in blocks for reading in block.readings],
            np.hstack(unfiltered) if unfiltered else None,
            steady,
            [reading for block in blocks for reading in block.bands],
            blocks[-1].recent,
        )


def memory_of(block: Block) -> int:
    """A block's approximate size in bytes."""
    parts = block.stamps, block.raw, block.clean, block.currents, block.cortex, block.unfiltered
    history = block.raw.nbytes * bool(block.recent)  # its share of what the blocks have in common
    return (
        1000 * (1 + len(block.readings) + len(block.bands))
        + history
        + sum(part.nbytes for part in parts if part is not None)
    )


@dataclass(frozen=True, eq=False)
class NamedModel:
    """A model, as the operator knows it."""

    model: Model
    name: str
    is_typical: bool = False  # the template head's: no blink has been learnt yet


class Mailbox(Generic[Item]):
    """A queue between threads. `put` never waits: when full it drops and counts the oldest."""

    def __init__(
        self,
        capacity: int,
        size: Callable[[Item], int] = lambda item: 1,
        notify: Callable[[], object] | None = None,
        weight: Callable[[Item], int] | None = None,
    ) -> None:
        """What is dropped counts by its `size`; and so does the `capacity`, unless by `weight`."""
        self.capacity, self._size, self._notify = capacity, size, notify
        self._weight = weight or size
        self._items: deque[Item] = deque()
        self._lock = threading.Lock()
        self._held = 0
        self.dropped = 0

    def put(self, item: Item) -> None:
        """Add an item. The newest is always kept."""
        with self._lock:
            was_empty = not self._items
            self._items.append(item)
            self._held += self._weight(item)
            while self._held > self.capacity and len(self._items) > 1:
                self._held -= self._weight(lost := self._items.popleft())
                self.dropped += self._size(lost)
        if was_empty and self._notify:
            self._notify()

    def count_dropped(self, amount: int) -> None:
        """Count what the taker could not deliver either."""
        with self._lock:
            self.dropped += amount

    def take(self, most: int | None = None) -> list[Item]:
        """Everything that waits, oldest first; or up to `most`, counted as the capacity is."""
        with self._lock:
            if most is None or self._held <= most:
                items, self._items, self._held = self._items, deque(), 0
                return list(items)
            rest, taken = self._held - most, []
            while self._held > rest:
                taken.append(self._items.popleft())
                self._held -= self._weight(taken[-1])
            return taken
