"""Losses. Times are in pulse widths, so that one learning rate suits every sensor."""

import torch
from torch import Tensor

from ..filters.base import Estimate


def _per_image(values: Tensor) -> Tensor:
    return values.mean((-2, -1))


def _student_nll(error: Tensor, std: Tensor, freedom: float) -> Tensor:
    """Up to a constant. Heavy tails keep a few gross errors from ruling the rest."""
    return std.log() + (freedom + 1) / 2 * torch.log1p((error / std) ** 2 / (freedom - 1))


def range_loss(estimate: Estimate, truth: Tensor, pulse_std: float) -> Tensor:
    """For any filter: an error that levels off past the gross limit, the log of the RMSE, and honest
    `std`.
    """
    surface = truth.isfinite()
    error = torch.where(surface, estimate.tof - truth, 0.0) / pulse_std
    loss = torch.log1p((error / 1.5) ** 2) + 0.05 * _student_nll(error, estimate.std / pulse_std, 3)
    # A short window cannot see that a lost surface stays lost, so large errors need a term of their own.
    return (_per_image(torch.where(surface, loss, 0.0)) + 0.5 * torch.log1p(_per_image(error**2))).mean()
