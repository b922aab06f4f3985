"""A variable that a file names but that cannot be read. That matters only if it is the one wanted."""

from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from ...errors import InputError

_FLOAT = np.dtype(np.float64)


@dataclass
class Unreadable:
    reason: str  # with its remedy
    shape: tuple[int, ...] = ()  # if it is known
    dtype: Any = _FLOAT

    def __getitem__(self, index: Any) -> NoReturn:
        raise InputError(self.reason)
