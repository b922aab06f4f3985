"""A matrix with a histogram in each row and no labels: one image, or a multizone sensor's captures?"""

import math
from typing import Any

import numpy as np

from ..logs import tmf882x_with

_CHANNELS = (9, 10, 16, 17, 18, 19, 20, 64, 65, 72, 80)  # in a capture, with or without its references
_LEAST_BINS, _MOST_VALUES = 16, 2**21
_ALIKE = 0.3  # the difference between a zone's captures, over that between neighbouring rows
_PEAK = 5.0  # standard deviations over a row's median
_TMF882X_BINS = 128


def histogram_rows(value: Any) -> np.ndarray | None:
    """The square roots of a small matrix, if most of its rows have a peak of counts."""
    if (
        len(value.shape) != 2
        or value.shape[1] < _LEAST_BINS
        or not 0 < math.prod(value.shape) <= _MOST_VALUES
    ):
        return None
    rows = np.asarray(value[:, :], float)
    if not (np.isfinite(rows).all() and rows.min() >= 0):
        return None
    roots = np.sqrt(rows)
    low, middle, high = np.quantile(roots, [0.25, 0.5, 1], axis=1)
    has_peak = high - middle > _PEAK * np.maximum(1.5 * (middle - low), 0.5)
    return roots if has_peak.mean() > 0.7 else None


def channels_in(roots: np.ndarray) -> int | None:
    """After how many rows the histograms repeat, as the captures of a steady scene do."""

    def difference(lag: int) -> float:
        return float(np.median(np.square(roots[lag:] - roots[:-lag]).sum(1)))

    for count in (count for count in _CHANNELS if count < len(roots) and len(roots) % count == 0):
        # In one image, a pixel is most like those beside it and below it.
        neighbours = [lag for lag in (1, math.isqrt(len(roots))) if lag % count]
        if difference(count) < _ALIKE * min(map(difference, neighbours)):
            return count
    return None


def advice(channels: int, bins: int) -> str:
    """The options that read captures of so many channels."""
    side, options = math.isqrt(channels), []
    if bins == _TMF882X_BINS:
        options.append(f"sensor.profile={tmf882x_with(channels)} for a TMF882x")
    if side**2 == channels or not options:
        options.append(f"data.shape=[{side},{side}]" if side**2 == channels else f"data.shape=[1,{channels}]")
    return " or ".join(options)
