"""How the cleaning of a whole recording went."""

from collections import Counter
from itertools import compress
from typing import Any

import numpy as np

from rtclean.base.arrays import Floats
from rtclean.cleaning.checking import Channels
from rtclean.cleaning.succession import Succession
from rtclean.errors import RtcleanError, warn
from rtclean.live.health.episodes import Episode, Episodes
from rtclean.live.health.vitals import Vitals
from rtclean.live.mailbox import Block
from rtclean.model.contents import Contents

TRIAL_TIME = 10.0  # s after which a recording in a wrong unit is given up
MOSTLY = 0.25  # of the time: a channel that is bad for longer is marked, and spoils no trial
MOST_NAMED = 12  # faulty channels


class Tally:
    """An observer for `CleanedRaw`. It refuses a recording in a wrong unit, which stays unclean."""

    def __init__(self, raw: Any) -> None:
        self._names, self._sfreq, self._n_times = raw.ch_names, raw.info["sfreq"], raw.n_times
        self._channels: Channels | None = None
        self._faults: Counter[str] = Counter()
        self._count, self._unreferenced = 0, False
        self._blinks: list[float] = []
        self._episodes, self._ended = Episodes(), list[Episode]()
        self._has_fitted = False

    def __call__(self, raw: Floats, succession: Succession, model: Contents) -> None:
        chain = succession.chain
        if not self._channels:
            self._vitals = Vitals(self._names, succession.current_names, self._sfreq, True)
        if chain.channels is not self._channels:
            self._channels = channels = chain.channels
            self._vitals.adopt(model, list(compress(channels.names, channels.is_bad)))
        stamps = (self._count + np.arange(raw.shape[1])) / self._sfreq
        events = self._vitals.examine(
            Block(stamps, raw, succession.unfiltered, succession.currents, 0.0),
            not succession.bypass,
        )
        self._blinks += [event.time for event in events if event.kind == "blink"]
        for reading in chain.readings:
            self._ended += self._episodes.examine(reading)[1]
        self._unreferenced |= bool(succession.filtering and not succession.filtering.has_reference)
        self._faults.update({self._names[row]: len(stamps) for row in chain.faulty_rows})
        self._count += len(stamps)
        if not ((misfit := chain.misfit) and misfit.kind == "unit"):
            self._has_fitted = True
        elif not self._has_fitted and self._count >= min(TRIAL_TIME * self._sfreq, self._n_times):
            raise RtcleanError(misfit.message)
        if self._count == self._n_times and self._vitals.misfit:
            warn(self._vitals.misfit)
        if self._count == self._n_times and self._unreferenced:
            warn("At times all channels of the reference are bad, and the EEG keeps its own.")

    def annotate(self, cleaned: Any) -> list[str]:
        """Mark blinks, bad stretches and bad channels in the recording, and say so."""
        spans = [
            (each.kind, each.row, each.start, each.stop or self._count)
            for each in (*self._ended, *self._episodes.open.values())
        ]
        spoilt: Counter[int | None] = Counter()
        for _, row, start, stop in spans:
            spoilt[row] += stop - start
        lost = {row for row, n in spoilt.items() if row is not None and n > MOSTLY * self._count}
        bads = [
            name for row in sorted(lost) if (name := self._names[row]) not in cleaned.info["bads"]
        ]
        cleaned.info["bads"] += bads
        covered = np.zeros(self._count, bool)
        marks: list[tuple[float, float, str, tuple[str, ...]]] = [
            (time, 0.0, "blink", ()) for time in self._blinks
        ]
        for kind, row, start, stop in spans:
            if row not in lost:
                covered[start:stop], names = True, () if row is None else (self._names[row],)
                marks.append(
                    (start / self._sfreq, (stop - start) / self._sfreq, f"BAD_{kind}", names)
                )
        if marks:
            onsets, *rest = zip(*marks, strict=True)
            cleaned.annotations.append(cleaned.first_time + np.array(onsets), *rest)
        found = f"Marked {covered.mean():.0%} of the time as BAD, and {len(self._blinks)} blinks."
        if sum(kind == "BAD_sensors" for _, _, kind, _ in marks) > len(spans) / 2:
            found += " Most is on single channels, which `remove` sensors would mend."
        return [found, *[f"Marked as bad channels: {', '.join(bads)}."] * bool(bads)]

    def findings(self) -> list[str]:
        """How much blink stays, and which channels were faulty."""
        left, shares = self._vitals.blink_left, self._faults.most_common()
        blinks = f"{len(self._blinks)} blinks were found, too few to say how much of one stays."
        if left is not None:
            blinks = f"Of the mean of {len(self._blinks)} blinks, {left:.0%} stays."
        faulty = [f"{name} {max(n / self._count, 0.01):.0%}" for name, n in shares[:MOST_NAMED]]
        faulty += [f"and {len(shares) - MOST_NAMED} more"] * (len(shares) > MOST_NAMED)
        if not faulty:
            return [blinks, "No channel was bad."]
        return [
            blinks,
            f"Bad, and so unused for this share of the time: {', '.join(faulty)}.",
        ]
