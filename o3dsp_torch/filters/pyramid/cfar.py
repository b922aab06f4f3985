"""Where a pixel's own histogram first stands over its floor, at a constant false-alarm rate (CFAR).

Every box of three cells is held against the cells ahead of it and behind it, in every memory. So are boxes
of merged cells, for a return that a slope has widened. Times are in pulse widths.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ..backends import is_traced
from .pyramid import DIRTY
from .state import Sensor

MERGED = (1, 3, 9)  # cells of the histogram in one of each level
BOX = 3  # cells
REFERENCES = (4, 7, 10)  # cells from a box to those that tell its floor, on each side
FALL = 1.6  # of the densest fog's floor, from one of those boxes to the next
GAP = 12  # empty cells after each level, so that no box refers to another level's
SHARED = 0.89  # a box's variance over its mean: a photon at its edge lies partly outside
CORRELATED = 0.85  # what is left of the noise between two memories, which share their newest photons
GONE = (2.0, 4.0, 1 / 3)  # the least and most sigmas of deficit that end a return, and their share of its own
FLANK = 3  # cells from a peak that hold its pulse
NEAREST_PRECURSOR = FLANK + 1  # cells ahead of a peak from which its foot is allowed for
RIPPLE = 1.1  # by which a timer's uneven bins may raise a box
_DENSEST_FOG = 8.0  # pulse widths in which the steepest floor falls by e. A steeper one is a return
_FAR = 2048  # cells from a floor's start, beyond which its allowance stays the same
USELESS = 1e3  # the allowance of a reference that says nothing of its box
_SLAB = {True: 2**16, False: 2**23}  # counts that are tested at once, on a CPU and elsewhere


class Histograms(NamedTuple):
    """Each pixel's own photons. P counts the pixels of the whole batch, and L the memories."""

    shape: tuple[int, ...]  # (B, H, W)
    counts: Tensor  # (P, cells, L)
    exposure: Tensor  # (P, L)
    bin_width: Tensor  # (P,)
    unseen: Tensor  # (P,)
    rows: Tensor | None = None  # of `counts`, if the other fields have only some pixels

    def only(self, rows: Tensor) -> "Histograms":
        return Histograms(self.shape, self.counts, *(x.index_select(0, rows) for x in self[2:5]), rows)


class Detector(NamedTuple):
    sensor: Sensor
    allowances: Tensor  # (4, boxes), from the function of that name
    precursor: Tensor  # from `fit.precursor`
    sigmas: float  # from `threshold`
    zero: float  # the time of zero range
    usual: float  # by calibration: a usual return's photons a frame times its range squared, or 0


class Detection(NamedTuple):
    box: Tensor  # (P,): the first significant one, counted through `levels`, or -1
    seen: Tensor  # (P, L): its photons, less the clutter and the foot of a later return
    floor: Tensor  # (P, L): the most that it would hold with no return
    vanished: Tensor  # (P,): where there is none, the first memory that holds a return which has left, or L
    blocks: Tensor  # (P, blocks, L): the last level


def threshold(false_alarms: float, sensor: Sensor) -> float:
    """The sigmas at which a pixel with no return reports one in that share of its read-outs."""
    tests = sum(level_sizes(sensor.cells)) * sensor.memories.shape[0]
    twice = -2 * math.log(false_alarms / tests)
    # The inverse of a normal's tail.
    return math.sqrt(twice - math.log(2 * math.pi * (twice - math.log(2 * math.pi * twice))))


def level_sizes(cells: int) -> list[int]:
    return [-(-cells // merged) for merged in MERGED]


def levels(counts: Tensor) -> Tensor:
    """`counts` (rows, cells, L) at each level, end to end, as (rows, boxes, L)."""
    cells, parts = counts.shape[1], []
    for merged, size in zip(MERGED, level_sizes(cells), strict=True):
        whole = functional.pad(counts, (0, 0, 0, size * merged - cells))
        parts.append(functional.pad(whole.unflatten(1, (size, merged)).sum(2), (0, 0, 0, GAP)))
    return torch.cat(parts, 1)


def layout(cells: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """For each box of `levels`: the histogram's cell at which its middle cell starts, and how many merge."""
    sizes = [size + GAP for size in level_sizes(cells)]
    merged = [torch.full((size,), x, device=device) for x, size in zip(MERGED, sizes, strict=True)]
    return torch.cat([torch.arange(len(x), device=device) * x for x in merged]), torch.cat(merged)


def shifted(values: Tensor, cells: int) -> Tensor:
    """What lies so many `cells` later along axis 1, or 0."""
    if cells > 0:
        return functional.pad(values, (0, 0, 0, cells))[:, cells:]
    return functional.pad(values, (0, 0, -cells, 0))[:, :cells]


def boxes(counts: Tensor) -> Tensor:
    return shifted(counts, -1) + counts + shifted(counts, 1)


def _references(seen: Tensor) -> tuple[Tensor, Tensor]:
    """The mean of the boxes ahead, and the larger of that and the least behind, where a wall may lie."""
    ahead = torch.stack([shifted(seen, -cells) for cells in REFERENCES]).mean(0)
    behind = torch.stack([FALL**k * shifted(seen, cells) for k, cells in enumerate(REFERENCES)]).amin(0)
    return ahead, torch.maximum(ahead, behind)


def allowances(sensor: Sensor, zero: float) -> Tensor:
    """(4, boxes): how far a box of mere floor may exceed each of its two references, and the tests' noise.

    The floors are even light, light that piles up, and fog of any depth. They start with the period or at
    zero range, later in a pixel whose times are corrected by a delay.
    """
    late, zero = max(0.0, -float(sensor.delay.min())), max(zero, 0.0)
    lags = torch.linspace(0, late, 1 + min(math.ceil(late), 16), dtype=torch.float64)
    starts = torch.cat([lags, lags + zero]).unique().view(-1, 1, 1)
    cells = min(sensor.cells, math.ceil((late + zero) / sensor.cell) + _FAR)
    edges = ((torch.arange(cells + 1) - 0.5) * sensor.cell).clamp(0.0, sensor.period)
    depths = torch.logspace(math.log10(_DENSEST_FOG), 4, 32, dtype=torch.float64).unsqueeze(1)
    way = (edges - starts).relu() / depths
    to_come = torch.cat([(-way).exp(), (1 + way) * (-way).exp()]).flatten(0, 1)
    seen = boxes(levels(-to_come.diff().unsqueeze(2)))
    ratios = (RIPPLE * seen / (torch.stack(_references(seen)) + 1e-300)).amax((1, 3)).clamp(RIPPLE, USELESS)

    sizes, parts = level_sizes(cells), []
    for part, size, whole in zip(
        ratios.float().split([x + GAP for x in sizes], 1), sizes, level_sizes(sensor.cells), strict=True
    ):
        part = (
            part[:, :size]
            if size == whole
            else functional.pad(part[:, : size - BOX], (0, whole - size + BOX), "replicate")
        )
        parts.append(functional.pad(part, (0, GAP), value=USELESS))
    ratios, (first, merged) = torch.cat(parts, 1), layout(sensor.cells, seen.device)
    pooled = torch.stack([torch.ones_like(first), first >= (REFERENCES[-1] + 1) * merged])
    return torch.cat([ratios, 0.5 * (SHARED + ratios / torch.where(pooled > 0, len(REFERENCES), 1)).sqrt()])


def dispersion(exposure: Tensor, memories: Tensor) -> Tensor:
    """The variance of a memory's counts over their mean. It halves as the photons fade."""
    return ((2 - exposure / memories) / (2 - 1 / memories)).clamp(0.5, 1.0)


def anscombe(dispersion: Tensor) -> Tensor:
    """Photons that make the root of a count as unlikely to fall short as a normal is. Few are often none."""
    return 2 * dispersion**3


def _deficit(seen: Tensor, floor: Tensor, exposure: Tensor, noise: Tensor, offset: Tensor) -> Tensor:
    """The most sigmas by which a shorter memory lacks the return that each holds. Memories come last."""
    rate, most = (seen - floor).relu() / exposure, torch.zeros_like(seen)
    found, memories = (seen + offset).sqrt(), torch.arange(seen.shape[-1], device=seen.device)
    for shorter in range(seen.shape[-1] - 1):
        own = slice(shorter, shorter + 1)
        due = (floor[..., own] + rate * exposure[..., own] + offset[..., own]).sqrt()
        most = torch.maximum(most, (due - found[..., own]) / noise[..., own] * (memories > shorter))
    return most


def gone_at(height: Tensor) -> Tensor:
    """The deficit that ends a return. A shorter memory has too few photons to say much of a faint one."""
    return (GONE[2] * height).clamp(GONE[0], GONE[1])


def order(detector: Detector) -> Tensor:
    """(boxes,): the least comes first. A merged box must end ahead of the foot of a finer box's return."""
    first, merged = layout(detector.sensor.cells, detector.precursor.device)
    foot = NEAREST_PRECURSOR + detector.precursor.shape[0]
    return (first + 2 * merged + foot * (merged > 1)) * (MERGED[-1] + 1) + merged


def told_boxes(own: Histograms, sensor: Sensor) -> Tensor | None:
    """The clutter's photons a frame, as (P or 1, boxes, 1)."""
    if sensor.clutter is None:
        return None
    told = boxes(levels(sensor.clutter.flatten(0, 1).unsqueeze(2)))
    return told if len(told) == 1 else told.repeat(own.shape[0], 1, 1)


def _part_of(gone: Tensor, seen: Tensor, cells: int) -> Tensor:
    """The boxes on the flank of one that has `gone`, and the merged ones over it. Alone, they cannot tell."""
    top, left = (
        functional.max_pool1d(x.mT, 2 * FLANK + 1, 1, FLANK).mT for x in (seen, seen.masked_fill(~gone, -1))
    )
    over = boxes(levels(gone[:, :cells].to(seen))) > 0
    return (left >= top) | (over & (layout(cells, seen.device)[1] > 1).unsqueeze(1))


@torch.no_grad()
def detect(own: Histograms, detector: Detector) -> Detection:
    pixels, told = own.counts.shape[0], told_boxes(own, detector.sensor)
    if is_traced():
        return _detect(own.counts, own.exposure, told, detector)
    rows = max(1, _SLAB[own.counts.is_cpu] * pixels // own.counts.numel())
    parts = own.counts.split(rows), own.exposure.split(rows)
    clutter = [None] * len(parts[0]) if told is None else told.expand(pixels, -1, -1).split(rows)
    found = [_detect(*part, detector) for part in zip(*parts, clutter, strict=True)]
    return Detection(*(torch.cat(field) for field in zip(*found, strict=True)))


def _detect(counts: Tensor, exposure: Tensor, told: Tensor | None, detector: Detector) -> Detection:
    sensor, table, exposure, device = detector.sensor, levels(counts), exposure.unsqueeze(1), counts.device
    scene = seen = boxes(table)
    feet = [share * shifted(seen, NEAREST_PRECURSOR + k) for k, share in enumerate(detector.precursor)]
    known = torch.stack(feet).amax(0) * (layout(sensor.cells, device)[1] == 1).unsqueeze(1)
    if told is not None:
        scene, known = (seen - told * exposure / DIRTY).relu(), known + DIRTY * told * exposure

    ratios, noise = detector.allowances.view(2, 2, 1, -1, 1)
    floors = (ratios * torch.stack(_references(scene))).masked_fill(ratios >= USELESS, 1e30)
    spread = dispersion(exposure, sensor.memories)
    noise = noise * spread.sqrt()
    height = ((seen.sqrt() - (floors + known).sqrt()) / noise).amax(0)
    floor, significant = floors.amin(0), height > detector.sigmas
    lacking = (
        _deficit(seen, floor + known, exposure, CORRELATED * noise.amin(0), anscombe(spread)) * significant
    )
    # A longer memory holds the same photons among more frames, so it would be the last to let go.
    gone = significant & ((lacking > gone_at(height)) | ((lacking > GONE[1]).long().cumsum(2) > 0))
    stands = (significant & ~gone & ~_part_of(gone, seen, sensor.cells)).any(2)

    ranks = order(detector)
    box = torch.where(stands, ranks, ranks.max() + 1).argmin(1)
    found, memories = stands.any(1), seen.shape[2]
    index = box.view(-1, 1, 1).expand(-1, 1, memories)
    seen, floor = (x.gather(1, index).squeeze(1) * found.unsqueeze(1) for x in ((seen - known).relu(), floor))
    vanished = (gone.any(1).long().cumsum(1) == 0).sum(1).masked_fill(found, memories)
    blocks = table[:, -GAP - level_sizes(sensor.cells)[-1] : -GAP].clone()
    return Detection(box.masked_fill(~found, -1), seen, floor, vanished, blocks)
