"""Reads a file's chosen variable as photons: a stack of frames, cubes, lists or a table."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from .. import limits
from ..errors import InputError
from . import counting, guess
from .cubes import Scans, from_cells, from_cubes
from .event_table import Table, from_table
from .options import ReadOptions
from .photons import Photons
from .readers.json_logs import Log
from .stack import FrameStack, without_codes


def _is_narrow(value: Any) -> bool:
    return len(value.shape) == 2 and min(value.shape) in (3, 4) and max(value.shape) > 4


def _promise(value: Any) -> int:
    """2 for what can only be photons, 1 for what might be, 0 for the rest."""
    if isinstance(value, Table | list | Log) or sparse.issparse(value):
        return 2
    if value.dtype == object:
        return 2 if any(np.size(cell) != 1 for cell in value.flat) else 1
    if value.dtype.kind not in "iufb":
        return 0
    if len(value.shape) >= 3:
        return 2 if sum(side > 1 for side in value.shape) >= 3 and tuple(value.shape[2:]) != (3,) else 1
    return int(_is_narrow(value) or (len(value.shape) == 2 and guess.is_zones(*value.shape)))


def choose(variables: dict[str, Any], wanted: str | None) -> str:
    """The name of the variable that holds the photons."""
    listing = (
        ", ".join(
            f"{name} {getattr(value, 'shape', '')}".strip() for name, value in list(variables.items())[:12]
        )
        or "nothing"
    )
    if wanted is not None:
        if (name := str(wanted).lstrip("/")) not in variables:
            raise InputError(f"there is no variable {wanted!r}; set data.variable to one of: {listing}")
        return name
    promise = {name: _promise(value) for name, value in variables.items()}
    best = [
        name
        for name, level in promise.items()
        if level == max(promise.values()) and (level or len(promise) == 1)
    ]
    if len(best) > 1:
        raise InputError(
            f"{' and '.join(best[:12])} could each hold the photons; pick one, as in data.variable={best[0]}"
        )
    if not best:
        raise InputError(
            f"found no frames, photon lists, cubes or event table, only {listing}; "
            "check the path, or set data.variable"
        )
    return best[0]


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
        step = max(1, 2**24 // (bins * self.size.get("W", 1)))
        for k in range(0, self.size[lead], step):
            slab = self.read(**{"N": slice(index, index + 1), lead: slice(k, k + step)}).reshape(-1, bins)
            slab = np.nan_to_num(slab, posinf=np.inf) if slab.dtype.kind == "f" else slab
            is_empty = step < self.size[lead] and np.count_nonzero(slab) < slab.size / 8 and slab.min() >= 0
            slabs.append(sparse.csr_array(slab.astype(np.float64)) if is_empty else slab)
        if all(map(sparse.issparse, slabs)):
            return sparse.vstack(slabs, format="csr")[self._pixel_order()]
        limits.loadable("one cube", (*self.shape, bins), 4)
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
    middle = read(count // 2)
    change = None if sparse.issparse(middle) or not np.isfinite(middle).all() else counting.lost_scale(middle)
    if change is None:
        return from_cubes(read, count, shape, bins, options.seed)
    notes.append(
        f"the histograms {change}, so their scale is unknown: estimated the photons from their noise, "
        "and std is only as good as that"
    )
    counted = lru_cache(1)(
        lambda index: counting.counted(
            sparse.csr_array(cube).toarray() if sparse.issparse(cube := read(index)) else cube
        )
    )
    scans = from_cubes(lambda index: counted(index).counts, count, shape, bins, options.seed)
    scans.units = lambda index: counted(index).unit
    return scans


def _from_log(log: Log, options: ReadOptions, notes: list[str]) -> Photons:
    view = _Lettered(log.counts, log.axes, options, False, notes)
    scans = _as_scans(view.cube, view.size["N"], view.shape, view.size["T"], options, notes)
    scans.response, scans.bin_seconds, scans.time_offset = log.response, log.bin_seconds, log.time_offset
    if log.bin_seconds:
        notes.append(
            f"took it as an ams TMF882x, with bins of {log.bin_seconds:g} s and zero range at bin "
            f"{log.time_offset} (sensor.bin_seconds, sensor.time_offset)"
        )
    return scans


def _unflattened(value: Any, options: ReadOptions, notes: list[str]) -> tuple[Any, str | None]:
    """Histograms whose pixels and bins share their last axis, with the two apart, and their axes."""
    shape, pixels = (
        tuple(value.shape),
        math.prod(limits.image_shape(options.shape)) if options.shape else None,
    )
    if len(shape) > 2 or options.axes or options.kind == "frames" or pixels in shape:
        return value, None
    limits.loadable("the histograms", shape, 8)
    matrix = np.asarray(value[...]).reshape(-1, shape[-1])
    zones = guess.zones_in_rows(matrix, pixels)
    if zones is None:
        return value, None
    bins = shape[-1] // zones
    notes.append(f"took each row of {shape[-1]} values as {zones} histograms of {bins} bins (data.shape)")
    return matrix.reshape(-1, zones, bins), "NPT"


def _empty_codes(options: ReadOptions, block: np.ndarray, notes: list[str]) -> tuple[float, ...]:
    if options.empty_codes is not None:
        return options.empty_codes
    codes = guess.empty_codes(block)
    said = " or ".join(f"{code:.15g}" for code in codes) or ("NaN" if np.isnan(block).any() else "no value")
    notes.append(f"took {said} to mean no photon (data.empty)")
    return codes


def _from_matrices(matrices: list[Any], options: ReadOptions, matlab: bool, notes: list[str]) -> Photons:
    """From histograms that come one by one: sparse matrices, or the cubes in a cell array."""
    shape, image = matrices[0].shape, limits.image_shape(options.shape) if options.shape else None
    axes = options.axes or (
        guess.cube_axes(shape, guess.probe(matrices[0]))
        if len(shape) == 3
        else guess.flat_axes(shape, image, "T")
    )
    if "T" not in axes.upper() or "N" in axes.upper():
        raise InputError(
            f"data.axes={axes} does not describe one histogram of {shape}; use TP, PT, HWT or THW"
        )
    views = [
        _Lettered(matrix, axes.upper(), options, matlab, notes if k == 0 else [])
        for k, matrix in enumerate(matrices)
    ]
    return _as_scans(
        lambda n: views[n].cube(0), len(views), views[0].shape, views[0].size["T"], options, notes
    )


def photons_in(value: Any, name: str, options: ReadOptions, matlab: bool, notes: list[str]) -> Photons:
    if isinstance(value, Log):
        return _from_log(value, options, notes)
    if isinstance(value, Table):
        return from_table(value, options, notes)
    if isinstance(value, list) or sparse.issparse(value):
        return _from_matrices(value if isinstance(value, list) else [value], options, matlab, notes)
    if value.dtype == object:
        if 1 in value.shape and options.shape is None:
            notes.append("took the cells as one line of pixels (data.shape)")
        if 1 in value.shape and options.shape is not None:
            shape = limits.image_shape(options.shape)
            guess.flat_axes(value.shape, shape, "T")
            value = value.reshape(shape, order="C" if options.pixel_order == "rows" else "F")
        lengths = {np.size(cell) for cell in value.flat}
        if len(lengths) == 1 and min(lengths) >= 8 and options.kind != "frames":
            cube = np.array([np.ravel(cell) for cell in value.flat], np.float64)
            if options.kind == "counts" or guess.holds_counts(cube):
                notes.append("took each cell as a histogram (data.kind)")
                return _as_scans(
                    lambda _: cube, 1, limits.image_shape(value.shape), cube.shape[1], options, notes
                )
        elif options.kind == "counts":
            raise InputError(f"the cells of {name} are no histograms of one length; remove data.kind")
        return from_cells(value, options.seed)
    if value.dtype.kind not in "iufb" or 0 in value.shape:
        raise InputError(
            f"{name} must hold real numbers, got {value.dtype} of shape {tuple(value.shape)}; "
            "check the path or data.variable"
        )
    if len(value.shape) == 2 and options.axes is None and (options.columns or _is_narrow(value)):
        limits.loadable(name, value.shape, 8)
        matrix = np.asarray(value[:, :])
        columns = matrix if len(matrix) < matrix.shape[1] else matrix.T
        return from_table(Table((str(k), column) for k, column in enumerate(columns)), options, notes)
    if options.axes is None and len(value.shape) > 3:
        value = _Squeezed(value)
    value, unfolded = _unflattened(value, options, notes)
    flat = len(value.shape) == 2 and not (options.axes or options.shape)
    if not 2 <= len(value.shape) <= 4 or (
        flat and not (options.kind == "counts" or guess.holds_counts(guess.probe(value)))
    ):
        raise InputError(
            f"{name} has shape {tuple(value.shape)}, but frames and cubes have three or four axes; "
            "check the path or data.variable, or set data.shape=[H,W] if the pixels are flattened"
        )

    shape, block, axes = tuple(value.shape), guess.probe(value), str(unfolded or options.axes or "").upper()
    if axes:
        counts = "T" in axes
    elif options.kind or options.empty is not None:
        counts = options.kind == "counts"
    else:
        counts = guess.holds_counts(block)
    decode = without_codes(() if counts else _empty_codes(options, block, notes))
    if not axes:
        if len(shape) == 2:
            axes = guess.flat_axes(
                shape, limits.image_shape(options.shape) if options.shape else None, "T" if counts else "N"
            )
        elif counts:
            axes = guess.cube_axes(shape, block, options.shape)
        elif len(shape) == 3:
            axes = guess.frame_axes(shape, decode.to_times(block))
        else:
            raise InputError(
                f"{name} holds times in four axes {shape}; "
                "save one sequence, or set data.kind=counts for histograms"
            )
        notes.append(
            f"took the axes of {shape} as {axes}, holding {'counts' if counts else 'times'} (data.axes)"
        )
    view = _Lettered(value, axes, options, matlab, notes)
    if counts:
        return _as_scans(view.cube, view.size.get("N", 1), view.shape, view.size["T"], options, notes)
    return FrameStack(
        view.frames, decode, view.size["N"], view.shape, f"a stack of {np.dtype(value.dtype).name} frames"
    )
