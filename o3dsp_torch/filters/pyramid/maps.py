"""From the network's reading to maps, under a guard from plain counts."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ..backends import can_peek
from .evidence import bell
from .neighbours import rows_at
from .pyramid import Pyramid
from .readout import SAME, Choice, Looks, Readout, Stages, choose
from .scorer import Scores
from .state import Sensor
from .walk import coates, pulses_watched

APART = 6.0  # pulse widths from the first surface, from which a second may lie
DOUBT = 0.06  # the odds against a range at which its std reaches a pulse width
_STEEPNESS = 2  # the power of those odds with which it grows
_CREDIBLE = 0.1  # the chance from which a surface other than the winner is refined
_PHOTONS_TO_BE_FREE = 8.0  # of the pixel's own, for any belief above a half
_PHOTONS_FOR_A_PEAK = 24.0  # with fewer, a strong surface's peak could be chance
_PLAIN = 2.5  # the height, at two standard deviations each, at which a peak needs no network's word
_DEEP = 0.33  # the same for a `Light.hump`. Fog's is lower, since it lies near the sensor
_STANDS = 4.0  # a surface has even odds to last unseen for so many times as long as it was watched


class Reading(NamedTuple):
    """The strongest surface of each pixel, the second and the nearest, as (P, 3) in pulse widths."""

    tof: Tensor
    std: Tensor
    share: Tensor  # of the pixel's photons
    presence: Tensor
    returns: Tensor  # photons a frame
    light: Tensor  # (P,): all photons a frame
    absence: Tensor  # (P,)
    velocity: Tensor  # (P, 1), as is the next
    velocity_std: Tensor


def guard(pyramid: Pyramid, looks: Looks) -> tuple[Tensor, Tensor]:
    """The most `presence` (P, K) and `absence` (P, 1) that the photons allow, whatever the weights say.

    A surface needs more photons than the background, there or nearby. Free space needs the pixel's own
    photons since the light last changed, no plain peak among the newest of them, and no hump in the
    background, as foliage makes. The background remembers for long, so a hump ends when its light halves.
    """
    photons, light = pyramid.photons[:, 0], looks.light
    newest = ((photons >= _PHOTONS_FOR_A_PEAK) / pyramid.exposure[:, 0]).argmax(1, keepdim=True)
    left = light.hump_light.gather(1, newest) / light.hump_light[:, -1:]
    hump = torch.minimum(light.hump.unsqueeze(1) / _DEEP, 2 * left)
    peak = torch.maximum(pyramid.best[:, 0].gather(1, newest) / _PLAIN, hump)
    lit = light.steady_photons.unsqueeze(1) / (2 * _PHOTONS_TO_BE_FREE)
    return looks.measures.height.relu(), torch.minimum((1.5 - peak).relu(), lit)


def _surfaces(scores: Scores, choice: Choice, allowed: Tensor, gap: float) -> tuple[Tensor, list[Tensor]]:
    """The winner, the second surface and the nearest as candidates (P, 3), then their presence and belief.

    The winner stands in where there is no credible other. Only the first must be the strongest to be right,
    so a tie between two surfaces leaves no doubt about the nearer. That must lie `gap` ahead.
    """
    real = torch.minimum(scores.real.sigmoid(), allowed)
    behind = scores.tof - scores.tof.gather(1, choice.which)
    first = torch.minimum(
        choice.belief / (choice.belief + choice.nothing + 1e-12), allowed.gather(1, choice.which)
    )
    second_chance, second = (real * (behind.abs() > APART)).max(1, keepdim=True)
    ahead, nearest = (behind * (real > 0.5)).min(1, keepdim=True)
    in_front = ahead < -gap
    others = (
        torch.where(second_chance > _CREDIBLE, second, choice.which),
        torch.where(in_front, nearest, choice.which),
    )
    which = torch.cat([choice.which, *others], 1)
    reals = real.gather(1, which)
    presence = first, second_chance, torch.where(in_front, reals[:, 2:], first)
    return which, [*presence, choice.belief, reals[:, 1:]]


def with_doubt(std: Tensor, belief: Tensor, period: float) -> Tensor:
    """`std`, widened by the chance that the range is another altogether. It ends at a blind guess's."""
    against = (-belief.logit(1e-6)).exp()
    doubt = (against / DOUBT) ** _STEEPNESS
    return (std**2 + doubt**2).sqrt().clamp(max=period / math.sqrt(12))


def _light(pyramid: Pyramid, returns: Tensor, trust: Tensor, item: Tensor) -> tuple[Tensor, Tensor]:
    """The share of its pixel's photons that each candidate's `returns` are, and all photons a frame."""
    photons, exposure = pyramid.totals.index_select(0, item // returns.shape[1])[:, :2, :2].unbind(2)
    weight = trust.unsqueeze(1) / exposure
    rates, totals = ((weight * x).sum(2) for x in (rows_at(returns[:, :, :2].flatten(0, 1), item), photons))
    own, pooled = (rates / (totals + 1e-12)).clamp(max=1).unbind(1)
    # The neighbours' share counts as one return, so the pixel's own soon overrule it.
    counted = (trust * photons[:, 0]).sum(1)
    return torch.lerp(own, pooled, 1 / (counted * pooled + 1)), totals[:, 0]


def arriving_in_frames(detected: Tensor, frames: Tensor, bin_width: Tensor) -> Tensor:
    """The photons a frame that arrive, since a frame holds one at most. A histogram holds all."""
    fired = detected * frames / (frames + 0.5)  # half a frame is taken to be empty, so no rate is infinite
    return torch.where(bin_width > 0, detected, functional.softplus(fired.logit(1e-7)))  # -log(1 - fired)


def _arriving(
    pyramid: Pyramid, tof: Tensor, trust: Tensor, share: Tensor, detected: Tensor, sensor: Sensor
) -> tuple[Tensor, Tensor]:
    """The photons a frame that arrive from each surface, and in all: a detector that has fired is blind."""
    if sensor.pulses is None:
        frames = (trust[:, 0] * pyramid.exposure[:, 0]).sum(1)
        total = arriving_in_frames(detected, frames, pyramid.bin_width)
        return share * total.unsqueeze(1), total
    watched = pulses_watched(pyramid, sensor.pulses)
    waiting = (watched - pyramid.photons[:, 0]).relu()
    total = sensor.pulses * (trust[:, 0] * ((watched + 0.3) / (waiting + 0.3)).log()).sum(1)
    return sensor.pulses * (trust * coates(pyramid, tof, sensor)).sum(2) * (share > 0), total


def _each_once(item: Tensor) -> tuple[Tensor, Tensor]:
    """The candidates to refine, and where among them each of `item` (P, 3) is."""
    if can_peek(item):
        return item.unique(return_inverse=True)  # few pixels have a second surface
    return item.flatten(), torch.arange(item.numel(), device=item.device).view_as(item)


def read(
    readout: Readout, looks: Looks, pyramid: Pyramid, unseen: Tensor, sensor: Sensor, stages: Stages
) -> tuple[Reading, Scores, Tensor]:
    """The maps, `unseen` (P, 1) frames after the pyramid's newest; the scores; and the winners' features."""
    scores = stages.scored(readout.second, looks.evidence, looks.graph)
    choice, (allowed, may_be_free) = choose(scores), guard(pyramid, looks)
    # A network that knows slopes calls a surface's flanks real too. The counts find a closer first return.
    which, chances = _surfaces(scores, choice, allowed, APART if readout.config.slopes else SAME)
    is_first, item = which == choice.which, looks.graph.around.number * scores.tof.shape[1] + which

    needed, slot = _each_once(item)
    found = stages.refined(readout.refiner, looks.evidence, scores, looks.measures, pyramid.age, needed)
    numbers = rows_at(torch.stack(found[:4], 1), slot)
    trust = rows_at(found.trust.contiguous(), slot)
    hidden = found.hidden.contiguous().index_select(0, slot[:, 0])
    smooth = readout.smoother(
        numbers[:, 0, 0], numbers[:, 0, 1], choice.belief.detach()[:, 0], hidden, looks.graph
    )
    ranges = torch.where(is_first.unsqueeze(2), torch.stack(smooth, 1).unsqueeze(1), numbers[..., :2])
    velocity, velocity_std = numbers[:, :1, 2], numbers[:, :1, 3]
    shares, detected = _light(pyramid, looks.measures.returns, found.trust.contiguous(), needed)
    share, detected = rows_at(shares, slot), rows_at(detected, slot[:, 0])
    share[:, 1].masked_fill_(is_first[:, 1], 0)
    returns, light = _arriving(pyramid, ranges[..., 0], trust, share, detected, sensor)

    absence = torch.minimum(torch.minimum(scores.free.sigmoid().unsqueeze(1), choice.nothing), may_be_free)
    beliefs = torch.cat([*chances, absence], 1)
    if not sensor.still:
        # What has stood for long is likely to stand a little longer. What was never seen to move is unknown.
        watched = (trust[:, 0] * pyramid.age).sum(1, keepdim=True) + 1
        lasts = watched / (watched + unseen / _STANDS)
        ranges, beliefs = ranges + numbers[:, :1, 2:] * unseen.unsqueeze(2), beliefs * lasts
        velocity_std = velocity_std.masked_fill(pyramid.age[:, -1:] < 0.1, sensor.period)
    (tof, std), (presence, belief, absence) = ranges.unbind(2), beliefs.split(3, 1)
    std = with_doubt(std, belief, sensor.period)
    surfaces = tof.clamp(0.0, sensor.period), std, share, presence, returns
    features = torch.cat([scores.hidden.flatten(0, 1).index_select(0, item[:, 0]), hidden], 1)
    return Reading(*surfaces, light, absence[:, 0], velocity, velocity_std), scores, features


def stacked(found: Reading, clear: Tensor, first: Tensor, unit: float) -> Tensor:
    """(maps, P) in the order of `PyramidFilter.map_names`, where a pulse is one `unit` wide."""
    each = unit * found.tof, unit * found.std, found.share, found.presence
    returns = found.returns * found.presence
    light = returns[:, 0], (found.light - returns[:, :2].sum(1)).relu(), found.absence
    times = (unit * x for x in (found.velocity[:, 0], found.velocity_std[:, 0], clear, first))
    return torch.stack([*(x[:, rank] for rank in range(3) for x in each), *light, *times])


def density(time: Tensor, pyramid: Pyramid, reading: Reading, sensor: Sensor) -> Tensor:
    """Of the next photon at `time` (P,), less its pixel's delay: two surfaces' pulses on the background."""
    weight, delay, width = (x.unsqueeze(1) for x in sensor.lobes(pyramid.shape))
    spread = width.square() + reading.std[:, :2, None].square()
    gap = (time.unsqueeze(1) - reading.velocity - reading.tof[:, :2]).unsqueeze(2) - delay
    pulses = (weight * bell(gap, spread) * (2 * math.pi * spread).rsqrt()).sum(2)

    place = (time / sensor.cell).clamp(0, sensor.cells - 1).unsqueeze(1)
    low = place.detach().floor().clamp(max=sensor.cells - 2)
    cells = torch.cat([low, low + 1], 1).long()
    floor = pyramid.floors[..., 0].index_select(0, pyramid.region).gather(1, cells)
    if pyramid.clutter is not None:
        glints = pyramid.clutter[: len(time), :, 0] * pyramid.exposure[:, 0, -1:]
        light = pyramid.background[:, 0, -1:] + 0.1
        floor = (floor * light + glints.gather(1, cells)) / (light + glints.sum(1, keepdim=True))
    floor = floor * (1 + (cells % (sensor.cells - 1) == 0))  # the end cells are half as wide
    background = (
        0.98 * torch.lerp(floor[:, :1], floor[:, 1:], place - low) / sensor.cell + 0.02 / sensor.period
    )
    shares = reading.share[:, :2] * reading.presence[:, :2]
    shares = shares / (shares.sum(1, keepdim=True) / 0.995).clamp(min=1)
    return (shares * pulses).sum(1) + (1 - shares.sum(1)) * background.squeeze(1)
