"""Slopes: the plane that the first pass found around each pixel, and the photons that lie along it.

Pooling at equal range smears a floor, which can recede by ten pulse widths from one pixel to the next.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from .evidence import TAPS, WINDOW, bell, first_tap, squashed
from .neighbours import Neighbours, rises, rows_at
from .present import Present
from .proposals import Candidates
from .pyramid import Pyramid, root
from .state import Sensor
from .wide import box_at

SLOPED, SLOPE_CONTEXT = 11, 4  # the traits that slopes add at each memory, and the context
WIDEST_WINDOW = 3.5  # pulse widths: the largest standard deviation that the taps hold
_KNEE = 4.0  # pulse widths a pixel. Slopes are counted in bins of 1 below it, which grow in proportion above
_BINS = 13  # to each side of a level surface; the last lies at 50 pulse widths a pixel
_LEVEL_VOTES = 0.004  # pairs of sure pixels a pixel that are granted to no slope, which noise must outvote
_LEVEL = 0.15  # pulse widths a pixel that are taken off each slope, as noise
_APART = 3.0  # pulse widths between two surfaces


class Slopes(NamedTuple):
    slope: Tensor  # (P, 2): pulse widths a pixel, down and across
    agreement: Tensor  # (P,): the share of the pairs around that have this slope
    nearest: Tensor  # (P,): the range of the surface that has it


@torch.no_grad()
def slopes_of(tof: Tensor, beliefs: Tensor, around: Neighbours) -> Slopes:
    """The commonest step in range between pixels nearby, from the first pass's `tof` and `beliefs`.

    It is the nearest credible surface's, since what lies behind a glossy floor is only its reflection.
    """
    strongest, real = beliefs.unbind(2)
    rank = torch.where(real > 0.5, -tof, strongest - tof.amax(1, keepdim=True) - 2)
    which = rank.argmax(1, keepdim=True)
    nearest, belief = tof.gather(1, which)[:, 0], torch.maximum(strongest, real).gather(1, which)[:, 0]

    def pairs(values: Tensor) -> Tensor:
        """(P, 2, 4): down and across, of those one and two pixels ahead and behind."""
        return torch.stack([torch.cat([*values[:2, :, k : k + 2]], 1) for k in (4, 0)], 1)

    steps = pairs(around.rings(nearest, 2) - nearest.unsqueeze(1)) / pairs(
        rises(tof.new_ones(len(tof), 2), 2)
    )
    weights = pairs(around.rings(belief, 2).masked_fill(around.outside[:2], 0)) * belief[:, None, None] / 4
    place = (_KNEE * torch.asinh(steps / _KNEE)).clamp(-float(_BINS), _BINS - 1e-3) + _BINS
    later, low = place - place.floor(), place.long()
    votes = tof.new_zeros(len(tof), 2, 2 * _BINS + 1)
    votes = votes.scatter_add(2, low, weights * (1 - later)).scatter_add(2, low + 1, weights * later)

    near = around.summed(votes.flatten(1), 1) / 9
    votes = (near + around.summed(near, 2) / 25).view(votes.shape)
    bins = torch.arange(-_BINS, _BINS + 1, dtype=tof.dtype, device=tof.device)
    votes = votes + _LEVEL_VOTES * (bins == 0).to(votes)
    inner = votes[..., :-2] + 1.2 * votes[..., 1:-1] + votes[..., 2:]
    three = inner.argmax(2, keepdim=True) + torch.arange(3, device=tof.device)
    mode = votes.gather(2, three)
    middle = (mode * (three - _BINS)).sum(2) / mode.sum(2) / _KNEE
    slope = functional.softshrink(_KNEE * (middle.exp() - (-middle).exp()) / 2, _LEVEL)
    return Slopes(slope, (mode.sum(2) / votes.sum(2)).mean(1), nearest)


def slope_context(slopes: Slopes, place: Tensor, tof: Tensor, beliefs: Tensor) -> Tensor:
    """(P, K, SLOPE_CONTEXT): how steep and plain the slope is, and what lies before and behind `place`."""
    steepness, agreement = slopes.slope.norm(dim=1, keepdim=True), slopes.agreement.unsqueeze(1)
    hidden = (place - slopes.nearest.unsqueeze(1) - _APART).relu()
    farther = ((tof.unsqueeze(1) > place.unsqueeze(2) + _APART) * beliefs[:, None, :, 1]).sum(2)
    return torch.stack(torch.broadcast_tensors(steepness, 3 * agreement, hidden / 4, 3 * farther), 2).log1p()


def window_variance(slope: Tensor) -> Tensor:
    """(P,): a pixel that has an area spreads a sloping surface's returns evenly over its range."""
    return (WINDOW**2 + slope.square().sum(1) / 12).clamp(max=WIDEST_WINDOW**2)


def sloped(
    pyramid: Pyramid, candidates: Candidates, slope: Tensor, around: Neighbours, sensor: Sensor, boxes: Tensor
) -> Tensor:
    """(P, K, L, SLOPED): what the pixel and two rings around it hold where each candidate's plane lies.

    `boxes` are the heights that `wide` gave.
    """
    present = Present(candidates.absent)
    pixel = present.pixels(torch.cat([around.number, *around.index[:2]], 1))  # (P, 17)
    inside = present.pixels(functional.pad(~torch.cat([*around.outside[:2]], 1), (1, 0), value=True))
    slope = present.pixels(slope)
    rise = functional.pad(torch.cat([*rises(slope, 2)], 1), (1, 0))
    place = present.candidates(candidates.place).unsqueeze(2) + rise.unsqueeze(1)
    cells = first_tap(place, sensor).unsqueeze(3) + torch.arange(min(TAPS, sensor.cells), device=pixel.device)
    early = place.unsqueeze(3) - cells.to(place) * sensor.cell
    window = bell(early, window_variance(slope)[:, None, None, None]) * inside[:, None, :, None]
    windows = torch.stack([window, window * early], 3)  # (P, K, 17, 2, taps)

    def summed(table: Tensor, rows: Tensor) -> Tensor:
        index = rows[:, None, :, None] * table.shape[1] + cells
        return windows @ rows_at(table.flatten(0, 1), index)

    shape = summed(pyramid.floors[..., :1], rows_at(pyramid.region, pixel))
    due = shape * rows_at(pyramid.background[:, 0], pixel)[:, None, :, None]
    if pyramid.clutter is not None:
        due = due + summed(pyramid.clutter, pixel) * rows_at(pyramid.exposure[:, 0], pixel)[:, None, :, None]
    seen, moment = summed(pyramid.counts, pixel).unbind(3)  # (P, K, 17, L)
    due, moment = due[:, :, :, 0], moment - due[:, :, :, 1]

    def height(part: slice) -> Tensor:
        return root(seen[:, :, part].sum(2)) - root(due[:, :, part].sum(2))

    def lean(part: slice) -> Tensor:
        photons, expected = seen[:, :, part].sum(2), due[:, :, part].sum(2)
        return moment[:, :, part].sum(2) / ((photons - expected).clamp(min=0.7) + 2 * root(expected))

    # Each neighbour has a bounded say here, so one that is bright cannot speak for all.
    each = root(seen[:, :, 1:]) - root(due[:, :, 1:])
    support = (each / (1 + each.abs())).sum(2) / 4
    own, adjacent, farther, whole = slice(1), slice(1, 9), slice(9, 17), slice(17)
    traits = [height(adjacent), height(farther), height(own), support, lean(own), lean(whole)]

    def box(rows: Tensor, which: Tensor) -> Tensor:
        index = rows * boxes.shape[1] + which.clamp(0, boxes.shape[1] - 1)
        return rows_at(boxes.flatten(0, 1), index)

    nearest = box_at(place, sensor)
    each = box(pixel.unsqueeze(1), nearest) * inside[:, None, :, None]
    traits += [each[:, :, 0], each[:, :, adjacent].sum(2) / 3, each[:, :, farther].sum(2) / 3]
    traits += [box(pixel[:, :1], nearest[:, :, 0] + side) for side in (-2, 2)]
    return present.among_all(squashed(torch.stack(traits, 3)))
