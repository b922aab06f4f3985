"""Opens a file of any format, and turns what goes wrong in it into a short complaint."""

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
from scipy import sparse
from scipy.io.matlab import MatReadError

from ... import limits
from ...errors import InputError
from ..event_table import names_photons
from ..logs import Log
from ..options import ReadOptions
from ..photons import Photons
from ..variables import Table
from . import registry, tables

_LONGEST = 600  # characters of a complaint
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
        said, half = str(error), _LONGEST // 2  # it may quote the file, and ends with the remedy
        said = said if len(said) <= _LONGEST else f"{said[:half]} ... {said[-half:]}"
        raise InputError(f"{path}: {said}") from error


def _column(value: Any, field: Any = ...) -> np.ndarray:
    return np.asarray(value[...])[field].ravel()


def _with_tables(variables: dict[str, Any]) -> dict[str, Any]:
    """Record arrays as tables, and sibling vectors named row, column and time joined into one."""
    groups: dict[tuple[str, int], dict[str, Any]] = {}
    for name, value in list(variables.items()):
        if isinstance(value, Table | list | Log) or sparse.issparse(value):
            continue
        if fields := value.dtype.names:
            variables[name] = Table(
                {x: partial(_column, value, x) for x in fields}, (math.prod(value.shape), len(fields))
            )
        elif value.dtype.kind in "iuf" and sum(side > 1 for side in value.shape) == 1:
            parent, _, leaf = name.replace("/", ".").rpartition(".")
            groups.setdefault((parent, max(value.shape)), {})[leaf] = partial(_column, value)
    for (parent, length), columns in groups.items():
        if names_photons(list(columns)):
            variables[parent or "table"] = Table(columns, (length, len(columns)))
    return variables


def opened(path: Path, files: ExitStack, options: ReadOptions, notes: list[str]) -> Photons | dict[str, Any]:
    """The file's photons, or else its variables by name. Open files are left on `files`.

    A variable is an array that reads lazily when sliced, an object array of photon lists, a
    sparse matrix, a list of histograms, a `Table` or a `Log`.
    """
    content = registry.format_of(path, options.format).open(path, files, options, notes)
    if not isinstance(content, Photons | dict):
        raise InputError(f"its format's open gave {type(content).__name__}; it must give arrays in a dict")
    return content if isinstance(content, Photons) else _with_tables(content)


def read_array(source: str | Path, shape: tuple[int, ...] | None = None) -> np.ndarray:
    """The one numeric array in a file (of `shape`, if several), or the one that `FILE:VARIABLE` names."""
    path, wanted = Path(source).expanduser(), None
    if not path.exists() and ":" in path.name:
        file_name, _, wanted = path.name.rpartition(":")
        path = path.with_name(file_name)
    with ExitStack() as files, named(path):
        if registry.format_of(path) is tables:
            return tables.read_numbers(path)
        if isinstance(variables := opened(path, files, ReadOptions(kind="frames"), []), Photons):
            raise InputError(
                "it holds photons, not a calibration array; give a NumPy, MATLAB, HDF5, TIFF or text file"
            )
        found = {
            name: value
            for name, value in variables.items()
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
