"""Long columns of numbers, handled a slab at a time so that a photon costs few bytes."""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np

SLAB = 2**19


def slabs(count: int) -> Iterator[slice]:
    return (slice(first, first + SLAB) for first in range(0, count, SLAB))


def whole_runs(keys: np.ndarray) -> Iterator[slice]:
    """Slabs of a sorted column that split no run of equal keys."""
    cuts = np.unique(np.searchsorted(keys, keys[::SLAB])).tolist()
    return (slice(*ends) for ends in pairwise([*cuts, len(keys)]))


def compact(values: np.ndarray) -> np.ndarray:
    """The same numbers in the smallest type that holds them exactly."""
    if values.dtype.kind not in "iuf":
        return values
    low, high = float(values.min(initial=0)), float(values.max(initial=0))
    is_whole = values.dtype.kind != "f" or all(
        (values[x] == np.rint(values[x])).all() for x in slabs(len(values))
    )
    if low > -(2**62) and high < 2**62 and is_whole:
        kind = np.result_type(np.min_scalar_type(int(low)), np.min_scalar_type(int(high)))
        return values.astype(np.int64 if kind.itemsize == 8 else kind)
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    return (
        single
        if all(np.array_equal(single[x], values[x], equal_nan=True) for x in slabs(len(values)))
        else np.require(values, requirements="O")
    )


def joined(blocks: Iterable[Iterable[np.ndarray]]) -> list[np.ndarray]:
    """Compact columns, from blocks that each hold a part of every column."""
    columns: list[Any] = [
        list(parts) for parts in zip(*([compact(x) for x in block] for block in blocks), strict=True)
    ]
    for k in range(len(columns)):
        columns[k] = np.concatenate(columns[k])
    return columns


def finite_range(values: np.ndarray) -> tuple[float, float]:
    low, high = np.inf, -np.inf
    for part in slabs(len(values)):
        if len(finite := values[part][np.isfinite(values[part])]):
            low, high = min(low, float(finite.min())), max(high, float(finite.max()))
    return low, high


def sort_rows(columns: list[np.ndarray]) -> None:
    """By the first column, then by the next. The list's entries are replaced one at a time."""
    count = len(columns[0])
    sample, parts = np.sort(columns[0][:: max(1, count // 4096)]), min(32, count // SLAB + 1)
    bounds = np.unique(sample[[len(sample) * k // parts for k in range(1, parts)]])
    order, done = np.empty(count, np.uint32), 0
    for low, high in pairwise([None, *bounds, None]):
        inside = np.ones(count, bool) if low is None else columns[0] >= low
        rows = np.flatnonzero(inside if high is None else np.less(columns[0], high, out=inside, where=inside))
        order[done : done + len(rows)] = rows[np.lexsort([column[rows] for column in columns[::-1]])]
        done += len(rows)
    for k in range(len(columns)):
        result = np.empty(count, columns[k].dtype)
        for part in slabs(count):
            result[part] = columns[k][order[part]]
        columns[k] = result
