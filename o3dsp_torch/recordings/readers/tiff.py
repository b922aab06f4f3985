"""TIFF stacks, through tifffile."""

import logging
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ... import limits
from ...errors import InputError


class _Series:
    """Reads only the pages asked for when there is one for each step of the first axis."""

    def __init__(self, file: tifffile.TiffFile, series: Any) -> None:
        self._file, self._series, self.shape, self.dtype = file, series, series.shape, series.dtype

    @cached_property
    def _whole(self) -> np.ndarray:
        limits.loadable("the image stack", self.shape, self.dtype.itemsize)
        return self._series.asarray()

    def __getitem__(self, index: Any) -> np.ndarray:
        if index is Ellipsis or len(self._series.pages) != self.shape[0] or index[0] == slice(None):
            return self._whole[index]
        pages = range(self.shape[0])[index[0]]
        limits.loadable("a block of pages", (len(pages), *self.shape[1:]), self.dtype.itemsize)
        block = self._file.asarray(key=pages, series=self._series).reshape(len(pages), *self.shape[1:])
        return block[(slice(None), *index[1:])]


class _Complaints(logging.Filter):
    """tifffile logs that a file is cut off, and carries on with fewer pages."""

    def __init__(self) -> None:
        super().__init__()
        self.messages: list[str] = []

    def filter(self, record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            self.messages.append(record.getMessage())
        return False


def variables(path: Path, files: ExitStack, unnamed: str) -> dict[str, Any]:
    logger, complaints = logging.getLogger("tifffile"), _Complaints()
    logger.addFilter(complaints)
    try:
        file = files.enter_context(tifffile.TiffFile(path))
        pages, series = len(file.pages), file.series
    finally:
        logger.removeFilter(complaints)
    if complaints.messages or not pages:
        raise InputError(
            f"it is cut off or damaged ({'; '.join(complaints.messages[:1])}); copy or save it again"
        )
    if len(series) > 1 and len(series) == pages and len({(part.shape, part.dtype) for part in series}) == 1:
        limits.loadable("the image stack", (pages, *series[0].shape), series[0].dtype.itemsize)
        return {unnamed: file.asarray(key=range(pages))}  # frames that were appended one by one
    return {
        unnamed if len(series) == 1 else f"series{k}": _Series(file, part) for k, part in enumerate(series)
    }
