"""The fused twin of `slopes.sloped`. A vector holds the memories of one cell."""

import math
from typing import Any

from numpy import float32

from ..simd import (
    LANES,
    Vector,
    full,
    half_to_the,
    inlined,
    kernel,
    load,
    log2,
    maximum,
    minimum,
    spread,
    store,
    where,
)
from .lanes import total

_TAPS = 16  # a window's taps are padded
_RAMP, _USED, _WINDOW, _MOMENT = (k * _TAPS for k in range(4))
WORK, _TRAITS = 4 * _TAPS, 11


@inlined
def _looked_up(
    work: Any,
    tables: tuple[Any, ...],
    pixel: int,
    place: float,
    sharpness: float,
    cell: float,
    sizes: tuple[int, int, int, int],
) -> Any:
    """The photons in the window on `place`, those that are due, and the first moment of the rest."""
    (counts, floors, clutter, region, background, exposure), (memories, taps, before, last) = tables, sizes
    start, zero = int(min(max(place / cell - before, 0), last)), full(work, 0.0)
    floor = floor_moment = glint = glint_moment = zero
    for j in range(0, _TAPS, LANES):
        early = (place - start * cell) - load(work, _RAMP + j)
        window = half_to_the(minimum(early * early * sharpness, 60.0)) * load(work, _USED + j)
        store(work, _WINDOW + j, window)
        store(work, _MOMENT + j, window * early)
        share = window * load(floors, region[pixel] * floors.shape[1] + start + j)
        floor, floor_moment = floor + share, floor_moment + share * early
        if len(clutter):
            share = window * load(clutter, pixel * clutter.shape[1] + start + j)
            glint, glint_moment = glint + share, glint_moment + share * early
    seen = moment = zero
    for j in range(taps):
        photons = load(counts, pixel * counts.shape[1] + (start + j) * memories)
        seen = seen + photons * spread(work, _WINDOW + j)
        moment = moment + photons * spread(work, _MOMENT + j)
    light = load(background, pixel * memories)
    due, moment = light * total(floor), moment - light * total(floor_moment)
    if len(clutter):
        frames = load(exposure, pixel * memories)
        due, moment = due + frames * total(glint), moment - frames * total(glint_moment)
    return seen, due, moment


@inlined
def _height(seen: Vector, due: Vector, least: float) -> Vector:
    return math.sqrt(seen + least) - math.sqrt(due + least)


@inlined
def _lean(seen: Vector, due: Vector, moment: Vector, least: float, fewest: float) -> Vector:
    return moment / (maximum(seen - due, fewest) + 2.0 * math.sqrt(due + least))


@inlined
def _box(boxes: tuple[Any, int, float, float], pixel: int, place: float, side: int, memories: int) -> Vector:
    heights, count, scale, shift = boxes
    nearest = int(min(max(float(float32(place) * float32(scale) - float32(shift)), 0.0), count - 1.0))
    return load(heights, pixel * heights.shape[1] + min(max(nearest + side, 0), count - 1) * memories)


@kernel
def sloped(
    first: int,
    last: int,
    work: Any,
    tables: tuple[Any, ...],
    candidates: tuple[Any, ...],
    sizes: tuple[int, int, int, int],
    constants: tuple[float, ...],
    boxes: tuple[Any, int, float, float],
    traits: Any,
) -> None:
    """Fills `traits` (P, K, _TRAITS, LANES) for the candidates that exist.

    tables: the counts, floors and clutter (or no rows), then each pixel's region, background and exposure.
    candidates: their places and absence, each pixel's window, and its neighbours and their rises (2, P, 8).
    sizes: the memories, the taps, those before a place, and the last cell at which they may start.
    boxes: their heights, their number, and the scale and shift that turn a place into one.
    """
    (place, absent, variance, index, rise), (cell, least, fewest, largest) = candidates, constants
    zero = full(work, 0.0)
    for j in range(_TAPS):
        work[_RAMP + j], work[_USED + j] = j * cell, j < sizes[1]
    for pixel in range(first, last):
        sharpness = math.log2(math.e) / 2 / variance[pixel]
        for k in range(place.shape[1]):
            if absent[pixel, k]:
                continue
            at, support = (pixel * place.shape[1] + k) * _TRAITS * LANES, zero
            all_seen = all_due = all_moment = zero
            for ring in range(3):  # the last is the pixel itself
                seen = due = moment = wide = zero
                for n in range(8 if ring < 2 else 1):
                    other, there = pixel, place[pixel, k]
                    if ring < 2:
                        other, there = index[ring, pixel, n], there + rise[ring, pixel, n]
                        if other == pixel:
                            continue
                    found = _looked_up(work, tables, other, there, sharpness, cell, sizes)
                    seen, due, moment = seen + found[0], due + found[1], moment + found[2]
                    wide += _box(boxes, other, there, 0, sizes[0])
                    if ring < 2:
                        height = _height(found[0], found[1], least)
                        support += height / (1.0 + abs(height))
                store(traits, at + ring * LANES, _height(seen, due, least))
                store(traits, at + (7 + ring if ring < 2 else 6) * LANES, wide * (1 / 3 if ring < 2 else 1.0))
                all_seen, all_due, all_moment = all_seen + seen, all_due + due, all_moment + moment
            store(traits, at + 3 * LANES, support * 0.25)
            store(traits, at + 4 * LANES, _lean(seen, due, moment, least, fewest))
            store(traits, at + 5 * LANES, _lean(all_seen, all_due, all_moment, least, fewest))
            for j in range(2):
                store(traits, at + (9 + j) * LANES, _box(boxes, pixel, place[pixel, k], 4 * j - 2, sizes[0]))
            for j in range(at, at + _TRAITS * LANES, LANES):
                value = load(traits, j)
                size = minimum(log2(abs(value) + 1.0) * math.log(2), largest)
                store(traits, j, where(value < 0.0, -size, size))
