"""Record a calibration from a live stream while the participant follows cues."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rtclean.base.arrays import Floats
from rtclean.base.channels import type_from_name
from rtclean.errors import RtcleanError
from rtclean.io.description import Description
from rtclean.io.hints import Hints
from rtclean.io.reading import use_scanner
from rtclean.io.resolving import resolve
from rtclean.io.samples import Stream
from rtclean.io.scaling import in_si_units
from rtclean.io.streamed import declared_kind, opened
from rtclean.io.units import SI_UNITS, unit_name
from rtclean.live import lsl
from rtclean.live.sources.amended import as_leads
from rtclean.live.sources.inlet import Wanted
from rtclean.live.sources.leads import AuxLeads
from rtclean.live.sources.link import Consumer, Link
from rtclean.live.sources.source import Source
from rtclean.live.threads import cancel

FRAME_TIME = 1 / 30  # s
TRIAL_TIME = 2.0  # s after which a recording that cannot serve is ended
PATIENCE = 30.0  # s without samples after which the recording ends with what it has


@dataclass(frozen=True)
class Cue:
    """`target` gives, for the seconds since the cue began, where to look: x and y from -1 to 1."""

    name: str
    text: str
    share: float  # of the whole duration
    target: Callable[[float], tuple[float, float] | None]


def _side(time: float) -> float:
    return (0.0, -1.0, 0.0, 1.0)[int(time) % 4]


CUES = [
    Cue("rest", "Sit still and look at the dot.", 0.2, lambda t: (0, 0)),
    Cue(
        "blink",
        "Blink once each time the dot vanishes.",
        0.25,
        lambda t: (0, 0) if t % 2 < 1.6 else None,
    ),
    Cue(
        "sideways",
        "Keep your head still. Look at the dot as it jumps.",
        0.2,
        lambda t: (_side(t), 0),
    ),
    Cue(
        "up-down",
        "Keep your head still. Look up and down with the dot.",
        0.2,
        lambda t: (0, _side(t)),
    ),
    Cue("follow", "Follow the dot with your eyes.", 0.15, lambda t: (np.sin(2 * t), np.sin(3 * t))),
]

#: Shown the cue, its target, the share of the recording that is done, and any trouble.
Screen = Callable[[Cue, tuple[float, float] | None, float, str], None]


class Capture:
    """Cues follow the samples, so they pause when the stream does."""

    def __init__(self, stream: Wanted, hints: Hints, aux: str | None) -> None:
        self._hints = hints
        self._link = Link(stream, lambda *_: None)
        self._aux_link = Link(Wanted(aux, leads=True), lambda *_: None, as_leads) if aux else None
        self._descriptions: dict[Link, Description] = {}
        self._aux: AuxLeads | None = None
        self._chunks: list[tuple[Floats, Floats]] = []
        self._markers: list[tuple[float, str]] = []
        self._count = 0

    async def run(self, duration: float, wait: float, screen: Screen) -> None:
        """Record until the cues are over, the stream stays away, or the task is cancelled."""
        tasks = []
        try:
            if self._aux_link:
                source = await self._aux_link.find(wait)
                self._aux = AuxLeads(len(source.description.channels))
                self._describe(self._aux_link, source)
                tasks.append(asyncio.create_task(self._aux_link.follow(source, self._accept_aux)))
            source = await self._link.find(wait)
            sfreq = self._describe(self._link, source).sfreq
            tasks.append(asyncio.create_task(self._link.follow(source, self._accept)))
            await self._cue(duration, sfreq, screen, tasks)
        finally:
            await cancel(*tasks)

    async def _cue(
        self, duration: float, sfreq: float, screen: Screen, tasks: list[asyncio.Task[None]]
    ) -> None:
        ends = duration * np.cumsum([cue.share for cue in CUES])
        cue, count, heard, time, tried = None, 0, lsl.clock(), 0.0, False
        while time < duration and lsl.clock() - heard < PATIENCE:
            for task in (await asyncio.wait(tasks, timeout=FRAME_TIME))[0]:
                task.result()
            if self._count > count:
                count, heard = self._count, lsl.clock()
                time = count / sfreq if sfreq else self._chunks[-1][1][-1] - self._chunks[0][1][0]
            if time > TRIAL_TIME and not tried:
                tried = True
                self._try_out()
            index = min(int(np.searchsorted(ends, time, "right")), len(CUES) - 1)
            if count and CUES[index] is not cue:
                cue = CUES[index]
                self._markers.append((float(self._chunks[-1][1][-1]), cue.name))
            since = time - ends[index] + duration * CUES[index].share
            trouble = "" if self._link.state == "running" else self._link.message
            screen(CUES[index], CUES[index].target(since), min(time / duration, 1.0), trouble)

    def _try_out(self) -> None:
        """Spare the participant a minute whose units would be refused afterwards."""
        recorded = self.stream()
        assert recorded is not None
        found = opened(Stream(*recorded[:3]))
        if self._hints.scanner:
            use_scanner(found.raw.info, self._hints.scanner)
        resolve(found.raw.info)
        in_si_units(found, Hints(units=self._hints.units), recorded[0].name)

    def _describe(self, link: Link, source: Source) -> Description:
        hints = self._hints if link is self._link else Hints()
        description = hints.named(source.description)
        kinds = [
            type_from_name(ch.label) or declared_kind(ch, description)
            for ch in description.channels
        ]
        units = [ch.unit for ch in description.channels]
        for index, kind in enumerate(kinds):
            if (
                kind in SI_UNITS
                and (factor := self._hints.factor(kind))
                and (link is self._link or not units[index])
            ):
                units[index] = unit_name(factor, kind)
        description = description.with_channels(type=kinds, unit=units)
        first = self._descriptions.setdefault(link, description)
        if (first.channels, first.sfreq) != (description.channels, description.sfreq):
            raise RtcleanError(f"{link.address!r} came back with other channels. Restore them.")
        return description

    def _accept_aux(self, source: Source) -> Consumer:
        assert self._aux_link is not None
        assert self._aux is not None
        self._describe(self._aux_link, source)
        return self._aux.add

    def _accept(self, source: Source) -> Consumer:
        self._describe(self._link, source)

        def keep(data: Floats, stamps: Floats) -> None:
            self._chunks.append(
                (np.hstack([data, self._aux.at(stamps)]) if self._aux else data.copy(), stamps)
            )
            self._count += len(stamps)

        return keep

    def stream(self) -> tuple[Description, Floats, Floats, list[tuple[float, str]]] | None:
        """All that has been recorded, if anything: description, samples, stamps and cues."""
        if not (chunks := list(self._chunks)):
            return None
        main = self._descriptions[self._link]
        leads = self._descriptions[self._aux_link].channels if self._aux_link else ()
        data, stamps = (np.concatenate(parts) for parts in zip(*chunks, strict=True))
        return replace(main, channels=main.channels + leads), data, stamps, self._markers
