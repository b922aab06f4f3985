"""A state as experts: each memory, summed over 1, 3x3, 6x6 and 12x12 pixels, against its background."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from .background import floors_of, running_median
from .neighbours import Neighbours, mean_around
from .state import PyramidState, Sensor, as_volume, shape_of

SCALES = 4
BLOCKS = (1, 1, 2, 4)  # pixels a side that share a histogram. All scales but the first sum 3x3 blocks
SIDE_TAP = 0.6  # of the matched filter, whose middle tap is 1
PEAK_CAUGHT = 0.74  # the share of a pulse that it takes in
DIRTY = 1.2  # how much more clutter than was told is still no surface
_SHOWS_FLOOR = 1500  # photons in each cell of a region
_SHOWS_BACKGROUND = 20  # photons at which a histogram's own background counts as much as its region's
_HOT = 0.6  # the log of a pixel's light over that around it, from which it is weighted down
_FAINT = 0.7  # the height of a peak that gets a sixteenth of a full vote
SUPERSEDED = 0.2  # how much the best of the memory before takes from a memory's votes
STRAY = (0.3, 1.4)  # a peak gets no vote under both this share of the longest memory's best and this height
ROOT_FLOOR = 0.02  # photons; keeps the slope of a square root finite


class Pyramid(NamedTuple):
    """The histograms of all scales are the rows of one table. P counts the pixels of the whole batch."""

    shape: tuple[int, ...]  # (B, H, W)
    around: Neighbours
    counts: Tensor  # (rows, cells + 1, L); the last cell holds the exposure
    clutter: Tensor | None  # (rows, cells + 1, 1): photons a frame
    rows: Tensor  # (P, SCALES): where each pixel finds its histogram at each scale
    floors: Tensor  # (regions, cells, 2): the background's shape, sharp and smooth, with a sum of 1
    region: Tensor  # (P,): each pixel's row of `floors`. A region is a row of the last scale
    background_share: Tensor  # (P,) of the photons around
    totals: Tensor  # (P, SCALES, 4, L): the next four, which are its views
    photons: Tensor
    exposure: Tensor
    background: Tensor  # photons of neither clutter nor the strongest peak
    best: Tensor  # the strongest peak's `root` over the background's
    age: Tensor  # (P, L): the mean age of a memory's frames
    bin_width: Tensor  # (P,)
    votes: Tensor  # (rows, cells): how much a row's memories like each cell
    settled: Tensor | None = None  # the `tally` of the pixels that the counts have answered


def root(photons: Tensor) -> Tensor:
    """Poisson counts with a constant noise: a difference of 1 is two standard deviations."""
    return (photons + ROOT_FLOOR).sqrt()


def earlier(values: Tensor, dim: int = -1, first: float = 0.0) -> Tensor:
    """Each entry's predecessor along `dim`, which counts from the end."""
    return functional.pad(values, (0, 0) * (-1 - dim) + (1, -1), value=first)


def pooled(volume: Tensor, weight: Tensor) -> Tensor:
    """`volume` (B, H, W, C, L) at all scales, as (rows, C, L). `weight` is each pixel's in the sums."""
    blocks, scales = volume.flatten(3) * weight, [volume]
    for scale in range(1, SCALES):
        if scale > 1:
            even = functional.pad(blocks, (0, 0, 0, blocks.shape[2] % 2, 0, blocks.shape[1] % 2))
            blocks = even.unflatten(1, (-1, 2)).sum(2).unflatten(2, (-1, 2)).sum(3)
        scales.append(mean_around(blocks, 3, inside=False))
    return torch.cat([x.reshape(-1, *volume.shape[3:]) for x in scales])


def pooling_weight(photons: Tensor) -> Tensor:
    """(B, H, W, 1): less for a pixel far brighter than those around, since a hot one would drown them."""
    level = (photons.unsqueeze(-1) + 4).log()
    # The 9 turns a block's mean into its sum.
    return 9 * (mean_around(level, 5) - level + _HOT).clamp(max=0).exp()


def grids(shape: tuple[int, ...]) -> list[tuple[int, int, int]]:
    """How many histograms each scale has, as (B, down, across)."""
    return [(shape[0], -(-shape[1] // block), -(-shape[2] // block)) for block in BLOCKS]


def rows_of(shape: tuple[int, ...], device: torch.device) -> tuple[Tensor, Tensor, int]:
    """`Pyramid.rows`, the region of each row, and the first row of the last scale."""
    sizes, rows = [batch * down * across for batch, down, across in grids(shape)], []
    numbers = torch.arange(sum(sizes), device=device).split(sizes)
    for number, (batch, down, across), block in zip(numbers, grids(shape), BLOCKS, strict=True):
        number = number.view(batch, down, 1, across, 1).expand(-1, -1, block, -1, block).contiguous()
        rows.append(number.view(batch, down * block, across * block)[:, : shape[1], : shape[2]])
    table, first = torch.stack(rows, -1).view(-1, SCALES), sum(sizes[:-1])
    return table, table.new_empty(sum(sizes)).index_put_((table,), table[:, -1:] - first), first


def matched(counts: Tensor) -> Tensor:
    """The matched filter along the cells of `counts` (rows, cells, L)."""
    padded = functional.pad(counts, (0, 0, 1, 1))
    return counts + SIDE_TAP * (padded[:, 2:] + padded[:, :-2])


@torch.no_grad()
def experts(
    table: Tensor, floor: Tensor, share: Tensor, region: Tensor, clutter: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Each row's photons, exposure, background and best peak as (rows, 4, L), and its votes.

    `floor` (regions, cells, 1) is the matched filter's response to one photon of background.
    """
    counts, exposure = table[:, :-1], table[:, -1:]
    scene = photons = counts.sum(1, keepdim=True)
    if clutter is not None:
        scene = torch.maximum(photons - exposure * clutter[:, :-1].sum(1, keepdim=True), 0.05 * photons)
    usual = scene * share.index_select(0, region)
    expected, seen = usual * floor.index_select(0, region), matched(counts)
    if clutter is not None:
        expected = expected + DIRTY * exposure * matched(clutter[:, :-1])

    # The region's share of background counts until a histogram has the photons to show its own.
    excess = (seen - expected).amax(1, keepdim=True).relu()
    own = torch.maximum(scene - excess / PEAK_CAUGHT, 0.5 * usual)
    background = torch.lerp(usual, own, scene / (scene + _SHOWS_BACKGROUND))

    # An expert votes in proportion to its own best, so one with many photons cannot silence the rest.
    # It has less say if the memory before it was enough, since it lags behind a surface that moves.
    # Beside a clear peak, a stray photon or two are not worth a look.
    height = (root(seen) - root(expected)).relu()
    best = height.amax(1, keepdim=True)
    stray = (STRAY[0] * best[..., -1:]).clamp(max=STRAY[1])
    votes = (height * (height > stray) / (best + SUPERSEDED * earlier(best) + _FAINT)).amax(2) ** 4
    return torch.cat([photons, exposure, background, best], 1), votes


def table_of(state: PyramidState) -> tuple[Tensor, Tensor]:
    """`Pyramid.counts` of a state with nothing pending, and the weight with which it was `pooled`."""
    (memories, cells), shape = state.counts.shape[-4:-2], shape_of(state)
    volume = as_volume(state.counts).reshape(*shape, cells, memories)
    frames = (state.exposure.movedim(-3, -1) + 1e-9).reshape(*shape, 1, memories)
    weight = pooling_weight(volume.detach()[..., -1].sum(-1))
    return pooled(torch.cat([volume, frames], -2), weight), weight


def build(state: PyramidState, sensor: Sensor, asked: Tensor | None = None) -> Pyramid:
    """Of a state with nothing pending. The pixels that are `asked` (P,) hear only each other."""
    (table, weight), shape = table_of(state), shape_of(state)
    around, layout = Neighbours(shape, table.device), rows_of(shape, table.device)
    around = around if asked is None else around.among(asked)
    return assembled(table, weight, state, sensor, around, layout, running_median, experts)


def assembled(
    table: Tensor,
    weight: Tensor,
    state: PyramidState,
    sensor: Sensor,
    around: Neighbours,
    layout: tuple[Tensor, Tensor, int],
    median_of: Callable[[Tensor], Tensor],
    experts: Callable[..., tuple[Tensor, Tensor]],
) -> Pyramid:
    """From the `table` of counts that were `pooled` with this `weight`, and its `rows_of`."""
    shape, memories, (rows, region, first) = tuple(weight.shape[:3]), table.shape[2], layout
    clutter, frames, wide = None, table.detach()[: len(rows), -1], table.detach()[first:]
    # The floor comes from the shortest memory that shows it well. A longer one holds what has since moved.
    enough = (wide[:, :-1, :-1].sum(1, keepdim=True) < _SHOWS_FLOOR * sensor.cells).sum(2, keepdim=True)
    scene, exposure = wide.gather(2, enough.expand(-1, wide.shape[1], -1)).squeeze(2).split(sensor.cells, 1)
    if sensor.clutter is not None:
        told = frames[:, -1].view(*shape, 1, 1) * functional.pad(sensor.clutter, (0, 1)).unsqueeze(-1)
        clutter = pooled(told, weight) / table.detach()[:, -1:, -1:]
        scene = (scene - clutter[first:, :-1, 0] * exposure).relu()
    floors = floors_of(scene, median_of)
    in_floor = floors[..., :1].sum(1, keepdim=True)
    floors, share = floors / in_floor, (in_floor / (scene.sum(1) + 1).view(-1, 1, 1)).clamp(max=1)
    totals, votes = experts(table, matched(floors[..., :1]), share, region, clutter)

    own_region = region[: len(rows)]
    totals = totals.index_select(0, rows.flatten()).view(-1, SCALES, 4, memories)
    photons, exposure, background, best = totals.unbind(2)
    return Pyramid(
        shape,
        around,
        table,
        clutter,
        rows,
        floors,
        own_region,
        share.flatten().index_select(0, own_region),
        totals,
        photons,
        exposure,
        background,
        best,
        state.age.movedim(-3, -1).reshape(-1, memories) / frames,
        state.bin_width.flatten(),
        votes,
    )
