"""The fused twin of `counting.count_frames`. A vector spans the memories of as many cells as fit."""

from typing import Any

from numpy import float32, uint64

from ..simd import (
    LANES,
    full,
    half_to_the,
    inlined,
    kernel,
    load,
    load_within,
    minimum,
    store,
    store_row,
    where,
)
from .lanes import bits, lowest_bit, prefetch

TILE = 64  # the most pixels that are counted together: a bit each
PAIR = 16  # floats of two cells, at most
_AHEAD = 12  # frames that are fetched early, since each lies on another page


def room_for(values: int) -> int:
    """The floats that a pixel of so many `values` takes in the work space."""
    return -(-values // LANES) * LANES + PAIR


@inlined
def _kept(totals: Any, at: int, block: Any, length: int) -> Any:
    """What is left of each memory after a block, which is added to its `totals`."""
    elapsed = load(totals, at + 2 * LANES) + length
    exposure = load(totals, at)
    halvings = load(block, 2 * LANES)
    kept = half_to_the(minimum(halvings * elapsed, 60.0))
    kept = where(halvings > 0.0, where(kept > 1e-12, kept, 0.0), 1.0)
    store(totals, at, exposure * kept + load(block, 0))
    store(totals, at + LANES, (load(totals, at + LANES) + exposure * elapsed) * kept + load(block, LANES))
    store(totals, at + 2 * LANES, full(totals, 0.0))
    return kept


@inlined
def _faded(counts: Any, kept: Any) -> Any:
    return where(counts * kept > 1e-12, counts * kept, 0.0)


@kernel
def count(
    first: int,
    last: int,
    work: Any,
    frames: tuple[Any, Any],
    span: tuple[int, int, int],
    before: Any,
    after: Any,
    totals: Any,
    weights: tuple[Any, Any],
    times: Any,
    sizes: tuple[int, int, int, int, int],
) -> None:
    """Fades and scatters blocks of frames into the pixels `first` to `last`, a tile in cache at a time.

    frames: (B, N, pixels) twice: the first block, and what holds the rest.
    span: the frames in a block, the number of blocks, and where the second block starts.
    before, after: (P, at least cells x memories).
    totals: (P, 3, LANES): exposure and age, which are updated, and the frames that went unseen.
    weights: (frames, 2, PAIR): what a photon adds to two cells if it lies on the first, and how that changes
        as it nears the second. Then (3, LANES): a block's exposure and age, and the fading in halvings.
    times: (2 + pixels,): the period, the cells in a unit of time, and each pixel's delay in cells.
    """
    (cells, memories, room, tile, pixels), (length, blocks, start) = sizes, span
    (shares, whole), period, scale, values = weights, times[0], times[1], cells * memories
    places, target, step = tile * room, after.reshape(-1), LANES // memories * memories
    while first < last:
        image, pixel = divmod(first, pixels)
        width = min(tile, last - first, pixels - pixel)
        for block in range(max(blocks, 1)):
            for j in range(width):
                kept = _kept(totals, (first + j) * 3 * LANES, whole, length) if blocks else full(work, 1.0)
                at, source = j * room, (first + j) * before.shape[1]
                if block:
                    for k in range(at, at + values, step):
                        store(work, k, _faded(load(work, k), kept))
                else:
                    for k in range(0, values, step):
                        prefetch(after, (first + j) * after.shape[1] + k)
                        store(work, at + k, _faded(load_within(before, source + k), kept))
            part = frames[1] if block else frames[0]
            offset = image * part.shape[1] + (start + (block - 1) * length if block else 0)
            for n in range(length):
                row, found = (offset + n) * pixels + pixel, 0
                for j in range(0, width, LANES):
                    prefetch(part, row + _AHEAD * pixels + j)
                    time = load_within(part, row + j)
                    place = time * scale - load_within(times, 2 + pixel + j)
                    store(work, places + j, place)
                    found |= (
                        bits((time >= 0.0) & (time < period) & (place >= 0.0) & (place <= cells - 1)) << j
                    )
                found &= (2 << (width - 1)) - 1
                at = 2 * n * PAIR
                on, towards = load(shares, at), load(shares, at + PAIR)
                rest, rest_towards = load(shares, at + PAIR - LANES), load(shares, at + 2 * PAIR - LANES)
                while found:
                    j = lowest_bit(found)
                    found &= found - 1
                    low = int(work[uint64(places + j)])  # on the last cell, nothing goes to the one after
                    later, at = work[uint64(places + j)] - float32(low), j * room + low * memories
                    store(work, at, load(work, at) + (on + towards * later))
                    if LANES < PAIR:
                        store(work, at + LANES, load(work, at + LANES) + (rest + rest_towards * later))
        for j in range(width):
            store_row(target, (first + j) * after.shape[1], work, j * room, values, float32(1))
        first += width
