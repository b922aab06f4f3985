"""The fused twin of `evidence.summed`. Work space is counted in rows of eight memories."""

import math
from typing import Any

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
from .lanes import GROUPS, earlier, largest, load_rows, prefetch_row, spread_rows

_SCALES, _TAPS = 4, 16  # a window's taps are padded
_HALF_LOG2_E, _LN_2 = math.log2(math.e) / 2, math.log(2)
_EXPOSURE, _BACKGROUND, _BEST = 1, 2, 3  # of the four totals of each scale
_WINDOWS = 6 * _TAPS  # floats of a candidate: its five windows, and how early it is of each tap
_SUMS = 5 * _SCALES  # rows of a candidate: the photons in each window, and as many that are due
# Rows of its record: the floors, the glint, the purity, the traits, room for the slope's, the measures.
TRAITS, _MORE, _SLOPED, MEASURES = 3, 6 + 6 * _SCALES, 9 + 8 * _SCALES, 20 + 8 * _SCALES
HIGHEST = MEASURES + 3 * _SCALES
RECORD = HIGHEST + 1
_FLOORS = RECORD + 2  # the floor's five sums, two rows apart
_FIRST = _FLOORS + 10


def work_for(candidates: int) -> int:
    return (_FIRST + candidates * (2 * _SUMS + 4)) * 8 + (candidates + 1) * _WINDOWS


@inlined
def _get(work: Any, row: int) -> Vector:
    return load(work, 8 * row)


@inlined
def _put(work: Any, row: int, value: Vector) -> None:
    """Fills `GROUPS` rows."""
    store(work, 8 * row, value)


@inlined
def _bell(gap: Vector, sharpness: Any) -> Vector:
    return half_to_the(minimum(gap * gap * sharpness, 60.0))


@inlined
def _windowed(work: Any, windows: int, taps: int, table: Any, starts: tuple[int, int], step: int) -> Any:
    """The five sums over the cells from `starts` on, which are `step` apart."""
    at, other = starts
    a = b = c = d = e = full(work, 0.0)
    for j in range(windows, windows + taps):
        x = load_rows(table, at, other) if step else spread_rows(table, at + j - windows, other + j - windows)
        a = a + x * spread(work, j)
        b = b + x * spread(work, j + _TAPS)
        c = c + x * spread(work, j + 2 * _TAPS)
        d, e = d + x * spread(work, j + 3 * _TAPS), e + x * spread(work, j + 4 * _TAPS)
        at, other = at + step, other + step
    return a, b, c, d, e


@inlined
def _starts(table: Any, rows: Any, pixel: int, scale: int, offset: int) -> tuple[int, int]:
    return rows[pixel, scale] * table.shape[1] + offset, rows[pixel, scale + 1] * table.shape[1] + offset


@inlined
def _fact(facts: Any, pixel: int, row: int) -> Vector:
    at = (pixel * facts.shape[1] + row) * facts.shape[2]
    return load_rows(facts, at, at + facts.shape[2])


@inlined
def _total(totals: Any, pixel: int, scale: int, which: int) -> Vector:
    at = ((pixel * _SCALES + scale) * 4 + which) * totals.shape[3]
    return load_rows(totals, at, at + 4 * totals.shape[3])


@kernel
def summed(
    first: int,
    last: int,
    work: Any,
    tables: tuple[Any, Any, Any],
    rows: Any,
    facts: tuple[Any, Any, Any],
    candidates: tuple[Any, ...],
    more: Any,
    sloped: tuple[int, ...],
    records: Any,
    sizes: tuple[int, int, int, int],
    constants: tuple[float, ...],
) -> None:
    """Fills `records` (P, K, rows x memories and a vector's rest).

    tables: the counts, floors and clutter, as (rows, padded). There may be no rows of clutter.
    rows: (P, SCALES + 1), of the counts and then of the floors.
    facts: the totals (P, SCALES, 4, L), and the light's overlap and traits.
    candidates: their places, absence and first cells (P, K), each pixel's spread, and the echoes or none.
    more: (P x K, traits, LANES), the traits that slopes add, or none. `sloped` are the heights among them.
    sizes: the memories, the taps, the traits, and the rows of a record.
    """
    (counts, floors, clutter), (place, absent, start, spreads, echoes) = tables, candidates
    (memories, taps, kinds, length), (cell, window, flank, most, fine, least) = sizes, constants
    totals, overlap, light = facts
    count, zero, step, each = place.shape[1], full(work, 0.0), max(memories, 2), 2 * _SUMS + 4
    ramp = (_FIRST + count * each) * 8
    for k in range(ramp + _TAPS):
        work[k] = max(k - ramp, 0) * cell
    for pixel in range(first, last):
        present, ahead = 0, min(pixel + 1, last - 1)
        for k in range(count):
            present += not absent[pixel, k]
            if not absent[ahead, k]:
                for at in _starts(counts, rows, ahead, 0, start[ahead, k] * memories):
                    prefetch_row(counts, at, (taps + 1) * memories)
        for item in range(pixel * count + present, (pixel + 1) * count):  # no network reads their traits
            for row in range(length - kinds):
                store(records, item * records.shape[2] + (row if row < TRAITS else row + kinds) * step, zero)

        for k in range(present):
            own, sums = ramp + (k + 1) * _WINDOWS, _FIRST + k * each
            prefetch_row(records, (pixel * count + k) * records.shape[2], length * step)
            for j in range(own, own + _TAPS, LANES):
                early = (place[pixel, k] - start[pixel, k] * cell) - load(work, ramp + j - own)
                for n in range(3):
                    store(work, j + n * _TAPS, _bell(early - (n - 1) * flank, _HALF_LOG2_E / window**2))
                middle = load(work, j + _TAPS)
                store(work, j + 3 * _TAPS, middle * early)
                store(work, j + 4 * _TAPS, middle - middle * early * early)
                store(work, j + 5 * _TAPS, early)
            at = rows[pixel, _SCALES] * floors.shape[1] + 2 * start[pixel, k]
            for n, total in enumerate(_windowed(work, own, taps, floors, (at, at), 2)):
                _put(work, _FLOORS + 2 * n, total)
            _put(work, sums + 2 * _SUMS, _get(work, _FLOORS + 2))
            for s in range(_SCALES - GROUPS, -1, -GROUPS):
                starts = _starts(counts, rows, pixel, s, start[pixel, k] * memories)
                seen = _windowed(work, own, taps, counts, starts, memories)
                glints = (zero, zero, zero, zero, zero)
                if len(clutter):
                    glints = _windowed(
                        work, own, taps, clutter, _starts(clutter, rows, pixel, s, start[pixel, k]), 0
                    )
                background = _total(totals, pixel, s, _BACKGROUND)
                exposure = _total(totals, pixel, s, _EXPOSURE)
                for n in range(5):
                    _put(work, sums + n * _SCALES + s, seen[n])
                    due = background * spread(work, (_FLOORS + 2 * n) * 8) + exposure * glints[n]
                    _put(work, sums + _SUMS + n * _SCALES + s, due)
                _put(work, sums + 2 * _SUMS + 2, glints[1])

        for k in range(present):
            item, sums = pixel * count + k, _FIRST + k * each
            for n in range(2):
                _put(work, n, _get(work, sums + 2 * _SUMS + 2 * n))
            for n in range(6):
                _put(work, (_MORE if n < 3 else _SLOPED - 3) - 3 + n, _fact(light, pixel, n))
            for row in range(more.shape[1]):
                _put(work, _SLOPED + row, load(more, (item * more.shape[1] + row) * more.shape[2]))
            for s in range(_SCALES - GROUPS, -1, -GROUPS):
                at, trait = sums + s, TRAITS + s
                hits, due = _get(work, at + _SCALES), _get(work, at + _SUMS + _SCALES)
                for other in range(present if len(echoes) else 0):
                    theirs = _FIRST + other * each + _SCALES + s
                    returns = _get(work, theirs) - _get(work, theirs + _SUMS)
                    due += maximum(returns, 0.0) * spread(echoes, item * count + other)
                root, chance = math.sqrt(hits + least), math.sqrt(due + least)
                scale = 1.0 / (maximum(hits - due, 0.7) + 2.0 * chance)
                _put(work, 2, maximum(hits - due, 0.0) / (hits + 1e-6))
                for n in range(2):  # the flanks, and the moments
                    side, moment_row = at + 2 * n * _SCALES, at + (3 + n) * _SCALES
                    height = math.sqrt(_get(work, side) + least) - math.sqrt(_get(work, side + _SUMS) + least)
                    _put(work, trait + 2 * n * _SCALES, height)
                    shape = (_get(work, moment_row) - _get(work, moment_row + _SUMS)) * scale
                    _put(work, _MORE + _SCALES + s if n else trait + 5 * _SCALES, shape)
                _put(work, trait + _SCALES, root - chance)
                _put(work, trait + 3 * _SCALES, root - chance - _total(totals, pixel, s, _BEST))
                _put(work, trait + 4 * _SCALES, earlier(root) - root * _fact(overlap, pixel, s))
                _put(work, _MORE + s, hits)
                if length < RECORD:
                    continue

                variance = spread(spreads, pixel)
                lean = _get(work, trait + 5 * _SCALES)
                caught = zero
                moment = zero
                guess = minimum(maximum(lean + lean * variance * window**-2, -3.0), 3.0)
                sharpness = (_HALF_LOG2_E / fine) / variance
                background = _total(totals, pixel, s, _BACKGROUND)
                exposure = _total(totals, pixel, s, _EXPOSURE)
                for j in range(taps):
                    tap = start[pixel, k] + j
                    net = load_rows(counts, *_starts(counts, rows, pixel, s, tap * memories))
                    net -= background * spread(floors, rows[pixel, _SCALES] * floors.shape[1] + 2 * tap)
                    if len(clutter):
                        net -= exposure * spread_rows(clutter, *_starts(clutter, rows, pixel, s, tap))
                    gap = guess - spread(work, ramp + (k + 1) * _WINDOWS + 5 * _TAPS + j)
                    net *= _bell(gap, sharpness)
                    caught, moment = caught + net, moment + net * gap
                caught, at = maximum(caught, 0.01), MEASURES + s
                _put(
                    work,
                    at,
                    minimum(maximum(moment / (caught + 2.0 * chance), -1.0), 1.0) * (1 + 1 / fine) - guess,
                )
                _put(work, at + _SCALES, caught / math.sqrt((caught + chance * chance + 0.5) * variance))
                _put(work, at + 2 * _SCALES, caught * math.sqrt(1 + 1 / fine))

            highest = full(work, -1e30)
            for s in range(_SCALES):
                highest = maximum(_get(work, TRAITS + _SCALES + s), highest)
            for row in range(len(sloped) * (more.shape[1] > 0)):
                highest = maximum(_get(work, _SLOPED + sloped[row]), highest)
            _put(work, HIGHEST, largest(where(load(work, ramp) < (memories - 0.5) * cell, highest, -1e30)))
            for row in range(TRAITS, TRAITS + kinds, GROUPS):
                value = _get(work, row)
                size = minimum(log2(abs(value) + 1.0) * _LN_2, most)
                _put(work, row, where(value < 0.0, -size, size))
            for row in range(0, length, GROUPS if step == 8 else 1):  # each covers the last one's spare lanes
                store(records, item * records.shape[2] + row * step, _get(work, row))
