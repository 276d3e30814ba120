"""The trained network that sets the eyes' gains: its file, and its compiled step.

    features ─▶ dense ─┬─▶ LSTM ─┬─▶ dense ─▶ dense ─▶ gains and masks, each between 0 and 1
                       └─────────┘

`offline/training/` has the same network in PyTorch, and trains it.
"""

import hashlib
import math
import os
import zipfile
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np

from rtclean.base.arrays import Floats, Indices
from rtclean.base.compiling import Bound, compiled, inner
from rtclean.errors import RtcleanError

N_EYE = 3  # directions: blinks, horizontal eye movements, and what those two leave
N_FEATURES = 54
#: The outputs for each direction, as `eyes.py` uses them. The masks follow those of all three.
FOLLOW, FORGET, RELEASE, MIDDLE, FAST, MEND = range(N_GAINS := 6)
#: The frame is mostly a vertical eye event; mostly a horizontal one; any; one of a new pattern;
#: muscle or movement.
VERTICAL, HORIZONTAL, ANY, NEW, RESTLESS = range(N_MASKS := 5)
N_OUTPUTS = N_EYE * N_GAINS + N_MASKS
LAYERS = "first", "memory", "hidden", "last"
SHIPPED = Path(__file__).with_name("weights.npz")


@dataclass(frozen=True, eq=False)
class Network:
    """Each layer is (n_outputs, n_inputs + 1), with the bias last."""

    first: Floats
    memory: Floats  # the LSTM's input, forget, cell and output gates, in PyTorch's order
    hidden: Floats
    last: Floats

    @cached_property
    def layers(self) -> list[Floats]:
        return [np.ascontiguousarray(getattr(self, name), np.float32) for name in LAYERS]

    @cached_property
    def name(self) -> str:
        """The first 12 digits of the SHA-256 of the weights."""
        return hashlib.sha256(b"".join(layer.tobytes() for layer in self.layers)).hexdigest()[:12]

    def check(self) -> None:
        """Raises `ValueError` unless the compiled step, which trusts each shape, can run it."""
        width, depth = len(self.first), len(self.memory) // 4
        rows = width, 4 * depth, len(self.hidden), N_OUTPUTS
        columns = N_FEATURES, width + depth, width + depth, len(self.hidden)
        for layer, n_rows, n_columns in zip(self.layers, rows, columns, strict=True):
            if layer.shape != (n_rows, n_columns + 1) or not np.isfinite(layer).all():
                raise ValueError("its network does not have the layers of this release")


def load_network(path: str | os.PathLike[str]) -> Network:
    """From a file that the training wrote."""
    try:
        with Path(path).open("rb") as file, np.load(file) as arrays:
            network = Network(*(arrays[name] for name in LAYERS))
        network.check()
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise RtcleanError(
            f"Cannot use {path} as `weights` ({error}). Give a file that this release's "
            "offline/training has written."
        ) from error
    return network


@cache
def shipped() -> Network:
    """The package's own."""
    return load_network(SHIPPED)


def network_step(network: Network, slots: Indices, features: Floats, outputs: Floats) -> Bound:
    """With fresh state. It takes a span's length, and fills the `outputs` of its frames."""
    first, memory, hidden, _ = network.layers
    sizes = memory.shape[1] - 1, len(memory), len(memory) // 4, len(hidden)
    state = [np.zeros(size, np.float32) for size in sizes]
    return Bound(_step, (*network.layers, *state, slots, features, outputs), (len(first),))


@compiled
def _step(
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
        total: Any = layer[i, -1]
        for j in range(len(inputs)):
            total += layer[i, j] * inputs[j]
        outputs[i] = max(total, floor)


@inner
def _sigmoid(value: float) -> float:
    return 1 / (1 + math.exp(np.float32(-value)))
