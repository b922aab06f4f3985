"""Accuracy as torchmetrics, which add up over batches and processes."""

from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from .. import scoring
from ..filters.base import Estimate


class RangeAccuracy(Metric):
    """Computes a dict of `rmse`, `gross`, `fine`, `coverage`, `precision` and `recall`.

    >>> metric, one = RangeAccuracy(pulse_std=10.0), torch.ones(2, 2)
    >>> metric.update(Estimate(500 * one, 5 * one, one, one), torch.tensor([[500.0, 505], [495, 900]]))
    >>> metric.compute()["gross"].item()
    0.25
    """

    full_state_update = False
    is_differentiable = False
    sums: Tensor

    def __init__(self, pulse_std: float, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.pulse_std = pulse_std
        self.add_state("sums", torch.zeros(len(scoring.SUMS), dtype=torch.float64), dist_reduce_fx="sum")

    def update(self, estimate: Estimate, truth: Tensor) -> None:
        """`truth` is the time of flight: +inf where there is no surface, NaN where unknown."""
        self.sums = self.sums + scoring.error_sums(estimate, truth, self.pulse_std)

    def compute(self) -> dict[str, Tensor]:
        return scoring.figures(self.sums)


class Surprise(Metric):
    """The negative log likelihood per photon."""

    full_state_update = False
    higher_is_better = False
    sums: Tensor

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.add_state("sums", torch.zeros(2, dtype=torch.float64), dist_reduce_fx="sum")

    def update(self, log_likelihood: Tensor, photons: Tensor) -> None:
        self.sums = self.sums + torch.stack([-log_likelihood.detach().sum(), photons.sum()])

    def compute(self) -> Tensor:
        return self.sums[0] / self.sums[1]
