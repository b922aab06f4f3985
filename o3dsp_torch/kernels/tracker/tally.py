"""The fused twin of `filters.tracker.rounds.tally`."""

from typing import Any

from ...filters.tracker import model
from ...filters.tracker.background import FLANK, WINDOW
from ...filters.tracker.model import Tally
from ...filters.tracker.state import ROUND, Candidate
from ..simd import LANES, Vector, full, inlined, load, maximum, store
from .equations import for_lanes
from .neighbours import SHARED_ROOM, VOTERS, WEIGHTS, Spot
from .staging import TIMES

closeness, own_shift = for_lanes(model.closeness), for_lanes(model.own_shift)

TALLY = len(Tally._fields) * LANES
_BALLOTS = SHARED_ROOM  # scratch: the voters' photons
TALLY_ROOM = _BALLOTS + VOTERS * ROUND * LANES


@inlined
def collect_ballots(work: Any, spot: Spot) -> None:
    """Five candidates read these, so they are first aligned and put in one run."""
    for voter in range(VOTERS):
        theirs = spot.around[voter] + TIMES * spot.stride
        for k in range(ROUND):
            store(work, _BALLOTS + (voter * ROUND + k) * LANES, load(work, theirs + k * spot.stride))


@inlined
def _votes(work: Any, newest: Vector, velocity: Vector) -> Any:
    """`closeness` is written out, with its scale taken out of the sum: this is the hottest loop."""
    votes = pull = full(work, 0.0)
    for voter in range(VOTERS):
        hits = gaps = full(work, 0.0)
        for k in range(ROUND):
            gap = load(work, _BALLOTS + (voter * ROUND + k) * LANES) - (newest - velocity * (ROUND - 1 - k))
            room = maximum(WINDOW**2 - gap * gap, 0.0)
            hits, gaps = hits + room * room, gaps + room * room * gap
        weight = load(work, WEIGHTS + voter * LANES)
        votes, pull = votes + weight * hits, pull + weight * gaps
    return votes * (1 / WINDOW**4), pull * (1 / WINDOW**4)


@inlined
def tally_of(work: Any, spot: Spot, slot: Candidate, frames: Vector, freshness: Vector) -> Tally:
    """After `collect_ballots`."""
    newest, shift = slot.centre + slot.velocity * frames, own_shift(slot)
    hits = latest_hits = pull = before = after = full(work, 0.0)
    for k in range(ROUND):
        time = load(work, spot.own + (TIMES + k) * spot.stride)
        gap = time - (newest - slot.velocity * (ROUND - 1 - k)) - shift
        hit = closeness(gap)
        hits, latest_hits, pull = hits + hit, latest_hits * freshness + hit, pull + hit * gap
        before, after = before + closeness(gap + FLANK), after + closeness(gap - FLANK)
    votes, their_pull = _votes(work, newest, slot.velocity)
    return Tally(shift, hits, latest_hits, pull, before, after, votes, their_pull)


@inlined
def store_tally(work: Any, at: int, tally: Tally) -> None:
    for k in range(len(tally)):
        store(work, at + k * LANES, tally[k])


@inlined
def load_tally(work: Any, at: int) -> Tally:
    return Tally(
        load(work, at), load(work, at + LANES), load(work, at + 2 * LANES), load(work, at + 3 * LANES),
        load(work, at + 4 * LANES), load(work, at + 5 * LANES), load(work, at + 6 * LANES),
        load(work, at + 7 * LANES),
    )  # fmt: skip
