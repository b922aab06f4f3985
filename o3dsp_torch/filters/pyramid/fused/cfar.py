"""`cfar.detect`."""

import itertools

import numpy as np
import torch
from torch.nn import functional

from ....kernels.pyramid import cfar as kernels
from ....kernels.simd import LANES
from ..cfar import (
    CORRELATED,
    FALL,
    FLANK,
    GAP,
    GONE,
    USELESS,
    Detection,
    Detector,
    Histograms,
    anscombe,
    dispersion,
    level_sizes,
    order,
    told_boxes,
)
from ..pyramid import DIRTY
from .space import memory_from, padded, shared


def detect(own: Histograms, detector: Detector) -> Detection:
    pixels, cells, memories = own.counts.shape
    counts = own.counts.detach()
    counts = counts if counts[0].is_contiguous() else counts.contiguous()
    sizes, told = level_sizes(cells), told_boxes(own, detector.sensor)
    starts = np.array([0, *itertools.accumulate(size + GAP for size in sizes[:-1])])

    # No memory's dispersion is under a half, which bounds a significant box from below.
    least = 0.499 * (detector.sigmas * detector.allowances[2:]).square()
    least = least.masked_fill(detector.allowances[:2] >= USELESS, 1e30)
    screen = torch.cat([detector.allowances[:2], least]).repeat_interleave(memories, 1)
    tensors = (
        own.exposure,
        (spread := dispersion(own.exposure, detector.sensor.memories)).sqrt(),
        anscombe(spread),
        detector.allowances,
        detector.precursor,
        torch.zeros(1, 1) if told is None else told.squeeze(2),
        functional.pad(screen, (0, LANES), value=1e30),
        order(detector),
    )
    tables = kernels.Tables._make([*(x.detach().contiguous().numpy() for x in tensors), starts])
    constants = kernels.Constants(cells, FLANK, detector.sigmas, DIRTY, FALL, USELESS, CORRELATED, GONE)
    found, at_box = np.empty((pixels, 2), np.int64), np.zeros((pixels, 2, memories), np.float32)
    blocks = np.empty((pixels, sizes[-1] * memories), np.float32)
    work = kernels.ROWS * padded(screen.shape[1] + 2 * kernels.MARGIN)
    arguments = memory_from(counts), counts.stride(0), tables, constants, (found, at_box, blocks)
    shared(kernels.detect, pixels, cells // 2, work, *arguments)
    (box, vanished), (seen, floor) = (torch.from_numpy(x).unbind(1) for x in (found, at_box))
    return Detection(box, seen, floor, vanished, torch.from_numpy(blocks).view(pixels, -1, memories))
