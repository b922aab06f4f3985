"""How the read-out places a winner and smooths it. Equations as in `model`."""

from typing import Any

from .elementwise import Value, log2, maximum, minimum, power_of_half, sqrt, where
from .model import LN2
from .traits import Position, bounded, likeness

PULLS = 6  # the midpoints on four axes, then neighbours within a wide and within a tight tolerance
_BEND, _WIDE = 7.0, 3.0
_NEARER = 0.6  # nats


def squash(x: Value) -> Value:
    """Like a sigmoid, at the cost of one division."""
    return 0.5 + 0.5 * bounded(x, 1.0)


def scale(x: Value, most: float) -> Value:
    """2^x, within 2^-most and 2^most."""
    return power_of_half(-most * x / sqrt(x * x + most * most))


def outbids(logit: Value, place: Value, best: Value, best_place: Value) -> Value:
    """A near tie goes to the nearer surface, since that is the one that a robot would hit."""
    return logit + _NEARER * minimum(maximum(0.1 * (best_place - place), -1.0), 1.0) > best


def dimness(backing: Value) -> Value:
    """Ranks the surfaces that a dark pixel could borrow. One with next to no evidence comes last."""
    return where(backing > 0.1, 1.0 / (1.0 + backing), 0.0 * backing)


def placed(at: Position, trust: Value, lead: Value, catch_up: Value) -> Value:
    """Between the pooled centre and the pixel's own range, which wins as its returns grow."""
    own = (at.returns + 0.3) / (at.returns + 0.3 + 3.0 * scale(trust, 6.0))
    motion = bounded(lead, 1.0) * at.travel + bounded(catch_up, 1.0) * at.lag
    return at.centre + own * at.shift + 4.0 * minimum(at.sigma, 0.7) * motion


def say(first: Value) -> Value:
    """The weight of a pixel's range, from its first hidden value."""
    return bounded(first, 1.0) + 0.02


def along(ahead: Value, behind: Value, say_ahead: Value, say_behind: Value) -> Any:
    """The mass and pull of the midpoint of two opposite rises, which is exact on a slope, and that slope."""
    bend = 0.5 * (ahead + behind)
    room = likeness(bend, _BEND)
    mass = room * room * (2.0 * say_ahead * say_behind / (say_ahead + say_behind + 1e-3))
    return mass, mass * bend, bounded(abs(ahead - behind), 4.0)


def nearness(rise: Value, weight: Value, per_tight: Value) -> Any:
    """A neighbour's mass within the wide tolerance, and within the tight one."""
    return 0.25 * weight * likeness(rise, _WIDE), 0.25 * weight * likeness(rise * per_tight, 1.0)


def precision(at: Position) -> Value:
    """The scale on which a pixel judges differences of range."""
    return minimum(sqrt(at.sigma * at.sigma + at.doubt * at.doubt), 1.0)


def felt(pull: Value, unit: Value) -> Value:
    return 2.0 * abs(pull) / (abs(pull) + unit)


def gate(x: Value) -> Value:
    opened = squash(x)
    return 4.0 * opened * opened


def leashed(tof: Value, at: Position) -> Value:
    """No smoothing takes a pixel far from a range that its own photons have settled."""
    own, slack = at.centre + at.shift, 30.0 / maximum(at.returns - 10.0, 0.1)
    leash = 3.0 * (at.sigma / (1.0 + at.returns * (1 / 400)) + at.doubt) + slack * slack
    return minimum(maximum(tof, own - leash), own + leash)


def concluded(at: Position, tof: Value, merit: Value, spread: Value, signal: Value, presence: Value) -> Any:
    """The time of flight, its `std`, and the logits of the signal's share and of presence."""
    share = minimum(at.share, 0.97) + 0.01
    return (
        where(merit >= 0.0, leashed(tof, at), tof),
        maximum(precision(at) * scale(spread - 1.0, 5.0), at.doubt),  # neighbours share a range walk
        signal / (1.0 + 1e-3 * at.returns)
        + LN2 * log2(share / (1.0 - share)) * at.returns / (at.returns + 5.0),
        3.0 * presence + 1.0,
    )
