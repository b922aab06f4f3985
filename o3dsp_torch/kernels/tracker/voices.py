"""The fused twin of `readout.listen`, forward and backward.

Images lie flat, one after another, in planes with a margin at each end. Two planes hold each pixel's
row and column, so a vector may run over the end of a row, and no image is too small to fill one.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...filters.tracker import readout, traits
from ...filters.tracker.evidence import AXES, Evidence
from ...filters.tracker.readout import BIDS, BORROWS, DEBATES, HEARD, MESSAGES, PLAIN, POLISHES
from ...filters.tracker.traits import RIVALS, Position
from ..simd import LANES, Vector, full, inlined, kernel, load, maximum, store, where
from .equations import for_lanes

ROW, COLUMN, TONE, TONE_VARIANCE, PLACE = range(5)
GRID_PLANES = PLACE + RIVALS
_FARTHEST = max(*(distance for distance, _ in DEBATES), *(far for _, far in POLISHES), *BORROWS)

_likeness, _same_tone = for_lanes(traits.likeness), for_lanes(traits.same_tone)


def margin_of(width: int) -> int:
    return -(-_FARTHEST * (width + 1) // LANES) * LANES + LANES


def aligned(size: int, dtype: Any) -> np.ndarray:
    buffer = np.zeros(size + 16, dtype)
    return buffer[-buffer.ctypes.data % 64 // buffer.itemsize :][:size]


def planes(count: int, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Zeroed planes for images of `shape` (..., H, W). An odd length in vectors keeps them apart in cache."""
    length = (-(-int(np.prod(shape)) // LANES) + 2 * margin_of(shape[-1]) // LANES | 1) * LANES
    return aligned(count * length, dtype).reshape(count, length)


def inside(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The part of `planes` that holds the images, as (count, pixels)."""
    return array[:, margin_of(shape[-1]) :][:, : int(np.prod(shape))]


def new_grid(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    grid = planes(GRID_PLANES, shape, dtype)
    inside(grid, shape)[:TONE] = np.tile(np.indices(shape[-2:]).reshape(2, -1), int(np.prod(shape[:-2])))
    grid[TONE_VARIANCE] = 1
    return grid


@inlined
def neighbour(grid: Any, at: int, axis: int, step: int, size: Any) -> Any:
    """Where the pixel `step` along `axis` lies, and whether it is in the image."""
    down, across = AXES[axis][0] * step, AXES[axis][1] * step
    row, column = load(grid, at) + down, load(grid, grid.shape[1] + at) + across
    return at + down * size[1] + across, (row >= 0.0) & (row < size[0]) & (column >= 0.0) & (column < size[1])


@inlined
def _told(said: Any, at: int, pitch: int, likes: Any) -> Vector:
    return (
        likes[0] * load(said, at) + likes[1] * load(said, at + pitch) + likes[2] * load(said, at + 2 * pitch)
    )


@inlined
def _likes(grid: Any, at: int, place: Vector, weight: Vector, tolerance: float) -> Any:
    pitch = grid.shape[1]
    return (
        weight * _likeness(load(grid, PLACE * pitch + at) - place, tolerance),
        weight * _likeness(load(grid, (PLACE + 1) * pitch + at) - place, tolerance),
        weight * _likeness(load(grid, (PLACE + 2) * pitch + at) - place, tolerance),
    )


@inlined
def _kin(grid: Any, at: int, other: int) -> Vector:
    tone, variance = TONE * grid.shape[1], TONE_VARIANCE * grid.shape[1]
    variances = load(grid, variance + at) + load(grid, variance + other)
    return _same_tone(load(grid, tone + at), load(grid, tone + other), variances)


@inlined
def hear_axis(
    grid: Any,
    said: Any,
    at: int,
    axis: int,
    distance: int,
    tolerance: float,
    size: Any,
    heard: Any,
    target: Any,
) -> None:
    """`said` has MESSAGES x RIVALS planes. `target` is a start in `heard`, and a step along each."""
    pitch, half = grid.shape[1], full(grid, 0.5)
    ahead, has_ahead = neighbour(grid, at, axis, distance, size)
    behind, has_behind = neighbour(grid, at, axis, -distance, size)
    kin_ahead, kin_behind = _kin(grid, at, ahead), _kin(grid, at, behind)
    for rival in range(RIVALS):
        place = load(grid, (PLACE + rival) * pitch + at)
        like_ahead = _likes(grid, ahead, place, where(has_ahead, half, 0.0), tolerance)
        like_behind = _likes(grid, behind, place, where(has_behind, half, 0.0), tolerance)
        for message in range(MESSAGES):
            first = _told(said, message * RIVALS * pitch + ahead, pitch, like_ahead)
            second = _told(said, message * RIVALS * pitch + behind, pitch, like_behind)
            both = first + second if message < PLAIN else kin_ahead * first + kin_behind * second
            store(heard, target[0] + message * target[1] + rival * target[2], both)


@inlined
def best_bid(hidden: Any, at: int, step: int) -> Vector:
    return maximum(maximum(load(hidden, at), load(hidden, at + step)), load(hidden, at + 2 * step))


@kernel
def _listen(
    grid: Any, hidden: Any, said: Any, heard: Any, margin: int, distance: int, tolerance: float, size: Any
) -> None:
    count = hidden.shape[1]
    for plane in range(len(said)):
        for at in range(0, count, LANES):
            store(said, plane * said.shape[1] + margin + at, load(hidden, plane * count + at))
    for axis in range(len(AXES)):
        for at in range(0, count, LANES):
            target = (axis * len(said) * count + at, RIVALS * count, count)
            hear_axis(grid, said, margin + at, axis, distance, tolerance, size, heard, target)
    for bid in range(-BIDS * RIVALS, 0, RIVALS):
        for at in range(0, count, LANES):
            best = best_bid(hidden, (len(hidden) + bid) * count + at, count)
            for rival in range(RIVALS):
                store(heard, (len(heard) + bid + rival) * count + at, best)


@kernel
def _answer(
    grid: Any,
    hidden: Any,
    said: Any,
    gradient: Any,
    result: Any,
    margin: int,
    distance: int,
    tolerance: float,
    size: Any,
) -> None:
    """Likeness is mutual, so the backward pass is the same exchange. `result` starts at zero."""
    count, heard = hidden.shape[1], np.empty(len(said) * LANES, said.dtype)
    for axis in range(len(AXES)):
        for plane in range(len(said)):
            for at in range(0, count, LANES):
                store(
                    said,
                    plane * said.shape[1] + margin + at,
                    load(gradient, (axis * len(said) + plane) * count + at),
                )
        for at in range(0, count, LANES):
            hear_axis(
                grid, said, margin + at, axis, distance, tolerance, size, heard, (0, RIVALS * LANES, LANES)
            )
            for plane in range(len(said)):
                store(
                    result, plane * count + at, load(result, plane * count + at) + load(heard, plane * LANES)
                )
    for bid in range(-BIDS * RIVALS, 0, RIVALS):
        for at in range(0, count, LANES):
            own, source = (len(hidden) + bid) * count + at, (len(gradient) + bid) * count + at
            best, ties = best_bid(hidden, own, count), full(grid, 0.0)
            total = (
                load(gradient, source) + load(gradient, source + count) + load(gradient, source + 2 * count)
            )
            for rival in range(RIVALS):
                ties = where(load(hidden, own + rival * count) == best, ties + 1.0, ties)
            for rival in range(RIVALS):
                store(
                    result,
                    own + rival * count,
                    where(load(hidden, own + rival * count) == best, total / ties, 0.0),
                )


def _flat(images: Tensor) -> np.ndarray:
    return images.contiguous().numpy(force=True).reshape(len(images) * RIVALS, -1)


class _Listen(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, hidden: Tensor, grid: np.ndarray, said: np.ndarray, distance: int, tolerance: float
    ) -> Tensor:
        context.save_for_backward(hidden)
        context.room = grid, said
        context.exchange = margin_of(hidden.shape[-1]), distance, tolerance, tuple(hidden.shape[-2:])
        heard = hidden.new_empty(HEARD, *hidden.shape[1:])
        _listen(grid, _flat(hidden), said, _flat(heard), *context.exchange)
        return heard

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, gradient: Tensor) -> Any:
        (hidden,), (grid, said) = context.saved_tensors, context.room
        result = hidden.new_zeros(hidden.shape)
        _answer(grid, _flat(hidden), said, _flat(gradient), _flat(result), *context.exchange)
        return result, None, None, None, None


def listener(evidence: Evidence) -> Callable[[Evidence, Tensor, int, float], Tensor]:
    """`readout.listen` for this evidence, on the CPU. Only the hidden values get a gradient."""
    place = Position._make(evidence.position.unbind()).place
    shape, dtype = tuple(place.shape[1:]), place.numpy().dtype
    if place[0].numel() % LANES:
        return readout.listen
    grid, said = new_grid(shape, dtype), planes(MESSAGES * RIVALS, shape, dtype)
    inside(grid, shape)[TONE:] = torch.cat([evidence.tone, place]).flatten(1).numpy()
    return lambda _, hidden, distance, tolerance: _Listen.apply(hidden, grid, said, distance, tolerance)
