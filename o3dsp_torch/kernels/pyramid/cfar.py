"""The fused twin of `detect`. A test with no roots rules out most boxes, and the rest are judged in order."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..simd import (
    LANES,
    Vector,
    full,
    inlined,
    kernel,
    load,
    load_within,
    maximum,
    minimum,
    spread,
    store,
    store_row,
)
from .counts import Constants, Pixels, memories_of
from .lanes import bits, lowest_bit, prefetch

ROWS = 4  # of `work`: the levels, their boxes, those less the clutter, and notes on the box being judged
MARGIN = 256  # floats of zeros around each row, for the references of its first and last boxes
_DUE, _FOUND, _NOISE = range(0, 3 * LANES, LANES)  # the notes


class Tables(NamedTuple):
    allowances: Any
    precursor: Any
    told: Any  # (P or 1, boxes), or (1, 1) with no clutter
    screen: (
        Any  # (3, 2, boxes * L): for both tests and a looser one, the allowance and least significant count
    )
    order: Any
    starts: Any  # each level's first box
    ends: Any  # and the one after its last
    sigmas: float


@inlined
def _references(work: Any, j: int, p: Pixels, t: Tables, c: Constants) -> tuple[Vector, Vector]:
    """Of the boxes' memories from `j` on."""
    step, at = p.exposure.shape[1], len(work) // ROWS * (1 + (t.told.shape[1] > 1)) + MARGIN + j
    ahead = (load(work, at - 4 * step) + load(work, at - 7 * step) + load(work, at - 10 * step)) * (1 / 3)
    behind = minimum(load(work, at + 7 * step), load(work, at + 10 * step) * c.fall)
    return ahead, maximum(ahead, minimum(load(work, at + 4 * step), behind * c.fall))


@inlined
def _judge(work: Any, box: int, pixel: int, p: Pixels, t: Tables, c: Constants) -> Any:
    """The memories in which `box` is significant and in which it has gone, as bits; its photons and floor."""
    (exposure, noises, offset, used), memories = memories_of(p, pixel), p.exposure.shape[1]
    at, notes = len(work) // ROWS + MARGIN + box * memories, 3 * (len(work) // ROWS)
    seen, known, (ahead, behind) = load(work, at), full(work, 0.0), _references(work, box * memories, p, t, c)
    for j in range(min(len(t.precursor), p.cells + c.flank - box) * (box < p.cells)):
        known = maximum(known, t.precursor[j] * load(work, at + (c.flank + 1 + j) * memories))
    if t.told.shape[1] > 1:
        known += c.dirty * t.told[pixel % len(t.told), box] * exposure
    first = t.allowances[0, box] * ahead if t.allowances[0, box] < c.useless else full(work, 1e30)
    second = t.allowances[1, box] * behind if t.allowances[1, box] < c.useless else full(work, 1e30)
    floor, root = minimum(first, second), math.sqrt(seen)
    height = maximum(
        (root - math.sqrt(first + known)) / (t.allowances[2, box] * noises),
        (root - math.sqrt(second + known)) / (t.allowances[3, box] * noises),
    )
    significant, gone, surely = bits(height > t.sigmas) & used, 0, 0
    if significant > 1:
        rate = maximum(seen - floor - known, 0.0) / exposure
        limit = minimum(maximum(c.gone[2] * height, c.gone[0]), c.gone[1])
        store(work, notes + _DUE, floor + known + offset)
        store(work, notes + _FOUND, math.sqrt(seen + offset))
        store(work, notes + _NOISE, c.correlated * min(t.allowances[2, box], t.allowances[3, box]) * noises)
        for k in range(memories - 1):
            due = spread(work, notes + _DUE + k) + rate * spread(p.exposure, pixel * memories + k)
            lacking, longer = math.sqrt(due) - spread(work, notes + _FOUND + k), significant & (-2 << k)
            gone |= bits(lacking > limit * spread(work, notes + _NOISE + k)) & longer
            surely |= bits(lacking > c.gone[1] * spread(work, notes + _NOISE + k)) & longer
    return significant, gone | (significant & (surely | -surely)), maximum(seen - known, 0.0), floor


@inlined
def _fill(work: Any, pixel: int, p: Pixels, t: Tables, c: Constants) -> None:
    """The first three rows of `work`."""
    memories, room, size = p.exposure.shape[1], len(work) // ROWS, p.cells
    for j in range(0, size * memories, LANES):
        store(work, MARGIN + j, load_within(p.counts, pixel * p.stride + j))
    store(work, MARGIN + size * memories, load(work, 0))
    for level in range(1, len(t.starts)):
        source, target = MARGIN + t.starts[level - 1] * memories, MARGIN + t.starts[level] * memories
        size = -(-size // 3)
        for j in range(size):
            at = source + 3 * j * memories
            merged = load(work, at) + load(work, at + memories) + load(work, at + 2 * memories)
            store(work, target + j * memories, merged)
        store(work, target + size * memories, load(work, 0))
    for j in range(MARGIN, MARGIN + len(t.order) * memories, LANES):
        prefetch(p.counts, (pixel + 1) * p.stride + j - MARGIN)
        store(work, room + j, load(work, j - memories) + load(work, j) + load(work, j + memories))
    for box in range(len(t.order) * (t.told.shape[1] > 1)):
        for k in range(memories):
            at, least = MARGIN + box * memories + k, t.told[pixel % len(t.told), box] / c.dirty
            work[2 * room + at] = max(work[room + at] - least * p.exposure[pixel, k], 0.0)


@inlined
def _exceeds(seen: Any, reference: Any, screen: Any, test: int, j: int) -> Any:
    """As bits: the root of `seen` exceeds those of its floor and of the least significant count together."""
    at, width = 2 * test * screen.shape[2] + j, screen.shape[2]
    floor, least = load(screen, at) * reference, load(screen, at + width)
    over = seen - floor - least
    return bits(over * abs(over) > 4.0 * least * floor)


@inlined
def _screened(work: Any, j: int, p: Pixels, t: Tables, c: Constants) -> Any:
    """As bits: those of the boxes' memories from `j` on that may be significant."""
    seen, (ahead, behind) = load(work, len(work) // ROWS + MARGIN + j), _references(work, j, p, t, c)
    if not _exceeds(seen, ahead, t.screen, 2, j):
        return 0
    return _exceeds(seen, ahead, t.screen, 0, j) | _exceeds(seen, behind, t.screen, 1, j)


@inlined
def _stands(work: Any, box: int, standing: int, pixel: int, left: Any, p: Pixels, t: Tables, c: Any) -> bool:
    """Whether `box` is part of nothing that has gone, in one of the memories `standing`."""
    memories, seen = p.exposure.shape[1], len(work) // ROWS + MARGIN
    level = int(box >= t.starts[1]) + int(box >= t.starts[2])
    first = (box - t.starts[level] - 1) * 3**level
    for cell in range(max(first, 0), min(first + 3 ** (level + 1), p.cells) * (level > 0)):
        standing &= ~max(left[cell], 0)
    while standing:
        top, memory, standing = box, lowest_bit(standing), standing & (standing - 1)
        for other in range(max(box - c.flank, 0), box + c.flank + 1):
            if work[seen + other * memories + memory] > work[seen + top * memories + memory]:
                top = other
        if left[top] < 0:
            left[top] = _judge(work, top, pixel, p, t, c)[1]
        if not left[top] >> memory & 1:
            return True
    return False


@kernel
def detect(first: int, last: int, work: Any, p: Pixels, t: Tables, c: Constants, results: Any) -> None:
    """Fills (2, P) with the box and `vanished`, (2, P, LANES) with `seen` and `floor`, and the blocks."""
    (found, at_box, blocks), memories = results, p.exposure.shape[1]
    left = np.empty(len(t.order), np.int16)  # the memories in which each box has gone, or -1 if not judged
    step, used, flat = LANES // memories, (1 << memories) - 1, blocks.reshape(-1)
    size, source = blocks[0].size, MARGIN + t.starts[2] * memories
    work[:] = 0
    for pixel in range(first, last):
        _fill(work, pixel, p, t, c)
        store_row(flat, pixel * size, work, source, size, np.float32(1))
        best, rank, vanished, left[:] = -1, 2**62, 0, -1
        for level in range(len(t.starts)):
            for start in range(t.starts[level], t.ends[level], step):
                if t.order[start] >= rank:
                    break
                flagged = _screened(work, start * memories, p, t, c)
                for box in range(start, min(start + step, t.ends[level]) if flagged else start):
                    if flagged >> (box - start) * memories & used and t.order[box] < rank:
                        significant, gone, seen, floor = _judge(work, box, pixel, p, t, c)
                        left[box], vanished = gone, vanished | gone
                        if _stands(work, box, significant & ~gone, pixel, left, p, t, c):
                            best, rank = box, t.order[box]
                            store(at_box, pixel * LANES, seen)
                            store(at_box, (at_box.shape[1] + pixel) * LANES, floor)
        found[0, pixel] = best
        found[1, pixel] = lowest_bit(vanished) if vanished and best < 0 else memories
