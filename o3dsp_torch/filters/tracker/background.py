"""What chance gives: the background's shape over the period, and its level beside a candidate.

These are equations for one pixel; see `model`.
"""

from typing import Any, NamedTuple

from .elementwise import Value, clip, maximum, minimum, mul_add, sqrt
from .state import KNOTS, Candidate

WINDOW = 3.4  # half-width of the window in which a photon is a hit
FLANK = 7.2  # a window like it lies this far before a candidate, and another after
WINDOW_AREA = 16 / 15 * WINDOW
_LAST = KNOTS - 1
# The share of an even background that each knot gets.
KNOT_SHARES = (1 / (3 * _LAST**2), *(2 * k / _LAST**2 for k in range(1, _LAST)), (_LAST - 1 / 3) / _LAST**2)
_EVEN_PHOTONS = 8.0  # the prior that the background is even
_SHAPE_PHOTONS = 6.0  # what the shape counts for beside the flanks
_CREST = 0.3
_NARROWEST = 12.0  # no background is packed into less time than this


class Peaks(NamedTuple):
    """Of each candidate in a pixel."""

    places: Any
    shares: Any  # by `peak_share`


def ramp(x: Value, start: float, length: float) -> Value:
    """0 up to `start`, and 1 from `length` further on, which may be downward."""
    return clip(mul_add(x, 1 / length, -start / length), 0.0, 1.0)


def knot_position(time: Value, period: float) -> Value:
    """Knots lie closer at short range, where fog and pile-up change fastest."""
    return sqrt(clip(time * (_LAST**2 / period), 1e-9 * _LAST**2, 1.0 * _LAST**2))


def tent(position: Value, knot: Any) -> Value:
    return maximum(1.0 - abs(position - knot), 0.0)


def total(background: Any) -> Value:
    result = background[0]
    for knot in range(1, KNOTS):
        result = result + background[knot]
    return result


def density(background: Any, time: Value, period: float) -> Value:
    """Of the background's times, as a multiple of an even one."""
    position = knot_position(time, period)
    height = tent(position, 0) * background[0] * (1 / KNOT_SHARES[0])
    for knot in range(1, KNOTS):
        height = height + tent(position, knot) * background[knot] * (1 / KNOT_SHARES[knot])
    return relative(height, total(background))


def relative(height: Value, photons: Value) -> Value:
    return (height + _EVEN_PHOTONS) / (photons + _EVEN_PHOTONS)


def chance_at(density: Value, period: float) -> Value:
    """The hit that a background photon gives a window, on average."""
    return minimum(density, max(1.0, period / _NARROWEST)) * (WINDOW_AREA / period)


def shape_chance(background: Any, time: Value, period: float) -> Value:
    return chance_at(density(background, time, period), period)


def cut_short(background: Any, time: Value, period: float) -> Value:
    """From 0 to 1: that there is background at `time` and next to none at an end of the period."""
    emptier = minimum(background[0] * (1 / KNOT_SHARES[0]), background[_LAST] * (1 / KNOT_SHARES[_LAST]))
    here = density(background, time, period) * (total(background) + _EVEN_PHOTONS)
    return 1.0 - ramp((emptier + _EVEN_PHOTONS) / here, 0.13, 0.08)


def peak_share(slot: Candidate) -> Value:
    """The share of photons that surely stand above the candidate's emptier flank."""
    emptier = maximum(minimum(slot.before, slot.after), 0.0)
    above = mul_add(sqrt(emptier + 0.25), -2.0, mul_add(emptier, -1.5, slot.hits))
    return maximum(above, 0.0) / (slot.trials + 1.0)


def spill(gap: Value, share: Value) -> Value:
    """What a peak gives a window `gap` away."""
    room = maximum(mul_add(gap * gap, -1 / (WINDOW + 1.0) ** 2, 1.0), 0.0)
    return share * room * room


def cleared(flank: Value, spilt: Value, trials: Value, emptier: Value) -> Value:
    return maximum(mul_add(spilt * trials, -1.3, flank), emptier)


def _cleared(flank: Value, slot: Candidate, time: Value, peaks: Peaks) -> Value:
    spilt = spill(peaks.places[0] - time, peaks.shares[0])
    for other in range(1, len(peaks.places)):
        spilt = maximum(spilt, spill(peaks.places[other] - time, peaks.shares[other]))
    return cleared(flank, spilt, slot.trials, minimum(slot.before, slot.after))


def cleared_flanks(slot: Candidate, time: Value, peaks: Peaks) -> Any:
    """The flanks before and after, without the pixel's other surfaces."""
    return _cleared(slot.before, slot, time - FLANK, peaks), _cleared(slot.after, slot, time + FLANK, peaks)


def local_chance(slot: Candidate, time: Value, shaped: Value, peaks: Peaks, period: float) -> Value:
    before, after = cleared_flanks(slot, time, peaks)
    return by_flanks(shaped, before, after, slot.trials, time, period)


def by_flanks(shaped: Value, before: Value, after: Value, trials: Value, time: Value, period: float) -> Value:
    """`shaped`, corrected by the `cleared_flanks` as they fill: a gamma-Poisson posterior mean.

    A surface is narrow and background is not, so no error in the shape can last. Where the flanks
    differ, or the period cuts one off, the fuller one counts twice. The crest of dense fog stands
    above both its flanks, and gets an allowance.
    """
    flanks, gap = maximum(before + after, 0.0), abs(before - after)
    cut_off = ramp(minimum(time, period - time), FLANK + 2.0, -3.0)
    flanks = mul_add(gap, maximum(ramp(gap / sqrt(flanks + 1.0), 1.5, 2.0), cut_off), flanks)
    # Flanks that are low by luck would keep a phantom alive for ever, and such would fill all the slots.
    # So they must fall clearly short of an even shape to lower it, and a lone one by more.
    even = WINDOW_AREA / period
    luck = mul_add(cut_off, 4.0, ramp(shaped, 0.75 * even, 0.15 * even) * ramp(shaped * trials, 2.0, 4.0))
    due = 2.0 * minimum(shaped, 1.1 * even) * trials
    flanks = maximum(flanks, minimum(mul_add(luck, sqrt(flanks + 1.0), flanks), due))
    crest = mul_add(ramp(shaped, 1.5 * even, 2.0 * even), _CREST, 1.0)
    return crest * shaped * (flanks + _SHAPE_PHOTONS) / mul_add(shaped * trials, 2.0, _SHAPE_PHOTONS)


def share_before(background: Any, time: Value, period: float) -> Value:
    """Roughly the part of `background` that comes before `time`."""
    position = knot_position(time, period)
    result = background[0] * minimum(2.0 * position, 1.0)
    for knot in range(1, KNOTS):
        result = result + background[knot] * minimum(maximum(position - (knot - 0.5), 0.0), 1.0)
    return result
