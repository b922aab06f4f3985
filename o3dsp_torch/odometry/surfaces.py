"""A rough surface in each pixel, from counts alone. Aligning to it needs no network."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ..filters.pyramid.neighbours import mean_around
from .views import Grid

_REACH = 7  # cells to each side of a surface, in which photons may be its returns
_SIGNIFICANT = 2.5  # standard deviations at which a peak is half trusted
_STEEPEST = 15.0  # pulse widths a pixel. A larger step is an edge
_LEAST_DOUBT = 0.1  # squared pulse widths, since no pixel sees a true plane


class Surfaces(NamedTuple):
    """Each is (B, H, W), in pulse widths."""

    distance: Tensor
    across: Tensor  # its slope, as is the next
    down: Tensor
    variance: Tensor  # of its returns' times
    share: Tensor  # of the pixel's photons
    doubt: Tensor  # the variance of `distance`


def _window(histograms: Tensor, middle: Tensor) -> tuple[Tensor, Tensor]:
    cells = middle.unsqueeze(-1) + torch.arange(-_REACH, _REACH + 1, device=middle.device)
    inside = cells.clamp(0, histograms.shape[-1] - 1)
    return histograms.gather(-1, inside) * (cells == inside), cells.to(histograms)


def _peak(histograms: Tensor) -> Tensor:
    """The cell that a filter with room for some slope likes best. Neighbours settle a faint one."""
    padded = functional.pad(histograms, (2, 2))
    near, far = padded[..., 1:-3] + padded[..., 3:-1], padded[..., :-4] + padded[..., 4:]
    floor = 3.1 * histograms.mean(-1, keepdim=True)
    height = (histograms + 0.75 * near + 0.3 * far + 0.4).sqrt() - (floor + 0.4).sqrt()
    return (height + 2 * mean_around(height.clamp(max=2.0), 3)).argmax(-1)


def _slope(distance: Tensor, trust: Tensor) -> tuple[Tensor, Tensor]:
    """Along the last axis: the mean step between trusted pixels nearby, and the square of the bend."""
    steps = distance.diff()
    weights = trust[..., 1:] * trust[..., :-1] / (1 + (steps / _STEEPEST) ** 4)
    sums = functional.pad(torch.stack([weights * steps, weights], -1), (0, 0, 1, 1))
    sums = sums[:, :, 1:] + sums[:, :, :-1]
    sums = sums + mean_around(sums, 3)
    bend = functional.pad(steps, (1, 1)).diff() / 2
    return sums[..., 0] / (sums[..., 1] + 0.1), bend.square().clamp(max=100)


def surfaces_of(histograms: Tensor, grid: Grid) -> Surfaces:
    """Of `histograms` (B, H, W, cells)."""
    photons, (counts, cells) = histograms.sum(-1), _window(histograms, _peak(histograms))
    floor = (photons - counts.sum(-1)).relu() / max(histograms.shape[-1] - counts.shape[-1], 1)
    middle, variance = cells[..., _REACH], torch.full_like(photons, 3.0)
    for _ in range(3):  # mean shift, under a window that follows the peak's width
        gaps = cells - middle.unsqueeze(-1)
        weights = (counts - floor.unsqueeze(-1)) * (-(gaps**2) / (6 * variance.unsqueeze(-1))).exp()
        returns = weights.sum(-1).relu()
        variance = ((4 / 3 * (weights * gaps**2).sum(-1) + 4) / (returns + 2)).clamp(0.8, 12.0)
        middle = middle + ((weights * gaps).sum(-1) / (returns + 0.5)).clamp(-2, 2)
    chance = 3 * floor * variance.sqrt() + 0.5  # the variance of the returns where there are none
    trust = torch.sigmoid(2 * (returns / chance.sqrt() - _SIGNIFICANT))
    distance, variance = middle * grid.cell - grid.zero, variance * grid.cell**2
    (across, bend), (down, dip) = _slope(distance, trust), (x.mT for x in _slope(distance.mT, trust.mT))
    doubt = (variance + 2 * chance / (returns + 1)) / (returns + 1) + 0.1 * (bend + dip) + _LEAST_DOUBT
    return Surfaces(
        distance, across, down, variance, trust * (1.15 * returns / (photons + 1e-6)).clamp(max=0.95), doubt
    )


def compared(histograms: Tensor, due: Surfaces, grid: Grid, widening: float = 1.0) -> tuple[Tensor, ...]:
    """For each pixel: its returns, how late they come, and the log odds of `due` against no surface."""
    expected, share = (due.distance + grid.zero).unsqueeze(-1), due.share.unsqueeze(-1)
    counts, cells = _window(histograms, (expected[..., 0] / grid.cell).round().long())
    misses, spread = cells * grid.cell - expected, widening**2 * (due.variance + due.doubt).unsqueeze(-1)
    pulse = (-(misses**2) / (2 * spread)).exp() / (2 * math.pi * spread).sqrt()
    odds = share / (1 - share) * pulse * (histograms.shape[-1] * grid.cell)
    weights = counts * odds / (odds + 1)
    returns = weights.sum(-1) + 1e-6
    fit = (counts * odds.log1p()).sum(-1) + histograms.sum(-1) * torch.log1p(-due.share)
    return returns, (weights * misses).sum(-1) / returns, fit
