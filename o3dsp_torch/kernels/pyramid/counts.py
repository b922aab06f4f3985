"""What the kernels of the counts' tests share. `filters.pyramid` has their equations and their reasons."""

import math
from typing import Any, NamedTuple

from ..simd import Vector, full, inlined, load, load_within, maximum, minimum


class Constants(NamedTuple):
    """By the names that they have in capitals there."""

    flank: int
    ahead: int
    behind: int
    gone: tuple[float, float, float]
    doubt: tuple[float, float]
    dirty: float
    fall: float
    ripple: float
    useless: float
    correlated: float
    noise: float
    shows: float
    lasts: float
    changed: float
    flicker: float
    lacking: float
    margin: float
    faded: float
    side_tap: float
    sharp: float
    shoulder: float
    shoulder_std: float
    risen: float
    misfit: float
    widest: float
    faintest: float
    certain: float
    allowed: float
    caught: float
    alive: float


class Pixels(NamedTuple):
    counts: Any  # flat; each pixel's (cells, L) lie `stride` apart
    stride: int
    cells: int
    cell: float
    exposure: Any  # (P, L)
    memories: Any  # (LANES,)


@inlined
def memories_of(p: Pixels, pixel: int) -> tuple[Vector, Vector, Vector, int]:
    """A lane for each: its exposure, the root of its `dispersion`, and `anscombe`. Then those lanes' bits."""
    exposure = maximum(load_within(p.exposure, pixel * p.exposure.shape[1]), 1e-9)
    memories = load(p.memories, 0)
    spread = minimum(maximum((2.0 * memories - exposure) / (2.0 * memories - 1.0), 0.5), 1.0)
    return exposure, math.sqrt(spread), 2.0 * spread * spread * spread, (1 << p.exposure.shape[1]) - 1


@inlined
def count_at(p: Pixels, pixel: int, cell: int) -> Vector:
    at = pixel * p.stride + cell * p.exposure.shape[1]
    return load_within(p.counts, at) if 0 <= cell < p.cells else full(p.counts, 0.0)


@inlined
def box_at(p: Pixels, pixel: int, cell: int) -> Vector:
    return count_at(p, pixel, cell - 1) + count_at(p, pixel, cell) + count_at(p, pixel, cell + 1)


@inlined
def height_of(seen: Any, floor: Any, noise: Any) -> Any:
    return (math.sqrt(seen + 1e-6) - math.sqrt(floor + 1e-6)) / noise
