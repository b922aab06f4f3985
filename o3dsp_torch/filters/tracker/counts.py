"""The tracker's update for a histogram, on tensors. It is one round, as in `rounds`.

With all the photons in hand, the newborn candidates are the peaks that `search` finds, and each
window can move onto its peak before it is tallied.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .. import binned
from ..binned import Grid
from ..named import replaced
from . import model, neighbours, peaks, search
from .background import FLANK, WINDOW
from .chance import Sensor, chance_of, peaks_of
from .model import Tally
from .neighbours import CORNERS, SIDES
from .peaks import Moments, Windows
from .search import Survey
from .state import NO_FRAME, ROUND, SLOTS, VACANT, Candidate, TrackerState, pack, unpack


def _moments(counts: Tensor, times: Tensor, half_width: float, windows: Windows) -> Moments:
    """Of windows at `times` (..., K, H, W)."""
    parts, rows = [], binned.slabs(counts)
    for slab, their_times in zip(rows, times.split(rows[0].shape[-3], -2), strict=True):
        photons, gaps = binned.near(slab, their_times, half_width, windows.bin_width)
        hits = photons * model.closeness(gaps * (WINDOW / half_width))
        parts.append(torch.stack([hits.sum(-1), (hits * gaps).sum(-1), (hits * gaps * gaps).sum(-1)]))
    return Moments(*torch.cat(parts, -3).movedim(-1, -3).unbind())


def _votes(survey: Survey, centres: Tensor, weights: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
    """The neighbours' hits at `centres`, and their pull, from the slope of their responses."""
    votes = pull = torch.zeros_like(centres)
    for offset, weight in zip(SIDES + CORNERS, weights.unbind(), strict=True):
        level, slope = search.sample(survey.response, centres, grid, offset)
        votes, pull = votes + weight * level, pull + weight * slope
    return votes, pull * peaks.PULL_PER_SLOPE


def _strongest(slots: Candidate, merit: Tensor) -> tuple[Candidate, Tensor]:
    """The best four that have no stronger twin, and where they were."""
    places = slots.centre + model.own_shift(slots)
    rank = torch.arange(merit.shape[-3], device=merit.device).view(-1, 1, 1)
    merit = peaks.claim(merit, rank)
    twins = (places.unsqueeze(-3) - places.unsqueeze(-4)).abs() < neighbours.TWIN
    beaten = (twins & (merit.unsqueeze(-4) > merit.unsqueeze(-3))).any(-3)
    index = torch.where(beaten, -100.0 - rank, merit).topk(SLOTS, -3).indices
    return neighbours.vacated(neighbours.picked(slots, index), beaten.gather(-3, index)), index


class Counted(NamedTuple):
    tally: Tally
    windows: Tensor  # where the pixel's own photons were counted
    blur: Tensor
    bright: Tensor  # from 0 to 1


def _counted(
    counts: Tensor, slots: Candidate, survey: Survey, weights: Tensor, delays: Tensor, grid: Grid
) -> Counted:
    """Move each candidate's window onto its peak, and tally the histogram there."""
    centres, shift, windows = slots.centre + slots.velocity, model.own_shift(slots), Windows.of(grid)
    common = delays[0].mean()  # the survey's cells have all other delays taken off
    floor = search.sample(survey.floor, centres + shift + common, grid)[0] * survey.level
    for _ in range(peaks.STEPS):
        shift = shift + peaks.wide_step(
            _moments(counts, centres + shift + delays[0], windows.wide, windows), floor
        )
    places, flank, moved = centres + shift, FLANK * grid.stretch, torch.zeros_like(shift)
    wide = _moments(counts, places + delays[0], windows.wide, windows)
    delay = peaks.narrow_delay(delays[0], delays[1], windows)
    for _ in range(peaks.STEPS):
        narrow = _moments(counts, places + moved + delay, windows.narrow, windows)
        moved = moved + peaks.narrow_step(narrow, windows)

    before, after = (
        search.sample(survey.response, places + common + gap, grid)[0] for gap in (-flank, flank)
    )
    plain = Tally(
        shift,
        wide.hits,
        wide.hits,
        wide.pull,
        before,
        after,
        *_votes(survey, centres + common, weights, grid),
    )
    tally = peaks.sharpened(plain, wide, narrow, moved, floor, windows)
    return Counted(tally, places, peaks.blur(wide, floor, windows), peaks.brightness(wide, floor))


def _repeats(windows: Tensor) -> Tensor:
    """The newborns whose windows have met an older candidate's."""
    is_newborn = torch.arange(windows.shape[-3], device=windows.device).view(-1, 1, 1) >= SLOTS
    gaps = windows.unsqueeze(-3) - windows.narrow(-3, 0, SLOTS).unsqueeze(-4)
    return is_newborn & (gaps.abs().amin(-3) < neighbours.TWIN)


def weigh_histogram(state: TrackerState, counts: Tensor, delays: Tensor, sensor: Sensor) -> TrackerState:
    """A settled state after `counts` (..., H, W, bins), which count as one frame.

    `delays` are where the usual window balances on the pulse, and where the `peaks.NARROW` one does.
    """
    grid = Grid.of(sensor.setting.period, counts.shape[-1])
    survey = search.survey(counts, delays[0], sensor.glints, grid)
    (slots, pixel, _), photons = unpack(state), survey.photons
    frames, due = torch.ones_like(photons), torch.maximum(photons, model.photon_rate(pixel))
    opened = neighbours.open_round(slots, pixel, state.background, (frames, photons, due), math.inf, sensor)
    now, weights, shape, _ = opened

    slots = neighbours.hear(slots, opened, sensor.tuning)
    velocity = slots.velocity.narrow(-3, 0, 1).expand_as(survey.peaks)
    newborns = model.blank(survey.peaks - velocity, velocity, peaks.SEARCH_SUPPORT * survey.scores)
    slots = neighbours.joined(slots, newborns)
    counted = _counted(counts, slots, survey, weights, delays, grid)

    knots = shape + survey.knots * photons
    slots = replaced(slots, latest_hits=slots.latest_hits * (1 - counted.bright))
    outcome, _ = neighbours.absorbed(slots, counted.tally, pixel, replaced(opened, background=knots), sensor)
    slots = neighbours.vacated(outcome.slot, _repeats(counted.windows) | (slots.centre < VACANT / 2))
    chance = chance_of(slots, knots.unsqueeze(-4), peaks_of(slots), counted.windows, due, sensor)
    slots, index = _strongest(slots, model.merit(slots, chance, now, sensor.tuning))

    hits, chance, blur = (field.gather(-3, index) for field in (counted.tally.hits, chance, counted.blur))
    returns = torch.where(model.is_credible(slots, chance), hits - chance * photons, 0.0).clamp(min=0)
    unexplained = (photons - returns.sum(-3, keepdim=True) / model.CAPTURE).clamp(min=0)
    pixel, kept = neighbours.close_round(outcome, pixel, now, torch.zeros_like(due), sensor.tuning)
    pending = torch.cat([NO_FRAME - blur.narrow(-3, 0, 1)] * (ROUND - 1), -3)
    return pack(slots, pixel, shape * kept + survey.knots * unexplained, pending)
