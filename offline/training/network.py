"""The network and the Kalman filter in PyTorch. `rtclean/estimator/` runs the same, compiled."""

from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor, nn

from rtclean.estimator import network as compiled
from rtclean.estimator.constants import corner
from rtclean.estimator.eyes import RATES, SLOW, SPLIT, lag
from rtclean.estimator.features import BAND, BANDED, FAULTS, WHOLE, WHOLE_FAULTS
from rtclean.estimator.network import N_EYE, N_FEATURES, N_GAINS, N_OUTPUTS
from rtclean.estimator.patterns import FRAME_RATE

WIDTH, DEPTH = 96, 48  # units of a dense layer, and of the LSTM
RATE = 2 * FRAME_RATE  # Hz, of the samples in an example


class Network(nn.Module):
    """It gives the logits of the outputs, and its state."""

    is_coarse = False  # it computes in 16 bits, which some processors do twice as fast

    def __init__(self) -> None:
        super().__init__()
        self.first, self.memory = nn.Linear(N_FEATURES, WIDTH), nn.LSTM(WIDTH, DEPTH)
        self.hidden, self.last = nn.Linear(WIDTH + DEPTH, WIDTH), nn.Linear(WIDTH, N_OUTPUTS)
        with torch.no_grad():  # it begins nearly closed, and with a memory of some seconds
            self.last.bias[: N_EYE * N_GAINS] = torch.tensor([-3, -2, -2, 0, -1, -1, 1] * N_EYE)
            self.memory.bias_hh_l0[DEPTH : 2 * DEPTH] = forget = torch.linspace(0, 5, DEPTH)
            self.memory.bias_hh_l0[:DEPTH] = -forget

    def forward(self, features: Tensor, state: Any = None) -> tuple[Tensor, Any]:
        """`features` are (n_frames, n_lanes, N_FEATURES)."""
        with torch.autocast("cpu", torch.bfloat16, self.is_coarse):
            now = self.first(features).relu()
            past, state = self.memory(now, state)
            merged = self.hidden(torch.cat([now, past], -1)).relu()
        return self.last(merged.float()), tuple(part.float() for part in state)

    @torch.no_grad()
    def exported(self) -> compiled.Network:
        """As the package runs it."""
        memory = self.memory
        bias = memory.bias_ih_l0 + memory.bias_hh_l0
        layers = [[layer.weight, layer.bias] for layer in (self.first, self.hidden, self.last)]
        layers.insert(1, [memory.weight_ih_l0, memory.weight_hh_l0, bias])
        return compiled.Network(*(torch.column_stack(parts).numpy() for parts in layers))

    @torch.no_grad()
    def take_over(self, network: compiled.Network) -> None:
        """The weights of one that was exported."""
        first, memory, hidden, last = map(torch.tensor, network.layers)
        for layer, values in ((self.first, first), (self.hidden, hidden), (self.last, last)):
            layer.weight[:], layer.bias[:] = values[:, :-1], values[:, -1]
        self.memory.weight_ih_l0[:], self.memory.weight_hh_l0[:] = memory[:, :-1].split(WIDTH, 1)
        self.memory.bias_ih_l0[:], self.memory.bias_hh_l0[:] = memory[:, -1], 0


class Memory(dict[str, Tensor]):
    """What the recursions keep from one window of a batch to the next, with the lanes first."""

    def recursion(self, name: str, kept: Tensor, added: Tensor) -> Tensor:
        """y[t] = kept[t] y[t − 1] + added[t], along the first axis."""
        start = self.get(name, torch.zeros(added.shape[1:]))
        found = _Recursion.apply(kept.expand_as(added), added, start)
        self[name] = found[-1].detach().clone()
        return found

    def delayed(self, name: str, values: Tensor) -> Tensor:
        """By one sample."""
        start = self.get(name, torch.zeros(values.shape[1:]))
        self[name] = values[-1].detach().clone()
        return torch.cat([start[None], values[:-1]])


def currents(logits: Tensor, sources: Tensor, memory: Memory) -> Tensor:
    """As `estimator.eyes`, for `sources` (n_times, n_lanes, n_versions, 4, N_EYE)."""
    gains = logits[..., : N_EYE * N_GAINS].sigmoid().unflatten(-1, (1, N_EYE, N_GAINS)).unbind(-1)
    stays, remembered, held = (
        torch.exp(gain * (-rate / RATE)).repeat_interleave(2, 0)
        for gain, rate in zip(gains, RATES, strict=False)
    )
    slow, middle, fast, mend = (gain.repeat_interleave(2, 0) for gain in gains[SLOW:])
    whole = sources[..., WHOLE, :] - mend * sources[..., WHOLE_FAULTS, :]
    value = sources[..., BANDED, :] - mend * sources[..., FAULTS, :]
    change = value - (1 - float(corner(BAND[0], RATE))) * memory.delayed("value", value)
    unexplained = memory.recursion(
        "background", remembered * memory.delayed("stays", stays), change
    )
    eye = memory.recursion("eye", held, (1 - stays) * unexplained)
    background, step = stays * unexplained, float(corner(SPLIT, RATE))
    below = memory.recursion("slow", torch.tensor(1 - step), step * background)
    brief = slow * below + middle * (background - below)
    return eye + brief + fast * (whole - (1 - lag(RATE)) * value)


class _Recursion(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, kept: Tensor, added: Tensor, start: Tensor) -> Tensor:
        kept, found = (
            kept.detach().contiguous(),
            added.detach().clone(memory_format=torch.contiguous_format),
        )
        _forward(kept.flatten(1).numpy(), found.flatten(1).numpy(), start.flatten().numpy())
        context.save_for_backward(kept, found, start)
        return found

    @staticmethod
    def backward(context: Any, given: Tensor) -> tuple[Tensor | None, Tensor, None]:
        kept, found, start = context.saved_tensors
        total = given.clone(memory_format=torch.contiguous_format)
        _backward(kept.flatten(1).numpy(), total.flatten(1).numpy())
        is_needed = context.needs_input_grad[0]
        return total * torch.cat([start[None], found[:-1]]) if is_needed else None, total, None


@numba.njit
def _forward(kept: np.ndarray, values: np.ndarray, start: np.ndarray) -> None:
    for t in range(len(values)):
        last = values[t - 1] if t else start
        for i in range(len(last)):
            values[t, i] += kept[t, i] * last[i]


@numba.njit
def _backward(kept: np.ndarray, values: np.ndarray) -> None:
    for t in range(len(values) - 2, -1, -1):
        for i in range(values.shape[1]):
            values[t, i] += kept[t + 1, i] * values[t + 1, i]
