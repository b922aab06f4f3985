"""What a flat wall shows: the pulse, and when it arrives in each pixel."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ...errors import InputError
from ..profiles.resampling import advanced, peak_positions
from ..profiles.response import response_peak
from .capture import Capture

_CLEAR = 5.0  # standard deviations of a pixel's peak
_MARGIN = 1.5  # times the crosstalk, which a peak must exceed
_BEFORE, _AFTER = 12, 48  # pulse widths of the response that are kept
_COARSEST, _MOST_GAIN = 0.02, 0.15  # of a gain: its noise, and what no timer is off by
_POOLED = 1024  # pixels, at most


class Wall(NamedTuple):
    """Times are the file's."""

    arrivals: np.ndarray  # (pixels,): of the pulse's peak; NaN where none shows
    variances: np.ndarray  # of those
    pulse: np.ndarray
    step: float  # of the pulse


def measure_wall(capture: Capture, crosstalk: np.ndarray, pulse_std: float) -> Wall:
    """`crosstalk` is in the capture's own counts and cells."""
    counts, width = capture.counts, max(pulse_std / capture.step, 0.7)
    returns, window = counts - crosstalk, 2 * math.sqrt(math.pi) * width
    smooth, beyond = (
        window * ndimage.gaussian_filter1d(x, width, mode="nearest")
        for x in (counts, counts - _MARGIN * crosstalk)
    )
    top, floor = beyond.argmax(-1)[:, None], np.median(smooth, -1)
    seen, signal = np.take_along_axis(smooth, top, -1)[:, 0], beyond.max(-1) - floor
    is_clear = 2 * (np.sqrt(seen + 0.375) - np.sqrt((seen - signal).clip(0) + 0.375)) > _CLEAR
    if is_clear.mean() < 0.5:
        raise InputError(
            f"only {is_clear.mean():.0%} of the pixels show the wall clearly; capture for longer, with a "
            "bright wall that fills the view and lies beyond the crosstalk"
        )
    is_near = abs(np.arange(counts.shape[1]) - top) < 5 * width + 1
    peaks = peak_positions(np.where(is_near, returns, np.median(returns, -1, keepdims=True)), width)
    middle = round(float(np.median(peaks[is_clear])))
    chosen = np.flatnonzero(is_clear)[:: is_clear.sum() // _POOLED + 1]
    aligned = advanced(returns[chosen].clip(0), peaks[chosen] - middle).sum(0)
    first = max(0, middle - math.ceil(_BEFORE * width))
    pulse = aligned[first : middle + math.ceil(_AFTER * width)]
    # Smoothing moves a skewed pulse's top, and alike in every pixel.
    arrivals = capture.time_of(peaks - middle + first + response_peak(pulse))
    variances = 1.5 * (width * capture.step) ** 2 * seen / np.maximum(signal, 1) ** 2
    return Wall(np.where(is_clear, arrivals, np.nan), variances, pulse, capture.step)


def gains_between(walls: Sequence[Wall], flights: Sequence[np.ndarray]) -> np.ndarray:
    """From two walls, the share by which each pixel's times run too fast."""
    apart = flights[1] - flights[0]
    if np.median(np.sqrt(walls[0].variances + walls[1].variances)) >= _COARSEST * np.median(abs(apart)):
        raise InputError(
            "the walls are too close to each other to show the bins' widths; move one further away"
        )
    gains = (walls[1].arrivals - walls[0].arrivals) / apart - 1
    if not abs(usual := np.nanmedian(gains)) < _MOST_GAIN:
        raise InputError(
            f"the walls seem {1 + usual:.3g} times as far apart as their distances say; check those, "
            "and sensor.mode or sensor.bin_seconds"
        )
    return np.nan_to_num(gains, nan=usual)


def zero_and_delays(wall: Wall, flights: np.ndarray) -> tuple[float, np.ndarray | None]:
    """From each pixel's true time of flight. A delay counts as far as it stands out of its noise."""
    offsets = wall.arrivals - flights
    zero = float(np.nanmedian(offsets))
    is_seen = np.isfinite(offsets)
    if np.mean((offsets[is_seen] - zero) ** 2 / wall.variances[is_seen]) < 1.5:
        return zero, None
    spread = max(float(np.mean((offsets[is_seen] - zero) ** 2 - wall.variances[is_seen])), 0.0)
    return zero, np.nan_to_num(offsets - zero) * spread / (spread + wall.variances)
