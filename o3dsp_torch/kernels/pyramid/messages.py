"""The fused twin of `scorer.listener`, forward and backward. Only candidates that exist have a row."""

from typing import Any, NamedTuple

from ..simd import LANES, full, inlined, kernel, load, maximum, spread, store, where
from .lanes import bits, lowest_bit

# In the work space, after the neighbours' places: those less their rise, the gaps, and the sums.
_SLOPING, _GAPS, _SUMS = (k * (64 + LANES) for k in (1, 2, 3))
WORK = _SUMS + 4 * LANES


class Ring(NamedTuple):
    place: Any  # (P, K), and far off for a candidate that is absent. Those come last
    first_row: Any  # (P + 1,)
    pixel: Any  # (rows,)
    index: Any  # (P, 8): the neighbours
    alike: Any  # (P, 8): their tones
    rise: Any  # (P, 8): of the pixel's slope to each
    sharpness: float  # one over the gap at which two ranges stop being alike


@inlined
def _look_around(work: Any, ring: Ring, pixel: int) -> None:
    count = ring.place.shape[1]
    for n in range(8):
        other = ring.index[pixel, n]
        places = load(ring.place, other * count) if other != pixel else full(work, -1e4)
        store(work, n * count, places)
        store(work, _SLOPING + n * count, places - spread(ring.rise, 8 * pixel + n))
    store(work, 8 * count, full(work, -1e4))
    store(work, _SLOPING + 8 * count, full(work, -1e4))


@inlined
def _links(work: Any, ring: Ring, pixel: int, row: int) -> int:
    """A bit for each of the neighbours' candidates at a like range, of which there are few."""
    count, found = ring.place.shape[1], 0
    place = spread(ring.place, pixel * count + row - ring.first_row[pixel])
    for j in range(0, 8 * count, LANES):
        level, sloping = load(work, j) - place, load(work, _SLOPING + j) - place
        gap = where(abs(sloping) < abs(level), sloping, level) * ring.sharpness
        store(work, _GAPS + j, gap)
        found |= bits(abs(gap) < 1.0) << j
    return found


@inlined
def _link(work: Any, ring: Ring, pixel: int, bit: int) -> tuple[int, int, Any, Any]:
    """Its neighbour, the row at its other end, its weight and its gap."""
    count, gap = ring.place.shape[1], spread(work, _GAPS + bit)
    n, like = bit * (1024 // count + 1) >> 10, 1.0 - gap * gap
    return n, ring.first_row[ring.index[pixel, n]] + bit - n * count, like * like, gap


@inlined
def hear(
    first: int, last: int, work: Any, ring: Ring, hidden: Any, said: Any, sizes: tuple[int, int], heard: Any
) -> None:
    """Fills `heard` from its start, for the rows `first` to `last`."""
    (width, message), step, zero = sizes, said.shape[1], full(said, 0.0)
    pixel, everyone, rivals = -1, zero, zero
    for row in range(first, last):
        if ring.pixel[row] != pixel:
            pixel, everyone, rivals = ring.pixel[row], zero, zero
            _look_around(work, ring, pixel)
            for own in range(ring.first_row[pixel], ring.first_row[pixel + 1]):
                rivals = maximum(load(said, own * step), rivals)
            for n in range(8):
                other = ring.index[pixel, n]
                for theirs in range(ring.first_row[other], ring.first_row[other + 1]):
                    everyone += load(said, theirs * step)
            everyone *= 0.125 / ring.place.shape[1]

        toned, leaning, found = zero, zero, _links(work, ring, pixel, row)
        for axis in range(4):
            store(work, _SUMS + axis * LANES, zero)
        while found:
            n, theirs, like, gap = _link(work, ring, pixel, lowest_bit(found))
            found &= found - 1
            voice, along = load(said, theirs * step) * like, _SUMS + (n >> 1) * LANES
            store(work, along, load(work, along) + voice)
            voice *= spread(ring.alike, 8 * pixel + n)
            toned, leaning = toned + voice, leaning + voice * gap

        at = (row - first) * (width + 8 * message)  # in order, so that each covers the last one's spare lanes
        for j in range(0, width, LANES):
            store(heard, at + j, load(hidden, row * hidden.shape[1] + j))
        for axis in range(4):
            store(heard, at + width + axis * message, load(work, _SUMS + axis * LANES))
        store(heard, at + width + 4 * message, toned)
        store(heard, at + width + 5 * message, leaning)
        store(heard, at + width + 6 * message, everyone)
        store(heard, at + width + 7 * message, rivals)


@kernel
def listen(work: Any, ring: Ring, hidden: Any, said: Any, sizes: tuple[int, int], heard: Any) -> None:
    hear(0, len(hidden), work, ring, hidden, said, sizes, heard)


@inlined
def _add(array: Any, row: int, value: Any) -> None:
    store(array, row * LANES, load(array, row * LANES) + value)


@kernel
def listen_backward(work: Any, ring: Ring, said: Any, to_heard: Any, message: int, to_said: Any) -> None:
    """Adds to `to_said` (rows, LANES) what the gradient of the messages in `heard` means for it."""
    (pixels, count), step, zero = ring.place.shape, said.shape[1], full(said, 0.0)
    for pixel in range(pixels):
        first, last = ring.first_row[pixel], ring.first_row[pixel + 1]
        everyone, to_rivals, rivals, ties = zero, zero, zero, zero
        for row in range(first, last):
            everyone += load(to_heard, (8 * row + 6) * message) * (0.125 / count)
            to_rivals += load(to_heard, (8 * row + 7) * message)
            rivals = maximum(load(said, row * step), rivals)
        for row in range(first, last):
            ties += where(load(said, row * step) == rivals, zero + 1.0, 0.0)
        for n in range(8):
            other = ring.index[pixel, n]
            for theirs in range(ring.first_row[other], ring.first_row[other + 1]):
                _add(to_said, theirs, everyone)
        _look_around(work, ring, pixel)
        for row in range(first, last):
            _add(to_said, row, where(load(said, row * step) == rivals, to_rivals / maximum(ties, 1.0), 0.0))
            at, found = 8 * row * message, _links(work, ring, pixel, row)
            while found:
                n, theirs, like, gap = _link(work, ring, pixel, lowest_bit(found))
                found &= found - 1
                toned = load(to_heard, at + 4 * message) + gap * load(to_heard, at + 5 * message)
                along = load(to_heard, at + (n >> 1) * message)
                _add(to_said, theirs, like * (along + spread(ring.alike, 8 * pixel + n) * toned))
