"""The fused twins of `clutter.glint_at` and `chance.chance_of`.

`glints` is a `clutter.table` as (pixels or 1, cells + 1, 4), and has no rows where there is no clutter.
"""

from typing import Any

from ...filters.tracker import background, clutter, model
from ...filters.tracker.background import FLANK, Peaks
from ...filters.tracker.clutter import Glint
from ...filters.tracker.state import Candidate
from ..simd import LANES, Vector, full, inlined, lane, load, maximum, minimum, where
from .blocks import SLOT, load_slot
from .equations import for_lanes

_local_chance, _shape_chance = for_lanes(background.local_chance), for_lanes(background.shape_chance)
_glint_chance, _own_shift, _peak_share = map(
    for_lanes, (clutter.glint_chance, model.own_shift, background.peak_share)
)
GLINT_ROOM = 4 * LANES  # at the start of the workspace


@inlined
def glint_at(work: Any, glints: Any, pixel: int, time: Vector, period: float) -> Glint:
    cells = glints.shape[1] - 1
    position = minimum(maximum(time * (cells / period), 0.0), cells - 1e-3)
    for k in range(LANES):
        place, own = lane(position, k), min(pixel + k, len(glints) - 1)
        low = min(int(place), cells - 1)
        for field in range(4):
            first = glints[own, low, field]
            work[field * LANES + k] = first + (place - low) * (glints[own, low + 1, field] - first)
    inside = where(time > -FLANK, full(work, 1.0), 0.0)
    return Glint(
        inside * load(work, 0),
        inside * load(work, LANES),
        inside * load(work, 2 * LANES),
        inside * load(work, 3 * LANES),
    )


@inlined
def peak_of(work: Any, at: int) -> Any:
    slot = load_slot(work, at)
    return slot.centre + _own_shift(slot), _peak_share(slot)


@inlined
def peaks_of(work: Any, block: int) -> Peaks:
    a, b, c, d = (
        peak_of(work, block),
        peak_of(work, block + SLOT),
        peak_of(work, block + 2 * SLOT),
        peak_of(work, block + 3 * SLOT),
    )
    return Peaks((a[0], b[0], c[0], d[0]), (a[1], b[1], c[1], d[1]))


@inlined
def chance_of(
    work: Any,
    slot: Candidate,
    knots: Any,
    peaks: Peaks,
    time: Vector,
    rate: Vector,
    glints: Any,
    pixel: int,
    period: float,
) -> Vector:
    chance = _local_chance(slot, time, _shape_chance(knots, time, period), peaks, period)
    if len(glints):
        chance += _glint_chance(glint_at(work, glints, pixel, time, period), rate)
    return chance
