"""The last seconds of a stream. Keeping them costs a copy; they are judged only when asked.

The samples lie in pages of half a second, which are only ever added to. So a view of the past stays
valid while the stream goes on, and depends on the samples alone: not on the chunks, nor on whether
anyone has asked before.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from rtclean.base.arrays import Floats, Mask
from rtclean.trust.features import OUTPUT, TAKEN, Frame, features, frame_of
from rtclean.trust.shares import band_shares, bin_shares
from rtclean.trust.spectra import N_BANDS, Scope

N_PAGES = 32  # from which each sensor's usual level is taken
#: Below it, a window is flagged. docs/results.md has how often that is right.
TRUSTED = 0.7


@dataclass(eq=False, slots=True)
class _Page:
    #: (2, n_rows, hop): the output, and what the cleaning took out. In memory a sample's rows lie
    #: together, so that a short chunk is quick to write.
    samples: Floats
    powers: Floats | None = None  # of the frame that ends with it, once they have been needed


@dataclass(eq=False)
class Recent:
    """A stream, up to a sample."""

    scope: Scope
    pages: tuple[_Page, ...]
    n_gone: int  # pages before the first
    n_samples: int
    is_usable: Mask  # (n_sensors,): neither marked bad nor left out, unless it is repaired

    def until(self, n_samples: int) -> "Recent":
        """As it was earlier within the latest chunk. Pages before that one's may have gone."""
        return self if n_samples == self.n_samples else replace(self, n_samples=n_samples)

    def window(self, n_times: int) -> Floats:
        """(2, n_sensors, n_times): the latest samples, of which there must be so many."""
        hop, stop = self.scope.hop, self.n_samples - self.n_gone * self.scope.hop
        first, skipped = divmod(stop - n_times, hop)
        return self._joined(self.pages[first : -(-stop // hop)])[..., skipped : skipped + n_times]

    def _joined(self, pages: tuple[_Page, ...]) -> Floats:
        return np.concatenate([page.samples for page in pages], axis=2)[:, self.scope.rows]

    @property
    def is_ready(self) -> bool:
        """Whether it has a whole window."""
        return self.n_samples >= 2 * self.scope.hop

    @cached_property
    def frame(self) -> Frame:
        return frame_of(self.scope, self.window(2 * self.scope.hop))

    @property
    def is_live(self) -> Mask:
        """The sensors that are usable, and have had a signal throughout the window."""
        return self.frame.is_sound & self.is_usable

    def features(self) -> Floats:
        """Of the sensors that are live."""
        n_full = self.n_samples // self.scope.hop - self.n_gone
        past = []
        for before, page in pairwise(self.pages[max(0, n_full - N_PAGES) : n_full]):
            if page.powers is None:
                frame = frame_of(self.scope, self._joined((before, page)))
                page.powers = np.where(frame.is_sound[:, None], frame.powers, np.nan)
            past.append(page.powers)
        return features(self.scope, self.frame, np.array(past), self.is_live)

    @cached_property
    def parts(self) -> Any:
        """(2, n_sensors, n_bins): the output's spectrum, split into artifact and the rest.

        A sensor that is not live has artifact alone, with at least a typical sensor's power.
        """
        live, spectrum = self.is_live, self.frame.spectrum.copy()
        bands, powers = np.ones((len(live), N_BANDS)), np.abs(spectrum) ** 2
        if live.any():
            bands[live] = band_shares(self.features())
        if not live.all():
            typical = np.median(powers[live], axis=0) if live.any() else 1
            spectrum[~live] = np.sqrt(np.maximum(powers[~live], typical))
        shares = bin_shares(self.scope, bands, powers)
        return np.sqrt([shares, 1 - shares]) * spectrum

    def trust(self, picks: Any = None, band: Any = None) -> float:
        """See `Cleaner.trust`."""
        chosen, named = self.scope.picked(picks)
        bins = self.scope.bins(band)
        if not self.is_ready or (named & ~self.is_live).any():
            return 0.0
        chosen = chosen & self.is_usable
        artifact, rest = np.sum(np.abs(self.parts[:, chosen][..., bins]) ** 2, axis=(1, 2))
        return float(rest / (artifact + rest + 1e-300))


class History:
    """Is fed consecutive chunks (n_rows, n_times), in SI units."""

    def __init__(self, scope: Scope, is_usable: Mask, keeps_chunks: bool = True) -> None:
        """Unless it `keeps_chunks`, it takes only the end of a long one."""
        self.scope, self._keeps_chunks = scope, keeps_chunks
        #: Up to the latest sample.
        self.recent = Recent(scope, (), 0, 0, is_usable)

    def feed(self, raw: Floats, clean: Floats, output: Floats, is_usable: Mask) -> None:
        """The same samples before and after cleaning, and as given out: filtered, or bypassed."""
        old, hop, n_times = self.recent, self.scope.hop, raw.shape[1]
        kept_from = old.n_samples + n_times * (not self._keeps_chunks)
        n_gone = max(old.n_gone, kept_from // hop - N_PAGES)
        pages, start = old.pages[n_gone - old.n_gone :], max(0, n_gone * hop - old.n_samples)
        with np.errstate(invalid="ignore", over="ignore"):
            while start < n_times:
                if not (filled := (old.n_samples + start) % hop):
                    pages += (_Page(np.empty((2, hop, len(raw)), np.float32).mT),)
                count = min(hop - filled, n_times - start)
                page = pages[-1].samples[..., filled : filled + count]
                own = slice(start, start := start + count)
                page[OUTPUT], page[TAKEN] = output[:, own], raw[:, own] - clean[:, own]
        self.recent = Recent(self.scope, pages, n_gone, old.n_samples + n_times, is_usable)
