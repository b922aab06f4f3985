"""Each pixel's first significant return: the measured pulse, fitted where the CFAR test fired."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from .cfar import (
    BOX,
    CORRELATED,
    FALL,
    MERGED,
    NEAREST_PRECURSOR,
    RIPPLE,
    SHARED,
    Detection,
    Histograms,
    anscombe,
    dispersion,
    gone_at,
    layout,
)
from .pyramid import DIRTY, SIDE_TAP
from .state import Sensor

NOISE = 0.5 * math.sqrt(SHARED + 1 / 3)  # of the root of a box less that of its floor, for whole photons
SHOWS = 3.0  # sigmas at which photons support a range that was found by other means
_AHEAD, _BEHIND = 3, 10  # cells around the box that fired, in which its return's peak is looked for
_CHANGED = 1.6  # between the roots of two memories' counts, in one frame's noise: about 4.5 sigmas
_LASTS = 4.0  # sigmas that a return must keep in the memory since the last change
_HALF_GONE = 0.75  # of the deficit that ends a return: from there on it only stops `clear_tof`
_SHARP = 10.0  # sigmas at which a return needs half the smoothing
_SHOULDER = 1.75  # pulse widths ahead of a peak from which photons may be another return's
_MISFIT = 1.3  # by which a pulse's foot may exceed the measured one's
_SHOULDER_STD = 0.4  # pulse widths
_WIDEST = 3.0  # pulse widths of spread that the fit can tell


class Returns(NamedTuple):
    """All (P,), in pulse widths. Only `found` and `lasts` mean anything where there is no return."""

    found: Tensor
    lasts: Tensor  # the newest photons bear it out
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
    return (_MISFIT * foot / box_at(torch.zeros(1))).amax(0)


def _first(flags: Tensor) -> Tensor:
    """(P,): the first that is set in each row, or the row's length."""
    return (flags.long().cumsum(1) == 0).sum(1)


def unchanged(seen: Tensor, exposure: Tensor, sensor: Sensor, tolerance: float = 0.0) -> Tensor:
    """(P,): the longest memory whose `seen` (P, K, L) is at the rate of all shorter ones."""
    due = seen[..., 1:] * (exposure[:, :-1] / exposure[:, 1:]).unsqueeze(1)
    found, due = (seen[..., :-1] + 0.25).sqrt(), (due + 0.25).sqrt()
    change = (found - due).abs().sub(due, alpha=tolerance / 2).amax(1)
    changed = change > _CHANGED * dispersion(exposure, sensor.memories)[:, :-1].sqrt()
    return _first(changed)


def _gathered(own: Histograms, cells: Tensor) -> Tensor:
    """The counts (P, K, L) in `cells` (P, K), with none outside the period."""
    inside = cells.clamp(0, own.counts.shape[1] - 1)
    counts = own.counts.gather(1, inside.unsqueeze(2).expand(-1, -1, own.counts.shape[2]))
    return counts * (inside == cells).unsqueeze(2)


def box_at(own: Histograms, sensor: Sensor, tof: Tensor) -> tuple[Tensor, Tensor]:
    """The photons (P, K, L) in the boxes at `tof` (P, K), and their floors by the boxes on each side."""
    offsets = torch.arange(-1, 2, device=tof.device)
    offsets = (offsets + 2 * BOX * offsets.unsqueeze(1)).flatten()
    cells = (tof.detach() / sensor.cell).round().long().unsqueeze(2) + offsets
    counts = _gathered(own, cells.flatten(1)).detach().unflatten(1, (-1, 3, BOX))
    ahead, seen, behind = (counts[:, :, :, 0] + counts[:, :, :, 1] + counts[:, :, :, 2]).unbind(2)
    ahead = torch.where(cells[..., :1] < 0, behind * FALL**2, ahead)
    return seen, RIPPLE * torch.minimum(0.5 * (ahead + behind), 2 * ahead)


def pick(values: Tensor, index: Tensor) -> Tensor:
    """Entry `index` (P,) of each pixel's last axis."""
    index = index.view(-1, *[1] * (values.ndim - 1)).expand(*values.shape[:-1], 1)
    return values.gather(-1, index).squeeze(-1)


def start_of(tof: Tensor, std: Tensor) -> Tensor:
    """Ahead of a surface by two of its std, and by the pulse's own width, in which nothing comes apart."""
    return tof - (1 + 4 * std.square()).sqrt()


def height_of(seen: Tensor, floor: Tensor, noise: Tensor) -> Tensor:
    return ((seen + 1e-6).sqrt() - (floor + 1e-6).sqrt()) / noise


def shortfall(seen: Tensor, due: Tensor, dispersion: Tensor) -> Tensor:
    """The sigmas by which a memory has `seen` less than is `due` by another."""
    offset = anscombe(dispersion)
    return height_of(due + offset, seen + offset, CORRELATED * NOISE * dispersion.sqrt())


def _smoothed(values: Tensor, side: Tensor | float) -> Tensor:
    """Along axis 1, less its two ends."""
    return values[:, 1:-1] + side * (values[:, :-2] + values[:, 2:])


def _vertex(response: Tensor, peak: Tensor) -> tuple[Tensor, Tensor]:
    """The offset from `peak` and the variance, in cells, of the Gaussian through three of `response`."""
    cells = peak.unsqueeze(1) + torch.arange(-1, 2, device=peak.device)
    before, top, after = (response.gather(1, cells) + 0.01).log().unbind(1)
    variance = (2 * top - before - after).clamp(min=0.01).reciprocal()
    return (0.5 * (after - before) * variance).clamp(-1, 1), variance


class _Window(NamedTuple):
    """The cells (P, K) around the box that fired, in one memory."""

    cells: Tensor
    counts: Tensor
    floor: Tensor  # with the clutter, as large as they may be
    noise: Tensor  # (P, 1)


class _Fit(NamedTuple):
    fits: Tensor
    peak: Tensor  # among the window's boxes
    tof: Tensor
    std: Tensor
    photons: Tensor
    shoulder: Tensor  # its sigmas, if the fit is to the shoulder of the peak, or else 0


def _shoulder(
    window: _Window, pulse: Tensor, gap: Tensor, variance: Tensor, cell: float
) -> tuple[Tensor, Tensor, Tensor]:
    """What lies ahead of a peak that its `pulse` does not explain: its sigmas, photons and `gap`."""
    ahead = gap < -_SHOULDER
    counts, allowed = window.counts * ahead, (window.floor + _MISFIT * pulse) * ahead
    heights = height_of(_smoothed(counts, 1), _smoothed(allowed, 1), window.noise)
    taps = torch.arange(gap.shape[1], device=gap.device) - _first(heights > _LASTS).unsqueeze(1)
    excess = (window.counts - window.floor - pulse / 2).relu() * (ahead & (taps <= BOX))
    # What follows hides its top. But the steeper a pulse of known `variance` rises, the later that lies.
    top = excess.argmax(1).clamp(min=1)
    rise = ((pick(excess, top) + 1) / (pick(excess, top - 1) + 1)).log()
    lead = (pick(gap, top) - cell / 2 + variance * rise / cell).clamp(max=-_SHOULDER)
    return heights.amax(1), excess.sum(1), lead


def _fit(window: _Window, own: Histograms, sensor: Sensor) -> _Fit:
    """To the matched filter's first significant peak, or to a fainter return on its rise."""
    cell, floors = sensor.cell, _smoothed(window.floor, 1)
    heights = height_of(_smoothed(window.counts, 1), floors, window.noise)
    # The filter narrows as the photons allow, so that close returns come apart.
    side = SIDE_TAP / (1 + (heights[:, : BOX + _AHEAD].amax(1, keepdim=True) / _SHARP).square())
    response = _smoothed(window.counts - window.floor, side).relu()
    falls = functional.pad(response[:, 1:-2] > response[:, 2:-1], (0, 1), value=True)
    peak, last = 1 + _first(falls & (heights[:, 1:-1] > _LASTS)), response.shape[1] - 2
    fits, peak = peak <= last, peak.clamp(max=last)
    offset, variance = _vertex(response, peak)
    tof = (pick(window.cells, peak + 1) + offset) * cell

    gap, blur = window.cells * cell - tof.unsqueeze(1), (cell**2 + own.bin_width.square()) / 6
    pulse = cell * pulse_in_cells(gap, sensor.lobes(own.shape), blur.view(-1, 1, 1))
    own_response = _smoothed(pulse, side)
    photons = pick(response, peak) / pick(own_response, peak).clamp(min=0.01)
    error = 2 * window.noise[:, 0] * (photons + pick(floors, peak) + 1).sqrt() / (photons + 1)  # relative
    narrow = _vertex(1e3 * own_response, peak)[1]
    wider = variance * (1 - 3 * error) - narrow
    spread = (wider.relu() * cell**2).clamp(max=_WIDEST**2) + own.bin_width.square() / 12
    height, ahead, lead = _shoulder(
        window, photons.unsqueeze(1) * pulse, gap, torch.minimum(narrow * cell**2, 1 + blur), cell
    )
    shoulder = fits & (height > _LASTS)
    variance = torch.where(shoulder, _SHOULDER_STD**2 + spread / 4, spread + (1 + blur) * error.square())
    photons = torch.where(shoulder, ahead, photons)
    return _Fit(fits, peak, tof + lead * shoulder, (variance + 1e-6).sqrt(), photons, height * shoulder)


def first_returns(own: Histograms, detection: Detection, sensor: Sensor) -> Returns:
    found, device, cell = detection.box >= 0, own.counts.device, sensor.cell
    first, merged = (x.index_select(0, detection.box.clamp(min=0)) for x in layout(sensor.cells, device))
    cells = first.unsqueeze(1) + torch.arange(-_AHEAD, _BEHIND + 1, device=device)
    counts, told = _gathered(own, cells), torch.zeros_like(cells)
    if sensor.clutter is not None:
        told = DIRTY * sensor.clutter.expand(*own.shape, -1).flatten(0, 2).gather(
            1, cells.clamp(0, sensor.cells - 1)
        )
    apart = counts.detach()[:, : 4 * BOX].unflatten(1, (-1, BOX)).unbind(2)
    memory = unchanged(
        torch.cat([apart[0] + apart[1] + apart[2], detection.seen.unsqueeze(1)], 1), own.exposure, sensor
    )
    spread = dispersion(own.exposure, sensor.memories)
    noises = NOISE * spread.sqrt()
    floor, noise, exposure = (pick(x, memory) for x in (detection.floor, noises, own.exposure))
    floors = floor.unsqueeze(1) / BOX + told * exposure.unsqueeze(1)
    fit = _fit(_Window(cells, pick(counts, memory), floors, noise.unsqueeze(1)), own, sensor)

    # Where no pulse fits the box that fired, the box itself is the return.
    middle, width, fits = (first + (merged - 1) / 2) * cell, BOX * merged * cell, fit.fits & (merged == 1)
    placed, alone = fits & (fit.tof < middle + (NEAREST_PRECURSOR + 1) * cell), fit.shoulder == 0
    tof, std = torch.where(placed, fit.tof, middle), torch.where(placed, fit.std, width / math.sqrt(12))
    start = start_of(tof, std * (alone | ~placed)).clamp(middle - width / 2, middle + cell)
    end = tof + 1 + 3 * std * ~placed

    # It lasts if it stands out since the last change, and no shorter memory lacks it.
    at_peak = fit.peak.unsqueeze(1) + torch.arange(BOX, device=device)
    seen = counts.detach().gather(1, at_peak.unsqueeze(2).expand(-1, -1, counts.shape[2])).sum(1)
    seen = torch.where(fits.unsqueeze(1), seen, detection.seen)
    floors = detection.floor + (told.gather(1, at_peak).sum(1) * fits).unsqueeze(1) * own.exposure
    heights, excess = height_of(seen, floors, noises), pick(seen - floors, memory).relu()
    due, height = floors + (excess / exposure).unsqueeze(1) * own.exposure, pick(heights, memory)
    deficits = shortfall(seen, due, spread)
    # One that was hidden for a while is back if a shorter memory holds it in full.
    back = torch.minimum(_first((heights > _LASTS) & (deficits < 1)), memory)
    lacking = (deficits * (torch.arange(seen.shape[1], device=device) < back.unsqueeze(1))).amax(1)
    lasts = found & (height > _LASTS) & (lacking < _HALF_GONE * gone_at(height))

    # A slope spreads a surface's photons far beyond its first peak. Those near clutter may not be its own.
    light = rate = torch.where(fits, fit.photons, excess) / exposure
    if sensor.clutter is None:
        block = (first // MERGED[-1]).unsqueeze(1) + torch.arange(2, device=device)
        whole = functional.pad(pick(detection.blocks, memory), (0, 1)).gather(1, block).sum(1)
        light = torch.maximum(rate, (whole - 2 * MERGED[-1] / BOX * floor / merged) / exposure)
    height = torch.where(alone | ~fits, height, fit.shoulder)
    return Returns(
        found, lasts, tof, std, start, end, rate, light, height, lacking, placed & alone, floor, memory
    )
