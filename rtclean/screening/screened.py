"""What is left of a recording to learn from."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from rtclean.base.arrays import Floats, Indices
from rtclean.inference.signals import RANK_TOLERANCE, Signals


@dataclass(frozen=True, eq=False)
class Screened:
    """The rows of `signals` as positions in the recording."""

    signals: Signals
    sensors: Indices
    leads: Indices
    notes: list[str]
    # In the units of `signals.data`, where they are known:
    average: Floats | None = None  # (n_rows, n_times) of the trials
    noise: Floats | None = None  # (n_sensors, n_sensors)
    baseline: Floats | None = None  # (n_sensors, n_sensors) moments

    def whitener(self) -> Floats:
        """Rows that span the data, less the EEG's common mode: its reference is unknown."""
        blocks = []
        for part in self.signals.modalities:
            basis = part.basis
            constant = basis.sum(axis=0)
            if part.has_reference and np.linalg.norm(constant) > 0.1:
                basis = basis @ linalg.null_space(constant[None])
            blocks.append(np.zeros((basis.shape[1], self.signals.n_sensors)))
            blocks[-1][:, part.rows] = basis.T
        span = np.vstack(blocks)
        if self.noise is None:
            return span
        values, vectors = np.linalg.eigh(span @ self.noise @ span.T)
        kept = values > RANK_TOLERANCE * values.mean()
        return (vectors[:, kept] / np.sqrt(values[kept])).T @ span
