"""The slow parameters: what a model holds, and what the cleaner works with.

*Sensors* are the EEG and MEG channels that get cleaned. *Leads* are the EOG channels and then the
ECG channel, if any; they inform the estimate and pass through. *Rows* are both. *Sources* are the
eyes' directions, then the heart's components, then any further dipoles and SOBI components.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from rtclean.base.arrays import Floats, Indices, Mask, Records
from rtclean.estimator.prior import Prior


@dataclass(frozen=True, eq=False)
class Background:
    """The undisturbed rows, in the slow band and in the fast.

    In a band, and in units of `scale`, their covariance is `fields @ fields.T + diag(noise)`.
    """

    scale: Floats  # (n_rows,) in SI units
    fields: Floats  # (2, n_rows, n_fields) of reference, cortex, eyes and heart
    noise: Floats  # (2, n_rows)
    power: Floats  # (2, n_rows), without eyes and heart
    residual_power: Floats  # (2, n_rows) of what the other rows do not predict of each
    null_space: Floats  # (n_sensors, n) orthonormal: what a reference or projectors have taken out

    def doubt(self, off: Mask) -> Floats:
        """The covariance (2, n_off, n_off) of the rows in the mask `off`, given the others."""
        seen, unseen = self.fields[:, ~off], self.fields[:, off]
        gram = seen.mT @ (seen / self.noise[:, ~off, None]) + np.eye(seen.shape[2])
        own = self.noise[:, off, None] * np.eye(off.sum())
        return own + unseen @ np.linalg.solve(gram, unseen.mT)

    def absent(self, reference: Floats) -> Floats:
        """(n, n_sensors): the null space but for the common mode, which any reference may have."""
        null_space, common = self.null_space, reference[: len(self.null_space)]
        axes, sizes, _ = np.linalg.svd(null_space - np.outer(common, common @ null_space), False)
        return axes.T[sizes > 0.5]


@dataclass(frozen=True, eq=False)
class Tracking:
    """The sources whose variance varies in time, with the rows in units of `Background.scale`.

    A source is in units of what a uniform cortex of unit power leaks into it.
    """

    patterns: Floats  # (n_sources, n_rows): G, and F in the leads' rows; without the common mode
    weights: Floats  # (n_sources, n_rows): each passes its pattern, and nulls the others
    resting: Floats  # (2, n_sources): the noise below and above the split, while the cortex rests
    thresholds: Floats  # (n_sources,): the power, over the noise's, at which half is removed
    ecg_response: Floats  # (n_heart, ECG_STAGES + 1): the heart from the ECG's recent past
    readout: Floats  # (2 + n_heart, n_sources): the named currents, in A·m
    reference: Floats  # (n_rows,): the common mode, of unit length; zero for MEG
    #: (2, n_rows, n_rows): inverse covariances of a large event of the eyes, and of the cortex
    precisions: Floats

    @property
    def n_eye(self) -> int:
        return len(self.patterns) - len(self.ecg_response)


@dataclass(frozen=True, eq=False)
class Sums:
    """The running sums from which all slow parameters follow. Learning changes them in place.

    Pairs are of the slow band and the fast. Sources have room for three of eyes, three of heart.
    """

    times: Floats  # (3,) s that count: all, artifact-free, and for the heart
    covariances: Floats  # (2, n_rows, n_rows) of samples that each have about unit power
    sizes: Floats  # (2,) the logarithm of the sensors' power
    spreads: Floats  # (n_rows,) the same for each row as it was recorded
    residuals: Floats  # (2, n_rows) the same for what the others do not predict, over the size
    resting: Floats  # (2, 6) the same for each source, over the slow band's size
    events: Floats  # (3, n_rows): the rows times the course of each direction of the eyes
    evidence: Floats  # (3, 4) of each: seconds, size × seconds, precision, and how much is new
    heart: Floats  # (n_rows + ECG_STAGES + 1, ECG_STAGES + 1): rows and ECG history, times that
    powers: Floats  # (6,) of the sources
    # Where the steps that converge over several renewals have got to:
    patterns: Floats  # (6, n_rows)
    shares: Floats  # (3, n_groups, 4) of each explanation of a measured pattern
    factors: Floats  # (2, n_rows, n_factors): an orthonormal basis of the cortex's main fields


class Parameters(NamedTuple):
    """What a renewal gives."""

    background: Background
    tracking: Tracking


class Lessons(NamedTuple):
    """What the step leaves for learning, with one entry for each look."""

    traces: Floats  # (n_looks, 5, n_rows), as `span.py` names them
    notes: Records  # (n_looks,), as `span.py` has them


@dataclass(frozen=True, eq=False)
class ArtifactFilter:
    """The artifact is `patterns @ sources`, with `sources = weights @ rows + offset`, in SI units.

    That is all for the sources beyond those of `tracking`. For those, it is what the cleaner takes
    out while their variance is large.
    """

    sensors: Indices  # (n_sensors,) positions among the model's channels
    leads: Indices  # (n_leads,)
    patterns: Floats  # (n_sensors, n_sources): the lead field G of eyes and heart
    weights: Floats  # (n_sources, n_rows)
    offset: Floats  # (n_sources,)
    readout: Floats  # (n_currents, n_sources): the named currents, in A·m
    current_names: list[str]
    spread: Floats  # (n_rows,): the ordinary size of each one's signal
    precision: Floats  # (n_sensors, n_sensors): by which the others stand in for a faulty sensor
    tracking: Tracking | None
    background: Background
    remove: Sequence[str] = ()  # the disturbances that are subtracted too
    #: Channels that calibration could not use, and that become `interpolation @ clean sensors`.
    left_out: Indices = field(default_factory=lambda: np.zeros(0, np.int64))
    interpolation: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    #: From which learning can go on. The papers' rigid dipoles have neither.
    prior: Prior | None = None
    sums: Sums | None = None

    @property
    def n_tracked(self) -> int:
        return len(self.tracking.patterns) if self.tracking else 0

    @property
    def jumpers(self) -> Indices:
        """The sensors that have a component of their own. It stands for their jumps."""
        scale = self.background.scale[: len(self.sensors)]
        own = (self.patterns[:, self.n_tracked :].T / scale) ** 2
        return np.flatnonzero((own > 0.8 * own.sum(axis=1, keepdims=True)).any(axis=0))

    def with_fixed(self, patterns: Floats, weights: Floats, names: list[str]) -> "ArtifactFilter":
        """With further sources. Those that have no `names` are no currents."""
        readout = np.pad(self.readout, [(0, len(names)), (0, len(weights))])
        readout[len(self.readout) :, self.readout.shape[1] :] = np.eye(len(names), len(weights))
        return replace(
            self,
            patterns=np.hstack([self.patterns, patterns]),
            weights=np.vstack([self.weights, weights]),
            offset=np.pad(self.offset, (0, len(weights))),
            readout=readout,
            current_names=self.current_names + names,
        )

    def stand_ins(self, off: Mask) -> Floats:
        """The best linear prediction (n_off, n_sensors) of the sensors in the mask `off`."""
        spread = self.spread[: len(off)]
        precision = self.precision[off] * spread[off, None] * spread
        weights = -spread[off, None] * np.linalg.solve(precision[:, off], precision) / spread
        return weights * ~off
