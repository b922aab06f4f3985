"""A range map as a lit surface, which shows shape that no colour scale can."""

import numpy as np
from scipy import ndimage

_LIGHT = np.array([-0.45, -0.55, 0.7])  # from the left, from above, and from the sensor


def _slope(ranges: np.ndarray, axis: int, edge: float) -> np.ndarray:
    """The mean of the steps to both sides that stay on one surface."""
    steps = np.moveaxis(np.diff(ranges, axis=axis, prepend=np.nan, append=np.nan), axis, 0)
    same = abs(steps) < edge
    steps = np.where(same, steps, 0.0)
    return np.moveaxis((steps[1:] + steps[:-1]) / np.maximum(1.0 * same[1:] + same[:-1], 1), 0, axis)


def shaded(ranges: np.ndarray, pulse_width: float) -> np.ndarray:
    """Brightness from 0 to 1, for (H, W) ranges that are NaN where there is no surface."""
    smoothing = max(ranges.shape) / 250
    slopes = [ndimage.gaussian_filter(_slope(ranges, axis, 6 * pulse_width), smoothing) for axis in (1, 0)]
    steepness = np.hypot(*slopes)[np.isfinite(ranges)]
    # Most of the image may be a flat wall, so the steeper parts set the scale.
    unit = max(np.percentile(steepness, 92) if steepness.size else 0.0, 0.05 * pulse_width)
    normals = np.stack([*(slope / unit for slope in slopes), np.ones(ranges.shape)], -1)
    lit = normals @ _LIGHT / np.linalg.norm(normals, axis=-1)
    return 0.2 + 0.85 * lit.clip(0, 0.94)
