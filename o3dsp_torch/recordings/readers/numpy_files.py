"""NumPy's .npy and .npz. Pickled objects are never loaded."""

import math
import zipfile
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from scipy import sparse

from ... import limits
from ...errors import InputError

_PICKLED = (
    "holds pickled Python objects, which are unsafe to load; "
    "save plain arrays, such as frames or an event table"
)


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    return (
        npy.read_array_header_1_0(file) if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0(file)
    )


class MappedArray:
    """A .npy file, mapped afresh for every slice so that what was read does not stay resident."""

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            self.shape, fortran, self.dtype = _header(file)
            self._path, self._offset, self._order = path, file.tell(), "F" if fortran else "C"
        if self.dtype.hasobject:
            raise InputError(f"it {_PICKLED}")
        declared, found = math.prod(self.shape) * self.dtype.itemsize, path.stat().st_size - self._offset
        if found < declared:
            raise InputError(
                f"it is cut off: {self.shape} needs {declared:,} bytes and it has {found:,}; "
                "copy or save it again"
            )

    def __getitem__(self, index: Any) -> np.ndarray:
        return np.array(np.memmap(self._path, self.dtype, "r", self._offset, self.shape, self._order)[index])  # type: ignore[call-overload]


class _Member:
    """An array of a .npz, loaded whole when first sliced."""

    def __init__(self, archive: zipfile.ZipFile, name: str) -> None:
        self._archive, self._name = archive, name
        with archive.open(name) as file:
            self.shape, _, self.dtype = _header(file)

    @cached_property
    def _array(self) -> np.ndarray:
        limits.loadable(self._name, self.shape, self.dtype.itemsize)
        if math.prod(self.shape) * self.dtype.itemsize > self._archive.getinfo(self._name).file_size:
            raise InputError(f"{self._name} is cut off; copy or save the file again")
        with self._archive.open(self._name) as file:
            return npy.read_array(file, allow_pickle=False)

    def __getitem__(self, index: Any) -> np.ndarray:
        return self._array[index]


def archive(path: Path, files: ExitStack) -> dict[str, Any]:
    opened = files.enter_context(zipfile.ZipFile(path))
    members = {
        name.removesuffix(".npy"): _Member(opened, name)
        for name in opened.namelist()
        if name.endswith(".npy")
    }
    if not members:
        raise InputError("it is a zip archive with no NumPy arrays; unpack it, or save a spreadsheet as CSV")
    if {"format", "shape", "data"} <= set(members):
        for name, member in members.items():
            limits.loadable(name, member.shape, member.dtype.itemsize)
        limits.within("the matrix's longest side", members["shape"][...].max(), limits.MAX_PIXELS, "crop it")
        return {"matrix": sparse.load_npz(path)}
    plain = {name: member for name, member in members.items() if not member.dtype.hasobject}
    if not plain:
        raise InputError(f"it {_PICKLED}")
    return plain
