"""Clean data that have been through another reference or projector than the calibration's.

Such data are P y, and lack some directions of the signal y that the model knows. Those are
predicted from the rest, as a faulty sensor is. The artifact a is found in the signal so restored,
and P a is subtracted from the data, which thus stay as they were referenced.
"""

from dataclasses import dataclass, replace

import numpy as np

from rtclean.base.arrays import Floats, Indices, Mask
from rtclean.cleaning.artifact import ArtifactFilter, Parameters
from rtclean.estimator.patterns import EyeFilters


@dataclass(frozen=True, eq=False)
class Projection:
    """P = I − lost @ measures, on the sensors in SI units."""

    lost: Floats  # (n_sensors, n): all ones for a reference
    measures: Floats  # (n, n_sensors): for a reference, the share of each electrode in it

    def alters(self, artifact: ArtifactFilter, least: float) -> bool:
        """Whether it changes some artifact's field by this share of its size."""
        spread = artifact.spread[: len(self.lost), None]
        change = self.lost @ self.measures @ artifact.patterns / spread
        sizes = np.linalg.norm([change, artifact.patterns / spread], axis=1)
        return bool((sizes[0] > least * sizes[1]).any())


class Restorer:
    """Wraps the cleaning of a chunk."""

    def __init__(
        self, projection: Projection, artifact: ArtifactFilter, rows: Indices, unusable: Mask
    ) -> None:
        """`rows` says where each sensor is in a chunk, with -1 for nowhere."""
        spread, count = artifact.spread[: len(rows), None], projection.lost.shape[1]
        precision = artifact.precision * spread * spread.T
        unknown = np.hstack([projection.lost / spread, np.eye(len(rows))[:, unusable]])
        weights = np.linalg.pinv(unknown.T @ precision @ unknown) @ unknown.T @ precision
        present = rows >= 0
        self._rows, self._lost = rows[present], projection.lost[present]
        self._predictor = -(weights[:count] / spread.T)[:, present]
        self._measures = projection.measures[:, present]
        self._takes_part = ~unusable[present, None]

    def restored(self, data: Floats) -> Floats:
        """A copy of the chunk, as the calibration would have seen it."""
        result = data.copy()
        result[self._rows] += self._lost @ self._missing(data)
        return result

    def project(self, data: Floats, restored: Floats, clean: Floats) -> None:
        """Make the chunk `data` what `clean`, its `restored` copy once cleaned, is under P."""
        with np.errstate(invalid="ignore"):
            removed = _finite(restored[self._rows] - clean[self._rows])
        missing = self._missing(data)
        data[:] = clean
        data[self._rows] -= self._lost @ missing
        data[self._rows] += self._takes_part * (self._lost @ (self._measures @ removed))

    def _missing(self, data: Floats) -> Floats:
        return self._predictor @ _finite(data[self._rows])


def rereferenced(parameters: Parameters, reference: Projection) -> EyeFilters:
    """The eyes' fields with the common mode that they have under another reference.

    The filters do without it, since it holds the new reference's own signal.
    """
    eyes, scale = parameters.tracking.eyes, parameters.background.scale[: len(reference.lost)]
    more = (0, 0), (0, eyes.fields.shape[1] - len(scale))
    lost, measures = (
        np.pad(reference.lost.T / scale, more),
        np.pad(reference.measures * scale, more),
    )
    stored = eyes.patterns, eyes.fields, eyes.late
    patterns, fields, late = (x - x @ measures.T @ lost for x in stored)
    matched = lost @ eyes.precision
    weights = eyes.weights - eyes.weights @ lost.T @ np.linalg.solve(matched @ lost.T, matched)
    weights = np.linalg.solve(weights @ patterns.T, weights)
    return replace(eyes, patterns=patterns, fields=fields, late=late, weights=weights)


def _finite(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, 0.0)
