"""Count: the whole update. It is linear, so any number of frames is one fade and one scatter."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from ..backends import can_peek, is_exporting
from ..base import has_photon
from ..binned import cleaned
from .state import PyramidState, Sensor, as_field, as_volume

_FADED = 1e-12  # less is dropped, before it becomes a slow denormal
_SLAB = 2**20  # values that a CPU takes at once, so that what is made of them stays small
_DEVICE_SLAB = 2**22  # the same elsewhere, where a launch costs more. Each value takes about 100 bytes


def kept_after(memories: Tensor, frames: Tensor) -> Tensor:
    """(..., memories): the share of a photon that is left after so many `frames`."""
    rate = torch.log1p(-1 / memories).clamp(min=-40)
    return functional.threshold((rate * frames.unsqueeze(-1)).clamp(min=-40).exp(), _FADED, 0.0)


def _faded(state: PyramidState, frames: int, bin_width: float, sensor: Sensor) -> tuple[PyramidState, Tensor]:
    """The state after `frames` with no photon, and their weights (frames, memories)."""
    ages = torch.arange(frames - 1, -1, -1, dtype=state.age.dtype, device=state.age.device)
    elapsed = state.unseen + frames
    weights, kept = kept_after(sensor.memories, ages), kept_after(sensor.memories, elapsed)
    counts = as_volume(state.counts) * kept.unsqueeze(-2)
    in_place = can_peek(counts) and not counts.requires_grad
    counts = functional.threshold(counts, _FADED, 0.0, inplace=in_place).contiguous()
    kept, age = kept.movedim(-1, -3), torch.addcmul(state.age, state.exposure, elapsed.unsqueeze(-3))
    return PyramidState(
        kept * state.exposure + weights.sum(0).view(-1, 1, 1),
        kept * age + (ages @ weights).view(-1, 1, 1),
        as_field(counts),
        torch.full_like(elapsed, bin_width),
        torch.zeros_like(elapsed),
        state.pending,
    ), weights


def as_frames(state: PyramidState) -> PyramidState:
    """A frame holds one photon at most, so a bright histogram before it stands for many frames.

    Otherwise the light would seem to have gone out.
    """
    return PyramidState(torch.maximum(state.exposure, state.counts.detach().sum(-3)), *state[1:])


def count_frames(times: Tensor, state: PyramidState, sensor: Sensor, unit: float) -> PyramidState:
    """The state after `times` (..., N, H, W), of which a pulse is one `unit` wide."""
    state, weights = _faded(as_frames(state), times.shape[-3], 0.0, sensor)
    volume, pixels, memories = as_volume(state.counts), state.unseen.numel(), weights.shape[1]
    counts = volume.view(pixels * sensor.cells, memories)
    first_cell = torch.arange(pixels, device=times.device) * sensor.cells
    times, sparse = times.movedim(-3, 0), can_peek(times) or is_exporting()
    block = max(1, (_SLAB if times.is_cpu else _DEVICE_SLAB) // max(pixels, 1))
    # A compiled graph serves blocks of any length, so it cannot loop over their parts.
    parts = (
        [(times, weights)]
        if torch.compiler.is_compiling()
        else zip(times.split(block), weights.split(block), strict=True)
    )
    for part, weight in parts:
        seen = has_photon(part, sensor.period * unit)
        place = ((torch.where(seen, part, 0.0) / unit - sensor.delay) / sensor.cell).flatten(1)
        seen = seen.flatten(1) & (place >= 0) & (place <= sensor.cells - 1)
        if sparse:
            frame, pixel = seen.nonzero(as_tuple=True)
            place, start, weight = place[frame, pixel], first_cell[pixel], weight.index_select(0, frame)
        else:
            place = torch.where(seen, place, 0.0)
            start = first_cell
            weight = weight.unsqueeze(1) * seen.unsqueeze(2)
        low = place.detach().floor().clamp(max=sensor.cells - 2)
        later, cell = weight * (place - low).unsqueeze(-1), (start + low.long()).view(-1, 1)
        counts.scatter_add_(0, cell.expand(-1, memories), (weight - later).view(-1, memories))
        counts.scatter_add_(0, (cell + 1).expand(-1, memories), later.view(-1, memories))
    return PyramidState(state.exposure, state.age, as_field(counts.view(volume.shape)), *state[3:])


def count_histogram(counts: Tensor, state: PyramidState, sensor: Sensor, frames: int = 1) -> PyramidState:
    """The state after `counts` (..., H, W, bins), whose photons are spread evenly over so many `frames`."""
    state, weights = _faded(state, frames, sensor.period / counts.shape[-1], sensor)
    cells = in_cells(counts, sensor.period, sensor.cells, sensor.delay)
    volume = as_volume(state.counts).addcmul_(cells.unsqueeze(-1), weights.mean(0))  # no second copy
    return PyramidState(state.exposure, state.age, as_field(volume), *state[3:])


def in_cells(counts: Tensor, period: float, cells: int, delay: Tensor) -> Tensor:
    """(..., H, W, cells): as if each bin's photons lay evenly in it, and were counted one by one."""
    rows = max(1, _SLAB * counts.shape[-3] // max(counts.numel(), 1))
    if can_peek(counts) and rows < counts.shape[-3]:
        parts = counts.split(rows, -3)
        delays = delay.split(rows) if len(delay) > 1 else [delay] * len(parts)
        return torch.cat([in_cells(x, period, cells, d) for x, d in zip(parts, delays, strict=True)], -3)

    bins, taps = counts.shape[-1], math.ceil(2 * counts.shape[-1] / (cells - 1)) + 1
    width = (cells - 1) / bins  # of a bin, in cells
    shift = delay.unsqueeze(-1) * ((cells - 1) / period)
    centres = torch.arange(cells, dtype=counts.dtype, device=counts.device) + shift
    first = ((centres - 1) / width).floor().unsqueeze(-1)
    steps = torch.arange(taps + 1, dtype=counts.dtype, device=counts.device)
    edges = (first * width - centres.unsqueeze(-1) + steps * width).clamp(-1, 1)
    area = edges - 0.5 * edges * edges.abs()  # under a cell's triangle, from its centre to each edge
    index = first + steps.narrow(0, 0, taps)
    inside = index.clamp(0, bins - 1)
    share = (area.narrow(-1, 1, taps) - area.narrow(-1, 0, taps)) * (index == inside) / width
    image = torch.broadcast_shapes(counts.shape[:-1], delay.shape)
    taken = cleaned(counts).expand(*image, bins).gather(-1, inside.long().flatten(-2).expand(*image, -1))
    return (taken.unflatten(-1, (cells, taps)) * share).sum(-1)
