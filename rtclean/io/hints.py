"""What users tell us of a stream."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace

from rtclean.base import limits
from rtclean.errors import RtcleanError
from rtclean.io.description import Description
from rtclean.io.units import parse_unit, si_factor


@dataclass(frozen=True)
class Hints:
    """What a stream does not say about itself, or says wrongly."""

    channels: Sequence[str] | None = None  # a name for each channel, in the stream's order
    units: Sequence[str] = ()  # such as "uV" or "fT/cm", for all channels of that dimension
    sfreq: float | None = None
    bads: Sequence[str] = ()  # channels that are not to be used
    person: str | None = None  # as for `read_recording`, and so the next two
    recorded_reference: str | None = None
    scanner: str | os.PathLike[str] | None = None

    def __post_init__(self) -> None:
        for name in ("units", "bads"):
            if isinstance(value := getattr(self, name), str):
                object.__setattr__(self, name, [value])
        if self.sfreq is not None and not 0 < self.sfreq <= limits.RATE:
            raise RtcleanError(f"{self.sfreq} is no sampling rate. Give one in Hz.")
        for unit in self.units:
            if not parse_unit(unit):
                raise RtcleanError(
                    f"{unit!r} is no unit. Write one like uV, mV, 0.1uV, fT or fT/cm."
                )

    def names(self, source: str, labels: list[str], n_optional: int = 0) -> list[str]:
        """The given names, or else these."""
        if self.channels is not None and 0 < len(labels) - len(self.channels) <= n_optional:
            return [*self.channels, *labels[len(self.channels) :]]
        if self.channels is not None and len(self.channels) != len(labels):
            raise RtcleanError(
                f"{len(self.channels)} channel names were given, and {source!r} has {len(labels)} "
                "channels. Name each of them, in its order."
            )
        return list(self.channels or labels)

    def named(self, description: Description) -> Description:
        """The description with these names and this rate."""
        name, count = description.name, len(description.channels)
        if description.format == "string":
            raise RtcleanError(f"{name!r} is a stream of text. Name the EEG or MEG stream.")
        description = description.with_channels(
            label=self.names(name, description.labels, description.n_optional)
        )
        if not any(description.labels):
            raise RtcleanError(
                f"{name!r} does not name its {count} channels. Give the names with --channels "
                "Fp1,Fp2,..., or --channels model if they are the calibration's, in its order."
            )
        return replace(description, sfreq=self.sfreq or description.sfreq)

    def factor(self, kind: str) -> float | None:
        """The SI value of the unit given for this kind of channel."""
        return next((factor for unit in self.units if (factor := si_factor(unit, kind))), None)
