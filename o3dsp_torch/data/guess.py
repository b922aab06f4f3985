"""Works out what a bare array holds, and stops rather than guess between two fair readings."""

import math
from typing import Any

import numpy as np

from ..errors import InputError

_PROBE = 2**21


def probe(array: Any) -> np.ndarray:
    """A central block of a lazy array, small enough to study, as float64."""
    sides = list(array.shape)
    while math.prod(sides) > _PROBE:
        # Cut the middle axes first, so that a histogram keeps its time axis and with it its peak.
        longest = int(np.argmax(sides))
        others = [k for k in range(len(sides)) if k != longest and sides[k] > 32]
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
    if gap > 100 * rest / len(values) and gap > 0.02 * rest and (counts[0] > 3 or len(values) > 50):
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
    if (
        len(values) > 1
        and values[-1] == int(values[-1])
        and (counts[-1] > 3 or math.log2(abs(values[-1]) + 1) % 1 == 0)
    ):
        suspects[float(values[-1])] = _excess(values[::-1], counts[::-1])
    likely = [code for code, excess in suspects.items() if excess > 1.5]
    marks = [f"{code:.15g}" for code in likely] + ["NaN"] * bool(np.isnan(block).any())
    if len(marks) > 1 or (likely and suspects[likely[0]] < 3):
        codes = ",".join(f"{code:.15g}" for code in likely)
        raise InputError(
            f"cannot tell whether {' or '.join(marks)} means no photon; list the codes that do, as in "
            f"data.empty=[{codes}], or set data.empty=none if they are all times"
        )
    return (*likely, *infinite)


def holds_counts(block: np.ndarray, name: str) -> bool:
    """Whether the values are counts in a histogram, and not photon times."""
    if not np.isfinite(block).all() or block.min() < 0 or not block.any():
        return False
    positive = block[block > 0]
    if np.mean(positive < 2.5) > 0.25:
        return True
    values, counts = np.unique(block, return_counts=True)
    if (values[0] == 0 and _excess(values, counts) > 3) or _excess(values[::-1], counts[::-1]) > 3:
        return False
    # Along a histogram, neighbouring bins rise and fall together; photon times are drawn afresh.
    lines = np.moveaxis(block, int(np.argmax(block.shape)), -1)
    swing = lines - lines.mean(-1, keepdims=True)
    likeness = (swing[..., 1:] * swing[..., :-1]).sum() / max((swing**2).sum(), 1e-300)
    peaked = (swing**3).mean() > 1.5 * (swing**2).mean() ** 1.5
    if likeness < 0.15:
        return False
    if not peaked and any(word in name.lower() for word in ("frame", "time", "toa")):
        return False
    if peaked and likeness > 0.5:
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


def _unclear(shape: tuple[int, ...], examples: str) -> InputError:
    return InputError(
        f"cannot tell the order of the axes of {shape}; give a letter for each, as in {examples} "
        "(N frames, H rows, W columns, T bins, P flat pixels)"
    )


def _letters(special: str, axis: int) -> str:
    return "HW"[:axis] + special + "HW"[axis:]


def frame_axes(shape: tuple[int, ...], block: np.ndarray) -> str:
    """Axis letters of a stack of frames, from a `block` of it that is NaN where empty."""
    axis = _axis_by_size(shape)
    if min(block.shape) >= 8 and len(set(shape)) > 1:
        scores = _steadiness(block)
        best = int(scores.argmax())
        rival = np.sort(scores)[-2] if axis is None else scores[axis]
        if scores[best] > 1.3 * rival + 0.5 and (axis is None or shape[axis] < 8 * shape[best]):
            axis = best if axis is None else None
    if axis is None:
        raise _unclear(shape, "data.axes=NHW or data.axes=HWN")
    return _letters("N", axis)


def cube_axes(shape: tuple[int, ...]) -> str:
    """Axis letters of a histogram cube, or of a sequence of them."""
    if len(shape) == 3 and (axis := _axis_by_size(shape)) is not None:
        return _letters("T", axis)
    if len(shape) == 4:
        time = int(np.argmax(shape))
        rest = shape[:time] + shape[time + 1 :]
        ends = [
            end
            for end, image in ((0, rest[1:]), (2, rest[:2]))
            if 2 * rest[end] <= min(image) or image[0] == image[1] != rest[end]
        ]
        if shape[time] > max(rest) and len(ends) == 1:
            letters = _letters("N", ends[0])
            return letters[:time] + "T" + letters[time:]
    raise _unclear(shape, "data.axes=HWT" if len(shape) == 3 else "data.axes=NHWT")


def flat_axes(shape: tuple[int, ...], image: tuple[int, int] | None, other: str) -> str:
    """Axis letters of a matrix with the pixels along one side."""
    fits = [side == image[0] * image[1] if image else math.isqrt(side) ** 2 == side for side in shape]
    if sum(fits) == 1:
        return "P" + other if fits[0] else other + "P"
    if image is None:
        raise InputError(f"cannot tell the image's shape from a matrix of {shape}; set data.shape=[H,W]")
    if not any(fits):
        raise InputError(
            f"data.shape={list(image)} has {image[0] * image[1]} pixels, which is neither side of {shape}; "
            "correct it"
        )
    raise _unclear(shape, f"data.axes={other}P or data.axes=P{other}")
