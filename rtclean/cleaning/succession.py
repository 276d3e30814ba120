"""One model after another on the same stream, with the filters and the bypass that outlast them."""

import copy
from collections.abc import Callable, Sequence

import numpy as np

from rtclean.base.arrays import Floats
from rtclean.cleaning.chain import Chain
from rtclean.cleaning.filtering import Filtering

#: Gives a better clean chunk from its first sample's number, the chunk, and the chain's output.
Revision = Callable[[int, Floats, Floats], Floats]


class Succession:
    """The output depends on the samples at which things change, and not on the chunks."""

    def __init__(
        self,
        first: Chain,
        current_names: Sequence[str] | None = None,
        filtering: Filtering | None = None,
        reports: bool = False,
    ) -> None:
        """`current_names` are reported whichever model is in use. Those that it lacks are zero.

        With `reports` its chains give `readings`.
        """
        self.current_names = list(current_names or first.artifact.current_names)
        self.n_rows, self.n_samples = first.n_rows, 0
        self.bypass = False  # the input goes out uncleaned, and the chain keeps up
        #: The latest chunk as it is without a bypass: before the filters, and after them.
        self.unfiltered: Floats = np.zeros((first.n_rows, 0))
        self.cleaned: Floats = self.unfiltered
        #: Its input, and `unfiltered`, without any stimulator's pulses: what is to be measured.
        self.steady: tuple[Floats, Floats] = self.unfiltered, self.unfiltered
        self.filtering, self._reports = filtering, reports or bool(filtering)
        self._bypass_filtering: Filtering | None = None
        self.revise: Revision | None = None
        self.begin(first)

    def begin(self, chain: Chain) -> None:
        """From the next sample on."""
        self.chain = chain
        if self._reports:
            chain.report(self.n_samples)

    def process(self, chunk: Floats) -> Floats:
        """As `Chain.process`, and then through the filters."""
        self.unfiltered = self.cleaned = self.chain.process(chunk)
        if self.revise:
            self.unfiltered = self.cleaned = self.revise(self.n_samples, chunk, self.cleaned)
        self.n_samples += chunk.shape[1]
        self.steady = chunk, self.unfiltered
        if (pulses := self.chain.pulses) is not None:
            self.steady = chunk - pulses, self.unfiltered - self.chain.keeps_pulses * pulses
        if self.filtering:  # which would ring after a pulse
            return self._filtered(self.filtering, *self.steady)
        return np.array(chunk, float) if self.bypass else self.cleaned

    def _filtered(self, filtering: Filtering, chunk: Floats, clean: Floats) -> Floats:
        """A decoder needs its filters in a bypass too. A copy of them then takes the input."""
        place = self.n_samples - chunk.shape[1], self.chain.changes
        other = (self._bypass_filtering or copy.deepcopy(filtering)) if self.bypass else None
        self.cleaned, self._bypass_filtering = filtering.process(clean, *place), other
        return other.process(chunk, *place) if other else self.cleaned

    @property
    def currents(self) -> Floats:
        """Of the latest chunk."""
        own, given = self.chain.artifact.current_names, self.chain.currents
        if own == self.current_names:
            return given
        currents = np.zeros((len(self.current_names), given.shape[1]))
        for name, row in zip(own, given, strict=True):
            if name in self.current_names:
                currents[self.current_names.index(name)] = row
        return currents
