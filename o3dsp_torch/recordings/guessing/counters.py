"""Mends a table's frame numbers or timestamps: wraps, restarts and corrupt values."""

import math
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ..columns import compact

_LEAST_ROWS = 100  # with fewer, nothing stands out
_MOST_DESCENTS = 0.02  # share of the rows; with more, the table is not in the order of time
_MOST_CORRUPT = 0.01  # share of the rows
_LEAP = 32  # times the usual step
_BURST = 8  # values between two leaps, up to which they may be corrupt
_OUTLIER = 30  # times the span of all other values
_FULL = 4  # rows in a usual frame, for a single row to be none
_WRAP_GAP = 3  # times the longest other step
_SAME_PIXELS = 0.3  # pixels that fire on both sides of a wrap, over as many as would by chance
_NEARBY = 2**16  # rows


class Mended(NamedTuple):
    values: np.ndarray  # of the rows that are kept
    kept: np.ndarray | None  # None for all
    remark: str  # what was done about a wrap or a restart


def _suspects(values: np.ndarray, leap: float) -> np.ndarray:
    """Of successive distinct values, the short bursts that leaps cut off from the rest."""
    sizes = np.diff(np.flatnonzero(abs(np.diff(values)) > leap) + 1, prepend=0, append=len(values))
    return np.repeat(sizes <= _BURST, sizes)


def _modulus(values: np.ndarray, trusted: np.ndarray) -> int | None:
    """The power of two or of ten that makes the largest descent an ordinary step of the `trusted` values."""
    drop, steps = -float(np.diff(values).min(initial=0)), abs(np.diff(trusted))
    ordinary = steps[steps < drop / 2]
    if drop < 2 or len(ordinary) < max(1, 0.8 * len(steps)):
        return None
    moduli = sorted(base ** math.ceil(math.log(drop + 0.5, base)) for base in (2, 10))
    return next((m for m in moduli if m - drop <= _WRAP_GAP * ordinary.max()), None)


def _same_pixels(pixel: np.ndarray, row: int) -> bool:
    """A table that is sorted by pixel, or by line, also starts its frames again and again."""
    nearby, split = pixel[max(0, row - _NEARBY) : row + _NEARBY], min(row, _NEARBY)
    shared, by_chance = (
        len(np.intersect1d(x[:split], x[split:]))
        for x in (nearby, np.random.default_rng(0).permutation(nearby))
    )
    return shared >= _SAME_PIXELS * by_chance


def _wrap(values: np.ndarray, is_suspect: np.ndarray, starts: np.ndarray, pixel: np.ndarray) -> int | None:
    """The modulus. A wrap in the first or last rows makes suspects of them, so those are heard too."""
    trusted, with_ends = values[~is_suspect], ~is_suspect
    with_ends[: is_suspect.argmin()] = with_ends[len(values) - is_suspect[::-1].argmin() :] = True
    for heard in (~is_suspect, with_ends):
        if (modulus := _modulus(values[heard], trusted)) is not None:
            row = int(starts[heard][np.argmax(np.diff(values[heard]) < -modulus / 2) + 1])
            return modulus if _same_pixels(pixel, row) else None
    return None


def _unwrapped(values: np.ndarray, is_suspect: np.ndarray, modulus: int) -> np.ndarray:
    """Each value goes next to the last trusted one, so that a corrupt one moves no other."""

    def turns(steps: np.ndarray) -> np.ndarray:
        return np.where(abs(steps) < modulus, -np.rint(steps / modulus), 0).astype(np.int64)

    trusted, last = values[~is_suspect], ((~is_suspect).cumsum() - 1).clip(0)
    so_far = turns(np.diff(trusted, prepend=trusted[0])).cumsum()
    return values + modulus * (so_far[last] + turns(values - trusted[last]))


def _corrupt(values: np.ndarray, is_suspect: np.ndarray, leap: float, are_stamps: bool) -> np.ndarray:
    """The suspects that are out of order, and where no other value is."""
    trusted, own = values[~is_suspect], values[is_suspect]
    bounds, place = np.concatenate([[-np.inf], trusted, [np.inf]]), (~is_suspect).cumsum()[is_suspect]
    before, after = bounds[place], bounds[place + 1]
    # A frame's number may well be its own alone, in a row that was only written late.
    is_inside = (trusted.min() - leap <= own) & (own <= trusted.max() + leap)
    belongs = np.isin(own, trusted) if are_stamps else is_inside
    is_corrupt = is_suspect.copy()
    is_corrupt[is_suspect] = ~belongs & ((own < before) | (own > after))
    return is_corrupt


def _interleaves(values: np.ndarray, pixel: np.ndarray, row: int) -> bool:
    """Whether the rows from `row` on fill only the frames and pixels that those before left empty."""
    before, after = values[:row] + 1j * pixel[:row], slice(row, row + _NEARBY)
    twins, by_chance = (
        np.isin(values[after] + 1j * x, before).sum()
        for x in (pixel[after], np.random.default_rng(0).permutation(pixel[after]))
    )
    return bool(twins < 0.1 * by_chance - 1)


def _continued(values: np.ndarray, restarts: np.ndarray, step: float) -> np.ndarray:
    lifts = np.zeros_like(values)
    lifts[restarts] = values[restarts - 1] - values[restarts] + values.dtype.type(step)
    return values + lifts.cumsum()


def _in_order(values: np.ndarray, pixel: np.ndarray, are_stamps: bool, restarts: str | None) -> Mended:
    """Mends a column that mostly rises."""
    starts = np.flatnonzero(np.concatenate([[True], values[1:] != values[:-1]]))
    distinct = values[starts].astype(np.float64 if values.dtype.kind == "f" else np.int64)
    lengths, step = np.diff(starts, append=len(values)), float(np.median(abs(np.diff(distinct))))
    is_suspect, remark = _suspects(distinct, _LEAP * step), ""
    is_suspect &= not is_suspect.all()
    if restarts != "same" and (modulus := _wrap(distinct, is_suspect, starts, pixel)) is not None:
        distinct = _unwrapped(distinct, is_suspect, modulus)
        remark = f"wraps at {modulus:,}, and was unwrapped"
    good = ~_corrupt(distinct, is_suspect, _LEAP * step, are_stamps)
    good |= lengths[~good].sum() > _MOST_CORRUPT * len(values)
    # Rows that were only written late are followed by where the others left off.
    heard = np.flatnonzero(
        good & (~is_suspect | (np.arange(len(good)) >= len(good) - is_suspect[::-1].argmin()))
    )
    falls = heard[1:][
        np.diff(distinct[heard]) < -min(_LEAP * step, max(np.ptp(distinct[heard]) / 2, 2 * step))
    ]
    falls = falls[falls < len(good) - 1]
    if len(falls) and restarts == "later":
        distinct = _continued(distinct, falls, step)
        remark = "starts again: took what follows as later frames"
    elif (
        len(falls)
        and not restarts
        and _same_pixels(pixel, row := starts[falls[0]])
        and not _interleaves(values, pixel, row)
    ):
        raise InputError(
            f"its counter starts again at photon {row + 1:,}; set data.restarts=later if later "
            "frames follow, or data.restarts=same if more photons of the same frames do"
        )
    kept = None if good.all() else np.repeat(good, lengths)
    return Mended(np.repeat(compact(distinct[good]), lengths[good]), kept, remark)


def _far_off(values: np.ndarray) -> np.ndarray:
    """The rows that lie far from all others, unless they are enough to be a frame before or after a pause."""
    sample = values[:: len(values) // 2**16 + 1]
    low, high = (float(x) for x in np.quantile(sample, (_MOST_CORRUPT, 1 - _MOST_CORRUPT), method="nearest"))
    usual = len(values) / (1 + np.count_nonzero(values[1:] != values[:-1]))  # rows in a frame
    # In its order, a first or last row cannot tell on itself. It does by being alone where no other is.
    reach = max(high - low, _LEAP) * (1 if usual >= _FULL else _OUTLIER)
    far = np.zeros(len(values), bool)
    for beyond in (values < low - reach, values > high + reach) if high > low else ():
        rows = np.flatnonzero(beyond)
        is_frame = (
            len(rows) >= max(2, usual / _FULL) and (values[rows[1:]] == values[rows[:-1]]).mean() >= 0.5
        )
        far[rows] = not is_frame and (len(rows) <= _BURST or rows[-1] - rows[0] >= len(rows))
    return far


def mended(values: np.ndarray, pixel: np.ndarray, are_stamps: bool, restarts: str | None = None) -> Mended:
    """`values` and `pixel` are columns in the file's order. `restarts` is `data.restarts`."""
    count, kept, remark = len(values), None, ""
    if count < _LEAST_ROWS and restarts != "later":
        return Mended(values, kept, remark)
    if (
        0
        < np.count_nonzero(values[1:] < values[:-1])
        <= (1 if restarts == "later" else _MOST_DESCENTS) * count
    ):
        values, kept, remark = _in_order(values, pixel, are_stamps, restarts)
    if (far := _far_off(values)).any():
        kept = np.ones(count, bool) if kept is None else kept
        kept[kept.copy()], values = ~far, values[~far]
    return Mended(values, kept, remark)
