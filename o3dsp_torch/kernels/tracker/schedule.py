"""Cuts frames into rounds for the kernel, and keeps what is left over."""

from typing import Any, NamedTuple

import numpy as np

from ...filters.tracker.model import Setting
from ...filters.tracker.state import NO_FRAME, NO_PHOTON, ROUND
from ..simd import LANES, kernel
from ..tiling import Arrays, run_tiled
from .rounds import weigh_rounds
from .staging import REACH, Source

_COST = 2 * ROUND  # of a round, in steps of the paper's filter


class Plan(NamedTuple):
    """A layer's constants for frames of one size and precision."""

    period: float  # in the frames' unit
    per_time: float
    delays: np.ndarray
    glints: np.ndarray
    setting: Setting
    tuning: Any


def with_slack(image: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
    """`image` spread over `size`, flat and with a vector to spare."""
    flat = np.zeros(size[0] * size[1] + LANES, image.dtype)
    flat[:-LANES].reshape(size)[:] = image
    return flat


@kernel
def _frames_waiting(pending: np.ndarray) -> np.ndarray:
    batch, length, pixels = pending.shape
    waiting = np.zeros(batch, np.int64)
    for b in range(batch):
        for k in range(length):
            arrived = False
            for pixel in range(pixels):
                arrived |= pending[b, k, pixel] > (NO_PHOTON + NO_FRAME) / 2
            waiting[b] += arrived
    return waiting


@kernel
def _left_over(
    pending: np.ndarray, frames: np.ndarray, first: int, stop: int, left: int, sensor: np.ndarray
) -> np.ndarray:
    """The last `left` of the pending frames and `frames[:, first:stop]`, as the next `pending`."""
    result = np.empty_like(pending)
    period, per_time, none = sensor[0], sensor[1], sensor[2]
    for b in range(len(pending)):
        for k in range(ROUND - 1):
            n, target = stop - (ROUND - 1) + k, result[b, k]
            if k < ROUND - 1 - left:
                target[:] = NO_FRAME
                continue
            source = pending[b, n - first + ROUND - 1] if n < first else frames[b, n]
            for pixel in range(len(target)):
                time = source[pixel]
                target[pixel] = (
                    time if n < first else time * per_time if (time >= 0) & (time < period) else none
                )
    return result


def _run(frames: np.ndarray, span: range | None, state: Arrays, waiting: int, plan: Plan) -> Arrays:
    *fields, pending = state
    constants = (plan.delays, plan.glints, plan.setting, plan.tuning)
    if span is None:
        rounds, left, source = int(waiting > 0), 0, Source(0, ROUND, waiting, plan.period, plan.per_time)
    else:
        (rounds, left), source = (
            divmod(waiting + len(span), ROUND),
            Source(span.start, waiting, ROUND, plan.period, plan.per_time),
        )
    if rounds:
        fields = list(
            run_tiled(
                weigh_rounds,
                frames,
                range(rounds),
                tuple(fields),
                (pending, source, *constants),
                REACH,
                _COST,
            )
        )
    if span is None:
        return (*fields, np.minimum(pending, NO_FRAME))
    batch, count, height, width = frames.shape
    sensor = np.array([plan.period, plan.per_time, NO_PHOTON], frames.dtype)
    flat = pending.reshape(batch, ROUND - 1, height * width), frames.reshape(batch, count, height * width)
    return (*fields, _left_over(*flat, span.start, span.stop, left, sensor))


def advance(frames: np.ndarray, span: range | None, state: Arrays, plan: Plan) -> Arrays:
    """Filter `frames[:, span]` (B, N, H, W) from the flat fields of a `TrackerState`.

    With `span=None`, weigh the unfinished round now; `frames` then gives only the size.
    """
    batch, _, height, width = frames.shape
    waiting = _frames_waiting(state[-1].reshape(batch, ROUND - 1, height * width)).tolist()
    if len(set(waiting)) <= 1:
        return _run(frames, span, state, max(waiting, default=0), plan)
    apart = [
        _run(frames[b : b + 1], span, tuple(field.reshape(batch, -1)[b] for field in state), waiting[b], plan)
        for b in range(batch)
    ]
    return tuple(np.concatenate(fields, None) for fields in zip(*apart, strict=True))
