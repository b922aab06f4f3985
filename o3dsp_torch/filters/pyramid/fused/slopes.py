"""`wide.wide` and `slopes.sloped`."""

import torch
from torch import Tensor

from ....kernels.pyramid import slopes as kernels
from ....kernels.pyramid import wide as wide_kernels
from ....kernels.simd import LANES
from ..evidence import FEWEST_RETURNS, LARGEST, TAPS
from ..neighbours import Neighbours, rises
from ..proposals import Candidates
from ..pyramid import ROOT_FLOOR, Pyramid
from ..slopes import SLOPED, window_variance
from ..state import Sensor
from ..wide import AHEAD, BLOCK, EVEN, boxes_in
from .pyramid import clutter_rows, whole_rows
from .space import copied, reused, shared


def wide(pyramid: Pyramid, sensor: Sensor) -> tuple[Tensor, Tensor]:
    pixels, memories, boxes = len(pyramid.rows), pyramid.counts.shape[2], boxes_in(sensor.cells)
    tables = whole_rows(pyramid.counts), clutter_rows(pyramid), copied("exposure", pyramid.exposure[:, 0])
    results = reused("boxes", pixels, boxes * memories + LANES), reused("highest box", pixels, boxes)
    arguments = tables, (memories, sensor.cells, BLOCK, AHEAD), (EVEN, ROOT_FLOOR), *results
    shared(wide_kernels.wide, pixels, sensor.cells // 2, wide_kernels.work_for(boxes), *arguments)
    heights, highest = map(torch.from_numpy, results)
    return heights[:, :-LANES].unflatten(1, (boxes, memories)), highest


def sloped(
    pyramid: Pyramid, candidates: Candidates, slope: Tensor, around: Neighbours, sensor: Sensor, boxes: Tensor
) -> Tensor:
    (pixels, count), memories = candidates.place.shape, pyramid.counts.shape[2]
    tables = (
        whole_rows(pyramid.counts),
        copied("floors", pyramid.floors[..., 0]),
        clutter_rows(pyramid),
        pyramid.region.contiguous().numpy(),
        copied("background", pyramid.background[:, 0]),
        copied("exposure", pyramid.exposure[:, 0]),
    )
    own = candidates.place, candidates.absent, window_variance(slope), around.index, rises(slope, 2)
    traits = reused("sloped", pixels, count, SLOPED, LANES)
    sizes = memories, min(TAPS, sensor.cells), TAPS // 2 - 1, max(sensor.cells - TAPS, 0)
    constants = sensor.cell, ROOT_FLOOR, FEWEST_RETURNS, LARGEST
    arrays = tuple(x.contiguous().numpy() for x in own)
    rows = boxes.as_strided((pixels, boxes.stride(0)), (boxes.stride(0), 1)).numpy()
    heights = rows, boxes.shape[1], 1 / (BLOCK * sensor.cell), 0.5 - 0.5 / BLOCK
    shared(
        kernels.sloped, pixels, 100 * count, kernels.WORK, tables, arrays, sizes, constants, heights, traits
    )
    return torch.from_numpy(traits)[..., :memories].mT
