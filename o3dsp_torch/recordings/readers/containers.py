"""Tells formats apart by their first bytes, and lists the variables in a file."""

import errno
import math
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from scipy import sparse
from scipy.io.matlab import MatReadError

from ... import limits
from ...errors import InputError
from ..event_table import StoredTable, Table, names_photons
from ..options import ReadOptions
from . import foreign, hdf5, json_logs, matlab, numpy_files, text_table, tiff

UNNAMED = "the array"
_SIGNATURES = {
    b"\x93NUMPY": "npy",
    b"PK\3\4": "npz",
    b"MATLAB 7.3": "mat73",
    b"MATLAB 5.0": "mat",
    b"\x89HDF": "hdf5",
    b"II*\0": "tiff",
    b"MM\0*": "tiff",
    b"II+\0": "tiff",
    b"MM\0+": "tiff",
    b"PQTTTR": "ptu",
    b"\x89PNG": "png",
}
_TEXT = (".csv", ".tsv", ".txt", ".tab")
_BY_SUFFIX = {".h5": "hdf5", ".hdf5": "hdf5", ".mat": "mat"}  # their signatures may be displaced
# What the libraries raise for a damaged file.
_DAMAGE = (
    OSError,
    ValueError,
    EOFError,
    KeyError,
    IndexError,
    TypeError,
    RuntimeError,
    MatReadError,
    zipfile.BadZipFile,
    zlib.error,
    struct.error,
)


@contextmanager
def reading(what: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except _DAMAGE as error:
        if isinstance(error, OSError) and error.errno in (
            errno.EACCES,
            errno.EPERM,
            errno.ENOMEM,
            errno.EAGAIN,
        ):
            raise InputError(
                f"cannot read {what} ({error.strerror}); check its permissions, that no other program "
                "has it locked, and the free memory"
            ) from error
        raise InputError(
            f"cannot read {what} ({type(error).__name__}: {error}); "
            "the file may be cut off or damaged, so copy or save it again"
        ) from error


@contextmanager
def named(path: Path, may_be_folder: bool = False) -> Iterator[None]:
    """Check that `path` is a file with something in it, and put its name before any complaint."""
    try:
        if not (path.is_file() or may_be_folder):
            raise InputError(
                "is a folder; give a file in it" if path.is_dir() else "no such file; check the path"
            )
        if path.is_file() and not path.stat().st_size:
            raise InputError("the file is empty; copy or save it again")
        with reading("it"):
            yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def format_of(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(256)
    suffix = path.suffix.lower()
    for signature, kind in _SIGNATURES.items():
        if start.startswith(signature):
            return kind
    if suffix in _TEXT:
        return "text"
    if path.name.lower().removesuffix(".gz").endswith((".json", ".jsonl")):
        return "json"
    if complaint := foreign.complaint(path, start):
        raise InputError(complaint)
    if suffix in _BY_SUFFIX:
        return _BY_SUFFIX[suffix]
    if suffix in (".npy", ".npz", ".tif", ".tiff", ".ptu"):
        raise InputError(
            f"it does not start as a {suffix} file does; check that it is one, and save it again"
        )
    raise InputError(
        "it is not a NumPy, MATLAB, HDF5, TIFF, PTU, JSON or CSV file; for a raw camera dump, set "
        "data.raw=pf32 or data.raw=princeton_lightwave, or describe it under data.layout"
    )


def _rows(vector: Any, rows: slice) -> np.ndarray:
    if sum(side > 1 for side in vector.shape) != 1:
        return np.asarray(vector[...]).ravel()[rows]
    return np.asarray(vector[tuple(rows if side > 1 else slice(None) for side in vector.shape)]).ravel()


def _fields(records: Any, rows: slice) -> list[np.ndarray]:
    some = _rows(records, rows)
    return [some[name].copy() for name in records.dtype.names]


def _each(vectors: dict[str, Any], rows: slice) -> list[np.ndarray]:
    return [_rows(vector, rows) for vector in vectors.values()]


def _with_tables(variables: dict[str, Any]) -> dict[str, Any]:
    """Record arrays as tables, and sibling vectors named row, column and time joined into one."""
    groups: dict[str, dict[str, Any]] = {}
    for name, value in list(variables.items()):
        if isinstance(value, Table | list | json_logs.Log) or sparse.issparse(value):
            continue
        if value.dtype.names:
            variables[name] = StoredTable(value.dtype.names, math.prod(value.shape), partial(_fields, value))
        elif value.dtype.kind in "iuf" and sum(side > 1 for side in value.shape) == 1:
            parent, _, leaf = name.replace("/", ".").rpartition(".")
            groups.setdefault(f"{parent}:{max(value.shape)}", {})[leaf] = value
    for key, vectors in groups.items():
        if names_photons(list(vectors)):
            parent, _, length = key.rpartition(":")
            variables[parent or "table"] = StoredTable(list(vectors), int(length), partial(_each, vectors))
    return variables


def variables_in(path: Path, files: ExitStack, options: ReadOptions) -> tuple[dict[str, Any], bool]:
    """The file's variables by name, and whether MATLAB wrote them. Open files are left on `files`.

    A variable is an array that reads lazily when sliced, an object array of photon lists, a
    sparse matrix, a list of histograms, a `Table`, a `StoredTable` or a `Log`.
    """
    kind = format_of(path)
    variables: dict[str, Any]
    if kind == "npy":
        variables = {UNNAMED: numpy_files.MappedArray(path)}
    elif kind == "npz":
        variables = numpy_files.archive(path, files)
    elif kind == "mat":
        variables = matlab.variables(path)
    elif kind in ("mat73", "hdf5"):
        variables = hdf5.variables(path, files, from_matlab=kind == "mat73")
    elif kind == "tiff":
        variables = tiff.variables(path, files, UNNAMED)
    elif kind == "json":
        variables = json_logs.variables(path, UNNAMED)
    elif kind == "text":
        variables = {UNNAMED: text_table.read(path, options)}
    elif kind == "png":
        with Image.open(path) as picture:
            variables = {UNNAMED: np.asarray(picture.convert("F"))}
    else:
        raise InputError(
            "a PTU file holds photons, not a calibration array; give a NumPy, MATLAB, HDF5, TIFF or text file"
        )
    return _with_tables(variables), kind.startswith("mat")


def read_array(source: str | Path, shape: tuple[int, ...] | None = None) -> np.ndarray:
    """The one numeric array in a file (of `shape`, if several), or the one that `FILE:VARIABLE` names."""
    path, wanted = Path(source).expanduser(), None
    if not path.exists() and ":" in path.name:
        file_name, _, wanted = path.name.rpartition(":")
        path = path.with_name(file_name)
    with ExitStack() as files, named(path):
        if format_of(path) == "text":
            return text_table.read_numbers(path)
        found = {
            name: value
            for name, value in variables_in(path, files, ReadOptions())[0].items()
            if hasattr(value, "dtype") and value.dtype.kind in "iufbc" and np.prod(value.shape) > 1
        }
        names = [
            name
            for name, value in found.items()
            if (name == wanted if wanted else len(found) == 1 or shape in (None, tuple(value.shape)))
        ]
        if len(names) != 1:
            raise InputError(
                f"needs exactly one numeric array, and has {', '.join(found) or 'none'}; "
                f"pick one as {path.name}:NAME"
            )
        value = found[names[0]]
        if value.dtype.kind == "c":
            raise InputError(f"{names[0]} is complex; save real numbers")
        limits.loadable(names[0], value.shape, 8)
        return np.asarray(value.toarray() if sparse.issparse(value) else value[...])
