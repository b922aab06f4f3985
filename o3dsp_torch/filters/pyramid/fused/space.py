"""Memory that outlives a call, and threads for a kernel."""

import math
import threading
import weakref
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ....kernels.simd import LANES
from ....kernels.tiling import run_spans

SLACK = 4096  # floats after every array, into which a kernel's last vectors and rows may reach
_LARGEST_KEPT = 2**27  # floats
_LINE = 16  # floats in a line of the cache, on which an array starts
_kept = threading.local()


def cached(make: Callable[..., Any]) -> Any:
    """Keeps the tensors that `make` gave. One that was made in inference mode would break later training."""

    @lru_cache(8)
    def kept(*arguments: Any) -> Any:
        with torch.inference_mode(False):
            return make(*arguments)

    return kept


def fresh(*shape: int) -> np.ndarray:
    size = math.prod(shape)
    return np.zeros(size + SLACK, np.float32)[:size].reshape(shape)


def reused(name: str, *shape: int) -> np.ndarray:
    """Holds what this thread last left under `name`: page faults on new memory cost more than filling it.

    A very large one is kept only while something else refers to it.
    """
    size, kept = math.prod(shape), vars(_kept).get(name)
    space = kept() if isinstance(kept, weakref.ref) else kept
    if space is None or len(space) < size + SLACK + _LINE:
        space = np.zeros(size + SLACK + _LINE, np.float32)
        setattr(_kept, name, space if size <= _LARGEST_KEPT else weakref.ref(space))
    start = -space.ctypes.data // 4 % _LINE
    return space[start : start + size].reshape(shape)


def copied(name: str, values: Tensor, width: int | None = None) -> np.ndarray:
    """`values` in `reused` memory, with their last axis padded to `width`."""
    array = reused(name, *values.shape[:-1], width or values.shape[-1])
    array[..., : values.shape[-1]] = values.numpy(force=True)
    return array


def memory_from(view: Tensor) -> np.ndarray:
    """All that lies behind `view`, from its first element on."""
    return view.as_strided((view.untyped_storage().nbytes() // 4 - view.storage_offset(),), (1,)).numpy()


def padded(size: int, multiple: int = LANES) -> int:
    return -(-size // multiple) * multiple


def shared(kernel: Callable[..., None], count: int, cost: int, work: int, *arguments: Any) -> None:
    """`kernel(first, last, work, *arguments)` over `count` items, with `work` floats for each thread."""
    run_spans(lambda first, last: kernel(first, last, reused("work", work), *arguments), count, cost)
