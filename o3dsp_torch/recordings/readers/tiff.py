"""TIFF stacks, through tifffile."""

import logging
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ... import limits
from ...errors import InputError
from ..options import ReadOptions
from ..variables import UNNAMED, Lazy, stacked


def _lazy(file: tifffile.TiffFile, series: Any) -> Lazy:
    """It reads only the pages asked for, when there is one for each step of the first axis."""
    shape, whole = series.shape, cache(series.asarray)

    def read(index: Any) -> np.ndarray:
        if index is ... or len(series.pages) != shape[0] or index[0] == slice(None):
            limits.loadable("the image stack", shape, series.dtype.itemsize)
            return whole()[index]
        pages = range(shape[0])[index[0]]
        limits.loadable("a block of pages", (len(pages), *shape[1:]), series.dtype.itemsize)
        return file.asarray(key=pages, series=series).reshape(-1, *shape[1:])[(slice(None), *index[1:])]

    return Lazy(shape, series.dtype, read)


def recognises(path: Path, start: bytes) -> bool:
    return start.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"))


def open(path: Path, files: ExitStack, options: ReadOptions, notes: list[str]) -> dict[str, Any]:
    # tifffile logs that a file is cut off, and carries on with fewer pages.
    logger, records = logging.getLogger("tifffile"), list[logging.LogRecord]()
    logger.addFilter(keep := records.append)  # type: ignore[arg-type]
    try:
        file = files.enter_context(tifffile.TiffFile(path))
        pages, parts = len(file.pages), [_lazy(file, series) for series in file.series]
    finally:
        logger.removeFilter(keep)  # type: ignore[arg-type]
    if (errors := [x.getMessage() for x in records if x.levelno >= logging.ERROR]) or not pages:
        raise InputError(f"it is cut off or damaged ({''.join(errors[:1])}); copy or save it again")
    if 1 < len(parts) == pages and len({(part.shape, part.dtype) for part in parts}) == 1:
        return {UNNAMED: stacked(parts)}  # frames that were appended one by one
    return {UNNAMED if len(parts) == 1 else f"series{k}": part for k, part in enumerate(parts)}
