"""One model after another on the same stream, with no step where they change."""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rtclean.base.arrays import Floats
from rtclean.cleaning.artifact import ArtifactFilter
from rtclean.cleaning.chain import Chain
from rtclean.cleaning.filtering import Filtering
from rtclean.cleaning.quality import Reading

FADE = 0.5  # s
#: s that a new chain runs unheard: for its first look at the data, or to learn their offsets.
WARM_UP, WARM_UP_WITH_OFFSETS = 0.5, 2.0


class Handover(NamedTuple):
    """In samples."""

    warm_up: int
    fade: int


AT_ONCE = Handover(0, 0)


def gentle(artifact: ArtifactFilter, sfreq: float) -> Handover:
    """For a filter that is to take over with no step."""
    has_offsets = artifact.tracking and artifact.tracking.has_offsets
    warm_up = WARM_UP_WITH_OFFSETS if has_offsets else WARM_UP
    return Handover(round(warm_up * sfreq), round(FADE * sfreq))


class Succession:
    """The output depends on the samples at which chains begin, and not on the chunks."""

    def __init__(
        self,
        first: Chain,
        current_names: Sequence[str] | None = None,
        filtering: Filtering | None = None,
        reports: bool = False,
    ) -> None:
        """`current_names` are reported whichever model is at work. Those that it lacks are zero.

        With `reports` it gives `readings`.
        """
        self.current_names = list(current_names or first.artifact.current_names)
        self.n_rows, self.n_samples = first.n_rows, 0
        self.bypass = False  # the input goes out uncleaned, and the chains keep up
        #: The latest chunk as it is without a bypass: before the filters, and after them.
        self.unfiltered: Floats = np.zeros((first.n_rows, 0))
        self.cleaned: Floats = self.unfiltered
        self.readings: list[Reading] = []  # of the latest chunk
        self.filtering, self._reports = filtering, reports or bool(filtering)
        self._bypass_filtering: Filtering | None = None
        self._old: Chain | None = None
        self._blend: tuple[Chain, Floats] | None = None  # of the latest chunk: the new one's shares
        self.begin(first, AT_ONCE)

    @property
    def heard(self) -> Chain:
        """The chain that the output mostly comes from now."""
        is_warming = self.n_samples - self._begun <= self._handover.warm_up
        return self._old if self._old and is_warming else self._new

    def begin(self, chain: Chain, handover: Handover) -> None:
        """From the next sample on."""
        self._old = self.heard if any(handover) else None
        self._new: Chain = chain
        self._handover: Handover = handover
        self._begun: int = self.n_samples
        if self._old:
            chain.inherit(self._old)
        if self._reports:
            chain.report(self.n_samples)

    def process(self, chunk: Floats) -> Floats:
        """As `Chain.process`, and then through the filters."""
        clean, self._blend = self._new.process(chunk), None
        self.n_samples, self.readings = self.n_samples + chunk.shape[1], self._new.readings
        if old := self._old:
            (warm_up, fade), age = self._handover, self.n_samples - self._begun
            shares = ((np.arange(age - chunk.shape[1], age) + 1 - warm_up) / (fade + 1)).clip(0, 1)
            clean, self._blend = _blended(old.process(chunk), clean, shares), (old, shares)
            self._old = old if age < warm_up + fade else None
            pairs = zip(old.readings, self.readings, strict=True)
            self.readings = [b if b.sample > self._begun + warm_up else a for a, b in pairs]
        self.unfiltered = self.cleaned = clean
        if self.filtering:
            return self._filtered(chunk, self.filtering)
        return np.array(chunk, float) if self.bypass else clean

    def _filtered(self, chunk: Floats, filtering: Filtering) -> Floats:
        """A decoder needs its filters in a bypass too. A copy of them then takes the input."""
        place = self.n_samples - chunk.shape[1], self._new.changes
        other = (self._bypass_filtering or copy.deepcopy(filtering)) if self.bypass else None
        self.cleaned, self._bypass_filtering = filtering.process(self.unfiltered, *place), other
        return other.process(chunk, *place) if other else self.cleaned

    @property
    def currents(self) -> Floats:
        """Of the latest chunk."""
        if not self._blend:
            return self._named(self._new)
        return _blended(self._named(self._blend[0]), self._named(self._new), self._blend[1])

    def _named(self, chain: Chain) -> Floats:
        if (own := chain.artifact.current_names) == self.current_names:
            return chain.currents
        currents = np.zeros((len(self.current_names), (given := chain.currents).shape[1]))
        for name, row in zip(own, given, strict=True):
            if name in self.current_names:
                currents[self.current_names.index(name)] = row
        return currents

    def cortical_currents(self, clean: Floats) -> Floats:
        """As `Chain.cortical_currents`."""
        if not self._blend or len(self._blend[1]) != clean.shape[1]:
            return self.heard.cortical_currents(clean)
        old, shares = self._blend
        return _blended(old.cortical_currents(clean), self._new.cortical_currents(clean), shares)


def _blended(old: Floats, new: Floats, shares: Floats) -> Floats:
    """What both pass through stays exactly as it is."""
    with np.errstate(invalid="ignore"):
        mixed = np.where(old == new, new, (1 - shares) * old + shares * new)
    return np.where(shares == 0, old, np.where(shares == 1, new, mixed))
