"""Checks a guess against its result: a surface is fitted to half of the photons, and scored on the rest."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import ndimage, sparse

from ...errors import InputError
from ..photons import Detections
from . import layout

NOTHING = 12.0  # nats: a gain under this is no better than background
_MOST_PHOTONS, _BLOCK_PHOTONS = 2**18, 2**16
_LONGEST = 256  # photons of a pixel, over which a scene in motion may be taken as still
_FLOOR_CELLS = 16
_SHARES = np.geomspace(1e-3, 0.98, 12)
_CLEAR = 5 * NOTHING
_BETTER, _MUCH_BETTER, _FAR_BETTER = 1.2, 1.5, 3.0  # ratios of gains: for a wider pulse, another, other axes
_SAME_PLACE, _MOST_GROUPS = 1.5, 0.8  # pulse widths within which, and the share in which, two fits agree
_WIDEST_WALL = 0.04  # of the period; a wider peak that all pixels share may be smoke
_CLEAREST_STEP = 0.85  # the roughness at an image's line length, over that at the next best
_SMOOTHER_ORDER = 0.7  # the roughness of the other order of pixels, over that of the usual one


class Withheld:
    """Photons in groups that should each see one surface. Times count from 0 to `period`."""

    def __init__(self, group: np.ndarray, time: np.ndarray, period: float, tick: float) -> None:
        rng, self._period = np.random.default_rng(0), period + tick
        group = np.unique(group, return_inverse=True)[1]
        if len(time) > _MOST_PHOTONS:
            kept = np.flatnonzero(
                (rng.random(group.max() + 1) < _MOST_PHOTONS / len(time) + 1 / (group.max() + 1))[group]
            )
            group, time = group[kept], time[kept]
        time, fitted = time + tick * rng.random(len(time)), rng.random(len(time)) < 0.5
        counts, edges = np.histogram(time[fitted], _FLOOR_CELLS, (0, self._period))
        self._floor = (edges[1:] + edges[:-1]) / 2, (counts + 1) / (counts + 1).sum() / edges[1]
        order = np.lexsort((time[fitted], group[fitted]))
        self._group, self._time = group[fitted][order], time[fitted][order]
        self._held, self._groups = (group[~fitted], time[~fitted]), int(group.max(initial=0)) + 1

    def _surfaces(self, width: float) -> np.ndarray:
        """Each group's densest place over the floor; NaN where it has no photon."""
        group, time, reach = self._group, self._time, min(1.7 * width, self._period)
        key = group * (3 * self._period) + time
        low, high = np.searchsorted(key, key - reach), np.searchsorted(key, key + reach, "right")
        chance = np.bincount(group)[group] * np.interp(time, *self._floor) * 2 * reach
        best = np.lexsort(((high - low - chance) / np.sqrt(chance + 1), group))[
            np.diff(group, append=-1) != 0
        ]
        sums, places = np.concatenate([[0], time.cumsum()]), np.full(self._groups, np.nan)
        places[group[best]] = (sums[high[best]] - sums[low[best]]) / (high - low)[best]
        return places

    def gain(self, width: float) -> float:
        """The nats by which surfaces with a pulse this wide explain the withheld photons better than a
        smooth background does.
        """
        (group, time), width = self._held, max(width, 1e-9 * self._period)
        if not len(self._time):
            return 0.0
        bell = np.exp(-0.5 * ((time - self._surfaces(width)[group]) / width) ** 2) / (
            width * math.sqrt(2 * math.pi)
        )
        odds = (bell / np.interp(time, *self._floor))[~np.isnan(bell)]
        return max(0.0, *(float(np.log1p(share * (odds - 1)).sum()) for share in _SHARES))

    def agree(self, narrow: float, wide: float) -> bool:
        """Whether pulses of both widths find the same surfaces, and not one a surface and one the fog."""
        gaps = abs(self._surfaces(narrow) - self._surfaces(wide))
        return bool(np.mean(gaps[~np.isnan(gaps)] < _SAME_PLACE * wide) > _MOST_GROUPS)

    def best_gain(self, tick: float) -> float:
        """Over widths that are narrow beside the period."""
        widest = self._period / 40
        return max(map(self.gain, np.geomspace(min(max(tick / 2, widest / 64), widest), widest, 4)))


def withheld(photons: Detections, width: int, period: float, tick: float, still: bool) -> Withheld:
    """By the pixel, or by the block of pixels that shows a surface best. `width` is the image's."""
    lit = max(1, len(np.unique(photons.pixel)))
    stretches = 1 if still else max(1, len(photons.time) // (lit * _LONGEST))
    stretch = photons.frame * stretches // (photons.frame.max(initial=0) + 1)
    row, column = divmod(photons.pixel, width)
    for side in (1, 2, 4, 8):
        trial = Withheld(
            (row // side * width + column // side) * stretches + stretch, photons.time, period, tick
        )
        if trial.best_gain(tick) > _CLEAR:
            break
    return trial


def checked_width(trial: Withheld, std: float, tick: float) -> float:
    """`std`, unless another explains the photons much better: a real pulse may have a sharp core."""
    own, widths = trial.gain(std), [max(std * 2.0**k, 0.3 * tick) for k in (-4, -3, -2, 1, 2, 3)]
    gain, other = max((trial.gain(width), width) for width in widths)
    if not (
        much_better(gain, 2 * own)
        if other < std
        else gain > _BETTER * own + 2 * NOTHING and trial.agree(std, other)
    ):
        return std
    return max((max(other * 2 ** (k / 4), 0.3 * tick) for k in range(-3, 4)), key=trial.gain)


def is_one_wall(photons: Detections, std: float, period: float) -> bool:
    """Whether most photons of all pixels lie in one pulse, which the floor of `Withheld` then explains."""
    share = np.mean(abs(photons.time - np.median(photons.time)) < 2 * std)
    return bool(std < _WIDEST_WALL * period and share > _MOST_GROUPS)


def much_better(gain: float, than: float) -> bool:
    return gain > _MUCH_BETTER * than + 2 * NOTHING


def _others(index: tuple[np.ndarray, ...], shape: tuple[int, ...], axis: int) -> np.ndarray:
    return np.ravel_multi_index(index[:axis] + index[axis + 1 :], shape[:axis] + shape[axis + 1 :])


def _as_bins(block: np.ndarray, axis: int, photons: int = _BLOCK_PHOTONS) -> float:
    """The gain for a photon if `axis` of these counts is time."""
    lines, rng = np.moveaxis(block, axis, -1).reshape(-1, block.shape[axis]), np.random.default_rng(0)
    lines = lines[rng.permutation(len(lines))[: max(64, int(photons * len(lines) / lines.sum()))]]
    counts = rng.binomial(lines.astype(np.int64), min(1.0, photons / max(lines.sum(), 1)))
    line, cell = (np.repeat(index, counts[counts > 0]) for index in np.nonzero(counts))
    gain = Withheld(line, cell.astype(float), lines.shape[1] - 1, 1.0).best_gain(1.0)
    return max(gain, NOTHING) / max(len(line), 1)


def _peaked_share(block: np.ndarray, axis: int) -> float:
    """Of the lines along `axis`, the share that have most of their photons in one short peak."""
    lines = np.moveaxis(np.nan_to_num(block), axis, -1).reshape(-1, block.shape[axis])
    size = max(3, lines.shape[1] // 5)
    peaks, totals = size * ndimage.uniform_filter1d(lines, size, mode="constant").max(-1), lines.sum(-1)
    return float(np.mean((totals > 20) & (peaks > 0.6 * totals)))


def checked_cube_axes(shape: tuple[int, ...], block: np.ndarray, image: Sequence[int] | None) -> str:
    """`layout.cube_axes`, unless another axis makes far better histograms."""
    axes = layout.cube_axes(shape, block, image)
    time = axes.index("T")
    # Captures of a still scene are level along their own axis, however long it is.
    for k in (k for k, side in enumerate(shape) if side == block.shape[k] >= 8 and k != time):
        if _peaked_share(block, k) > 0.7 and _peaked_share(block, time) < 0.1 and len(shape) == 3:
            others = ("PN", "NP")[time < 3 - time - k]
            raise layout.unclear(shape, f"data.axes={axes} or data.axes={others[:k]}T{others[k:]}")
    # Hot pixels make peaks along the image's axes too, so a far longer axis of a single cube stands.
    rivals = [
        k
        for k, side in enumerate(shape)
        if k != time and side == block.shape[k] >= 16 and (len(shape) == 4 or 4 * side > shape[time])
    ]
    plain = np.isfinite(block).all() and block.min() >= 0 and (block == np.rint(block)).all() and block.any()
    if not (rivals and plain and block.shape[time] == shape[time]):
        return axes
    gain, rival = max((_as_bins(block, axis), axis) for axis in rivals)
    if gain < _FAR_BETTER * _as_bins(block, time):
        return axes
    if len(shape) == 4 and axes[rival] == "N":
        return layout.cube_axes(shape, block, image, rival)
    swapped = axes.translate({ord("T"): axes[rival], ord(axes[rival]): "T"})
    raise layout.unclear(shape, f"data.axes={axes} or data.axes={swapped}")


def _as_pixels(counts: Any) -> float:
    """The gain for a photon if the rows of this sparse matrix are pixels. Runs of them are pooled."""
    lines, bins = counts.shape
    run = int(np.clip(2000 * lines / max(counts.sum(), 1), 1, 16))
    starts = np.linspace(0, lines - run, max(1, min(lines // run, 2**22 // bins, 256))).astype(int)
    pooled = np.stack([np.asarray(counts[k : k + run].sum(0)).ravel() for k in starts])
    return _as_bins(np.rint(pooled.clip(0)), 1, _MOST_PHOTONS) if (pooled > 0.5).any() else 0.0


def _line_length(brightness: np.ndarray) -> int | None:
    """Of a flattened image: the step at which its pixels are clearly most alike."""
    count = len(brightness)
    steps = [k for k in range(math.isqrt(count // 4) + 1, 2 * math.isqrt(count) + 1) if count % k == 0]
    unlike = sorted((float(abs(brightness[k:] - brightness[:-k]).mean()), k) for k in steps)
    return unlike[0][1] if unlike[1:] and unlike[0][0] < _CLEAREST_STEP * unlike[1][0] else None


def _loaded(matrix: Any) -> Any:
    """As a sparse array, or None if that would take much memory."""
    if sparse.issparse(matrix):
        return sparse.csr_array(matrix)
    return sparse.csr_array(np.asarray(matrix[...], np.float32)) if math.prod(matrix.shape) <= 2**26 else None


def checked_pixel_order(matrix: Any, image: tuple[int, int], columns_first: bool) -> bool:
    """`columns_first`, unless the photons' mean times make a far smoother image in the other order."""
    pixels = image[0] * image[1]
    if min(image) < 4 or matrix.shape.count(pixels) != 1 or (counts := _loaded(matrix)) is None:
        return columns_first
    counts = abs(counts if matrix.shape[0] == pixels else counts.T)
    times = counts @ np.arange(counts.shape[1], dtype=float) / np.maximum(counts.sum(1), 1e-30)
    own, other = (abs(times[k:] - times[:-k]).mean() for k in image[:: 1 if columns_first else -1])
    return columns_first != bool(other < _SMOOTHER_ORDER * own)


def checked_flat_image(matrix: Any, columns_first: bool) -> tuple[int, int] | None:
    """The image in a matrix of counts whose bins happen to number a square, and pass for its pixels.

    None where that is not so.
    """
    axes = layout.flat_axes(matrix.shape, None, "T")
    if min(matrix.shape) < 8 or (counts := _loaded(matrix)) is None:
        return None
    guessed, other = (sparse.csr_array(x) for x in (counts, counts.T)[:: 1 if axes == "PT" else -1])
    if not np.isfinite(counts.data).all():
        return None
    # A sloping line of pixels makes peaks along both axes, but only its real pixels are evenly lit.
    is_line = guessed.shape[1] < 64 and layout.evenest_axis(other.toarray()) == 1
    if not is_line and _as_pixels(other) <= _FAR_BETTER * _as_pixels(guessed):
        return None
    pixels, length = other.shape[0], _line_length(np.asarray(other.sum(1), float).ravel())
    if length is None or pixels < 64:
        raise InputError(
            f"the photons in a matrix of {matrix.shape} show {pixels} pixels, and not their shape; "
            "set data.shape=[H,W]"
        )
    return (length, pixels // length) if columns_first else (pixels // length, length)


def checked_frame_axes(shape: tuple[int, ...], block: np.ndarray) -> str:
    """`layout.frame_axes`, unless the photons along another axis agree far better."""
    axes = layout.frame_axes(shape, block)
    frames, side = axes.index("N"), min(*block.shape, 48)
    if side < 8 or shape[frames] >= 8 * sorted(shape)[1]:
        return axes
    block = block[tuple(slice((whole - side) // 2, (whole + side) // 2) for whole in block.shape)]
    index = np.nonzero(np.isfinite(block))
    if len(index[0]) < 2 or not np.ptp(time := block[index]):
        return axes
    time, tick = time - time.min(), float(np.diff(np.unique(time)).min())
    gains = [
        Withheld(_others(index, block.shape, k), time, time.max(), tick).best_gain(tick) for k in range(3)
    ]
    if max(gains) > _FAR_BETTER * max(gains[frames], NOTHING):
        best = int(np.argmax(gains))
        raise layout.unclear(shape, f"data.axes={'HW'[:best]}N{'HW'[best:]} or data.axes={axes}")
    return axes
