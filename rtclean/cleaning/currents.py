"""Cortical currents from clean sensors, of which some may be off or missing."""

import numpy as np

from rtclean.base.arrays import Floats, Mask
from rtclean.cleaning.artifact import ArtifactFilter

SANE_POWER = 1e30  # a chunk below it is finite, in single precision too


class CorticalCurrents:
    """A sensor that is off, or not finite, gets its prediction from the others."""

    def __init__(self, weights: Floats, artifact: ArtifactFilter) -> None:
        """`weights` (n_currents, n_sensors) are the cortical filter."""
        self._weights, self._artifact, self._reduced = weights, artifact, (b"", np.zeros(0))

    def of(self, sensors: Floats, off: Mask) -> Floats:
        """(n_currents, n_times), with NaN where no sensor is left."""
        if np.vdot(sensors, sensors) < SANE_POWER:
            if off.any():
                return self._without(sensors, off)
            weights = self._weights
            return (weights @ sensors.astype(weights.dtype, copy=False)).astype(float, copy=False)
        offs = off[:, None] | ~np.isfinite(sensors)
        starts = np.flatnonzero(np.diff(offs).any(axis=0)) + 1
        parts = zip(np.split(sensors, starts, axis=1), offs.T[[0, *starts]], strict=True)
        return np.hstack([self._without(*part) for part in parts])

    def _without(self, sensors: Floats, off: Mask) -> Floats:
        weights = self._weights
        if off.all():
            return np.full((len(weights), sensors.shape[1]), np.nan)
        if self._reduced[0] != off.tobytes():
            reduced = weights[:, ~off] + weights[:, off] @ self._artifact.stand_ins(off)[:, ~off]
            self._reduced = off.tobytes(), reduced
        return self._reduced[1] @ sensors[~off]
