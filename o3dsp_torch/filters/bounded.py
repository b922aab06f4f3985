"""A learnable positive number that no optimiser step can push out of its range."""

import math

import torch
from torch import Tensor, nn


class Bounded(nn.Module):
    """Equals `exp(raw)` well inside [low, high], and bends smoothly towards those limits."""

    def __init__(self, value: float, low: float, high: float) -> None:
        super().__init__()
        self.centre, self.radius = math.log(low * high) / 2, math.log(high / low) / 2
        position = (math.log(max(value, low)) - self.centre) / self.radius
        raw = self.centre + self.radius * math.atanh(max(-0.999, min(0.999, position)))
        self.raw = nn.Parameter(torch.tensor(raw))

    def forward(self) -> Tensor:
        return (self.centre + self.radius * torch.tanh((self.raw - self.centre) / self.radius)).exp()
