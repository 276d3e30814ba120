"""Areas under the ROC curve from cross-validation, and how far chance could have moved them.

An area is the share of pairs, of a trial of a class and a trial of another, that the decoder puts
in the right order. Only trials of one fold are paired, since each fold has its own decoder. With
more than two classes, it is the mean of each class against the rest.

Its variance is DeLong's, from each trial's share of the error, with two changes. The shares are
summed within blocks, since neighbours have noise in common. And the folds train on each other's
test trials, which doubles the variance where the labels are random: with K folds it is multiplied
by 1 + K / (K - 1), which is Nadeau and Bengio's correction.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy  # which loads its slow `stats` on first use

from rtclean.base.arrays import Floats, Mask
from rtclean.decoding.folds import Folds

RISK = 0.05  # that an interval misses the truth


class Interval(NamedTuple):
    """An estimate, and the ends of its confidence interval."""

    value: float
    low: float
    high: float

    def __format__(self, spec: str) -> str:
        value, low, high = (format(number, spec or "z.2f") for number in self)
        return f"{value} ({low} to {high})"

    def __str__(self) -> str:
        return format(self)


def share_in_order(scores: Floats, is_member: Mask) -> Floats:
    """The plain area along the last axis, with every member paired with every other trial."""
    n_in, n_out = is_member.sum(axis=-1), (~is_member).sum(axis=-1)
    ranks = np.sum(scipy.stats.rankdata(scores, axis=-1) * is_member, axis=-1)
    return (ranks - n_in * (n_in + 1) / 2) / (n_in * n_out)


@dataclass(frozen=True, eq=False)
class Area:
    """One decoder's AUC. Areas from the same folds can be compared."""

    value: float
    errors: Floats  # (n_blocks,): each block's share of the error
    null_variance: float  # Mann and Whitney's, of scores that are independent noise
    n_folds: int

    @classmethod
    def of(cls, scores: Floats, folds: Folds) -> "Area":
        """The AUC of held-out `scores` (n_trials, n_classes); a likelier class scores higher."""
        parts = [_of_class(column, folds.labels == k, folds) for k, column in enumerate(scores.T)]
        value, errors, null = (np.mean(part, axis=0) for part in zip(*parts, strict=True))
        return cls(float(value), errors, null / (len(parts) - 1), int(folds.folds[-1]) + 1)

    def interval(self, risk: float = RISK) -> Interval:
        """Wilson's, which stays between 0 and 1, and keeps a width where no pair is wrong."""
        spread = self.value * (1 - self.value)
        measured = self.errors @ self.errors / spread if spread > 0 else 0.0
        width = self._reach(risk) ** 2 * max(measured, 4 * self.null_variance)
        centre, half = self.value + width / 2, np.sqrt(width * spread + width**2 / 4)
        return Interval(self.value, *(float((centre + s * half) / (1 + width)) for s in (-1, 1)))

    def gain_over(self, other: "Area", risk: float = RISK) -> Interval:
        """This area less the other, from the same trials."""
        gain = self.value - other.value
        half = self._reach(risk) * float(np.linalg.norm(self.errors - other.errors))
        return Interval(gain, max(gain - half, -1.0), min(gain + half, 1.0))

    def _reach(self, risk: float) -> float:
        """Half an interval, in uncorrected standard errors."""
        count, overlap = len(self.errors), 1 + self.n_folds / (self.n_folds - 1)
        quantile = scipy.stats.t.isf(risk / 2, count - 1)
        return float(quantile * np.sqrt(overlap * count / (count - 1)))


def _of_class(scores: Floats, is_member: Mask, folds: Folds) -> tuple[float, Floats, float]:
    right, pairs, null = np.zeros(len(scores)), np.zeros(len(scores)), 0.0
    for _, held in folds:
        ins, outs = held & is_member, held & ~is_member
        right[ins] = _below(scores[ins], scores[outs])
        right[outs] = _below(-scores[outs], -scores[ins])
        pairs[ins], pairs[outs] = outs.sum(), ins.sum()
        null += ins.sum() * outs.sum() * (held.sum() + 1) / 12
    n_pairs, value = pairs.sum() / 2, right.sum() / pairs.sum()
    return value, np.bincount(folds.blocks, right - value * pairs) / n_pairs, null / n_pairs**2


def _below(scores: Floats, others: Floats) -> Floats:
    """For each score, how many of the others are lower. A tie counts a half."""
    others = np.sort(others)
    return (np.searchsorted(others, scores, "left") + np.searchsorted(others, scores, "right")) / 2
