"""The small parts that the networks share."""

from typing import Any

import torch
from torch import Tensor, nn

from .config import HEADS


def perceptron(inputs: int, hidden: int, outputs: int, scale: float = 1.0) -> nn.Sequential:
    """`scale` shrinks the last layer's first weights, so that training starts near no change."""
    last = nn.Linear(hidden, outputs)
    with torch.no_grad():
        last.weight.mul_(scale)
        last.bias.mul_(scale)
    return nn.Sequential(nn.Linear(inputs, hidden), nn.ReLU(), last)


def converted(module: Any, like: Tensor) -> Any:
    """A view of `module` with the dtype and device of `like`. Gradients reach the module's own weights."""

    def moved(tensors: dict[str, Tensor | None]) -> dict[str, Tensor | None]:
        return {
            name: None if x is None else x.to(like if x.is_floating_point() else like.device)
            for name, x in tensors.items()
        }

    other = object.__new__(type(module))
    other.__dict__.update(module.__dict__)
    other._parameters, other._buffers = moved(module._parameters), moved(module._buffers)
    other._modules = {name: converted(child, like) for name, child in module._modules.items()}
    return other


def trust(gains: Tensor, novelty: Tensor) -> Tensor:
    """Logits (..., L, heads) of the memories, from what each `gains` over the one before it.

    They add up, so a memory that contradicts a shorter one takes all the longer ones down with it.
    """
    return gains.cumsum(-2) + novelty.unsqueeze(-1)


class Recall(nn.Module):
    """Attention over the memories, from the shortest to the longest: it learns how far back to trust.

    Its weights are the same at every memory and its inputs are counts, so what it learns at one photon
    rate holds at any other.
    """

    def __init__(self, inputs: int, hidden: int, width: int) -> None:
        super().__init__()
        self.width, self.read = width, perceptron(inputs, hidden, width + HEADS)

    def forward(self, traits: Tensor, novelty: Tensor) -> tuple[Tensor, Tensor]:
        """What is recalled (..., width) of `traits` (..., L, inputs), and what is read in each memory."""
        values, gains = self.read(traits).split([self.width, HEADS], -1)
        values, weights = values.relu(), trust(gains, novelty).softmax(-2)
        return (values * weights.tile(self.width // HEADS)).sum(-2), values
