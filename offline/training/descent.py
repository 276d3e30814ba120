"""The steps of a training: Muon for the inner layers' matrices, and AdamW for the rest."""

import torch
from torch import Tensor, nn

WARMING, COOLING = 0.02, 0.6  # the shares of a training in which the learning rate rises, and falls
WEIGHT_DECAY = 0.02
LONGEST = 0.5  # of a gradient


class Descent:
    """Lowers a network's loss. `last` is its output layer."""

    def __init__(self, network: nn.Module, last: nn.Module, learning_rate: float) -> None:
        self._parameters, self._rate = [*network.parameters()], learning_rate
        matrices = [p for p in self._parameters if p.ndim == 2 and p is not last.weight]
        others = [p for p in self._parameters if all(p is not matrix for matrix in matrices)]
        self._optimisers = (
            torch.optim.Muon(matrices, weight_decay=WEIGHT_DECAY, adjust_lr_fn="match_rms_adamw"),
            torch.optim.AdamW(others, betas=(0.9, 0.98), weight_decay=0),
        )

    def step(self, loss: Tensor, share: float) -> None:
        """That `share` of the training is done."""
        loss.backward()
        nn.utils.clip_grad_norm_(self._parameters, LONGEST, error_if_nonfinite=True)
        pace = min(share / WARMING, 1, (1 - share) / COOLING)
        for optimiser in self._optimisers:
            optimiser.param_groups[0]["lr"] = self._rate * pace
            optimiser.step()
            optimiser.zero_grad()
