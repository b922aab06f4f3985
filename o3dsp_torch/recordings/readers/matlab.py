"""MAT files up to version 7, and the cell arrays and structs of any version."""

import math
import struct
import zlib
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np
from scipy import io, sparse

from ... import limits
from ..options import ReadOptions
from ..variables import MatlabVariables
from . import foreign

_COMPRESSED = 15  # the type of such an element


def _is_numeric(value: Any) -> bool:
    return sparse.issparse(value) or (hasattr(value, "dtype") and value.dtype.kind in "iufbc")


def _are_cells(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def unnest(name: str, value: Any, found: dict[str, Any]) -> None:
    """Add `value` to `found`, or else the parts of it, under MATLAB's names for them."""
    if isinstance(value, dict):
        for field, part in value.items():
            unnest(f"{name}.{field}", part, found)
    elif _is_numeric(value):
        found[name] = value
    elif not isinstance(value, np.ndarray) or not value.size:
        return
    elif value.size == 1 and value.dtype.names:
        unnest(name, {field: value[field].item() for field in value.dtype.names}, found)
    elif value.dtype.names:
        for field in value.dtype.names:
            unnest(f"{name}.{field}", value[field], found)
    elif value.dtype == object:
        _unnest_cells(name, value, found)


def _unnest_cells(name: str, cells: np.ndarray, found: dict[str, Any]) -> None:
    parts = list(cells.ravel(order="F"))
    numeric = all(_is_numeric(part) for part in parts)
    if len(parts) == 1 and not (numeric and min(parts[0].shape) <= 1 < max(parts[0].shape)):
        unnest(name, parts[0], found)
    elif numeric and all(not sparse.issparse(part) and part.size in (0, max(part.shape)) for part in parts):
        found[name] = cells
    elif numeric and len({part.shape for part in parts}) == 1:
        are_frames = parts[0].ndim == 2 and not sparse.issparse(parts[0])
        found[name] = np.stack(parts) if are_frames else parts
    elif all(_are_cells(part) and part.shape == parts[0].shape for part in parts):
        inner: dict[str, Any] = {}
        for index, part in enumerate(parts, 1):
            unnest(f"{name}{{{index}}}", part, inner)
        are_lists = len(inner) == len(parts) and all(_are_cells(x) for x in inner.values())
        found |= {name: list(inner.values())} if are_lists else inner
    else:
        for index, part in enumerate(parts, 1):
            unnest(f"{name}{{{index}}}", part, found)


def _unpacked_size(file: IO[bytes]) -> int:
    """Of the compressed variables, each of which starts with its size. SciPy tells none for cells."""
    header, total = file.read(128), 0
    tag = struct.Struct("<II" if header.endswith(b"IM") else ">II")
    while header.startswith(b"MATLAB 5.0") and len(start := file.read(tag.size)) == tag.size:
        (kind, size), position = tag.unpack(start), file.tell()
        if kind == _COMPRESSED:
            total += tag.unpack(zlib.decompressobj().decompress(file.read(1024), tag.size))[1]
        file.seek(position + size)
    return total


def recognises(path: Path, start: bytes) -> bool:
    by_name = path.suffix.lower() == ".mat" and not foreign.complaint(path, start[:256])
    return start.startswith(b"MATLAB 5.0") or by_name  # version 4 has no signature


def open(path: Path, files: ExitStack, options: ReadOptions, notes: list[str]) -> dict[str, Any]:
    found = MatlabVariables()
    with path.open("rb") as file:
        limits.loadable("its variables", [_unpacked_size(file)], 1)
        for name, shape, kind in io.whosmat(file):
            if kind in ("cell", "struct"):
                limits.within(
                    f"the number of cells in {name}", math.prod(shape), limits.MAX_PIXELS, "crop it"
                )
        file.seek(0)
        for name, value in io.loadmat(file).items():
            if not name.startswith("__"):
                unnest(name, value, found)
    return found
