"""Memory that outlives a call, and threads for a kernel."""

import math
import threading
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
    """Holds what this thread last left under `name`: page faults on new memory cost more than filling it."""
    size, space = math.prod(shape), vars(_kept).get(name)
    if space is None or len(space) < size + SLACK:
        space = np.zeros(size + SLACK + 16, np.float32)
        space = space[-space.ctypes.data % 64 // 4 :]
        if size <= _LARGEST_KEPT:
            setattr(_kept, name, space)
    return space[:size].reshape(shape)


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
