"""How a stream describes itself, in the XML that LSL and XDF share, and what its units mean."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from xml.etree import ElementTree as xml

from rtclean.base import limits
from rtclean.errors import RtcleanError

#: The SI unit of each kind of channel that rtclean works on.
SI_UNITS = {"eeg": "V", "eog": "V", "ecg": "V", "emg": "V", "mag": "T", "grad": "T/m"}
#: The units that vendors use, in SI units. Each is at least a hundred times the next.
USUAL_FACTORS = {"V": (1.0, 1e-3, 1e-6, 1e-9), "T": (1.0, 1e-12, 1e-15), "T/m": (1.0, 1e-13)}
_PREFIXES = {"": 0, "m": -3, "u": -6, "n": -9, "p": -12, "f": -15}
_WORDS = {"milli": "m", "micro": "u", "µ": "u", "μ": "u", "nano": "n", "pico": "p", "femto": "f"}
_UNIT = re.compile(r"(\d*\.?\d+(?:e[+-]?\d+)?)?\*?([munpf]?)(v|t)(?:olts?|eslas?)?(/[cm]?m)?")
_NOT_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]|&#0*([0-8]|1[124-9]|2\d|3[01]);")


@dataclass(frozen=True)
class Channel:
    """Each field is empty if the stream does not say."""

    label: str = ""
    type: str = ""
    unit: str = ""


@dataclass(frozen=True)
class Description:
    """`extra` is the stream's own `<desc>` element, which is handed on."""

    name: str
    type: str
    sfreq: float  # 0 if the stream declares none
    format: str  # LSL's name: float32, double64, int16, string and so on
    channels: tuple[Channel, ...]
    source_id: str = ""
    hostname: str = ""
    extra: str = "<desc/>"

    @property
    def labels(self) -> list[str]:
        return [channel.label for channel in self.channels]

    def with_channels(self, **changes: list[str]) -> "Description":
        """A copy with a new `label`, `type` or `unit` for each channel."""
        columns = [
            {key: values[i] for key, values in changes.items()} for i in range(len(self.channels))
        ]
        channels = (replace(old, **new) for old, new in zip(self.channels, columns, strict=True))
        return replace(self, channels=tuple(channels))

    @classmethod
    def from_xml(cls, text: str) -> "Description":
        """Read an `<info>` element."""
        try:
            info = xml.fromstring(_NOT_XML.sub("", text))
            count = int(info.findtext("channel_count", ""))
            sfreq = float(info.findtext("nominal_srate") or 0)
        except (xml.ParseError, ValueError) as error:
            raise RtcleanError(f"The stream's description is malformed: {error}.") from error
        limits.check_signal(repr(info.findtext("name", "")), count, sfreq)
        desc = info.find("desc")
        found = info.findall("desc/channels/channel")
        channels = [Channel()] * count
        if len(found) == count:  # otherwise nobody can tell which is which
            channels = [
                Channel(*(node.findtext(key, "").strip() for key in ("label", "type", "unit")))
                for node in found
            ]
        return cls(
            name=info.findtext("name", ""),
            type=info.findtext("type", ""),
            sfreq=sfreq,
            format=info.findtext("channel_format", ""),
            channels=tuple(channels),
            source_id=info.findtext("source_id", ""),
            hostname=info.findtext("hostname", ""),
            extra="<desc/>" if desc is None else xml.tostring(desc, "unicode"),
        )

    def desc(self) -> xml.Element:
        """`extra`, with these channels written into it."""
        desc = xml.fromstring(self.extra)
        parent = _child(desc, "channels")
        nodes = parent.findall("channel")
        for surplus in nodes[len(self.channels) :]:
            parent.remove(surplus)
        for index, channel in enumerate(self.channels):
            node = nodes[index] if index < len(nodes) else xml.SubElement(parent, "channel")
            for key, value in vars(channel).items():
                _child(node, key).text = value
        return desc

    def to_xml(self) -> str:
        """The `<info>` element."""
        info = xml.Element("info")
        for key, value in {
            "name": self.name,
            "type": self.type,
            "channel_count": len(self.channels),
            "nominal_srate": self.sfreq,
            "channel_format": self.format,
            "source_id": self.source_id,
            "hostname": self.hostname,
        }.items():
            xml.SubElement(info, key).text = str(value)
        info.append(self.desc())
        return _NOT_XML.sub("", '<?xml version="1.0"?>' + xml.tostring(info, "unicode"))


@dataclass(frozen=True)
class Hints:
    """What a stream does not say about itself, or says wrongly."""

    channels: Sequence[str] | None = None  # a name for each channel, in the stream's order
    units: Sequence[str] = ()  # such as "uV" or "fT/cm", for all channels of that dimension
    sfreq: float | None = None

    def __post_init__(self) -> None:
        if isinstance(self.units, str):
            object.__setattr__(self, "units", [self.units])
        if self.sfreq is not None and not 0 < self.sfreq <= limits.RATE:
            raise RtcleanError(f"{self.sfreq} is no sampling rate. Give one in Hz.")
        for unit in self.units:
            if not parse_unit(unit):
                raise RtcleanError(
                    f"{unit!r} is no unit. Write one like uV, mV, 0.1uV, fT or fT/cm."
                )

    def names(self, source: str, labels: list[str]) -> list[str]:
        """The given names, or else these."""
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
        description = description.with_channels(label=self.names(name, description.labels))
        if not any(description.labels):
            raise RtcleanError(
                f"{name!r} does not name its {count} channels. Give the names with --channels "
                "Fp1,Fp2,..., or --channels model if they are the calibration's, in its order."
            )
        return replace(description, sfreq=self.sfreq or description.sfreq)

    def factor(self, kind: str) -> float | None:
        """The SI value of the unit given for this kind of channel."""
        return next((factor for unit in self.units if (factor := si_factor(unit, kind))), None)


def _child(parent: xml.Element, tag: str) -> xml.Element:
    found = parent.find(tag)
    return xml.SubElement(parent, tag) if found is None else found


def parse_unit(text: str) -> tuple[float, str] | None:
    """A unit such as `microvolts`, `fT/cm` or `0.1 µV`, as a factor and an SI unit."""
    text = text.replace(" ", "").lower()
    for word, prefix in _WORDS.items():
        text = text.replace(word, prefix)
    if not (match := _UNIT.fullmatch(text)):
        return None
    number, prefix, base, length = match.groups()
    exponent = _PREFIXES[prefix] + {None: 0, "/m": 0, "/cm": 2, "/mm": 3}[length]
    factor = float(number or 1) * float(f"1e{exponent}")
    return (factor, base.upper() + ("/m" if length else "")) if 0 < factor < float("inf") else None


def si_factor(unit: str, kind: str) -> float | None:
    """What one of `unit` is in the SI unit of this kind of channel; None if it does not say."""
    if re.fullmatch(r"-?\d{1,2}", unit):  # mne-lsl writes a power of ten
        return float(f"1e{unit}")
    parsed = parse_unit(unit)
    return parsed[0] if parsed and parsed[1] == SI_UNITS.get(kind) else None


def unit_name(factor: float, kind: str) -> str:
    """A spelling that `si_factor` reads back, and mne-lsl too where it has one."""
    si_unit = SI_UNITS[kind]
    if si_unit == "V" and factor in (
        words := {1.0: "volts", 1e-3: "millivolts", 1e-6: "microvolts"}
    ):
        return words[factor]
    if factor == 1:
        return si_unit
    mantissa, exponent = f"{factor:.12e}".split("e")
    return str(int(exponent)) if float(mantissa) == 1 else f"{factor!r} {si_unit}"
