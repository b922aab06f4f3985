"""A gated camera steps a long gate over the scene, so a surface is an edge in its counts and not a peak."""

from typing import Any

import numpy as np
from scipy import ndimage, sparse

DOUBT = (
    "its values rise to a plateau, as in the sweep of a gated camera; set data.kind=gated if it is one, "
    "data.kind=counts for ordinary histograms, or data.kind=frames for photon times"
)

_LEAST_STEPS, _MOST_STEPS = 16, 1024
_PATCH = 32  # pixels a side, where a sweep is read again at its full length
_SMOOTHING = 12  # a sweep is judged over this many parts, so that a dim one's noise does not hide it
_SCALES = (0.7, 1.0, 1.5, 2.0, 3.0, 4.0, 6.0, 8.0, 12.0, 16.0)  # of the smoothing, in steps
_CLEAR, _FOUND = 8.0, 4.0  # standard deviations: of a typical edge at the chosen scale, and of any edge
_LOW, _HIGH = 0.08, 0.25  # least shares of a sweep before its edge, and on its plateau
_CONTRAST = 2.0  # of the plateau over what comes before
_TWO_LEVELS = 0.75  # share of a line's variance that they explain
_MOST_LINES = 0.6
_FLAT = 0.75  # width near the top over that near the foot, which is 0.46 for a Gaussian
_ASPECT = 2.0  # of an image, at most
_PULSE = 6.0  # standard deviations


def _are_sweeps(lines: np.ndarray) -> bool:
    """Whether most lines (n, steps) rise once, from a low level to a long plateau."""
    smooth = ndimage.uniform_filter1d(lines, max(5, lines.shape[1] // _SMOOTHING), mode="nearest")
    low, high = np.quantile(smooth, (_LOW / 2, 1 - _HIGH / 2), axis=-1, keepdims=True)
    is_high = smooth > (low + high) / 2
    calm = ndimage.uniform_filter1d(lines, lines.shape[1] // _SMOOTHING, mode="nearest")
    misfit = (calm - np.where(is_high, high, low)).var(-1)
    steps = np.diff(is_high.astype(np.int8))
    return bool(
        np.mean(
            ((steps == 1).sum(-1) == 1)
            & ~is_high[:, 0]
            & (is_high.mean(-1) >= _HIGH)
            & (high > _CONTRAST * low)[:, 0]
            & (misfit < (1 - _TWO_LEVELS) * calm.var(-1))
        )
        > _MOST_LINES
    )


def _are_boxes(lines: np.ndarray) -> bool:
    """Whether most lines have one long, flat top with steep sides, as a gate far shorter than its sweep."""
    smooth = ndimage.uniform_filter1d(lines, 5, mode="nearest")
    low, high = np.median(smooth, -1, keepdims=True), np.sort(smooth)[:, -_LEAST_STEPS // 2, None]
    foot, half, top = (smooth > low + share * (high - low) for share in (0.25, 0.5, 0.75))
    is_one = (np.diff(half).sum(-1) == 2) & ~half[:, 0] & (high > _CONTRAST * low)[:, 0]
    is_flat = (half.sum(-1) >= _LEAST_STEPS) & (top.sum(-1) > _FLAT * foot.sum(-1))
    return bool(np.mean(is_one & is_flat) > _MOST_LINES)


def _lines(block: np.ndarray, axis: int) -> np.ndarray:
    lines = np.moveaxis(block, axis, -1).reshape(-1, block.shape[axis])
    return lines[:: len(lines) // 512 + 1]


def _have_pulses(lines: np.ndarray) -> bool:
    floor = np.median(lines, -1).clip(0)
    return bool(np.mean(lines.max(-1) > _CONTRAST * floor + _PULSE * np.sqrt(floor + 1)) > _MOST_LINES)


def _is_of_images(shape: tuple[int, ...], block: np.ndarray, axis: int) -> bool:
    """Whether the other axes are an image's, and the longer of them is not that of a cube's bins."""
    others = sorted((k for k in range(len(shape)) if k != axis), key=shape.__getitem__)
    is_image = len(others) == 2 and shape[others[1]] <= _ASPECT * shape[others[0]]
    return is_image and not _have_pulses(_lines(block, others[1]))


def _whole_along(array: Any, block: np.ndarray, axis: int) -> np.ndarray:
    if block.shape[axis] == array.shape[axis] or array.shape[axis] > _MOST_STEPS:
        return block
    patch = [slice(max(0, side - _PATCH) // 2, min(side, (side + _PATCH) // 2)) for side in array.shape]
    patch[axis] = slice(0, array.shape[axis])
    return np.nan_to_num(np.asarray(array[tuple(patch)], np.float64), posinf=0, neginf=0)


def sweep_axis(array: Any, block: np.ndarray) -> int | None:
    """The axis along which a lazy array looks like a gated sweep. `block` is its middle."""
    if block.ndim < 3 or not np.isfinite(block).all():
        return None
    shape = tuple(array.shape)
    for axis in sorted({0, len(shape) - 1, int(np.argmax(shape))}, key=lambda k: -shape[k]):
        is_image, is_longest = _is_of_images(shape, block, axis), shape[axis] > np.median(shape)
        if block.shape[axis] < _LEAST_STEPS or not (is_image or shape[axis] >= np.median(shape)):
            continue
        lines = _lines(_whole_along(array, block, axis) if is_image else block, axis)
        # A rise between two sides of the image is in one place along most lines, and free of shot noise.
        noise = np.diff(lines, 2).var() / 6
        is_counted = 0.1 * lines.mean() < noise or lines.max() <= 1
        if is_counted and (_are_sweeps(lines) or ((is_longest or is_image) and _are_boxes(lines))):
            return axis
    return None


def _slopes(counts: np.ndarray, scale: float) -> tuple[np.ndarray, np.ndarray]:
    """The smoothed rise at each step, and the same in standard deviations of its shot noise."""
    rise = ndimage.gaussian_filter1d(counts, scale, order=1, mode="reflect")
    level = ndimage.gaussian_filter1d(counts, scale, mode="reflect")
    return rise, rise / np.sqrt((level + 1) / (4 * np.sqrt(np.pi) * scale**3))


def edge_scale(sweep: Any) -> float:
    """The least smoothing that shows the edges in (pixels, steps) clearly. It is negative if they fall."""
    counts = sweep[:: sweep.shape[0] // 1024 + 1]
    counts = (counts.toarray() if sparse.issparse(counts) else counts).astype(np.float64)
    for scale in _SCALES:
        scores = _slopes(counts, scale)[1]
        rising, falling = (np.quantile((sign * scores).max(-1), 0.75) for sign in (1, -1))
        if max(rising, falling) > _CLEAR or 8 * scale > counts.shape[1]:
            break
    return scale if rising > falling / 2 else -scale


def edges_as_peaks(sweep: Any, scale: float) -> np.ndarray:
    """A histogram with a peak at each edge, which holds as many photons as the edge is high."""
    counts = (sweep.toarray() if sparse.issparse(sweep) else sweep).astype(np.float32)
    rise, scores = (np.sign(scale) * x for x in _slopes(counts, abs(scale)))
    slopes, count = ndimage.label(rise > 0, [[0, 0, 0], [1, 1, 1], [0, 0, 0]])
    is_edge = np.zeros(count + 1, bool)
    is_edge[slopes[scores > _FOUND]] = True
    return np.where(is_edge[slopes], rise, 0).astype(np.float32)
