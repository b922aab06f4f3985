"""The fused twins of `filters.binned`. Here a vector runs along time."""

from typing import Any

import numpy as np

from .simd import LANES, inlined, kernel, load, spread, store


@inlined
def cleaned(count: Any) -> Any:
    return count if (count > 0) & (count < np.inf) else np.float32(0)


@kernel
def respond(counts: Any, merged: int, lag: int, taps: Any, line: Any, response: Any) -> float:
    """One histogram's `response` at each cell, `lag` cells earlier. Gives its number of photons.

    `line` and `response` have slack for whole vectors, and `line` for the taps on both sides.
    """
    cells, reach, total = -(-len(counts) // merged), len(taps) - 1, 0.0
    line[:] = 0
    for cell in range(cells):
        summed = line[0] * 0
        for k in range(cell * merged, min((cell + 1) * merged, len(counts))):
            summed += cleaned(counts[k])
        total += summed
        if 0 <= cell - lag < cells:
            line[reach + cell - lag] = summed
    for at in range(0, cells, LANES):
        result = load(line, reach + at) * spread(taps, 0)
        for k in range(1, reach + 1):
            result += (load(line, reach + at - k) + load(line, reach + at + k)) * spread(taps, k)
        store(response, at, result)
    return total


@kernel
def strongest(first: int, last: int, counts: Any, merged: int, taps: Any, best: Any, photons: Any) -> None:
    """`counts` is (pixels, bins)."""
    cells = -(-counts.shape[1] // merged)
    line, response = np.empty(cells + 2 * len(taps) + LANES, taps.dtype), np.empty(cells + LANES, taps.dtype)
    for pixel in range(first, last):
        photons[pixel] = respond(counts[pixel], merged, 0, taps, line, response)
        best[pixel] = response[:cells].argmax()


@kernel
def add_rebinned(counts: Any, starts: Any, shares: Any, result: Any) -> None:
    """Add `counts` (B, pixels, bins) to `result` (B, others, pixels), by `filters.binned.overlaps`."""
    batch, pixels, bins = counts.shape
    for b in range(batch):
        for first in range(0, pixels, LANES):  # a cache line of the result at a time
            for other in range(len(starts)):
                for k in range(min(len(shares), bins - starts[other])):
                    share, source = shares[k, other], starts[other] + k
                    for pixel in range(first, min(first + LANES, pixels)):
                        result[b, other, pixel] += share * cleaned(counts[b, pixel, source])
