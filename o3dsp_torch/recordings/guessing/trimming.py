"""Parts of the gate that hold no scene: padding, a timer's overflow, repeats, and a reflection."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..photons import Detections

_CELLS = 512
_PADDING = 0.12  # of the bins, at least
_LIT_FLOOR = 20  # photons a bin over all pixels, for an empty bin to mean something
_EARLY, _FAIRLY_EARLY = 0.1, 1 / 6  # of the gate: where a cover's reflection lies, and a module's crosstalk
_DOUBTFUL = 1 / 3  # up to here, a peak with a scene behind it may be a window, or the sensor's own
_TAILED = 4  # cells of a half width, up to which a peak with a tail counts too
_MODULE = 1024  # pixels, at most
_OVERFLOW, _EVEN = 3.0, 1.3  # a last bin over the one before it, and that over the next few
_SIGMAS = 6.0
_STANDS_OUT = 3.0  # times the floor
_NARROW, _FAIRLY_NARROW = 0.02, 0.04  # half widths, as shares of the gate
_GAUSSIAN_FALL = 2.7  # half widths within which a Gaussian is gone
_RISE = 0.2  # of the floor, for something to lie behind
_SHORTEST_PERIOD, _REPEATS = 12, 0.1  # cells; share of the variance by which periods may differ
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
    """Times are from the gate's start."""

    peak: float
    end: float
    is_early: bool  # where a cover's reflection lies, or a small module's crosstalk
    outshines: bool  # all that lies behind it


def _profile(photons: Detections, period: float, whole: bool) -> tuple[np.ndarray, np.ndarray, float]:
    """Each photon's cell, all pixels' counts in the whole cells, and their width."""
    width = float(np.ceil(period / _CELLS)) if whole else period / _CELLS
    cells, count = (photons.time // width).astype(int), int(period // width)
    return cells, np.bincount(cells, minlength=count)[:count].astype(float), width


def repeat_length(photons: Detections, period: float, whole: bool) -> float | None:
    """The step at which equal peaks follow each other through the gate. Real echoes fade."""
    _, profile, width = _profile(photons, period, whole)
    if len(profile) < 64:
        return None
    smooth = ndimage.uniform_filter1d(profile, 3) * 3
    floor, top = np.median(smooth), smooth.max()
    if top < 2 * floor + 2 * _SIGMAS * np.sqrt(floor + 1):
        return None
    roots = np.sqrt(smooth + 0.375)
    for lag in range(_SHORTEST_PERIOD, len(profile) // 2 + 1):
        # On this scale, shot noise makes a difference of a half.
        misfits = [np.mean((roots[k:] - roots[:-k]) ** 2) for k in (lag - 1, lag, lag + 1)]
        if misfits[1] == min(misfits) and misfits[1] < min(0.7 + _REPEATS * roots.var(), roots.var() / 2):
            peaks = [smooth[k : k + lag].max() - floor for k in range(0, len(profile) - lag + 1, lag)]
            if min(peaks) > (top - floor) / 2 and _all_repeat(photons, lag * width):
                return lag * width
    return None


def _all_repeat(photons: Detections, length: float) -> bool:
    """Whether pixels have photons in one period as in the next. Two walls would each fill their own."""
    first, second = (np.bincount(photons.pixel, photons.time // length == k) for k in (0, 1))
    return bool(
        np.sum((first - second) ** 2) < 3 * np.sum(first + second) + 0.02 * np.sum((first + second) ** 2)
    )


def find_reflection(
    photons: Detections, shape: tuple[int, int], period: float, whole: bool
) -> Reflection | None:
    """A narrow peak with a scene behind it, which nearly every pixel has, all along, at one early time."""
    if len(photons.time) < 200 or shape[0] * shape[1] < 4:
        return None
    cells, profile, width = _profile(photons, period, whole)
    is_module = whole and period <= _CELLS and shape[0] * shape[1] <= _MODULE
    for reach in (_EARLY, _FAIRLY_EARLY, _DOUBTFUL):
        if (found := _early_peak(photons, shape, cells, profile, reach)) is not None:
            top, stop = found
            is_early = reach < _DOUBTFUL and (is_module or top < max(4, _EARLY * len(profile)))
            excess = (profile - np.median(profile)).clip(0)
            outshines = bool(excess[:stop].sum() > excess[stop:].sum())
            return (
                Reflection(top * width, stop * width, is_early, outshines)
                if _rises_again(profile[stop:])
                else None
            )
    return None


def _early_peak(
    photons: Detections, shape: tuple[int, int], cells: np.ndarray, profile: np.ndarray, reach: float
) -> tuple[int, int] | None:
    """Its highest cell, and the one behind its last."""
    is_doubtful, early = reach > _FAIRLY_EARLY, max(4, int(reach * len(profile)))
    top = int(profile[:early].argmax())
    rest = profile[top : top + 2 * early]
    floor = ndimage.uniform_filter1d(rest, 3).min() if len(rest) > 24 else rest.min()
    stands_out = profile[top] > _STANDS_OUT * floor + _SIGMAS * np.sqrt(profile[top])
    if not stands_out or rest[: early // 2 + 1].max() > profile[top]:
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
    patches = row // side * shape[1] + column // side
    stretches = photons.frame * 10 // (photons.frame.max() + 1)
    if not all(_everywhere(groups, cells, start, stop, reach > _EARLY) for groups in (patches, stretches)):
        return None
    # A near object in part of the image, on a floor so high that every pixel has photons there.
    low, high = (max(0, top - half), top + half + 1) if is_doubtful else (start, stop)
    excess = np.bincount(patches, (low <= cells) & (cells < high))[(sizes := np.bincount(patches)) > 0]
    excess -= floor * (high - low) / np.count_nonzero(sizes)
    return (
        (top, stop)
        if np.quantile(excess, 1 - _NEARLY_ALL if is_doubtful else 0.5) >= _TYPICAL * excess.mean()
        else None
    )
