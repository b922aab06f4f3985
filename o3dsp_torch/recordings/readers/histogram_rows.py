"""Tables with a histogram in each row. The rows may have a header above them, and labels beside them."""

import math
import re
from itertools import groupby

import numpy as np

from ... import limits
from ...errors import InputError
from ..event_table import READABLE, meaning
from ..logs import Log
from ..options import ReadOptions
from .sheet import Sheet, rises_evenly

LEAST_BINS = 16
ZONE = "zone|z|channel|ch|pixel|px"
_MOST_SIDE = 8  # of a square grid, for two labels with no names to be its row and column


def _cycle(column: np.ndarray) -> int | None:
    """Its length, if the column counts the zones of one capture after another."""
    if not np.isfinite(column).all() or column[0] not in (0, 1):
        return None
    length = int(column.max() - column[0]) + 1
    fits = 3 <= length <= len(column) and len(column) % length == 0
    return length if fits and (column == column[0] + np.arange(len(column)) % length).all() else None


def _is_label(column: np.ndarray) -> bool:
    """Whether a column with no name is blank, or is as orderly as no bin's shot noise would be."""
    steps = np.diff(column)
    runs = np.diff(np.flatnonzero(np.concatenate([[1], steps, [1]])))
    is_orderly = (steps >= 0).all() and runs.min() == runs.max() and column[-1] > 0
    return bool(np.isnan(column).all() or (len(column) >= 9 and (_cycle(column) or is_orderly)))


def _bin_columns(sheet: Sheet) -> tuple[list[int], bool]:
    """Those whose names are one word with a number, in its order, or else the longest run of numbers."""
    named: dict[tuple[str, str], list[tuple[float, int]]] = {}
    for k in sheet.numeric if sheet.has_header else ():
        if found := re.fullmatch(r"(\D*?)(-?\d+(?:[.,]\d+)?)(\D*)", sheet.names[k]):
            number = float(found[2].replace(",", "."))
            named.setdefault((found[1], found[3]), []).append((abs(number) if found[1] else number, k))
    if len(most := max(named.values(), key=len, default=[])) >= LEAST_BINS and len(most) == len(dict(most)):
        return [k for _, k in sorted(most)], True
    runs = [
        list(run) for is_in, run in groupby(range(len(sheet.names)), set(sheet.numeric).__contains__) if is_in
    ]
    if len(longest := max(runs, key=len)) < LEAST_BINS:
        raise InputError(f"its columns of numbers are no histograms; {READABLE}")
    return longest, False


def _starts_with_times(table: np.ndarray, options: ReadOptions) -> bool:
    """Whether a first row of bare numbers gives the bins' times, and no counts."""
    if options.header is not None:
        return options.header
    first, size = table[0, -LEAST_BINS:], math.prod(limits.image_shape(options.shape or (1, 1)))
    if not rises_evenly(first) or (len(table) > 1 and rises_evenly(table[1, -LEAST_BINS:])):
        return False
    with_it, without = (
        n % size == 0 if size > 1 else math.isqrt(n) ** 2 == n for n in (len(table), len(table) - 1)
    )
    if with_it != without:
        return without
    if (
        first[1] - first[0] == 1
        or np.isnan(table[0]).any()
        or ((first % 1).any() and not (table[1:] % 1).any())
    ):
        return True
    raise InputError(
        "its first row rises evenly; set data.header=true if it gives the bins' times, or data.header=false "
        "if it holds counts"
    )


def _as_images(labels: np.ndarray, names: list[str], counts: np.ndarray) -> np.ndarray | None:
    """(captures, H, W, bins), if the last two labels are each zone's row and column."""
    if len(labels) < 2 or not np.isfinite(slow := labels[-2]).all() or not (width := _cycle(labels[-1])):
        return None
    height, roles = max(1, int(slow.max() - slow[0]) + 1), [meaning(name)[0] for name in names[-2:]]
    is_grid = (
        len(slow) % (height * width) == 0 and (slow - slow[0] == np.arange(len(slow)) // width % height).all()
    )
    if not (is_grid and (set(roles) == {"row", "column"} if names else height == width <= _MOST_SIDE)):
        return None
    images = counts.reshape(-1, height, width, counts.shape[1])
    return images.swapaxes(1, 2) if roles[:1] == ["column"] else images


def _by_number(zone: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """(captures, zones, bins), from rows that name their zones."""
    if not np.isfinite(zone).all():
        raise InputError(
            f"row {np.isfinite(zone).argmin() + 1} of counts has no zone's number; fix or remove it"
        )
    size = len(numbers := np.unique(zone))
    if len(zone) % size or (np.sort(zone.reshape(-1, size)) != numbers).any():
        raise InputError(f"not every capture has each of its {size} zones once; remove the incomplete ones")
    order = zone.reshape(-1, size, 1).argsort(1)
    return np.take_along_axis(counts.reshape(len(order), size, -1), order, 1)


def _paragraph(lines: np.ndarray) -> int | None:
    """How many rows lie between blank lines, if it is always the same."""
    sizes = np.diff(np.flatnonzero(np.diff(lines) > 1) + 1, prepend=0, append=len(lines))
    size = int(sizes[0])
    is_capture = size > _MOST_SIDE and math.isqrt(size) ** 2 == size and (sizes == size).all()
    # As many paragraphs as rows in each are the lines of one square image.
    return size if is_capture and len(sizes) not in (1, size) else None


def histograms_in(sheet: Sheet, options: ReadOptions, notes: list[str]) -> Log | np.ndarray:
    bins, are_named = _bin_columns(sheet)
    before = (
        sorted(set(sheet.numeric) - set(bins)) if are_named else [k for k in sheet.numeric if k < bins[0]]
    )
    lines, table = sheet.matrix(before + bins)
    if len(table) and not sheet.has_header and _starts_with_times(table, options):
        notes.append(f"took line {lines[0]} as the bins' times (data.header)")
        lines, table = lines[1:], table[1:]
    if not len(table):
        raise InputError("no row of counts follows its header; check that it was saved completely")
    start = len(before)
    while not are_named and start < table.shape[1] - LEAST_BINS and _is_label(table[:, start]):
        start += 1
    labels, counts = table.T[:start], table[:, start:]
    for line in lines[~np.isfinite(counts).all(1)][:1]:
        raise InputError(f"line {line} lacks some of its {counts.shape[1]} counts; fix or remove it")
    if counts.shape[1] < len(sheet.names):
        notes.append(
            f"took {counts.shape[1]} of its {len(sheet.names)} columns as bins, and the rest as labels"
        )
    if options.axes:
        return counts
    names = [sheet.names[k] for k in (before + bins)[:start]] if sheet.has_header else []
    if not options.shape and (images := _as_images(labels, names, counts)) is not None:
        notes.append("took the last two labels as each zone's row and column (data.shape)")
        return Log(images)
    for name, column in zip(names, labels, strict=False):
        if re.fullmatch(rf"(?i)(?:{ZONE.replace('|z|', '|')})[ _]?(?:id|index|number)?", name) and np.ptp(
            column
        ):
            return Log(_by_number(column, counts))
    size = next(filter(None, map(_cycle, labels[::-1])), options.shape and math.prod(options.shape))
    if not size and (size := _paragraph(lines)):
        notes.append("took each blank line as the end of a capture (data.shape)")
    return Log(counts.reshape(-1, size, counts.shape[1])) if size and len(counts) % size == 0 else counts
