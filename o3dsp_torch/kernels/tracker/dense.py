"""The read-out's hidden layers, and the fused twin of `readout.hidden_layer`, forward and backward."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ...filters.tracker import readout
from ...filters.tracker.readout import WIDTH
from ..simd import LANES, Vector, full, inlined, kernel, load, maximum, spread, store, where

_CHUNK = 512  # pixels: long enough runs of each plane for the prefetcher


def packed(layer: Any, residual: bool, dtype: Any = None) -> np.ndarray:
    """(1 + inputs, outputs): the bias, then a row for each input. `residual` adds the first inputs on."""
    table = np.concatenate(
        [layer.bias.numpy(force=True)[None], layer.weight.numpy(force=True).T], dtype=dtype
    ).copy("C")
    if residual:
        table[1 : 1 + WIDTH] += np.eye(WIDTH, dtype=table.dtype)
    return table


@inlined
def _add_twelve(sums: Any, x: Vector, table: Any, at: int) -> Any:
    return (
        sums[0] + x * spread(table, at), sums[1] + x * spread(table, at + 1),
        sums[2] + x * spread(table, at + 2), sums[3] + x * spread(table, at + 3),
        sums[4] + x * spread(table, at + 4), sums[5] + x * spread(table, at + 5),
        sums[6] + x * spread(table, at + 6), sums[7] + x * spread(table, at + 7),
        sums[8] + x * spread(table, at + 8), sums[9] + x * spread(table, at + 9),
        sums[10] + x * spread(table, at + 10), sums[11] + x * spread(table, at + 11),
    )  # fmt: skip


@kernel
def apply(
    table: Any,
    inputs: Any,
    source: int,
    source_step: int,
    outputs: Any,
    target: int,
    target_step: int,
    least: float,
) -> None:
    """A `packed` layer with a multiple of 12 outputs, on one vector of pixels. None falls below `least`."""
    z, width = full(table, -0.0), table.shape[1]
    for first in range(0, width, 12):
        sums = _add_twelve((z, z, z, z, z, z, z, z, z, z, z, z), z + 1.0, table, first)
        for k in range(1, len(table)):
            sums = _add_twelve(sums, load(inputs, source + (k - 1) * source_step), table, k * width + first)
        for k in range(12):
            store(outputs, target + (first + k) * target_step, maximum(sums[k], least))


@inlined
def output(table: Any, which: int, inputs: Any, source: int) -> Vector:
    """One output of a `packed` layer over WIDTH vectors that lie side by side."""
    even, odd, width = spread(table, which), full(table, -0.0), table.shape[1]
    for k in range(0, WIDTH, 2):
        even += load(inputs, source + k * LANES) * spread(table, (k + 1) * width + which)
        odd += load(inputs, source + (k + 1) * LANES) * spread(table, (k + 2) * width + which)
    return even + odd


@inlined
def _fetch(chunk: Any, row: int, planes: Any, start: int) -> None:
    for k in range(len(planes)):
        for j in range(0, _CHUNK, LANES):
            store(chunk, (row + k) * _CHUNK + j, load(planes, k * planes.shape[1] + start + j))


@inlined
def _put(planes: Any, start: int, chunk: Any, row: int) -> None:
    for k in range(len(planes)):
        for j in range(0, _CHUNK, LANES):
            store(planes, k * planes.shape[1] + start + j, load(chunk, (row + k) * _CHUNK + j))


@kernel
def _forward(table: Any, first: Any, second: Any, result: Any) -> None:
    chunk = np.empty((len(table) - 1 + WIDTH) * _CHUNK, table.dtype)
    for start in range(0, result.shape[1], _CHUNK):
        _fetch(chunk, WIDTH, first, start)
        _fetch(chunk, WIDTH + len(first), second, start)
        for j in range(0, _CHUNK, LANES):
            apply(table, chunk, WIDTH * _CHUNK + j, _CHUNK, chunk, j, _CHUNK, 0.0)
        _put(result, start, chunk, 0)


@inlined
def _add_four(sums: Any, x: Vector, chunk: Any, at: int) -> Any:
    return (
        sums[0] + x * load(chunk, at), sums[1] + x * load(chunk, at + _CHUNK),
        sums[2] + x * load(chunk, at + 2 * _CHUNK), sums[3] + x * load(chunk, at + 3 * _CHUNK),
    )  # fmt: skip


@inlined
def _add_products(totals: Any, chunk: Any, rows: int) -> None:
    """`totals` (rows, WIDTH, LANES) gains the chunk's later rows times each of its first WIDTH."""
    z = full(chunk, 0.0)
    for row in range(0, rows, 3):
        for out in range(0, WIDTH, 4):
            a = b = c = (z, z, z, z)
            for j in range(0, _CHUNK, LANES):
                at, source = out * _CHUNK + j, (WIDTH + row) * _CHUNK + j
                a = _add_four(a, load(chunk, source), chunk, at)
                b = _add_four(b, load(chunk, source + _CHUNK), chunk, at)
                c = _add_four(c, load(chunk, source + 2 * _CHUNK), chunk, at)
            for k in range(4):
                at = (row * WIDTH + out + k) * LANES
                store(totals, at, load(totals, at) + a[k])
                store(totals, at + WIDTH * LANES, load(totals, at + WIDTH * LANES) + b[k])
                store(totals, at + 2 * WIDTH * LANES, load(totals, at + 2 * WIDTH * LANES) + c[k])


@kernel
def _backward(
    back: Any, first: Any, second: Any, result: Any, gradient: Any, to_first: Any, to_second: Any
) -> Any:
    """Gives the gradient of the packed layer. `back` is its transpose, packed."""
    count = len(first) + len(second)
    rows = -(-(count + 1) // 3) * 3
    chunk, totals = (
        np.zeros((WIDTH + rows + 12) * _CHUNK, back.dtype),
        np.zeros((rows, WIDTH, LANES), back.dtype),
    )
    for start in range(0, result.shape[1], _CHUNK):
        for k in range(WIDTH):
            for j in range(0, _CHUNK, LANES):
                at = k * result.shape[1] + start + j
                store(chunk, k * _CHUNK + j, where(load(result, at) > 0.0, load(gradient, at), 0.0))
        chunk[WIDTH * _CHUNK : (WIDTH + 1) * _CHUNK] = 1
        _fetch(chunk, WIDTH + 1, first, start)
        _fetch(chunk, WIDTH + 1 + len(first), second, start)
        _add_products(totals, chunk, rows)
        if len(to_first):
            for j in range(0, _CHUNK, LANES):
                apply(back, chunk, j, _CHUNK, chunk, WIDTH * _CHUNK + j, _CHUNK, -np.inf)
            _put(to_first, start, chunk, WIDTH)
            _put(to_second, start, chunk, WIDTH + len(first))
    return totals[: count + 1]


class _Hidden(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, weight: Tensor, bias: Tensor, first: Tensor, second: Tensor, table: np.ndarray
    ) -> Tensor:
        result = first.new_empty(WIDTH, first.shape[1])
        _forward(table, first.numpy(force=True), second.numpy(force=True), result.numpy())
        context.save_for_backward(first, second, result)
        context.table = table
        return result

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, gradient: Tensor) -> Any:
        saved, table, wanted = context.saved_tensors, context.table, any(context.needs_input_grad[2:])
        back = np.zeros((1 + WIDTH, -(-(len(table) - 1) // 12) * 12), table.dtype)
        back[1:, : len(table) - 1] = table[1:].T
        onward = [x.new_empty(len(x) * wanted, x.shape[1]) for x in saved[:2]]
        totals = _backward(back, *(x.numpy(force=True) for x in (*saved, gradient.contiguous(), *onward)))
        summed = torch.from_numpy(totals).sum(-1)
        return summed[1:].T, summed[0], *(x if wanted else None for x in onward), None


def hidden_layer(layer: nn.Module, first: Tensor, second: Tensor, residual: bool) -> Tensor:
    """As `readout.hidden_layer`, for CPU tensors."""
    if first[0].numel() % _CHUNK or layer.weight.dtype != first.dtype:
        return readout.hidden_layer(layer, first, second, residual)
    flat = (x.flatten(1).contiguous() for x in (first, second))
    return _Hidden.apply(layer.weight, layer.bias, *flat, packed(layer, residual)).view(
        WIDTH, *first.shape[1:]
    )
