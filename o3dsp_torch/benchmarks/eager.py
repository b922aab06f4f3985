"""The speed baseline: the paper's step as one would first write it, with a `conv2d` gather.

It leaves out the border component and the guards of the real layer, which only makes it faster.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..filters.neighbourhood import NEIGHBOURHOODS, gaussian_taps


class EagerStep(nn.Module):
    one_hot: Tensor
    weights: Tensor
    taps: Tensor

    def __init__(
        self,
        period: float,
        pulse_std: float,
        walk_variance: float,
        stay_prob: float,
        signal_rate: float,
        signal_smoothing: float,
    ) -> None:
        super().__init__()
        self.period, self.jitter, self.walk, self.rate = period, pulse_std**2, walk_variance, signal_rate
        one_hot = torch.zeros(5, 1, 3, 3)
        for channel, (row, column) in enumerate(NEIGHBOURHOODS[5]):
            one_hot[channel, 0, row + 1, column + 1] = 1
        side = gaussian_taps(signal_smoothing)
        taps = torch.tensor(side[:0:-1] + side)
        self.register_buffer("one_hot", one_hot)
        self.register_buffer("weights", torch.tensor([stay_prob] + 4 * [(1 - stay_prob) / 4])[:, None, None])
        self.register_buffer("taps", torch.outer(taps, taps)[None, None])

    @staticmethod
    def _convolve(image: Tensor, kernel: Tensor) -> Tensor:
        padded = functional.pad(image[None, None], [kernel.shape[-1] // 2] * 4, mode="replicate")
        return functional.conv2d(padded, kernel)[0]

    def forward(self, frame: Tensor, mean: Tensor, variance: Tensor, prob: Tensor) -> tuple[Tensor, ...]:
        means, variances = (
            self._convolve(mean, self.one_hot),
            self._convolve(variance, self.one_hot) + self.walk,
        )
        seen = ~frame.isnan()
        residual, spread = frame.nan_to_num() - means, variances + self.jitter
        # Without the floor, exp would spend most of the step on denormals and flatter the kernel.
        density = (-0.5 * residual**2 / spread).clamp(min=-40).exp() * (2 * math.pi * spread).rsqrt()
        hit = self.weights * density * (prob * seen)
        miss = self.weights * torch.where(seen, (1 - prob) / self.period, 1.0)
        evidence = (hit + miss).sum(0)
        hit, miss, gain = hit / evidence, miss / evidence, variances / spread
        moved = means + gain * residual
        mean = (hit * moved + miss * means).sum(0)
        variance = (
            hit * (gain * self.jitter + (moved - mean) ** 2) + miss * (variances + (means - mean) ** 2)
        ).sum(0)
        prob = torch.where(seen, torch.lerp(prob, hit.sum(0), self.rate), prob)
        return mean, variance, self._convolve(prob, self.taps)[0]
