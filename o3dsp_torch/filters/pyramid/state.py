"""The pyramid's state, and what its equations know of a sensor."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..base import fields_detached, fields_to

MEMORIES = tuple(4.0**level for level in range(8))  # frames; the first is the newest frame alone
STILL_MEMORY = 2.0**20  # a longer one would outgrow float32, whose counts then stop adding up
WIDEST_CELL = 1.25  # pulse widths
_PIXELS_REMEMBERED = 8  # a memory is of no use once the scene moves this far within it


class PyramidState(NamedTuple):
    """Each pixel's histogram at several memories. A memory of m frames fades by 1 - 1/m in each.

    Args:
        exposure: (..., memories, H, W), the frames that each memory holds, as faded as their photons.
        age: (..., memories, H, W), the sum of those frames' ages, weighted in the same way.
        counts: (..., memories, cells, H, W). A photon is shared between the two cells next to it.
        bin_width: (..., H, W), that of the newest histogram in pulse widths, or 0 after a frame.
        unseen: (..., H, W), the frames that have gone by unseen since the newest that was counted.
        pending: (..., N, H, W), newer frames that the CPU kernel has yet to count. Elsewhere N is 0.
    """

    exposure: Tensor
    age: Tensor
    counts: Tensor
    bin_width: Tensor
    unseen: Tensor
    pending: Tensor

    def to(self, *args: Any, **kwargs: Any) -> "PyramidState":
        return fields_to(self, *args, **kwargs)

    def detach(self) -> "PyramidState":
        return fields_detached(self)


class Sensor(NamedTuple):
    """Cell k lies at k times `cell`, so the first and the last are the period's ends."""

    period: float
    memories: Tensor  # (memories,)
    pulse: Tensor  # a `Pulse.table`
    delay: Tensor  # (H or 1, W or 1): taken off each pixel's times, so that a peak lies at its range
    clutter: Tensor | None = None  # (H or 1, W or 1, cells): photons a frame
    pulses: int | None = None  # in a frame
    still: bool = False  # the user knows that the scene stands still

    def to(self, device: torch.device) -> "Sensor":
        return Sensor(*(x.to(device) if isinstance(x, Tensor) else x for x in self))  # type: ignore[arg-type]

    @property
    def cells(self) -> int:
        return cells_in(self.period)

    @property
    def cell(self) -> float:
        return self.period / (self.cells - 1)

    def lobes(self, shape: tuple[int, ...]) -> tuple[Tensor, ...]:
        """The share, delay and width of the pulse's parts, as (P, parts) for images of `shape`."""
        share, delay, width = self.pulse.unbind()
        return tuple(
            x.movedim(0, -1).expand(*shape, -1).flatten(0, 2) for x in (share, delay - self.delay, width)
        )


def cells_in(period: float) -> int:
    return math.ceil(period / WIDEST_CELL - 1e-6) + 1


def memories_for(motion: float | str) -> tuple[float, ...]:
    """The memories worth keeping when the scene moves by `motion` pixels a frame."""
    if isinstance(motion, str):
        return MEMORIES
    if not motion:
        return (STILL_MEMORY,)
    return MEMORIES[: 1 + sum(memory * motion < _PIXELS_REMEMBERED for memory in MEMORIES)]


def fresh_state(frame: Tensor, memories: int, cells: int) -> PyramidState:
    batch, image = frame.shape[:-2], frame.shape[-2:]
    return PyramidState(
        frame.new_zeros(*batch, memories, *image),
        frame.new_zeros(*batch, memories, *image),
        as_field(frame.new_zeros(*frame.shape, cells, memories)),
        frame.new_zeros(frame.shape),
        frame.new_zeros(frame.shape),
        frame.new_zeros(*batch, 0, *image),
    )


def shape_of(state: PyramidState) -> tuple[int, int, int]:
    """(B, H, W), with all axes of the batch as one."""
    height, width = state.unseen.shape[-2:]
    return state.unseen.numel() // (height * width), height, width


def as_volume(counts: Tensor) -> Tensor:
    """A state's counts as (..., H, W, cells, memories), which is how they lie in memory."""
    return counts.movedim((-4, -3), (-1, -2))


def as_field(volume: Tensor) -> Tensor:
    return volume.movedim((-1, -2), (-4, -3))
