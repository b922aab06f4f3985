"""`pyramid.build`."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ....kernels.pyramid import experts as kernels
from ....kernels.simd import LANES
from ....kernels.tiling import run_spans
from ...named import replaced
from ..background import MEDIAN
from ..neighbours import Neighbours
from ..pyramid import (
    DIRTY,
    PEAK_CAUGHT,
    ROOT_FLOOR,
    SIDE_TAP,
    STRAY,
    SUPERSEDED,
    Pyramid,
    assembled,
    grids,
    matched,
    pooling_weight,
    rows_of,
)
from ..state import PyramidState, Sensor, shape_of
from .counting import fold
from .space import cached, copied, fresh, padded, reused, shared

_rows_of, _neighbours = cached(rows_of), cached(Neighbours)


@lru_cache(8)
def _sums(shape: tuple[int, ...]) -> tuple[list[tuple[int, np.ndarray, np.ndarray]], int]:
    """For each step of the pooling its first row, the rows that each sums and which exist; and all rows.

    The sums of 2x2 and 4x4 pixels lie behind the scales.
    """
    sizes, starts = grids(shape), np.cumsum([0, *map(np.prod, [*grids(shape), *grids(shape)[2:]])]).tolist()
    steps = []
    for source, target, grid, side in ((0, 1, 0, 3), (0, 4, 0, 2), (4, 2, 2, 3), (4, 5, 2, 2), (5, 3, 3, 3)):
        number = np.arange(starts[source], starts[source + 1]).reshape(sizes[grid])
        number = np.pad(number, ((0, 0), (side - 2, 1), (side - 2, 1)), constant_values=-1)
        windows = np.lib.stride_tricks.sliding_window_view(number, (side, side), (1, 2))
        rows = windows[:, :: 4 - side, :: 4 - side].reshape(-1, side * side)
        steps.append(
            (
                starts[target],
                np.where(rows < 0, rows.max(1, keepdims=True), rows),
                (rows >= 0).astype(np.float32),
            )
        )
    return steps, starts[-1]


def _median(values: Tensor) -> Tensor:
    line = copied(
        "line", functional.pad(values.unsqueeze(1), (MEDIAN // 2, MEDIAN // 2 + LANES), mode="replicate")
    )
    result = reused("medians", len(line), line.shape[2])
    kernels.medians(line.reshape(-1), MEDIAN, reused("work", MEDIAN * LANES), result.reshape(-1))
    return torch.from_numpy(result)[:, : values.shape[1]]


def _experts(
    table: Tensor, floor: Tensor, share: Tensor, region: Tensor, clutter: Tensor | None
) -> tuple[Tensor, Tensor]:
    (rows, cells, memories), told = table[:, :-1].shape, table.new_zeros(1, table.shape[1])
    if clutter is not None:
        told = torch.cat([clutter[:, :-1].sum(1), matched(clutter[:, :-1]).squeeze(2)], 1)
    totals, votes = reused("experts", rows + 1, 4, 8), reused("votes", rows + 1, cells)
    arrays = (x.contiguous().numpy() for x in (floor.squeeze(2), share.flatten(), region, told))
    constants = SIDE_TAP, PEAK_CAUGHT, DIRTY, SUPERSEDED, ROOT_FLOOR, *STRAY
    shared(
        kernels.experts,
        rows,
        cells // 2,
        (cells + 1) * LANES,
        whole_rows(table),
        *arrays,
        totals,
        votes,
        memories,
        constants,
    )
    return torch.from_numpy(totals)[:rows, :, :memories].contiguous(), torch.from_numpy(votes[:rows])


def whole_rows(table: Tensor) -> np.ndarray:
    """The array behind `Pyramid.counts`, with each row's padding."""
    return table.as_strided((len(table), table.stride(0)), (table.stride(0), 1)).numpy()


def _space(state: PyramidState) -> np.ndarray:
    """The table's rows. The first are each pixel's own, and as many again are for a choice of them."""
    (memories, cells), rows = state.counts.shape[-4:-2], _sums(shape_of(state))[1] + state.unseen.numel()
    return reused("table", rows, padded((cells + 1) * memories, kernels.STRIDE))


def in_table(state: PyramidState, sensor: Sensor, unit: float) -> PyramidState:
    """With nothing pending, and its counts where `build` wants them. They last until the next call."""
    own = _space(state)[: state.unseen.numel()]
    is_there = state.counts.data_ptr() == own.ctypes.data
    return state if is_there else fold(state, sensor, unit, own)


def _narrowed(
    layout: tuple[Tensor, Tensor, int], state: PyramidState, pixels: Tensor
) -> tuple[tuple[Tensor, Tensor, int], PyramidState]:
    """For a table whose first two scales have these `pixels` alone."""
    (rows, region, first), count = layout, len(pixels)
    dropped, own = 2 * (len(rows) - count), torch.arange(count).unsqueeze(1)
    regions = torch.cat([region[pixels], region[pixels], region[2 * len(rows) :]])
    layout = torch.cat([own, own + count, rows[pixels, 2:] - dropped], 1), regions, first - dropped
    age = state.age.movedim(-3, 0).flatten(1)[:, None, pixels]
    width, unseen = (x.flatten()[pixels] for x in (state.bin_width, state.unseen))
    return layout, replaced(state, age=age, bin_width=width, unseen=unseen)


def build(
    state: PyramidState, sensor: Sensor, unit: float, pixels: Tensor | None = None
) -> tuple[Pyramid, PyramidState]:
    """Also counts `pending`, and gives that state. With `pixels`, both have rows for those alone."""
    (memories, cells), shape, total = state.counts.shape[-4:-2], shape_of(state), state.unseen.numel()
    state, space, steps = in_table(state, sensor, unit), _space(state), _sums(shape)[0]
    table = torch.from_numpy(space)[:, : (cells + 1) * memories].view(-1, cells + 1, memories)
    table[:total, -1] = state.exposure.movedim(-3, -1).reshape(total, memories) + 1e-9
    weight = pooling_weight(table[:total, :-1, -1].sum(1).view(shape))
    own = weight.flatten().numpy() / 9
    steps = [
        (at, rows, inside * own[rows] if k < 2 else inside) for k, (at, rows, inside) in enumerate(steps)
    ]
    layout, around, start, shift = _rows_of(shape, table.device), _neighbours(shape, table.device), 0, 0
    if pixels is not None:
        (layout, state), around, chosen = (
            _narrowed(layout, state, pixels),
            around.only(pixels),
            pixels.numpy(),
        )
        start, shift, (_, rows, weights) = total, 2 * len(chosen) - total, steps.pop(0)
        steps = [(at + shift, np.where(x < total, x, x + shift), y) for at, x, y in steps]
        steps.append((start, chosen[:, None], np.ones((len(chosen), 1), np.float32)))
        steps.append((start + len(chosen), rows[chosen], weights[chosen]))
    for target, rows, weights in steps:
        run_spans(kernels.pool, len(rows), cells // 2, space, target, rows, weights)
    table = table[start : start + len(layout[1])]
    return assembled(table, weight, state, sensor, around, layout, _median, _experts), state


def clutter_rows(pyramid: Pyramid) -> np.ndarray:
    return fresh(0, 1) if pyramid.clutter is None else copied("clutter", pyramid.clutter.squeeze(2))
