"""The fused twins of `pooled`, `running_median`, `experts` and `peaks`."""

import math
from typing import Any

import numpy as np

from ..simd import LANES, full, inlined, kernel, lane, load, maximum, minimum, spread, store, where
from .lanes import GROUPS, bits, earlier, largest, load_rows, lowest_bit, prefetch, spread_rows

STRIDE = 4 * LANES  # a table's rows are padded to a multiple


@kernel
def pool(first: int, last: int, table: Any, target: int, sources: Any, weights: Any) -> None:
    """Row `target + i` of `table` becomes the sum of the rows `sources[i]`, times `weights[i]`."""
    (_, width), count = table.shape, sources.shape[1]
    for i in range(first, last):
        for j in range(0, width, STRIDE):
            a = b = c = d = full(table, 0.0)
            for k in range(count):
                at, weight = sources[i, k] * width + j, spread(weights, i * count + k)
                a, b = a + weight * load(table, at), b + weight * load(table, at + LANES)
                c, d = c + weight * load(table, at + 2 * LANES), d + weight * load(table, at + 3 * LANES)
            at = (target + i) * width + j
            store(table, at, a)
            store(table, at + LANES, b)
            store(table, at + 2 * LANES, c)
            store(table, at + 3 * LANES, d)


@kernel
def medians(values: Any, span: int, work: Any, result: Any) -> None:
    """`result[i]` is the median of `values[i : i + span]`. Both have a vector to spare."""
    for i in range(0, len(values) - span - LANES + 1, LANES):
        for k in range(span):
            store(work, k * LANES, load(values, i + k))
        for top in range(span // 2 + 1):
            most = load(work, top * LANES)
            for k in range(top + 1, span):
                other = load(work, k * LANES)
                store(work, k * LANES, minimum(most, other))
                most = maximum(most, other)
            store(result, i, most)


@kernel
def experts(
    first: int,
    last: int,
    work: Any,
    table: Any,
    floor: Any,
    share: Any,
    region: Any,
    clutter: Any,
    totals: Any,
    votes: Any,
    memories: int,
    constants: tuple[float, ...],
) -> None:
    """Fills `totals` (rows, 4, 8) and `votes` (rows, cells), which both have a row to spare.

    `clutter` is (rows, 1 + cells), its sum and then its matched response, or one such row of zeros.
    """
    side, caught, dirty, superseded, least, beside, stray = constants
    cells, zero = floor.shape[1], full(table, 0.0)
    for k in range(LANES):
        work[k] = memories - k % 8
    used, longest = load(work, 0) > 0.0, load(work, 0) == 1.0
    for row in range(first, last, GROUPS):
        other = min(row + 1, last - 1)
        at, apart, shapes = row * table.shape[1], (other - row) * table.shape[1], (region[row], region[other])
        told, also_told = row % len(clutter) * (cells + 1), other % len(clutter) * (cells + 1)
        exposure, photons = load_rows(table, at + cells * memories, at + apart + cells * memories), zero
        odd = load_rows(table, at, at + apart) if cells % 2 else zero  # two sums hide each other's latency
        for j in range(at + cells % 2 * memories, at + cells * memories, 2 * memories):
            photons += load_rows(table, j, j + apart)
            odd += load_rows(table, j + memories, j + memories + apart)
        photons += odd
        scene = maximum(photons - exposure * spread_rows(clutter, told, also_told), 0.05 * photons)
        usual, glints = scene * spread_rows(share, *shapes), exposure * dirty
        excess, best, before, here = zero, zero, zero, load_rows(table, at, at + apart)
        for cell in range(cells):
            at += memories
            prefetch(table, at + GROUPS * table.shape[1])
            after = load_rows(table, at, at + apart) if cell + 1 < cells else zero
            seen = here + (before + after) * side
            expected = usual * spread_rows(floor, shapes[0] * cells + cell, shapes[1] * cells + cell)
            if len(clutter) > 1:
                expected += glints * spread_rows(clutter, told + 1 + cell, also_told + 1 + cell)
            height = math.sqrt(seen + least) - math.sqrt(expected + least)
            store(work, cell * LANES, height)
            excess, best, before, here = maximum(seen - expected, excess), maximum(height, best), here, after
        own = maximum(scene - excess * (1 / caught), 0.5 * usual)
        for k, total in enumerate(
            (photons, exposure, usual + (own - usual) * (scene / (scene + 20.0)), best)
        ):
            store(work, cells * LANES, total)
            for j in range(LANES):
                totals[np.uint64(row + j // 8), k, j % 8] = work[np.uint64(cells * LANES + j)]
        scale = where(used, 1.0 / (best + superseded * earlier(best) + 0.7), 0.0)
        gate = minimum(largest(where(longest, best, 0.0)) * beside, stray)
        for cell in range(cells):
            height = load(work, cell * LANES)
            vote = largest(where(height > gate, height * scale, 0.0))
            vote = (vote * vote) * (vote * vote)
            for k in range(GROUPS):
                votes[np.uint64(row + k), np.uint64(cell)] = lane(vote, 8 * k)


@inlined
def _around(work: Any, at: int, reach: int) -> Any:
    return maximum(
        maximum(load(work, at - reach), load(work, at - 1)),
        maximum(load(work, at + 1), load(work, at + reach)),
    )


@kernel
def peaks(
    first: int,
    last: int,
    work: Any,
    votes: Any,
    rows: Any,
    says: Any,
    ramp: Any,
    foot: float,
    heights: Any,
    places: Any,
) -> None:
    """The highest local maxima of each pixel's weighted sum of `rows`. `ramp` is 0 beyond the last cell."""
    count, cells, shoulders = heights.shape[1], len(ramp), len(says) > 1
    tops = cells + LANES  # how far behind the votes their first peaks lie in `work`
    work[: 2 * tops + LANES] = 0
    for pixel in range(first, last):
        for j in range(0, cells, LANES):
            total = full(votes, 0.0)
            for k in range(len(says)):
                total += load(votes, rows[pixel, k] * votes.shape[1] + j) * spread(says, k)
            store(work, LANES + j, maximum(total * load(ramp, j), 0.0))
        if shoulders:
            for j in range(LANES, tops, LANES):
                store(work, tops + j, where(load(work, j) >= _around(work, j, 2), load(work, j), 0.0))
            for j in range(LANES, tops, LANES):
                near = maximum(_around(work, tops + j, 2), load(work, tops + j))
                farther = maximum(_around(work, tops + j, 3), _around(work, tops + j, 4))
                least = near + maximum(farther - near, 0.0) * foot
                store(work, j, where(load(work, j) >= least, load(work, j), 0.0))
        for j in range(LANES, tops, LANES):
            here = load(work, j)
            found = bits((here >= _around(work, j, 1 + shoulders)) & (here > heights[pixel, count - 1]))
            while found:
                cell = j + lowest_bit(found)
                found &= found - 1
                height, place = work[cell], cell - LANES
                for k in range(count):  # an insertion with no branch to mispredict
                    held, there = heights[pixel, k], places[pixel, k]
                    heights[pixel, k], places[pixel, k] = max(height, held), place if height > held else there
                    height, place = min(height, held), there if height > held else place
