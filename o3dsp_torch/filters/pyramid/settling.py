"""Settle: where one pulse on an even floor explains all the counts around, it is the answer.

The tests look for anything that the networks could find there. Times are in pulse widths.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ..backends import can_peek
from .cfar import MERGED, Histograms, block_edges, dispersion
from .evidence import bell, spread_of
from .maps import Reading, arriving_in_frames
from .neighbours import mean_around, patches
from .obstacles import Counted
from .pyramid import root
from .significance import gathered, presence_of
from .state import PyramidState, Sensor

_FEWEST_PIXELS = 48**2  # in a smaller image it would save little, so the networks' finer answer is kept
_PLAIN, _NARROW = 20.0, 0.6  # the sigmas and the std of a return that may settle
_CORE = 4  # cells on each side of its peak that hold all its photons
_WINDOW = 3.0  # the variance of the window on it, over its own
_SIGMAS = 3.7  # by which counts may differ from what is due
_PATCHES = (8, 1), (1, 8), (4, 4), (12, 12)  # over which they are summed, to show what one pixel's cannot
_REACH = 2  # pixels over which ranges are smoothed, and doubt spreads
_RELIEF = 0.4  # of the noise's variance: relief that those pixels cannot tell from none
_NOWHERE = -1e3  # a range that no smoothing heeds
_FEW = 0.375  # photons that give the root of a small count a constant noise


class Settled(NamedTuple):
    where: Tensor  # (P,)
    reading: Reading  # which holds only there
    height: Tensor  # (P,): of the peak as `Pyramid.best` has it over 3x3 pixels, and 0 elsewhere

    def known(self, image: tuple[int, ...]) -> list[Tensor]:
        """What the networks hear of those pixels, as images."""
        return [self.reading.tof[:, 0].detach().view(image), self.height.view(image)]


class _Peak(NamedTuple):
    """A return's photons in a window on it."""

    photons: Tensor  # (P, L)
    lean: Tensor  # (P, L): their first moment
    scatter: Tensor  # (P, 1): its variance in the longest memory, for whole photons


def _fitting(
    plain: Tensor, misfit: Callable[..., Tensor], sizes: Sequence[tuple[int, int]], *tables: Tensor
) -> Tensor:
    """`plain` (B, H, W), less the patches in which the `tables` (P, C) of its pixels sum to a `misfit`."""
    for size in sizes:
        patch, count = patches(plain.shape, *size, plain.device)
        patch, count = (patch + 1) * plain.flatten(), count + 1  # patch 0 takes all other pixels
        sums = (
            x.new_zeros(count, x.shape[1]).scatter_add(0, patch.unsqueeze(1).expand_as(x), x) for x in tables
        )
        plain = plain & (misfit(*sums).amax(1) < _SIGMAS).index_select(0, patch).view_as(plain)
    return plain


def _surplus(seen: Tensor, due: Tensor) -> Tensor:
    return 2 * ((seen + _FEW).sqrt() - (due + _FEW).sqrt())


def _unchanged(plain: Tensor, own: Histograms, blocks: Tensor, peak: _Peak, sensor: Sensor) -> Tensor:
    """No shorter memory differs from the longest: in a block's photons, in the return's, or in its place."""
    memories = own.exposure.shape[1]

    def misfit(blocks: Tensor, rest: Tensor) -> Tensor:
        exposure, spread, photons, lean, scatter = (rest + 1e-9).split(memories, 1)
        share = exposure / exposure[:, -1:]
        seen = torch.cat([blocks, photons], 1).unflatten(1, (-1, memories))
        changed = _surplus(seen, seen[..., -1:] * share.unsqueeze(1)).abs().amax(1)
        moved = (lean - lean[:, -1:] * share).abs() / (scatter * share + 1).sqrt()
        return torch.maximum(changed, moved) / (spread / exposure).sqrt()

    rest = torch.cat([own.exposure, dispersion(own.exposure, sensor.memories) * own.exposure, *peak], 1)
    return _fitting(plain, misfit, _PATCHES, blocks.flatten(1), rest.detach())


def _floors(blocks: Tensor, cells: Tensor, core: Tensor, sensor: Sensor) -> tuple[Tensor, Tensor]:
    """The photons in `blocks` but for the `core` in `cells`, and how many cells hold those."""
    edges, block = block_edges(blocks, sensor), cells.clamp(0, sensor.cells - 1) // MERGED[-1]
    widths = (edges[1:] - edges[:-1]).expand_as(blocks).scatter_add(1, block, -torch.ones_like(core))
    return blocks.scatter_add(1, block, -core).relu(), widths.relu()


def _smoothed(tof: Tensor, std: Tensor, shape: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """Towards the midpoints of opposite neighbours, which keep a plane, as far as noise explains the gap."""
    (_, height, width), tof, std = shape, tof.view(shape), std.view(shape)
    padded, side = functional.pad(tof, (_REACH,) * 4, value=_NOWHERE), range(2 * _REACH + 1)
    around = [padded[:, i : i + height, j : j + width] for i in side for j in side]
    half = len(around) // 2
    gaps = (torch.stack(around[:half]) + torch.stack(around[:half:-1])) / 2 - tof
    weights = 2 * (1 - (gaps / (6 * std)).square()).relu()
    pixels = weights.sum(0) + 1
    pull = (weights * gaps).sum(0) / pixels
    # The variance of the surface's own relief, over that of the noise.
    relief = (mean_around((pull / std).square().unsqueeze(-1), len(side)).squeeze(-1) - 1).relu()
    move = pull / (1 + (relief - _RELIEF).relu())
    # On a rough surface the neighbours tell nothing, so the move adds to the pixel's own error.
    left = torch.minimum(1 / pixels + relief + _RELIEF / 2, 1 + (move / std).square())
    return (tof + move).flatten(), (std * left.sqrt()).flatten()


def may_settle(shape: tuple[int, ...], sensor: Sensor) -> bool:
    """The fit knows no clutter and no range walk, and only a Gaussian pulse."""
    is_told = sensor.pulses is not None or sensor.clutter is not None or sensor.pulse.shape[1] > 1
    return not is_told and shape[1] * shape[2] >= _FEWEST_PIXELS


def _reading(
    tof: Tensor, std: Tensor, photons: Tensor, own: Histograms, counted: Counted, age: Tensor, sensor: Sensor
) -> Reading:
    """Of one still surface with so many `photons`, whose mean `age` is in frames."""
    total, exposure = counted.detection.blocks[..., -1].sum(1), own.exposure[:, -1]
    share = (photons / (total + 1e-6)).clamp(0, 1)
    light = arriving_in_frames(total / exposure, exposure, own.bin_width)
    unknown = (age < 0.1) & (not sensor.still)
    velocity_std = (_SIGMAS * std / age.clamp(min=0.1)).masked_fill(unknown, sensor.period)
    is_it = (torch.arange(3, device=tof.device) != 1).to(tof)  # the strongest and the nearest, but no second
    ranges, nothing = (x.unsqueeze(1).expand(-1, 3) for x in (tof, std)), torch.zeros_like(tof)
    strengths = (x.unsqueeze(1) * is_it for x in (share, presence_of(counted.returns.height), share * light))
    fields = *ranges, *strengths, light, nothing, nothing.unsqueeze(1), velocity_std.unsqueeze(1)
    return Reading(*fields)


def settled(
    state: PyramidState, own: Histograms, counted: Counted, sensor: Sensor, allowed: Tensor
) -> Settled | None:
    """None where it is known that no pixel settles. None does unless that is `allowed`."""
    first, blocks, exposure = counted.returns, counted.detection.blocks, own.exposure[:, -1]
    plain = allowed & first.proves & first.alone & (first.height > _PLAIN) & (first.std < _NARROW)
    plain &= torch.minimum(first.memory, first.steady) == own.exposure.shape[1] - 1
    plain &= torch.minimum(first.tof, sensor.period - first.tof) > (_CORE + 1) * sensor.cell
    plain &= (own.unseen == 0) | sensor.still
    if can_peek(plain) and not plain.any():
        return None

    rough = first.tof.detach().unsqueeze(1)
    cells = (rough / sensor.cell).round().long() + torch.arange(-_CORE, _CORE + 1, device=rough.device)
    core, gaps = gathered(own, cells), cells.to(rough) * sensor.cell - rough
    window = bell(gaps, _WINDOW * spread_of(own.bin_width, sensor).unsqueeze(1))
    photons, lean = (torch.stack([window, window * gaps], 1) @ core).unbind(1)
    peak = _Peak(photons, lean, ((window * gaps).square() * core[..., -1]).sum(1, keepdim=True))
    rest, widths = _floors(blocks[..., -1], cells, core.detach()[..., -1], sensor)
    floor = rest.sum(1, keepdim=True) / widths.sum(1, keepdim=True).clamp(min=1)
    plain = _fitting(plain.view(own.shape), _surplus, ((1, 1), *_PATCHES), rest, floor * widths)
    plain = _unchanged(plain, own, blocks, peak, sensor).flatten()
    # The networks get a doubtful pixel's neighbours too, so that it can hear them.
    where = mean_around((~plain).to(rough).view(*own.shape, 1), 2 * _REACH + 1).flatten() == 0
    if can_peek(where) and not where.any():
        return None

    # The centroid, from where the pulse fits. The window shrinks an offset by a known factor.
    net = core[..., -1] - floor
    gain = (1 + 1 / _WINDOW) / (window * net).sum(1).clamp(min=1)
    tof = (rough[:, 0] + gain * (window * gaps * net).sum(1)).masked_fill(~plain, _NOWHERE)
    std = gain * (peak.scatter[:, 0] * dispersion(exposure, sensor.memories[-1]) + 1).sqrt()
    age = state.age[..., -1, :, :].flatten() / exposure
    reading = _reading(*_smoothed(tof, std, own.shape), net.sum(1), own, counted, age, sensor)
    return Settled(
        where, reading, 3 * (root(photons[:, -1]) - root(floor[:, 0] * window.sum(1))).detach() * where
    )
