"""Real peaks that are no surface: a retroreflector's glare, and the start of a background that decays."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..backends import can_peek
from ..named import replaced
from ..neighbourhood import shifted
from . import background, maps, model
from .chance import Sensor
from .neighbours import SIDES
from .readout import Candidates
from .state import TrackerState
from .traits import RIVALS

_OUTSHINES = 12.0  # times the image's mean, for a source
_SAME_RANGE = 4.0  # pulse widths: pile-up brings the source itself forward
_WIDEST_SOURCE = 6.0  # pixels from its brightest
_ALLOWANCE = 3.0  # times the fitted halo, up to which a peak may be glare
_DOUBTFUL = 0.035  # as a backing, which caps the presence at ten times that
_SETTLED = 4.0  # nats
_DECAY_FROM, _DECAY_TO = 14.0, 38.0  # pulse widths between which a background's decay is measured


class Phantom(NamedTuple):
    place: Tensor  # (..., 1, H or 1, W or 1): a range
    pixels: Tensor  # (..., 1, H, W): where what lies at that range may be no surface

    def covers(self, places: Tensor) -> Tensor:
        return self.pixels & ((places - self.place).abs() < _SAME_RANGE)


def _mean(image: Tensor, where: Tensor) -> Tensor:
    return (image * where).sum((-2, -1), keepdim=True) / where.sum((-2, -1), keepdim=True).clamp(min=1)


def halo_in(state: TrackerState) -> Phantom | None:
    """Glare is faint beside a small, very bright source, and falls off smoothly on all sides of it.

    A wall that carries the source does not fall off, and a board around it stops short.
    """
    exposure = state.exposure.detach().unsqueeze(-3) + 1e-6
    rate = state.photons.detach().unsqueeze(-3) / exposure
    hits, trials, places = (
        x.detach().narrow(-3, 0, RIVALS) for x in (state.hits, state.trials, state.centre)
    )
    caught = rate * (hits - 1).clamp(min=0) / (model.CAPTURE * trials + 1)
    flux = torch.where(rate > 1.01, caught, -torch.log(1 - caught.clamp(max=0.99)))
    leader = flux.narrow(-3, 0, 1)
    peak, index = leader.flatten(-2).max(-1, keepdim=True)
    peak = peak.unsqueeze(-1)
    is_source = peak > _OUTSHINES * leader.mean((-2, -1), keepdim=True)
    if can_peek(flux) and not is_source.any():
        return None

    rows, columns = (torch.arange(side, dtype=flux.dtype, device=flux.device) for side in flux.shape[-2:])
    grid = torch.stack(
        [rows.unsqueeze(1).expand_as(leader), columns.expand_as(leader), places.narrow(-3, 0, 1)]
    )
    row, column, place = grid.flatten(-2).gather(-1, index.expand(3, *index.shape)).unsqueeze(-1).unbind()
    light = (flux * ((places - place).abs() < _SAME_RANGE)).sum(-3, keepdim=True)

    source = (light > 0.4 * peak) & (
        (rows.unsqueeze(1) - row) ** 2 + (columns - column) ** 2 < _WIDEST_SOURCE**2
    )
    edge = (source.sum((-2, -1), keepdim=True, dtype=flux.dtype) / torch.pi).sqrt() + 2
    down, across = (axis - _mean(axis, source) for axis in grid.unbind()[:2])
    distance = (down * down + across * across).sqrt() / edge
    near, ring = _mean(light, (distance > 0.7) & (distance < 1.4)), (distance > 2) & (distance < 3.5)
    far = _mean(light, ring)
    sides = ring & torch.stack(
        [down > across.abs(), -down > across.abs(), across > down.abs(), -across > down.abs()]
    )
    is_round = ((_mean(light, sides) > 0.3 * far) | (sides.sum((-2, -1), keepdim=True) < 8)).all(0)
    fall, is_seen = far / (near + 1e-9), near * _mean(exposure, source) > 4
    is_halo = is_source & is_seen & is_round & (near < 0.3 * peak) & (fall > 0.015) & (fall < 0.5)
    power = (-torch.log(fall + 1e-9)).clamp(max=2.0)  # the rings lie a factor of e apart
    bound = _ALLOWANCE * near * distance.clamp(min=0.3) ** -power + 6 / exposure
    return Phantom(place, is_halo & ~source & (light < bound))


def onset_in(state: TrackerState, period: float) -> Phantom | None:
    """Pile-up and water are densest at the period's start, where a candidate has no earlier flank.

    One there must stand above its later flank, carried back along the background's decay.
    """
    knots, photons = state.background.detach().unsqueeze(-3).unbind(-4), state.photons.detach().unsqueeze(-3)
    first, last = min(_DECAY_FROM, 0.45 * period), min(_DECAY_TO, 0.9 * period)
    near, far = (background.density(knots, torch.full_like(photons, x), period) for x in (first, last))
    fall = ((near / far) ** (background.FLANK / (last - first))).clamp(max=4)
    decays = (fall > 1.15) & (near > 1)
    if can_peek(fall) and not decays.any():
        return None
    hits, after, places = (x.detach().narrow(-3, 0, RIVALS) for x in (state.hits, state.after, state.centre))
    excess = torch.where(places < 2.5 * _SAME_RANGE, hits - 1.35 * fall * after, -1.0)
    score = (excess / (hits + 1).sqrt()).amax(-3, keepdim=True)
    stands = (score > 3) | ((score > 0.5) & (sum(shifted(score, SIDES), score) > 5))
    return Phantom(torch.full_like(photons, _SAME_RANGE - 0.1), decays & ~stands)


def doubted(backing: Tensor, where: Tensor) -> Tensor:
    return torch.where(where, backing.clamp(max=_DOUBTFUL), backing)


def without_phantom(found: Candidates, phantom: Phantom, state: TrackerState, sensor: Sensor) -> Candidates:
    """Where such a peak was chosen, take the pixel's other surface. With none, the choice is in doubt."""
    blinded = phantom.covers(found.tof.unsqueeze(-3))
    if can_peek(blinded) and not blinded.any():
        return found
    at, suspects = maps.positions(state, sensor), phantom.covers(found.options)
    merit, other = torch.where(suspects, -30.0, maps.real_logits(found, at, state)).max(-3, keepdim=True)
    taken = blinded & (merit > 0)
    chosen = torch.arange(RIVALS, device=other.device).view(-1, 1, 1) == other

    def theirs(options: Tensor, own: Tensor) -> Tensor:
        return torch.where(taken, options.gather(-3, other), own.unsqueeze(-3)).squeeze(-3)

    return replaced(
        found,
        logits=torch.where(taken, torch.where(chosen, _SETTLED, -_SETTLED), found.logits),
        tof=theirs(found.options, found.tof),
        std=theirs(1.15 * at.sigma, found.std),
        signal_logit=theirs(torch.logit(at.share.clamp(1e-3, 0.97)), found.signal_logit),
        backing=theirs(at.backing, doubted(found.backing, blinded.squeeze(-3))),
    )
