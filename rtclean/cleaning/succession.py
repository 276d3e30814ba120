"""One model after another on the same stream, with the filters and the bypass that outlast them."""

import copy
from collections.abc import Callable, Sequence

import numpy as np

from rtclean.base.arrays import Floats
from rtclean.cleaning.chain import Chain
from rtclean.cleaning.filtering import Filtering
from rtclean.cleaning.lookahead import Stretch
from rtclean.cleaning.outages import Outages
from rtclean.cleaning.trusting import scope_of, usable
from rtclean.trust.history import History

#: Gives a better clean chunk from its first sample's number, the chunk, and the chain's output.
Revision = Callable[[int, Floats, Floats], Floats]


class Succession:
    """The output depends on the samples at which things change, and not on the chunks.

    If the chains look ahead, the last `delay` samples that came in have yet to come out.
    """

    def __init__(
        self,
        first: Chain,
        current_names: Sequence[str] | None = None,
        filtering: Filtering | None = None,
        reports: bool = False,
    ) -> None:
        """`current_names` are reported whichever model is in use. Those that it lacks are zero.

        With `reports` `latest` has `readings`, and its history holds all of the latest chunk.
        """
        self.current_names = list(current_names or first.artifact.current_names)
        self.n_rows, self.delay, self.n_samples = first.n_rows, first.delay, 0
        self.bypass = False  # the input goes out uncleaned, and the chain keeps up
        none, currents = np.zeros((first.n_rows, 0)), np.zeros((len(self.current_names), 0))
        #: What came out last, as it is with no bypass and no filters; and what waits.
        self.latest = self._waiting = Stretch(0, none, none, currents, None)
        self.cleaned: Floats = none  # the latest clean samples, after the filters
        #: Their input, and `unfiltered`, without any stimulator's pulses: what is to be measured.
        self.steady: tuple[Floats, Floats] = none, none
        self.filtering, self._reports = filtering, reports
        self._bypass_filtering: Filtering | None = None
        self.revise: Revision | None = None
        self._outages, scope = Outages(first.n_rows), scope_of(first, filtering)
        self._usable = first.channels, usable(first, scope)
        self.history = History(scope, self._usable[1], keeps_chunks=reports)
        self.begin(first)

    def begin(self, chain: Chain) -> None:
        """Switch to this chain from the next sample that comes in."""
        self._complete_waiting()
        self.chain, own = chain, chain.artifact.current_names
        self._sources = np.array([[name == each for each in own] for name in self.current_names])
        if self._reports or self.filtering:
            chain.report(self.n_samples, self._reports)

    def process(self, chunk: Floats) -> Floats:
        """Clean a chunk as `Chain.process` does, and then filter it."""
        chain, first = self.chain, self.n_samples
        clean = chain.process(chunk)
        if self.revise:
            clean = self.revise(first, chunk, clean)
        self.n_samples += chunk.shape[1]
        told = chain.pulses, chain.dues, chain.changes
        new = Stretch(first, chunk, clean, self._currents(), *told)
        if not self.delay:
            return self._given(new)
        both = self._waiting.joined(new)
        count = max(both.raw.shape[1] - self.delay, 0)
        both.clean[:, :count] += chain.late[:, chunk.shape[1] - count :]
        self._waiting = both.cut(count)
        return self._given(both.cut(0, count))

    def flush(self) -> Floats:
        """The samples that wait, cleaned with what has come so far."""
        self._complete_waiting()
        last, self._waiting = self._waiting, self._waiting.cut(self._waiting.raw.shape[1])
        return self._given(last.cut(0, last.raw.shape[1]))

    def _complete_waiting(self) -> None:
        if count := self._waiting.raw.shape[1]:
            self._waiting.clean[:] += self.chain.drained()[:, -count:]

    def _given(self, stretch: Stretch) -> Floats:
        self.latest, self.cleaned, self.steady = (
            stretch,
            stretch.clean,
            (stretch.raw, stretch.clean),
        )
        if (pulses := stretch.pulses) is not None:
            self.steady = stretch.raw - pulses, stretch.clean - self.chain.keeps_pulses * pulses
        if self.filtering:  # which would ring after a pulse
            output = self._filtered(self.filtering, *self.steady)
        else:
            output = np.array(stretch.raw, float) if self.bypass else self.cleaned
        if self._usable[0] is not self.chain.channels:
            self._usable = self.chain.channels, usable(self.chain, self.history.scope)
        self._outages.follow(stretch)
        self.history.feed(self.steady[0], self.steady[1], output, self._usable[1])
        return output

    def _filtered(self, filtering: Filtering, chunk: Floats, clean: Floats) -> Floats:
        """A decoder needs its filters in a bypass too. A copy of them then takes the input."""
        place = self.latest.first, self.latest.changes
        other = (self._bypass_filtering or copy.deepcopy(filtering)) if self.bypass else None
        self.cleaned, self._bypass_filtering = filtering.process(clean, *place), other
        return other.process(chunk, *place) if other else self.cleaned

    def cortical_currents(self, clean: Floats) -> Floats:
        """Of the latest clean samples; or of others, with the sensors as they are now."""
        outages, n_times = self._outages, clean.shape[1]
        if not n_times or n_times != self.cleaned.shape[1]:
            return self.chain.cortical_currents(clean, outages.bad)
        parts = [
            self.chain.cortical_currents(clean[:, s], bad) for s, bad in outages.parts(n_times)
        ]
        currents = parts[0] if len(parts) == 1 else np.hstack(parts)
        if outages.blank is not None:
            currents[:, outages.blank] = np.nan
        return currents

    @property
    def unfiltered(self) -> Floats:
        """The latest clean samples, before the filters."""
        return self.latest.clean

    @property
    def currents(self) -> Floats:
        """The artifact currents of the latest samples."""
        return self.latest.currents

    def _currents(self) -> Floats:
        is_same = self.chain.artifact.current_names == self.current_names
        return self.chain.currents if is_same else self._sources @ self.chain.currents
