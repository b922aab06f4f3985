"""Parts of the gate that hold no scene: padding, a timer's overflow, and the sensor's own reflection."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..photons import Detections

_CELLS = 512
_PADDING = 0.12  # of the bins, at least
_LIT_FLOOR = 20  # photons a bin over all pixels, for an empty bin to mean something
_EARLY, _FAIRLY_EARLY = 0.1, 1 / 6  # of the gate: where a cover's reflection lies, and a module's crosstalk
_DOUBTFUL = 1 / 3  # up to here, a peak with a scene behind it gets a warning: it may be a window
_TAILED = 4  # cells of a half width, up to which a peak with a tail gets one too
_MODULE = 1024  # pixels, at most
_OVERFLOW, _EVEN = 3.0, 1.3  # a last bin over the one before it, and that over the next few
_SIGMAS = 6.0
_STANDS_OUT = 3.0  # times the floor
_NARROW, _FAIRLY_NARROW = 0.02, 0.04  # half widths, as shares of the gate
_GAUSSIAN_FALL = 2.7  # half widths within which a Gaussian is gone
_RISE = 0.2  # of the floor, for something to lie behind
_NEARLY_ALL = 0.9
_TYPICAL = 0.25  # a reflection in the median pixel, over its mean


def without_padding(times: np.ndarray, first: float, last: float) -> tuple[float, float]:
    """The span of a cube's bins, less a long run at either end where its floor stops dead."""
    profile = np.bincount(times.astype(int) - int(first), minlength=int(last - first) + 1)
    filled = np.flatnonzero(profile)
    if len(filled) < 8 or np.quantile(profile[filled[0] : filled[-1] + 1], 0.2) < _LIT_FLOOR:
        return first, last
    long, typical = _PADDING * len(profile), np.quantile(profile[filled], 0.2)
    starts = filled[0] > long and profile[filled[0] : filled[0] + 2].max() > typical / 2
    stops = (
        len(profile) - 1 - filled[-1] > long and profile[filled[-1] - 1 : filled[-1] + 1].max() > typical / 2
    )
    return first + filled[0] if starts else first, first + filled[-1] if stops else last


def _overflows(photons: Detections, steps: np.ndarray) -> bool:
    """Whether the outermost time stands alone above the floor, in nearly all the pixels that show it."""
    spike, beside, *floor = np.bincount(steps[steps < 6].astype(int), minlength=6)
    noise = _SIGMAS * np.sqrt(beside + 1)
    if spike < _OVERFLOW * beside + noise or beside > _EVEN * np.mean(floor) + noise:
        return False
    totals = np.bincount(photons.pixel)
    expected = np.bincount(photons.pixel, np.full(len(steps), spike / len(steps)))
    shown = np.bincount(photons.pixel, steps < 1)[totals > 0] > 0
    is_all = spike > 0.99 * len(steps)
    return not is_all and bool(shown.mean() > _NEARLY_ALL * np.mean(1 - np.exp(-expected[totals > 0] / 2)))


def without_overflow(photons: Detections, first: float, last: float) -> tuple[float, float]:
    """The span of whole times, less an end at which the timer puts all that it could not time."""
    if last - first < 12 or len(photons.time) < 200:
        return first, last
    inside = Detections(*(field[(first <= photons.time) & (photons.time <= last)] for field in photons))
    return first + _overflows(inside, inside.time - first), last - _overflows(inside, last - inside.time)


def _rises_again(profile: np.ndarray) -> bool:
    """Whether something lies behind: a reflection's tail and daylight only ever fall."""
    for size in (1, 4, 16):
        sums = profile[: len(profile) // size * size].reshape(-1, size).sum(1)
        least = np.minimum.accumulate(sums)
        if (sums - least > _RISE * least + _SIGMAS * np.sqrt(sums + least + 1)).any():
            return True
    return False


def _everywhere(groups: np.ndarray, cells: np.ndarray, start: int, stop: int, thorough: bool) -> bool:
    """Whether nine groups in ten have a peak in these cells."""
    inside, beside = (
        np.bincount(groups, (low <= cells) & (cells < low + stop - start)) for low in (start, stop)
    )
    if thorough:
        beside = np.minimum(beside, (stop - start) * np.bincount(groups, cells == stop))
    lit = np.bincount(groups) > 0
    return bool(np.mean((inside > 0.25 * beside + 0.3 * np.median(inside[lit]))[lit]) > _NEARLY_ALL)


class Reflection(NamedTuple):
    end: float  # from the gate's start
    has_scene: bool  # behind it
    is_early: bool  # so that it is hardly a surface
    is_of_module: bool  # a small array of few bins, whose zero of range lies well inside its gate


def find_reflection(
    photons: Detections, shape: tuple[int, int], period: float, whole: bool
) -> Reflection | None:
    """A narrow peak that nearly every pixel has, all along, at the same early time."""
    reaches = (_EARLY, _FAIRLY_EARLY, _DOUBTFUL)
    return next(filter(None, (_early_peak(photons, shape, period, whole, x) for x in reaches)), None)


def _early_peak(
    photons: Detections, shape: tuple[int, int], period: float, whole: bool, reach: float
) -> Reflection | None:
    thorough, is_doubtful = reach > _EARLY, reach > _FAIRLY_EARLY
    if len(photons.time) < 200 or shape[0] * shape[1] < 4:
        return None
    width = float(np.ceil(period / _CELLS)) if whole else period / _CELLS
    cells = (photons.time // width).astype(int)
    profile = np.bincount(cells, minlength=int(period // width))[: int(period // width)].astype(float)
    early = max(4, int(reach * len(profile)))
    top = int(profile[:early].argmax())
    rest = profile[top : top + 2 * early]
    floor = ndimage.uniform_filter1d(rest, 3).min() if len(rest) > 24 else rest.min()
    if (
        profile[top] <= _STANDS_OUT * floor + _SIGMAS * np.sqrt(profile[top])
        or rest[: early // 2 + 1].max() > profile[top]
    ):
        return None
    # Fog is wide and falls slowly. A reflection is very narrow, or falls as fast as a Gaussian.
    half, gone = (int(np.argmax(rest - floor <= share * (profile[top] - floor))) for share in (0.5, 0.02))
    if half > max(2, _NARROW * len(profile)) and (
        half > max(3 + is_doubtful, _FAIRLY_NARROW * len(profile))
        or (gone > _GAUSSIAN_FALL * half and not (is_doubtful and half <= _TAILED))
    ):
        return None
    start, stop = max(0, top - gone), top + gone + half // 2 + (half > 1)
    side = int(np.ceil(np.sqrt(8 * shape[0] * shape[1] / profile[start:stop].sum())))
    row, column = divmod(photons.pixel, shape[1])
    patches, stretches = (
        row // side * shape[1] + column // side,
        photons.frame * 10 // (photons.frame.max() + 1),
    )
    if not all(_everywhere(groups, cells, start, stop, thorough) for groups in (patches, stretches)):
        return None
    # A near object in part of the image, on a floor so high that every pixel has photons there.
    low, high = (max(0, top - half), top + half + 1) if is_doubtful else (start, stop)
    excess = np.bincount(patches, (low <= cells) & (cells < high))[(sizes := np.bincount(patches)) > 0]
    excess -= floor * (high - low) / np.count_nonzero(sizes)
    if np.quantile(excess, 1 - _NEARLY_ALL if is_doubtful else 0.5) < _TYPICAL * excess.mean():
        return None
    is_early = top < max(4, _EARLY * len(profile)) and not is_doubtful
    is_of_module = not is_doubtful and whole and period <= _CELLS and shape[0] * shape[1] <= _MODULE
    return Reflection(stop * width, _rises_again(profile[stop:]), is_early, is_of_module)
