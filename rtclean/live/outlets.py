"""The streams that the engine publishes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from xml.etree import ElementTree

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

    def __init__(self, naming: Naming, method: str) -> None:
        self._naming, self._method = naming, method
        self._open: list[lsl.Outlet] = []

    def clean_description(self, source: Description) -> Description:
        return self._derived(replace(source, type=self._naming.clean_type or source.type), "clean")

    def side_description(
        self, source: Description, suffix: str, kind: str, names: Sequence[str], unit: str
    ) -> Description:
        """Of a stream that goes with the clean one, at the same rate."""
        channels = tuple(Channel(name, "misc", unit) for name in names)
        bare = replace(source, type=kind, format="float32", channels=channels, extra="<desc/>")
        return self._derived(bare, suffix)

    def _derived(self, description: Description, suffix: str) -> Description:
        desc = ElementTree.fromstring(description.extra)
        origin = ElementTree.SubElement(desc, "rtclean")
        ElementTree.SubElement(origin, "source").text = description.name
        ElementTree.SubElement(origin, "method").text = self._method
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
        while self._open:
            self._open.pop().close()
