"""The evidence that a pixel sees nothing. Times are in pulse widths."""

import math

import torch
from torch import Tensor

from ..base import Estimate
from ..neighbourhood import shifted
from . import background, clutter, model
from .chance import Sensor
from .neighbours import SIDES
from .state import TrackerState, unpack
from .traits import RIVALS, Position

FAINTEST = 0.1  # "nothing is there" excludes a surface with this share of the photons,
_DIMMEST = 0.5  # and one with this much of the share that the image's surfaces have
_PART = 0.25  # of such a surface's photons, which one window or knot may hold
_SHAPE_MARGIN, _DENSEST = 1.3, 2.5  # times the background's shape, and at most times an even one
_RISE = 1.15  # from knot to knot, that an even background may show
_BEYOND_GLASS = 3  # the first knot that a cover's reflection is taken not to reach


def _faintest(first: Estimate) -> Tensor:
    """(..., 1, 1, 1): the share of a pixel's photons that "nothing is there" must exclude.

    In sun or fog all surfaces have a small share, so it follows those that were found.
    """
    found, shares = (first.presence > 0.5).to(first.tof), first.signal_prob.detach().clamp(min=1e-4)
    logs, count = (x.sum((-2, -1), keepdim=True) for x in (found * shares.log(), found))
    usual = ((logs + 2 * math.log(FAINTEST / _DIMMEST)) / (count + 2)).exp()
    return (_DIMMEST * usual).clamp(max=FAINTEST).unsqueeze(-3)


def _has_excess(state: TrackerState, faintest: Tensor, sensor: Sensor) -> Tensor:
    """Some candidate has more hits than smooth light gives: a deep or new surface, or a sudden dazzle."""
    slots, pixel, knots = unpack(state)
    period, places = sensor.setting.period, slots.centre + model.own_shift(slots)
    density = (_SHAPE_MARGIN * background.density(knots, places, period)).clamp(max=_DENSEST)
    chance = background.chance_at(density, period)
    if sensor.glints is not None:
        # A reflection drags a window towards itself, away from where the hits were counted.
        own, pooled = (
            clutter.glint_chance(clutter.glint_at(sensor.glints, time, period), model.photon_rate(pixel))
            for time in (places, slots.centre)
        )
        chance = chance + torch.minimum(own, pooled)
    excess = slots.hits - chance * slots.trials
    least = torch.maximum(3 * (chance * slots.trials + 0.5).sqrt(), _PART * faintest * slots.trials)
    return (excess > least).any(-3, keepdim=True)


def _has_hump(state: TrackerState, faintest: Tensor, sensor: Sensor) -> Tensor:
    """Daylight is even or falls with time. What rises is fog, or a surface that is many pulse widths deep."""
    _, pixel, knots = unpack(state)
    shares, rate = background.KNOT_SHARES, model.photon_rate(pixel)
    clumping = torch.where(rate > 1.01, 1.0, 1 + 4 * rate)  # one photon of a round stands for all
    least, found = _PART * faintest * pixel.photons, torch.zeros_like(rate, dtype=torch.bool)
    for later in range(2 if sensor.glints is None else _BEYOND_GLASS, len(knots)):
        for earlier in range(max(later - 2, 1), later):  # windows are cut short at the first knot
            ratio = shares[later] / shares[earlier]
            variance = clumping * ratio * (knots[later] + knots[earlier]) + 1
            found = found | (knots[later] - _RISE * ratio * knots[earlier] > least + 3 * variance.sqrt())
    return found


def absence(state: TrackerState, at: Position, first: Estimate, sensor: Sensor) -> Tensor:
    """The belief that nothing is there: no surface was found, and one would have been.

    That takes a pixel that still gets photons, no more than its neighbours explain, and enough of
    them from the far end of the period. A masked, dead, hot, blinded or new pixel has no such evidence.
    Nor has one whose densest background could hide a surface, or one with a peak or a hump.
    """
    _, pixel, knots = unpack(state)
    rate, period, faintest = model.photon_rate(pixel), sensor.setting.period, _faintest(first)
    far = background.density(knots, torch.full_like(rate, 0.9 * period), period)
    for _ in range(2):  # a blinded pixel takes on some of its neighbours' shape
        far = torch.stack([far, *shifted(far, SIDES)]).amin(0)
    awake = torch.maximum(far.clamp(max=1), torch.where(rate > 1.01, 0.0, 1 - rate))
    sound = model.trust(rate, model.median_of_four(*shifted(rate, SIDES)))
    returns = faintest * pixel.recent_photons * awake * sound**2
    telling = returns * faintest / (faintest + background.WINDOW_AREA / period)
    seen = (1 - torch.exp(-((telling / 3) ** 2))) * torch.exp(-((pixel.silence / 8) ** 4))

    heights = torch.cat([knot / share for knot, share in zip(knots, background.KNOT_SHARES, strict=True)], -3)
    densest = background.relative(
        heights.narrow(-3, 1, len(knots) - 1).amax(-3, True), background.total(knots)
    )
    if sensor.glints is not None:  # the background's shape has the glass in it
        densest = far
    seen = seen * model.ramp(faintest / background.chance_at(densest, period), 0.15, 0.2)
    seen = seen * ~(_has_excess(state, faintest, sensor) | _has_hump(state, faintest, sensor))
    seen = seen * model.ramp(
        at.returns - 3 * state.after.narrow(-3, 0, RIVALS) - 0.1 * state.before.narrow(-3, 0, RIVALS),
        40.0,
        -20.0,
    ).amin(-3, True)
    # Where nine pulses in ten end before the far end, a surface there is out of sight.
    return (1 - 2 * first.presence).clamp(min=0) * (seen * model.ramp(awake, 0.02, 0.08)).squeeze(-3)
