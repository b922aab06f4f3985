"""NumPy's .npy and .npz. Pickled objects are never loaded."""

import math
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from scipy import sparse

from ... import limits
from ...errors import InputError
from ..options import ReadOptions
from ..variables import UNNAMED, Lazy, Unreadable

_PICKLED = "it holds pickled Python objects, which are unsafe to load; save plain arrays"


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    is_first = npy.read_magic(file) == (1, 0)
    return (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(file)[::2]


def _declared(file: IO[bytes], load: Callable[[], np.ndarray], keep: bool) -> Lazy | Unreadable:
    """The array that a header declares, so that its size is known before it is loaded."""
    shape, dtype = _header(file)
    if dtype.hasobject:
        return Unreadable(_PICKLED)
    loaded = cache(load) if keep else load
    return Lazy(shape, dtype, lambda index: np.asarray(load()) if index is ... else np.array(loaded()[index]))


def _unpacked(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(name) as file:
        shape, dtype = _header(file)
        limits.loadable(name, shape, dtype.itemsize)
        if math.prod(shape) * dtype.itemsize > archive.getinfo(name).file_size:
            raise InputError(f"{name} is cut off; copy or save the file again")
        file.seek(0)
        return npy.read_array(file)


def recognises(path: Path, start: bytes) -> bool:
    return start.startswith((npy.MAGIC_PREFIX, b"PK\3\4"))


def open(path: Path, files: ExitStack, options: ReadOptions, notes: list[str]) -> dict[str, Any]:
    with path.open("rb") as file:
        if file.peek().startswith(npy.MAGIC_PREFIX):
            # It is mapped afresh for each read, so that what was read does not stay resident.
            return {UNNAMED: _declared(file, partial(np.load, path, "r"), keep=False)}
    archive, members = files.enter_context(zipfile.ZipFile(path)), {}
    for name in (name for name in archive.namelist() if name.endswith(".npy")):
        with archive.open(name) as member:
            members[name.removesuffix(".npy")] = _declared(member, partial(_unpacked, archive, name), True)
    if not members:
        raise InputError("it is a zip archive with no NumPy arrays; unpack it, or save a spreadsheet as CSV")
    if {"format", "shape", "data"} <= set(members) and {"indptr", "row", "coords", "offsets"} & set(members):
        limits.loadable("the matrix", [sum(x.file_size for x in archive.infolist())], 1)
        limits.within("the matrix's longest side", members["shape"][...].max(), limits.MAX_PIXELS, "crop it")
        return {"matrix": sparse.load_npz(path)}
    return members
