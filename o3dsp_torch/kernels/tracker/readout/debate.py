"""Candidates hear from their neighbours, and one wins."""

from typing import Any

from ...simd import LANES, Vector, full, inlined, kernel, load, maximum, store, where
from .dense import output_of, squash
from .layout import (
    BIDS,
    CARRIED,
    FAR,
    HANDED_ON,
    HEARD,
    MESSAGES,
    OPTIONS,
    RIVALS,
    VOICE,
    WIDTH,
    fence,
    neighbours_of,
)


@kernel
def speak(work: Any, voice: int, centre: int, hidden: int, stride: int, width: int) -> None:
    for plane in range(VOICE):
        source, target = centre if plane == 0 else hidden + (plane - 1) * stride, voice + plane * stride
        for j in range(0, width, LANES):
            store(work, target + j, load(work, source + j))
        fence(work, target, width, FAR if plane == 0 else 0.0)


@kernel
def listen(
    work: Any,
    heard: int,
    voices: int,
    i: int,
    height: int,
    distance: int,
    tolerance: float,
    stride: int,
    width: int,
) -> None:
    """For row `i`, all three candidates' messages along each axis. `heard` has `HEARD` planes for each."""
    voice, z = VOICE * stride, full(work, -0.0)
    own, narrowness, pitch = voices + i * RIVALS * voice, full(work, 0.5 / tolerance**2), RIVALS * voice
    for axis in range(4):
        sides = (
            neighbours_of(voices, pitch, i, height, axis, distance),
            neighbours_of(voices, pitch, i, height, axis, -distance),
        )
        for j in range(0, width, LANES):
            a = b = c = (z, z, z)
            for side in sides:
                for at in range(side + j, side + j + pitch, voice):
                    theirs = load(work, at)
                    a = _add_three(a, theirs - load(work, own + j), narrowness, work, at, stride)
                    b = _add_three(b, theirs - load(work, own + voice + j), narrowness, work, at, stride)
                    c = _add_three(c, theirs - load(work, own + 2 * voice + j), narrowness, work, at, stride)
            for m in range(MESSAGES):
                at = heard + (axis * MESSAGES + m) * stride + j
                store(work, at, a[m])
                store(work, at + HEARD * stride, b[m])
                store(work, at + 2 * HEARD * stride, c[m])


@inlined
def _add_three(sums: Any, gap: Vector, narrowness: Vector, work: Any, at: int, stride: int) -> Any:
    likeness = maximum(0.5 - gap * narrowness * gap, 0.0)
    return (
        sums[0] + likeness * load(work, at + stride),
        sums[1] + likeness * load(work, at + 2 * stride),
        sums[2] + likeness * load(work, at + 3 * stride),
    )


@kernel
def bid(work: Any, heard: int, hidden: int, stride: int, width: int) -> None:
    for bid in range(BIDS):
        source, target = hidden + (WIDTH - BIDS + bid) * stride, heard + (4 * MESSAGES + bid) * stride
        for j in range(0, width, LANES):
            highest = load(work, source + j)
            for k in range(1, RIVALS):
                highest = maximum(highest, load(work, source + k * WIDTH * stride + j))
            for k in range(RIVALS):
                store(work, target + k * HEARD * stride + j, highest)


@kernel
def choose(work: Any, layer: int, hidden: int, carried: int, chosen: int, stride: int, width: int) -> None:
    """Score a row's candidates. Slot 0 gets the winner's hidden planes, and `chosen` the rest."""
    kept, results = len(HANDED_ON), chosen + OPTIONS * stride
    for j in range(0, width, LANES):
        for k in range(RIVALS):
            place = carried + (k * CARRIED + kept) * stride + j
            store(work, results + k * stride + j, load(work, place) + 0.5 * load(work, place + stride))
            store(
                work,
                results + (RIVALS + k) * stride + j,
                3.0 * output_of(work, layer, 1, 0, hidden + k * WIDTH * stride + j, stride),
            )
        first, second, third = (
            load(work, results + 3 * stride + j),
            load(work, results + 4 * stride + j),
            load(work, results + 5 * stride + j),
        )
        is_second, is_third = second > first, third > maximum(first, second)
        merit = maximum(third, maximum(first, second))
        for f in range(WIDTH + CARRIED):
            at, step = (
                (hidden + f * stride + j, WIDTH * stride)
                if f < WIDTH
                else (carried + (f - WIDTH) * stride + j, CARRIED * stride)
            )
            value = where(
                is_third, load(work, at + 2 * step), where(is_second, load(work, at + step), load(work, at))
            )
            store(work, at if f < WIDTH else chosen + (f - WIDTH + (f - WIDTH >= kept)) * stride + j, value)
        store(work, chosen + kept * stride + j, squash(merit * (1 / 3)))
        store(work, chosen + (kept + 4) * stride + j, merit)
