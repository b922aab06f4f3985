"""Runs a kernel over bands of rows and sequences of a batch, on as many threads as torch uses.

A frame moves information only `reach` rows. A band that starts with `reach` spare rows per frame
on each side can therefore run several frames alone, and its own rows come out with the very bits
of a whole-image run. Threads meet once per block of frames. They are torch's or Python's: numba's
pool would reset torch's thread count and break forked DataLoader workers.
"""

import ctypes
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from itertools import pairwise
from typing import Any

import numpy as np
import torch

from .simd import LANES, inlined

# First and last+1 of its sequences, frames and rows; then the reach.
Tile = tuple[int, int, int, int, int, int, int]
Arrays = tuple[np.ndarray, ...]

_WORTH_A_THREAD = 60_000  # pixel updates of the paper's filter that outlast waking a thread
_CACHE_LINE = 64
_SPARE_SHARE = 8  # spare rows on one side stay under 1/8 of a band
_WORK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_team = getattr(ctypes.CDLL(torch._C.__file__), "GOMP_parallel", None)


@cache
def _pool(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, thread_name_prefix="o3dsp")


def _forget_threads() -> None:
    global _team
    _team = None
    _pool.cache_clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_threads)


_workspaces = threading.local()


def with_workspace(kernel: Callable[..., int], dtype: np.dtype, *arguments: Any) -> None:
    """Call `kernel(work, *arguments)`, which returns 0, or the size that it needs `work` to have.

    Each thread keeps its space: page faults on fresh memory cost more than filtering a frame.
    """
    spaces = _workspaces.__dict__
    work = spaces[dtype.char] if dtype.char in spaces else np.zeros(0, dtype)
    while needed := kernel(work, *arguments):
        buffer = np.zeros(needed + _CACHE_LINE, dtype)
        work = spaces[dtype.char] = buffer[-buffer.ctypes.data % _CACHE_LINE // dtype.itemsize :]


def may_share(updates: int) -> bool:
    """Whether so many pixel updates of the paper's filter are enough for two threads."""
    return updates >= 2 * _WORTH_A_THREAD


def _cuts(count: int, parts: int) -> list[tuple[int, int]]:
    return list(pairwise(count * part // parts for part in range(parts + 1)))


def _together(jobs: list[Callable[[], None]]) -> None:
    """On torch's own OpenMP threads, if it has any. They spin after an operator, and crowd out others."""
    if _team is None:
        others = [_pool(torch.get_num_threads() - 1).submit(job) for job in jobs[1:]]
        jobs[0]()
        for other in others:
            other.result()
        return
    waiting, errors = iter(jobs), []

    def work(_: Any) -> None:
        try:
            for job in waiting:
                job()
        except BaseException as error:  # ctypes would only print it
            errors.append(error)

    _team(_WORK(work), None, torch.get_num_threads(), 0)
    if errors:
        raise errors[0]


def run_spans(kernel: Callable[..., None], count: int, cost: int, *arguments: Any) -> None:
    """Share `kernel(first, last, *arguments)` out over `count` pixels, in whole vectors."""
    threads = min(torch.get_num_threads(), cost * count // _WORTH_A_THREAD)
    if threads <= 1:
        kernel(0, count, *arguments)
        return
    spans = [(LANES * first, min(LANES * last, count)) for first, last in _cuts(-(-count // LANES), threads)]
    _together([partial(kernel, *span, *arguments) for span in spans])


@inlined
def rows_needed(tile: Tile, frame: int, height: int) -> tuple[int, int]:
    """The first row, and how many, that still matter to a tile when it comes to `frame`."""
    spare = tile[6] * (tile[3] - frame)
    top = max(0, tile[4] - spare)
    return top, min(height, tile[5] + spare) - top


def run_tiled(
    kernel: Callable[..., int],
    frames: np.ndarray,
    span: range,
    state: Arrays,
    settings: tuple[Any, ...],
    reach: int | None,
    cost: int = 1,
) -> Arrays:
    """The state after `frames[:, span]`, from `kernel(work, frames, before, after, tile, *settings)`.

    `frames` is (B, N, H, W). `reach=None` says that a step needs the whole image. `cost` is the
    work per pixel as a multiple of the paper's filter.
    """
    batch, _, height, width = frames.shape
    work = cost * batch * height * width
    groups, bands, block, threads = 1, 1, len(span), work * len(span) // _WORTH_A_THREAD
    if threads > 1:
        threads = min(torch.get_num_threads(), threads)
        groups = min(threads, batch)
    if reach is not None and threads >= 2 * groups:
        most = max(1, min(threads // groups, height // max(1, _SPARE_SHARE * reach)))
        apart = min(block, height // most // (_SPARE_SHARE * reach)) if reach else block
        if most > 1 and work * apart >= most * groups * _WORTH_A_THREAD:
            bands, block = most, apart

    after = tuple([np.empty(field.size, field.dtype) for field in state])
    if groups * bands == 1:
        tile = (0, batch, span.start, span.stop, 0, height, 0)
        with_workspace(kernel, frames.dtype, frames, state, after, tile, *settings)
        return after

    spare = tuple(map(np.empty_like, state))
    for first in range(span.start, span.stop, block):
        last = min(first + block, span.stop)
        calls: list[Any] = [
            (
                kernel,
                frames.dtype,
                frames,
                state,
                after,
                (*sequences, first, last, *rows, reach or 0),
                *settings,
            )
            for sequences in _cuts(batch, groups)
            for rows in _cuts(height, bands)
        ]
        _together([partial(with_workspace, *call) for call in calls])
        state, after, spare = after, spare, after
    return state
