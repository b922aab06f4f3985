"""HDF5 files, among them MAT files of version 7.3, which store every array transposed."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import sparse

from ... import limits
from .matlab import unnest


class _Transposed:
    def __init__(self, dataset: h5py.Dataset) -> None:
        self._dataset, self.shape, self.dtype = dataset, dataset.shape[::-1], dataset.dtype

    def __getitem__(self, index: Any) -> np.ndarray:
        return self._dataset[index if index is Ellipsis else index[::-1]].T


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
    if h5py.check_ref_dtype(node.dtype) is None:
        return _Transposed(node) if lazy else _load(node).T
    limits.within(f"the number of cells in {node.name}", node.size, limits.MAX_PIXELS, "crop it")
    references = node[...].T
    cells = np.empty(references.shape, object)
    for index, reference in np.ndenumerate(references):
        cells[index] = _matlab_value(node.file[reference], lazy=False)
    return cells


def variables(path: Path, files: ExitStack, from_matlab: bool) -> dict[str, Any]:
    # The cache holds a row of compressed chunks, or they would be unpacked anew for every few frames.
    file = files.enter_context(h5py.File(path, "r", rdcc_nbytes=2**26, rdcc_nslots=10007))
    found: dict[str, Any] = {}
    if from_matlab:
        for name, node in file.items():
            if not name.startswith("#"):
                unnest(name, _matlab_value(node), found)
        return found

    def add(name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset) and node.shape is not None:
            if h5py.check_vlen_dtype(node.dtype) not in (None, str, bytes) and node.ndim == 2:
                found[name] = _load(node)
            elif node.dtype != object:
                found[name] = node

    file.visititems(add)
    return found
