"""A settled state as the read-out's input, on tensors."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..backends import can_peek
from ..neighbourhood import Offsets, gather, shifted
from . import background, clutter, model, traits
from .chance import Sensor, cleared_flanks, local_chance, peaks_of, shape_chance
from .neighbours import SIDES, part
from .state import VACANT, Candidate, TrackerState, unpack
from .traits import RIVALS, Chance, Context, Pooled, Position

AXES = ((0, 1), (1, 0), (1, 1), (1, -1))
COLLINEAR_TOLERANCE = 2.5
POOL_DISTANCES, POOL_TOLERANCE = (1, 2, 4), 6.0


class Evidence(NamedTuple):
    traits: Tensor  # (TRAITS, RIVALS, ..., H, W)
    position: Tensor  # (the fields of a `Position`, RIVALS, ..., H, W)
    tone: Tensor  # (2, ..., H, W): what `traits.tone` gives


def around(distance: int) -> Offsets:
    """The four axes one way, then the other."""
    return tuple(
        (sign * distance * row, sign * distance * column) for sign in (1, -1) for row, column in AXES
    )


def chance_parts(slots: Candidate, knots: tuple[Tensor, ...], rate: Tensor, sensor: Sensor) -> Chance:
    """Of the rivals among `slots`."""
    peaks, slots = peaks_of(slots), part(slots, 0, RIVALS)
    period, time = sensor.setting.period, slots.centre + model.own_shift(slots)
    shaped, glint = shape_chance(torch.stack(knots, -3), time, period), torch.zeros_like(time)
    if sensor.glints is not None:
        glint = clutter.glint_chance(clutter.glint_at(sensor.glints, time, period), rate)
    return Chance(local_chance(slots, time, shaped, peaks, period) + glint, shaped, glint)


def with_checked_backing(at: Position, state: TrackerState, shaped: Tensor, period: float) -> Position:
    """`at` and `shaped` are of the rivals."""
    slots, _, knots = unpack(state)
    peaks, slots = peaks_of(slots), part(slots, 0, RIVALS)
    places = slots.centre + model.own_shift(slots)
    cut = background.cut_short(knots, places, period)
    if can_peek(cut) and not cut.any():
        return at
    shown = torch.stack([places, slots.hits - 1, slots.trials, slots.before, slots.after]).unsqueeze(-4)
    pooled = shown[1:].squeeze(-4)
    for distance in POOL_DISTANCES:
        theirs = gather(shown, around(distance), 0.0)
        pooled = pooled + (
            traits.likeness(theirs[:, :1] - places.unsqueeze(-3), POOL_TOLERANCE) * theirs[:, 1:]
        ).sum((0, -3))
    cleared = cleared_flanks(slots, places, peaks)
    return traits.unless_flat(at, slots, shaped, cut, cleared, Pooled(*pooled.unbind()))


def evidence(state: TrackerState, sensor: Sensor) -> Evidence:
    slots, pixel, knots = unpack(state)
    rate = model.photon_rate(pixel)
    slots, chance = part(slots, 0, RIVALS), chance_parts(slots, knots, rate, sensor)
    places, nets = slots.centre + model.own_shift(slots), model.returns(slots, chance.whole)
    others = places.split(1, -3), nets.split(1, -3)
    early, doubt = traits.walked(places, nets, *others, pixel, knots, sensor.setting)
    position = with_checked_backing(
        traits.position(slots, chance, pixel, early, doubt), state, chance.shaped, sensor.setting.period
    )

    leaders = torch.stack(shifted(places.narrow(-3, 0, 1), around(1), 100 * VACANT))
    collinear = traits.likeness(0.5 * (leaders[:4] + leaders[4:]) - places, COLLINEAR_TOLERANCE)
    context = Context(
        slots.support.amax(-3, keepdim=True),
        nets.amax(-3, keepdim=True),
        traits.height(slots, chance.whole).amax(-3, keepdim=True),
        model.median_of_four(*shifted(rate, SIDES)),
        0.5 * collinear.sum(0),
    )
    planes = traits.traits(slots, chance, position, pixel, context, sensor.setting)

    def stacked(fields: tuple[Tensor, ...]) -> Tensor:
        return torch.stack([field.expand_as(nets).movedim(-3, 0) for field in fields])

    return Evidence(stacked(planes), stacked(position), torch.stack(traits.tone(pixel)).squeeze(-3))
