"""The fused twin of `filters.tracker.counts`, which explains the steps."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...filters.backends import as_array
from ...filters.binned import Grid
from ...filters.tracker import model, peaks, search
from ...filters.tracker.background import FLANK, WINDOW, Peaks
from ...filters.tracker.chance import Sensor
from ...filters.tracker.model import CAPTURE, Setting, Tally
from ...filters.tracker.neighbours import CORNERS, SIDES, TWIN
from ...filters.tracker.peaks import PULL_PER_SLOPE, SEARCH_SUPPORT, STEPS, Moments, Windows
from ...filters.tracker.search import BLOCK as FLOOR_BLOCK
from ...filters.tracker.state import KNOTS, NO_FRAME, ROUND, SLOTS, VACANT, Candidate, TrackerState
from ..binned import cleaned
from ..simd import (
    LANES,
    Vector,
    full,
    inlined,
    kernel,
    lane,
    load,
    load_within,
    maximum,
    store,
    where,
)
from ..tiling import Arrays, Tile, rows_needed, run_tiled
from .blocks import (
    BACKGROUND,
    BLOCK,
    FIELDS,
    SLOT,
    VELOCITY,
    fetch_row,
    flushed,
    load_knots,
    load_pixel,
    load_slot,
    replace_slot,
    return_row,
    store_fields,
)
from .chance import chance_of, peak_of, peaks_of
from .equations import for_lanes
from .neighbours import (
    SHARED_ROOM,
    WEIGHTS,
    Spot,
    against_chance,
    close_round,
    note_leader,
    open_round,
    spot_at,
)
from .search import SCANS
from .staging import PHOTONS, PLANES, REACH, RING, stage_state

absorb, blank, is_credible, merit, own_shift = map(
    for_lanes, (model.absorb, model.blank, model.is_credible, model.merit, model.own_shift)
)
photon_rate, vacant, blur, brightness = map(
    for_lanes, (model.photon_rate, model.vacant, peaks.blur, peaks.brightness)
)
claim, narrow_delay, narrow_step = map(for_lanes, (peaks.claim, peaks.narrow_delay, peaks.narrow_step))
sharpened, wide_step = map(for_lanes, (peaks.sharpened, peaks.wide_step))

_BORN = 1 + search.PEAKS
_ALL = SLOTS + _BORN
_VOTERS = SIDES + CORNERS
# The survey's planes.
_TOTAL, _LEVEL, _KNOTS, _PEAKS, _SCORES = 0, 1, 2, 2 + KNOTS, 2 + KNOTS + _BORN
# More scratch: three values gathered lane by lane, all the candidates, then a value for each of them.
_GATHERED = SHARED_ROOM
_SLOTS = _GATHERED + 3 * LANES
_PLACE, _HITS, _BLUR, _CHANCE, _MERIT, _KEY, _SCRATCH = (_SLOTS + _ALL * (SLOT + k * LANES) for k in range(7))
_LATEST = Candidate._fields.index("latest_hits") * LANES
_COST = 400


class Cubes(NamedTuple):
    """One image's histograms, a row for each pixel or block, with its survey."""

    counts: Any
    response: Any
    floor: Any
    survey: Any  # (planes, pixels)
    delays: Any  # (2, pixels)
    common: float  # the delay that the cells keep
    height: int
    width: int


@inlined
def _moments(
    work: Any, cubes: Cubes, index: int, times: Vector, half_width: float, bin_width: float
) -> Moments:
    for k in range(LANES):
        time, hits, pull, spread = lane(times, k), 0.0, 0.0, 0.0
        if abs(time) < 1e9 and index + k < len(cubes.counts):
            start = max(math.ceil((time - half_width) / bin_width - 0.5), 0)
            for at in range(
                start, min(math.floor((time + half_width) / bin_width + 0.5), cubes.counts.shape[1])
            ):
                gap = (at + 0.5) * bin_width - time
                hit = cleaned(cubes.counts[index + k, at]) * (1 - gap * gap * (1 / half_width**2)) ** 2
                hits, pull, spread = hits + hit, pull + hit * gap, spread + hit * gap * gap
        work[_GATHERED + k], work[_GATHERED + LANES + k], work[_GATHERED + 2 * LANES + k] = hits, pull, spread
    return Moments(load(work, _GATHERED), load(work, _GATHERED + LANES), load(work, _GATHERED + 2 * LANES))


@inlined
def _sample(
    work: Any, cubes: Cubes, cube: Any, side: int, row: int, column: int, times: Vector, cell_width: float
) -> Any:
    """As `search.sample`, for pixels from `row` and `column` on. `side` each way share a histogram."""
    positions, across = times / cell_width - 0.5, -(-cubes.width // side)
    start = min(max(row, 0), cubes.height - 1) // side * across
    for k in range(LANES):
        position, level, slope = lane(positions, k), 0.0, 0.0
        if abs(position) < 1e9:
            own, cell = start + min(max(column + k, 0), cubes.width - 1) // side, int(np.rint(position))
            left = cube[own, cell - 1] if 1 <= cell <= cube.shape[1] else 0.0
            middle = cube[own, cell] if 0 <= cell < cube.shape[1] else 0.0
            right = cube[own, cell + 1] if -1 <= cell < cube.shape[1] - 1 else 0.0
            fraction, bend = position - cell, left + right - 2 * middle
            level, slope = (
                middle + 0.5 * fraction * (right - left + bend * fraction),
                0.5 * (right - left) + bend * fraction,
            )
        work[_GATHERED + k], work[_GATHERED + LANES + k] = level, slope
    return maximum(load(work, _GATHERED), 0.0), load(work, _GATHERED + LANES) / cell_width


@inlined
def _surveyed(cubes: Cubes, plane: int, index: int) -> Vector:
    return load_within(cubes.survey, plane * cubes.survey.shape[1] + index)


@inlined
def _count(work: Any, cubes: Cubes, index: int, rank: int, windows: Windows) -> Tally:
    """Move a candidate's window onto its peak, and tally the histogram there."""
    slot, (row, column) = load_slot(work, _SLOTS + rank * SLOT), divmod(index, cubes.width)
    centre, shift, delay = slot.centre + slot.velocity, own_shift(slot), load_within(cubes.delays, index)
    shape, _ = _sample(
        work, cubes, cubes.floor, FLOOR_BLOCK, row, column, centre + shift + cubes.common, windows.cell_width
    )
    floor, moved = shape * _surveyed(cubes, _LEVEL, index), full(work, 0.0)
    for _ in range(STEPS):
        shift += wide_step(
            _moments(work, cubes, index, centre + shift + delay, windows.wide, windows.bin_width), floor
        )
    place = centre + shift
    wide = narrow = _moments(work, cubes, index, place + delay, windows.wide, windows.bin_width)
    delay = narrow_delay(delay, load_within(cubes.delays, cubes.delays.shape[1] + index), windows)
    for _ in range(STEPS):
        narrow = _moments(work, cubes, index, place + moved + delay, windows.narrow, windows.bin_width)
        moved += narrow_step(narrow, windows)

    flank, votes, pull = FLANK / WINDOW * windows.wide, full(work, 0.0), full(work, 0.0)
    before = _sample(
        work, cubes, cubes.response, 1, row, column, place + cubes.common - flank, windows.cell_width
    )[0]
    after = _sample(
        work, cubes, cubes.response, 1, row, column, place + cubes.common + flank, windows.cell_width
    )[0]
    for voter in range(len(_VOTERS)):
        (down, across), weight = _VOTERS[voter], load(work, WEIGHTS + voter * LANES)
        level, slope = _sample(
            work,
            cubes,
            cubes.response,
            1,
            row + down,
            column + across,
            centre + cubes.common,
            windows.cell_width,
        )
        votes, pull = votes + weight * level, pull + weight * slope
    store(work, _PLACE + rank * LANES, place)
    store(work, _HITS + rank * LANES, wide.hits)
    store(work, _BLUR + rank * LANES, blur(wide, floor, windows))
    store(work, _SLOTS + rank * SLOT + _LATEST, slot.latest_hits * (1.0 - brightness(wide, floor)))
    plain = Tally(shift, wide.hits, wide.hits, wide.pull, before, after, votes, pull * PULL_PER_SLOPE)
    return sharpened(plain, wide, narrow, moved, floor, windows)


@inlined
def _vacate_repeats(work: Any) -> None:
    for rank in range(_ALL):
        at, place = _SLOTS + rank * SLOT, load(work, _PLACE + rank * LANES)
        empty = load(work, at) < VACANT / 2
        for older in range(SLOTS if rank >= SLOTS else 0):
            empty = empty | (abs(place - load(work, _PLACE + older * LANES)) < TWIN)
        replace_slot(work, at, empty, vacant(place))


@inlined
def _keep_strongest(work: Any, block: int, places: Any, photons: Vector) -> Any:
    """Put the best four into the block. Gives their returns, and the leader's blur."""
    for rank in range(_ALL):
        own = key = load(work, _MERIT + rank * LANES)
        for other in range(_ALL):
            beaten = (abs(places[other] - places[rank]) < TWIN) & (load(work, _MERIT + other * LANES) > own)
            key = where(beaten, -100.0 - rank, key)
        store(work, _KEY + rank * LANES, key)
    explained = leading_blur = full(work, 0.0)
    for target in range(SLOTS):
        best, chance, hits = full(work, -1e9), full(work, 0.0), full(work, 0.0)
        for rank in range(_ALL):
            best = maximum(best, load(work, _KEY + rank * LANES))
        for rank in range(_ALL):
            at, wins = rank * LANES, load(work, _KEY + rank * LANES) == best
            replace_slot(work, block + target * SLOT, wins, load_slot(work, _SLOTS + rank * SLOT))
            chance, hits = (
                where(wins, load(work, _CHANCE + at), chance),
                where(wins, load(work, _HITS + at), hits),
            )
            if target == 0:
                leading_blur = where(wins, load(work, _BLUR + at), leading_blur)
            store(work, _KEY + at, where(wins, -1e9, load(work, _KEY + at)))
        replace_slot(work, block + target * SLOT, best <= -100.0, vacant(best))
        credible = is_credible(load_slot(work, block + target * SLOT), chance)
        explained += where(credible, maximum(hits - chance * photons, 0.0), 0.0)
    return explained / CAPTURE, leading_blur


@inlined
def _weigh(
    work: Any, spot: Spot, cubes: Cubes, windows: Windows, glints: Any, setting: Setting, tuning: Any
) -> Vector:
    """One block. Gives its leaders' blur."""
    block, index, period, photons = (
        spot.block,
        spot.flat_index,
        setting.period,
        _surveyed(cubes, _TOTAL, spot.flat_index),
    )
    due = maximum(photons, photon_rate(load_pixel(work, block)))
    opened = open_round(work, spot, full(work, 1.0), due, glints, setting, tuning)
    for field in range(SLOTS * FIELDS):
        store(work, _SLOTS + field * LANES, load(work, block + field * LANES))
    velocity, old_peaks, upheaval = load(work, block + VELOCITY), peaks_of(work, block), full(work, 0.0)
    for k in range(_BORN):
        centre, support = (
            _surveyed(cubes, _PEAKS + k, index) - velocity,
            SEARCH_SUPPORT * _surveyed(cubes, _SCORES + k, index),
        )
        store_fields(work, _SLOTS + (SLOTS + k) * SLOT, blank(centre, velocity, support))
    shape = load_knots(work, block)
    for knot in range(KNOTS):
        store(
            work,
            block + BACKGROUND + knot * LANES,
            shape[knot] + _surveyed(cubes, _KNOTS + knot, index) * photons,
        )

    for rank in range(_ALL):
        tally = _count(work, cubes, index, rank, windows)
        slot = load_slot(work, _SLOTS + rank * SLOT)
        tally, chance = against_chance(
            work, spot, slot, tally, load_knots(work, block), old_peaks, opened, glints, period
        )
        outcome = absorb(slot, tally, chance, load_pixel(work, block), opened[0], tuning)
        store_fields(work, _SLOTS + rank * SLOT, outcome.slot)
        if rank == 0:
            note_leader(work, outcome)
        if rank < SLOTS:
            upheaval = maximum(upheaval, outcome.upheaval)
    kept = close_round(work, spot, load_slot(work, _SLOTS), upheaval, opened[0], tuning)

    _vacate_repeats(work)
    older, newer, last = (
        peaks_of(work, _SLOTS),
        peaks_of(work, _SLOTS + SLOTS * SLOT),
        peak_of(work, _SLOTS + 2 * SLOTS * SLOT),
    )
    every = Peaks(older.places + newer.places + last[:1], older.shares + newer.shares + last[1:])
    for rank in range(_ALL):
        slot, place = load_slot(work, _SLOTS + rank * SLOT), load(work, _PLACE + rank * LANES)
        chance = chance_of(work, slot, load_knots(work, block), every, place, due, glints, index, period)
        store(work, _CHANCE + rank * LANES, chance)
        store(work, _MERIT + rank * LANES, claim(merit(slot, chance, opened[0], tuning), full(work, rank)))
    returns, leading_blur = _keep_strongest(work, block, every.places, photons)
    for knot in range(KNOTS):
        added = _surveyed(cubes, _KNOTS + knot, index) * maximum(photons - returns, 0.0)
        store(work, block + BACKGROUND + knot * LANES, flushed(shape[knot] * kept + added))
    return leading_blur


@kernel
def _weigh_images(
    work: np.ndarray,
    like: np.ndarray,
    before: Arrays,
    after: Arrays,
    tile: Tile,
    arrays: Any,
    common: float,
    blurs: np.ndarray,
    windows: Windows,
    glints: Any,
    setting: Setting,
    tuning: Any,
) -> int:
    """`arrays` are the first fields of `Cubes`, for each image. `blurs` is (B, H, W)."""
    _, _, height, width = like.shape
    top, rows = rows_needed(tile, 0, height)
    blocks, last = -(-width // LANES), top + rows - 1
    stride, pitch, ring = (blocks + 2) * LANES, blocks * BLOCK, _SCRATCH + LANES
    state = ring + RING * PLANES * stride - top * pitch
    if work.size < state + (last + 1) * pitch:
        return state + (last + 1) * pitch

    for b in range(tile[0], tile[1]):
        cubes = Cubes(
            arrays[0][b], arrays[1][b], arrays[2][b], arrays[3][b], arrays[4][0], common, height, width
        )
        for i in range(top - REACH, tile[5]):
            new = i + REACH
            if new <= last:
                target = ring + new % RING * PLANES * stride
                fetch_row(work, state + new * pitch, before, b, new, height, width)
                for j in range(0, width, LANES):
                    store(work, target + PHOTONS * stride + j, _surveyed(cubes, _TOTAL, new * width + j))
                stage_state(
                    work,
                    target,
                    stride,
                    state + new * pitch,
                    width,
                    glints,
                    new * width,
                    np.inf,
                    setting.period,
                    tuning,
                )
            for j in range(0, width if i >= tile[4] else 0, LANES):
                spot = spot_at(
                    state + i * pitch + j // LANES * BLOCK, i * width + j, ring, stride, (i, top, last), j
                )
                found = _weigh(work, spot, cubes, windows, glints, setting, tuning)
                for k in range(min(LANES, width - j)):
                    blurs[b, i, j + k] = lane(found, k)
        for i in range(tile[4], tile[5]):
            return_row(work, state + i * pitch, ring, after, b, i, height, width)
    return 0


def weigh_histogram(
    state: TrackerState, counts: Tensor, delays: Tensor, sensor: Sensor, glints: np.ndarray
) -> TrackerState:
    """`glints` is the sensor's, as `chance` takes it."""
    counts, grid = counts.contiguous(), Grid.of(sensor.setting.period, counts.shape[-1])
    found = search.survey(counts, delays[0], sensor.glints, grid, SCANS)
    batch, (height, width) = counts.shape[:-3].numel(), counts.shape[-3:-1]
    planes = torch.cat([found.photons, found.level, found.knots, found.peaks, found.scores], -3)
    arrays = (
        *(
            as_array(x).reshape(batch, x.shape[-3] * x.shape[-2], x.shape[-1])
            for x in (counts, found.response, found.floor)
        ),
        as_array(planes).reshape(batch, planes.shape[-3], height * width),
        as_array(delays.expand(2, height, width).contiguous()).reshape(1, 2, height * width),
    )
    blurs, like = (
        torch.empty_like(state.photons, memory_format=torch.contiguous_format),
        np.empty((batch, 0, height, width), glints.dtype),
    )
    settings = (
        arrays,
        float(delays[0].mean()),
        blurs.numpy().reshape(batch, height, width),
        Windows.of(grid),
        glints,
        *sensor[:2],
    )
    after = run_tiled(
        _weigh_images,
        like,
        range(1),
        tuple(as_array(field).ravel() for field in state[:-1]),
        settings,
        REACH,
        _COST,
    )
    fields = [torch.from_numpy(new).view(old.shape) for new, old in zip(after, state, strict=False)]
    return TrackerState._make([*fields, torch.stack([NO_FRAME - blurs] * (ROUND - 1), -3)])
