"""What the read-out sees of a candidate. Equations as in `model`.

Every trait is bounded and has no unit, so no length of run and no period takes the network far from
what it was trained on.
"""

from typing import Any, NamedTuple

from .background import WINDOW_AREA, share_before, total
from .elementwise import Value, constant, log2, maximum, minimum, sqrt, where
from .model import (
    CAPTURE,
    Setting,
    memory_frames,
    photon_rate,
    ramp,
    restlessness,
    returns,
    sure_returns,
)
from .state import VACANT, Candidate, Pixel
from .walk import fired_per_pulse, returns_per_pulse, walk, walk_doubt

RIVALS = 3  # slots that take part; the last is a nursery
TRAITS = 41


class Chance(NamedTuple):
    """The hit that a photon gives a candidate, and its parts."""

    whole: Value
    shaped: Value  # by the background's shape alone
    glint: Value


class Context(NamedTuple):
    """What a candidate's traits need of the other slots and pixels."""

    most_support: Value
    most_returns: Value
    most_height: Value
    usual_rate: Value
    collinear: Value  # how well it lies between the leaders of opposite neighbours


class Pooled(NamedTuple):
    """Sums over the candidates at a like range in the pixels around."""

    hits: Value  # less one each, which made the candidate
    trials: Value
    before: Value
    after: Value


class Position(NamedTuple):
    """Where a candidate is, in pulse widths and corrected for range walk."""

    place: Value  # a first guess
    centre: Value
    shift: Value  # from there to where the pixel's own photons put it
    returns: Value  # how many those are
    sigma: Value  # and the standard deviation that they leave
    doubt: Value  # that of the correction for range walk
    travel: Value  # bounded measures of how the centre moves,
    lag: Value  # and of how it trails
    share: Value  # of the pixel's photons
    backing: Value  # a plain count of the evidence for it


def size(count: Value) -> Value:
    return 0.3 * log2(1.0 + minimum(maximum(count, 0.0), 4096.0))


def bounded(x: Value, half: float) -> Value:
    return x / (abs(x) + half)


def excess(seen: Value, expected: Value) -> Value:
    """About a third of a standard score where that is small, so that pooling it adds evidence up."""
    return 3.0 * bounded((seen - expected) / sqrt(maximum(expected + 0.3 * seen, 0.0) + 0.3), 8.0)


def light_of(
    place: Value, net: Value, places: Any, nets: Any, pixel: Pixel, knots: Any, period: float
) -> Any:
    """A surface's share of the photons, and the share before it.

    Near saturation both must be exact, so they come from the photons that no surface explains.
    """
    per_return = maximum(1.0 - total(knots) / (pixel.photons + 1e-6), 0.0) / (
        nets[0] + nets[1] + nets[2] + 1e-6
    )
    earlier = share_before(knots, place, period) / (pixel.photons + 1e-6)
    for rank in range(RIVALS):
        earlier = earlier + where(places[rank] < place - 1.0, nets[rank] * per_return, 0.0)
    return net * per_return, minimum(earlier, 1.0)


def walked(
    place: Value, net: Value, places: Any, nets: Any, pixel: Pixel, knots: Any, setting: Setting
) -> Any:
    """A candidate's range walk, and its standard deviation.

    Without `pulses` there is no correction. A background that falls with time betrays pile-up all the
    same, and the walk that it would cause is then the doubt.
    """
    share, earlier = light_of(place, net, places, nets, pixel, knots, setting.period)
    photons = returns_per_pulse(fired_per_pulse(pixel, max(setting.pulses, 1.0)), share, earlier)
    if setting.pulses:
        return walk(photons), walk_doubt(photons, pixel, setting.pulses)
    near, far = knots[1] + knots[2] + knots[3] + knots[4], knots[5] + knots[6]
    falling = ramp((near + 10.0) / (far + 10.0), 1.7, 1.0) * (1.0 - ramp(photon_rate(pixel), 1.01, 0.1))
    return 0.0 * photons, falling * walk(photons)


def position(slot: Candidate, chance: Chance, pixel: Pixel, early: Value, doubt: Value) -> Position:
    net, shift = returns(slot, chance.whole), slot.offset / (slot.hits + 0.3)
    shift = minimum(maximum(shift, -50.0), 50.0)
    centre = slot.centre + early
    return Position(
        centre + shift * net / (net + 3.0),
        centre,
        shift,
        net,
        sqrt(slot.hits + 0.5) / (net + 0.5),
        doubt,
        bounded(slot.velocity * memory_frames(slot, pixel, constant(net, 1.0)), 4.0),
        bounded(pixel.trend, 4.0),
        net * (1 / CAPTURE) / (slot.trials + 1.0),
        (slot.support + sure_returns(slot, chance.whole)) / (1.0 + 0.1 * slot.overdue * slot.overdue),
    )


def height(slot: Candidate, chance: Value) -> Value:
    """Of its peak in the latest histogram."""
    return slot.latest_hits * returns(slot, chance) / (slot.hits + 1.0)


def _pooled_flank(pooled: Value, own: Value, cleared: Value, expected: Value) -> Value:
    """Another surface is taken out of a flank only where that stands far above the background's shape."""
    clearing = ramp((pooled - 2.5 * expected) / (expected + 1.0), 0.0, 1.0)
    return maximum(pooled * (1.0 - clearing * (own - cleared) / (maximum(own, 0.0) + 0.5)), 0.0)


def unless_flat(
    at: Position, slot: Candidate, shaped: Value, cut: Value, cleared: Any, pooled: Pooled
) -> Position:
    """Takes the backing away where the pixels around show a step or a plateau, and no peak above it.

    One pixel's flanks fill too slowly to tell the end of a timer's span from a faint wall. `cut` says
    whether the background has such an end.
    """
    before = _pooled_flank(pooled.before, slot.before, cleared[0], shaped * pooled.trials)
    after = _pooled_flank(pooled.after, slot.after, cleared[1], shaped * pooled.trials)
    flank, hits = maximum(before, after), maximum(pooled.hits, 0.0)
    noise = sqrt(hits + flank + 1.0)
    step = ramp((0.75 * flank - minimum(before, after)) / sqrt(flank + 1.0), 0.5, 1.0)
    # The knots round a step off, so beside one the flanks stand above the shape.
    step = maximum(step, ramp((flank - 1.15 * shaped * pooled.trials) / sqrt(flank + 1.0), 1.0, 0.8))
    flat = maximum(step, ramp((1.5 * flank - hits) / noise, 1.0, 1.0))
    peak = ramp((hits - (1.1 + 0.5 * step) * flank) / noise, 2.0, 1.5)
    # Two bright peaks in a short period fill each other's flanks, and pass for a background that ends.
    peak = maximum(peak, ramp(slot.hits - 8.0 * maximum(cleared[0], cleared[1]), 60.0, 60.0))
    backing = at.backing * (1.0 - cut * flat * (1.0 - peak))
    return Position(
        at.place, at.centre, at.shift, at.returns, at.sigma, at.doubt, at.travel, at.lag, at.share, backing
    )


def tone(pixel: Pixel) -> Any:
    """The log of a pixel's brightness, and its variance. Ambient light shows where a scene's edges are."""
    return log2((pixel.photons + 1.0) / (pixel.exposure + 1.0)), 4.0 / (pixel.photons + 1.0) + 0.02


def likeness(gap: Value, tolerance: float) -> Value:
    return maximum(1.0 - gap * gap * (1 / tolerance**2), 0.0)


def same_tone(first: Value, second: Value, variances: Value) -> Value:
    return variances / (variances + (first - second) * (first - second))


def traits(
    slot: Candidate, chance: Chance, at: Position, pixel: Pixel, context: Context, setting: Setting
) -> Any:
    expected, rate = chance.whole * slot.trials, photon_rate(pixel)
    recent_trials = minimum(slot.trials, pixel.recent_photons)
    recent_chance, recent_due = chance.whole * recent_trials, at.returns / (slot.trials + 1.0) * recent_trials
    told = 0.0 if setting.motion < 0 else 1.0 if setting.motion == 0 else -1.0
    own = height(slot, chance.whole)
    outshone = (context.most_height - own) / sqrt(context.most_height + own + 1.0)
    return (
        minimum(outshone, 4.0) * ramp(rate, 1.01, 1.0) * ramp(context.most_returns, 20.0, 40.0),
        size(slot.hits),
        size(4.0 * expected),
        excess(slot.hits, expected),
        excess(slot.hits, (chance.shaped + chance.glint) * slot.trials),
        at.returns / (slot.hits + 1.0),
        0.2 * log2(at.share + 1e-3) + 1.0,
        size(2.0 * slot.recent_hits),
        size(4.0 * recent_chance),
        size(2.0 * recent_due),
        excess(slot.recent_hits, recent_chance),
        excess(slot.recent_hits, recent_chance + recent_due),
        size(8.0 * slot.latest_hits),
        2.0 * slot.latest_hits / (slot.latest_hits + 0.3 * slot.recent_hits + 0.2),
        size(slot.support),
        slot.support / (context.most_support + 1.0),
        2.0 * bounded(slot.overdue, 3.0),
        2.0 * bounded(abs(at.shift) / at.sigma, 3.0),
        2.0 * bounded(abs(at.shift), 1.5),
        2.0 * abs(at.travel),
        2.0 * slot.trials / (slot.trials + pixel.photons + 1.0),
        size(0.25 * slot.trials),
        chance.glint / chance.whole,
        excess(slot.hits, maximum(slot.before, slot.after)),
        1.0 - ramp(minimum(slot.centre, setting.period - slot.centre), 0.0, 6.0),
        where(slot.centre < VACANT / 2, constant(rate, 1.0), 0.0),
        context.collinear,
        at.returns / (context.most_returns + 1.0),
        2.0 * bounded(at.shift, 1.0) * at.travel,
        2.0 * bounded(at.shift, 1.0) * at.lag,
        size(pixel.photons),
        size(pixel.recent_photons),
        2.0 * (rate - context.usual_rate) / (rate + context.usual_rate + 2.0 / (pixel.exposure + 1.0)),
        2.0 * bounded(pixel.silence, 4.0),
        restlessness(pixel, memory_frames(slot, pixel, constant(rate, 1.0)), setting),
        2.0 * abs(at.lag),
        0.25 * log2(minimum(maximum(chance.whole, 2e-4), 1.0)) + 1.5,
        constant(rate, told),
        minimum(rate, 1.0) + ramp(rate, 1.01, 1.0),
        2.0 * bounded(at.doubt / at.sigma, 1.0),
        0.5 * log2(minimum(maximum(chance.shaped * (setting.period / WINDOW_AREA), 0.06), 16.0)),
    )
