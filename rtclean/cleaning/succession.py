"""One model after another on the same stream, with no step where they change."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rtclean.base.arrays import Floats
from rtclean.cleaning.artifact import ArtifactFilter
from rtclean.cleaning.chain import Chain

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

    def __init__(self, first: Chain, current_names: Sequence[str] | None = None) -> None:
        """`current_names` are reported whichever model is at work. Those that it lacks are zero."""
        self.current_names = list(current_names or first.artifact.current_names)
        self.n_rows, self.n_samples = first.n_rows, 0
        self.bypass = False  # the input goes out as it is, and the chains keep up
        self.cleaned: Floats = np.zeros((first.n_rows, 0))  # the latest chunk, bypassed or not
        self._new, self._handover, self._begun = first, AT_ONCE, 0
        self._old: Chain | None = None
        self._blend: tuple[Chain, Floats] | None = None  # of the latest chunk: the new one's shares

    @property
    def heard(self) -> Chain:
        """The chain that the output mostly comes from now."""
        is_warming = self.n_samples - self._begun <= self._handover.warm_up
        return self._old if self._old and is_warming else self._new

    def begin(self, chain: Chain, handover: Handover) -> None:
        """From the next sample on."""
        self._old = self.heard if any(handover) else None
        self._new, self._handover, self._begun = chain, handover, self.n_samples

    def process(self, chunk: Floats) -> Floats:
        """As `Chain.process`."""
        clean, self._blend = self._new.process(chunk), None
        self.n_samples += chunk.shape[1]
        if old := self._old:
            (warm_up, fade), age = self._handover, self.n_samples - self._begun
            shares = ((np.arange(age - chunk.shape[1], age) + 1 - warm_up) / (fade + 1)).clip(0, 1)
            clean, self._blend = _blended(old.process(chunk), clean, shares), (old, shares)
            self._old = old if age < warm_up + fade else None
        self.cleaned = clean
        return np.array(chunk, float) if self.bypass else clean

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
