"""The speed baseline: the paper's step as one would first write it, with a `conv2d` gather.

It has no smoothing, no border component and none of the real layer's guards, which only makes it faster.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..filters.neighbourhood import NEIGHBOURHOODS


class EagerStep(nn.Module):
    one_hot: Tensor
    weights: Tensor

    def __init__(
        self, period: float, pulse_std: float, walk_variance: float, stay_prob: float, signal_rate: float
    ) -> None:
        super().__init__()
        self.period, self.jitter, self.walk, self.rate = period, pulse_std**2, walk_variance, signal_rate
        one_hot = torch.zeros(5, 1, 3, 3)
        for channel, (row, column) in enumerate(NEIGHBOURHOODS[5]):
            one_hot[channel, 0, row + 1, column + 1] = 1
        self.register_buffer("one_hot", one_hot)
        self.register_buffer("weights", torch.tensor([stay_prob] + 4 * [(1 - stay_prob) / 4])[:, None, None])

    def forward(self, frame: Tensor, mean: Tensor, variance: Tensor, prob: Tensor) -> tuple[Tensor, ...]:
        """The state's fields are (1, H, W) or (B, 1, H, W). Beyond the image lie zeros."""
        means = functional.conv2d(mean, self.one_hot, padding=1)
        variances = functional.conv2d(variance, self.one_hot, padding=1) + self.walk
        seen = frame == frame
        residual, spread = frame.nan_to_num() - means, variances + self.jitter
        # Without the floor, exp would spend most of the step on denormals and flatter the kernel.
        density = (-0.5 * residual * residual / spread).clamp(min=-40).exp() * (2 * math.pi * spread).rsqrt()
        hit = self.weights * density * (prob * seen)
        miss = self.weights * torch.where(seen, (1 - prob) / self.period, 1.0)
        evidence, gain = (hit + miss).sum(-3, True), variances / spread
        moved = means + gain * residual
        mean = (hit * moved + miss * means).sum(-3, True) / evidence
        second = hit * (gain * self.jitter + (moved - mean) ** 2) + miss * (variances + (means - mean) ** 2)
        prob = torch.where(seen, torch.lerp(prob, hit.sum(-3, True) / evidence, self.rate), prob)
        return mean, second.sum(-3, True) / evidence, prob
