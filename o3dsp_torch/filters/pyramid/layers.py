"""The small parts that the networks share."""

import copy
from typing import Any

import torch
from torch import Tensor, nn

HEADS = 4


def perceptron(inputs: int, hidden: int, outputs: int, scale: float = 1.0) -> nn.Sequential:
    """`scale` shrinks the last layer's first weights, so that training starts near no change."""
    last = nn.Linear(hidden, outputs)
    with torch.no_grad():
        last.weight.mul_(scale)
        last.bias.mul_(scale)
    return nn.Sequential(nn.Linear(inputs, hidden), nn.ReLU(inplace=True), last)


def converted(module: Any, like: Tensor) -> Any:
    """A view of `module` with the dtype and device of `like`. Gradients reach the module's own weights."""
    other = copy.copy(module)
    other._parameters = {name: None if x is None else x.to(like) for name, x in module._parameters.items()}
    other._modules = {name: converted(child, like) for name, child in module._modules.items()}
    return other


def on_planes(layers: nn.Sequential, planes: list[Tensor]) -> Tensor:
    """A perceptron on channels that come first, (C, ...), as suits a few numbers for each of many pixels."""
    inputs, first, last = torch.cat(planes), layers[0], layers[2]
    assert isinstance(first, nn.Linear) and isinstance(last, nn.Linear)
    inner = torch.addmm(first.bias.unsqueeze(1), first.weight, inputs.flatten(1)).relu_()
    return torch.addmm(last.bias.unsqueeze(1), last.weight, inner).unflatten(1, inputs.shape[1:])


def trust(gains: Tensor, novelty: Tensor) -> Tensor:
    """Logits of the memories along the last axis but one, from what each `gains` over the one before it.

    They add up, so a memory that contradicts a shorter one takes all the longer ones down with it.
    """
    return gains.cumsum(-2) + novelty


class Recall(nn.Module):
    """Attention over the memories, from the shortest to the longest: it learns how far back to trust.

    Its weights are the same at every memory and its inputs are counts, so what it learns at one photon
    rate holds at any other.
    """

    def __init__(self, inputs: int, hidden: int, width: int) -> None:
        super().__init__()
        self.width, self.read = width, perceptron(inputs, hidden, width + HEADS)

    def forward(self, traits: Tensor, novelty: Tensor) -> Tensor:
        """What is recalled (..., width) of `traits` (..., L, inputs)."""
        values, gains = self.read(traits).split([self.width, HEADS], -1)
        weights = trust(gains, novelty).softmax(-2)
        return (values.relu().unflatten(-1, (-1, HEADS)) * weights.unsqueeze(-2)).sum(-3).flatten(-2)

    def of_planes(self, traits: list[Tensor], novelty: Tensor) -> tuple[Tensor, Tensor]:
        """The same (width, N) of `traits` (inputs, L, N), and what is read in each memory."""
        values, gains = on_planes(self.read, traits).split([self.width, HEADS])
        values = values.relu()
        return (values.unflatten(0, (-1, HEADS)) * trust(gains, novelty).softmax(1)).sum(2).flatten(
            0, 1
        ), values
