"""The compiled step of the network: from each frame's features to its gains and masks."""

import math

import numpy as np

from rtclean.base.arrays import Floats, Indices
from rtclean.base.compiling import Bound, compiled, inner
from rtclean.base.vectors import dot
from rtclean.estimator.network import Network


def network_step(network: Network, slots: Indices, features: Floats, outputs: Floats) -> Bound:
    """With fresh state. It takes a span's length, and fills the `outputs` of its frames."""
    first, memory, hidden, _ = network.layers
    sizes = memory.shape[1] - 1, len(memory), len(memory) // 4, len(hidden)
    state = [np.zeros(size, np.float32) for size in sizes]
    return Bound(_infer, (*network.layers, *state, slots, features, outputs), (len(first),))


@compiled
def _infer(
    first: Floats,
    memory: Floats,
    hidden: Floats,
    last: Floats,
    both: Floats,
    gates: Floats,
    cells: Floats,
    merged: Floats,
    slots: Indices,
    features: Floats,
    outputs: Floats,
    count: int,
) -> None:
    width, depth = len(first), len(cells)
    for slot in slots[:count]:
        if slot < 0:
            continue
        _dense(first, features[slot], both, 0.0)
        _dense(memory, both, gates, -np.inf)
        for i in range(depth):
            new = _sigmoid(gates[i]) * (2 * _sigmoid(2 * gates[2 * depth + i]) - 1)
            cells[i] = _sigmoid(gates[depth + i]) * cells[i] + new
            both[width + i] = _sigmoid(gates[3 * depth + i]) * (2 * _sigmoid(2 * cells[i]) - 1)
        _dense(hidden, both, merged, 0.0)
        _dense(last, merged, outputs[slot], -np.inf)
        for i in range(len(last)):
            outputs[slot, i] = _sigmoid(outputs[slot, i])


@inner
def _dense(layer: Floats, inputs: Floats, outputs: Floats, floor: float) -> None:
    for i in range(len(layer)):
        outputs[i] = max(dot(inputs, layer[i]) + layer[i, -1], floor)


@inner
def _sigmoid(value: float) -> float:
    return 1 / (1 + math.exp(np.float32(-value)))
