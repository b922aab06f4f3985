"""The tracker's update for frames, on tensors: the reference, and the path for CUDA and autograd.

Frames wait in the state until there are eight, and are then weighed together:

1. Hear: a pixel takes over a strong candidate of a neighbour, at a discount.
2. Tally: the round's photons are counted against the four candidates, and against a newborn one at
   the last photon that none of them explains.
3. Absorb: each candidate tests its tally for a change, forgets what that outdates, and adds it.
4. Rank: the newborn may replace the weakest. Photons that no surface explains shape the background.

Nothing here decides which candidate is right; the read-out does.
"""

import torch
from torch import Tensor
from torch.nn import functional

from ..named import replaced
from ..neighbourhood import gather
from . import background, model, neighbours
from .chance import Sensor
from .model import Round, Tally
from .neighbours import CORNERS, SIDES
from .state import (
    KNOTS,
    NO_FRAME,
    NO_PHOTON,
    ROUND,
    SLOTS,
    VACANT,
    Candidate,
    TrackerState,
    choose_state,
    frames_pending,
    pack,
    unpack,
)

FAR = -1e4  # the time of no photon, once delays are subtracted
KIN_FRAMES = 24.0  # how much older a photon may be, if it is kin, and still be the newborn
STRAY = 2.1  # a photon this far from every candidate is unexplained


def _ages(like: Tensor) -> Tensor:
    return torch.arange(ROUND - 1, -1, -1, dtype=like.dtype, device=like.device).view(-1, 1, 1)


def _apart(times: Tensor, places: Tensor, distance: float) -> Tensor:
    """The photons that lie farther than `distance` from all the places."""
    return (times > FAR / 2) & ((times.unsqueeze(-3) - places.unsqueeze(-4)).abs().amin(-3) > distance)


def newborn(slots: Candidate, times: Tensor, now: Round, sensor: Sensor) -> Candidate:
    """At a photon that no candidate explains: one that is kin to a surface, or else the newest."""
    places, tuning = slots.centre.addcmul(slots.velocity, now.frames) + model.own_shift(slots), sensor.tuning
    place, support = (field.narrow(-3, 0, model.KINDRED).unsqueeze(-4) for field in (places, slots.support))
    kin = model.kinship(times.unsqueeze(-3), place, support, sensor.setting.period).amax(-3)
    claims = (KIN_FRAMES * kin - _ages(times)).masked_fill(~_apart(times, places, STRAY), -ROUND)
    claim, index = claims.max(-3, keepdim=True)
    time, kin, velocity = times.gather(-3, index), kin.gather(-3, index), slots.velocity.narrow(-3, 0, 1)
    centre = time.addcmul(velocity, ROUND - 1 - index - now.frames).masked_fill(claim <= -ROUND, VACANT)
    return model.blank(centre, velocity, model.birth_support(kin, tuning))


def tally(slots: Candidate, times: Tensor, weights: Tensor, now: Round, sensor: Sensor) -> Tally:
    """Within this, the axes are (..., frame, slot, H, W)."""
    ages, shift, times = _ages(times).unsqueeze(-3), model.own_shift(slots), times.unsqueeze(-3)
    centres = slots.centre.unsqueeze(-4).addcmul(
        slots.velocity.unsqueeze(-4), now.frames.unsqueeze(-4) - ages
    )
    gaps = times - centres - shift.unsqueeze(-4)
    windows = model.closeness(torch.stack([gaps, gaps + background.FLANK, gaps - background.FLANK]))
    freshness = model.fade(model.latest_rate(now, sensor.tuning) / now.frames).unsqueeze(-4) ** ages
    (hits, before, after), own = windows.sum(-4).unbind(), windows.select(0, 0)
    their_gaps = gather(times, SIDES + CORNERS) - centres
    their_hits = model.closeness(their_gaps)
    votes, their_pull = ((weights * x.sum(-4)).sum(0) for x in (their_hits, their_hits * their_gaps))
    return Tally(
        shift, hits, (own * freshness).sum(-4), (own * gaps).sum(-4), before, after, votes, their_pull
    )


def ranked(
    slots: Candidate, chance: Tensor, born: Tensor, now: Round, sensor: Sensor
) -> tuple[Candidate, Tensor]:
    """Four of the five, after one pass of a bubble sort and without twins, and their chance."""
    merits = model.merit(slots, chance, now, sensor.tuning).detach().split(1, -3)
    ranks = torch.arange(SLOTS + 1, device=chance.device).unbind()
    enters = born & (merits[SLOTS] > merits[SLOTS - 1])
    merit, rising = (torch.where(enters, x[SLOTS], x[SLOTS - 1]) for x in (merits, ranks))
    order: list[Tensor] = []
    for rank in range(SLOTS - 2, -1, -1):
        rises = merit > merits[rank]
        order.insert(0, torch.where(rises, ranks[rank], rising))
        merit, rising = torch.maximum(merit, merits[rank]), torch.where(rises, rising, ranks[rank])
    index = torch.cat([rising, *order], -3)
    slots = neighbours.picked(slots, index)
    twins = neighbours.has_stronger_twin(slots.centre + model.own_shift(slots))
    return neighbours.vacated(slots, twins), chance.gather(-3, index)


def unexplained(slots: Candidate, chance: Tensor, times: Tensor, period: float) -> Tensor:
    """The round's addition to the background's knots. Its newest photon stands for all of them."""
    places = torch.where(model.is_credible(slots, chance), slots.centre + model.own_shift(slots), VACANT)
    apart = _apart(times, places, background.WINDOW)
    knots = torch.arange(KNOTS, dtype=times.dtype, device=times.device).view(-1, 1, 1)
    newest = torch.where(apart, _ages(times), ROUND).argmin(-3, keepdim=True)
    position = background.knot_position(times.gather(-3, newest), period)
    return apart.sum(-3, keepdim=True, dtype=times.dtype) * background.tent(position, knots)


def weigh(state: TrackerState, times: Tensor, frames: Tensor, delay: Tensor, sensor: Sensor) -> TrackerState:
    """One round. The last `frames` (..., 1, 1, 1) of `times` (..., 8, H, W) are real; -1 is no photon."""
    seen = times > NO_PHOTON / 2
    slots, pixel, _ = unpack(state)
    times, photons = (times - delay).masked_fill(~seen, FAR), seen.sum(-3, keepdim=True, dtype=times.dtype)
    stale = model.counted_histograms(pixel)
    counts = (frames.expand_as(photons), photons, model.due_in_frames(pixel, stale, frames, photons))
    opened = neighbours.open_round(slots, pixel, state.background, counts, 1.0, sensor)
    now, weights, shape, _ = opened

    slots = neighbours.hear(slots, opened, sensor.tuning)
    born = newborn(slots, times, now, sensor)
    slots = neighbours.joined(slots, born)
    counted = tally(slots, times, weights, now, sensor)
    outcome, chance = neighbours.absorbed(slots, counted, pixel, opened, sensor)
    slots, chance = ranked(outcome.slot, chance, born.centre > VACANT, now, sensor)

    pixel, kept = neighbours.close_round(outcome, pixel, now, stale, sensor.tuning)
    return pack(
        slots,
        pixel,
        unexplained(slots, chance, times, sensor.setting.period).addcmul(shape, kept),
        state.pending,
    )


def advance(
    state: TrackerState, times: Tensor, delay: Tensor, sensor: Sensor, can_peek: bool
) -> TrackerState:
    """The state after `times` (..., N, H, W), where `NO_PHOTON` stands for none.

    Each sequence may be at another frame of its round. A last round that may not be due is weighed
    and then dropped, so nothing waits on the host; `can_peek` says that looking first costs nothing.
    """
    count, waiting = times.shape[-3], frames_pending(state.pending)
    line = torch.cat([state.pending, times], -3)
    start = (ROUND - 1 - waiting).long() + torch.arange(ROUND, device=times.device).view(-1, 1, 1)
    for first in range(0, count, ROUND):
        due = waiting + count >= first + ROUND
        if first + ROUND > count and can_peek and not due.any():
            break
        ahead = line.narrow(-3, first, min(2 * ROUND - 1, line.shape[-3] - first))
        index = start.clamp(max=ahead.shape[-3] - 1).expand(*start.shape[:-2], *times.shape[-2:])
        after = weigh(state, ahead.gather(-3, index), torch.full_like(waiting, ROUND), delay, sensor)
        state = after if first + ROUND <= count else choose_state(due, after, state)
    left = (waiting + count) % ROUND
    return replaced(
        state, pending=torch.where(_ages(times)[1:] < left, line.narrow(-3, count, ROUND - 1), NO_FRAME)
    )


def settle(state: TrackerState, delay: Tensor, sensor: Sensor, can_peek: bool) -> TrackerState:
    """The state with its unfinished round weighed now."""
    waiting = frames_pending(state.pending)
    if can_peek and not waiting.any():
        return state
    times = functional.pad(state.pending, (0, 0, 0, 0, 1, 0), value=NO_FRAME)
    after = choose_state(waiting > 0, weigh(state, times, waiting.clamp(min=1), delay, sensor), state)
    return replaced(after, pending=state.pending.clamp(max=NO_FRAME))
