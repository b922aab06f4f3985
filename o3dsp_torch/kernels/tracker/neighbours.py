"""The fused twin of `filters.tracker.neighbours`: how a round opens and closes, for one block."""

from typing import Any, NamedTuple

from ...filters.tracker import background, clutter, model
from ...filters.tracker.model import SAME_SURFACE, Offer, Outcome, Round, Setting, Tally
from ...filters.tracker.neighbours import KIN, VELOCITY_SHARING
from ...filters.tracker.state import KNOTS, SLOTS, Candidate
from ..simd import LANES, Vector, any_lane, full, inlined, load, maximum, store, where
from .blocks import (
    BACKGROUND,
    CENTRE,
    PIXEL,
    SLOT,
    SUPPORT,
    VELOCITY,
    load_knots,
    load_pixel,
    load_slot,
    replace_slot,
    store_fields,
)
from .chance import GLINT_ROOM, chance_of, glint_at, peaks_of
from .equations import for_lanes
from .staging import (
    AMBIENT,
    INSIDE,
    OFFERS,
    PACE,
    PHOTONS,
    PLANES,
    RING,
    SHAPE,
    UNREST,
)

begin, blank, end, entry_bar = map(for_lanes, (model.begin, model.blank, model.end, model.entry_bar))
gain_from, heed, light_kept = map(for_lanes, (model.gain_from, model.heed, model.light_kept))
median_of_four, mixing, trust = map(for_lanes, (model.median_of_four, model.mixing, model.trust))
total, without_glint = for_lanes(background.total), for_lanes(clutter.without_glint)

# Scratch for the block at hand: the voters' weights, then the leader's surprise and gain.
VOTERS, WEIGHTS = 8, GLINT_ROOM
_SURPRISE, _GAIN, SHARED_ROOM = (WEIGHTS + (VOTERS + k) * LANES for k in range(3))
WEAKEST = (SLOTS - 1) * SLOT


class Spot(NamedTuple):
    """Where a block is."""

    block: int  # in the workspace
    flat_index: int  # of its first pixel in the image
    own: int  # in the ring of staged rows,
    around: Any  # as are its neighbours at `SIDES` and `CORNERS`,
    afar: Any  # and those at `AFAR`
    rows_inside: Any  # 1 for each of `around` whose row is in the image
    stride: int  # between staged planes


@inlined
def spot_at(block: int, index: int, ring: int, stride: int, rows: Any, j: int) -> Spot:
    """`rows` are the block's own, and the first and last that are staged."""
    i, top, last = rows
    size, above, below = PLANES * stride, 1.0 if i > top else 0.0, 1.0 if i < last else 0.0
    own, up, down = (
        ring + i % RING * size + j,
        ring + max(i - 1, top) % RING * size + j,
        ring + min(i + 1, last) % RING * size + j,
    )
    up2, down2 = ring + max(i - 2, top) % RING * size + j, ring + min(i + 2, last) % RING * size + j
    up4, down4 = ring + max(i - 4, top) % RING * size + j, ring + min(i + 4, last) % RING * size + j
    around = (up, down, own - 1, own + 1, up - 1, up + 1, down - 1, down + 1)
    afar = (up4, down4, own - 4, own + 4, up2 - 2, up2 + 2, down2 - 2, down2 + 2)
    return Spot(block, index, own, around, afar, (above, below, 1.0, 1.0, above, above, below, below), stride)


@inlined
def _sides(work: Any, around: Any, plane: int) -> Any:
    return (
        load(work, around[0] + plane),
        load(work, around[1] + plane),
        load(work, around[2] + plane),
        load(work, around[3] + plane),
    )


@inlined
def side_sum(work: Any, around: Any, plane: int) -> Vector:
    up, down, left, right = _sides(work, around, plane)
    return (up + down) + (left + right)


@inlined
def _weigh_voters(work: Any, around: Any, stride: int, rows_inside: Any, tuning: Any) -> Any:
    """Store the eight weights. Gives the weighted photons, and the weights' sum."""
    up, down, left, right = _sides(work, around, AMBIENT * stride)
    usual, voters, summed = median_of_four(up, down, left, right), full(work, 0.0), full(work, 0.0)
    for k in range(VOTERS):
        weight = (tuning.side_weight if k < 4 else tuning.corner_weight) * rows_inside[k]
        inside = load(work, around[k] + INSIDE * stride) * weight
        weighted = inside * trust(load(work, around[k] + AMBIENT * stride), usual)
        store(work, WEIGHTS + k * LANES, weighted)
        voters, summed = voters + weighted * load(work, around[k] + PHOTONS * stride), summed + weighted
    return voters, summed


@inlined
def _share_background(work: Any, block: int, around: Any, stride: int, mix: Vector) -> None:
    own, pooled = load_knots(work, block), full(work, 0.0)
    for knot in range(KNOTS):
        theirs = own[knot] + side_sum(work, around, (SHAPE + knot) * stride)
        store(work, block + BACKGROUND + knot * LANES, theirs)
        pooled += theirs
    scale = total(own) / (pooled + 1e-9)
    for knot in range(KNOTS):
        at = block + BACKGROUND + knot * LANES
        store(work, at, own[knot] + mix * (load(work, at) * scale - own[knot]))


@inlined
def of_slots(work: Any, at: int) -> Any:
    return load(work, at), load(work, at + SLOT), load(work, at + 2 * SLOT), load(work, at + 3 * SLOT)


@inlined
def _better(
    work: Any, at: int, stride: int, centres: Any, supports: Any, bar: Vector, best: Vector, offer: Offer
) -> Any:
    other = Offer(load(work, at), load(work, at + stride), load(work, at + 2 * stride))
    gain = gain_from(other, centres, supports, bar)
    wins = gain > best
    return maximum(gain, best), Offer(
        where(wins, other.centre, offer.centre),
        where(wins, other.velocity, offer.velocity),
        where(wins, other.support, offer.support),
    )


@inlined
def _hear(work: Any, block: int, around: Any, afar: Any, stride: int, bar: Vector, tuning: Any) -> None:
    centres, supports, zero = (
        of_slots(work, block + CENTRE),
        of_slots(work, block + SUPPORT),
        full(work, 0.0),
    )
    best, offer, consensus, velocity = zero, Offer(zero, zero, zero), zero, load(work, block + VELOCITY)
    for side in range(4):
        at = around[side] + OFFERS * stride
        consensus += where(abs(load(work, at) - centres[0]) < KIN, load(work, at + stride) - velocity, 0.0)
        for rank in range(2):
            best, offer = _better(work, at + 3 * rank * stride, stride, centres, supports, bar, best, offer)
    for k in range(8):
        for rank in range(2):
            at = afar[k] + (OFFERS + 3 * rank) * stride
            best, offer = _better(work, at, stride, centres, supports, bar, best, offer)
    store(work, block + VELOCITY, velocity + VELOCITY_SHARING * consensus)

    still_open = best > 0.0
    for rank in range(SLOTS):
        at = block + rank * SLOT
        taken = still_open & (abs(offer.centre - load(work, at + CENTRE)) < SAME_SURFACE)
        if any_lane(taken):
            slot = load_slot(work, at)
            replace_slot(work, at, taken, heed(slot, offer, offer.support - slot.support, tuning))
            still_open = still_open & ~taken
    if any_lane(still_open):
        replace_slot(work, block + WEAKEST, still_open, blank(offer.centre, offer.velocity, offer.support))


@inlined
def open_round(
    work: Any, spot: Spot, frames: Vector, due: Vector, glints: Any, setting: Setting, tuning: Any
) -> Any:
    """Share the background and hear the neighbours. Gives the round, and the sum of the voters' weights."""
    block, index, own, around, afar, rows_inside, stride = spot
    pixel, photons = load_pixel(work, block), load(work, own + PHOTONS * stride)
    voters, neighbours = _weigh_voters(work, around, stride, rows_inside, tuning)
    pace = 0.2 * (load(work, own + PACE * stride) + side_sum(work, around, PACE * stride))
    now = begin(pixel, load_slot(work, block), frames, photons, due, voters, pace, setting, tuning)
    _share_background(work, block, around, stride, mixing(pixel, due))
    weakest, knots, peaks = load_slot(work, block + WEAKEST), load_knots(work, block), peaks_of(work, block)
    chance = chance_of(
        work, weakest, knots, peaks, weakest.centre, due / frames, glints, index, setting.period
    )
    _hear(work, block, around, afar, stride, entry_bar(weakest, chance, now, tuning), tuning)
    return now, neighbours


@inlined
def against_chance(
    work: Any,
    spot: Spot,
    slot: Candidate,
    tally: Tally,
    knots: Any,
    peaks: Any,
    opened: Any,
    glints: Any,
    period: float,
) -> Any:
    """A candidate's tally without clutter, and its chance. `opened` is what `open_round` gave."""
    (now, neighbours), index = opened, spot.flat_index
    centre = slot.centre + slot.velocity * now.frames
    if len(glints):
        glint = glint_at(work, glints, index, centre + tally.shift, period)
        tally = without_glint(
            tally, glint, glint_at(work, glints, index, centre, period), now.frames, neighbours
        )
    chance = chance_of(
        work, slot, knots, peaks, centre + tally.shift, now.due / now.frames, glints, index, period
    )
    return tally, chance


@inlined
def note_leader(work: Any, outcome: Outcome) -> None:
    store(work, _SURPRISE, outcome.surprise)
    store(work, _GAIN, outcome.gain)


@inlined
def close_round(
    work: Any, spot: Spot, leader: Candidate, upheaval: Vector, now: Round, tuning: Any
) -> Vector:
    """Update the pixel, after `note_leader`. Gives the share of its light that it keeps."""
    kept, unrest = light_kept(upheaval, now), 0.25 * side_sum(work, spot.around, UNREST * spot.stride)
    outcome = Outcome(leader, upheaval, load(work, _SURPRISE), load(work, _GAIN))
    store_fields(
        work, spot.block + PIXEL, end(load_pixel(work, spot.block), outcome, kept, unrest, now, tuning)
    )
    return kept
