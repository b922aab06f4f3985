"""What a settled state and its read-out say beyond the strongest surface. Times are in pulse widths."""

import math

import torch
from torch import Tensor

from ..base import Estimate
from ..named import replaced
from . import background, model, traits, walk
from .chance import Sensor
from .evidence import chance_parts, with_checked_backing
from .neighbours import part
from .readout import Candidates
from .state import TrackerState, blur_of, unpack
from .traits import RIVALS, Position

APART = 6.0  # a second surface lies at least this far from the first
_PHOTONS_DUE = 6.0  # in the average pixel, for one with none to be blind
MOST_OVERDUE = 2.0  # nats
_MOST_DOUBT = 0.5  # that any candidate is right, for the nearest surface to be known


def positions(state: TrackerState, sensor: Sensor) -> Position:
    """Of the rivals, from the pixel's own photons."""
    slots, pixel, knots = unpack(state)
    chance = chance_parts(slots, knots, model.photon_rate(pixel), sensor)
    none = torch.zeros_like(pixel.photons)
    at = traits.position(part(slots, 0, RIVALS), chance, pixel, none, none)
    return with_checked_backing(at, state, chance.shaped, sensor.setting.period)


def real_logits(found: Candidates, at: Position, state: TrackerState) -> Tensor:
    """That an option is a surface. One far above chance needs no network's word, unless it may have left."""
    hits = (at.sigma * (at.returns + 0.5)) ** 2
    is_there = (at.returns > 0.7 * hits) & (state.overdue.narrow(-3, 0, RIVALS) < MOST_OVERDUE)
    plain = torch.where(is_there, 3 * (1 / at.sigma - 3.5), -30.0)
    return torch.maximum(found.real_logits, plain)


def _real_logits(found: Candidates, first: Estimate, at: Position, state: TrackerState) -> Tensor:
    """Behind the first surface, plain counts do not overrule the network: they may be of its tail."""
    return torch.where(
        found.options < first.tof.unsqueeze(-3) - APART, real_logits(found, at, state), found.real_logits
    )


def second_surface(
    state: TrackerState, found: Candidates, at: Position, first: Estimate, sensor: Sensor
) -> Estimate:
    """The most credible other candidate, from the pixel's own photons."""
    apart = (found.options - first.tof.unsqueeze(-3)).abs() > APART
    return _most_credible(
        torch.where(apart, _real_logits(found, first, at, state), -30.0), at, state, found, first, sensor
    )


def _most_credible(
    logits: Tensor, at: Position, state: TrackerState, found: Candidates, first: Estimate, sensor: Sensor
) -> Estimate:
    logit, which = logits.max(-3, keepdim=True)
    tof, sigma, share, backing = (
        field.gather(-3, which).squeeze(-3) for field in (found.options, at.sigma, at.share, at.backing)
    )
    presence = torch.minimum(torch.minimum(logit.squeeze(-3).sigmoid(), 10 * backing), first.presence)
    std = (1.3 * sigma**2 + blur_of(state) ** 2).sqrt()
    return Estimate(tof.clamp(0.0, sensor.setting.period), std, share.clamp(max=1), presence)


def nearest(
    state: TrackerState, found: Candidates, at: Position, first: Estimate, sensor: Sensor
) -> Estimate:
    # Three surfaces in a pixel are rare, but then the nearest may be the weakest.
    logits = _real_logits(found, first, at, state)
    credible = (logits > 0) & (at.backing > 0.05) & (at.returns > 1.5)
    credible = credible & (found.options < first.tof.unsqueeze(-3) - APART)
    closest = torch.where(credible, found.options, math.inf).argmin(-3, keepdim=True)
    only = torch.arange(RIVALS, device=closest.device).view(-1, 1, 1) == closest
    second = _most_credible(logits.where(only & credible, -30.0), at, state, found, first, sensor)
    wins = (second.presence > 0.5) & (second.tof < first.tof)
    chosen = Estimate(*[torch.where(wins, near, far) for near, far in zip(second, first, strict=True)])
    # A dead or masked pixel shows its neighbours' surface, and would not see an obstacle before that.
    blind = (state.photons < 0.5) & (state.photons.mean((-2, -1), keepdim=True) > _PHOTONS_DUE)
    # Nor would one that has no surface of its own, and whose range is only a neighbour's.
    guessed = ~wins & (found.log_probs().select(-3, -1) > math.log(_MOST_DOUBT))
    return replaced(chosen, presence=chosen.presence * ~(blind | guessed))


def light(
    state: TrackerState, found: Candidates, at: Position, first: Estimate, second: Estimate, sensor: Sensor
) -> tuple[Tensor, Tensor]:
    """The first surface's photons a frame, and those of no surface."""
    _, pixel, knots = unpack(state)
    pulses, rate = sensor.setting.pulses, model.photon_rate(pixel)
    # A detector that fired is blind for the rest of the frame, so more arrived than it counted.
    fired = walk.fired_per_pulse(pixel, pulses or 1.0)
    flux = -torch.log1p(-fired) * (pulses or 1.0)
    flux = (flux if pulses else torch.where(rate > 1.01, rate, flux)).squeeze(-3)

    gap, own = (found.options - first.tof.unsqueeze(-3)).abs().min(-3, keepdim=True)
    net, share = ((gap < 2) * field.gather(-3, own) for field in (at.returns, at.share))
    # The read-out's share draws on the neighbours; the pixel's own counts overrule it as they grow.
    share = torch.lerp(first.signal_prob.unsqueeze(-3), share.clamp(max=1), net / (net + 10)).squeeze(-3)
    returns = flux * share
    if pulses:
        others = at.place.split(1, -3), at.returns.split(1, -3)
        shares = traits.light_of(at.place.gather(-3, own), net, *others, pixel, knots, sensor.setting.period)
        exact = pulses * walk.returns_per_pulse(fired, *shares).squeeze(-3)
        returns = torch.lerp(returns, exact, (net / (net + 10)).squeeze(-3))
    returns = returns * first.presence
    return returns, (flux * (1 - second.signal_prob * second.presence) - returns).clamp(min=0)


def photon_density(
    time: Tensor, state: TrackerState, found: Candidates, pulse: Tensor, sensor: Sensor
) -> Tensor:
    """Of the next photon: the surface's pulse on the background's shape. `pulse` is a `Pulse.table`."""
    (share, delay, width), period = pulse.unbind(), sensor.setting.period
    gap = (time - found.tof - state.velocity.select(-3, 0)).unsqueeze(-3) - delay
    spread = width**2 + found.std.unsqueeze(-3) ** 2
    bell = (share * (-0.5 * gap**2 / spread).clamp(min=-40).exp() * (2 * math.pi * spread).rsqrt()).sum(-3)
    signal = (found.signal_logit.sigmoid() * found.presence_logit.sigmoid()).clamp(max=0.999)
    return (
        signal * bell + (1 - signal) * background.density(state.background.unbind(-3), time, period) / period
    )
