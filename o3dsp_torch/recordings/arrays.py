"""Reads a file's chosen variable as photons: a stack of frames, cubes, lists or a table."""

import dataclasses
import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np
from scipy import sparse

from .. import limits
from ..errors import InputError
from .cubes import Scans, from_cells, from_cubes
from .event_table import READABLE, from_table
from .guessing import captures, counting, edges, layout, verification
from .guessing.choosing import is_narrow
from .lettered import Lettered
from .logs import Log
from .options import ReadOptions
from .photons import Photons
from .stack import FrameStack, without_codes
from .variables import Lazy, Table, Unreadable

_COUNTED = ("counts", "gated")


def _as_scans(
    read: Callable[[int], Any],
    count: int,
    shape: tuple[int, int],
    bins: int,
    options: ReadOptions,
    notes: list[str],
) -> Scans:
    """Histograms as photons, whatever was done to their scale. A gated sweep's plateau must stay."""
    read = lru_cache(1)(read)
    if options.kind == "gated" or (change := counting.lost_scale(read(count // 2))) is None:
        return from_cubes(read, count, shape, bins, options.seed)
    notes.append(
        f"the histograms {change}, so their scale is unknown: estimated the photons from their noise, "
        "and std is only as good as that"
    )
    counted = lru_cache(1)(lambda index: counting.counted(read(index)))
    scans = from_cubes(lambda index: counted(index).counts, count, shape, bins, options.seed)
    scans.units = lambda index: counted(index).unit
    return scans


def from_log(log: Log, options: ReadOptions, notes: list[str]) -> Photons:
    view = Lettered(log.counts, "NHWT" if log.counts.ndim == 4 else "NPT", options, False, notes)
    scans = _as_scans(view.cube, view.count, view.shape, view.size["T"], options, notes)
    scans.response = None if log.references is None else log.references.sum(0)
    scans.poses = log.poses
    scans.frame_rate, scans.heeded = log.frame_rate, view.heeded - {"axes"} | log.heeded
    return scans


def _squeezed(array: Any) -> Lazy:
    def read(index: Any) -> np.ndarray:
        parts = iter([slice(None)] * len(array.shape) if index is ... else index)
        part = array[tuple(slice(None) if side == 1 else next(parts) for side in array.shape)]
        return np.squeeze(part, tuple(k for k, side in enumerate(array.shape) if side == 1))

    return Lazy(tuple(side for side in array.shape if side != 1), array.dtype, read)


def _unflattened(value: Any, options: ReadOptions, notes: list[str]) -> np.ndarray | None:
    """(captures, zones, bins), from histograms whose pixels and bins share their last axis."""
    shape, pixels = tuple(value.shape), math.prod(options.shape) if options.shape else None
    if len(shape) not in (1, 2) or options.axes or options.kind == "frames" or pixels in shape:
        return None
    limits.within("the length of a row", shape[-1], limits.MAX_CELLS, "set data.axes and data.shape")
    first_rows = np.asarray(value[(slice(max(1, min(64, 2**24 // shape[-1]))), slice(None))[-len(shape) :]])
    zones = layout.zones_in_rows(first_rows.reshape(-1, shape[-1]), pixels, math.prod(shape[:-1]))
    if zones is None:
        return None
    limits.loadable("the histograms", shape, 8)
    bins = shape[-1] // zones
    notes.append(f"took each row of {shape[-1]} values as {zones} histograms of {bins} bins (data.shape)")
    return np.asarray(value[...]).reshape(-1, zones, bins)


def _empty_codes(options: ReadOptions, block: np.ndarray, notes: list[str]) -> tuple[float, ...]:
    if options.empty_codes is not None:
        return options.empty_codes
    codes = layout.empty_codes(block)
    said = " or ".join(f"{code:.15g}" for code in codes) or ("NaN" if np.isnan(block).any() else "no value")
    notes.append(f"took {said} to mean no photon (data.empty)")
    return codes


def _with_flat_image(matrix: Any, options: ReadOptions, matlab: bool) -> ReadOptions:
    """With the axes of a matrix of counts, and the image's shape or order where its photons show them."""
    columns_first = (options.pixel_order or ("columns" if matlab else "rows")) == "columns"
    if not options.shape:
        options = dataclasses.replace(options, shape=verification.checked_flat_image(matrix, columns_first))
    elif not options.pixel_order:
        columns_first = verification.checked_pixel_order(matrix, options.shape, columns_first)
        options = dataclasses.replace(options, pixel_order="columns" if columns_first else "rows")
    return dataclasses.replace(options, axes=layout.flat_axes(matrix.shape, options.shape, "T"))


def _from_cells(scans: list[np.ndarray], name: str, options: ReadOptions, notes: list[str]) -> Photons:
    """From object arrays with a list of times, or a histogram, for each pixel."""
    if in_line := 1 in scans[0].shape and options.shape is not None:
        layout.flat_axes(scans[0].shape, options.shape, "T")
        scans = [
            x.reshape(options.shape or (), order="C" if options.pixel_order == "rows" else "F") for x in scans
        ]
    elif 1 in scans[0].shape:
        notes.append("took the cells as one line of pixels (data.shape)")
    lengths, counts = {np.size(cell) for x in scans for cell in x.flat}, options.kind in _COUNTED

    def cube(index: int, step: int = 1) -> np.ndarray:
        return np.array([np.ravel(cell) for cell in scans[index].ravel()[::step]], np.float64)

    if len(lengths) == 1 and min(lengths) >= 8 and options.kind != "frames":
        counts = counts or layout.holds_counts(cube(0, scans[0].size * min(lengths) // 2**21 + 1))
    elif counts:
        raise InputError(f"the cells of {name} are no histograms of one length; remove data.kind")
    if counts:
        notes.append("took each cell as a histogram (data.kind)")
        photons = _as_scans(
            cube, len(scans), limits.image_shape(scans[0].shape), min(lengths), options, notes
        )
    else:
        photons = from_cells(scans, options.seed)
    photons.heeded = frozenset({"kind", *["pixel_order"] * in_line})
    return photons


def _as_table(matrix: Any) -> Table:
    def column(k: int) -> np.ndarray:
        return np.ravel(
            matrix[(slice(None), slice(k, k + 1))[:: 1 if matrix.shape[0] > matrix.shape[1] else -1]]
        )

    count = min(matrix.shape)
    return Table({str(k): partial(column, k) for k in range(count)}, (max(matrix.shape), count))


def _described(value: Any, name: str, options: ReadOptions, matlab: bool, notes: list[str]) -> ReadOptions:
    """`options`, with the axes of a dense array, and its codes for no photon."""
    shape, axes = tuple(value.shape), str(options.axes or "").upper()
    if axes:
        Lettered(value, axes, options, matlab, [])  # its limits come before any reading
    elif len(shape) > 2:
        limits.image_shape(sorted(shape)[-3:-1])  # no reading of these axes has a smaller image
    block = layout.probe(value)
    is_told = options.kind or options.empty is not None or (axes and "T" not in axes)
    if (options.kind == "gated" or not is_told) and (sweep := edges.sweep_axis(value, block)) is not None:
        if not is_told:
            raise InputError(edges.DOUBT)
        axes = axes or (f"{'HW'[:sweep]}T{'HW'[sweep:]}" if len(shape) == 3 else "")
    counts = "T" in axes if axes else options.kind in _COUNTED if is_told else layout.holds_counts(block)
    if not 2 <= len(shape) <= 4 or not (
        axes or counts or len(shape) == 3 or (len(shape) == 2 and options.shape)
    ):
        raise InputError(
            f"{name} has shape {shape}, but frames have three axes and cubes three or four axes; {READABLE}. "
            "Check data.variable, and set data.shape=[H,W] if the pixels are flattened, or data.kind=counts"
        )
    if not counts:
        options = dataclasses.replace(options, empty=_empty_codes(options, block, notes))
    if axes:
        return dataclasses.replace(options, axes=axes)
    if len(shape) == 2:
        options = _with_flat_image(value, options, matlab) if counts else options
        axes = options.axes or layout.flat_axes(shape, options.shape, "N")
    elif counts:
        axes = verification.checked_cube_axes(shape, block, options.shape)
    else:
        axes = verification.checked_frame_axes(
            shape, without_codes(options.empty_codes or ()).to_times(block)
        )
    notes.append(f"took the axes of {shape} as {axes}, holding {'counts' if counts else 'times'} (data.axes)")
    return dataclasses.replace(options, axes=axes)


def _from_arrays(
    parts: list[Any], name: str, options: ReadOptions, matlab: bool, notes: list[str]
) -> Photons:
    """From dense or sparse arrays of one shape, which follow each other in time."""
    if options.axes is None and len(parts[0].shape) > 3:
        parts = list(map(_squeezed, parts))
    if sparse.issparse(parts[0]):
        options = options if options.axes else _with_flat_image(parts[0], options, matlab)
        if "N" in str(options.axes).upper():
            raise InputError(f"{name} is sparse, so it holds counts; set data.axes to TP or PT")
    else:
        if (unfolded := _unflattened(parts[0], options, notes)) is not None:
            parts, options = [unfolded], dataclasses.replace(options, axes="NPT")
        options = _described(parts[0], name, options, matlab, notes)
    views = [
        Lettered(x, str(options.axes).upper(), options, matlab, [] if k else notes)
        for k, x in enumerate(parts)
    ]
    first, each = views[0], views[0].count

    def frames(start: int, stop: int) -> np.ndarray:
        spanned = range(start // each, -(-stop // each))
        return np.concatenate([views[k].frames(max(0, start - k * each), stop - k * each) for k in spanned])

    photons: Photons
    if bins := first.size.get("T"):
        photons = _as_scans(
            lambda n: views[n // each].cube(n % each), each * len(views), first.shape, bins, options, notes
        )
    else:
        decode, words = without_codes(options.empty_codes or ()), f"a stack of {parts[0].dtype.name} frames"
        photons = FrameStack(frames, decode, each * len(views), first.shape, words)
    photons.heeded = first.heeded
    return photons


def photons_in(value: Any, name: str, options: ReadOptions, matlab: bool, notes: list[str]) -> Photons:
    """A list is a sequence, as a MATLAB cell array holds it."""
    if isinstance(value, Table):
        return from_table(value, options, notes)
    parts = value if isinstance(value, list) else [value]
    first, are_cells = parts[0], parts[0].dtype == object
    if isinstance(first, Unreadable):
        raise InputError(first.reason)
    if any(x.dtype.kind == "c" for part in parts for x in (part.flat if are_cells else [part])):
        raise InputError(f"{name} is complex, and photon times and counts are real numbers; save it as those")
    if are_cells:
        return _from_cells(parts, name, options, notes)
    if first.dtype.kind not in "iufb" or 0 in first.shape or not first.shape:
        raise InputError(
            f"{name} must hold real numbers, got {first.dtype} of shape {tuple(first.shape)}; "
            "check the path or data.variable"
        )
    is_matrix = len(first.shape) == 2 and options.axes is None and not sparse.issparse(first)
    if is_matrix and (options.columns or (is_narrow(first) and captures.histogram_rows(first) is None)):
        return from_table(_as_table(first), options, notes)
    return _from_arrays(parts, name, options, matlab, notes)
