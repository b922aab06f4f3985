"""The fused twin of `Scorer`, a few rows at a time, so that what lies between its layers stays in cache.

A layer is a table (1 + inputs, padded outputs) of its bias, then its weights.
"""

import math
from typing import Any

from ..simd import LANES, full, half_to_the, inlined, kernel, load, maximum, minimum, spread, store
from . import messages
from .lanes import load_four, prefetch_row

ROWS = 8  # that a layer computes at once: eight sums hide the latency of each
_CHUNK, WIDEST = 32, 128  # rows, and the most numbers in one
_PART = _CHUNK * WIDEST
WORK = 4 * _PART
_LOG2_E, _LINEAR = math.log2(math.e), -math.inf


@inlined
def _layer(
    table: Any,
    source: Any,
    layout: tuple[int, int, int, int],
    target: Any,
    at: int,
    least: float,
    add: bool = False,
) -> None:
    """`layout` is the first input, the number of rows, and the steps between rows and between inputs."""
    (start, rows, row_step, step), width = layout, table.shape[1]
    for row in range(0, rows, ROWS):
        for column in range(0, width, LANES):
            a = b = c = d = e = f = g = h = load(table, column)
            j = start + row * row_step
            for k in range(width + column, table.size, width):
                weight = load(table, k)
                a += weight * spread(source, j)
                b += weight * spread(source, j + row_step)
                c += weight * spread(source, j + 2 * row_step)
                d += weight * spread(source, j + 3 * row_step)
                e += weight * spread(source, j + 4 * row_step)
                f += weight * spread(source, j + 5 * row_step)
                g += weight * spread(source, j + 6 * row_step)
                h += weight * spread(source, j + 7 * row_step)
                j += step
            j = at + row * width + column
            _put(target, j, width, a, b, c, d, least, add)
            _put(target, j + 4 * width, width, e, f, g, h, least, add)


@inlined
def _layer_in_pairs(
    table: Any,
    source: Any,
    layout: tuple[int, int, int, int],
    target: Any,
    at: int,
    least: float,
    add: bool = False,
) -> None:
    """The same for an even number of vectors. Each input serves two, so half as many are spread."""
    (start, rows, row_step, step), width = layout, table.shape[1]
    for row in range(0, rows, ROWS // 2):
        for column in range(0, width, 2 * LANES):
            a = b = c = d = load(table, column)
            e = f = g = h = load(table, column + LANES)
            j = start + row * row_step
            for k in range(width + column, table.size, width):
                left, right = load(table, k), load(table, k + LANES)
                x, y = spread(source, j), spread(source, j + row_step)
                a, e, b, f = a + left * x, e + right * x, b + left * y, f + right * y
                x, y = spread(source, j + 2 * row_step), spread(source, j + 3 * row_step)
                c, g, d, h = c + left * x, g + right * x, d + left * y, h + right * y
                j += step
            j = at + row * width + column
            _put(target, j, width, a, b, c, d, least, add)
            _put(target, j + LANES, width, e, f, g, h, least, add)


# For a multiple of 16 outputs. AVX-512 spreads an input within the multiplication, and needs no pairs.
_wide_layer = _layer if LANES == 16 else _layer_in_pairs


@inlined
def _put(target: Any, at: int, step: int, a: Any, b: Any, c: Any, d: Any, least: float, add: bool) -> None:
    if add:
        a, b = a + load(target, at), b + load(target, at + step)
        c, d = c + load(target, at + 2 * step), d + load(target, at + 3 * step)
    store(target, at, maximum(a, least))
    store(target, at + step, maximum(b, least))
    store(target, at + 2 * step, maximum(c, least))
    store(target, at + 3 * step, maximum(d, least))


@inlined
def _attend(work: Any, step: int, novelty: Any, pixel: int, width: int, target: int) -> None:
    """`Recall`'s attention. Each memory's `width` values and four gains lie at `_PART` in `work`."""
    memories, gains, most, total = novelty.shape[1], full(work, 0.0), full(work, -1e30), full(work, 0.0)
    for k in range(memories):
        gains += load_four(work, _PART + k * step + width)
        logit = gains + spread(novelty, pixel * memories + k)
        store(work, k * LANES, logit)
        most = maximum(logit, most)
    for k in range(memories):
        weight = half_to_the(minimum((most - load(work, k * LANES)) * _LOG2_E, 60.0))
        store(work, k * LANES, weight)
        total += weight
    for j in range(0, width, LANES):
        value = full(work, 0.0)
        for k in range(memories):
            value += maximum(load(work, _PART + k * step + j), 0.0) * load(work, k * LANES)
        store(work, target + j, value / total)


@kernel
def enter(
    first: int,
    last: int,
    work: Any,
    layers: tuple[Any, ...],
    evidence: tuple[Any, Any, Any],
    items: Any,
    sizes: tuple[int, int, int, int],
    hidden: Any,
    said: Any,
) -> None:
    """From the `evidence` (traits, context and novelty) of `items` to their first values and messages.

    sizes: the steps between two items' traits and between two traits, those recalled, and the candidates.
    """
    (traits, context, novelty), (item_step, step, recalled, count) = evidence, sizes
    read, weigh, join, finish, speak = layers
    for start in range(first, last, _CHUNK):
        rows = min(_CHUNK, last - start)
        for row in range(rows):
            item, at = items[start + row], 2 * _PART + row * WIDEST
            prefetch_row(traits, items[min(start + row + 1, last - 1)] * item_step, len(read) * step)
            _wide_layer(read, traits, (item * item_step, ROWS, 1, step), work, 0, 0.0)
            _wide_layer(weigh, work, (0, ROWS, read.shape[1], 1), work, _PART, _LINEAR)
            _attend(work, weigh.shape[1], novelty, item // count, recalled, at)
            for j in range(0, context.shape[1], LANES):
                store(work, at + recalled + j, load(context, item * context.shape[1] + j))
        width = hidden.shape[1]
        _wide_layer(join, work, (2 * _PART, rows, WIDEST, 1), work, 0, 0.0)
        _wide_layer(finish, work, (0, rows, width, 1), hidden, start * width, _LINEAR)
        _layer(speak, hidden, (start * width, rows, width, 1), said, start * said.shape[1], 0.0)


@kernel
def exchange(
    first: int,
    last: int,
    work: Any,
    layers: tuple[Any, ...],
    ring: messages.Ring,
    sizes: tuple[int, int],
    hidden: Any,
    said: Any,
    next_said: Any,
) -> None:
    """One round of messages. The last of `layers` makes `next_said` of the new values."""
    (hear, update, speak), width, heard = layers, hidden.shape[1], work[2 * _PART :]
    for start in range(first, last, _CHUNK):
        rows = min(_CHUNK, last - start)
        messages.hear(start, start + rows, work, ring, hidden, said, sizes, heard)
        _wide_layer(hear, heard, (0, rows, sizes[0] + 8 * sizes[1], 1), work, _PART, 0.0)
        _wide_layer(update, work, (_PART, rows, width, 1), hidden, start * width, _LINEAR, True)
        _layer(speak, hidden, (start * width, rows, width, 1), next_said, start * speak.shape[1], 0.0)


@kernel
def conclude(
    first: int,
    last: int,
    work: Any,
    layers: tuple[Any, ...],
    first_row: Any,
    inner: Any,
    results: tuple[Any, Any],
) -> None:
    """Fills `results`: the verdicts (P, K, 4) of the candidates that exist, and the pixels' own (P, 4)."""
    (verdicts, otherwise), width = results, inner.shape[1]
    for start in range(first, last, ROWS):
        stop, base = min(start + ROWS, last), first_row[start]
        for pixel in range(start, stop):
            for j in range(0, width, LANES):
                most = full(work, 0.0)
                for row in range(first_row[pixel], first_row[pixel + 1]):
                    most = maximum(load(inner, row * width + j), most)
                store(work, (pixel - start) * width + j, most)
        _layer(layers[0], inner, (base * width, first_row[stop] - base, width, 1), work, _PART, _LINEAR)
        _layer(layers[1], work, (0, ROWS, width, 1), work, 2 * _PART, _LINEAR)
        for pixel in range(start, stop):
            for j in range(4):
                otherwise[pixel, j] = work[2 * _PART + (pixel - start) * LANES + j]
                for row in range(first_row[pixel], first_row[pixel + 1]):
                    verdicts[pixel, row - first_row[pixel], j] = work[_PART + (row - base) * LANES + j]
