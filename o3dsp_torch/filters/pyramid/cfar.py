"""Where a pixel's own histogram first stands over its floor, at a constant false-alarm rate (CFAR).

Every box of three cells is held against the cells ahead of it and behind it, in every memory. So are boxes
of merged cells, for a return that a slope has widened. Times are in pulse widths.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ..backends import can_peek, is_exporting, is_traced
from .neighbours import rows_at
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
_LAST = 2**30  # after every box in `order`
_SLAB = {True: 2**19, False: 2**23}  # counts that are tested at once, on a CPU and elsewhere

Finder = Callable[[int], Tensor]  # (N, L): what lies so many boxes after each of N


class Histograms(NamedTuple):
    """Each pixel's own photons. P counts the pixels of the whole batch, and L the memories."""

    shape: tuple[int, ...]  # (B, H, W)
    counts: Tensor  # (P, cells, L)
    exposure: Tensor  # (P, L)
    bin_width: Tensor  # (P,)
    unseen: Tensor  # (P,)
    rows: Tensor | None = None  # of `counts`, if the other fields have only some pixels

    def only(self, rows: Tensor) -> "Histograms":
        return Histograms._make([*self[:2], *(x.index_select(0, rows) for x in self[2:5]), rows])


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
    parts = [counts]
    for _ in MERGED[1:]:
        whole = functional.pad(parts[-1], (0, 0, 0, -parts[-1].shape[1] % 3)).unflatten(1, (-1, 3))
        parts.append(whole[:, :, 0] + whole[:, :, 1] + whole[:, :, 2])
    gap = counts.new_zeros(counts.shape[0], GAP, counts.shape[2])
    return torch.cat([x for part in parts for x in (part, gap)], 1)


def layout(cells: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """For each box of `levels`: the histogram's cell at which its middle cell starts, and how many merge."""
    sizes = [size + GAP for size in level_sizes(cells)]
    merged = [torch.full((size,), x, device=device) for x, size in zip(MERGED, sizes, strict=True)]
    return torch.cat([torch.arange(len(x), device=device) * x for x in merged]), torch.cat(merged)


def block_edges(blocks: Tensor, sensor: Sensor) -> Tensor:
    """In cells, of the `blocks` (P, blocks) of the last level. The period cuts the outer two short."""
    starts = torch.arange(blocks.shape[1] + 1, device=blocks.device).to(blocks) * MERGED[-1]
    return (starts - 0.5).clamp(0, sensor.cells - 1)


def boxes(counts: Tensor) -> Tensor:
    padded = functional.pad(counts, (0, 0, 1, 1))
    return padded[:, :-2] + counts + padded[:, 2:]


def _finder(table: Tensor, items: Tensor | None) -> Finder:
    """In `table` (P, boxes, L), for `items` of all pixels' boxes, or for all. Gaps keep pixels apart."""
    padded, count = functional.pad(table.flatten(0, 1), (0, 0, GAP, GAP)), table.shape[0] * table.shape[1]
    if items is None:
        return lambda later: padded[GAP + later : GAP + later + count]
    return lambda later: padded.index_select(0, items + (GAP + later))


def _ahead(near: Finder) -> Tensor:
    first, second, third = (near(-cells) for cells in REFERENCES)
    return (first + second + third) / 3


def _references(near: Finder) -> Tensor:
    """The mean of the boxes ahead, and the larger of that and the least behind, where a wall may lie."""
    ahead, behind = _ahead(near), torch.stack([FALL**k * near(x) for k, x in enumerate(REFERENCES)]).amin(0)
    return torch.stack([ahead, torch.maximum(ahead, behind)])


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
    references = _references(_finder(seen, None)).view(2, *seen.shape)
    ratios = (RIPPLE * seen / (references + 1e-300)).amax((1, 3)).clamp(RIPPLE, USELESS)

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


def _screened(seen: Tensor, scene: Tensor, detector: Detector) -> Tensor:
    """The few boxes that may be significant, counted through all pixels'. No dispersion is under a half."""
    ratio, noise = detector.allowances.view(2, 2, -1).amin(1).repeat_interleave(seen.shape[2], 1)
    floor = ratio * _ahead(_finder(scene, None)).view(len(seen), -1)
    margin = seen.flatten(1).sqrt() - floor.sqrt() - 0.7 * detector.sigmas * noise
    flags = margin.view(-1, seen.shape[2]).amax(1) > 0
    return functional.pad(flags[1:], (1, 0), value=True).nonzero()[:, 0]  # one at least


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
    sensor, table = detector.sensor, levels(counts)
    every, (pixels, length, memories) = boxes(table), table.shape
    glints = None if told is None else told * exposure.unsqueeze(1)
    scene = every if glints is None else (every - glints / DIRTY).relu()
    # A GPU judges all boxes, since it would have to wait for a choice of them.
    items = _screened(every, scene, detector) if can_peek(counts) or is_exporting() else None
    item = torch.arange(pixels * length, device=counts.device) if items is None else items
    pixel, box = item // length, item % length
    first, merged, rank = (
        x.index_select(0, box) for x in (*layout(sensor.cells, counts.device), order(detector))
    )

    def as_table(values: Tensor, elsewhere: int = 0) -> Tensor:
        if items is not None:
            whole = values.new_full((pixels * length, values.shape[1]), elsewhere)
            values = whole.index_copy(0, items, values)
        return values.view(pixels, length, -1)

    seen, exposure = (near := _finder(every, items))(0), exposure.index_select(0, pixel)
    feet = torch.arange(detector.precursor.shape[0], device=box.device).unsqueeze(1) + NEAREST_PRECURSOR
    later = rows_at(every.flatten(0, 1), item + torch.minimum(feet, sensor.cells + FLANK - box).clamp(min=0))
    known = (detector.precursor.view(-1, 1, 1) * later).amax(0) * (merged == 1).unsqueeze(1)
    if glints is not None:
        known = known + DIRTY * _finder(glints, items)(0)

    ratios, noise = detector.allowances.index_select(1, box).view(2, 2, -1, 1)
    references = _references(near if glints is None else _finder(scene, items))
    floors = (ratios * references).masked_fill(ratios >= USELESS, 1e30)
    spread = dispersion(exposure, sensor.memories)
    noise = noise * spread.sqrt()
    height = ((seen.sqrt() - (floors + known).sqrt()) / noise).amax(0)
    floor, significant = floors.amin(0), height > detector.sigmas
    lacking = (
        _deficit(seen, floor + known, exposure, CORRELATED * noise.amin(0), anscombe(spread)) * significant
    )
    # A longer memory holds the same photons among more frames, so it would be the last to let go.
    gone = significant & ((lacking > gone_at(height)) | ((lacking > GONE[1]).long().cumsum(1) > 0))

    # Alone, the boxes on the flank of one that has gone cannot tell, and nor can the merged ones over it.
    left, sides = as_table(gone.to(seen)), range(-FLANK, FLANK + 1)
    flanks, have_gone = (torch.stack([x(side) for side in sides]) for x in (near, _finder(left, items)))
    on_flank = flanks.masked_fill(have_gone == 0, -1).amax(0) >= flanks.amax(0)
    so_far = functional.pad(left[:, : sensor.cells], (0, 0, 1, 0)).cumsum(1).flatten(0, 1)
    start, end = (pixel * (sensor.cells + 1) + (first + k * merged).clamp(0, sensor.cells) for k in (-1, 2))
    over = (so_far.index_select(0, end) > so_far.index_select(0, start)) & (merged > 1).unsqueeze(1)
    stands = (significant & ~gone & ~on_flank & ~over).any(1)

    rank, box = as_table(rank.masked_fill(~stands, _LAST).unsqueeze(1), _LAST)[..., 0].min(1)
    found, number = rank < _LAST, torch.ones_like(item).cumsum(0) - 1
    which = as_table(number.unsqueeze(1))[..., 0].gather(1, box.unsqueeze(1))[:, 0]
    seen, floor = (x.index_select(0, which) * found.unsqueeze(1) for x in ((seen - known).relu(), floor))
    vanished = (left.sum(1).cumsum(1) == 0).sum(1).masked_fill(found, memories)
    blocks = table[:, -GAP - level_sizes(sensor.cells)[-1] : -GAP].clone()
    return Detection(box.masked_fill(~found, -1), seen, floor, vanished, blocks)
