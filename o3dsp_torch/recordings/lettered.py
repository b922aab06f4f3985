"""An array whose axes have letters: N frames or cubes, H rows, W columns, P flat pixels and T bins."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from .. import limits
from ..errors import InputError
from .cubes import check_bins
from .options import ReadOptions

_LAYOUTS = ("HNW", "NP", "HTW", "PT", "HNTW", "NPT")  # with their letters sorted


class Lettered:
    """Flat pixels fill rows first, unless it is `matlab`'s."""

    def __init__(self, array: Any, axes: str, options: ReadOptions, matlab: bool, notes: list[str]) -> None:
        if len(axes) != len(array.shape) or "".join(sorted(axes)) not in _LAYOUTS:
            raise InputError(
                f"data.axes={axes} does not describe an array of {tuple(array.shape)}; give one letter an "
                "axis: H and W (or P for flat pixels), with N for frames, T for bins or both"
            )
        self._array, self._axes, self.size = array, axes, dict(zip(axes, array.shape, strict=True))
        self.count, self._order = self.size.get("N", 1), np.s_[:]
        self.heeded = frozenset(
            {"axes", "kind", *["pixel_order"] * ("P" in axes), *["empty"] * ("T" not in axes)}
        )
        if "T" in axes:
            check_bins(self.size["T"])
            values = 0 if sparse.issparse(array) else math.prod(array.shape) // max(self.count, 1)
            limits.within("the size of one cube", values, limits.MAX_CUBE, "crop it")
        if (pixels := self.size.get("P")) is None:
            self.shape = limits.image_shape((self.size["H"], self.size["W"]))
            return
        self.shape = height, width = limits.image_shape(options.shape or (math.isqrt(pixels),) * 2)
        if height * width != pixels:
            raise InputError(f"{pixels} pixels do not make an image of {self.shape}; set data.shape=[H,W]")
        first = options.pixel_order or ("columns" if matlab else "rows")
        if first == "columns":
            self._order = np.arange(pixels).reshape(width, height).T.ravel()  # type: ignore[assignment]
        notes.append(
            f"took the pixels as a {height}x{width} image, {first} first (data.shape, data.pixel_order)"
        )

    def _read(self, **ranges: slice) -> np.ndarray:
        part = np.asarray(self._array[tuple(ranges.get(letter, slice(None)) for letter in self._axes)])
        return part.transpose([self._axes.index(letter) for letter in "NHWPT" if letter in self._axes])

    def frames(self, start: int, stop: int) -> np.ndarray:
        return np.ascontiguousarray(self._read(N=slice(start, stop))[:, self._order]).reshape(-1, *self.shape)

    def cube(self, index: int) -> Any:
        """A (pixels, bins) histogram. A large one that is mostly empty is read in slabs and kept sparse."""
        if sparse.issparse(self._array):
            return sparse.csr_array(self._array if self._axes == "PT" else self._array.T)[self._order]
        lead, bins, slabs, filled = "P" if "P" in self._axes else "H", self.size["T"], list[Any](), 0
        limits.within(
            "the size of one row of the cube",
            row := bins * self.size.get("W", 1),
            limits.MAX_CELLS,
            "crop it",
        )
        step = max(1, 2**24 // row)
        for k in range(0, self.size[lead], step):
            slab = self._read(**{"N": slice(index, index + 1), lead: slice(k, k + step)}).reshape(-1, bins)
            slab = np.nan_to_num(slab, posinf=np.inf) if slab.dtype.kind == "f" else slab
            is_empty = step < self.size[lead] and np.count_nonzero(slab) < slab.size / 8 and slab.min() >= 0
            # Judged by the rows so far, so that a refusal comes before the memory is taken.
            filled += int(np.count_nonzero(slab))
            if not is_empty or filled * self.size[lead] / (k + step) > limits.MAX_PHOTONS:
                limits.loadable("one cube", (*self.shape, bins), 4)
            slabs.append(
                sparse.csr_array(slab.astype(np.result_type(slab, np.float32))) if is_empty else slab
            )
        if all(map(sparse.issparse, slabs)):
            return sparse.vstack(slabs, format="csr")[self._order]
        dense = [slab.toarray() if sparse.issparse(slab) else slab for slab in slabs]
        return np.concatenate(dense)[self._order]
