"""The state as the kernels hold it: blocks with one vector of every field, at constant offsets."""

from typing import Any

import numpy as np

from ...filters.tracker.state import AXES, KNOTS, SLOTS, Candidate, Pixel, TrackerState
from ..simd import LANES, Vector, inlined, load, load_within, store, store_row, where
from ..tiling import Arrays

FIELDS = len(Candidate._fields)
SLOT = FIELDS * LANES
PIXEL = SLOTS * SLOT
BACKGROUND = PIXEL + len(Pixel._fields) * LANES
BLOCK = BACKGROUND + KNOTS * LANES
CENTRE, VELOCITY, SUPPORT = (
    Candidate._fields.index(name) * LANES for name in ("centre", "velocity", "support")
)


def _home(name: str, index: int = 0) -> tuple[int, int, int]:
    field = TrackerState._fields.index(name)
    return field, index, max(AXES[field], default=1)


# For each vector of a block: its field of the state, its index along that field's extra axis, and that axis.
_HOMES = np.array(
    [
        *(_home(name, slot) for slot in range(SLOTS) for name in Candidate._fields),
        *(_home(name) for name in Pixel._fields),
        *(_home("background", knot) for knot in range(KNOTS)),
    ]
)


@inlined
def fetch_row(work: Any, row: int, state: Arrays, b: int, i: int, height: int, width: int) -> None:
    for plane in range(BLOCK // LANES):
        source, start = (
            state[_HOMES[plane, 0]],
            ((b * _HOMES[plane, 2] + _HOMES[plane, 1]) * height + i) * width,
        )
        for j in range(0, width, LANES):
            store(work, row + j // LANES * BLOCK + plane * LANES, load_within(source, start + j))


@inlined
def fetch_block(work: Any, block: int, state: Arrays, index: int, pixels: int) -> None:
    """From the fields of one image. Lanes beyond its end hold numbers that no pixel reads."""
    for plane in range(BLOCK // LANES):
        store(
            work,
            block + plane * LANES,
            load_within(state[_HOMES[plane, 0]], _HOMES[plane, 1] * pixels + index),
        )


@inlined
def return_row(
    work: Any, row: int, line: int, state: Arrays, b: int, i: int, height: int, width: int
) -> None:
    """`line` is room for one plain row."""
    for plane in range(BLOCK // LANES):
        for j in range(0, width, LANES):
            store(work, line + j, load(work, row + j // LANES * BLOCK + plane * LANES))
        start = ((b * _HOMES[plane, 2] + _HOMES[plane, 1]) * height + i) * width
        store_row(state[_HOMES[plane, 0]], start, work, line, width, 1.0)


@inlined
def flushed(x: Vector) -> Vector:
    """Rounds what is tiny to zero: a count that fades for ever would become denormal, which is slow."""
    return (x + 1e-6) - 1e-6


@inlined
def load_slot(work: Any, at: int) -> Candidate:
    return Candidate(
        load(work, at), load(work, at + LANES), load(work, at + 2 * LANES), load(work, at + 3 * LANES),
        load(work, at + 4 * LANES), load(work, at + 5 * LANES), load(work, at + 6 * LANES),
        load(work, at + 7 * LANES), load(work, at + 8 * LANES), load(work, at + 9 * LANES),
        load(work, at + 10 * LANES),
    )  # fmt: skip


@inlined
def load_pixel(work: Any, block: int) -> Pixel:
    at = block + PIXEL
    return Pixel(
        load(work, at), load(work, at + LANES), load(work, at + 2 * LANES), load(work, at + 3 * LANES),
        load(work, at + 4 * LANES), load(work, at + 5 * LANES),
    )  # fmt: skip


@inlined
def load_knots(work: Any, block: int) -> Any:
    at = block + BACKGROUND
    return (
        load(work, at), load(work, at + LANES), load(work, at + 2 * LANES), load(work, at + 3 * LANES),
        load(work, at + 4 * LANES), load(work, at + 5 * LANES), load(work, at + 6 * LANES),
    )  # fmt: skip


@inlined
def store_fields(work: Any, at: int, fields: Any) -> None:
    for k in range(len(fields)):
        store(work, at + k * LANES, flushed(fields[k]))


@inlined
def replace_slot(work: Any, at: int, mask: Any, slot: Candidate) -> None:
    for k in range(FIELDS):
        store(work, at + k * LANES, where(mask, slot[k], load(work, at + k * LANES)))
