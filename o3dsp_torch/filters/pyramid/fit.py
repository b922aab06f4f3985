"""The measured pulse, fitted to the cells where the CFAR test fired. Times are in pulse widths."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from .cfar import BOX, NEAREST_PRECURSOR, Histograms
from .pyramid import SIDE_TAP
from .significance import LASTS, first_set, height_of, pick
from .state import Sensor

AHEAD, BEHIND = 3, 10  # cells around the box that fired, in which its return's peak is looked for
SHARP = 10.0  # sigmas at which a return needs half the smoothing
SHOULDER = 1.75  # pulse widths ahead of a peak from which photons may be another return's
RISEN = 0.35  # of a shoulder's highest cell, from which a cell is high enough to place it by
MISFIT = 1.3  # by which a pulse's foot may exceed the measured one's
SHOULDER_STD = 0.4  # pulse widths
WIDEST = 3.0  # pulse widths of spread that the fit can tell


class Window(NamedTuple):
    """The cells (P, K) around the box that fired, in one memory."""

    cells: Tensor
    counts: Tensor
    floor: Tensor  # with the clutter, as large as they may be
    noise: Tensor  # (P, 1)


class Fit(NamedTuple):
    fits: Tensor
    peak: Tensor  # among the window's boxes
    tof: Tensor
    std: Tensor
    photons: Tensor
    shoulder: Tensor  # its sigmas, if the fit is to the shoulder of the peak, or else 0


def pulse_in_cells(gap: Tensor, lobes: tuple[Tensor, ...], blur: Tensor | float) -> Tensor:
    """The pulse's density at `gap` (P, cells) after its range, blurred by the variance of counting."""
    share, delay, width = (x.unsqueeze(1) for x in lobes)
    spread = width.square() + blur
    bells = (-0.5 * (gap.unsqueeze(2) - delay).square() / spread).clamp(min=-40).exp()
    return (share * bells * (2 * math.pi * spread).rsqrt()).sum(2)


def precursor(sensor: Sensor) -> Tensor:
    """The most of a return's own box that its foot puts in each box from `NEAREST_PRECURSOR` cells ahead."""
    lobes = sensor.lobes((1, *sensor.delay.shape))
    reach = math.ceil(float((6 * lobes[2] - lobes[1]).max()) / sensor.cell)
    cells = torch.arange(NEAREST_PRECURSOR, max(min(reach, sensor.cells), NEAREST_PRECURSOR) + 2)

    def box_at(cells: Tensor) -> Tensor:
        gaps = (cells.unsqueeze(0) + side for side in (-1, 0, 1))
        return torch.stack([pulse_in_cells(x * sensor.cell, lobes, sensor.cell**2 / 6) for x in gaps]).sum(0)

    # The peak may lie half a cell either side of its box's middle.
    foot = torch.maximum(box_at(0.5 - cells), box_at(-0.5 - cells))
    return (MISFIT * foot / box_at(torch.zeros(1))).amax(0)


def smoothed(values: Tensor, side: Tensor | float) -> Tensor:
    """Along axis 1, less its two ends."""
    return values[:, 1:-1] + side * (values[:, :-2] + values[:, 2:])


def vertex(response: Tensor, peak: Tensor) -> tuple[Tensor, Tensor]:
    """The offset from `peak` and the variance, in cells, of the Gaussian through three of `response`."""
    cells = peak.unsqueeze(1) + torch.arange(-1, 2, device=peak.device)
    before, top, after = (response.gather(1, cells) + 0.01).log().unbind(1)
    variance = (2 * top - before - after).clamp(min=0.01).reciprocal()
    return (0.5 * (after - before) * variance).clamp(-1, 1), variance


def _shoulder(
    window: Window, pulse: Tensor, gap: Tensor, variance: Tensor, cell: float
) -> tuple[Tensor, Tensor, Tensor]:
    """What lies ahead of a peak that its `pulse` does not explain: its sigmas, photons and `gap`."""
    ahead = gap < -SHOULDER
    counts, allowed = window.counts * ahead, (window.floor + MISFIT * pulse) * ahead
    heights = height_of(smoothed(counts, 1), smoothed(allowed, 1), window.noise)
    taps = torch.arange(gap.shape[1], device=gap.device) - first_set(heights > LASTS).unsqueeze(1)
    floor = window.floor - (window.floor - window.counts)[:, :1].relu()  # less its allowance
    excess = (window.counts - floor - pulse / 2).relu() * (ahead & (taps <= BOX))
    # What follows hides its top. But the steeper a pulse of known `variance` rises, the later that lies.
    top = first_set(excess >= RISEN * excess.amax(1, keepdim=True)).clamp(1, gap.shape[1] - 1)
    rise = ((pick(excess, top) + 1) / (pick(excess, top - 1) + 1)).log()
    lead = (pick(gap, top) - cell / 2 + variance * rise / cell).clamp(max=-SHOULDER)
    return heights.amax(1), excess.sum(1), lead


def fitted(window: Window, own: Histograms, sensor: Sensor) -> Fit:
    """To the matched filter's first significant peak, or to a fainter return on its rise."""
    cell, floors = sensor.cell, smoothed(window.floor, 1)
    heights = height_of(smoothed(window.counts, 1), floors, window.noise)
    # The filter narrows as the photons allow, so that close returns come apart.
    side = SIDE_TAP / (1 + (heights[:, : BOX + AHEAD].amax(1, keepdim=True) / SHARP).square())
    response = smoothed(window.counts - window.floor, side).relu()
    falls = functional.pad(response[:, 1:-2] > response[:, 2:-1], (0, 1), value=True)
    peak, last = 1 + first_set(falls & (heights[:, 1:-1] > LASTS)), response.shape[1] - 2
    fits, peak = peak <= last, peak.clamp(max=last)
    offset, variance = vertex(response, peak)
    tof = (pick(window.cells, peak + 1) + offset) * cell

    gap, blur = window.cells.to(tof) * cell - tof.unsqueeze(1), (cell**2 + own.bin_width.square()) / 6
    lobes = sensor.lobes(own.shape)
    pulse = cell * pulse_in_cells(gap, lobes, blur.view(-1, 1, 1))
    own_response = smoothed(pulse, side)
    photons = pick(response, peak) / pick(own_response, peak).clamp(min=0.01)
    error = 2 * window.noise[:, 0] * (photons + pick(floors, peak) + 1).sqrt() / (photons + 1)  # relative
    narrow = vertex(1e3 * own_response, peak)[1]
    wider = variance * (1 - 3 * error) - narrow
    spread = (wider.relu() * cell**2).clamp(max=WIDEST**2) + own.bin_width.square() / 12
    rising = blur + (lobes[0] / lobes[2].square()).sum(1).reciprocal()  # its narrowest parts make its rise
    height, ahead, lead = _shoulder(window, photons.unsqueeze(1) * pulse, gap, rising, cell)
    shoulder = fits & (height > LASTS)
    variance = torch.where(shoulder, SHOULDER_STD**2 + spread / 4, spread + (1 + blur) * error.square())
    photons = torch.where(shoulder, ahead, photons)
    return Fit(fits, peak, tof + lead * shoulder, (variance + 1e-6).sqrt(), photons, height * shoulder)
