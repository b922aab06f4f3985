"""The fused twin of `detect`. A test with no roots rules out most boxes, and the rest are judged in order."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..simd import LANES, inlined, kernel, load, load_within, maximum, minimum, store, store_row
from .counts import Constants, Pixels
from .lanes import bits, lowest_bit

ROWS = 4  # of `work`: the levels, their boxes, those less the clutter, and notes on the box being judged
MARGIN = 256  # floats of zeros around each row, for the references of its first and last boxes
_SEEN, _FLOOR, _EXPECTED, _NOISE, _KEPT = range(0, 40, 8)  # where the notes on each memory start


class Tables(NamedTuple):
    allowances: Any
    precursor: Any
    told: Any  # (P or 1, boxes), or (1, 1) with no clutter
    screen: Any  # (4, boxes * L): the two allowances, and for each the least count that is significant
    order: Any
    starts: Any  # each level's first box
    sigmas: float


@inlined
def _judge(work: Any, box: int, pixel: int, p: Pixels, t: Tables, c: Constants) -> Any:
    """The memories in which `box` is significant, and those in which it has gone, as bits."""
    memories, room, has_clutter = p.exposure.shape[1], len(work) // ROWS, t.told.shape[1] > 1
    at, notes, significant, gone = room + MARGIN + box * memories, 3 * room, 0, 0
    surely = False
    feet = min(len(t.precursor), p.cells + c.flank - box) * (box < p.cells)
    for k in range(memories):
        seen, scene, known = work[at + k], at + k + room * has_clutter, 0.0
        ahead = (work[scene - 4 * memories] + work[scene - 7 * memories] + work[scene - 10 * memories]) / 3
        behind = min(work[scene + 7 * memories], c.fall * work[scene + 10 * memories])
        behind = max(ahead, min(work[scene + 4 * memories], c.fall * behind))
        for j in range(feet):
            known = max(known, t.precursor[j] * work[at + k + (c.flank + 1 + j) * memories])
        if has_clutter:
            known += c.dirty * t.told[pixel % len(t.told), box] * p.exposure[pixel, k]
        first = t.allowances[0, box] * ahead if t.allowances[0, box] < c.useless else 1e30
        second = t.allowances[1, box] * behind if t.allowances[1, box] < c.useless else 1e30
        floor, noise = min(first, second), min(t.allowances[2, box], t.allowances[3, box]) * p.noise[pixel, k]
        work[notes + _SEEN + k], work[notes + _FLOOR + k] = max(seen - known, 0.0), floor
        work[notes + _EXPECTED + k], work[notes + _NOISE + k] = floor + known, c.correlated * noise
        if seen - floor - known <= (t.sigmas * noise) ** 2:
            continue
        root = math.sqrt(seen)
        height = (
            max(
                (root - math.sqrt(first + known)) / t.allowances[2, box],
                (root - math.sqrt(second + known)) / t.allowances[3, box],
            )
            / p.noise[pixel, k]
        )
        if height > t.sigmas:
            significant |= 1 << k
            rate = (seen - floor - known) / p.exposure[pixel, k]
            limit = min(max(c.gone[2] * height, c.gone[0]), c.gone[1])
            for j in range(k * (not surely)):
                due = work[notes + _EXPECTED + j] + rate * p.exposure[pixel, j] + p.anscombe[pixel, j]
                found, noise = work[at + j] + p.anscombe[pixel, j], work[notes + _NOISE + j]
                if due > found + (limit * noise) ** 2:
                    lacking = (math.sqrt(due) - math.sqrt(found)) / noise
                    gone, surely = gone | (lacking > limit) << k, surely or lacking > c.gone[1]
            gone |= surely << k
    return significant, gone


@inlined
def _exceeds(seen: Any, reference: Any, screen: Any, at: int) -> Any:
    """As bits: the root of `seen` exceeds those of its floor and of the least significant count together."""
    floor, least = load(screen, at) * reference, load(screen, at + 2 * screen.shape[1])
    over = seen - floor - least
    return bits((over > 0.0) & (over * over > 4.0 * least * floor))


@inlined
def _fill(work: Any, pixel: int, p: Pixels, t: Tables, c: Constants) -> None:
    """The first three rows of `work`, from the histogram at `start`."""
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
        store(work, room + j, load(work, j - memories) + load(work, j) + load(work, j + memories))
    for box in range(len(t.order) * (t.told.shape[1] > 1)):
        for k in range(memories):
            at, least = MARGIN + box * memories + k, t.told[pixel % len(t.told), box] / c.dirty
            work[2 * room + at] = max(work[room + at] - least * p.exposure[pixel, k], 0.0)


@inlined
def _screened(work: Any, j: int, p: Pixels, t: Tables, c: Constants) -> Any:
    """As bits: those of the boxes' memories from `j` on that may be significant."""
    step, seen = p.exposure.shape[1], len(work) // ROWS + MARGIN + j
    at, fall = seen + len(work) // ROWS * (t.told.shape[1] > 1), c.fall
    ahead = (load(work, at - 4 * step) + load(work, at - 7 * step) + load(work, at - 10 * step)) * (1 / 3)
    behind = minimum(load(work, at + 7 * step), load(work, at + 10 * step) * fall)
    behind = maximum(ahead, minimum(load(work, at + 4 * step), behind * fall))
    here = load(work, seen)
    return _exceeds(here, ahead, t.screen, j) | _exceeds(here, behind, t.screen, t.screen.shape[1] + j)


@kernel
def _stands(work: Any, box: int, pixel: int, left: Any, p: Pixels, t: Tables, c: Constants) -> bool:
    """`left` has the memories in which each box that was judged has gone, and -1 for the other boxes."""
    memories, room = p.exposure.shape[1], len(work) // ROWS
    seen, judged, standing, memory = room + MARGIN, box, 0, memories
    while True:  # first for the box, then for the top of its peak in each memory that stands
        if judged == box or left[judged] < 0:
            significant, left[judged] = _judge(work, judged, pixel, p, t, c)
            if memory == memories:
                standing = significant & ~left[box]
                for k in range(_EXPECTED):
                    work[3 * room + _KEPT + k] = work[3 * room + k]
                level = int(box >= t.starts[1]) + int(box >= t.starts[2])
                first = (box - t.starts[level] - 1) * 3**level
                for cell in range(max(first, 0), min(first + 3 ** (level + 1), p.cells) * (level > 0)):
                    standing &= ~max(left[cell], 0)
        if memory < memories and not left[judged] >> memory & 1:
            return True
        memory -= 1
        while memory >= 0 and not standing >> memory & 1:
            memory -= 1
        if memory < 0:
            return False
        judged = box
        for other in range(max(box - c.flank, 0), box + c.flank + 1):
            if work[seen + other * memories + memory] > work[seen + judged * memories + memory]:
                judged = other
        if judged == box:
            return True


@kernel
def detect(first: int, last: int, work: Any, p: Pixels, t: Tables, c: Constants, results: Any) -> None:
    """Fills (2, P) with the box and `vanished`, (2, P, L) with `seen` and `floor`, and the blocks."""
    (found, at_box, blocks), memories = results, p.exposure.shape[1]
    left, kept = np.empty(len(t.order), np.int64), 3 * (len(work) // ROWS) + _KEPT
    work[:] = 0
    for pixel in range(first, last):
        _fill(work, pixel, p, t, c)
        source = MARGIN + t.starts[2] * memories
        store_row(blocks.reshape(-1), pixel * blocks[0].size, work, source, blocks[0].size, np.float32(1))
        best, judged, vanished, left[:] = -1, -1, 0, -1
        for j in range(0, len(t.order) * memories, LANES):
            ends = j // memories, min((j + LANES - 1) // memories, len(t.order) - 1)
            if best >= 0 and t.order[best] <= t.order[ends[0]] <= t.order[ends[1]]:
                continue
            flagged = _screened(work, j, p, t, c)
            while flagged:
                box, flagged = (j + lowest_bit(flagged)) // memories, flagged & (flagged - 1)
                if box != judged and (best < 0 or t.order[box] < t.order[best]):
                    if _stands(work, judged := box, pixel, left, p, t, c):
                        best = box
                        for k in range(memories):
                            at_box[0, pixel, k], at_box[1, pixel, k] = work[kept + k], work[kept + _FLOOR + k]
                    vanished |= left[box]
        found[0, pixel] = best
        found[1, pixel] = lowest_bit(vanished) if vanished and best < 0 else memories
