"""Does a decoder of the markers read the brain, or the eyes?"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from rtclean.base.arrays import Floats, Indices, Mask
from rtclean.decoding.decoders import STANDARDS, bin_means
from rtclean.decoding.folds import FEWEST, MOST_CLASSES
from rtclean.decoding.shuffles import ridge_areas
from rtclean.io.events import Events
from rtclean.report.samples import Samples

MOST = 1000  # trials of a kind
LENGTH = STANDARDS["evoked"].window[1]  # s after the marker
N_BINS = 8  # means that it is cut into
N_SHUFFLES = 4000
RESTING, MOST_RESTING = 3.0, 20_000  # times a current's median deviation; of such samples
FALSE_CLAIMS = 0.025  # of pages on which chance alone may pass for a finding, in each of two tables


@dataclass(frozen=True)
class Decoded:
    """Areas under the ROC curve, where 0.5 is chance."""

    kinds: tuple[str, str]
    counts: tuple[int, int]
    raw: float
    clean: float
    eyes: float
    chance: float  # what the eyes seldom exceed with shuffled labels, on any of a page's pairs


def decode(samples: Samples, events: Events) -> list[Decoded]:
    """Each pair of the first few kinds that have enough trials."""
    spans = {name: samples.spans(times, 0, LENGTH)[0][:MOST] for name, times in events.items()}
    kinds = [name for name in spans if len(spans[name]) >= FEWEST][:MOST_CLASSES]
    if len(kinds) < 2 or samples.rate * LENGTH < N_BINS:
        return []
    good = np.flatnonzero(samples.is_good)
    signals = [[part[row] for row in good] for part in samples.sensors]
    signals.append([_without_leak(current, signals[1]) for current in samples.eyes])
    features = {name: [_features(rows, spans[name]) for rows in signals] for name in kinds}
    pairs, found = list(combinations(kinds, 2)), []
    for one, other in pairs:
        counts = len(spans[one]), len(spans[other])
        order = np.argsort(np.append(spans[one][:, 0], spans[other][:, 0]), kind="stable")
        trials = [
            np.vstack(both)[order] for both in zip(features[one], features[other], strict=True)
        ]
        found.append(Decoded((one, other), counts, *_scores(trials, order < counts[0], len(pairs))))
    return found


def _without_leak(current: Floats, clean: list[Floats]) -> Floats:
    """An eye current, less what the clean sensors predict of it while the eyes rest.

    That is brain activity which has leaked in, and would let the eyes seem to tell the kinds apart.
    """
    sizes = np.abs(current - np.median(current))
    resting = np.flatnonzero(sizes <= RESTING * np.median(sizes))
    resting = resting[:: 1 + len(resting) // MOST_RESTING]
    rows = np.array([row[resting] for row in clean], float).reshape(-1, len(resting)).T
    units = rows.std(axis=0) + 1e-30
    weights = np.linalg.lstsq(rows / units, current[resting], 1e-4)[0] / units
    return current - sum(map(np.multiply, weights, clean))


def _scores(trials: list[Floats], labels: Mask, n_pairs: int) -> list[float]:
    """The areas of the raw signal, the clean one and the eyes; and the limit of chance.

    No formula gives that limit, since cross-validation widens an area's spread.
    """
    shuffled = np.random.default_rng(0).permuted(np.tile(labels, (N_SHUFFLES, 1)), axis=1)
    raw, clean = (ridge_areas(part, labels[None])[0] for part in trials[:2])
    eyes = ridge_areas(trials[2], np.vstack([labels, shuffled]))
    chance = np.quantile(eyes, 1 - FALSE_CLAIMS / n_pairs, method="higher")
    return [float(area) for area in (raw, clean, eyes[0], chance)]


def _features(rows: list[Floats], spans: Indices) -> Floats:
    means = (bin_means(row[spans], N_BINS) for row in rows)
    return np.hstack([np.zeros((len(spans), 1)), *means])
