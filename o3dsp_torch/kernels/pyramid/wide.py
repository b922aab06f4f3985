"""The fused twin of `wide.wide`. A vector holds the memories of one cell."""

import math
from typing import Any

from ..simd import LANES, full, kernel, lane, load, maximum, spread, store, where
from .lanes import get, largest, put


def work_for(boxes: int) -> int:
    return (3 * (boxes + 1) + 1) * LANES


@kernel
def wide(
    first: int,
    last: int,
    work: Any,
    tables: tuple[Any, Any, Any],
    sizes: tuple[int, int, int, int],
    constants: tuple[float, float],
    heights: Any,
    highest: Any,
) -> None:
    """Fills `heights` (P, boxes x memories and a vector's rest) and `highest` (P, boxes).

    tables: the counts, the clutter or no rows, and each pixel's exposure.
    sizes: the memories, the cells, those of a block, and the blocks ahead.
    """
    (counts, clutter, exposure), (memories, cells, block, reach), (even, least) = tables, sizes, constants
    boxes, zero = highest.shape[1], full(work, 0.0)
    for j in range(LANES):
        work[3 * (boxes + 1) * LANES + j] = j
    is_used = get(work, 3 * (boxes + 1)) < memories
    for pixel in range(first, last):
        whole = zero
        for j in range(boxes + 1):  # three rows of work each: the photons, the clutter's, and the scene's
            seen = told = zero
            for cell in range(j * block, min((j + 1) * block, cells)):
                seen += load(counts, pixel * counts.shape[1] + cell * memories)
                if len(clutter):
                    told += spread(clutter, pixel * clutter.shape[1] + cell)
            seen = where(is_used, seen, 0.0)
            told = where(is_used, told * load(exposure, pixel * memories), 0.0)
            put(work, 3 * j, seen)
            put(work, 3 * j + 1, told)
            put(work, 3 * j + 2, maximum(seen - told, 0.0))
            whole += get(work, 3 * j + 2)
        for j in range(boxes):
            ahead, start = whole * (even * block / cells), max(j - 1 - reach, 0)
            for k in range(start, j - 1):
                ahead += get(work, 3 * k + 2)
            due = ahead * (2 / (max(j - 1 - start, 0) + even)) + get(work, 3 * j + 1) + get(work, 3 * j + 4)
            height = math.sqrt(get(work, 3 * j) + get(work, 3 * j + 3) + least) - math.sqrt(due + least)
            store(heights, pixel * heights.shape[1] + j * memories, height)
            highest[pixel, j] = lane(largest(where(is_used, height, -1e30)), 0)
