"""The fused twin of `filters.tracker.evidence`, for one vector of pixels of images that lie flat."""

from typing import Any

import numpy as np

from ...filters.tracker import background, clutter, model, traits
from ...filters.tracker.evidence import COLLINEAR_TOLERANCE, POOL_DISTANCES, POOL_TOLERANCE
from ...filters.tracker.model import OWN_PRIOR, Setting
from ...filters.tracker.state import SLOTS, VACANT, TrackerState
from ...filters.tracker.traits import RIVALS, TRAITS, Chance, Context, Pooled, Position
from ..simd import LANES, Vector, any_lane, full, inlined, load, maximum, store, where
from ..tiling import Arrays
from .blocks import BLOCK, SLOT, SUPPORT, fetch_block, load_knots, load_pixel, load_slot
from .chance import GLINT_ROOM, glint_at, peaks_of
from .equations import for_lanes
from .voices import neighbour

local_chance, shape_chance = map(for_lanes, (background.local_chance, background.shape_chance))
median_of_four, own_shift = map(for_lanes, (model.median_of_four, model.own_shift))
photon_rate, returns, glint_chance = map(for_lanes, (model.photon_rate, model.returns, clutter.glint_chance))
likeness, position, tone, walked = map(
    for_lanes, (traits.likeness, traits.position, traits.tone, traits.walked)
)
cleared_flanks, cut_short = map(for_lanes, (background.cleared_flanks, background.cut_short))
unless_flat = for_lanes(traits.unless_flat)
height, traits_of = map(for_lanes, (traits.height, traits.traits))

# Planes that neighbours see: the rivals' places, hits, trials and flanks, then the photon rate.
_HITS, _TRIALS, _BEFORE, _AFTER, _RATE = range(RIVALS, 6 * RIVALS, RIVALS)
SHOWN = _RATE + 1
# In the scratch: a block of the state, each rival's chance, place and returns, then the results.
_STATE = GLINT_ROOM
_CHANCE = _STATE + BLOCK
_PLACE, _RETURNS = _CHANCE + 3 * RIVALS * LANES, _CHANCE + 4 * RIVALS * LANES
POSITION = _RETURNS + RIVALS * LANES
POSITION_SIZE = len(Position._fields) * LANES
TRAIT = POSITION + RIVALS * POSITION_SIZE
TRAIT_SIZE = TRAITS * LANES
EVIDENCE_ROOM = TRAIT + RIVALS * TRAIT_SIZE


@inlined
def load_position(array: Any, at: int) -> Position:
    return Position(
        load(array, at), load(array, at + LANES), load(array, at + 2 * LANES), load(array, at + 3 * LANES),
        load(array, at + 4 * LANES), load(array, at + 5 * LANES), load(array, at + 6 * LANES),
        load(array, at + 7 * LANES), load(array, at + 8 * LANES), load(array, at + 9 * LANES),
    )  # fmt: skip


@inlined
def _of_rivals(work: Any, at: int, step: int) -> Any:
    return load(work, at), load(work, at + step), load(work, at + 2 * step)


@inlined
def _most(values: Any) -> Vector:
    return maximum(maximum(values[0], values[1]), values[2])


@inlined
def _beside(
    grid: Any, shown: Any, plane: int, at: int, axis: int, step: int, size: Any, outside: Any
) -> Vector:
    other, inside = neighbour(grid, at, axis, step, size)
    return where(inside, load(shown, plane * shown.shape[1] + other), outside)


@inlined
def _pooled(grid: Any, shown: Any, at: int, size: Any, slot: Any, place: Vector) -> Pooled:
    hits, trials, before, after, pitch = slot.hits - 1.0, slot.trials, slot.before, slot.after, shown.shape[1]
    for distance in POOL_DISTANCES:
        for way in range(8):
            other, inside = neighbour(grid, at, way % 4, distance if way < 4 else -distance, size)
            for rival in range(other, other + RIVALS * pitch, pitch):
                weight = where(inside, likeness(load(shown, rival) - place, POOL_TOLERANCE), 0.0)
                hits += weight * (load(shown, _HITS * pitch + rival) - 1.0)
                trials += weight * load(shown, _TRIALS * pitch + rival)
                before += weight * load(shown, _BEFORE * pitch + rival)
                after += weight * load(shown, _AFTER * pitch + rival)
    return Pooled(hits, trials, before, after)


def show(planes: np.ndarray, state: TrackerState) -> None:
    """Fill the first `SHOWN` of `planes` (count, pixels) from one image's flat fields."""
    fields = state.centre, state.offset, state.hits, state.trials, state.before, state.after
    centre, offset, *counts = (field.reshape(SLOTS, -1)[:RIVALS] for field in fields)
    planes[:_RATE] = np.concatenate([centre + offset / (counts[0] + OWN_PRIOR), *counts])
    planes[_RATE] = model.photon_rate(state)  # type: ignore[arg-type]


@inlined
def gather_evidence(
    work: Any,
    state: Arrays,
    index: int,
    grid: Any,
    shown: Any,
    at: int,
    size: Any,
    glints: Any,
    setting: Setting,
) -> Any:
    """Fill the scratch for the pixels from `index` on, which lie `at` in the planes. Gives their tone.

    `shown` is what `show` filled.
    """
    fetch_block(work, _STATE, state, index, size[0] * size[1])
    pixel, knots, zero = load_pixel(work, _STATE), load_knots(work, _STATE), full(work, 0.0)
    highest = zero
    rate, period, peaks = photon_rate(pixel), setting.period, peaks_of(work, _STATE)
    for rival in range(RIVALS):
        slot, glint = load_slot(work, _STATE + rival * SLOT), zero
        place = slot.centre + own_shift(slot)
        shaped = shape_chance(knots, place, period)
        if len(glints):
            glint = glint_chance(glint_at(work, glints, index, place, period), rate)
        chance = Chance(local_chance(slot, place, shaped, peaks, period) + glint, shaped, glint)
        for k in range(3):
            store(work, _CHANCE + (3 * rival + k) * LANES, chance[k])
        highest = maximum(highest, height(slot, chance.whole))
        store(work, _PLACE + rival * LANES, place)
        store(work, _RETURNS + rival * LANES, returns(slot, chance.whole))

    places, nets = _of_rivals(work, _PLACE, LANES), _of_rivals(work, _RETURNS, LANES)
    usual = median_of_four(
        _beside(grid, shown, _RATE, at, 1, -1, size, rate),
        _beside(grid, shown, _RATE, at, 1, 1, size, rate),
        _beside(grid, shown, _RATE, at, 0, -1, size, rate),
        _beside(grid, shown, _RATE, at, 0, 1, size, rate),
    )
    for rival in range(RIVALS):
        slot, collinear = load_slot(work, _STATE + rival * SLOT), zero
        whole, shaped, glint = _of_rivals(work, _CHANCE + 3 * rival * LANES, LANES)
        early, doubt = walked(places[rival], nets[rival], places, nets, pixel, knots, setting)
        for axis in range(4):
            ahead = _beside(grid, shown, 0, at, axis, 1, size, 100 * VACANT)
            behind = _beside(grid, shown, 0, at, axis, -1, size, 100 * VACANT)
            collinear += likeness(0.5 * (ahead + behind) - places[rival], COLLINEAR_TOLERANCE)
        context = Context(
            _most(_of_rivals(work, _STATE + SUPPORT, SLOT)), _most(nets), highest, usual, 0.5 * collinear
        )
        where_it_is = position(slot, Chance(whole, shaped, glint), pixel, early, doubt)
        cut = cut_short(knots, places[rival], setting.period)
        if any_lane(cut > 0.0):
            cleared = cleared_flanks(slot, places[rival], peaks)
            pooled = _pooled(grid, shown, at, size, slot, places[rival])
            where_it_is = unless_flat(where_it_is, slot, shaped, cut, cleared, pooled)
        for k in range(len(where_it_is)):
            store(work, POSITION + rival * POSITION_SIZE + k * LANES, where_it_is[k])
        values = traits_of(slot, Chance(whole, shaped, glint), where_it_is, pixel, context, setting)
        for k in range(TRAITS):
            store(work, TRAIT + rival * TRAIT_SIZE + k * LANES, values[k])
    return tone(pixel)
