"""What all filters do with a histogram (..., H, W, bins). Each costs time by the bins, not the photons."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

LEAST_BLUR = 0.03  # pulse widths: no real sensor repeats its pulse better than this
_COARSEST = 2.5  # pulse widths in a bin, beyond which a window must stretch
_SLAB = 2**21  # counts that are copied at once


class Grid(NamedTuple):
    """A histogram's bins, and the cells of about a pulse width in which it is searched. In pulse widths."""

    period: float
    bin_width: float
    merged: int  # bins in a cell
    cells: int
    stretch: float  # of windows, so that coarse bins do not fall between them
    cell_width: float
    blur: float  # the doubt that no photons remove: a pulse may lie anywhere in a bin much wider than it

    @classmethod
    def of(cls, period: float, bins: int) -> "Grid":
        merged, width = max(1, round(bins / period)), period / bins
        within_a_bin = width / math.sqrt(12) * min(max((width - 2) / 3, 0), 1)
        blur = math.sqrt(LEAST_BLUR**2 + within_a_bin**2)
        return cls(
            period, width, merged, -(-bins // merged), max(1.0, width / _COARSEST), width * merged, blur
        )

    def taps(self, half_width: float) -> list[float]:
        """A biweight window at whole cells, from its middle outward."""
        step = self.cell_width / self.stretch / half_width
        return [(1 - (k * step) ** 2) ** 2 for k in range(math.ceil(1 / step))]


def cleaned(counts: Tensor) -> Tensor:
    """What is negative or not finite is no photon: checking would stall a GPU."""
    return counts.nan_to_num(0.0, 0.0, 0.0).clamp(min=0)


def slabs(counts: Tensor) -> tuple[Tensor, ...]:
    """A few rows at a time, so that what is made of them stays small."""
    return counts.split(max(1, _SLAB * counts.shape[-3] // max(counts.numel(), 1)), -3)


def in_cells(counts: Tensor, grid: Grid) -> Tensor:
    cells = functional.pad(cleaned(counts), (0, grid.cells * grid.merged - counts.shape[-1]))
    return cells.unflatten(-1, (grid.cells, grid.merged)).sum(-1) if grid.merged > 1 else cells


def along_time(cells: Tensor, taps: list[float]) -> Tensor:
    """The response of a symmetric window at each cell."""
    reach, count = len(taps) - 1, cells.shape[-1]
    padded, result = functional.pad(cells, (reach, reach)), cells * taps[0]
    for k in range(1, reach + 1):
        result = result.add(
            padded.narrow(-1, reach - k, count) + padded.narrow(-1, reach + k, count), alpha=taps[k]
        )
    return result


def strongest(counts: Tensor, grid: Grid, taps: list[float]) -> tuple[Tensor, Tensor]:
    """Each pixel's cell of highest response, and its number of photons."""
    parts = (in_cells(slab, grid) for slab in slabs(counts))
    best, photons = zip(
        *((along_time(cells, taps).argmax(-1), cells.sum(-1)) for cells in parts), strict=True
    )
    return torch.cat(best, -2).to(counts), torch.cat(photons, -2)


def near(counts: Tensor, times: Tensor, reach: float, bin_width: float) -> tuple[Tensor, Tensor]:
    """The counts within `reach` of `times` (..., K, H, W), and their gaps, as (..., H, W, K, bins)."""
    times, steps = times.movedim(-3, -1).unsqueeze(-1), math.ceil(reach / bin_width)
    bins = (times.detach() / bin_width).floor() + torch.arange(-steps, steps + 1, device=times.device)
    inside = bins.clamp(0, counts.shape[-1] - 1)
    photons = counts.gather(-1, inside.long().flatten(-2)).view_as(bins)
    return torch.where(bins == inside, cleaned(photons), 0.0), (bins + 0.5) * bin_width - times


def overlaps(bins: int, others: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Of `others` equal bins over the same span: the first of `bins` that each overlaps, and the shares
    (K, others) of that and the next ones that it takes.
    """
    lows = torch.arange(others, device=like.device) * bins  # in whole parts of a bin, so nothing rounds
    starts = lows // others + torch.arange(-(-bins // others) + 1, device=like.device).unsqueeze(1)
    parts = torch.minimum((starts + 1) * others, lows + bins) - torch.maximum(starts * others, lows)
    return starts.select(0, 0), parts.clamp(min=0).to(like.dtype) / others


def rebinned(counts: Tensor, others: int) -> Tensor:
    """(..., others, H, W): the same photons, spread evenly within each of their bins."""
    (first, shares), bins, parts = overlaps(counts.shape[-1], others, counts), counts.shape[-1], []
    for slab in map(cleaned, slabs(counts)):
        taken = (
            slab.index_select(-1, (first + k).clamp(max=bins - 1)) * share for k, share in enumerate(shares)
        )
        parts.append(sum(taken, slab.new_zeros(())).movedim(-1, -3))
    return torch.cat(parts, -2)
