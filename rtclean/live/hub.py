"""Hand blocks and events to whoever has subscribed, and count what they could not take."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rtclean.live.lsl import clock
from rtclean.live.mailbox import Block, Event, Mailbox

QUEUE_TIME = 10.0  # s of samples that wait for a sink before the oldest are dropped
QUEUED_EVENTS = 5000

log = logging.getLogger("rtclean")


class Hub:
    """Subscribe and emit from the event loop; `publish` and the mailboxes serve any thread."""

    def __init__(self, sfreq: float) -> None:
        self._sfreq = sfreq
        # Replaced, never changed, so that the reading thread needs no lock.
        self._boxes: dict[type, tuple[Mailbox[Any], ...]] = {Block: (), Event: ()}
        self._names: dict[Mailbox[Any], str] = {}
        self._dropped: Counter[str] = Counter()

    def publish(self, item: Block | Event) -> None:
        """Never waits."""
        for mailbox in self._boxes[type(item)]:
            mailbox.put(item)

    def report(self, event: Event) -> None:
        """Log an event and publish it."""
        log.log(getattr(logging, event.level.upper()), "%s", event.message)
        self.publish(event)

    def emit(self, kind: str, message: str, level: str = "info", **details: Any) -> None:
        """Report something that has just happened."""
        self.report(Event(kind, clock(), message, level, details))

    @contextmanager
    def blocks(
        self, name: str, seconds: float = QUEUE_TIME, notify: Callable[[], object] | None = None
    ) -> Iterator[Mailbox[Block]]:
        """A queue of blocks. The samples that it drops are counted under `name`."""
        yield from self._subscribed(name, Block, Mailbox(int(seconds * self._sfreq), len, notify))

    @contextmanager
    def events(self, name: str) -> Iterator[Mailbox[Event]]:
        """A queue of events. Those that it drops are counted under `name`."""
        yield from self._subscribed(name, Event, Mailbox(QUEUED_EVENTS))

    def _subscribed(self, name: str, kind: type, mailbox: Mailbox[Any]) -> Iterator[Mailbox[Any]]:
        self._names[mailbox] = name
        self._boxes[kind] += (mailbox,)
        try:
            yield mailbox
        finally:
            self._boxes[kind] = tuple(box for box in self._boxes[kind] if box is not mailbox)
            self._dropped[self._names.pop(mailbox)] += mailbox.dropped

    @property
    def dropped(self) -> dict[str, int]:
        """What each subscriber has missed, if anything."""
        counts = Counter(self._dropped)
        for mailbox, name in self._names.items():
            counts[name] += mailbox.dropped
        return dict(+counts)
