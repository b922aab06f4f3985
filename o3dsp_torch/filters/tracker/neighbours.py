"""The parts of a round in which pixels and slots meet, on tensors. Frames and histograms share them."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..named import replaced
from ..neighbourhood import gather, shifted
from . import clutter, model
from .chance import Sensor, chance_of, peaks_of
from .model import Offer, Outcome, Round, Tally, Tuning
from .state import SLOTS, VACANT, Candidate, Pixel

SIDES = ((-1, 0), (1, 0), (0, -1), (0, 1))
CORNERS = ((-1, -1), (-1, 1), (1, -1), (1, 1))
# Candidates are also heard from afar, so that a surface is ready before its edge arrives.
AFAR = ((-4, 0), (4, 0), (0, -4), (0, 4), (-2, -2), (-2, 2), (2, -2), (2, 2))
TWIN = 1.5  # the weaker of two candidates this close is dropped
KIN = 4.6  # neighbours' leaders this close share their velocity,
VELOCITY_SHARING = 0.2  # by this much each


class Opened(NamedTuple):
    now: Round
    weights: Tensor  # (8, ..., 1, H, W): of the neighbours at `SIDES` and `CORNERS`, and 0 beyond the image
    background: Tensor  # once it has been shared
    weakest_chance: Tensor


def part(slots: Candidate, first: int, count: int = 1) -> Candidate:
    return Candidate(*[field.narrow(-3, first, count) for field in slots])


def joined(*parts: Candidate) -> Candidate:
    return Candidate(*torch.cat([torch.stack(list(slots)) for slots in parts], -3).unbind())


def voter_weights(ambient: Tensor, tuning: Tuning) -> Tensor:
    theirs = gather(ambient, SIDES + CORNERS)
    sides, corners = (torch.full_like(ambient, x) for x in (tuning.side_weight, tuning.corner_weight))
    inside = torch.stack([*shifted(sides, SIDES, 0.0), *shifted(corners, CORNERS, 0.0)])
    return inside * model.trust(theirs, model.median_of_four(*theirs.unbind()[:4]))


def _shared_background(counts: Tensor, level: Tensor, mixing: Tensor) -> Tensor:
    """Each pixel keeps its own level, and moves towards the shape of the pixels around."""
    pooled = gather(counts, ((0, 0), *SIDES)).sum(0)
    return torch.lerp(counts, pooled * (level / (pooled.sum(-3, keepdim=True) + 1e-9)), mixing)


def open_round(
    slots: Candidate,
    pixel: Pixel,
    background: Tensor,
    counts: tuple[Tensor, Tensor, Tensor],
    most_rate: float,
    sensor: Sensor,
) -> Opened:
    """`counts` are of frames, photons and photons due."""
    (frames, photons, due), level = counts, background.sum(-3, keepdim=True)
    leader, rate, peaks = part(slots, 0), model.photon_rate(pixel), peaks_of(slots)
    shared = _shared_background(background, level, model.mixing(pixel, due))
    # The leader and the weakest, at once.
    ends = Candidate(*[field[..., :: SLOTS - 1, :, :] for field in slots])
    times = torch.cat([peaks.places.narrow(-3, 0, 1), slots.centre.narrow(-3, SLOTS - 1, 1)], -3)
    rates = rate if sensor.glints is None else torch.cat([rate, due / frames], -3)
    chances = chance_of(ends, torch.stack([background, shared], -4), peaks, times, rates, sensor).split(1, -3)

    pace = model.pace(leader, chances[0], rate.clamp(max=most_rate))
    weights = voter_weights(level / (pixel.exposure + 1.0), sensor.tuning)
    voters = (weights * gather(photons, SIDES + CORNERS)).sum(0)
    usual_pace = gather(pace, ((0, 0), *SIDES)).mean(0)
    now = model.begin(pixel, leader, *counts, voters, usual_pace, sensor.setting, sensor.tuning)
    return Opened(now, weights, shared, chances[1])


def hear(slots: Candidate, opened: Opened, tuning: Tuning) -> Candidate:
    """Take the one offer that adds most support: into its like, or in place of the weakest."""
    bar = model.entry_bar(part(slots, SLOTS - 1), opened.weakest_chance, opened.now, tuning)
    shown = torch.stack([slots.centre, slots.velocity, slots.support * tuning.hearsay])
    offers = torch.cat([*shifted(shown.narrow(-3, 0, 2), SIDES + AFAR)], -3)
    rank = torch.arange(SLOTS, device=bar.device).view(-1, 1, 1)
    # The support that an offer would add to its like here, or else has over the bar.
    alike = (offers.select(0, 0).unsqueeze(-3) - slots.centre.unsqueeze(-4)).abs() < model.SAME_SURFACE
    likes = rank.masked_fill(~alike, SLOTS).amin(-3)
    gain, best = (offers.select(0, 2) - torch.cat([slots.support, bar], -3).gather(-3, likes)).max(-3, True)
    offer, like = Offer(*offers.gather(-3, best.expand(3, *best.shape)).unbind()), likes.gather(-3, best)

    leaders = shown.narrow(-3, 0, 1)
    gaps, differences, _ = (gather(leaders, SIDES) - leaders).unbind(1)
    consensus = (differences * (gaps.abs() < KIN)).sum(0)
    slots = replaced(slots, velocity=slots.velocity.add(consensus * (rank == 0), alpha=VELOCITY_SHARING))

    heeded = torch.stack(list(model.heed(slots, offer, gain.clamp(min=0) * (rank == like), tuning)))
    enters = (gain > 0) & (like == SLOTS) & (rank == SLOTS - 1)
    return Candidate(*torch.where(enters, torch.stack(list(model.blank(*offer))), heeded).unbind())


def absorbed(
    slots: Candidate,
    tally: Tally,
    pixel: Pixel,
    opened: Opened,
    sensor: Sensor,
) -> tuple[Outcome, Tensor]:
    """The candidates after their tally, and their chance."""
    now, weights, background, _ = opened
    period, centre = sensor.setting.period, slots.centre.addcmul(slots.velocity, now.frames)
    if sensor.glints is not None:
        own, theirs = (
            clutter.glint_at(sensor.glints, time, period) for time in (centre + tally.shift, centre)
        )
        tally = clutter.without_glint(tally, own, theirs, now.frames, weights.sum(0))
    peaks, rate = peaks_of(part(slots, 0, SLOTS)), now.due / now.frames
    chance = chance_of(slots, background.unsqueeze(-4), peaks, centre + tally.shift, rate, sensor)
    return model.absorb(slots, tally, chance, pixel, now, sensor.tuning), chance


def picked(slots: Candidate, index: Tensor) -> Candidate:
    return Candidate(*torch.stack(list(slots)).gather(-3, index.expand(len(slots), *index.shape)).unbind())


def has_stronger_twin(places: Tensor) -> Tensor:
    """For slots in order of strength."""
    rank = torch.arange(places.shape[-3], device=places.device)
    near = (places.unsqueeze(-3) - places.unsqueeze(-4)).abs() < TWIN
    return (near & (rank[:, None] > rank)[..., None, None]).any(-3)


def vacated(slots: Candidate, where: Tensor) -> Candidate:
    emptied = Candidate(*torch.stack(list(slots)).masked_fill(where, 0.0).unbind())
    return replaced(emptied, centre=slots.centre.masked_fill(where, VACANT))


def close_round(
    outcome: Outcome, pixel: Pixel, now: Round, stale: Tensor, tuning: Tuning
) -> tuple[Pixel, Tensor]:
    """The pixel after the round, and the share of its light that it keeps; none where it was `stale`."""
    upheaval = torch.maximum(outcome.upheaval.narrow(-3, 0, SLOTS).amax(-3, keepdim=True), stale)
    kept = model.light_kept(upheaval, now)
    surprise, gain = (field.narrow(-3, 0, 1) for field in (outcome.surprise, outcome.gain))
    leader = Outcome(part(outcome.slot, 0), upheaval, surprise, gain)
    return model.end(pixel, leader, kept, gather(pixel.unrest, SIDES).mean(0), now, tuning), kept
