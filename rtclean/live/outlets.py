"""The streams that the engine publishes."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from xml.etree import ElementTree

from rtclean.base.methods import DISTURBANCES
from rtclean.cleaning.filters import Filters
from rtclean.cleaning.quality import reading_period
from rtclean.io.description import Channel, Description
from rtclean.live import lsl


@dataclass(frozen=True)
class Naming:
    """Of the outlets. The others are named as the clean one, less any `-clean`."""

    clean_name: str
    clean_type: str | None

    def name(self, suffix: str) -> str:
        base = self.clean_name.removesuffix("-clean")
        return self.clean_name if suffix == "clean" else f"{base}-{suffix}"


class Outlets:
    """Each names its source and the method, which also marks it as rtclean's own."""

    def __init__(self, naming: Naming, method: str, filters: Filters) -> None:
        self._naming, self._method, self._filters = naming, method, filters
        self._open: list[lsl.Outlet] = []

    def clean_description(self, source: Description) -> Description:
        return self._derived(replace(source, type=self._naming.clean_type or source.type), "clean")

    def side_description(
        self, source: Description, suffix: str, kind: str, names: Sequence[str], unit: str
    ) -> Description:
        """Of a stream that goes with the clean one, at the source's rate."""
        channels = tuple(Channel(name, "misc", unit) for name in names)
        bare = replace(source, type=kind, format="float32", channels=channels, extra="<desc/>")
        return self._derived(bare, suffix)

    def quality_description(self, source: Description) -> Description:
        """The source's channels, and then the kinds of disturbance."""
        names = [*source.labels, *DISTURBANCES]
        slow = replace(source, sfreq=source.sfreq / reading_period(source.sfreq))
        return self.side_description(slow, "quality", "Quality", names, "none")

    def artifacts_description(self, source: Description) -> Description:
        """Its type is not Markers, by which programs find their task's stream."""
        rare = self.side_description(source, "artifacts", "Artifacts", ["artifact"], "none")
        return replace(rare, sfreq=0.0, format="string")

    def _derived(self, description: Description, suffix: str) -> Description:
        desc = ElementTree.fromstring(description.extra)
        origin = ElementTree.SubElement(desc, "rtclean")
        ElementTree.SubElement(origin, "source").text = description.name
        ElementTree.SubElement(origin, "method").text = self._method
        if self._filters:
            ElementTree.SubElement(origin, "filters").text = str(self._filters)
        name = self._naming.name(suffix)
        role = name.removeprefix(f"{description.name}-")
        return replace(
            description,
            name=name,
            source_id=f"rtclean:{description.source_id or description.name}:{role}",
            extra=ElementTree.tostring(desc, "unicode"),
        )

    def open(self, description: Description) -> lsl.Outlet:
        self._open.append(lsl.Outlet(description))
        return self._open[-1]

    def close(self) -> None:
        """Take them down, once their readers have had the last samples."""
        if any(outlet.has_readers() for outlet in self._open):
            time.sleep(lsl.LINGER)
        while self._open:
            self._open.pop().close(linger=0)
