"""The hot path: from a pulled chunk to the published one, in the reading thread.

A hop to the event loop would add a fifth to the latency, and let any slow coroutine delay it.
"""

import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rtclean.base.arrays import Floats, Indices
from rtclean.base.channels import listing, locate
from rtclean.cleaning.chain import Chain
from rtclean.cleaning.cleaner import Cleaner
from rtclean.cleaning.succession import AT_ONCE, Handover, Succession, gentle
from rtclean.cortex.regions import Region, find_regions
from rtclean.errors import RtcleanError, required
from rtclean.io.description import Channel, Description
from rtclean.io.hints import Hints
from rtclean.learning.lineage import CURRENT_NAMES
from rtclean.live import lsl
from rtclean.live.hub import Hub
from rtclean.live.mailbox import Block, NamedModel
from rtclean.live.outlets import Outlets
from rtclean.live.setup import Setup
from rtclean.live.sources.binding import Binding
from rtclean.live.sources.leads import AuxLeads
from rtclean.live.sources.link import Consumer
from rtclean.live.sources.source import Source
from rtclean.model.matching import chain_for, filtering_for

LONGEST_HOLD = 60.0  # s of flat samples that are kept while their unit is unknown


@dataclass(frozen=True, eq=False)
class ActiveModel:
    """A model at work. It is replaced whole, between two chunks."""

    named: NamedModel
    bads: list[str]
    chain: Chain
    used: set[str]  # its sensors and leads, as the stream names them
    absent: list[str]  # channels that it would use, and the stream lacks
    regions: list[Region]
    remarks: deque[str]  # of the chain, on how the data fit, until the watcher takes them


class Pipeline:
    """The first connection fixes the channels and units; later ones are converted to them.

    So the outlets stay up, and the cleaner keeps its state, whatever the source does.
    """

    def __init__(self, named: NamedModel, first: Description, setup: Setup, hub: Hub) -> None:
        self.setup, self._hub, self._first_model, model = setup, hub, named, named.model
        binding = self._bind(first)
        self._first, self.n_published = binding.description, len(first.channels)
        self._aux_channels = _aux_channels(named, self._first) if setup.with_aux else ()
        self._aux = AuxLeads(len(self._aux_channels)) if setup.with_aux else None
        self.ch_names = self._first.labels + [channel.label for channel in self._aux_channels]
        self.factors: Floats = np.append(binding.factors, np.ones(len(self._aux_channels)))[:, None]
        #: The rows that are in SI units.
        self.scaled = {*binding.known, *range(self.n_published, len(self.ch_names))}
        self.sfreq = self._first.sfreq
        self.current_names = CURRENT_NAMES if setup.adapts else model.current_names
        self.active = self._prepared(named, setup.hints.bads)
        self.region_names = [region.name for region in self.active.regions]
        self.filters, filtering = model.filters, filtering_for(model, self.active.chain)
        self.succession = Succession(self.active.chain, self.current_names, filtering, reports=True)
        self._cleaner = Cleaner(lambda: self.succession)
        self._between = threading.Lock()  # two chunks
        self._last_stamp: float | None = None
        self._n_changes = self.n_samples = 0

        exact = first.format in ("float32", "int8", "int16")
        self._first = replace(self._first, format="float32" if exact else "double64")
        self._outlets = Outlets(setup.naming, model.method, model.filters)
        self.clean_outlet = self._outlets.open(self.clean_description)
        unit = "A m" if model.cortex else "volts"
        self._currents_outlet = self._side_outlet("currents", self.current_names, unit)
        self._quality_outlet = self._outlets.open(self.quality_description)
        self.artifacts_outlet = self._outlets.open(self._outlets.artifacts_description(self._first))
        self._cortex_outlet = None
        if setup.regions:
            unit = "none" if setup.standardise else unit
            self._cortex_outlet = self._side_outlet("cortex", self.region_names, unit)
        hub.set_rate(self.sfreq)
        self._announce(AT_ONCE, self._place())

    @property
    def raw_description(self) -> Description:
        """Of `Block.raw` divided by `factors`: the source's channels, then any aux leads."""
        return replace(self._first, channels=self._first.channels + self._aux_channels)

    @property
    def clean_description(self) -> Description:
        return self._outlets.clean_description(self._first)

    @property
    def quality_description(self) -> Description:
        return self._outlets.quality_description(self._first)

    def quality_rows(self, block: Block) -> Floats:
        """(n_readings, n) as `NAME-quality` has them."""
        count = self.n_published
        return np.array([np.append(r.quality[:count], r.disturbances) for _, r in block.readings])

    def _side_outlet(self, suffix: str, names: list[str], unit: str) -> lsl.Outlet:
        outlets = self._outlets
        return outlets.open(outlets.side_description(self._first, suffix, "Currents", names, unit))

    def _bind(self, description: Description) -> Binding:
        setup, first = self.setup, self._first_model
        spares = setup.adapts or bool(first.model.filters)
        return Binding(description, first, setup.hints, with_spares=spares)

    # Changes

    def prepare(self, named: NamedModel, bads: Sequence[str]) -> ActiveModel:
        """Check that a model can follow the first, and make it ready. That takes a moment."""
        if named.model.filters != self.filters:
            raise RtcleanError(
                f"That model has other filters ({named.model.filters}) than the stream "
                f"({self.filters}), which a decoder relies on. Restart rtclean with it."
            )
        active = self._prepared(named, bads)
        filtering_for(named.model, active.chain)  # the reference must not be left out
        needed = Binding(self.raw_description, named, Hints()).known
        if new := [self.ch_names[column] for column in needed if column not in self.scaled]:
            raise RtcleanError(
                f"That model also uses {listing(new)}, whose units were not worked out at the "
                "start. Restart rtclean with it."
            )
        if [region.name for region in active.regions] != self.region_names:
            raise RtcleanError("That model lacks some of the regions. Restart rtclean with it.")
        _ = named.model.hash  # worked out here, and not in the event loop
        return active

    def _prepared(self, named: NamedModel, bads: Sequence[str]) -> ActiveModel:
        model, wanted, remarks = named.model, self.setup.regions, deque[str]()
        chain = chain_for(
            *(model, self.ch_names, self.sfreq, True, wanted, self.setup.standardise, bads),
            tell=remarks.append,
        )
        regions = find_regions(required(model.cortex).sites, wanted) if wanted else []
        used = [model.ch_names[i] for i in (*model.artifact.sensors, *model.artifact.leads)]
        rows = _columns(used, self.ch_names)
        absent = [name for name, row in zip(used, rows, strict=True) if row < 0]
        present = {self.ch_names[row] for row in rows if row >= 0}
        return ActiveModel(named, list(bads), chain, present, absent, regions, remarks)

    def hand_over(self, active: ActiveModel, gently: bool) -> None:
        """Use a prepared model from the next chunk on. Call it from the event loop."""
        handover = gentle(active.chain.artifact, self.sfreq) if gently else AT_ONCE
        with self._between:
            self.succession.begin(active.chain, handover)
            self.active, place = active, self._place()
        self._announce(handover, place)

    def set_bypass(self, bypass: bool) -> None:
        """The same."""
        with self._between:
            self.succession.bypass, place = bypass, self._place()
        how = "filtered, and not cleaned" if self.filters else "as it is"
        message = f"Bypass: the input is published {how}." if bypass else "Cleaning resumed."
        self._hub.emit("bypass", message, on=bypass, **place)

    def _place(self) -> dict[str, Any]:
        """Of a change among the samples, by which `rerun.py` repeats it."""
        self._n_changes += 1
        n_samples = self.succession.n_samples
        return {"change": self._n_changes - 1, "sample": n_samples, "after": self._last_stamp}

    def _announce(self, handover: Handover, place: dict[str, Any]) -> None:
        named, bads = self.active.named, self.active.bads
        message = f"Now using {named.name} ({named.model.hash})"
        if named.is_typical:
            message = "Still learning: a typical head" + ", at this size" * bool(place["sample"])
        details: dict[str, Any] = {
            "name": named.name,
            "hash": named.model.hash,
            "learning": named.is_typical,
        }
        details |= {"bads": bads, **handover._asdict(), **place}
        self._hub.publish(named)
        self._hub.emit(
            "model", message + f", without {listing(bads)}" * bool(bads) + ".", **details
        )

    # Samples

    def accept(self, source: Source) -> Consumer:
        """What to do with the samples of this connection."""
        model, binding = self._first_model.model, self._bind(source.description)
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
        binding = Binding(source.description, self._first_model, self.setup.hints, aux=True)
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
        arrived, succession = time.perf_counter(), self.succession
        if conversion is not None:
            data = data * conversion
        if self._aux:
            data = np.hstack([data, self._aux.at(stamps)])
        raw = data.T * self.factors
        with self._between:
            clean, self._last_stamp = self._cleaner.process(raw), float(stamps[-1])
            self.clean_outlet.push((clean / self.factors)[: self.n_published].T, stamps)
            delay, age = time.perf_counter() - arrived, lsl.clock() - stamps[-1]
            currents, cortex = succession.currents, None
            if self._cortex_outlet:
                cortex = succession.cortical_currents(succession.cleaned)
                self._cortex_outlet.push(cortex.T, stamps)
        if self._currents_outlet.has_readers():
            self._currents_outlet.push(currents.T, stamps)
        readings = [(stamps[r.sample - 1 - self.n_samples], r) for r in succession.readings]
        unfiltered = succession.unfiltered if succession.filtering else None
        block = Block(stamps, raw, clean, currents, delay, cortex, age, (), readings, unfiltered)
        if readings and self._quality_outlet.has_readers():
            self._quality_outlet.push(self.quality_rows(block), block.quality_stamps)
        self.n_samples += len(stamps)
        self._hub.publish(block)

    def close(self) -> None:
        self._outlets.close()


def _aux_channels(named: NamedModel, main: Description) -> tuple[Channel, ...]:
    """The model's leads that the main stream lacks."""
    model, leads = named.model, named.model.artifact.leads.tolist()
    found = locate([model.ch_names[i] for i in leads], main.labels)
    if not (absent := [i for i, column in zip(leads, found, strict=True) if column is None]):
        raise RtcleanError(
            f"The model needs no EOG or ECG lead that {main.name!r} lacks. Leave out --aux, "
            "or calibrate with it."
        )
    return tuple(Channel(model.ch_names[i], model.ch_types[i].upper(), "volts") for i in absent)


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
