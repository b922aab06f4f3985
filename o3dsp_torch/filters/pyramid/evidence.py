"""Look up what every expert says of each candidate, as bounded numbers without a unit."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ..named import replaced
from .light import SETTING, Light
from .neighbours import rows_at
from .present import Present
from .proposals import Candidates
from .pyramid import SCALES, Pyramid, earlier, root
from .state import Sensor
from .walk import lead_of

WINDOW = 1.3  # pulse widths: the standard deviation of the window on a candidate
FLANK = 4.6  # pulse widths from it to each of the two windows beside it
TAPS = 12  # cells that the three span
BRIEF, TRAITS = 6 * SCALES + 3, 8 * SCALES + 6  # for each memory: those of the first pass, and all
SLOPED_HEIGHTS = (0, 1, 6)  # the traits that slopes add, which show more photons than the background's
CONTEXT = SETTING + 5  # besides a candidate's prior
LARGEST, LARGEST_CONTEXT = 7.0, 10.0  # of a network's inputs, which are logarithms
FEWEST_RETURNS = 0.7  # photons that a moment is divided by, so that an empty window has no shape
FINE_WINDOW = 1.34  # the variance of the window that measures a range, over the peak's
FINE_GAIN = 1 + 1 / FINE_WINDOW  # by which that window shrinks a Gaussian peak's offset
_LONGEST_PERIOD = 3000.0  # pulse widths in training. In a longer one, a peaked background looks no odder
_OWN_PULSE = 4.0  # pulse widths within which another candidate is the same return, and casts no tail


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
    height: Tensor  # (P, K): the most of any over the background, also along a slope, in two sigmas


class Sums(NamedTuple):
    """What is made of the photons around each candidate."""

    traits: Tensor  # as in `Evidence`
    floors: Tensor  # (P, K, 2): the share of the background in the window, sharp and smooth
    glint: Tensor | None  # (P, K): the clutter's photons a frame in the window
    purity: Tensor | None  # (P, K, L): the share of the pixel's own photons there that are returns
    measures: Measures | None  # in the second pass


def squashed(values: Tensor) -> Tensor:
    size = values.abs().log1p().clamp(max=LARGEST)
    # ONNX has no copysign.
    return size * values.sign() if torch.compiler.is_compiling() else size.copysign(values)


def bell(gaps: Tensor, variance: Tensor | float) -> Tensor:
    return (gaps.square() * (-0.5 / variance)).clamp(min=-30).exp()


def first_tap(place: Tensor, sensor: Sensor) -> Tensor:
    """The first of the cells around each `place`, which stay inside the period."""
    first = place.detach() * (1 / sensor.cell) - (TAPS // 2 - 1)
    return first.clamp(0, max(sensor.cells - TAPS, 0)).long()


class Windows:
    """Five windows on the cells around each `place` (P, K): after, on and before it, and two moments."""

    def __init__(self, place: Tensor, sensor: Sensor) -> None:
        taps = torch.arange(min(TAPS, sensor.cells), device=place.device)
        self.cells = first_tap(place, sensor).unsqueeze(2) + taps
        self.early = early = place.unsqueeze(2) - self.cells.to(place) * sensor.cell  # (P, K, taps)
        after, on, before = (bell(early + side * FLANK, WINDOW**2) for side in (1, 0, -1))
        self._weights = torch.stack([after, on, before, on * early, on * (1 - early**2)], 2)

    def taps(self, table: Tensor, rows: Tensor) -> Tensor:
        """(P, K, taps, S, L), from the `rows` (P, S) of `table` (rows, cells, L)."""
        index = rows[:, None, None] * table.shape[1] + self.cells.unsqueeze(3)
        return rows_at(table.flatten(0, 1), index)

    def sums(self, taps: Tensor) -> Tensor:
        """(P, K, 5, S, L)"""
        return (self._weights @ taps.flatten(3)).unflatten(3, taps.shape[3:])


def echoes(candidates: Candidates, shape: tuple[int, ...], sensor: Sensor) -> Tensor:
    """(P, K, K): what a measured pulse's tail puts into one window, for a return in another."""
    share, delay, width = (x[:, None, None] for x in sensor.lobes(shape))
    variance = width**2 + WINDOW**2
    apart = candidates.place.unsqueeze(2) - candidates.place.unsqueeze(1)
    there, here = (
        (share * variance.rsqrt() * bell(x, variance)).sum(-1) for x in (apart[..., None] - delay, delay)
    )
    return (there / here).masked_fill((apart.abs() <= _OWN_PULSE) | candidates.absent.unsqueeze(1), 0)


def spread_of(bin_width: Tensor, sensor: Sensor) -> Tensor:
    """(P,): a peak's variance in the cells: the pulse's, and that of sharing a photon and of binning it."""
    return 1 + (sensor.cell**2 + bin_width**2) / 6


def _measured(net: Tensor, early: Tensor, lean: Tensor, chance: Tensor, spread: Tensor) -> tuple[Tensor, ...]:
    """Offset, sureness and returns, from the `net` photons in each tap and the `root` of those by `chance`.

    A Gaussian window on a Gaussian peak shrinks its offset by a known factor. A second step, from where
    the first leads, removes what a pulse of another shape leaves.
    """
    first = (lean * (1 + spread / WINDOW**2)).clamp(-3, 3)
    gaps = first.unsqueeze(2) - early[..., None, None]
    net = net * bell(gaps, FINE_WINDOW * spread.unsqueeze(2))
    caught = net.sum(2).clamp(min=0.01)
    step = ((net * gaps).sum(2) / (caught + 2 * chance)).clamp(-1, 1)
    sureness = caught / ((caught + chance**2 + 0.5) * spread).sqrt()
    return FINE_GAIN * step - first, sureness, caught * math.sqrt(FINE_GAIN)


def summed(
    pyramid: Pyramid,
    light: Light,
    candidates: Candidates,
    sensor: Sensor,
    brief: bool,
    more: Tensor | None = None,
) -> Sums:
    """`brief` gives the first pass's traits alone. `more` (P, K, L, traits) are put after the others."""
    present = Present(candidates.absent, sensor.pulse.shape[1] == 1)  # a tail links a pixel's candidates
    by_pixel = "rows", "region", "background", "exposure", "best", "bin_width"
    pyramid = replaced(pyramid, **{name: present.pixels(getattr(pyramid, name)) for name in by_pixel})
    light = replaced(light, overlap=present.pixels(light.overlap), traits=present.pixels(light.traits))
    candidates = replaced(candidates, place=present.candidates(candidates.place))
    more = None if more is None else present.candidates(more)
    traits, floors, glint, purity, measures = _summed(pyramid, light, candidates, sensor, brief, more)
    glint, purity = (None if x is None else present.among_all(x) for x in (glint, purity))
    measures = None if measures is None else Measures(*(present.among_all(x) for x in measures))
    return Sums(present.among_all(traits), present.among_all(floors), glint, purity, measures)


def _summed(
    pyramid: Pyramid, light: Light, candidates: Candidates, sensor: Sensor, brief: bool, more: Tensor | None
) -> Sums:
    windows, background = Windows(candidates.place, sensor), pyramid.background[:, None, None]
    counts = windows.taps(pyramid.counts, pyramid.rows)
    floor = windows.taps(pyramid.floors, pyramid.region.unsqueeze(1))
    seen, floors, glint = windows.sums(counts), windows.sums(floor), None
    due = floors[..., :1] * background
    if pyramid.clutter is not None:
        clutter, exposure = windows.taps(pyramid.clutter, pyramid.rows), pyramid.exposure[:, None, None]
        told = windows.sums(clutter)
        due, glint, counts = due + told * exposure, told[:, :, 1, 0, 0], counts - clutter * exposure
    if sensor.pulse.shape[1] > 1:
        returns = (seen - due)[:, :, 1].relu()
        tails = (echoes(candidates, pyramid.shape, sensor) @ returns.flatten(2)).view_as(returns)
        due = due + functional.pad(tails.unsqueeze(2), (0, 0, 0, 0, 1, 3))  # in the middle window alone

    hits, net, chance = seen[:, :, 1], seen - due, root(due[:, :, 1])
    after, height, before = (root(seen[:, :, :3]) - root(due[:, :, :3])).unbind(2)
    lean, narrowness = (net[:, :, k] / (net[:, :, 1].clamp(min=FEWEST_RETURNS) + 2 * chance) for k in (3, 4))
    change = earlier(root(hits)) - root(hits) * light.overlap.unsqueeze(1)
    by_pixel = light.traits.unsqueeze(1).expand(-1, height.shape[1], -1, -1)
    traits = [after, height, before, height - pyramid.best.unsqueeze(1), change, lean, by_pixel[:, :, :3]]
    measures = None
    if not brief:
        traits += [hits, narrowness, by_pixel[:, :, 3:]]
        taps = counts - floor[..., :1] * background
        spread = spread_of(pyramid.bin_width, sensor).view(-1, 1, 1, 1)
        offset, sureness, returns = _measured(taps, windows.early, lean, chance, spread)
        heights = [*height.unbind(2), *([] if more is None else [more[..., k] for k in SLOPED_HEIGHTS])]
        measures = Measures(offset, sureness, returns, torch.cat(heights, 2).amax(2))
    purity = None if sensor.pulses is None else net[:, :, 1, 0].relu() / (hits[:, :, 0] + 1e-6)
    inputs = squashed(torch.cat([x.mT for x in traits], 3))
    inputs = inputs if more is None else torch.cat([inputs, more], 3)
    return Sums(inputs, floors[:, :, 1, 0], glint, purity, measures)


def evidence_of(
    sums: Sums, pyramid: Pyramid, light: Light, candidates: Candidates, sensor: Sensor, *more: Tensor
) -> tuple[Evidence, Measures | None]:
    """Adds the context, with `more` (P, K, inputs) of it, and the correction for range walk."""
    place, measures = candidates.place.unsqueeze(2), sums.measures
    glint = lead = torch.zeros_like(place)
    if sums.glint is not None:
        rate = (pyramid.photons[:, :1, -1:] + 1) / pyramid.exposure[:, :1, -1:]
        glint = 30 * sums.glint.unsqueeze(2) / rate  # its share of the light, of which a thirtieth matters
    if sums.purity is not None:
        leads = lead_of(pyramid, candidates.place, sums.purity, sensor)
        lead = leads[..., -1:]
        if measures is not None:
            measures.offset.add_(leads[:, :, None])  # in place, since the refiner's kernel reads it there
    setting = light.setting.unsqueeze(1).expand(-1, place.shape[1], -1)
    floors = sums.floors * min(sensor.period, _LONGEST_PERIOD)  # over an even background's
    context = torch.cat([candidates.prior, setting, place, floors, glint, lead], 2)
    context = context.log1p().clamp(max=LARGEST_CONTEXT)
    context = torch.cat([context, *more], 2) if more else context
    return Evidence(candidates.place, candidates.absent, sums.traits, context, light.novelty), measures
