"""Each pixel's first significant return: where it lies, how bright it is, and whether it lasts."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from .cfar import BOX, MERGED, NEAREST_PRECURSOR, Detection, Histograms, dispersion, layout
from .fit import AHEAD, BEHIND, Window, fitted
from .pyramid import DIRTY
from .significance import LASTS, NOISE, first_set, gathered, height_of, pick, shortfall, unchanged
from .state import Sensor

FLICKER = 0.1  # by which a pixel's light may vary and still be the same
LACKING = 3.0  # sigmas by which a shorter memory may lack a bright return that lasts
DOUBT = (1 / 6, 1 / 4)  # the same as a share of its own sigmas: for the rest of a return, and for any other
MARGIN = 0.5  # pulse widths ahead of a shoulder, which its rise places, at which it starts
FADED = 2.0  # times fainter than in another memory, a return may be the rest of one that has left


class Returns(NamedTuple):
    """All (P,), in pulse widths. Without a return, only the first four and `steady` mean anything."""

    found: Tensor
    stands: Tensor  # it also stands out since the last change near it
    lasts: Tensor  # and the newest photons bear it out
    proves: Tensor  # so do those since the pixel's light last changed: the way to it is still open
    tof: Tensor
    std: Tensor  # with its spread in range
    start: Tensor  # none of it lies ahead
    end: Tensor  # what lies behind is another surface
    rate: Tensor  # photons a frame
    light: Tensor  # the same, with what closely follows it
    height: Tensor  # sigmas over its floor
    lacking: Tensor  # the most sigmas by which a shorter memory lacks it
    alone: Tensor  # it is a peak, and not the shoulder of a brighter return
    floor: Tensor  # photons in a box
    memory: Tensor  # the longest in which nothing near it has changed
    steady: Tensor  # the longest in which the pixel's light has not


def start_of(tof: Tensor, std: Tensor) -> Tensor:
    """Ahead of a surface by two of its std, and by the pulse's own width, in which nothing comes apart."""
    return tof - (1 + 4 * std.square()).sqrt()


def _centroid(window: Window, blocks: Tensor, merged: Tensor) -> Tensor:
    """(P,): the cells from the middle of the box that fired to that of its photons."""
    sides, first = torch.arange(-1, 2, device=merged.device), window.cells[:, AHEAD : AHEAD + 1]
    levels = (
        window.counts[:, AHEAD - 1 : AHEAD + 2],
        window.counts[:, : BOX * MERGED[1]].unflatten(1, (BOX, MERGED[1])).sum(2),
        functional.pad(blocks, (1, 1)).gather(1, first // MERGED[2] + sides + 1),
    )
    chosen = [x * (merged == size).unsqueeze(1) for x, size in zip(levels, MERGED, strict=True)]
    photons = torch.stack(chosen).sum(0)
    photons = photons - photons.amin(1, keepdim=True) / 2 + 1e-6
    return merged * (photons * sides).sum(1) / photons.sum(1)


def first_returns(own: Histograms, detection: Detection, sensor: Sensor) -> Returns:
    found, device, cell = detection.box >= 0, own.counts.device, sensor.cell
    first, merged = (x.index_select(0, detection.box.clamp(min=0)) for x in layout(sensor.cells, device))
    cells = first.unsqueeze(1) + torch.arange(-AHEAD, BEHIND + 1, device=device)
    counts, told = gathered(own, cells), own.counts.new_zeros(cells.shape)
    if sensor.clutter is not None:
        clutter = sensor.clutter.expand(*own.shape, -1).flatten(0, 2)
        told = DIRTY * clutter.gather(1, cells.clamp(0, sensor.cells - 1))
    apart = counts.detach()[:, : 4 * BOX].unflatten(1, (-1, BOX)).unbind(2)
    memory = unchanged(
        torch.cat([apart[0] + apart[1] + apart[2], detection.seen.unsqueeze(1)], 1), own.exposure, sensor
    )
    spread = dispersion(own.exposure, sensor.memories)
    noises = NOISE * spread.sqrt()
    floor, noise, exposure = (pick(x, memory) for x in (detection.floor, noises, own.exposure))
    floors = floor.unsqueeze(1) / BOX + told * exposure.unsqueeze(1)
    window = Window(cells, pick(counts, memory), floors, noise.unsqueeze(1))
    fit = fitted(window, own, sensor)

    # Where no pulse fits the box that fired, the return is the middle of its photons.
    fits, alone, blocks = fit.fits & (merged == 1), fit.shoulder == 0, pick(detection.blocks, memory)
    middle, width = (2 * first + merged - 1).to(floor) * cell / 2, BOX * merged.to(floor) * cell
    tof = torch.where(fits, fit.tof, middle + cell * _centroid(window, blocks, merged))
    std = torch.where(fits, fit.std, width / math.sqrt(12))
    # A box far ahead of the pulse fired in a longer memory. It may hold another return, so nothing passes it.
    start = torch.where(alone, start_of(tof, std), tof - MARGIN).clamp(middle - width / 2, middle + cell)
    start = torch.where(fits & (tof < middle + (NEAREST_PRECURSOR + 1) * cell), start, middle - width / 2)
    end = tof + 1 + 3 * std * ~fits

    # It lasts if it stands out since the last change, and no shorter memory lacks it.
    at_peak = fit.peak.unsqueeze(1) + torch.arange(BOX, device=device)
    seen = counts.detach().gather(1, at_peak.unsqueeze(2).expand(-1, -1, counts.shape[2])).sum(1)
    seen = torch.where(fits.unsqueeze(1), seen, detection.seen)
    floors = detection.floor + (told.gather(1, at_peak).sum(1) * fits).unsqueeze(1) * own.exposure
    heights, excess = height_of(seen, floors, noises), pick(seen - floors, memory).relu()
    due, height = floors + (excess / exposure).unsqueeze(1) * own.exposure, pick(heights, memory)
    deficits = shortfall(seen, due, spread)
    # One that was hidden for a while is back if a shorter memory holds it in full.
    back = torch.minimum(first_set((heights > LASTS) & (deficits < 1)), memory)
    lacking = (deficits * (torch.arange(seen.shape[1], device=device) < back.unsqueeze(1))).amax(1)
    # What is left of a far brighter return has probably gone, so it gets less benefit of the doubt.
    is_rest = ((seen - floors) / own.exposure * (heights > LASTS)).amax(1) > FADED * excess / exposure
    doubt = torch.full_like(height, DOUBT[1]).masked_fill(is_rest, DOUBT[0])
    lasts = found & (height > LASTS) & (lacking < (height * doubt).clamp(max=LACKING))
    stands = lasts | (found & (height > LASTS) & ~is_rest)
    steady = unchanged(detection.blocks.sum(1, keepdim=True), own.exposure, sensor, FLICKER)
    proves = lasts & (pick(heights, torch.minimum(memory, steady)) > LASTS)

    # A slope spreads a surface's photons far beyond its first peak. Those near clutter may not be its own.
    light = rate = torch.where(fits, fit.photons, excess) / exposure
    if sensor.clutter is None:
        block = (first // MERGED[-1]).unsqueeze(1) + torch.arange(2, device=device)
        whole = functional.pad(blocks, (0, 1)).gather(1, block).sum(1)
        light = torch.maximum(rate, (whole - 2 * MERGED[-1] / BOX * floor / merged) / exposure)
    height = torch.where(alone | ~fits, height, fit.shoulder)
    place, strength = (tof, std, start, end), (rate, light, height, lacking)
    return Returns(found, stands, lasts, proves, *place, *strength, fits & alone, floor, memory, steady)
