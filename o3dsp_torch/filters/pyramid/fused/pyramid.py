"""`pyramid.build`."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ....kernels.pyramid import experts as kernels
from ....kernels.simd import LANES
from ....kernels.tiling import run_spans
from ..background import MEDIAN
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
from ..state import PyramidState, Sensor
from .counting import fold
from .space import cached, copied, fresh, padded, reused, shared

_rows_of = cached(rows_of)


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


def build(state: PyramidState, sensor: Sensor, unit: float) -> tuple[Pyramid, PyramidState]:
    """Also counts `pending`, and gives that state, which lasts until the next call."""
    memories, cells = state.counts.shape[-4:-2]
    image = state.unseen.shape[-2:]
    pixels = state.unseen.numel()
    steps, rows = _sums(shape := (pixels // (image[0] * image[1]), *image))
    space = reused("table", rows, padded((cells + 1) * memories, kernels.STRIDE))
    state = fold(state, sensor, unit, space[:pixels])
    table = torch.from_numpy(space)[:, : (cells + 1) * memories].view(rows, cells + 1, memories)
    table[:pixels, -1] = state.exposure.movedim(-3, -1).reshape(pixels, memories) + 1e-9
    weight = pooling_weight(table[:pixels, :-1, -1].sum(1).view(shape))
    own = weight.flatten().numpy() / 9
    for step, (target, sources, inside) in enumerate(steps):
        weights = inside * own[sources] if step < 2 else inside
        run_spans(kernels.pool, len(sources), cells // 2, space, target, sources, weights)
    scales = sum(batch * down * across for batch, down, across in grids(shape))
    return assembled(table[:scales], weight, state, sensor, _median, _experts, _rows_of), state


def clutter_rows(pyramid: Pyramid) -> np.ndarray:
    return fresh(0, 1) if pyramid.clutter is None else copied("clutter", pyramid.clutter.squeeze(2))
