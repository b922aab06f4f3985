"""The fused twin of `filters.tracker.rounds`, which explains the steps. Blocks are updated in place."""

from typing import Any

import numpy as np

from ...filters.tracker import background, model
from ...filters.tracker.background import WINDOW
from ...filters.tracker.model import KINDRED, Round, Setting
from ...filters.tracker.neighbours import TWIN
from ...filters.tracker.rounds import FAR, KIN_FRAMES, STRAY
from ...filters.tracker.state import KNOTS, ROUND, SLOTS, VACANT
from ..simd import LANES, Vector, any_lane, full, inlined, kernel, load, maximum, minimum, store, where
from ..tiling import Arrays, Tile, rows_needed
from .blocks import (
    BACKGROUND,
    BLOCK,
    FIELDS,
    SLOT,
    SUPPORT,
    VELOCITY,
    fetch_row,
    flushed,
    load_knots,
    load_pixel,
    load_slot,
    replace_slot,
    return_row,
    store_fields,
)
from .chance import peaks_of
from .equations import for_lanes
from .neighbours import (
    Spot,
    against_chance,
    close_round,
    note_leader,
    of_slots,
    open_round,
    spot_at,
)
from .staging import (
    PHOTONS,
    PLANES,
    REACH,
    RING,
    TIMES,
    Source,
    stage_photons,
    stage_state,
)
from .tally import TALLY, TALLY_ROOM, collect_ballots, load_tally, store_tally, tally_of

absorb, birth_support, blank = map(for_lanes, (model.absorb, model.birth_support, model.blank))
counted_histograms, due_in_frames = map(for_lanes, (model.counted_histograms, model.due_in_frames))
fade, is_credible, kinship = map(for_lanes, (model.fade, model.is_credible, model.kinship))
latest_rate, merit, own_shift, vacant = map(
    for_lanes, (model.latest_rate, model.merit, model.own_shift, model.vacant)
)
knot_position, tent = map(for_lanes, (background.knot_position, background.tent))

# More scratch: the newborn, then two values and a tally for each of the five slots.
_NEWBORN = TALLY_ROOM
_MERIT, _CHANCE, _TALLIES = (_NEWBORN + SLOT + k * (SLOTS + 1) * LANES for k in range(3))
_SCRATCH = _TALLIES + (SLOTS + 1) * TALLY


@inlined
def _slot_at(block: int, rank: int) -> int:
    return block + rank * SLOT if rank < SLOTS else _NEWBORN


@inlined
def _is_apart(time: Vector, places: Any, distance: float) -> Any:
    nearest = minimum(
        minimum(abs(time - places[0]), abs(time - places[1])),
        minimum(abs(time - places[2]), abs(time - places[3])),
    )
    return (time > FAR / 2) & (nearest > distance)


@inlined
def _coming_place(work: Any, at: int, frames: Vector) -> Vector:
    slot = load_slot(work, at)
    return slot.centre + slot.velocity * frames + own_shift(slot)


@inlined
def _bear(work: Any, block: int, own: int, stride: int, frames: Vector, period: float, tuning: Any) -> Any:
    """Put the newborn into the scratch. Gives where there is one."""
    places = (
        _coming_place(work, block, frames),
        _coming_place(work, block + SLOT, frames),
        _coming_place(work, block + 2 * SLOT, frames),
        _coming_place(work, block + 3 * SLOT, frames),
    )
    supports, velocity = of_slots(work, block + SUPPORT), load(work, block + VELOCITY)
    best, centre, kin = full(work, -ROUND), full(work, VACANT), full(work, 0.0)
    for k in range(ROUND):
        time, age = load(work, own + (TIMES + k) * stride), ROUND - 1 - k
        its_kin = full(work, 0.0)
        for rank in range(KINDRED):
            its_kin = maximum(its_kin, kinship(time, places[rank], supports[rank], period))
        claim = KIN_FRAMES * its_kin - age
        wins = _is_apart(time, places, STRAY) & (claim > best)
        best, kin = where(wins, claim, best), where(wins, its_kin, kin)
        centre = where(wins, time + velocity * (age - frames), centre)
    store_fields(work, _NEWBORN, blank(centre, velocity, birth_support(kin, tuning)))
    return centre > VACANT


@inlined
def _swap(work: Any, upper: int, lower: int, mask: Any) -> None:
    first, second = load(work, upper), load(work, lower)
    store(work, upper, where(mask, second, first))
    store(work, lower, where(mask, first, second))


@inlined
def _place(work: Any, at: int) -> Vector:
    slot = load_slot(work, at)
    return slot.centre + own_shift(slot)


@inlined
def _rank(work: Any, block: int, born: Any) -> None:
    rises = born & (load(work, _MERIT + SLOTS * LANES) > load(work, _MERIT + (SLOTS - 1) * LANES))
    for rank in range(SLOTS - 1, -1, -1):
        upper, lower = _slot_at(block, rank), _slot_at(block, rank + 1)
        if rank < SLOTS - 1:
            rises = load(work, _MERIT + (rank + 1) * LANES) > load(work, _MERIT + rank * LANES)
        if any_lane(rises):
            for field in range(FIELDS):
                _swap(work, upper + field * LANES, lower + field * LANES, rises)
            _swap(work, _MERIT + rank * LANES, _MERIT + (rank + 1) * LANES, rises)
            _swap(work, _CHANCE + rank * LANES, _CHANCE + (rank + 1) * LANES, rises)

    places = (
        _place(work, block),
        _place(work, block + SLOT),
        _place(work, block + 2 * SLOT),
        _place(work, block + 3 * SLOT),
    )
    for rank in range(1, SLOTS):
        nearest = abs(places[rank] - places[0])
        for stronger in range(1, rank):
            nearest = minimum(nearest, abs(places[rank] - places[stronger]))
        if any_lane(nearest < TWIN):
            replace_slot(work, block + rank * SLOT, nearest < TWIN, vacant(nearest))


@inlined
def _credible_place(work: Any, block: int, rank: int) -> Vector:
    slot = load_slot(work, block + rank * SLOT)
    return where(is_credible(slot, load(work, _CHANCE + rank * LANES)), slot.centre + own_shift(slot), VACANT)


@inlined
def _learn_background(work: Any, block: int, own: int, stride: int, kept: Vector, period: float) -> None:
    places = (
        _credible_place(work, block, 0),
        _credible_place(work, block, 1),
        _credible_place(work, block, 2),
        _credible_place(work, block, 3),
    )
    newest, count = full(work, FAR), full(work, 0.0)
    for k in range(ROUND):
        time = load(work, own + (TIMES + k) * stride)
        apart = _is_apart(time, places, WINDOW)
        newest, count = where(apart, time, newest), where(apart, count + 1.0, count)
    position = knot_position(newest, period)
    for knot in range(KNOTS):
        at = block + BACKGROUND + knot * LANES
        store(work, at, flushed(load(work, at) * kept + count * tent(position, knot)))


@inlined
def _tally(work: Any, spot: Spot, opened: Any, glints: Any, period: float, tuning: Any) -> None:
    """Put each slot's tally and chance into the scratch."""
    now, peaks = opened[0], peaks_of(work, spot.block)
    freshness = fade(latest_rate(now, tuning) / now.frames)
    collect_ballots(work, spot)
    for rank in range(SLOTS + 1):
        slot = load_slot(work, _slot_at(spot.block, rank))
        store_tally(work, _TALLIES + rank * TALLY, tally_of(work, spot, slot, now.frames, freshness))
    knots = load_knots(work, spot.block)
    for rank in range(SLOTS + 1):
        slot, at = load_slot(work, _slot_at(spot.block, rank)), _TALLIES + rank * TALLY
        tally, chance = against_chance(
            work, spot, slot, load_tally(work, at), knots, peaks, opened, glints, period
        )
        store(work, _CHANCE + rank * LANES, chance)
        if len(glints):
            store_tally(work, at, tally)


@inlined
def _absorb(work: Any, block: int, now: Round, upheaval: Vector, tuning: Any) -> Vector:
    """Update the slots, and put their merits into the scratch. Gives the pixel's upheaval."""
    pixel = load_pixel(work, block)
    for rank in range(SLOTS + 1):
        at, chance = _slot_at(block, rank), load(work, _CHANCE + rank * LANES)
        tally = load_tally(work, _TALLIES + rank * TALLY)
        outcome = absorb(load_slot(work, at), tally, chance, pixel, now, tuning)
        store_fields(work, at, outcome.slot)
        if rank == 0:
            note_leader(work, outcome)
        if rank < SLOTS:
            upheaval = maximum(upheaval, outcome.upheaval)
    for rank in range(SLOTS + 1):
        slot, chance = load_slot(work, _slot_at(block, rank)), load(work, _CHANCE + rank * LANES)
        store(work, _MERIT + rank * LANES, merit(slot, chance, now, tuning))
    return upheaval


@inlined
def _weigh(work: Any, spot: Spot, length: int, glints: Any, setting: Setting, tuning: Any) -> None:
    """One round of one block. Each step has its own short loop over the slots, whose turns overlap."""
    block, own, stride, period = spot.block, spot.own, spot.stride, setting.period
    pixel, frames = load_pixel(work, block), full(work, length)
    stale = counted_histograms(pixel)
    due = due_in_frames(pixel, stale, frames, load(work, own + PHOTONS * stride))
    opened = open_round(work, spot, frames, due, glints, setting, tuning)
    now, born = opened[0], _bear(work, block, own, stride, frames, period, tuning)
    _tally(work, spot, opened, glints, period, tuning)
    upheaval = _absorb(work, block, now, stale, tuning)
    kept = close_round(work, spot, load_slot(work, block), upheaval, now, tuning)
    _rank(work, block, born)
    _learn_background(work, block, own, stride, kept, period)


@kernel
def weigh_rounds(
    work: np.ndarray,
    frames: np.ndarray,
    before: Arrays,
    after: Arrays,
    tile: Tile,
    pending: np.ndarray,
    source: Source,
    delays: np.ndarray,
    glints: Any,
    setting: Setting,
    tuning: Any,
) -> int:
    """`tile` counts in rounds. `delays` are per pixel, with a vector of slack."""
    _, _, height, width = frames.shape
    first_sequence, last_sequence, first_round, last_round, keep_top, keep_bottom, _ = tile
    origin, band = rows_needed(tile, first_round, height)
    blocks = -(-width // LANES)
    stride, pitch, ring = (blocks + 2) * LANES, blocks * BLOCK, _SCRATCH + LANES
    size = PLANES * stride
    state = ring + RING * size - origin * pitch
    if work.size < ring + RING * size + band * pitch:
        return ring + RING * size + band * pitch

    for b in range(first_sequence, last_sequence):
        for i in range(origin, origin + band):
            fetch_row(work, state + i * pitch, before, b, i, height, width)
        for turn in range(first_round, last_round):
            top, rows = rows_needed(tile, turn, height)
            last = top + rows - 1
            for i in range(top - REACH, last + 1):
                new = i + REACH
                if new <= last:
                    target = ring + new % RING * size
                    stage_photons(work, target, stride, frames, pending, delays, source, (b, turn, new))
                    stage_state(
                        work,
                        target,
                        stride,
                        state + new * pitch,
                        width,
                        glints,
                        new * width,
                        1.0,
                        setting.period,
                        tuning,
                    )
                for j in range(0, width if i >= top else 0, LANES):
                    block = state + i * pitch + j // LANES * BLOCK
                    spot = spot_at(block, i * width + j, ring, stride, (i, top, last), j)
                    _weigh(work, spot, source.length, glints, setting, tuning)
        for i in range(keep_top, keep_bottom):
            return_row(work, state + i * pitch, ring, after, b, i, height, width)
    return 0
