"""The parts of a round in which pixels and slots meet, on tensors. Frames and histograms share them."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..neighbourhood import gather, shifted
from . import background, clutter, model
from .background import Peaks
from .model import Offer, Outcome, Round, Setting, Tally, Tuning
from .state import SLOTS, Candidate, Pixel

SIDES = ((-1, 0), (1, 0), (0, -1), (0, 1))
CORNERS = ((-1, -1), (-1, 1), (1, -1), (1, 1))
# Candidates are also heard from afar, so that a surface is ready before its edge arrives.
AFAR = ((-4, 0), (4, 0), (0, -4), (0, 4), (-2, -2), (-2, 2), (2, -2), (2, 2))
TWIN = 1.5  # the weaker of two candidates this close is dropped
KIN = 4.6  # neighbours' leaders this close share their velocity,
VELOCITY_SHARING = 0.2  # by this much each


class Sensor(NamedTuple):
    setting: Setting
    tuning: Tuning
    glints: Tensor | None  # a `clutter.table`


def part(slots: Candidate, first: int, count: int = 1) -> Candidate:
    return Candidate._make([field.narrow(-3, first, count) for field in slots])


def joined(*parts: Candidate) -> Candidate:
    return Candidate._make([torch.cat(fields, -3) for fields in zip(*parts, strict=True)])


def side_sum(image: Tensor) -> Tensor:
    up, down, left, right = shifted(image, SIDES)
    return (up + down) + (left + right)


def peaks_of(slots: Candidate) -> Peaks:
    return Peaks(
        (slots.centre + model.own_shift(slots)).split(1, -3), background.peak_share(slots).split(1, -3)
    )


def chance_of(
    slots: Candidate, knots: tuple[Tensor, ...], peaks: Peaks, time: Tensor, rate: Tensor, sensor: Sensor
) -> Tensor:
    """The hit that a photon gives each candidate if it is no surface."""
    period = sensor.setting.period
    chance = background.local_chance(slots, time, background.shape_chance(knots, time, period), peaks, period)
    if sensor.glints is None:
        return chance
    return chance + clutter.glint_chance(clutter.glint_at(sensor.glints, time, period), rate)


def voter_weights(ambient: Tensor, tuning: Tuning) -> Tensor:
    """(8, ..., 1, H, W): of the neighbours at `SIDES` and `CORNERS`, and 0 beyond the image."""
    usual = model.median_of_four(*shifted(ambient, SIDES))
    weights = torch.cat(
        [ambient.new_full((4,), tuning.side_weight), ambient.new_full((4,), tuning.corner_weight)]
    )
    inside = gather(torch.ones_like(ambient), SIDES + CORNERS, 0.0)
    return (
        weights.view(8, *[1] * ambient.ndim) * inside * model.trust(gather(ambient, SIDES + CORNERS), usual)
    )


def open_round(
    slots: Candidate,
    pixel: Pixel,
    knots: tuple[Tensor, ...],
    counts: tuple[Tensor, Tensor, Tensor],
    most_rate: float,
    sensor: Sensor,
) -> tuple[Round, Tensor]:
    """The round, from its `counts` of frames, photons and photons due, and the weights of the voters."""
    leader, rate = part(slots, 0), model.photon_rate(pixel)
    chance = chance_of(leader, knots, peaks_of(slots), leader.centre + model.own_shift(leader), rate, sensor)
    pace = model.pace(leader, chance, rate.clamp(max=most_rate))
    weights = voter_weights(background.total(knots) / (pixel.exposure + 1.0), sensor.tuning)
    voters = (weights * gather(counts[1], SIDES + CORNERS)).sum(0)
    usual_pace = 0.2 * (pace + side_sum(pace))
    return model.begin(pixel, leader, *counts, voters, usual_pace, sensor.setting, sensor.tuning), weights


def shared_background(counts: Tensor, pixel: Pixel, now: Round) -> Tensor:
    """Each pixel keeps its own level, and moves towards the shape of the pixels around."""
    pooled = counts + side_sum(counts)
    scale = counts.sum(-3, keepdim=True) / (pooled.sum(-3, keepdim=True) + 1e-9)
    return counts + model.mixing(pixel, now) * (pooled * scale - counts)


def hear(slots: Candidate, knots: tuple[Tensor, ...], now: Round, sensor: Sensor) -> Candidate:
    """Take the one offer that adds most support: into its like, or in place of the weakest."""
    weakest, tuning = part(slots, SLOTS - 1), sensor.tuning
    chance = chance_of(weakest, knots, peaks_of(slots), weakest.centre, now.due / now.frames, sensor)
    bar = model.entry_bar(weakest, chance, now, tuning)
    shown = torch.stack([slots.centre, slots.velocity, slots.support * tuning.hearsay])
    offers = torch.cat([*shifted(shown.narrow(-3, 0, 2), SIDES + AFAR)], -3)
    gains = model.gain_from(
        Offer(*offers.unbind()), slots.centre.split(1, -3), slots.support.split(1, -3), bar
    )
    gain, best = gains.max(-3, keepdim=True)
    offer = Offer(*offers.gather(-3, best.expand(3, *best.shape)).unbind())

    centres, velocities, _ = gather(shown.narrow(-3, 0, 1), SIDES).unbind(1)
    leader, rank = part(slots, 0), torch.arange(SLOTS, device=gain.device).view(-1, 1, 1)
    consensus = torch.where((centres - leader.centre).abs() < KIN, velocities - leader.velocity, 0.0).sum(0)
    slots = slots._replace(
        velocity=slots.velocity + torch.where(rank == 0, VELOCITY_SHARING * consensus, 0.0)
    )

    alike = (offer.centre - slots.centre).abs() < model.SAME_SURFACE
    first = torch.where(alike, rank, SLOTS).amin(-3, keepdim=True)
    gains = torch.where(rank == first, torch.where(gain > 0, offer.support - slots.support, 0.0), 0.0)
    heeded, stranger = model.heed(slots, offer, gains, tuning), model.blank(*offer)
    enters = (gain > 0) & (first == SLOTS) & (rank == SLOTS - 1)
    return Candidate._make([torch.where(enters, new, old) for new, old in zip(stranger, heeded, strict=True)])


def absorbed(
    slots: Candidate,
    tally: Tally,
    pixel: Pixel,
    knots: tuple[Tensor, ...],
    now: Round,
    weights: Tensor,
    sensor: Sensor,
) -> tuple[Outcome, Tensor]:
    """The candidates after their tally, and their chance."""
    period, centre = sensor.setting.period, slots.centre + slots.velocity * now.frames
    if sensor.glints is not None:
        own, theirs = (
            clutter.glint_at(sensor.glints, time, period) for time in (centre + tally.shift, centre)
        )
        tally = clutter.without_glint(tally, own, theirs, now.frames, weights.sum(0))
    chance = chance_of(
        slots, knots, peaks_of(part(slots, 0, SLOTS)), centre + tally.shift, now.due / now.frames, sensor
    )
    return model.absorb(slots, tally, chance, pixel, now, sensor.tuning), chance


def picked(slots: Candidate, index: Tensor) -> Candidate:
    return Candidate._make(
        torch.stack(list(slots)).gather(-3, index.expand(len(slots), *index.shape)).unbind()
    )


def has_stronger_twin(places: Tensor) -> Tensor:
    """For slots in order of strength."""
    rank = torch.arange(places.shape[-3], device=places.device)
    near = (places.unsqueeze(-3) - places.unsqueeze(-4)).abs() < TWIN
    return (near & (rank[:, None] > rank)[..., None, None]).any(-3)


def vacated(slots: Candidate, where: Tensor) -> Candidate:
    empty = model.vacant(slots.centre)
    return Candidate._make([torch.where(where, new, old) for new, old in zip(empty, slots, strict=True)])


def close_round(
    outcome: Outcome, pixel: Pixel, now: Round, stale: Tensor, tuning: Tuning
) -> tuple[Pixel, Tensor]:
    """The pixel after the round, and the share of its light that it keeps; none where it was `stale`."""
    upheaval = torch.maximum(outcome.upheaval.narrow(-3, 0, SLOTS).amax(-3, keepdim=True), stale)
    kept = model.light_kept(upheaval, now)
    leader = Outcome(part(outcome.slot, 0), upheaval, *(field.narrow(-3, 0, 1) for field in outcome[2:]))
    return model.end(pixel, leader, kept, 0.25 * side_sum(pixel.unrest), now, tuning), kept
