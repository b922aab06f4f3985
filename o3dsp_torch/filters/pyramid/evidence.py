"""Look up what every expert says of each candidate, as bounded numbers without a unit."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from .light import SETTING, Light
from .proposals import Candidates
from .pyramid import SCALES, Pyramid, earlier, root
from .state import Sensor
from .walk import lead_of

WINDOW = 1.3  # the standard deviation of the window on a candidate
FLANK = 4.6  # how far the two windows beside it lie
TAPS = 12  # cells that the three span
BRIEF, TRAITS = 6 * SCALES + 3, 8 * SCALES + 6  # for each memory: those of the first pass, and all
CONTEXT = SETTING + 5  # besides a candidate's prior
LARGEST, LARGEST_CONTEXT = 7.0, 10.0  # of a network's inputs
_LONGEST_PERIOD = 3000.0  # in training. In a longer one, a background that is all in one place looks no odder
FINE_WINDOW = 1.34  # the variance of the window that measures a range, over the peak's
FINE_GAIN = 1 + 1 / FINE_WINDOW  # by which that window shrinks a Gaussian peak's offset


class Evidence(NamedTuple):
    """A scorer's input, for P pixels with K candidates each and L memories."""

    place: Tensor  # (P, K)
    absent: Tensor  # (P, K)
    traits: Tensor  # (P, K, L, BRIEF or TRAITS)
    context: Tensor  # (P, K, prior + CONTEXT): what is the same for all memories
    novelty: Tensor  # (P, L)


class Measures(NamedTuple):
    """Closed forms at each scale and memory: (P, K, SCALES, L)."""

    offset: Tensor  # of the peak from the candidate's place
    sureness: Tensor  # of that, as one over its standard deviation
    returns: Tensor  # the photons in the peak
    height: Tensor  # of the peak over the background, in two standard deviations


class Sums(NamedTuple):
    """What is made of the photons around each candidate."""

    traits: Tensor  # as in `Evidence`
    floors: Tensor  # (P, K, 2): the share of the background in the window, sharp and smooth
    glint: Tensor | None  # (P, K): the clutter's photons a frame in the window
    purity: Tensor | None  # (P, K, L): the share of the pixel's own photons there that are returns
    measures: Measures | None  # in the second pass


def squashed(values: Tensor) -> Tensor:
    size = values.abs().log1p().clamp(max=LARGEST)
    return (
        size * values.sign() if torch.compiler.is_compiling() else size.copysign(values)
    )  # ONNX has no copysign


def bell(gaps: Tensor, variance: Tensor | float) -> Tensor:
    return (gaps.square() * (-0.5 / variance)).clamp(min=-30).exp()


def first_tap(place: Tensor, sensor: Sensor) -> Tensor:
    """The first of the cells around each `place`, which stay inside the period."""
    return (
        torch.rsub(place.detach(), 1 - TAPS // 2, alpha=-1 / sensor.cell)
        .clamp(0, max(sensor.cells - TAPS, 0))
        .long()
    )


class Windows:
    """Five windows on the cells around each `place` (P, K): after, on and before it, and two moments."""

    def __init__(self, place: Tensor, light: Light, sensor: Sensor) -> None:
        self.cells = first_tap(place, sensor).unsqueeze(2) + light.cells[:TAPS]
        self.early = place.unsqueeze(2).sub(self.cells, alpha=sensor.cell)  # (P, K, taps)
        early = self.early.unsqueeze(2)
        gaps = early.sub(light.flanks, alpha=FLANK)
        bells = light.nought[:1].addcmul(gaps, gaps, value=-0.5 / WINDOW**2).exp()
        lean = bells[:, :, 1:2] * early
        self._weights = torch.cat([bells, lean, bells[:, :, 1:2].addcmul(lean, early, value=-1)], 2)

    def taps(self, table: Tensor, rows: Tensor) -> Tensor:
        """(P, K, taps, S, L), from the `rows` (P, S) of `table` (rows, cells, L)."""
        index = self.cells.unsqueeze(3).add(rows[:, None, None], alpha=table.shape[1])
        return table.flatten(0, 1).index_select(0, index.flatten()).view(*index.shape, table.shape[2])

    def sums(self, taps: Tensor) -> Tensor:
        """(P, K, 5, S, L)"""
        sums = torch.bmm(self._weights.flatten(0, 1), taps.flatten(3).flatten(0, 1))
        return sums.view(*taps.shape[:2], 5, *taps.shape[3:])


def echoes(candidates: Candidates, shape: tuple[int, ...], sensor: Sensor) -> Tensor:
    """(P, K, K): what a measured pulse's tail puts into one window, for a return in another."""
    share, delay, width = (x[:, None, None] for x in sensor.lobes(shape))
    variance, apart = (
        width.square() + WINDOW**2,
        candidates.place.unsqueeze(2) - candidates.place.unsqueeze(1),
    )
    there, here = (
        (share * variance.rsqrt() * bell(x, variance)).sum(-1) for x in (apart[..., None] - delay, delay)
    )
    return (there / here).masked_fill((apart.abs() <= 4) | candidates.absent.unsqueeze(1), 0)


def spread_of(pyramid: Pyramid, sensor: Sensor) -> Tensor:
    """(P,): a peak's variance in the cells: the pulse's, and that of sharing a photon and of binning it."""
    return torch.rsub(pyramid.bin_width.square(), 1 + sensor.cell**2 / 6, alpha=-1 / 6)


def _measured(
    net: Tensor, early: Tensor, lean: Tensor, chance: Tensor, spread: Tensor, nought: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Offset, sureness and returns, from the `net` photons in each tap and the `root` of those by `chance`.

    A Gaussian window on a Gaussian peak shrinks its offset by a known factor. A second step, from where
    the first leads, removes what a pulse of another shape leaves.
    """
    first = lean.addcmul(lean, spread, value=WINDOW**-2).clamp(-3, 3)
    gaps = first.unsqueeze(2) - early[..., None, None]
    net = net * nought.addcdiv(gaps.square(), spread.unsqueeze(2), value=-0.5 / FINE_WINDOW).exp()
    caught = net.sum(2).clamp(min=0.01)
    step = ((net * gaps).sum(2) / caught.add(chance, alpha=2)).clamp(-1, 1)
    sureness = caught * ((caught.addcmul(chance, chance) + 0.5) * spread).rsqrt()
    return step.mul(FINE_GAIN) - first, sureness, caught * math.sqrt(FINE_GAIN)


def summed(pyramid: Pyramid, light: Light, candidates: Candidates, sensor: Sensor, brief: bool) -> Sums:
    windows, background = Windows(candidates.place, light, sensor), pyramid.background[:, None, None]
    counts, floor = (
        windows.taps(pyramid.counts, pyramid.rows),
        windows.taps(pyramid.floors, pyramid.region[:, None]),
    )
    seen, floors, glint = windows.sums(counts), windows.sums(floor), None
    due = floors[..., :1] * background
    if pyramid.clutter is not None:
        clutter, exposure = windows.taps(pyramid.clutter, pyramid.rows), pyramid.exposure[:, None, None]
        told = windows.sums(clutter)
        due, glint = due.addcmul(told, exposure), told[:, :, 1, 0, 0]
        counts = counts if brief else counts.addcmul(clutter, exposure, value=-1)
    if sensor.pulse.shape[1] > 1:
        returns = (seen - due)[:, :, 1].relu()
        tails = torch.bmm(echoes(candidates, pyramid.shape, sensor), returns.flatten(2)).view_as(returns)
        due = due + functional.pad(tails.unsqueeze(2), (0, 0, 0, 0, 1, 3))

    net, (seen_root, due_root) = seen - due, root(torch.stack([seen[:, :, :3], due[:, :, :3]]))
    heights, chance = seen_root - due_root, due_root[:, :, 1]
    shapes = net[:, :, 3:] / net[:, :, 1].clamp(min=0.7).add(chance, alpha=2).unsqueeze(2)
    height, lean = heights[:, :, 1], shapes[:, :, 0]
    change = earlier(seen_root[:, :, 1]).addcmul(seen_root[:, :, 1], light.overlap.unsqueeze(1), value=-1)
    by_pixel = light.traits.unsqueeze(1).expand(-1, height.shape[1], -1, -1)
    traits = [heights.flatten(2, 3), height - pyramid.best.unsqueeze(1), change, lean, by_pixel[:, :, :3]]
    measures = None
    if not brief:
        traits += [seen[:, :, 1], shapes[:, :, 1], by_pixel[:, :, 3:]]
        taps, spread = counts.addcmul(floor[..., :1], background, value=-1), spread_of(pyramid, sensor)
        measures = Measures(
            *_measured(taps, windows.early, lean, chance, spread.view(-1, 1, 1, 1), light.nought[:1]), height
        )
    purity = None if sensor.pulses is None else net[:, :, 1, 0].relu() / (seen[:, :, 1, 0] + 1e-6)
    return Sums(squashed(torch.cat([x.mT for x in traits], 3)), floors[:, :, 1, 0], glint, purity, measures)


def evidence_of(
    sums: Sums, pyramid: Pyramid, light: Light, candidates: Candidates, sensor: Sensor
) -> tuple[Evidence, Measures | None]:
    """Adds what holds for all memories, and the correction for range walk."""
    place, measures = candidates.place.unsqueeze(2), sums.measures
    glint = lead = light.nought.view(-1, 1, 1).expand_as(place)
    if sums.glint is not None:
        rate = (pyramid.photons[:, :1, -1:] + 1) / pyramid.exposure[:, :1, -1:]
        glint = 30 * sums.glint.unsqueeze(2) / rate
    if sums.purity is not None:
        leads = lead_of(pyramid, candidates.place, sums.purity, sensor)
        lead = leads[..., -1:]
        if measures is not None:
            measures.offset.add_(leads[:, :, None])  # in place, since the refiner's kernel reads it there
    setting = light.setting.unsqueeze(1).expand(-1, place.shape[1], -1)
    floors = sums.floors * min(sensor.period, _LONGEST_PERIOD)  # over an even background's
    context = torch.cat([candidates.prior, setting, place, floors, glint, lead], 2)
    context = context.log1p().clamp(max=LARGEST_CONTEXT)
    return Evidence(candidates.place, candidates.absent, sums.traits, context, light.novelty), measures
