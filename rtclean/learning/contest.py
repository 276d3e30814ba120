"""Which of two filters errs less, on data that neither was fitted to and whose truth is unknown.

The data are brain b and artifact a, and a filter subtracts â. Its clean output has the power

    |b + a − â|² = |b|² + |a − â|² − 2 b·â.

The first term is the same for both filters, and the second is the error. The last is what the
filter takes of the brain. It is measured as in Stein's risk estimate: a little more signal like the
brain's is added, and the part of it that is subtracted shows. So a filter cannot win by removing
everything.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from rtclean.base.arrays import Floats, Mask
from rtclean.inference.signals import against_average, zero_phase

BAND = 1.0, 20.0  # Hz
BLOCK = 0.5  # s: about one blink, and one independent measurement
PROBE = 0.3  # of the brain's signal
QUIET = 0.6  # of the time: the rest may hold what the filters have left of a blink
EVENT = 0.5  # of the brain's power: a block from which more is removed holds a blink or a glance
OUTSIZE = 2.0  # times the median event's power: no block counts for more, or it would decide
#: A block counts half if what no eye or heart can make has so many times the power that it has in
#: the calmest quarter of the history.
DISTURBED = 5.0
AT_REST = 0.1  # of the brain's power: the scale of a gain where there is no artifact to remove

Filter = Callable[[Floats], Floats]  # cleans from a fresh state


@dataclass(frozen=True)
class Outcome:
    """For the new filter."""

    gain: float  # by which it errs less, as a share of the artifact's power
    uncertainty: float  # the standard error of that
    n_events: float  # undisturbed blocks from which it removed much


@dataclass(frozen=True, eq=False)
class Trial:
    """Filters are compared on the end of a stream's history."""

    history: Floats  # (n_sensors, n_times), in units of the sensors' spread
    n_cleaned: int  # its last samples
    n_counted: int  # the last of those; the earlier ones let the filters settle
    is_eeg: Mask
    sfreq: float

    def compare(self, old: Filter, new: Filter, fields: Floats) -> Outcome:
        """`fields` (n_sensors, n) are those that the new filter subtracts."""
        data = self.history[:, -self.n_cleaned :]
        outputs = [old(data), new(data)]
        probe = self._probe(outputs)
        raw, shown, *cleans = (self._blocks(part) for part in (data, probe, *outputs))
        risks = []
        for each, clean in zip((old, new), cleans, strict=True):
            taken = shown + clean - self._blocks(each(data + probe))
            risks.append(_power(clean, clean) + 2 / PROBE**2 * _power(shown, taken))

        counted = slice(-(self.n_counted // self._size), None)
        usual = np.median(_power(cleans[1], cleans[1]))
        removals = np.array([_power(raw - clean, raw - clean)[counted] for clean in cleans])
        weights, removed = self._calm(fields)[counted], removals.max(axis=0)
        if (events := removed[removed > EVENT * usual]).size:
            weights /= np.maximum(1, removed / (OUTSIZE * np.median(events)))
        scale = np.mean(weights * removed) + AT_REST * usual + 1e-30
        gains = weights * (risks[0] - risks[1])[counted] / scale
        n_events = float(weights @ (removals[1] > EVENT * usual))
        return Outcome(gains.mean(), gains.std() / np.sqrt(len(gains)), n_events)

    @property
    def _size(self) -> int:
        return round(BLOCK * self.sfreq)

    def _blocks(self, values: Floats) -> Floats:
        """(n_sensors, n_blocks, size), in the band."""
        values = zero_phase(against_average(filled(values), self.is_eeg), self.sfreq, *BAND)
        return values[:, values.shape[1] % self._size :].reshape(len(values), -1, self._size)

    def _probe(self, outputs: list[Floats]) -> Floats:
        """The quiet stretches of a clean signal, backwards: like the brain's, and independent.

        It is the signal that is louder there, since the other may lack some of the brain.
        """
        brains = [zero_phase(filled(clean), self.sfreq, BAND[0] / 2, None) for clean in outputs]
        powers = ndimage.uniform_filter1d([np.sum(x**2, axis=0) for x in brains], self._size)
        quiet = np.flatnonzero(powers.sum(axis=0) <= np.quantile(powers.sum(axis=0), QUIET))
        power = powers[louder := np.argmax(powers[:, quiet].sum(axis=1))]
        usual = np.quantile(power, QUIET) / (power[quiet].mean() + 1e-30)  # they were picked as low
        return PROBE * np.sqrt(usual) * brains[louder][:, np.resize(quiet, len(power))[::-1]]

    def _calm(self, fields: Floats) -> Floats:
        """For each block, near 1 unless it holds movement or a pop."""
        blocks = self._blocks(self.history)
        basis = np.linalg.qr(against_average(fields, self.is_eeg))[0]
        stray, along = _power(blocks, blocks), np.tensordot(basis.T, blocks, 1)
        stray -= _power(along, along) * (basis.shape[1] < len(basis) - 1)
        return 1 / (1 + (stray / (DISTURBED * np.quantile(stray, 0.25) + 1e-30)) ** 2)


def _power(one: Floats, other: Floats) -> Floats:
    return np.einsum("sbt,sbt->b", one, other)


def filled(values: Floats) -> Floats:
    """A hole takes its row's median, so that an offset makes no step there."""
    if (known := np.isfinite(values)).all():
        return values
    levels = [
        np.median(row[on]) if on.any() else 0.0 for row, on in zip(values, known, strict=True)
    ]
    return np.where(known, values, np.array(levels)[:, None])
