"""The fused twins of `filters.tracker.search`. Here a vector runs along time.

Pooling runs on a tile of cells at a time, so it needs little memory whatever the number of bins.
"""

from typing import Any

import numpy as np
from torch import Tensor

from ...filters.backends import as_array
from ...filters.binned import Grid
from ...filters.tracker import search
from ...filters.tracker.background import WINDOW
from ...filters.tracker.search import BLOCK, OWN_WEIGHT, PEAKS, POOLS
from ..binned import respond
from ..simd import LANES, any_lane, full, inlined, kernel, lane, load, load_within, maximum, store, where
from ..tiling import run_spans
from .equations import for_lanes

_TILE = 2 * LANES  # cells; the first and last are only neighbours
_trimmed, _own_excess, _tamed, _pooled_gain = map(
    for_lanes, (search.trimmed, search.own_excess, search.tamed, search.pooled_gain)
)


@kernel
def _respond(
    first: int, last: int, counts: Any, merged: int, lags: Any, taps: Any, response: Any, photons: Any
) -> None:
    cells = response.shape[1]
    line, one = np.empty(cells + 2 * len(taps) + LANES, taps.dtype), np.empty(cells + LANES, taps.dtype)
    for pixel in range(first, last):
        photons[pixel] = respond(counts[pixel], merged, lags[pixel % len(lags)], taps, line, one)
        for cell in range(cells):
            response[pixel, cell] = one[cell]


def responses(counts: Tensor, lags: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
    response, photons = counts.new_empty(*counts.shape[:-1], grid.cells), counts.new_empty(counts.shape[:-1])
    flat, taps = as_array(counts).reshape(-1, counts.shape[-1]), counts.new_tensor(grid.taps(WINDOW)).numpy()
    results = response.numpy().reshape(-1, grid.cells), photons.numpy().reshape(-1)
    run_spans(
        _respond,
        len(flat),
        counts.shape[-1] // 4 + 1,
        flat,
        grid.merged,
        as_array(lags).ravel(),
        taps,
        *results,
    )
    return response, photons


@inlined
def _row(cube: Any, row: int, at: int, ramp: Any) -> Any:
    """Cells from `at` on, and zeros beyond the last."""
    cells = cube.shape[1]
    return where(ramp + at < cells, load_within(cube, row * cells + min(at, cells - 1)), 0.0)


@inlined
def _offer(best: Any, left: float, middle: float, right: float, cell: int) -> None:
    """Keep the highest local maxima in `best` (count, 4), highest first."""
    rank = len(best) - 1
    if not (middle > left and middle >= right and middle > best[rank, 1]):
        return
    while rank and middle > best[rank - 1, 1]:
        for k in range(4):
            best[rank, k] = best[rank - 1, k]
        rank -= 1
    best[rank, 0], best[rank, 1], best[rank, 2], best[rank, 3] = left, middle, right, cell


@inlined
def _scan(values: Any, pixel: int, first: int, cells: int, best: Any) -> None:
    """Offer the inner cells of a pixel's tile, which starts at the cell `first`."""
    for at in range(0, _TILE, LANES):
        if any_lane(load(values, pixel * _TILE + at) > best[len(best) - 1, 1]):
            for k in range(max(at, 1), min(at + LANES, _TILE - 1, cells - first)):
                _offer(best, values[pixel, k - 1], values[pixel, k], values[pixel, k + 1], first + k)


@kernel
def _levels(response: Any, floor: Any, blocks: Any, ramp: Any, level: Any) -> None:
    for pixel in range(len(response)):
        guess = np.inf
        for turn in range(3):
            total = full(ramp, 0.0)
            for at in range(0, response.shape[1], LANES):
                hits = _row(response, pixel, at, load(ramp, 0))
                total += (
                    _trimmed(hits, _row(floor, blocks[pixel], at, load(ramp, 0)) * guess) if turn else hits
                )
            guess = 0.0
            for k in range(LANES):
                guess += lane(total, k)
        level[pixel] = guess


@kernel
def _pool(source: Any, target: Any, score: Any, height: int, width: int, step: int, pixels: float) -> None:
    zero = full(source, 0.0)
    for i in range(height):
        for j in range(width):
            for at in range(0, _TILE, LANES):
                own, total = (i * width + j) * _TILE + at, zero
                for across in (-1, 0, 1):
                    if 0 <= j + across * step < width:
                        middle = own + across * step * _TILE
                        above = load(source, middle - step * width * _TILE) if i >= step else zero
                        below = load(source, middle + step * width * _TILE) if i + step < height else zero
                        total += (0.5 * load(source, middle) + 0.25 * (above + below)) * (
                            0.25 if across else 0.5
                        )
                store(target, own, total)
                store(score, own, load(score, own) * _pooled_gain(total, pixels))


@kernel
def _search(
    response: Any,
    floor: Any,
    blocks: Any,
    level: Any,
    glints: Any,
    ramp: Any,
    size: Any,
    own: Any,
    pooled: Any,
) -> None:
    """`own` (pixels, 1, 4) and `pooled` (pixels, PEAKS, 4) gain what `search._tops` gives."""
    pixels, cells = response.shape
    tiles = np.empty((4, pixels, _TILE), response.dtype)
    steps, edge = load(ramp, 0), np.empty((3, LANES + 1), response.dtype)
    for first in range(-1, cells - 1, _TILE - 2):
        now, then, score, plain = tiles[0], tiles[1], tiles[2], tiles[3]
        for pixel in range(pixels):
            rows = (pixel, blocks[pixel], pixel % len(glints))
            for at in range(0, _TILE, LANES):
                if first + at < 0:  # the cell before the first is in no array
                    edge[:, 0] = 0
                    store(edge, 1, _row(response, rows[0], 0, steps))
                    store(edge, LANES + 2, _row(floor, rows[1], 0, steps))
                    store(edge, 2 * LANES + 3, _row(glints, rows[2], 0, steps))
                    hits, shape, glint = load(edge, 0), load(edge, LANES + 1), load(edge, 2 * LANES + 2)
                else:
                    hits, shape = (
                        _row(response, rows[0], first + at, steps),
                        _row(floor, rows[1], first + at, steps),
                    )
                    glint = _row(glints, rows[2], first + at, steps)
                excess = _own_excess(hits, shape * level[pixel] + glint)
                store(plain, pixel * _TILE + at, maximum(excess, 0.0))
                store(score, pixel * _TILE + at, _pooled_gain(excess, OWN_WEIGHT))
                store(now, pixel * _TILE + at, _tamed(excess))
            _scan(plain, pixel, first, cells, own[pixel])
        for step, count in POOLS:
            _pool(now, then, score, size[0], size[1], step, count)
            now, then = then, now
        for pixel in range(pixels):
            _scan(score, pixel, first, cells, pooled[pixel])


def peaks(
    response: Tensor, floor: Tensor, glints: Tensor | None, grid: Grid
) -> tuple[Tensor, Tensor, Tensor]:
    (height, width), count = response.shape[-3:-1], response.shape[:-3].numel()
    blocks = (np.arange(height)[:, None] // BLOCK * floor.shape[-2] + np.arange(width) // BLOCK).ravel()
    level, own = response.new_empty(count, height * width), response.new_zeros(count, height * width, 1, 4)
    pooled, ramp = (
        response.new_ones(count, height * width, PEAKS, 4),
        np.arange(LANES, dtype=level.numpy().dtype),
    )
    fixed = as_array(response.new_zeros(grid.cells) if glints is None else glints).reshape(-1, grid.cells)
    cubes, floors = (
        as_array(x).reshape(count, x.shape[-3] * x.shape[-2], grid.cells) for x in (response, floor)
    )
    for b in range(count):
        _levels(cubes[b], floors[b], blocks, ramp, level[b].numpy())
        _search(
            cubes[b],
            floors[b],
            blocks,
            level[b].numpy(),
            fixed,
            ramp,
            (height, width),
            own[b].numpy(),
            pooled[b].numpy(),
        )
    pooled[..., :3].log_()
    shape = response.shape[:-1]
    return level.view(shape), own.view(*shape, 1, 4), pooled.view(*shape, PEAKS, 4)


SCANS = search.Scans(responses, peaks)
