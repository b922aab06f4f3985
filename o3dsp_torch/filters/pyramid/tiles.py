"""A large image goes through the networks in tiles, so that their memory does not grow with it."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..backends import is_traced
from .pyramid import BLOCKS
from .state import PyramidState, Sensor

WHOLE = 128**2  # pixels up to which an image is one tile
HALO = 8  # pixels around a tile that only inform it
_SIDES = 80, 128  # of a tile: the least and the most
_TILES = 12  # in an image, if their sides allow. Fewer take more memory, and more spend more on halos

Window = tuple[slice, slice]


def _spans(length: int, side: float) -> list[tuple[slice, slice]]:
    """Each with its halo, and then its own part of that. They start where a block of the pooling does."""
    count, blocks = math.ceil(length / side), math.ceil(length / BLOCKS[-1])
    cuts = [BLOCKS[-1] * (blocks * k // count) for k in range(count + 1)]
    return [
        (slice(max(low - HALO, 0), high + HALO), slice(min(low, HALO), min(low, HALO) + high - low))
        for low, high in pairwise(cuts)
    ]


def _side_for(pixels: int) -> float:
    return min(max(math.sqrt(pixels / _TILES), _SIDES[0]), _SIDES[1])


def most_pixels(height: int, width: int) -> int:
    """In a tile of such an image, with its halo."""
    side = _side_for(height * width)
    return math.prod(min(n, max(x.stop - x.start for x, _ in _spans(n, side))) for n in (height, width))


def _cropped(values: Tensor, window: Window, first: int) -> Tensor:
    """An axis of length 1 stands for all pixels."""
    for axis, part in enumerate(window, first):
        if values.shape[axis] > 1:
            values = values.movedim(axis, 0)[part].movedim(0, axis)
    return values


def in_tiles(
    job: Callable[..., Sequence[Tensor]], state: PyramidState, sensor: Sensor, *images: Tensor
) -> list[Tensor]:
    """The tensors (P, ...) that `job(state, sensor, *images)` gives, put together from those of each tile."""
    height, width = state.unseen.shape[-2:]

    def tile(window: Window, own: Window) -> list[Tensor]:
        part = PyramidState(*(_cropped(x, window, -2) for x in state))
        parts = [_cropped(x, window, -2) for x in images]
        optics = sensor._replace(
            pulse=_cropped(sensor.pulse, window, -2),
            delay=_cropped(sensor.delay, window, 0),
            clutter=None if sensor.clutter is None else _cropped(sensor.clutter, window, 0),
        )
        found, shape = job(part, optics, *parts), (-1, *part.unseen.shape[-2:])
        return [x.unflatten(0, shape)[:, own[0], own[1]].clone() for x in found]

    # A backward pass makes each tile again, in place of keeping what all of them computed.
    repeats, side, rows = torch.is_grad_enabled() and not is_traced(), _side_for(height * width), []
    for down in _spans(height, side):
        windows = [tuple(zip(down, across, strict=True)) for across in _spans(width, side)]
        row = [checkpoint(tile, *x, use_reentrant=False) if repeats else tile(*x) for x in windows]
        rows.append([torch.cat(x, 2) for x in zip(*row, strict=True)])
    return [torch.cat(x, 1).flatten(0, 2) for x in zip(*rows, strict=True)]
