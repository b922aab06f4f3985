"""Refuses a run that cannot fit in memory, before it takes any."""

import math
from typing import Any

import torch

from ...errors import InputError
from ...filters.base import PhotonFilter
from ...filters.pyramid import tiles
from ...filters.pyramid.layer import PyramidFilter
from ...memory import memory_left
from ...odometry.layer import OdometryFilter

# The pyramid's bytes for a pixel and for each of its cells: a fixed part, and one for each memory.
_BY_PIXEL, _BY_CELL = (9500, 1900), (14, 15)
_OUTSIDE_TILES, _STATES = 2500, 3.3  # with tiles: the bytes of every pixel, and the states that a run holds
_KEY_FRAMES = 5  # that the odometry holds at once, with the places that it moves them to
_SLACK = 1.15  # frames that wait to be counted, and freed blocks that the allocator cannot use again
# Bytes beside the filter: its kernels and the libraries that draw; a pixel's share of the source and the
# writers; a histogram's bin, in all its copies; and a pixel of each map that is kept for the pictures.
_OF_ANY_RUN, _OF_A_PIXEL, _OF_A_BIN, _OF_A_KEPT_PIXEL = 350 * 10**6, 800, 24, 70
_MOST_KEPT, _MOST_KEPT_PIXELS = 120, 520**2
_RESERVED, _RESERVED_BY_THREAD = 300 * 10**6, 80 * 10**6  # stacks and heaps


def memory_needed(layer: PhotonFilter[Any], shape: tuple[int, ...], bins: int | None) -> int:
    """The bytes that the filter takes at its peak."""
    state, pixels = layer.initial_state(torch.empty(shape, device="meta")), math.prod(shape)
    if isinstance(layer, OdometryFilter):
        return memory_needed(layer.layer, shape, bins) + _KEY_FRAMES * state.key_counts.nbytes
    if isinstance(layer, PyramidFilter):
        memories, cells = state.counts.shape[-4:-2]
        pixel, cell = (fixed + each * memories for fixed, each in (_BY_PIXEL, _BY_CELL))
        held = pixels * (pixel + cells * cell)
        if layer.is_tiled(state):
            held = tiles.most_pixels(*shape) * (pixel + cells * cell) + pixels * _OUTSIDE_TILES
            held += _STATES * state.counts.nbytes
    else:
        held = layer.states_held * sum(field.nbytes for field in state)
    return int(_SLACK * held) + 4 * pixels * (bins or 1)


def memory_beside(shape: tuple[int, ...], bins: int | None, pictured: float) -> int:
    """The bytes that the rest of a run takes, if it draws `pictured` maps."""
    pixels = math.prod(shape)
    kept = int(min(pictured, _MOST_KEPT)) * min(pixels, _MOST_KEPT_PIXELS)
    return _OF_ANY_RUN + pixels * (_OF_A_PIXEL + _OF_A_BIN * (bins or 0)) + _OF_A_KEPT_PIXEL * kept


def check_memory(layer: PhotonFilter[Any], shape: tuple[int, ...], bins: int | None, beside: int = 0) -> None:
    left = memory_left(_RESERVED + _RESERVED_BY_THREAD * torch.get_num_threads())
    if (needed := memory_needed(layer, shape, bins) + beside) > left:
        smaller = "model=tracker" if isinstance(layer, PyramidFilter) else "model=o3dsp"
        smaller = "odometry=false" if isinstance(layer, OdometryFilter) else smaller
        raise InputError(
            f"a run of {type(layer).__name__} needs about {needed / 1e9:.3g} GB for {shape[0]}x{shape[1]} "
            f"pixels, and {left / 1e9:.3g} GB of memory are free; check that this is the sensor's size "
            f"(data.shape, data.columns), crop the data, or use {smaller}, which needs less"
        )
