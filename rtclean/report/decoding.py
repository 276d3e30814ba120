"""Does a decoder of the markers read the brain, or the eyes?"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from sklearn.linear_model import RidgeClassifierCV
from sklearn.model_selection import StratifiedKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from rtclean.base.arrays import Floats, Indices
from rtclean.io.events import Events
from rtclean.report.samples import Samples

FEWEST, MOST = 7, 1000  # trials of a kind
N_KINDS, N_FOLDS = 4, 5
LENGTH, N_BINS = 0.8, 8  # s after the marker, and the means that it is cut into
CLEARLY = 2.5  # standard errors above a half, from which an area is not chance's


@dataclass(frozen=True)
class Decoded:
    """Areas under the ROC curve, where 0.5 is chance."""

    kinds: tuple[str, str]
    counts: tuple[int, int]
    raw: float
    clean: float
    eyes: float

    @property
    def chance(self) -> float:
        """Chance seldom gives more, by the spread of Mann and Whitney's U."""
        first, second = self.counts
        return 0.5 + CLEARLY * float(np.sqrt((first + second + 1) / (12 * first * second)))


def decode(samples: Samples, events: Events) -> list[Decoded]:
    """Each pair of the first few kinds that have enough trials."""
    spans = {name: samples.spans(times, 0, LENGTH)[0][:MOST] for name, times in events.items()}
    kinds = [name for name in spans if len(spans[name]) >= FEWEST][:N_KINDS]
    if len(kinds) < 2 or samples.rate * LENGTH < N_BINS:
        return []
    good = np.flatnonzero(samples.is_good)
    signals = [*([part[row] for row in good] for part in samples.sensors), list(samples.eyes)]
    features = {name: [_features(rows, spans[name]) for rows in signals] for name in kinds}
    return [
        Decoded(
            (one, other),
            (len(spans[one]), len(spans[other])),
            *map(_area, features[one], features[other]),
        )
        for one, other in combinations(kinds, 2)
    ]


def _features(rows: list[Floats], spans: Indices) -> Floats:
    bins = spans[:, : spans.shape[1] // N_BINS * N_BINS].reshape(len(spans), N_BINS, -1)
    means = np.hstack([np.zeros((len(spans), 1)), *(row[bins].mean(axis=2) for row in rows)])
    return means / (np.abs(means).max() or 1)


def _area(first: Floats, second: Floats) -> float:
    """The folds are consecutive, since neighbouring trials share their noise."""
    labels = np.repeat([0, 1], [len(first), len(second)])
    ridge = RidgeClassifierCV(first.shape[1] * np.logspace(-2, 2, 5), class_weight="balanced")
    decoder, folds = make_pipeline(StandardScaler(), ridge), StratifiedKFold(N_FOLDS)
    trials = np.vstack([first, second])
    return float(cross_val_score(decoder, trials, labels, cv=folds, scoring="roc_auc").mean())
