"""A learnable positive number that no optimiser step can push out of its range."""

import math

import torch
from torch import Tensor, nn


class Bounded(nn.Module):
    """Close to `exp(raw)` in the middle of [low, high], and bending smoothly towards those limits."""

    def __init__(self, value: float, low: float, high: float) -> None:
        super().__init__()
        self.centre, self.radius = math.log(low * high) / 2, math.log(high / low) / 2
        self.raw = nn.Parameter(torch.zeros(()))
        self.assign(value)

    @torch.no_grad()
    def assign(self, value: float) -> None:
        position = (math.log(max(value, 1e-300)) - self.centre) / self.radius
        self.raw.fill_(self.centre + self.radius * math.atanh(max(-0.999, min(0.999, position))))

    def forward(self) -> Tensor:
        return (self.centre + self.radius * torch.tanh((self.raw - self.centre) / self.radius)).exp()
