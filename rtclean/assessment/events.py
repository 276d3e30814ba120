"""The artifacts of a stream as events, for the engine and for `AutoCleaner`."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from rtclean.assessment.episodes import Episodes
from rtclean.assessment.vitals import Occurrence
from rtclean.cleaning.quality import Reading

ARTIFACTS = "blink", "saccade", "heartbeat", "muscle", "movement", "sensors"  # kinds of event


@dataclass(frozen=True)
class Event:
    """Something that happened. docs/mqtt.md lists the kinds."""

    kind: str
    time: float  # on this computer's LSL clock; of an `AutoCleaner`, from its first sample
    message: str
    level: str = "info"  # "debug" for blinks and the like, "warning" or "error" for trouble
    details: dict[str, Any] = field(default_factory=dict)

    def as_json(self) -> dict[str, Any]:
        """One flat object."""
        known = {"kind": self.kind, "time": self.time, "level": self.level, "message": self.message}
        return known | self.details


class ArtifactEvents:
    """Turns one stream's blinks, saccades, beats and quality readings into events."""

    def __init__(self, ch_names: Sequence[str], sfreq: float) -> None:
        self._ch_names, self._sfreq, self._episodes = ch_names, sfreq, Episodes()

    def of(
        self, found: Iterable[Occurrence], readings: Iterable[tuple[float, Reading]]
    ) -> Iterator[Event]:
        """The events of what `Vitals` found in the next samples, and of their stamped readings."""
        for kind, time, details in found:
            yield Event(kind, time, f"{kind.capitalize()}.", "debug", details)
        for stamp, reading in readings:
            begun, ended = self._episodes.examine(reading)
            for episode in (*ended, *begun):
                is_on = episode.stop is None
                details, name = {"active": is_on}, episode.kind.capitalize()
                if episode.row is not None:
                    details["channel"] = self._ch_names[episode.row]
                    name = f"A fault on {details['channel']!r}"
                time = stamp - is_on * (reading.sample - episode.start) / self._sfreq
                message = f"{name} {'begins' if is_on else 'ends'}."
                yield Event(episode.kind, float(time), message, "debug", details)
