"""The stage for sources with one fixed filter: all of a linear model's, or further ones."""

import numpy as np

from rtclean.base.arrays import Floats, Indices, Mask
from rtclean.base.compiling import Bound, compiled
from rtclean.cleaning.artifact import ArtifactFilter
from rtclean.estimator.span import EXAMPLES, Span

OFFSET_SIZE = 8.0  # a first sample this many times the ordinary signal carries amplifier offsets
OFFSET, VALUE = range(2)


class Fixed:
    """Subtracts them from the chunk, and hides them from the later stages."""

    def __init__(self, artifact: ArtifactFilter, rows: Indices, span: Span) -> None:
        """`rows` says where each is in a chunk."""
        self._artifact, self._span, self._own = artifact, span, slice(artifact.n_tracked, None)
        patterns = np.array(artifact.patterns.T[self._own], float, order="C")
        self._weights = np.zeros((len(patterns), len(rows)))
        self._sources = np.zeros((VALUE + 1, len(patterns)))
        hidden = patterns / artifact.background.scale[: patterns.shape[1]]
        readout = np.array(artifact.readout[:, self._own], float, order="C")
        fixed = self._weights, patterns, hidden, readout, self._sources, rows
        self.step = Bound(_step, (*fixed, span.values, span.steps, span.off), (*EXAMPLES, readout))

    def regroup(self, off: Mask, restarted: bool) -> None:
        """Do without these rows from the span's first sample on."""
        artifact, weights, n_sensors = self._artifact, self._weights, len(self._artifact.sensors)
        weights[:] = artifact.weights[self._own]
        weights[:, :n_sensors] += weights[:, :n_sensors][:, off[:n_sensors]] @ artifact.stand_ins(
            off[:n_sensors]
        )
        weights[:, off] = 0
        weights[:, n_sensors:] *= not off[n_sensors:].any()
        sample = np.where(off, 0, self._span.values[0])
        has_offsets = np.mean((sample / artifact.spread)[:n_sensors] ** 2) > OFFSET_SIZE**2
        offset, value = self._sources
        if has_offsets and (artifact.tracking or (off.any() and not restarted)):
            offset[:] = value * (not restarted) - weights @ sample  # so that there is no step
        else:
            offset[:] = artifact.offset[self._own]
        value[:] = weights @ sample + offset


@compiled
def _step(
    weights: Floats,
    patterns: Floats,
    hidden: Floats,
    readout: Floats,
    sources: Floats,
    rows: Indices,
    values: Floats,
    steps: Floats,
    off: Floats,
    data: Floats,
    start: int,
    count: int,
    currents: Floats,
) -> None:
    for t in range(count):
        for k in range(len(weights)):
            value = sources[OFFSET, k]
            for i in range(len(off)):
                value += 0.0 if off[i] else weights[k, i] * values[t, i]
            change, sources[VALUE, k] = value - sources[VALUE, k], value
            for i in range(patterns.shape[1]):
                steps[t, i] -= 0.0 if off[i] else hidden[k, i] * change
            for j in range(len(readout)):
                currents[j, start + t] += readout[j, k] * value
        for i in range(patterns.shape[1]):
            field = 0.0
            for k in range(len(weights)):
                field += patterns[k, i] * sources[VALUE, k]
            if not off[i]:
                data[rows[i], start + t] -= field
