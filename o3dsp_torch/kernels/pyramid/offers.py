"""The fused twin of `proposals.gathered`, but for its peaks. A pixel's offers are a row of `OFFERS`."""

from typing import Any

from numpy import float32, uint64

from ..simd import LANES, full, kernel, lane, load, maximum, minimum, spread, store
from .lanes import total

OFFERS = 64  # those beyond the last have no weight


@kernel
def offer(
    first: int,
    last: int,
    work: Any,
    own: tuple[Any, ...],
    index: Any,
    constants: tuple[float, ...],
    offers: Any,
    votes: Any,
) -> None:
    """Fills `offers` (P, 2, OFFERS) with ranges and their pulls, and `votes` (P, padded cells).

    `own` are the first pass's ranges and beliefs, the winners, the belief in those, the commonest range,
    two wide offers with their votes, and the rises (rings, P, 8) of the slope.
    """
    tof, beliefs, winner, belief, common, wide, wide_votes, rise = own
    period, cell, trust, steepest, side, guess, say, pull = constants
    count, cells, line = tof.shape[1], votes.shape[1], 2 * OFFERS + LANES
    for pixel in range(first, last):
        for j in range(0, line + cells + LANES, LANES):
            store(work, j, full(work, 0.0))
        at, weight = count, float32(1)
        for ring in range(len(index)):
            for n in range(8):
                other = uint64(index[ring, pixel, n])
                work[at], work[OFFERS + at] = winner[other], belief[other] * weight * (other != pixel)
                at += 1
            weight *= float32(trust)
        for n in range(12):  # planes through a neighbour and the one behind it, or the one opposite
            near = count + (n if n < 8 else 2 * n - 16)
            far = near + (8 if n < 8 else 1)
            slope = (work[far] - work[near]) * float32(-1 if n < 8 else 0.5)
            work[at + n] = work[near] + slope * (abs(slope) <= steepest)
            work[OFFERS + at + n] = work[OFFERS + near] * work[OFFERS + far]
        for ring in range(len(index)):
            for n in range(8):
                work[count + 8 * ring + n] -= rise[ring, pixel, n]
        work[at + 12], work[OFFERS + at + 12] = common[pixel], guess - guess * belief[pixel]
        for k in range(2):
            work[at + 13 + k], work[OFFERS + at + 13 + k] = wide[pixel, k], wide_votes[pixel, k]
        for k in range(count):
            work[k], work[OFFERS + k] = (
                tof[pixel, k],
                say * (0.5 * (beliefs[pixel, k, 0] + beliefs[pixel, k, 1])) ** 0.5,
            )
        for j in range(0, OFFERS, LANES):
            store(offers, 2 * pixel * OFFERS + j, minimum(maximum(load(work, j), 0.0), period))
            store(offers, (2 * pixel + 1) * OFFERS + j, load(work, OFFERS + j))
        for k in range(at + 15):
            work[uint64(line + int(offers[pixel, 0, k] / float32(cell) + float32(0.5)))] += work[OFFERS + k]
        for j in range(line, line + cells, LANES):
            store(
                votes,
                pixel * cells + j - line,
                load(work, j) + (load(work, j - 1) + load(work, j + 1)) * side,
            )
        for k in range(count):
            mean = work[OFFERS + k] ** 2 / say**2
            offers[pixel, 1, k] = mean + pull * mean * mean


@kernel
def settle(
    first: int, last: int, work: Any, offers: Any, beliefs: Any, reach: float, place: Any, told: Any
) -> None:
    """Moves each `place` (P, K) to the mean of the offers near it, and fills `told` (P, K, 2)."""
    for pixel in range(first, last):
        for k in range(place.shape[1]):
            centre = spread(place, pixel * place.shape[1] + k)
            pulled = full(work, 0.0)
            pulls = full(work, 0.0)
            for j in range(0, OFFERS, LANES):
                gap = load(offers, 2 * pixel * OFFERS + j) - centre
                near = maximum(reach * reach - gap * gap, 0.0)
                store(work, j, near)
                near *= load(offers, (2 * pixel + 1) * OFFERS + j)
                pulled, pulls = pulled + near * gap, pulls + near
            place[pixel, k] += lane(total(pulled) / (total(pulls) + 1e-6), 0)
            strongest = real = float32(0)
            for j in range(beliefs.shape[1]):
                strongest = strongest + work[j] * beliefs[pixel, j, 0]
                real = real + work[j] * beliefs[pixel, j, 1]
            told[pixel, k, 0], told[pixel, k, 1] = strongest, real
