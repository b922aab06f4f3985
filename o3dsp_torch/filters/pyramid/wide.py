"""Wide returns: a slope spreads a pixel's photons over many pulse widths, where a matched filter misses them.

The background's own shape takes in a whole scene of them. So a box is compared with the counts ahead of it.
"""

import torch
from torch import Tensor
from torch.nn import functional

from .pyramid import Pyramid, root
from .state import Sensor

BLOCK = 4  # cells. A box is two blocks, or about ten pulse widths, and box j starts at block j
AHEAD = 8  # blocks that show the level before a box. They end one block short of it
EVEN = 0.5  # blocks for which an even background counts beside those
_PLAIN = 2.0  # the height, at two standard deviations each, from which the first box is offered
_KNOWN = 6.0  # pulse widths within which a credible candidate makes an offer needless
_MOST_VOTES = 3.0


def boxes_in(cells: int) -> int:
    return max(-(-cells // BLOCK) - 1, 1)


def box_at(place: Tensor, sensor: Sensor) -> Tensor:
    """The box whose middle is nearest."""
    box = place.detach() * (1 / (BLOCK * sensor.cell)) - (0.5 - 0.5 / BLOCK)
    return box.clamp(0, boxes_in(sensor.cells) - 1).long()


def wide(pyramid: Pyramid, sensor: Sensor) -> tuple[Tensor, Tensor]:
    """The height (P, boxes, L) of each box of a pixel's own counts, and the highest over its memories."""
    pixels, boxes = len(pyramid.rows), boxes_in(sensor.cells)

    def blocks(table: Tensor) -> Tensor:
        padded = functional.pad(table[:pixels, :-1], (0, 0, 0, BLOCK * (boxes + 1) - sensor.cells))
        return padded.unflatten(1, (-1, BLOCK)).sum(2)

    seen = blocks(pyramid.counts)
    told = 0 * seen if pyramid.clutter is None else blocks(pyramid.clutter) * pyramid.exposure[:, :1]
    scene = (seen - told).relu()
    ahead = functional.pad(scene, (0, 0, AHEAD + 1, 0)).unfold(1, AHEAD, 1)[:, :boxes].sum(3)
    count = (torch.arange(boxes, device=seen.device).to(seen) - 1).clamp(0, AHEAD).unsqueeze(1)
    level = (ahead + EVEN * scene.sum(1, keepdim=True) * (BLOCK / sensor.cells)) / (count + EVEN)
    heights = root(seen[:, :-1] + seen[:, 1:]) - root(2 * level + told[:, :-1] + told[:, 1:])
    return heights, heights.detach().amax(2)


@torch.no_grad()
def wide_offers(highest: Tensor, tof: Tensor, beliefs: Tensor, sensor: Sensor) -> tuple[Tensor, Tensor]:
    """The places and votes (P, 2) of each pixel's highest box, and of its first plain one.

    A direct return comes before its bounces, which may be far brighter. `tof` are the first pass's.
    """
    padded = functional.pad(highest, (1, 1), value=-1.0)
    is_peak = (highest > _PLAIN) & (highest >= padded[:, 2:])
    order = torch.arange(highest.shape[1], 0, -1, device=tof.device, dtype=tof.dtype)
    box = torch.stack([highest.argmax(1), (is_peak * order).argmax(1)], 1)
    before, height, after = (padded.gather(1, box + k) for k in range(3))
    between = (0.5 * (before - after) / (before + after - 2 * height).clamp(max=-1e-3)).clamp(-0.5, 0.5)
    place = ((box + 1 + between) * BLOCK - 0.5) * sensor.cell
    known = (((place.unsqueeze(2) - tof.unsqueeze(1)).abs() < _KNOWN) * beliefs[:, None, :, 1]).amax(2)
    is_new = torch.stack([height[:, 0] > 0, is_peak.any(1) & (box[:, 1] < box[:, 0])], 1)
    return place, (0.5 * height**2).clamp(max=_MOST_VOTES) * (1 - known) * is_new
