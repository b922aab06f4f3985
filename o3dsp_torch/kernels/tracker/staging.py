"""What a row shows its neighbours in a round, staged as plain rows in a ring."""

from typing import Any, NamedTuple

from ...filters.tracker import background, model
from ...filters.tracker.rounds import FAR
from ...filters.tracker.state import KNOTS, NO_PHOTON, ROUND
from ..simd import LANES, full, inlined, load, load_within, minimum, repeat_edges, store, where
from .blocks import BLOCK, CENTRE, SLOT, SUPPORT, VELOCITY, load_knots, load_pixel, load_slot
from .chance import chance_of, peaks_of
from .equations import for_lanes

# The planes of a staged row. Offers are the centre, velocity and support of the two best slots.
TIMES = 0
PHOTONS, INSIDE, AMBIENT, PACE, UNREST, SHAPE = range(ROUND, ROUND + 6)
OFFERS = SHAPE + KNOTS
PLANES = OFFERS + 6
REACH = 4  # rows
RING = 2 * REACH + 1

_own_shift, _pace, _photon_rate = map(for_lanes, (model.own_shift, model.pace, model.photon_rate))
_total = for_lanes(background.total)


class Source(NamedTuple):
    """Where a round's frames are."""

    first: int  # the frame at which the call starts
    lead: int  # how many pending frames come before that one
    length: int  # how many of a round's frames are real
    period: float  # in the frames' unit
    per_time: float  # pulse widths in that unit


@inlined
def stage_photons(
    work: Any, target: int, stride: int, frames: Any, pending: Any, delays: Any, source: Source, place: Any
) -> None:
    """`place` is the sequence, the round and the row."""
    _, count, height, width = frames.shape
    b, turn, i = place
    for j in range(0, width, LANES):
        photons, delay = full(work, 0.0), load(delays, i * width + j)
        for k in range(ROUND):
            n = turn * ROUND + k - source.lead
            if k < ROUND - source.length:
                time = full(work, NO_PHOTON)
            elif n < 0:
                time = load_within(pending, (((b + 1) * (ROUND - 1) + n) * height + i) * width + j)
            else:
                time = load_within(frames, ((b * count + source.first + n) * height + i) * width + j)
                time = where((time >= 0.0) & (time < source.period), time * source.per_time, NO_PHOTON)
            seen = time > NO_PHOTON / 2
            store(work, target + (TIMES + k) * stride + j, where(seen, time - delay, FAR))
            photons = where(seen, photons + 1.0, photons)
        store(work, target + PHOTONS * stride + j, photons)
    for plane in range(PHOTONS):
        repeat_edges(work, target + plane * stride, width, LANES)


@inlined
def stage_state(
    work: Any,
    target: int,
    stride: int,
    row: int,
    width: int,
    glints: Any,
    first: int,
    most_rate: float,
    period: float,
    tuning: Any,
) -> None:
    """After the row's photons. `first` is its first pixel."""
    for j in range(0, width, LANES):
        block, at = row + j // LANES * BLOCK, target + j
        leader, pixel, knots = load_slot(work, block), load_pixel(work, block), load_knots(work, block)
        rate, time = _photon_rate(pixel), leader.centre + _own_shift(leader)
        chance = chance_of(work, leader, knots, peaks_of(work, block), time, rate, glints, first + j, period)
        store(work, at + PACE * stride, _pace(leader, chance, minimum(rate, most_rate)))
        store(work, at + AMBIENT * stride, _total(knots) / (pixel.exposure + 1.0))
        store(work, at + INSIDE * stride, full(work, 1.0))
        store(work, at + UNREST * stride, pixel.unrest)
        for knot in range(KNOTS):
            store(work, at + (SHAPE + knot) * stride, knots[knot])
        for rank in range(2):
            slot, offer = block + rank * SLOT, at + (OFFERS + 3 * rank) * stride
            store(work, offer, load(work, slot + CENTRE))
            store(work, offer + stride, load(work, slot + VELOCITY))
            store(work, offer + 2 * stride, load(work, slot + SUPPORT) * tuning.hearsay)
    for plane in range(PHOTONS, PLANES):
        repeat_edges(work, target + plane * stride, width, LANES)
    store(work, target + INSIDE * stride - LANES, full(work, 0.0))
    store(work, target + INSIDE * stride + width, full(work, 0.0))
