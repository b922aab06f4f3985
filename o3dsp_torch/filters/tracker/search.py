"""Finds candidates in a histogram: a matched filter over a learned floor, pooled at several scales."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from .. import binned
from ..binned import Grid
from . import background, clutter
from .background import WINDOW
from .elementwise import Value, maximum, minimum, sqrt
from .state import KNOTS, VACANT

OWN_WEIGHT = 0.3  # what a pixel's own photons count for beside the pools
PEAKS = 4  # of the pooled score; the pixel's own highest comes before them
BLOCK = 8  # pixels a side that share a floor
POOLS = ((1, 1.5), (2, 17.0), (4, 280.0))  # each blur's step, and the weight of the pool so far
_WIDEST_PEAK = 8.0  # half-width of what the floor leaves out
_TILE = 2**20  # cells of all pixels that are pooled at once


class Survey(NamedTuple):
    photons: Tensor  # (..., 1, H, W)
    response: Tensor  # (..., H, W, cells): the hits in a window at each cell
    floor: Tensor  # (..., H / BLOCK, W / BLOCK, cells): the shape of those that background gives,
    level: Tensor  # (..., 1, H, W): and what it is multiplied by in each pixel
    knots: Tensor  # (..., KNOTS, H, W): that shape as shares of the background's knots
    peaks: Tensor  # (..., 1 + PEAKS, H, W): times of flight, or VACANT
    scores: Tensor


def responses(counts: Tensor, lags: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
    """The hits in a window at each cell, `lags` (H or 1, W or 1) cells earlier, and each pixel's photons."""
    parts, row = [], 0
    for slab in binned.slabs(counts):
        cells = binned.in_cells(slab, grid)
        photons = cells.sum(-1)
        if lags.numel() > 1:
            source = (
                torch.arange(grid.cells, device=cells.device) + lags.narrow(0, row, slab.shape[-3])[..., None]
            )
            inside = source.clamp(0, grid.cells - 1)
            cells = cells.gather(-1, inside.expand_as(cells)) * (source == inside)
        parts.append((binned.along_time(cells, grid.taps(WINDOW)), photons))
        row += slab.shape[-3]
    return torch.cat([part[0] for part in parts], -3), torch.cat([part[1] for part in parts], -2)


def trimmed(hits: Value, chance: Value) -> Value:
    """Peaks would lift the floor's level, so what stands far above it is cut off."""
    return minimum(hits, 3.0 * chance + 2.0)


def own_excess(hits: Value, chance: Value) -> Value:
    return (hits - chance) / sqrt(chance + 0.25)


def tamed(excess: Value) -> Value:
    """A bright surface must not drown its neighbours in a pool."""
    return excess / sqrt(1.0 + 0.25 * abs(excess))


def pooled_gain(excess: Value, pixels: float) -> Value:
    """A peak's score is the product of these, so that any scale can carry it."""
    return 1.0 + maximum(excess, 0.0) * maximum(excess, 0.0) * (pixels / 6)


def _pooled(cube: Tensor, step: int) -> Tensor:
    """A [1, 2, 1] blur over the pixels of (..., H, W, cells), with zeros beyond the image."""
    for axis in (-3, -2):
        size, result = cube.shape[axis], cube * 0.5
        if size > step:
            result.narrow(axis, step, size - step).add_(cube.narrow(axis, 0, size - step), alpha=0.25)
            result.narrow(axis, 0, size - step).add_(cube.narrow(axis, step, size - step), alpha=0.25)
        cube = result
    return cube


def _widest(values: Tensor, reach: int) -> Tensor:
    flat = values.reshape(-1, 1, values.shape[-1])
    return functional.max_pool1d(flat, 2 * reach + 1, 1, reach).view_as(values)


def block_sums(response: Tensor) -> Tensor:
    for axis in (-3, -2):
        response = torch.stack([part.sum(axis) for part in response.split(BLOCK, axis)], axis)
    return response


def floor_of(blocks: Tensor, grid: Grid) -> Tensor:
    """An opening of the blocks' responses, per hit in them. It keeps slopes and steps, and no narrow peak.

    A flat wall is narrow in time however much of the image it fills, so it is never taken for floor.
    """
    reach = math.ceil(_WIDEST_PEAK * grid.stretch / grid.cell_width)
    pooled = _pooled(blocks, 1)
    opened = _widest(-_widest(-pooled, reach), reach) + 0.1  # what is too sparse to tell is even
    return opened / opened.sum(-1, keepdim=True)


def per_pixel(blocks: Tensor, height: int, width: int) -> Tensor:
    rows, columns = (torch.arange(side, device=blocks.device) // BLOCK for side in (height, width))
    return blocks.index_select(-3, rows).index_select(-2, columns)


def cell_times(like: Tensor, grid: Grid) -> Tensor:
    return (torch.arange(grid.cells, dtype=like.dtype, device=like.device) + 0.5) * grid.cell_width


def knots_of(floor: Tensor, grid: Grid, height: int, width: int) -> Tensor:
    position = background.knot_position(cell_times(floor, grid), grid.period)
    tents = background.tent(position, torch.arange(KNOTS, dtype=floor.dtype, device=floor.device)[:, None])
    return per_pixel((floor.unsqueeze(-2) * tents).sum(-1), height, width).movedim(-1, -3)


def glint_cells(glints: Tensor, delay: Tensor, grid: Grid) -> Tensor:
    """(H or 1, W or 1, cells): the hits that fixed reflections give."""
    times = (cell_times(delay, grid) - delay).view(-1, 1, 1).expand(-1, *glints.shape[-2:])
    return (clutter.MARGIN * clutter.glint_at(glints, times, grid.period).hits).movedim(0, -1)


def _tops(values: Tensor, first: int, count: int, least: float) -> Tensor:
    """(..., count, 4): the highest local maxima among the inner cells of `values`, each as the value
    before, at and after it and its cell. The values start at the cell `first`.
    """
    earlier, middle, later = values[..., :-2], values[..., 1:-1], values[..., 2:]
    tops = torch.where((middle > earlier) & (middle >= later), middle, least)
    heights, cells = functional.pad(tops, (0, max(0, count - tops.shape[-1])), value=least).topk(count, -1)
    cells = cells.clamp(max=tops.shape[-1] - 1)
    return torch.stack(
        [earlier.gather(-1, cells), heights, later.gather(-1, cells), cells.to(values) + (first + 1)], -1
    )


def peaks(
    response: Tensor, floor: Tensor, glints: Tensor | None, grid: Grid
) -> tuple[Tensor, Tensor, Tensor]:
    """The floor's level in each pixel, and the `_tops` of its own excess and of the pooled log score."""
    size, step = response.shape[-3:-1], max(16, _TILE * grid.cells // max(response.numel(), 1))
    level = response.sum(-1, keepdim=True)
    for _ in range(2):
        tiles = zip(response.split(step, -1), floor.split(step, -1), strict=True)
        level = torch.stack(
            [trimmed(hits, per_pixel(shape, *size) * level).sum(-1, keepdim=True) for hits, shape in tiles]
        ).sum(0)

    own, pooled = [], []
    for start in range(0, grid.cells, step):
        tile = slice(max(start - 1, 0), start + step + 1)
        chance = per_pixel(floor[..., tile], *size) * level
        excess = own_excess(response[..., tile], chance if glints is None else chance + glints[..., tile])
        excess = functional.pad(excess, (int(start == 0), int(start + step >= grid.cells)))
        own.append(_tops(excess.clamp(min=0), start - 1, 1, 0.0))
        score, excess = pooled_gain(excess, OWN_WEIGHT), tamed(excess)
        for distance, weight in POOLS:
            excess = _pooled(excess, distance)
            score = score * pooled_gain(excess, weight)
        pooled.append(_tops(score, start - 1, PEAKS, 1.0))

    def best(parts: list[Tensor]) -> Tensor:
        tops = torch.cat(parts, -2)
        return tops.gather(-2, tops[..., 1:2].topk(parts[0].shape[-2], -2).indices.expand_as(parts[0]))

    highest = best(pooled)
    return level.squeeze(-1), best(own), torch.cat([highest[..., :3].log(), highest[..., 3:]], -1)


def survey(counts: Tensor, delay: Tensor, glints: Tensor | None, grid: Grid) -> Survey:
    """Its cells keep the mean `delay`, and have the rest taken off."""
    common = delay.mean()
    response, photons = responses(counts, ((delay - common) / grid.cell_width).round().long(), grid)
    floor = floor_of(block_sums(response), grid)
    level, own, pooled = peaks(
        response, floor, None if glints is None else glint_cells(glints, common, grid), grid
    )
    left, heights, right, cells = torch.cat([own, pooled], -2).movedim(-2, -4).unbind(-1)
    fraction = 0.5 * (left - right) / (left + right - 2 * heights).clamp(max=-1e-9)
    times = torch.where(heights > 1e-4, (cells + 0.5 + fraction) * grid.cell_width - common, VACANT)
    scores = functional.pad(heights.narrow(-3, 1, PEAKS), (0, 0, 0, 0, 1, 0))
    knots = knots_of(floor, grid, *counts.shape[-3:-1])
    return Survey(photons.unsqueeze(-3), response, floor, level.unsqueeze(-3), knots, times, scores)


def sample(
    cube: Tensor, times: Tensor, grid: Grid, offset: tuple[int, int] = (0, 0)
) -> tuple[Tensor, Tensor]:
    """A cube of cells at `times` (..., K, H, W) in the pixel at `offset`, and its slope there, by a parabola.

    The cube has a histogram for each pixel, or for each block.
    """
    (height, width), position = times.shape[-2:], times / grid.cell_width - 0.5
    nearest, side = position.detach().round(), 1 if cube.shape[-3:-1] == times.shape[-2:] else BLOCK
    rows, columns = (
        (torch.arange(size, device=times.device) + step).clamp(0, size - 1) // side
        for size, step in zip((height, width), offset, strict=True)
    )
    cells = nearest.unsqueeze(-4) + torch.arange(-1, 2, device=times.device).view(3, 1, 1, 1)
    inside = cells.clamp(0, grid.cells - 1)
    index = inside.long() + (rows[:, None] * cube.shape[-2] + columns) * grid.cells
    values = cube.flatten(-3).gather(-1, index.flatten(-4)).view(index.shape) * (cells == inside)
    left, middle, right = values.unbind(-4)
    fraction, bend = position - nearest, left + right - 2 * middle
    level = middle + 0.5 * fraction * (right - left + bend * fraction)
    return level.clamp(min=0), (0.5 * (right - left) + bend * fraction) / grid.cell_width
