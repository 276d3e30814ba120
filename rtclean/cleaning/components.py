"""The stage that takes out SOBI's components, so that no later stage sees them."""

from collections.abc import Callable

import numpy as np

from rtclean.base.arrays import Floats, Indices
from rtclean.base.compiling import Bound, Records, compiled
from rtclean.cleaning.artifact import ArtifactFilter
from rtclean.cleaning.span import EXAMPLES, Span


class Components:
    """Subtracts them from the span's view, and from the chunk's sensors that are on."""

    def __init__(self, artifact: ArtifactFilter, rows: Indices, span: Span) -> None:
        """`rows` says where each sensor is in a chunk."""
        chosen, spread = artifact.is_component, artifact.spread[: len(rows)].copy()
        weights = np.array(artifact.weights[chosen, : len(rows)] * spread, float, order="C")
        patterns = np.array(artifact.patterns.T[chosen] / spread, float, order="C")
        baselines, values = np.zeros((2, len(weights)))
        fixed = weights, patterns, baselines, values, rows, spread, span.view, span.off, span.clock
        self.step: Callable[[Floats, int, int], None] = Bound(_step, fixed, EXAMPLES)


@compiled
def _step(
    weights: Floats,
    patterns: Floats,
    baselines: Floats,
    values: Floats,
    rows: Indices,
    spread: Floats,
    view: Floats,
    off: Floats,
    clocks: Records,
    data: Floats,
    start: int,
    count: int,
) -> None:
    """A component keeps its first baseline: a step that it has removed must not creep back."""
    for t in range(count):
        for k in range(len(weights)):
            values[k] = 0.0
            for i in range(len(rows)):
                values[k] += weights[k, i] * view[t, i]
            if clocks[0].age + t == 0 and clocks[0].has_offsets:
                baselines[k] = values[k]
        for i in range(len(rows)):
            field = 0.0
            for k in range(len(weights)):
                field += patterns[k, i] * (values[k] - baselines[k])
            view[t, i] -= field
            if not off[i]:
                data[rows[i], start + t] -= spread[i] * field
