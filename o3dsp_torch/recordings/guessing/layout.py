"""Works out what a bare array holds, and stops rather than guess between two fair readings."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...errors import InputError
from .counting import common_step

_PROBE = 2**21  # values

# Codes for no photon.
# A code lies so many mean gaps, and that share of the span, from a time.
_APART_GAPS, _APART_SHARE = (100, 0.02)
_SUSPECT, _SURE = 1.5, 3.0  # times as common as its neighbours
_RARE_CODE = 0.02  # of the commonest code's uses

# Counts or times.
_MOST_MISSING = 0.02  # share of scattered NaN in a cube
_ALIKE, _SMOOTH, _FAINTLY_ALIKE = 0.3, 0.5, 0.05  # correlations of neighbours
_NORMALISED_ALIKE = 0.1
_PEAKED = 1.5  # skewness of a line
_LOW_FLOOR, _FLANK, _FLANK_SHARE = 0.2, 0.15, 0.25  # levels below a bright cube's top, and the flanks' share
_POISSON, _NOT_POISSON = 0.03, 0.1  # shares of neighbours that differ by over three standard deviations
_LEAST_DISPERSION = 0.7  # of Poisson's

# Axes.
_LEAST_BINS = 16
_FINER_FOLD = 0.8  # of the best likeness, at which a finer fold of a row wins
_STEADIER, _STEADIER_BY = 1.3, 0.5  # the frames' axis over its rival
_EVENER, _EVENER_BY = 3.0, 0.02  # the bins' axis over its rival
_MORE_ALIKE = 0.85  # a zone's squared distance from the one below, over that from a diagonal one


def probe(array: Any) -> np.ndarray:
    """A central block of a lazy array, small enough to study, as float64."""
    block = _central(array, 32)
    # In the dark or in padding, the middle of a long time axis is empty: keep more of that axis.
    return block if block.shape == tuple(array.shape) or np.nan_to_num(block).any() else _central(array, 4)


def _central(array: Any, least_side: int) -> np.ndarray:
    sides = list(array.shape)
    while math.prod(sides) > _PROBE:
        # Cut the middle axes first, so that a histogram keeps its time axis and with it its peak.
        longest = int(np.argmax(sides))
        others = [k for k in range(len(sides)) if k != longest and sides[k] > least_side]
        sides[max(others, key=sides.__getitem__) if others else longest] //= 2
    block = tuple(
        slice((whole - side) // 2, (whole + side) // 2)
        for whole, side in zip(array.shape, sides, strict=True)
    )
    return np.asarray(array[block], np.float64)


def _excess(values: np.ndarray, counts: np.ndarray) -> float:
    """How many times more common the first of the sorted `values` is than the ones next to it.

    A value that stands far apart from all others is no time either, however rare it is.
    """
    if len(values) == 1:
        return math.inf
    gap, rest = abs(values[1] - values[0]), abs(values[-1] - values[1])
    if gap > max(_APART_GAPS / len(values), _APART_SHARE) * rest and (counts[0] > 3 or len(values) > 50):
        return math.inf
    nearby = counts[1:9].max()
    return float(counts[0] / (nearby + 3 * math.sqrt(nearby)))


def empty_codes(block: np.ndarray) -> tuple[float, ...]:
    """The stored values, other than NaN, that mean no photon."""
    infinite = tuple(float(code) for code in (np.inf, -np.inf) if (block == code).any())
    values, counts = np.unique(block[np.isfinite(block)], return_counts=True)
    suspects = {}
    if len(values) and values[0] < 0 and (len(values) == 1 or values[1] >= 0):
        suspects[float(values[0])] = math.inf
        values, counts = values[1:], counts[1:]
    # A lone extreme of real times stands apart as well, so only a repeated or telling value counts.
    if len(values) and values[0] == 0:
        suspects[0.0] = _excess(values, counts)
    if len(values) > 1 and (counts[-1] > 3 or (values[-1] > 1 and math.log2(values[-1] + 1) % 1 == 0)):
        suspects[float(values[-1])] = _excess(values[::-1], counts[::-1])
    likely = [code for code, excess in suspects.items() if excess > _SUSPECT]
    if len(likely) > 1:  # beside a common code, a rare one is a stuck pixel or a glitch
        tallies = {code: np.count_nonzero(block == code) for code in likely}
        likely = [code for code in likely if tallies[code] > _RARE_CODE * max(tallies.values())]
    marks = [f"{code:.15g}" for code in likely] + ["NaN"] * bool(np.isnan(block).any())
    if len(marks) > 1 or (likely and suspects[likely[0]] < _SURE):
        codes = ",".join(f"{code:.15g}" for code in likely)
        raise InputError(
            f"cannot tell whether {' or '.join(marks)} means no photon; list the codes that do, as in "
            f"data.empty=[{codes}], or set data.empty=none if they are all times"
        )
    return (*likely, *infinite)


def _off_poisson(lines: np.ndarray) -> tuple[float, float]:
    """Of neighbouring counts along the last axis: the share that differ by too much, and their dispersion."""
    total = lines[..., 1:] + lines[..., :-1]
    scores = np.diff(lines)[total > 0] ** 2 / total[total > 0]
    return (float(np.mean(scores > 9)), float(np.minimum(scores, 9).mean())) if scores.size else (1.0, 0.0)


def _likeness(lines: np.ndarray) -> float:
    """The correlation of neighbours along the last axis."""
    swing = lines - lines.mean(-1, keepdims=True)
    return float((swing[..., 1:] * swing[..., :-1]).sum() / max((swing**2).sum(), 1e-300))


def _are_peaks(lines: np.ndarray) -> bool:
    """Whether lines along the last axis are noise about a low level, with smooth peaks far above it."""
    if lines.shape[-1] < _LEAST_BINS:
        return False
    tops = lines.max(-1)
    if (tops[tops > 0] == 1).all() and _likeness(lines) > _NORMALISED_ALIKE:  # divided by its highest bin
        return True
    swing = lines - np.median(lines, -1, keepdims=True)
    spread = np.sqrt(np.mean(swing**2))
    return bool(
        spread > 0
        and np.mean(swing**3) > _PEAKED * spread**3
        and _likeness(lines) > _ALIKE
        and np.mean(swing == 0) < 0.9
    )


def is_zones(pixels: int, bins: int) -> bool:
    """Whether these are the sizes of a multizone sensor's flat list of histograms."""
    return pixels in (9, 16, 64) and bins >= _LEAST_BINS and (bins > pixels or pixels == 64)


def zones_in_rows(matrix: np.ndarray, pixels: int | None, rows: int) -> int | None:
    """How many histograms follow one another in a row: `pixels`, or the square at which peaks repeat.

    `matrix` is the first of so many `rows`.
    """
    length = matrix.shape[1]
    if pixels is not None:
        return pixels if length % pixels == 0 and length >= 8 * pixels else None
    if not np.isfinite(matrix).all() or (is_zones(rows, length) and length < 9 * 32):
        return None
    profile, best, found = np.sqrt(matrix[:64].clip(0).astype(float)), _ALIKE, None
    for zones in (
        side**2 for side in range(2, math.isqrt(length // _LEAST_BINS) + 1) if length % side**2 == 0
    ):
        swing = profile.reshape(len(profile), zones, -1)
        swing = swing - swing.mean(-1, keepdims=True)
        # Folds of the right length look alike. So do multiples of it, so the finest wins ties.
        alike = (swing[:, 1:] * swing[:, :-1]).mean() / max((swing**2).mean(), 1e-300)
        best, found = (alike, zones) if alike > max(_FINER_FOLD * best, _ALIKE) else (best, found)
    return (
        found
        if found and holds_counts(matrix[:64].reshape(-1, found, length // found).astype(float))
        else None
    )


def _unscaled(block: np.ndarray) -> np.ndarray:
    """Sparse counts that were scaled alike, or shifted pixel by pixel, as whole numbers again."""
    if block.min() == 0 and (step := common_step(block)) is not None:
        return np.rint(block / step)
    for axis in range(block.ndim) if block.min() < 0 and (block != np.rint(block)).any() else ():
        raised = block - block.min(axis, keepdims=True)
        if block.shape[axis] >= _LEAST_BINS and abs(raised - np.rint(raised)).max() < 1e-3:
            return np.rint(raised)
    return block


def holds_counts(block: np.ndarray) -> bool:
    """Whether the values are counts in a histogram, and not photon times in any unit."""
    missing = ~np.isfinite(block)
    # Missing photons are scattered. Padding and masks run along a whole axis.
    is_regular = any(
        side > 1 and (missing.all(axis) == missing.any(axis)).all() for axis, side in enumerate(block.shape)
    )
    block = np.nan_to_num(block, posinf=0, neginf=0)
    if (missing.mean() > _MOST_MISSING and not is_regular) or not (block > 0).any():
        return False
    block = _unscaled(block)
    views = [np.moveaxis(block, axis, -1) for axis, side in enumerate(block.shape) if side > 1]
    positive, likeness = block[block > 0], max(map(_likeness, views), default=0.0)
    top = np.percentile(positive, 99.5)
    # A bright cube is smooth peaks on a low floor, with many small values on their flanks.
    if (
        likeness > _SMOOTH
        and np.median(block) < _LOW_FLOOR * top
        and np.mean(positive < _FLANK * top) > _FLANK_SHARE
    ):
        return True
    if (block.min() < 0 or (block != np.rint(block)).any()) and any(map(_are_peaks, views)):
        return True
    if block.min() < 0:
        return False
    if (block != np.rint(block)).any():  # counts that were resampled keep each pixel's whole total
        totals = (lines.sum(-1) for lines in views)
        return any(
            np.allclose(total[total > 0], np.rint(total[total > 0]).clip(1), 0, 1e-3) for total in totals
        )
    off, dispersion = min(map(_off_poisson, views), default=(1.0, 0.0))
    if off > _NOT_POISSON or dispersion < _LEAST_DISPERSION:
        return bool(positive.max() < 3)
    if off < _POISSON and (block.min() == 0 or likeness > _FAINTLY_ALIKE):
        return True
    raise InputError(
        "cannot tell whether the values are photon times or histogram counts; "
        "set data.kind=frames or data.kind=counts"
    )


def _axis_by_size(shape: tuple[int, ...]) -> int | None:
    """The axis of three that is no image axis: a much longer one, or the odd one beside a square."""
    for axis in range(3):
        if all(shape[axis] >= 2 * side for k, side in enumerate(shape) if k != axis):
            return axis
    return next(
        (
            axis
            for axis in range(3)
            if len({s for k, s in enumerate(shape) if k != axis} ^ {shape[axis]}) == 2
        ),
        None,
    )


def _steadiness(block: np.ndarray) -> np.ndarray:
    """For each axis, how much short lines along it differ from one another. A scene lasts over frames."""
    length = min(*block.shape, 32)
    finite = np.sort(block[np.isfinite(block)])
    rank = np.searchsorted(finite, np.nan_to_num(block, nan=-np.inf)) / max(len(finite), 1)
    seen = np.isfinite(block).astype(float)
    scores = np.zeros(3)
    for feature in (seen, seen * (rank - 0.5), seen * np.cos(2 * np.pi * rank)):
        for axis in range(3):
            lines = np.moveaxis(feature, axis, -1)
            lines = lines[..., : lines.shape[-1] // length * length].reshape(-1, length)
            scores[axis] += lines.mean(1).var() * length / feature.var() if feature.var() else 1
    return scores - 3  # 0 for pure noise


def unclear(shape: tuple[int, ...], examples: str) -> InputError:
    return InputError(
        f"cannot tell the order of the axes of {shape}; give a letter for each, as in {examples} "
        "(N frames, H rows, W columns, T bins, P flat pixels)"
    )


def _letters(special: str, axis: int) -> str:
    return "HW"[:axis] + special + "HW"[axis:]


def _plain_by_size(shape: tuple[int, ...], axis: int) -> bool:
    """Whether no wide image could be mistaken for this reading: the rest is square, or much shorter."""
    rest = shape[:axis] + shape[axis + 1 :]
    return (rest[0] == rest[1] and axis != 1) or (
        shape[axis] >= 4 * max(rest) and (axis == 0 or min(rest) > 1)
    )


def frame_axes(shape: tuple[int, ...], block: np.ndarray) -> str:
    """Axis letters of a stack of frames, from a `block` of it that is NaN where empty."""
    by_size, axis = _axis_by_size(shape), None
    if by_size is not None and (by_size == 0 or _plain_by_size(shape, by_size)):
        axis = by_size
    if min(block.shape) >= 8 and len(set(shape)) > 1:
        scores = _steadiness(block)
        best = int(scores.argmax())
        rival = np.sort(scores)[-2] if axis is None else scores[axis]
        if scores[best] > _STEADIER * rival + _STEADIER_BY and (
            axis is None or shape[axis] < 8 * shape[best]
        ):
            axis = best if axis is None else None
    if axis is None:
        raise unclear(shape, "data.axes=NHW or data.axes=HWN")
    return _letters("N", axis)


def evenest_axis(block: np.ndarray) -> int | None:
    """Every histogram holds a peak, so their sums vary less than those of lines across the image."""
    totals = [np.nan_to_num(block).sum(k) for k in range(block.ndim)]
    unevenness = np.array([(total.var() - total.mean()) / max(total.mean() ** 2, 1e-300) for total in totals])
    best, second = np.argsort(unevenness)[:2]
    return int(best) if unevenness[second] > _EVENER * max(unevenness[best], 0) + _EVENER_BY else None


def _time_axis(shape: tuple[int, ...], block: np.ndarray) -> int | None:
    axis = _axis_by_size(shape)
    if axis is not None and _plain_by_size(shape, axis):
        return axis
    best = evenest_axis(block)
    return best if best != 1 else None


def _are_captures(shape: tuple[int, ...], block: np.ndarray) -> bool:
    """Whether three axes are captures, flat zones and bins, and not one image's rows, columns and bins."""
    count, zones, bins = shape
    if not is_zones(zones, bins) or count == zones != 9:
        return False
    if count > 2 * zones or count != zones == 9:
        return True
    if block.shape[1] != zones:
        return False
    # In a flat square, a zone is like the one that lies a side further on.
    side, roots = math.isqrt(block.shape[1]), np.sqrt(np.nan_to_num(block).clip(0))
    below, beside = (np.mean((roots[:, lag:] - roots[:, :-lag]) ** 2) for lag in (side, side - 1))
    return bool(below < _MORE_ALIKE * beside)


def cube_axes(
    shape: tuple[int, ...], block: np.ndarray, image: Sequence[int] | None = None, time: int | None = None
) -> str:
    """Axis letters of a histogram cube, or of a sequence of them. `image` is the user's `data.shape`.

    `time` is the axis of a sequence's bins, if that is known.
    """
    if len(shape) == 3:
        if shape[1] == math.prod(image) != image[1] if image else _are_captures(shape, block):
            return "NPT"
        if (axis := _time_axis(shape, block)) is not None:
            return _letters("T", axis)
    if len(shape) == 4:
        time = evenest_axis(block) if time is None else time
        if time is None or shape[time] < _LEAST_BINS:
            time = int(np.argmax(shape)) if shape.count(max(shape)) == 1 else None
        rest = [side for axis, side in enumerate(shape) if axis != time]
        ends = [
            end
            for end, sides in ((0, rest[1:]), (2, rest[:2]))
            if 2 * rest[end] <= min(sides) or sides[0] == sides[1] != rest[end] or sides == list(image or ())
        ]
        if time is not None and len(ends) == 1:
            letters = _letters("N", ends[0])
            return letters[:time] + "T" + letters[time:]
    raise unclear(shape, "data.axes=HWT" if len(shape) == 3 else "data.axes=NHWT")


def flat_axes(shape: tuple[int, ...], image: tuple[int, int] | None, other: str) -> str:
    """Axis letters of a matrix with the pixels along one side."""
    fits = [side == image[0] * image[1] if image else math.isqrt(side) ** 2 == side for side in shape]
    if sum(fits) == 1:
        return "P" + other if fits[0] else other + "P"
    if image is None and other == "T" and shape[0] < shape[1] and is_zones(*shape):
        return "PT"
    if image is None:
        raise InputError(
            f"cannot tell the image's shape from a matrix of {shape}; set data.shape=[H,W], "
            "or sensor.profile for a multizone sensor"
        )
    if not any(fits):
        raise InputError(
            f"data.shape={list(image)} has {image[0] * image[1]} pixels, which is neither side of {shape}; "
            "correct it"
        )
    raise unclear(shape, f"data.axes={other}P or data.axes=P{other}")
