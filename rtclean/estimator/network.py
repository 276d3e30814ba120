"""The trained network that sets the eyes' gains: its layers and its file.

    features ─▶ dense ─┬─▶ LSTM ─┬─▶ dense ─▶ dense ─▶ gains and masks, each between 0 and 1
                       └─────────┘

`gains.py` runs it. `offline/training/` has the same in PyTorch, and trains it.
"""

import hashlib
import os
import zipfile
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import numpy as np

from rtclean.base.arrays import Floats
from rtclean.errors import RtcleanError

N_EYE = 3  # directions: blinks, horizontal eye movements, and what those two leave
N_FEATURES = 100
N_GAINS = 7  # outputs for each direction, as `eyes.py` uses them. The masks follow them all
#: The frame is mostly a vertical eye event; mostly a horizontal one; any; muscle or movement.
VERTICAL, HORIZONTAL, ANY, RESTLESS = range(N_MASKS := 4)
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
    """Read a file that the training wrote."""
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
