"""HDF5 files, among them MAT files of version 7.3, which store every array transposed."""

import importlib
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import sparse

from ... import limits
from ..options import ReadOptions
from ..variables import Lazy, MatlabVariables, Unreadable
from . import foreign
from .matlab import unnest

_MATLAB = b"MATLAB 7.3"
_MOST_NAMES = 100_000  # links can make a small file's paths endless


def _transposed(dataset: h5py.Dataset) -> Lazy:
    return Lazy(
        dataset.shape[::-1], dataset.dtype, lambda index: dataset[... if index is ... else index[::-1]].T
    )


def _load(dataset: h5py.Dataset) -> np.ndarray:
    limits.loadable(dataset.name, dataset.shape, dataset.dtype.itemsize)
    return dataset[...]


def _matlab_value(node: Any, lazy: bool = True) -> Any:
    if isinstance(node, h5py.Group):
        if "MATLAB_sparse" not in node.attrs:
            return {name: _matlab_value(child) for name, child in node.items()}
        starts = _load(node["jc"])
        values, rows = (_load(node[part]) if part in node else np.zeros(0, int) for part in ("data", "ir"))
        matrix = sparse.csc_array(
            (values, rows.astype(int), starts.astype(int)),
            (int(node.attrs["MATLAB_sparse"]), len(starts) - 1),
        )
        matrix.check_format(full_check=True)
        return matrix
    if node.attrs.get("MATLAB_empty", 0):
        return np.zeros((0, 0))
    if node.attrs.get("MATLAB_class") == b"char":
        return None
    if node.dtype.names == ("real", "imag"):
        return Unreadable(f"{node.name} is complex; save real numbers", node.shape[::-1], np.dtype(complex))
    if h5py.check_ref_dtype(node.dtype) is None:
        return _transposed(node) if lazy else _load(node).T
    limits.within(f"the number of cells in {node.name}", node.size, limits.MAX_PIXELS, "crop it")
    references = node[...].T
    cells = np.empty(references.shape, object)
    for index, reference in np.ndenumerate(references):
        cells[index] = _matlab_value(node.file[reference], lazy=False)
    return cells


def _holds(owner: h5py.Dataset, file_name: str, name: str) -> bool:
    """Whether a file that `owner` draws on is where HDF5 would look for it, and has the dataset `name`."""
    home = Path(owner.file.filename)
    places = [home] if file_name == "." else [home.parent / file_name, home.parent / Path(file_name).name]
    for place in [*places, Path(file_name)]:
        with suppress(OSError), h5py.File(place, "r") as file:
            return file.get(name) is not None
    return False


def _fault(name: str, dataset: h5py.Dataset) -> str | None:
    """HDF5 reads what is missing from a virtual dataset as zeros, and a missing filter as damage."""
    sources = (
        {(part.file_name, part.dset_name) for part in dataset.virtual_sources()} if dataset.is_virtual else ()
    )
    missing = [
        f"{file} ({part})"
        for file, part in sorted(sources)
        if "%b" not in file + part and not _holds(dataset, file, part)
    ]
    missing += [file for file, *_ in dataset.external or () if not Path(file).exists()]
    if missing:
        return (
            f"{name} takes its data from {', '.join(missing[:3])}, which is missing; put it beside this file"
        )
    properties = dataset.id.get_create_plist()
    for code, _, _, label in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            with suppress(ImportError):
                importlib.import_module("hdf5plugin")  # which registers its filters
        if not h5py.h5z.filter_avail(code):
            kind = label.decode(errors="replace").partition(";")[0] or code
            return f"{name} is compressed with the HDF5 filter {kind}; run: pip install hdf5plugin"
    return None


def _walk(group: h5py.Group, prefix: str, above: tuple[h5py.Group, ...]) -> Iterator[tuple[str, Any]]:
    """Every dataset under each of its names, through links of all kinds."""
    for key in group:
        name, link = f"{prefix}{key}", group.get(key, getlink=True)
        try:
            node = group[key]
        except (KeyError, OSError, RuntimeError):
            if not isinstance(link, h5py.SoftLink | h5py.ExternalLink):
                raise
            target = f"{link.filename} ({link.path})" if isinstance(link, h5py.ExternalLink) else link.path
            node = Unreadable(
                f"{name} is a link to {target}, which is missing; restore it, or set data.variable"
            )
        yield name, node
        if isinstance(node, h5py.Group) and node not in (*above, group):
            yield from _walk(node, f"{name}/", (*above, group))


def _value(name: str, dataset: h5py.Dataset) -> Any:
    if fault := _fault(name, dataset):
        return Unreadable(fault, dataset.shape, dataset.dtype)
    if h5py.check_vlen_dtype(dataset.dtype) not in (None, str, bytes) and dataset.ndim == 2:
        limits.within(f"the number of cells in {name}", dataset.size, limits.MAX_PIXELS, "crop it")
        return _load(dataset)
    return None if dataset.dtype == object else dataset


def recognises(path: Path, start: bytes) -> bool:
    is_other = start.startswith(b"MATLAB 5.0") or foreign.complaint(path, start[:256])
    by_name = path.suffix.lower() in (".h5", ".hdf5") and not is_other  # the signature may be displaced
    return start.startswith((b"\x89HDF", _MATLAB)) or by_name


def open(path: Path, files: ExitStack, options: ReadOptions, notes: list[str]) -> dict[str, Any]:
    with path.open("rb") as stored:
        from_matlab = stored.read(len(_MATLAB)) == _MATLAB
    # The cache holds a row of compressed chunks, or they would be unpacked anew for every few frames.
    file = files.enter_context(h5py.File(path, "r", rdcc_nbytes=2**26, rdcc_nslots=10007))
    found: dict[str, Any] = {}
    if from_matlab:
        for name, node in file.items():
            if not name.startswith("#"):
                unnest(name, _matlab_value(node), found)
        return MatlabVariables(found)
    values: dict[h5py.Dataset, Any] = {}  # so that two names for one dataset give one object
    for count, (name, node) in enumerate(_walk(file, "", ())):
        limits.within(
            "the number of names in it", count, _MOST_NAMES, "copy the photons to a file of their own"
        )
        if isinstance(node, h5py.Dataset) and node.shape is not None:
            found[name] = values[node] if node in values else values.setdefault(node, _value(name, node))
        elif isinstance(node, Unreadable):
            found[name] = node
    return {name: value for name, value in found.items() if value is not None}
