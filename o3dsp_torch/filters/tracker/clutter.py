"""A sensor's fixed reflections, as what they add to the tally of a candidate at any time of flight."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from .background import FLANK, WINDOW
from .elementwise import Value, maximum
from .model import Tally, closeness

_CELL = 0.5  # pulse widths between a table's entries, at most
MARGIN = 1.25  # a reflection drifts with dirt and heat, and the least excess would become a surface


class Glint(NamedTuple):
    """Per frame."""

    hits: Value
    pull: Value
    before: Value
    after: Value


def table(rates: Tensor, period: float, delay: Tensor) -> Tensor:
    """(4, cells + 1, H or 1, W or 1): the fields of a `Glint` at equal steps from 0 to `period`.

    `delay` (H or 1, W or 1) is what the tracker takes off each pixel's times.
    """
    if rates.ndim == 3 and delay.numel() > 1 and rates.shape[:2] != delay.shape:
        raise ValueError(
            f"clutter is for {tuple(rates.shape[:2])} pixels, but the pulse for {tuple(delay.shape)}"
        )
    rates = rates.reshape(1, 1, -1) if rates.ndim == 1 else rates
    # The capture's even floor is its ambient light, which changes and is learned anyway.
    rates = (rates - rates.quantile(0.3, -1, keepdim=True)).clamp(min=0)
    cells = math.ceil(period / _CELL)
    total = functional.pad(rates.cumsum(-1), (1, 0)).flatten(0, 1)[:, None]
    mass = functional.interpolate(total, cells + 1, mode="linear", align_corners=True).diff()
    reach = math.ceil((FLANK + WINDOW) * cells / period)
    gaps = (torch.arange(-reach, reach, dtype=rates.dtype) + 0.5) * (period / cells)
    taps = torch.stack(
        [closeness(gaps), closeness(gaps) * gaps, closeness(gaps + FLANK), closeness(gaps - FLANK)]
    )[:, None]
    result = functional.conv1d(mass, taps, padding=reach)
    result = result.reshape(*rates.shape[:2], 4, cells + 1).permute(2, 3, 0, 1)
    times = torch.linspace(0, period, cells + 1, dtype=rates.dtype).view(-1, 1, 1) + delay
    return torch.stack(
        glint_at(result, times.expand(-1, *torch.broadcast_shapes(delay.shape, rates.shape[:2])), period)
    )


def glint_at(glints: Tensor, time: Tensor, period: float) -> Glint:
    """Look `time` (..., K, H, W) up in a `table`."""
    cells = glints.shape[1] - 1
    position = (time * (cells / period)).clamp(0.0, cells - 1e-3)
    low = position.detach().floor().clamp(max=cells - 1)
    flat = glints.to(time).expand(-1, -1, *time.shape[-2:])
    index = low.long().reshape(1, -1, *time.shape[-2:]).expand(4, -1, -1, -1)
    first, second = (flat.gather(1, index + k).reshape(4, *time.shape) for k in (0, 1))
    return Glint(*((first + (position - low) * (second - first)) * (time > -FLANK)).unbind())


def glint_chance(glint: Glint, rate: Value) -> Value:
    """The share of a pixel's photons that the reflection turns into hits."""
    return MARGIN * glint.hits / maximum(rate, glint.hits + 1e-9)


def without_glint(tally: Tally, own: Glint, theirs: Glint, frames: Value, neighbours: Value) -> Tally:
    """The hits keep it, since their noise does. `neighbours` is the sum of the voters' weights."""
    return Tally(
        tally.shift,
        tally.hits,
        tally.latest_hits,
        tally.pull - frames * own.pull,
        tally.before - frames * own.before,
        tally.after - frames * own.after,
        tally.votes,
        tally.their_pull - frames * neighbours * theirs.pull,
    )
