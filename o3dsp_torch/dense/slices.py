"""Each zone's returns, cut into a few slices of range. It has no weights, and times are in pulse widths."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ..filters.pyramid.cfar import Histograms
from ..filters.pyramid.obstacles import histograms_of
from ..filters.pyramid.significance import unchanged
from ..filters.pyramid.state import PyramidState, Sensor

SLICES = 11  # in a zone. One more, the last, stands for the sky
TRAITS = 14  # numbers that describe each
NEAREST = 3.0  # a range under this counts as this, where light falls with its square
_SHARED = 0.85  # of a box's variance is left, since a photon is shared between two cells
_ROUNDS = 10  # of Richardson and Lucy's deconvolution
_FAR_TAIL = 2.5  # the width from which a lobe of the pulse is that
_SHOWS = 2.7  # standard deviations at which light is half believed
_MISFIT = 0.12  # the share of the floor and of other returns' tails that may be wrong
_ENOUGH = 25.0  # returns at which a zone's own light places half of its slices
_REACH = 4.0  # to each side of a slice, unless light goes on to the next


class Slices(NamedTuple):
    """Each is (B, H, W, SLICES + 1), in the order of range."""

    tof: Tensor
    distance: Tensor  # from the sensor
    returns: Tensor  # photons in the memory that was read, as is the next
    noise: Tensor
    shine: Tensor  # its returns a frame, times the square of its range
    surface: Tensor  # steps up by 1 or more from one surface to the next, and hardly along a slope
    traits: Tensor  # (..., TRAITS)
    ambient: Tensor  # (B, H, W): photons a frame


def around(values: Tensor) -> Tensor:
    """(B, H, W, 9, ...): `values` (B, H, W, ...) of the 3x3 zones around each, with 0 outside the image."""
    height, width = values.shape[1:3]
    padded = functional.pad(values, (0, 0) * (values.ndim - 3) + (1, 1, 1, 1))
    return torch.stack([padded[:, i : i + height, j : j + width] for i in range(3) for j in range(3)], 3)


def _smooth(values: Tensor, cells: int) -> Tensor:
    padded = functional.pad(values.unsqueeze(1), (cells // 2,) * 2, mode="replicate")
    return functional.avg_pool1d(padded, cells, 1).squeeze(1)


def _overlaps(exposure: Tensor, memories: Tensor) -> Tensor:
    """(P, L, L): the covariance of two memories' rates, for a rate of 1."""
    a, b, m, n = exposure.unsqueeze(2), exposure.unsqueeze(1), 1 / memories.unsqueeze(1), 1 / memories
    return ((a * m + b * n - a * b * m * n) / ((m + n - m * n) * a * b)).clamp(max=1)


@torch.no_grad()
def _blend(own: Histograms, overlaps: Tensor, sensor: Sensor) -> Tensor:
    """(P, L): each memory counts while it loses more noise than it gains blur, by Stein's estimate.

    A zone alone seldom shows a slow change, so those around it and the whole image have a say.
    """
    boxes = 4 * functional.avg_pool1d(own.counts.mT, 4, 2, 2).mT
    rates = boxes / own.exposure.unsqueeze(1)
    longer = rates[..., 1:] + 0.1 / own.exposure[:, None, 1:]
    weight = (longer - 1.3 * longer.mean(1, keepdim=True)).relu()
    moved = (weight * rates.diff(dim=2).square() / longer).sum(1) / (weight.sum(1) + 1e-12)
    variance = overlaps.diagonal(0, 1, 2)[:, :-1]
    noise = _SHARED * ((variance - overlaps.diagonal(1, 1, 2)).relu() + 1e-3 * variance)
    ratio = (moved / noise).clamp(max=8).unflatten(0, own.shape)
    ratio = (around(ratio).sum(3) / around(1 + 0 * ratio).sum(3) + ratio.mean((1, 2), keepdim=True)) / 2
    is_steady = (
        torch.arange(moved.shape[1], device=moved.device) < unchanged(boxes, own.exposure, sensor)[:, None]
    )
    reached = ((1.6 / (ratio.flatten(0, 2) + 1e-6) - 0.2).clamp(0, 1) * is_steady).square().cumprod(1)
    return -functional.pad(functional.pad(reached, (1, 0), value=1.0), (0, 1)).diff(dim=1)


def _steady(state: PyramidState, sensor: Sensor) -> tuple[Tensor, Tensor]:
    """The counts (P, cells) that are as noisy as each zone's best blend of memories, and their frames."""
    overlaps = _overlaps((own := histograms_of(state)).exposure.detach(), sensor.memories)
    weights = _blend(own, overlaps, sensor)
    frames = 1 / (weights.unsqueeze(1) * overlaps * weights.unsqueeze(2)).sum((1, 2)).unsqueeze(1)
    ends = torch.arange(sensor.cells, device=frames.device) % (sensor.cells - 1) == 0  # are half as wide
    return (own.counts * (frames * weights / own.exposure).unsqueeze(1)).sum(2) * (1 + ends), frames


@torch.no_grad()
def _floor(counts: Tensor) -> Tensor:
    """The background: level, or falling as pile-up makes it. So a wide return is not taken for it."""
    smooth, level = _smooth(counts, 7), counts.mean(1, keepdim=True)
    for _ in range(6):
        low = smooth <= level + 2 * ((level + 0.2) / 7).sqrt()
        level = (smooth * low).sum(1, keepdim=True) / low.sum(1, keepdim=True).clamp(min=1)
    opened = functional.max_pool1d(-functional.max_pool1d(-smooth, 41, 1, 20), 41, 1, 20)
    return torch.maximum(level, torch.minimum(smooth.cummin(1).values, opened)) + 1e-3


def _deconvolved(counts: Tensor, floor: Tensor, sensor: Sensor, shape: tuple[int, ...]) -> Tensor:
    """The returns in each cell, without the pulse's own width and tail.

    A reference channel may show more of a far tail than the zones have, which would hide a faint surface.
    """
    share, delay, width = (x.unsqueeze(2) for x in sensor.lobes(shape))
    length = 2 * sensor.cells
    turn = torch.arange(sensor.cells + 1, device=counts.device).to(counts) * (
        2 * math.pi / length / sensor.cell
    )
    lobes, is_far = torch.polar(share * (-0.5 * (turn * width) ** 2).exp(), -turn * delay), width > _FAR_TAIL
    core, tail = (lobes * ~is_far).sum(1), (lobes * is_far).sum(1)

    def blurred(values: Tensor, by: Tensor) -> Tensor:
        return torch.fft.irfft(torch.fft.rfft(values, length) * by, length)[:, : sensor.cells].relu()

    light = (counts - floor).relu() + 0.05 * floor.sqrt()
    kept = torch.ones_like(light[:, :1])  # of the far tail
    for _ in range(_ROUNDS):
        late = blurred(light, tail)
        ratio = counts / (blurred(light, core) + kept * late + floor)
        light = light * blurred(ratio, (core + kept * tail).conj()) / (core + kept * tail).real[:, :1]
        weight = late / (late + floor) + 1e-6
        mean_ratio = ((weight * (ratio + 0.1).log()).sum(1, True) / weight.sum(1, True)).exp()
        kept = (kept * mean_ratio).clamp(0.05, 1)
    return light


def _believed(light: Tensor, counts: Tensor, floor: Tensor) -> Tensor:
    """`light`, where a narrow or a wide box of it stands out of the rest."""
    heights = []
    for cells in (3, 11):
        own, seen, level = (cells * _smooth(x, cells) for x in (light, counts, floor))
        rest = torch.maximum(seen - own, level)
        heights.append(own / ((rest + 0.3 * own + 0.5).sqrt() + _MISFIT * (rest - 0.7 * level)))
    return light * torch.sigmoid(2.5 * (torch.maximum(*heights) - _SHOWS))


def _hinted(tof: Tensor, presence: Tensor, times: Tensor) -> Tensor:
    """(P, cells): where the filter's ranges put a zone's surfaces, and the slopes towards the next zones'."""
    says = around(presence + 1e-3) * tof.new_tensor([0.4, 1, 0.4, 1, 4, 1, 0.4, 1, 0.4])
    own, theirs = tof.reshape(-1, 1, 1), around(tof).reshape(-1, 9, 1)
    step = (theirs - own) / 4
    slope = torch.sigmoid(4 - 40 * step.abs() / (own + 10))  # a larger step is an edge
    middle, width = torch.lerp(theirs, own + step, slope), 1 + 0.6 * slope * step.abs()
    bumps = (-0.5 * ((times - middle) / width).square().clamp(max=50)).exp() / width
    return (says.reshape(-1, 9, 1) * bumps).sum(1)


def _summed_to(values: Tensor, places: Tensor) -> Tensor:
    """The sum of each row of `values` up to its `places`, which are in cells."""
    places = (places + 0.5).clamp(0, values.shape[1])
    cell = places.detach().long().clamp(max=values.shape[1] - 1)
    return values.cumsum(1).gather(1, cell) - (cell + 1 - places) * values.gather(1, cell)


def _quantiles(density: Tensor) -> Tensor:
    """(P, SLICES) in cells. Each lies where there is light, and never in a gap."""
    total = density.cumsum(1)
    wanted = (torch.arange(SLICES, device=total.device).to(total) + 0.5) / SLICES * total[:, -1:]
    cell = torch.searchsorted(total.detach(), wanted.detach()).clamp(max=total.shape[1] - 1)
    return cell + 0.5 - ((total.gather(1, cell) - wanted) / density.gather(1, cell)).clamp(0, 1)


def _shares(values: Tensor) -> Tensor:
    return values / values.sum(1, keepdim=True)


def slices_of(state: PyramidState, sensor: Sensor, maps: dict[str, Tensor], zero: float) -> Slices:
    """Of a settled `state`. `maps` are its filter's `tof`, `std`, `presence` and `absence`, as (B, H, W)."""
    shape, (counts, frames) = tuple(maps["tof"].shape), _steady(state, sensor)
    told = 0.0 if sensor.clutter is None else sensor.clutter.expand(*shape, -1).flatten(0, 2) * frames
    ambient = _floor((counts - told).relu())
    floor, times = ambient + told, torch.arange(sensor.cells, device=counts.device).to(counts) * sensor.cell
    light = _deconvolved(counts, floor, sensor, shape)
    believed = _believed(light, counts, floor + told) * (times > zero - 2)

    # Faint surfaces get more slices than their share, and faint zones lean on the filter's beliefs.
    total = believed.sum(1, keepdim=True)
    own = total / (total + _ENOUGH + 3 * floor.mean(1, keepdim=True).sqrt())
    area = _shares(believed * (times - zero).clamp(min=NEAREST) ** 2 + 1e-12)
    hinted = _shares(_hinted(maps["tof"], maps["presence"], times) + 1e-9)
    density = torch.lerp(hinted, _shares((area + 2e-3) ** 0.6 - 2e-3**0.6 + 1e-9), 0.9 * own)
    place = _quantiles(density)
    gap, middle = place.diff(dim=1), (place[:, 1:] + place[:, :-1]) / 2

    between = _summed_to(density, middle + gap / 5) - _summed_to(density, middle - gap / 5)
    empty = (1 - 9 * SLICES * between).relu()  # an even slope has 0.4 / SLICES there
    steps = empty * (gap * sensor.cell / 3).square().clamp(max=9)
    reach = torch.minimum(gap / 2, torch.lerp(gap / 2, 0 * gap + _REACH / sensor.cell, empty))
    low = place - functional.pad(reach, (1, 0), value=_REACH / sensor.cell)
    high = place + functional.pad(reach, (0, 1), value=_REACH / sensor.cell)
    returns, sure, rest = (
        (_summed_to(x, high) - _summed_to(x, low)).relu() for x in (light, believed, floor + 0 * light)
    )
    noise = (rest + 0.3).sqrt() + 2e-3 * total / SLICES

    tof, found = place * sensor.cell, {name: x.reshape(-1, 1) for name, x in maps.items()}
    distance = (tof - zero).clamp(min=NEAREST)
    shine = (sure + 0.1 * noise) * distance**2 / frames
    whole = shine.sum(1).log().view(shape)
    usual = around(whole).sum(3) / around(torch.ones_like(whole)).sum(3)
    of_slice = [
        (SLICES * _shares(shine)).log().clamp(min=-6) / 2,
        (returns / noise).log1p().clamp(max=5) / 2,
        sure / (returns + 1e-3),
        (high - low + 0.1).log(),
        functional.pad(steps, (1, 0), value=9).log1p(),
        functional.pad(steps, (0, 1), value=9).log1p(),
        ((tof - found["tof"]) / (2 + 0.03 * distance)).abs().log1p(),
        (distance / distance.mean(1, keepdim=True)).log(),
    ]
    of_zone = [
        own,
        found["presence"],
        found["absence"],
        found["std"].log1p(),
        (whole - usual).view(-1, 1).tanh(),
    ]
    is_sky = (torch.arange(SLICES + 1, device=tof.device) == SLICES).to(tof)
    traits = [functional.pad(x, (0, 1)) for x in of_slice] + of_zone + [is_sky]
    fields = (
        functional.pad(tof, (0, 1), value=3 * sensor.period),
        functional.pad(distance, (0, 1), value=3 * sensor.period),
        functional.pad(returns, (0, 1)),
        functional.pad(noise, (0, 1), value=1.0),
        functional.pad(shine, (0, 1)),
        functional.pad(steps, (1, 1)).cumsum(1),
        torch.stack(torch.broadcast_tensors(*traits), 2),
        (ambient / frames).mean(1),
    )
    return Slices(*(x.unflatten(0, shape) for x in fields))
