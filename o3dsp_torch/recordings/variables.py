"""What a format gives for a file that may hold several things."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from ..errors import InputError

UNNAMED = "the array"


class MatlabVariables(dict[str, Any]):
    """As any other format's arrays by name, but flat pixels run down the columns first."""


@dataclass(eq=False)
class Lazy:
    """An array that is read when it is indexed, with `...` or with a slice for each axis."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Any], np.ndarray]

    def __getitem__(self, index: Any) -> np.ndarray:
        return self.read(index)


@dataclass(eq=False)
class Table:
    """Columns by their names in the file. Each is a function that reads it, and is called at most once."""

    columns: Mapping[str, Callable[[], np.ndarray]]
    shape: tuple[int, int]


@dataclass(eq=False)
class Unreadable:
    """A variable that a file names but that cannot be read. That matters only if it is the one wanted."""

    reason: str  # with its remedy
    shape: tuple[int, ...] = ()  # if it is known
    dtype: Any = np.dtype(np.float64)  # noqa: RUF009 - it is immutable

    def __getitem__(self, index: Any) -> NoReturn:
        raise InputError(self.reason)


def stacked(parts: list[Any]) -> Lazy:
    """Arrays of one shape, along a new first axis."""
    dtype = np.result_type(*{part.dtype for part in parts})

    def read(index: Any) -> np.ndarray:
        chosen, rest = (parts, ...) if index is ... else (parts[index[0]], index[1:])
        return np.stack([np.asarray(part[rest], dtype) for part in chosen])

    return Lazy((len(parts), *parts[0].shape), dtype, read)
