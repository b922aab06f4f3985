"""The winners are placed, lent to pixels that have none, smoothed and reported."""

import math
from typing import Any

from ...simd import (
    LANES,
    Vector,
    any_lane,
    full,
    half_to_the,
    inlined,
    kernel,
    load,
    maximum,
    minimum,
    spread,
    store,
    where,
)
from .dense import output_of, squash
from .layout import FAR, HANDED_ON, OPTIONS, RIVALS, fence, neighbours_of


@kernel
def place(work: Any, layer: int, hidden: int, chosen: int, target: int, stride: int, width: int) -> None:
    at = chosen + (len(HANDED_ON) + 1) * stride
    for j in range(0, width, LANES):
        trust, lead = (
            squash(output_of(work, layer, 2, 0, hidden + j, stride)),
            squash(output_of(work, layer, 2, 1, hidden + j, stride)),
        )
        tof = (
            load(work, at + j)
            + 2.0 * trust * load(work, at + stride + j)
            + (4.0 * lead - 2.0) * load(work, at + 2 * stride + j)
        )
        store(work, target + j, tof)
        store(work, target + 3 * stride + j, load(work, at + 3 * stride + j))
    fence(work, target + 3 * stride, width, FAR)


@kernel
def borrow(
    work: Any, source: int, target: int, i: int, height: int, distance: int, stride: int, width: int
) -> None:
    """`source` and `target` are maps of four planes: tof, weight, gossip and merit."""
    pitch = 4 * stride
    for j in range(0, width, LANES):
        tof, merit = load(work, source + i * pitch + j), load(work, source + i * pitch + 3 * stride + j)
        best, theirs = full(work, FAR), tof
        if any_lane(merit < 0.0):
            for signed in (distance, -distance):
                for axis in range(4):
                    at = neighbours_of(source, pitch, i, height, axis, signed) + j
                    better = load(work, at + 3 * stride) > best
                    best, theirs = (
                        where(better, load(work, at + 3 * stride), best),
                        where(better, load(work, at), theirs),
                    )
        borrows = (merit < 0.0) & (best >= 0.0)
        store(work, target + i * pitch + j, where(borrows, theirs, tof))
        store(work, target + i * pitch + 3 * stride + j, where(borrows, 0.0, merit))
    fence(work, target + i * pitch + 3 * stride, width, FAR)


@kernel
def show(work: Any, row: int, hidden: int, stride: int, width: int) -> None:
    """Complete a row of a map with what neighbours need of the hidden planes."""
    for j in range(0, width, LANES):
        confidence = load(work, hidden + j)
        store(work, row + stride + j, confidence / (1.0 + confidence) + 0.02)
        store(work, row + 2 * stride + j, load(work, hidden + stride + j))
    for plane in range(3):
        fence(work, row + plane * stride, width, 0.0)


@kernel
def look_around(
    work: Any, seen: int, source: int, i: int, height: int, distance: int, reach: int, stride: int, width: int
) -> None:
    """Planes 0-4 of `seen` get the masses, 5-9 the pulls' sizes, 10-13 slopes, 14 gossip, 15-19 the pulls."""
    pitch, z = 4 * stride, full(work, -0.0)
    for axis in range(4):
        ahead, behind = (
            neighbours_of(source, pitch, i, height, axis, distance),
            neighbours_of(source, pitch, i, height, axis, -distance),
        )
        far_ahead, far_behind = (
            neighbours_of(source, pitch, i, height, axis, reach),
            neighbours_of(source, pitch, i, height, axis, -reach),
        )
        for j in range(0, width, LANES):
            tof, at = load(work, source + i * pitch + j), seen + axis * stride + j
            rise, fall = load(work, ahead + j) - tof, load(work, behind + j) - tof
            weight_ahead, weight_behind = load(work, ahead + stride + j), load(work, behind + stride + j)
            bend, slope = 0.5 * (rise + fall), abs(rise - fall)
            room = maximum(1.0 - bend * bend * (1 / 36), 0.0)
            pair = room * room * (2.0 * weight_ahead * weight_behind / (weight_ahead + weight_behind + 1e-3))
            store(work, at, pair)
            store(work, at + 5 * stride, abs(pair * bend))
            store(work, at + 10 * stride, slope / (slope + 4.0))
            store(work, at + 15 * stride, pair * bend)
            near_ahead = maximum(0.25 - rise * rise * (1 / 36), 0.0) * weight_ahead
            near_behind = maximum(0.25 - fall * fall * (1 / 36), 0.0) * weight_behind
            gossip = (
                load(work, far_ahead + 2 * stride + j) + load(work, far_behind + 2 * stride + j)
            ) * 0.125
            for plane, value in (
                (4, near_ahead + near_behind),
                (19, near_ahead * rise + near_behind * fall),
                (14, gossip),
            ):
                store(
                    work,
                    seen + plane * stride + j,
                    value + (load(work, seen + plane * stride + j) if axis else z),
                )
            store(work, seen + 9 * stride + j, abs(load(work, seen + 19 * stride + j)))


@kernel
def smooth(
    work: Any, layer: int, hidden: int, seen: int, source: int, target: int, stride: int, width: int
) -> None:
    for j in range(0, width, LANES):
        pull, mass = full(work, -0.0), load(work, source + stride + j)
        for k in range(5):
            opening = output_of(work, layer, 5, k, hidden + j, stride)
            gate = 1.0 + opening / (1.0 + abs(opening))
            pull += gate * gate * load(work, seen + (15 + k) * stride + j)
            mass += gate * gate * load(work, seen + k * stride + j)
        store(work, target + j, load(work, source + j) + pull / mass)


@inlined
def _exp(x: Vector) -> Vector:
    return half_to_the(minimum(maximum(x * -math.log2(math.e), -80.0), 80.0))


@kernel
def conclude(
    work: Any,
    layer: int,
    hidden: int,
    chosen: int,
    tofs: int,
    target: int,
    sensor: Any,
    stride: int,
    width: int,
) -> None:
    """Four planes of `target` get a row of the estimate, as `filters.tracker.readout.choose` gives it."""
    period, unit, options = spread(sensor, 2), spread(sensor, 3), chosen + OPTIONS * stride
    for j in range(0, width, LANES):
        tof, highest = load(work, tofs + j), maximum(load(work, options - stride + j), 0.0)
        none = _exp(-highest)
        total, doubt, scatter = none, none, none * (period * period * (1 / 12))
        for k in range(RIVALS):
            odds = _exp(load(work, options + (RIVALS + k) * stride + j) - highest)
            gap = load(work, options + k * stride + j) - tof
            rival = where(abs(gap) > 3.0, odds, 0.0)
            total, doubt, scatter = total + odds, doubt + rival, scatter + rival * gap * gap
        alarm = minimum(maximum((doubt / total - 0.1) * (1 / 0.3), 0.0), 1.0)
        std = 0.01 + _exp(minimum(output_of(work, layer, 3, 0, hidden + j, stride) - 1.0, 3.0))
        std = math.sqrt(std * std + alarm * alarm * alarm * alarm * scatter / total)
        signal = output_of(work, layer, 3, 1, hidden + j, stride)
        presence = 3.0 * output_of(work, layer, 3, 2, hidden + j, stride) + 1.0
        store(work, target + j, minimum(maximum(tof, 0.0), period) * unit)
        store(work, target + stride + j, minimum(std, period) * unit)
        store(work, target + 2 * stride + j, 1.0 / (1.0 + _exp(-signal)))
        store(work, target + 3 * stride + j, 1.0 / (1.0 + _exp(-presence)))
