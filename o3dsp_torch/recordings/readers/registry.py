"""The formats, in the order in which they are asked whether a file is theirs."""

import importlib
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Protocol, cast

from ...errors import InputError
from ..options import ReadOptions
from . import (
    ams_arduino,
    ams_evm,
    bags,
    foreign,
    hdf5,
    json_logs,
    matlab,
    numpy_files,
    pictures,
    ptu,
    tables,
    tiff,
    transients,
)

_START = 2**17  # bytes


class Format(Protocol):
    """A module, or any object, with these two functions."""

    def recognises(self, path: Path, start: bytes) -> bool:
        """Whether the file is of this format. `start` is its first 128 KiB."""

    def open(self, path: Path, files: ExitStack, options: ReadOptions, notes: list[str]) -> Any:
        """The file's arrays by name, or else its `Photons`. Files that must stay open go on `files`."""


FORMATS: list[Format] = [
    *(bags, numpy_files, ptu, tiff, pictures, transients, hdf5, matlab),
    *(json_logs, ams_arduino, ams_evm, tables),
]  # type: ignore[list-item]


def _checked(reader: Any) -> Format:
    if not all(callable(getattr(reader, name, None)) for name in ("recognises", "open")):
        raise InputError(f"a format needs the functions recognises and open, and {reader!r} lacks one")
    return cast(Format, reader)


def register_format(reader: Format) -> None:
    """Let `open_recording` read another format. It is asked before those that are built in."""
    FORMATS.insert(0, _checked(reader))


def _named(name: str) -> Format:
    own = {getattr(reader, "__name__", "").rpartition(".")[2]: reader for reader in FORMATS}
    try:
        return own.get(name) or _checked(importlib.import_module(name))
    except (ImportError, TypeError) as error:
        raise InputError(
            f"data.format={name} cannot be imported ({error}); put the module on PYTHONPATH, or choose from "
            f"{', '.join(filter(None, own))}"
        ) from error


def _start(path: Path) -> bytes:
    if path.is_dir():
        return b""
    with path.open("rb") as file:
        return file.read(_START)


def recognised(path: Path) -> Format | None:
    start = _start(path)
    return next((reader for reader in FORMATS if reader.recognises(path, start)), None)


def format_of(path: Path, name: str | None = None) -> Format:
    if reader := recognised(path) if name is None else _named(str(name)):
        return reader
    if complaint := foreign.complaint(path, _start(path)[:256]):
        raise InputError(complaint)
    if (suffix := path.suffix.lower()) in (".npy", ".npz", ".tif", ".tiff", ".ptu"):
        raise InputError(
            f"it does not start as a {suffix} file does; check that it is one, and save it again"
        )
    raise InputError(
        "it is not a NumPy, MATLAB, HDF5, TIFF, PTU, JSON or CSV file; for a raw camera dump, set "
        "data.raw=pf32 or data.raw=princeton_lightwave, or describe it under data.layout"
    )
