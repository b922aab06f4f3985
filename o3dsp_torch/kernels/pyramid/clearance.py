"""The fused twin of `clearance`."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..simd import inlined, kernel, lane
from .counts import Constants, Pixels, box_at, height_of, memories_of


class View(NamedTuple):
    usual: Any  # (P,)
    vanished: Any
    blocks: Any
    height: int
    width: int
    period: float
    zero: float
    sigmas: float


class Found(NamedTuple):
    """Of `Returns`."""

    found: Any
    lasts: Any
    proves: Any
    tof: Any
    start: Any
    light: Any
    floor: Any
    memory: Any
    steady: Any


@inlined
def _noise(p: Pixels, pixel: int, memory: int, c: Constants) -> Any:
    return c.noise * lane(memories_of(p, pixel)[1], memory)


@inlined
def _needed(floor: float, pixel: int, memory: int, p: Pixels, v: View, c: Constants) -> Any:
    root = math.sqrt(floor + 1e-6) + (v.sigmas + c.certain) * _noise(p, pixel, memory, c)
    return (root**2 - floor) / (c.caught * p.exposure[pixel, memory])


@inlined
def _edges(block: int, p: Pixels, v: View) -> tuple[float, float, float]:
    """A block's start and end, and its width in boxes."""
    start, end = max((9 * block - 0.5) * p.cell, 0.0), min((9 * block + 8.5) * p.cell, v.period)
    return start, end, max((end - start) / (3 * p.cell), 0.1)


@inlined
def _sight(pixel: int, memory: int, p: Pixels, v: View, c: Constants) -> Any:
    photons = top = 0.0
    for block in range(v.blocks.shape[1]):
        held = v.blocks[pixel, block, memory]
        photons, top = photons + held, max(top, (math.sqrt(held + 1) - 1) ** 2 / _edges(block, p, v)[2])
    if photons < c.alive or v.usual[pixel] <= 0:
        return 0.0
    for block in range(v.blocks.shape[1]):
        start, end, width = _edges(block, p, v)
        held = v.blocks[pixel, block, memory]
        survival = min((math.sqrt(held + 1) + 1) ** 2 / width / (top + 1e-6), 1.0)
        needed = _needed(held / width * c.allowed, pixel, memory, p, v, c)
        sight = v.zero + math.sqrt(c.faintest * v.usual[pixel] * survival / needed + 1e-12)
        if sight < end:
            return max(sight, start)
    return v.period


@inlined
def _beside(pixel: int, memory: int, p: Pixels, v: View, r: Found, c: Constants) -> Any:
    """The range at which the surfaces next door end this pixel's clear range."""
    row = pixel // v.width % v.height
    column = pixel % v.width
    needed = _needed(r.floor[pixel], pixel, memory, p, v, c)
    edge, start, place = v.period, v.period, 0.0
    for down in range(-1 if row else 0, 2 if row + 1 < v.height else 1):
        for across in range(-1 if column else 0, 2 if column + 1 < v.width else 1):
            other = pixel + down * v.width + across
            light = max(r.light[other], v.usual[other] / ((r.tof[other] - v.zero) ** 2 + 1))
            if r.lasts[other] and light > 0:
                edge = min(edge, r.start[other]) if c.faintest * light < needed else edge
                start, place = (r.start[other], r.tof[other]) if r.start[other] < start else (start, place)
    if r.found[pixel] and place >= r.start[pixel] - 1.5 * p.cell:
        return edge
    cell = int(np.rint(place / p.cell))
    behind = lane(box_at(p, pixel, cell + 6), memory)
    ahead = lane(box_at(p, pixel, cell - 6), memory) if cell >= 7 else behind * c.fall**2
    floor, noise = c.ripple * min(0.5 * (ahead + behind), 2 * ahead), _noise(p, pixel, memory, c)
    return start if height_of(lane(box_at(p, pixel, cell), memory), floor, noise) > c.shows else edge


@kernel
def clearance(low: int, high: int, _: Any, p: Pixels, v: View, r: Found, c: Constants, result: Any) -> None:
    for pixel in range(low, high):
        memory = min(r.steady[pixel], r.memory[pixel] if r.found[pixel] else max(v.vanished[pixel] - 1, 0))
        clear = v.period if r.proves[pixel] else _sight(pixel, memory, p, v, c)
        clear = min(clear, r.start[pixel] if r.found[pixel] else v.period, _beside(pixel, memory, p, v, r, c))
        result[pixel] = max(clear, 0.0)
