"""How a window finds a histogram's peak, and what it makes of it. Equations as in `model`."""

import math
from typing import NamedTuple

from ..binned import Grid
from .background import WINDOW
from .elementwise import Value, maximum, minimum, sqrt
from .model import CAPTURE, SLOPE, Tally

STEPS = 4  # of a window towards its peak
# A bright peak has photons to spare, and a tail or a neighbour moves its top less than its bulk.
NARROW = WINDOW / 2
SEARCH_SUPPORT = 15.0  # that a newborn has for each unit of its peak's score
PULL_PER_SLOPE = SLOPE * (1 + WINDOW**2 / 5.5)  # of the window's response to a pulse, near its top
_BRIGHT = 60.0  # hits at which a peak is placed half by the narrow window


class Windows(NamedTuple):
    """The two windows for a histogram's bins."""

    wide: float  # half-widths
    narrow: float
    narrow_gain: float  # the hit that a return gives the wide one, over that which it gives the narrow
    bin_width: float
    cell_width: float
    least_blur: float

    @classmethod
    def of(cls, grid: Grid) -> "Windows":
        narrow = min(max(NARROW, 3 * grid.bin_width), WINDOW * grid.stretch)
        half = narrow / grid.stretch
        inside, edge = math.erf(half / math.sqrt(2)), math.sqrt(2 / math.pi) * math.exp(-(half**2) / 2)
        capture = inside * (1 - 2 / half**2 + 3 / half**4) + edge * (1 / half - 3 / half**3)
        return cls(
            WINDOW * grid.stretch, narrow, CAPTURE / capture, grid.bin_width, grid.cell_width, grid.blur
        )


class Moments(NamedTuple):
    """Of the hits in a window: the sums of 1, of their gaps from its middle, and of those squared."""

    hits: Value
    pull: Value
    spread: Value


def narrow_delay(delay: Value, narrowest_delay: Value, windows: Windows) -> Value:
    """Where the narrow window balances on the pulse."""
    return narrowest_delay + min(1.0, (windows.narrow - NARROW) / (WINDOW - NARROW)) * (
        delay - narrowest_delay
    )


def wide_step(wide: Moments, floor: Value) -> Value:
    """Damped, so that a window does not chase single photons. `floor` is the hits that background gives."""
    step = wide.pull / (SLOPE * maximum(wide.hits - floor, 0.0) + 0.3 * floor + 8.0)
    return minimum(maximum(step, -1.5), 1.5)


def narrow_step(narrow: Moments, windows: Windows) -> Value:
    slope = maximum(narrow.hits - narrow.spread * (6 / windows.narrow**2), 0.4 * narrow.hits)
    return minimum(maximum(narrow.pull / (slope + 1.0), -0.7), 0.7)


def brightness(wide: Moments, floor: Value) -> Value:
    """From 0 to 1: how far the narrow window is trusted."""
    net = maximum(wide.hits - floor, 0.0)
    return net * net / (net * net + _BRIGHT**2)


def sharpened(
    plain: Tally, wide: Moments, narrow: Moments, moved: Value, floor: Value, windows: Windows
) -> Tally:
    """The tally of the wide window, with a bright peak's place and latest hits taken from the narrow one."""
    bright = brightness(wide, floor)
    top = maximum(floor + (narrow.hits - floor * (windows.narrow / windows.wide)) * windows.narrow_gain, 0.0)
    return Tally(
        plain.shift + bright * moved,
        plain.hits,
        plain.hits + bright * (top - plain.hits),
        (1.0 - bright) * plain.pull,
        plain.before,
        plain.after,
        plain.votes,
        plain.their_pull,
    )


def blur(wide: Moments, floor: Value, windows: Windows) -> Value:
    """Doubt of a peak's place that no photons remove: it is broader than the pulse, or fits in a bin."""
    net = maximum(wide.hits - floor, 0.0) + 1.0
    spread = (wide.spread - floor * (windows.wide**2 / 7) - 3.0 * sqrt(wide.hits + 1.0)) / net
    broader = 0.7 * minimum(maximum(spread - (SLOPE + windows.bin_width**2 / 24), 0.0), 2.0)
    return sqrt(broader * broader + windows.least_blur**2)


def claim(merit: Value, rank: Value) -> Value:
    """A hair of a lead for the earlier slot settles ties, which backends would break differently."""
    return merit - (abs(merit) * 1e-5 + 1e-3) * rank
