"""Reads a file's chosen variable as photons: a stack of frames, cubes, lists or a table."""

import dataclasses
import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from .. import limits
from ..errors import InputError
from .cubes import Scans, check_bins, from_cells, from_cubes
from .event_table import StoredTable, Table, from_table
from .guessing import captures, counting, edges, layout, verification
from .guessing.choosing import is_narrow
from .logs import Log
from .options import ReadOptions
from .photons import Photons
from .readers.unreadable import Unreadable
from .stack import FrameStack, without_codes

_COUNTED = ("counts", "gated")


class _Squeezed:
    """A lazy array without its axes of length one."""

    def __init__(self, array: Any) -> None:
        self._array, self.dtype = array, array.dtype
        self.shape = tuple(side for side in array.shape if side != 1)

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        parts = iter(index)
        whole = tuple(slice(None) if side == 1 else next(parts) for side in self._array.shape)
        return np.squeeze(
            self._array[whole], tuple(k for k, side in enumerate(self._array.shape) if side == 1)
        )


class _Lettered:
    """A lazy array whose axes have letters, read in the order (N, H, W, T)."""

    def __init__(self, array: Any, axes: str, options: ReadOptions, matlab: bool, notes: list[str]) -> None:
        if len(axes) != len(array.shape) or "".join(sorted(axes)) not in (
            "HNW",
            "NP",
            "HTW",
            "PT",
            "HNTW",
            "NPT",
        ):
            raise InputError(
                f"data.axes={axes} does not describe an array of {tuple(array.shape)}; "
                "give one letter an axis: "
                "H and W (or P for flat pixels), with N for frames, T for bins or both"
            )
        self._array, self.axes, self.size = array, axes, dict(zip(axes, array.shape, strict=True))
        self._columns_first = (
            "P" in axes and (options.pixel_order or ("columns" if matlab else "rows")) == "columns"
        )
        self.heeded = frozenset(
            {"axes", "kind", *["pixel_order"] * ("P" in axes), *["empty"] * ("T" not in axes)}
        )
        if "T" in axes:
            check_bins(self.size["T"])
            values = math.prod(side for letter, side in self.size.items() if letter != "N")
            limits.within(
                "the size of one cube", 0 if sparse.issparse(array) else values, limits.MAX_CUBE, "crop it"
            )
        if "P" not in axes:
            self.shape = limits.image_shape((self.size["H"], self.size["W"]))
            return
        self.shape = limits.image_shape(options.shape or (math.isqrt(self.size["P"]),) * 2)
        if self.shape[0] * self.shape[1] != self.size["P"]:
            raise InputError(
                f"{self.size['P']} pixels do not make an image of {self.shape}; set data.shape=[H,W]"
            )
        order = "column by column" if self._columns_first else "row by row"
        notes.append(
            f"took the pixels as a {self.shape[0]}x{self.shape[1]} image, {order} (data.shape, "
            "data.pixel_order)"
        )

    def _pixel_order(self) -> Any:
        return (
            np.arange(self.size["P"]).reshape(self.shape[::-1]).T.ravel()
            if self._columns_first
            else slice(None)
        )

    def read(self, **ranges: slice) -> np.ndarray:
        """A part, with its axes in the order N, H, W, P, T."""
        part = np.asarray(self._array[tuple(ranges.get(letter, slice(None)) for letter in self.axes)])
        return part.transpose([self.axes.index(letter) for letter in "NHWPT" if letter in self.axes])

    def frames(self, start: int, stop: int) -> np.ndarray:
        part = self.read(N=slice(start, stop))
        return np.ascontiguousarray(
            part[:, self._pixel_order()].reshape(-1, *self.shape) if "P" in self.axes else part
        )

    def cube(self, index: int) -> Any:
        """A (pixels, bins) histogram. A large one that is mostly empty is read in slabs and kept sparse."""
        if sparse.issparse(self._array):
            return sparse.csr_array(self._array if self.axes == "PT" else self._array.T)[self._pixel_order()]
        lead, bins, slabs = "P" if "P" in self.axes else "H", self.size["T"], list[Any]()
        step, filled = max(1, 2**24 // (bins * self.size.get("W", 1))), 0
        limits.within(
            "the size of one row of the cube", bins * self.size.get("W", 1), limits.MAX_CELLS, "crop it"
        )
        for k in range(0, self.size[lead], step):
            slab = self.read(**{"N": slice(index, index + 1), lead: slice(k, k + step)}).reshape(-1, bins)
            slab = np.nan_to_num(slab, posinf=np.inf) if slab.dtype.kind == "f" else slab
            is_empty = step < self.size[lead] and np.count_nonzero(slab) < slab.size / 8 and slab.min() >= 0
            # Judged by the rows so far, so that a refusal comes before the memory is taken.
            filled += int(np.count_nonzero(slab))
            if not is_empty or filled * self.size[lead] / (k + step) > limits.MAX_PHOTONS:
                limits.loadable("one cube", (*self.shape, bins), 4)
            slabs.append(
                sparse.csr_array(slab.astype(np.float32 if slab.itemsize < 4 else np.float64))
                if is_empty
                else slab
            )
        if all(map(sparse.issparse, slabs)):
            return sparse.vstack(slabs, format="csr")[self._pixel_order()]
        return np.concatenate([slab.toarray() if sparse.issparse(slab) else slab for slab in slabs])[
            self._pixel_order()
        ]


def _as_scans(
    read: Callable[[int], Any],
    count: int,
    shape: tuple[int, int],
    bins: int,
    options: ReadOptions,
    notes: list[str],
) -> Scans:
    """Histograms as photons, whatever was done to their scale."""
    read = lru_cache(1)(read)
    if options.kind == "gated":  # its counts are photons, and what follows needs their plateau
        return from_cubes(read, count, shape, bins, options.seed)
    change = counting.lost_scale(read(count // 2))
    if change is None:
        return from_cubes(read, count, shape, bins, options.seed)
    notes.append(
        f"the histograms {change}, so their scale is unknown: estimated the photons from their noise, "
        "and std is only as good as that"
    )
    counted = lru_cache(1)(lambda index: counting.counted(read(index)))
    scans = from_cubes(lambda index: counted(index).counts, count, shape, bins, options.seed)
    scans.units = lambda index: counted(index).unit
    return scans


def from_log(
    log: Log, options: ReadOptions, notes: list[str], shape: tuple[int, int] | None = None
) -> Photons:
    """`shape` is that of a profile, which will put the zones in their places."""
    if shape is None:
        view = _Lettered(log.counts, "NHWT" if log.counts.ndim == 4 else "NPT", options, False, notes)
    else:
        view = _Lettered(log.channels.reshape(-1, *shape, log.shape[-1]), "NHWT", options, False, notes)
    scans = _as_scans(view.cube, view.size["N"], view.shape, view.size["T"], options, notes)
    scans.response = None if log.references is None else log.references.sum(0)
    scans.frame_rate, scans.heeded = log.frame_rate, view.heeded - {"axes"} | log.heeded
    return scans


def _unflattened(value: Any, options: ReadOptions, notes: list[str]) -> tuple[Any, str | None]:
    """Histograms whose pixels and bins share their last axis, with the two apart, and their axes."""
    shape, pixels = (
        tuple(value.shape),
        math.prod(limits.image_shape(options.shape)) if options.shape else None,
    )
    if len(shape) not in (1, 2) or options.axes or options.kind == "frames" or pixels in shape:
        return value, None
    limits.within("the length of a row", shape[-1], limits.MAX_CELLS, "set data.axes and data.shape")
    first_rows = (slice(max(1, min(64, 2**24 // shape[-1]))), slice(None))[-len(shape) :]
    zones = layout.zones_in_rows(
        np.asarray(value[first_rows]).reshape(-1, shape[-1]), pixels, math.prod(shape[:-1])
    )
    if zones is None:
        return value, None
    limits.loadable("the histograms", shape, 8)
    matrix = np.asarray(value[...])
    bins = shape[-1] // zones
    notes.append(f"took each row of {shape[-1]} values as {zones} histograms of {bins} bins (data.shape)")
    return matrix.reshape(-1, zones, bins), "NPT"


def _empty_codes(options: ReadOptions, block: np.ndarray, notes: list[str]) -> tuple[float, ...]:
    if options.empty_codes is not None:
        return options.empty_codes
    codes = layout.empty_codes(block)
    said = " or ".join(f"{code:.15g}" for code in codes) or ("NaN" if np.isnan(block).any() else "no value")
    notes.append(f"took {said} to mean no photon (data.empty)")
    return codes


def _with_flat_image(matrix: Any, options: ReadOptions, matlab: bool) -> ReadOptions:
    if len(matrix.shape) != 2 or options.axes or (options.shape and options.pixel_order):
        return options
    columns_first = (options.pixel_order or ("columns" if matlab else "rows")) == "columns"
    if options.shape:
        columns_first = verification.checked_pixel_order(
            matrix, limits.image_shape(options.shape), columns_first
        )
        return dataclasses.replace(options, pixel_order="columns" if columns_first else "rows")
    return dataclasses.replace(options, shape=verification.checked_flat_image(matrix, columns_first))


def _from_matrices(matrices: list[Any], options: ReadOptions, matlab: bool, notes: list[str]) -> Photons:
    """From histograms that come one by one: sparse matrices, or the cubes in a cell array."""
    options = _with_flat_image(matrices[0], options, matlab)
    shape, image = matrices[0].shape, limits.image_shape(options.shape) if options.shape else None
    axes = options.axes or (
        layout.cube_axes(shape, layout.probe(matrices[0]))
        if len(shape) == 3
        else layout.flat_axes(shape, image, "T")
    )
    if "T" not in axes.upper() or "N" in axes.upper():
        raise InputError(
            f"data.axes={axes} does not describe one histogram of {shape}; use TP, PT, HWT or THW"
        )
    views = [
        _Lettered(matrix, axes.upper(), options, matlab, notes if k == 0 else [])
        for k, matrix in enumerate(matrices)
    ]
    scans = _as_scans(
        lambda n: views[n].cube(0), len(views), views[0].shape, views[0].size["T"], options, notes
    )
    scans.heeded = views[0].heeded
    return scans


def _from_objects(cells: np.ndarray, name: str, options: ReadOptions, notes: list[str]) -> Photons:
    if 1 in cells.shape and options.shape is None:
        notes.append("took the cells as one line of pixels (data.shape)")
    if in_line := 1 in cells.shape and options.shape is not None:
        shape = limits.image_shape(options.shape or ())
        layout.flat_axes(cells.shape, shape, "T")
        cells = cells.reshape(shape, order="C" if options.pixel_order == "rows" else "F")
    lengths, counts = {np.size(cell) for cell in cells.flat}, options.kind in _COUNTED
    if len(lengths) == 1 and min(lengths) >= 8 and options.kind != "frames":
        some = cells.ravel()[:: cells.size * min(lengths) // 2**21 + 1]
        counts = counts or layout.holds_counts(np.array([np.ravel(cell) for cell in some], np.float64))
    elif counts:
        raise InputError(f"the cells of {name} are no histograms of one length; remove data.kind")
    if counts:
        notes.append("took each cell as a histogram (data.kind)")
        cube = np.array([np.ravel(cell) for cell in cells.flat], np.float64)
        scans = _as_scans(lambda _: cube, 1, limits.image_shape(cells.shape), cube.shape[1], options, notes)
    else:
        scans = from_cells(cells, options.seed)
    scans.heeded = frozenset({"kind", *["pixel_order"] * in_line})
    return scans


def _as_table(matrix: Any) -> StoredTable:
    rows, wide = max(matrix.shape), matrix.shape[0] < matrix.shape[1]
    return StoredTable(
        [str(k) for k in range(min(matrix.shape))],
        rows,
        lambda part: list(
            np.asarray(matrix[slice(None), part]) if wide else np.asarray(matrix[part, slice(None)]).T
        ),
    )


def _is_complex(value: Any) -> bool:
    if isinstance(value, list) or value.dtype == object:
        return any(np.iscomplexobj(part) for part in (value if isinstance(value, list) else value.flat))
    return bool(value.dtype.kind == "c")


def photons_in(value: Any, name: str, options: ReadOptions, matlab: bool, notes: list[str]) -> Photons:
    if isinstance(value, Table | StoredTable):
        return from_table(value if isinstance(value, Table) else value.load(), options, notes)
    if _is_complex(value):
        raise InputError(f"{name} is complex, and photon times and counts are real numbers; save it as those")
    if isinstance(value, Unreadable):
        raise InputError(value.reason)
    if isinstance(value, list) or sparse.issparse(value):
        return _from_matrices(value if isinstance(value, list) else [value], options, matlab, notes)
    if value.dtype == object:
        return _from_objects(value, name, options, notes)
    if value.dtype.kind not in "iufb" or 0 in value.shape:
        raise InputError(
            f"{name} must hold real numbers, got {value.dtype} of shape {tuple(value.shape)}; "
            "check the path or data.variable"
        )
    is_table = options.columns or (is_narrow(value) and captures.histogram_rows(value) is None)
    if len(value.shape) == 2 and options.axes is None and is_table:
        return from_table(_as_table(value).load(), options, notes)
    return _from_array(value, name, options, matlab, notes)


def _from_array(value: Any, name: str, options: ReadOptions, matlab: bool, notes: list[str]) -> Photons:
    if options.axes is None and len(value.shape) > 3:
        value = _Squeezed(value)
    value, unfolded = _unflattened(value, options, notes)
    flat = len(value.shape) == 2 and not (options.axes or options.shape)
    if not 2 <= len(value.shape) <= 4 or (
        flat and not (options.kind in _COUNTED or layout.holds_counts(layout.probe(value)))
    ):
        raise InputError(
            f"{name} has shape {tuple(value.shape)}, but frames and cubes have three or four axes; "
            "check the path or data.variable, or set data.shape=[H,W] if the pixels are flattened"
        )

    shape, axes = tuple(value.shape), str(unfolded or options.axes or "").upper()
    if axes:
        _Lettered(value, axes, options, matlab, [])  # its limits come before any reading
    elif len(shape) > 2:
        side = sorted(shape)[len(shape) - 3]  # no reading of these axes has a smaller image
        limits.image_shape((side, sorted(shape)[len(shape) - 2]))
    block = layout.probe(value)
    sweep = edges.sweep_axis(value, block) if options.kind in (None, "gated") else None
    if sweep is not None and options.kind == "gated" and not axes and len(shape) == 3:
        axes = f"{'HW'[:sweep]}T{'HW'[sweep:]}"
    if sweep is None or options.kind == "gated":
        return _from_block(value, block, axes, name, options, matlab, notes)
    notes.append(f"warning: {edges.DOUBT}")
    try:
        return _from_block(value, block, axes, name, options, matlab, notes)
    except InputError as error:
        raise InputError(f"{edges.DOUBT}; if not: {error}") from error


def _from_block(
    value: Any, block: np.ndarray, axes: str, name: str, options: ReadOptions, matlab: bool, notes: list[str]
) -> Photons:
    """`block` is a probe of `value`, and `axes` are empty unless they are known."""
    shape = tuple(value.shape)
    if axes:
        counts = "T" in axes
    elif options.kind or options.empty is not None:
        counts = options.kind in _COUNTED
    else:
        counts = layout.holds_counts(block)
    decode = without_codes(() if counts else _empty_codes(options, block, notes))
    if not axes:
        if len(shape) == 2:
            options = _with_flat_image(value, options, matlab) if counts else options
            axes = layout.flat_axes(
                shape, limits.image_shape(options.shape) if options.shape else None, "T" if counts else "N"
            )
        elif counts:
            axes = verification.checked_cube_axes(shape, block, options.shape)
        elif len(shape) == 3:
            axes = verification.checked_frame_axes(shape, decode.to_times(block))
        else:
            raise InputError(
                f"{name} holds times in four axes {shape}; "
                "save one sequence, or set data.kind=counts for histograms"
            )
        notes.append(
            f"took the axes of {shape} as {axes}, holding {'counts' if counts else 'times'} (data.axes)"
        )
    view = _Lettered(value, axes, options, matlab, notes)
    photons: Photons
    if counts:
        photons = _as_scans(view.cube, view.size.get("N", 1), view.shape, view.size["T"], options, notes)
    else:
        words = f"a stack of {np.dtype(value.dtype).name} frames"
        photons = FrameStack(view.frames, decode, view.size["N"], view.shape, words)
    photons.heeded = view.heeded
    return photons
