"""A return close behind a pixel's first, where the network cannot tell two apart."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from .cfar import BOX, RIPPLE, Detector, Histograms, dispersion
from .fit import MISFIT, pulse_in_cells, vertex
from .returns import Returns
from .significance import NOISE, gathered, height_of, pick, unchanged

_CELLS = 4 * BOX  # from the first return's peak on
_IN_A_CELL = 0.42  # of a pulse's photons, in its best


class Behind(NamedTuple):
    found: Tensor  # (P,), as are the others
    tof: Tensor
    rate: Tensor  # photons a frame


def _least_so_far(values: Tensor) -> Tensor:
    """`cummin` along axis 1, which ONNX lacks."""
    for step in (1, 2, 4, 8):
        values = torch.minimum(values, functional.pad(values, (step, -step), value=1e30))
    return values


def next_return(own: Histograms, first: Returns, detector: Detector) -> Behind:
    """The highest cell that rises significantly out of a dip, and by more than the pulse's own tail does."""
    sensor = detector.sensor
    cells = (first.tof / sensor.cell).round().long().unsqueeze(1) + torch.arange(
        _CELLS, device=first.tof.device
    )
    counts = gathered(own, cells)
    boxes = counts.detach().unflatten(1, (-1, BOX)).unbind(2)
    memory = torch.minimum(first.memory, unchanged(boxes[0] + boxes[1] + boxes[2], own.exposure, sensor))
    counts, exposure = pick(counts, memory), pick(own.exposure, memory)
    noise = NOISE * pick(dispersion(own.exposure, sensor.memories), memory).sqrt().unsqueeze(1)

    dip = allowed = _least_so_far(counts)
    if sensor.pulse.shape[1] > 1:
        lobes = tuple(x if own.rows is None else x[own.rows] for x in sensor.lobes(own.shape))
        gaps = cells.to(counts) * sensor.cell - first.tof.unsqueeze(1)
        tail = pulse_in_cells(gaps, lobes, sensor.cell**2 / 6)
        allowed = dip + MISFIT * sensor.cell * (first.rate * exposure).unsqueeze(1) * (
            tail - _least_so_far(tail)
        )
    rises = (height_of(counts, RIPPLE * allowed, noise) > detector.sigmas) & (dip < counts[:, :1])
    is_peak = rises[:, 1:-1] & (counts[:, 1:-1] >= counts[:, 2:])
    peak = (counts[:, 1:-1] * is_peak).argmax(1) + 1
    tof = (pick(cells, peak) + vertex(counts, peak)[0]) * sensor.cell
    return Behind(is_peak.any(1) & first.lasts, tof, pick(counts - dip, peak) / (_IN_A_CELL * exposure))
