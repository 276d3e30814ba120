"""The hot path: from a pulled chunk to the published one, in the reading thread.

A hop to the event loop would add a fifth to the latency, and let any slow coroutine delay it.
"""

import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from xml.etree import ElementTree

import numpy as np

from rtclean.base.arrays import Floats, Indices
from rtclean.base.channels import listing, locate
from rtclean.cleaning.cleaner import Cleaner
from rtclean.cortex.regions import Region, Regions, find_regions
from rtclean.errors import RtcleanError, required
from rtclean.io.description import Channel, Description
from rtclean.io.hints import Hints
from rtclean.live import lsl
from rtclean.live.mailbox import Block
from rtclean.live.sources.binding import Binding
from rtclean.live.sources.leads import AuxLeads
from rtclean.live.sources.link import Consumer
from rtclean.live.sources.source import Source
from rtclean.model import Model
from rtclean.model.matching import cleaner_for

LONGEST_HOLD = 60.0  # s of flat samples that are kept while their unit is unknown


@dataclass(frozen=True)
class Naming:
    """Of the outlets. The others are named as the clean one, less any `-clean`."""

    clean_name: str
    clean_type: str | None

    def name(self, suffix: str) -> str:
        base = self.clean_name.removesuffix("-clean")
        return self.clean_name if suffix == "clean" else f"{base}-{suffix}"


@dataclass(frozen=True, eq=False)
class ActiveModel:
    """A model at work. It is replaced whole, between two chunks."""

    model: Model
    cleaner: Cleaner
    to_published: Floats | None  # maps its currents to those of the outlet, if they differ
    absent: list[str]  # channels that it would use, and the stream lacks
    regions: list[Region]
    remarks: deque[str]  # of the cleaner, on how the data fit, until the watcher takes them


class Pipeline:
    """The first connection fixes the channels and units; later ones are converted to them.

    So the outlets stay up, and the cleaner keeps its state, whatever the source does.
    """

    def __init__(
        self,
        model: Model,
        first: Description,
        hints: Hints,
        with_aux: bool,
        regions: Regions | None,
        standardise: bool,
        naming: Naming,
        publish: Callable[[Block], None],
    ) -> None:
        self._hints, self._wanted, self._publish = hints, regions, publish
        self.standardise, self._naming, self.bads = standardise, naming, hints.bads
        binding = Binding(first, model, hints)
        self._first, self._scaled, self._first_model = (
            binding.description,
            set(binding.known),
            model,
        )
        self.n_published = len(first.channels)
        leads = [int(i) for i in model.artifact.leads]
        found = locate([model.ch_names[i] for i in leads], self._first.labels)
        absent = [i for i, column in zip(leads, found, strict=True) if column is None]
        if with_aux and not absent:
            raise RtcleanError(
                f"The model needs no EOG or ECG lead that {first.name!r} lacks. Leave out --aux, "
                "or calibrate with it."
            )
        self._aux_channels = tuple(
            Channel(model.ch_names[i], model.ch_types[i].upper(), "volts")
            for i in absent
            if with_aux
        )
        self._aux = AuxLeads(len(absent)) if with_aux else None
        self.ch_names = self._first.labels + [channel.label for channel in self._aux_channels]
        self.sfreq, self.current_names = self._first.sfreq, model.current_names
        self.factors: Floats = np.append(binding.factors, np.ones(len(self._aux_channels)))[:, None]
        self.active = self.prepare(model)
        self.bypass = False
        self.n_samples = 0

        exact = first.format in ("float32", "int8", "int16")
        self._first = replace(self._first, format="float32" if exact else "double64")
        self.clean_outlet = lsl.Outlet(self.clean_description)
        self._currents_outlet = self._outlet_for(self.current_names, "currents")
        self.region_names = [region.name for region in self.active.regions]
        self._cortex_outlet = self._outlet_for(self.region_names, "cortex") if regions else None

    @property
    def raw_description(self) -> Description:
        """Of `Block.raw` divided by `factors`: the source's channels, then any aux leads."""
        return replace(self._first, channels=self._first.channels + self._aux_channels)

    @property
    def clean_description(self) -> Description:
        kind = self._naming.clean_type or self._first.type
        return self._derived(replace(self._first, type=kind), "clean")

    def _outlet_for(self, names: list[str], suffix: str) -> lsl.Outlet:
        unit = "A m" if self.active.model.cortex else "volts"
        unit = "none" if self.standardise and suffix == "cortex" else unit
        channels = tuple(Channel(name, "misc", unit) for name in names)
        bare = replace(self._first, type="Currents", format="float32", extra="<desc/>")
        return lsl.Outlet(self._derived(replace(bare, channels=channels), suffix))

    def _derived(self, description: Description, suffix: str) -> Description:
        desc = ElementTree.fromstring(description.extra)
        origin = ElementTree.SubElement(desc, "rtclean")
        ElementTree.SubElement(origin, "source").text = description.name
        ElementTree.SubElement(origin, "method").text = self.active.model.method
        name = self._naming.name(suffix)
        role = name.removeprefix(f"{description.name}-")
        return replace(
            description,
            name=name,
            source_id=f"rtclean:{description.source_id or description.name}:{role}",
            extra=ElementTree.tostring(desc, "unicode"),
        )

    def prepare(self, model: Model) -> ActiveModel:
        """Check that a model fits the stream, and make it ready to be the `active` one."""
        remarks: deque[str] = deque()
        cleaner = cleaner_for(
            model,
            self.ch_names,
            self.sfreq,
            allow_missing=True,
            regions=self._wanted,
            standardise=self.standardise,
            bads=self.bads,
            tell=remarks.append,
        )
        regions = find_regions(required(model.cortex).sites, self._wanted) if self._wanted else []
        same = np.equal.outer(self.current_names, model.current_names).astype(float)
        used = [model.ch_names[i] for i in (*model.artifact.sensors, *model.artifact.leads)]
        absent = [
            name for name, row in zip(used, _columns(used, self.ch_names), strict=True) if row < 0
        ]
        return ActiveModel(
            model,
            cleaner,
            None if model.current_names == self.current_names else same,
            absent,
            regions,
            remarks,
        )

    def swap(self, active: ActiveModel) -> None:
        """Use another model from the next chunk on. It may use only the first one's channels."""
        needed = Binding(self._first, active.model, Hints()).known
        if new := [self.ch_names[column] for column in needed if column not in self._scaled]:
            raise RtcleanError(
                f"That model also uses {listing(new)}, whose units were not worked out at the "
                "start. Restart rtclean with it."
            )
        if [region.name for region in active.regions] != self.region_names:
            raise RtcleanError("That model lacks some of the regions. Restart rtclean with it.")
        self.active = active

    def accept(self, source: Source) -> Consumer:
        """What to do with the samples of this connection."""
        model = self._first_model
        binding = Binding(source.description, model, self._hints)
        labels = binding.description.labels
        model.cleaner(
            labels + self.ch_names[self.n_published :],
            sfreq=binding.description.sfreq,
            allow_missing=True,
        )
        columns = None if labels == self._first.labels else _columns(self._first.labels, labels)
        conversion: Floats | None = None

        def settle() -> None:
            nonlocal conversion
            factors = binding.factors if columns is None else np.append(binding.factors, 1)[columns]
            own = self.factors[: self.n_published, 0]
            if np.isnan(own).any():
                own[:] = np.where(np.isnan(own), factors, own)
                if columns is None:
                    self._first = replace(self._first, channels=binding.description.channels)
            conversion = None if (factors == own).all() else factors / own

        def convert(data: Floats, stamps: Floats) -> None:
            self._process(data if columns is None else _pick(data, columns), conversion, stamps)

        return _checked(binding, settle, convert)

    def accept_aux(self, source: Source) -> Consumer:
        """What to do with the samples of a connection to the leads' stream."""
        aux, wanted = self._aux, self.ch_names[self.n_published :]
        assert aux is not None
        binding = Binding(source.description, self._first_model, self._hints, aux=True)
        columns = _columns(wanted, binding.description.labels)
        if (columns < 0).all():
            raise RtcleanError(
                f"{source.description.name!r} has none of the leads {listing(wanted)}. It has "
                f"{listing(binding.description.labels)}. Name the stream that the calibration used."
            )
        return _checked(
            binding,
            lambda: None,
            lambda data, stamps: aux.add(_pick(data * binding.factors, columns), stamps),
        )

    def _process(self, data: Floats, conversion: Floats | None, stamps: Floats) -> None:
        arrived, active = time.perf_counter(), self.active
        if conversion is not None:
            data = data * conversion
        if self._aux:
            data = np.hstack([data, self._aux.at(stamps)])
        raw = data.T * self.factors
        cleaned = active.cleaner.process(raw)
        clean = raw if self.bypass else cleaned
        self.clean_outlet.push((clean / self.factors)[: self.n_published].T, stamps)
        delay, age = time.perf_counter() - arrived, lsl.clock() - stamps[-1]

        currents = active.cleaner.artifact_currents
        if active.to_published is not None:
            currents = active.to_published @ currents
        if self._currents_outlet.has_readers():
            self._currents_outlet.push(currents.T, stamps)
        cortex = None
        if self._cortex_outlet:
            cortex = active.cleaner.cortical_currents(cleaned)
            self._cortex_outlet.push(cortex.T, stamps)
        self.n_samples += len(stamps)
        self._publish(Block(stamps, raw, clean, currents, delay, cortex, age))

    def close(self) -> None:
        """Take the outlets down, once their readers have had the last samples."""
        self.clean_outlet.close()
        self._currents_outlet.close()
        if self._cortex_outlet:
            self._cortex_outlet.close()


def _checked(binding: Binding, settle: Callable[[], None], consume: Consumer) -> Consumer:
    """Show the first samples to the binding, and hold them back while a unit is unknown."""
    held: list[tuple[Floats, Floats]] = []
    settled = False

    def checking(data: Floats, stamps: Floats) -> None:
        nonlocal settled
        if not binding.checked:
            binding.check(data, stamps)
        if not settled:
            held.append((data, stamps))
            if not binding.resolved:
                while held[-1][1][-1] - held[0][1][0] > LONGEST_HOLD and len(held) > 1:
                    del held[0]
                return
            settle()
            settled = True
            data, stamps = (np.concatenate(parts) for parts in zip(*held, strict=True))
            held.clear()
        consume(data, stamps)

    return checking


def _columns(wanted: list[str], available: list[str]) -> Indices:
    return np.array([-1 if column is None else column for column in locate(wanted, available)])


def _pick(data: Floats, columns: Indices) -> Floats:
    """These columns, with NaN for -1."""
    return np.where(columns < 0, np.nan, data[:, columns])
