"""What a recording's own photons say about the sensor: its pulse width and its faulty pixels."""

import math

import numpy as np
from scipy import ndimage, stats

from .photons import Detections

_LAGS = 6  # how many later photons each one is paired with
_WINDOW = 7  # widths; in a narrow one, the floor would swallow a skewed pulse's tail
_MAX_PAIRS = 2**20


def _differences(photons: Detections, time: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Sorted time differences of photons that follow each other closely in one group of pixels."""
    order = np.lexsort((photons.frame, group))
    group, time = group[order], time[order]
    lags = range(1, max(1, min(_LAGS, _MAX_PAIRS // max(len(time), 1))) + 1)
    return np.sort(
        np.concatenate([abs(time[lag:] - time[:-lag])[group[lag:] == group[:-lag]] for lag in lags])
    )


def _peak_width(differences: np.ndarray, smallest: float, period: float) -> float | None:
    """Standard deviation of the peak that the sorted `differences` have at zero.

    The floor is the triangle that differences of uniform times make.
    """
    scales = np.geomspace(smallest, period / 2, 60)
    near, within = (np.searchsorted(differences, factor * scales) for factor in (1, 2))
    by_chance = (2 - scales / period) / (4 - 4 * scales / period)  # the share of `within` that is `near`
    contrast = (near - by_chance * within) / np.sqrt(by_chance * (1 - by_chance) * within + 1)
    if contrast.max() < 6:
        return None
    # The first summit is the pulse; a later one is only the shape of the gate.
    summit = np.maximum.accumulate(contrast)
    past = np.flatnonzero((summit >= 6) & (contrast < 0.9 * summit - 1.5))
    width, share = float(scales[contrast[: past[0] if len(past) else None].argmax()]) / 1.2, 0.5
    for _ in range(6):
        counts, edges = np.histogram(
            differences[: np.searchsorted(differences, _WINDOW * width)], 400, (0, _WINDOW * width)
        )
        centres = (edges[1:] + edges[:-1]) / 2
        floor = np.maximum(period - centres, 1e-9 * period)
        floor /= floor.mean() * edges[-1]
        for _ in range(40):
            peak = share * math.sqrt(2 / math.pi) / width * np.exp(-0.5 * (centres / width) ** 2)
            owned = counts * peak / (peak + (1 - share) * floor)
            share, width = (
                min(owned.sum() / counts.sum(), 0.999),
                math.sqrt((owned * centres**2).sum() / owned.sum()),
            )
    return width


def pulse_width(photons: Detections, width: int, period: float) -> float | None:
    """The pulse's standard deviation, or None if the photons show no pulse.

    Two returns from one surface differ by sqrt(2) pulse widths, whatever the range. Pairs come
    from one pixel, or failing that from blocks of 2x2.
    """
    distinct = np.unique(photons.time[:100_000])
    if len(distinct) < 2:
        return None
    step = float(np.diff(distinct).min())
    # Spreading each time over its bin keeps ties from looking like a peak.
    time = photons.time + step * np.random.default_rng(0).random(len(photons.time))
    blocks = photons.pixel // width // 2 * width + photons.pixel % width // 2
    for group in (photons.pixel, blocks):
        spread = _peak_width(_differences(photons, time, group), max(step / 2, period * 1e-6), period)
        if spread is not None:
            return math.sqrt(max(spread**2 / 2 - step**2 / 12, step**2 / 12))
    return None


def faulty_pixels(
    photons: Detections, shape: tuple[int, int], pulse_std: float | None, period: float
) -> tuple[np.ndarray, np.ndarray]:
    """(H, W) masks of hot and of dead pixels.

    Each is a pixel, or a whole line, whose count its surroundings cannot explain. A bright pixel
    whose photons crowd around one time sees a shiny surface, and is not hot.
    """
    pixels = shape[0] * shape[1]
    counts = np.bincount(photons.pixel, minlength=pixels).reshape(shape)
    order = np.lexsort((photons.frame, photons.pixel))
    pixel, time = photons.pixel[order], photons.time[order]
    reach = 3 * (pulse_std or 0)
    close = (pixel[1:] == pixel[:-1]) & (abs(np.diff(time)) < reach)
    crowding = np.bincount(pixel[1:], close, pixels).reshape(shape) - (counts - 1).clip(0) * (
        0.15 + 2 * reach / period
    )

    usual = np.maximum(ndimage.median_filter(counts, 5, mode="mirror"), min(1.0, counts.mean()))
    hot = (counts > 2 * usual) & (stats.poisson.sf(counts - 1, 1.5 * usual) < 0.01 / pixels) & (crowding <= 0)
    dead = (counts == 0) & (ndimage.percentile_filter(counts, 30, 3, mode="mirror") > math.log(100 * pixels))
    for axis in (0, 1):
        lines, middle = counts.sum(axis, keepdims=True), np.median(counts, axis, keepdims=True)
        typical = ndimage.percentile_filter(lines, 35, 9, mode="mirror")
        busy = (lines > 1.5 * typical) & (stats.poisson.sf(lines - 1, 1.25 * typical) < 1e-6)
        hot |= busy & (2 * middle * counts.shape[axis] > lines) & (crowding.sum(axis, keepdims=True) <= 0)
        dead |= (lines == 0) & (ndimage.median_filter(lines, 9, mode="mirror") > 20)
    return hot, dead
