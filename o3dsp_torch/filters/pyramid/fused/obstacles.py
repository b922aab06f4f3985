"""`obstacles.counted`."""

import itertools
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional
from torch.utils.weak import WeakIdKeyDictionary

from ....kernels.pyramid import cfar as testing
from ....kernels.pyramid import clearance as clearing
from ....kernels.pyramid import returns as fitting
from ....kernels.pyramid.counts import Constants, Pixels
from ....kernels.simd import LANES
from .. import cfar, fit, returns, significance
from .. import clearance as plain
from ..cfar import Detection, Detector, Histograms
from ..pyramid import DIRTY, SIDE_TAP
from ..returns import Returns
from ..state import Sensor
from .space import memory_from, padded, shared

_NAMED = {"DIRTY": DIRTY, "SIDE_TAP": SIDE_TAP}
for _module in (cfar, significance, fit, returns, plain):
    _NAMED |= vars(_module)
_CONSTANTS = Constants._make([_NAMED[name.upper()] for name in Constants._fields])
_screens = WeakIdKeyDictionary()  # by a layer's allowances


def _array(values: Tensor) -> np.ndarray:
    return np.ascontiguousarray(values.numpy(force=True))


def _pixels(own: Histograms, sensor: Sensor) -> Pixels:
    counts = own.counts.detach()
    counts = counts if counts[0].is_contiguous() else counts.contiguous()
    tables = _array(own.exposure), np.resize(sensor.memories.numpy(), LANES)
    return Pixels(memory_from(counts), counts.stride(0), sensor.cells, sensor.cell, *tables)


def _screen(detector: Detector, memories: int) -> tuple[np.ndarray, np.ndarray]:
    """The kernel's `screen` and `order`."""
    known = _screens.setdefault(detector.allowances, {})
    if (key := (detector.sigmas, memories)) not in known:
        # No memory's dispersion is under a half, which bounds a significant box from below.
        least = 0.499 * (detector.sigmas * detector.allowances[2:]).square()
        least = least.masked_fill(detector.allowances[:2] >= cfar.USELESS, 1e30)
        tests = torch.stack([detector.allowances[:2], least], 1)
        screen = torch.cat([tests, tests.amin(0, keepdim=True)]).repeat_interleave(memories, 2)
        known.clear()
        known[key] = functional.pad(screen, (0, LANES), value=1e30).numpy(), cfar.order(detector).numpy()
    return known[key]


def _starts(cells: int) -> np.ndarray:
    return np.array([0, *itertools.accumulate(size + cfar.GAP for size in cfar.level_sizes(cells)[:-1])])


def _detect(own: Histograms, pixels: Pixels, detector: Detector) -> tuple[np.ndarray, ...]:
    (count, cells, memories), told = own.counts.shape, cfar.told_boxes(own, detector.sensor)
    told = own.exposure.new_zeros(1, 1) if told is None else told[..., 0]
    arrays, starts = map(_array, (detector.allowances, detector.precursor, told)), _starts(cells)
    screen, order = _screen(detector, memories)
    ends = starts + cfar.level_sizes(cells)
    tables = testing.Tables._make([*arrays, screen, order, starts, ends, detector.sigmas])
    found, at_box = np.empty((2, count), np.int64), np.zeros((2, count, LANES), np.float32)
    blocks = np.empty((count, cfar.level_sizes(cells)[-1], memories), np.float32)
    work = testing.ROWS * padded(screen.shape[2] + 2 * testing.MARGIN)
    shared(testing.detect, count, cells // 4, work, pixels, tables, _CONSTANTS, (found, at_box, blocks))
    return found[0], *at_box, found[1], blocks


def _first_returns(own: Histograms, pixels: Pixels, found: tuple[np.ndarray, ...], sensor: Sensor) -> Returns:
    count, lobes = len(own.counts), torch.stack(sensor.lobes((1, *sensor.delay.shape)), 1)
    told = own.exposure.new_zeros(1, 1) if sensor.clutter is None else sensor.clutter.flatten(0, 1)
    tables = fitting.Tables._make([*found, *map(_array, (own.bin_width, lobes, told)), _starts(sensor.cells)])
    values = np.zeros((len(Returns._fields), count), np.float32)
    shared(fitting.first_returns, count, 32, fitting.WORK, pixels, tables, _CONSTANTS, values)
    kinds: list[Any] = [*[bool] * 4, *[np.float32] * 8, bool, np.float32, np.int64, np.int64]
    return Returns._make(
        torch.from_numpy(x.astype(kind, copy=False)) for x, kind in zip(values, kinds, strict=True)
    )


def counted(own: Histograms, detector: Detector) -> tuple[Detection, Returns, Tensor]:
    pixels, sensor, memories = _pixels(own, detector.sensor), detector.sensor, own.counts.shape[2]
    box, seen, floor, vanished, blocks = detected = _detect(own, pixels, detector)
    found = _first_returns(own, pixels, detected, sensor)
    usual = _array(plain.usual_brightness(found, own.shape, detector))
    view = usual, vanished, blocks, *own.shape[1:], sensor.period, detector.zero, detector.sigmas
    near = clearing.Found._make([_array(getattr(found, name)) for name in clearing.Found._fields])
    clear = np.empty(len(usual), np.float32)
    shared(clearing.clearance, len(clear), 32, 0, pixels, clearing.View._make(view), near, _CONSTANTS, clear)
    fields = box, seen[:, :memories], floor[:, :memories], vanished, blocks
    clear *= ((own.unseen == 0) | sensor.still).numpy()
    return Detection._make(map(torch.from_numpy, fields)), found, torch.from_numpy(clear)
