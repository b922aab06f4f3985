"""Sizes beyond which a file is refused before anything is allocated for it."""

import math
from collections.abc import Sequence

from .errors import InputError

MAX_PIXELS = 4096 * 4096
MAX_BINS = 2**20
MAX_COUNT = 2**36  # of one bin
MAX_CELLS = 2**28  # pixels times bins of a histogram that is made from a list
MAX_TEXT_BYTES, MAX_LINE, MAX_COLUMNS = 2**30, 2**21, 2**16  # of a table or a log
MAX_JSON_BYTES = 2**28  # unzipped
MAX_JSON_VALUES, MAX_JSON_NESTS = 2**24, 2**20  # which cost up to 60 and 200 bytes each, however short
MAX_PHOTONS = 2**28  # of lists and tables, and of cubes that are dealt into frames
MAX_CUBE = 2**33  # values of one histogram cube, however few are not zero
MAX_SCANS = 2**24  # histograms of a table
MAX_FRAMES = 2**30  # made from such photons; stacks have no limit
MAX_PIXEL_FRAMES = 2**44  # of a table: days of filtering
MAX_BYTES = 8 * 2**30  # of anything that cannot be streamed


def within(what: str, value: float, limit: int, remedy: str) -> None:
    if not (value if isinstance(value, int) else float(value)) <= limit:  # a float16 cannot hold the limit
        raise InputError(f"{what} is {value:,.0f}, beyond the limit of {limit:,}; {remedy}")


def image_shape(shape: Sequence[int]) -> tuple[int, int]:
    if (
        not hasattr(shape, "__len__")
        or len(shape) != 2
        or not all(hasattr(n, "__index__") and n > 0 for n in shape)
    ):
        raise InputError(
            f"the image shape must be two positive whole numbers, got {shape}; write it as [H,W]"
        )
    within(
        "the number of pixels",
        int(shape[0]) * int(shape[1]),
        MAX_PIXELS,
        "check data.shape and data.axes, or crop",
    )
    return int(shape[0]), int(shape[1])


def loadable(name: str, shape: Sequence[int], itemsize: int) -> None:
    size = math.prod(int(side) for side in shape) * itemsize
    within(
        f"the size of {name} in bytes",
        size,
        MAX_BYTES,
        "save it as a .npy or HDF5 frame stack, which streams",
    )
