"""How much of the mean blink is still in the clean signal."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rtclean.assessment.blinks import Blink, swing
from rtclean.base.arrays import Floats

FEWEST = 5  # blinks
RESEMBLES = 0.6, 0.2  # the least cosine with the median blink, in a strict choice and a loose
SIZES = 3.0  # the most that its size differs by
MOST_ERROR = 0.07  # the standard error from which a share is withheld
VISIBLE = 0.25  # of a blink's swing: with so much left, beyond a quiet stretch's, it still shows


@dataclass(frozen=True)
class Residual:
    """The amplitude of the blink-locked signal after cleaning, over that before, as recorded.

    It includes the brain's own response to a blink, so it does not reach 0.
    """

    n_blinks: int  # that were found
    estimate: float = 0.0
    error: float = np.inf  # its standard error
    common: float = 0.0  # the share of the remainder's power that all electrodes have alike
    visible: float | None = None  # the share of blinks that still show where they are largest
    at_peak: float = 0.0  # the same as `estimate`, on that channel alone

    @property
    def share(self) -> float | None:
        """The residual amplitude, or None if it is too uncertain."""
        return self.estimate if self.error <= MOST_ERROR else None

    def exceeds(self, limit: float) -> bool:
        """Whether the residual is clearly above the limit, even if its value is uncertain."""
        return self.estimate - (self.error if self.share is None else 0) > limit

    def is_below(self, limit: float) -> bool:
        """Whether the residual is clearly at or below the limit."""
        return self.estimate + (self.error if self.share is None else 0) <= limit

    def __str__(self) -> str:
        count = self.n_blinks
        found = "1 blink was found" if count == 1 else f"{count} blinks were found"
        if self.visible is None:
            return f"{found}, too few to measure the residual blink amplitude."
        if self.share is not None:
            amount = (
                f"The residual amplitude of {count} blinks is {self.at_peak:.0%} where they are "
                f"largest, and {self.share:.0%} over all sensors."
            )
        elif np.isinf(self.error):
            amount = f"{found}, too varied to measure the residual blink amplitude."
        else:
            low, high = max(self.estimate - self.error, 0), self.estimate + self.error
            amount = f"The residual amplitude of {count} noisy blinks is {low:.0%} to {high:.0%}."
        return f"{amount} {self.visible:.0%} of the blinks are still visible."


def measure(blinks: Sequence[Blink], n_blinks: int) -> Residual:
    """The residual of these blinks, out of `n_blinks` found.

    Its error includes how much it depends on the choice of blinks.
    """
    if len(blinks) < FEWEST:
        return Residual(n_blinks)
    epochs = np.array([blink.epochs for blink in blinks], float).swapaxes(0, 1)
    row = np.argmax(swing(np.median(epochs[0], axis=0)))
    before, after = swing(epochs[:, :, row])
    visible = float(np.mean(after > [blink.quiet[row] for blink in blinks] + VISIBLE * before))
    common = np.array([blink.common for blink in blinks])[..., None]
    averaged = epochs - common * np.sum(common * epochs, axis=2, keepdims=True)
    flat, averaged = (part.reshape(2, len(blinks), -1) for part in (epochs, averaged))
    # They are chosen against the average, so that a noisy reference makes none look unusual.
    usual = np.median(averaged[0], axis=0)
    along = averaged[0] @ usual / (length := np.linalg.norm(usual) + 1e-30)
    is_sized = (along * SIZES > length) & (along < SIZES * length)
    lengths = np.linalg.norm(averaged[0], axis=1)
    choices = [is_sized & (along > least * lengths) for least in RESEMBLES]
    if choices[0].sum() < FEWEST:
        return Residual(n_blinks, visible=visible)
    shares, errors = np.transpose([_share(flat[:, chosen]) for chosen in choices])
    error = float(np.hypot(errors.max(), np.ptp(shares)))
    whole, rest = (np.sum(part[1, choices[1]].mean(axis=0) ** 2) for part in (flat, averaged))
    alike = float((whole - rest) / (whole + 1e-30))
    at_peak = np.mean([_share(epochs[:, chosen, row])[0] for chosen in choices])
    return Residual(n_blinks, float(shares.mean()), error, alike, visible, float(at_peak))


def _share(flat: Floats) -> tuple[float, float]:
    """The residual and its jackknife error.

    It uses products of different blinks, in which the background cancels.
    """
    own = np.sum(flat * (flat.sum(axis=1, keepdims=True) - flat), axis=2)
    totals = own.sum(axis=1, keepdims=True)
    before, after = np.hstack([totals, totals - 2 * own])  # with all, and without each
    powers = after / np.maximum(before, 1e-30)
    spread = np.sqrt(own.shape[1] - 1) * powers[1:].std()
    low, share, high = np.sqrt(np.maximum(powers[0] + np.array([-spread, 0, spread]), 0))
    return share, (high - low) / 2
