"""What the kernels of the counts' tests share. `filters.pyramid` has their equations and their reasons."""

import math
from typing import Any, NamedTuple

from ..simd import inlined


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
    exposure: Any  # (P, L), as are the next two
    noise: Any  # the root of the dispersion
    anscombe: Any


@inlined
def count_at(p: Pixels, pixel: int, cell: int, memory: int) -> Any:
    inside = 0 <= cell < p.cells
    return p.counts[pixel * p.stride + cell * p.exposure.shape[1] + memory] if inside else 0.0


@inlined
def box_at(p: Pixels, pixel: int, cell: int, memory: int) -> Any:
    sides = count_at(p, pixel, cell - 1, memory) + count_at(p, pixel, cell + 1, memory)
    return sides + count_at(p, pixel, cell, memory)


@inlined
def height_of(seen: float, floor: float, noise: float) -> float:
    return (math.sqrt(seen + 1e-6) - math.sqrt(floor + 1e-6)) / noise
