"""`slopes.sloped`."""

import torch
from torch import Tensor

from ....kernels.pyramid import slopes as kernels
from ....kernels.simd import LANES
from ..evidence import FEWEST_RETURNS, LARGEST, TAPS
from ..neighbours import Neighbours, rises
from ..proposals import Candidates
from ..pyramid import ROOT_FLOOR, Pyramid
from ..slopes import SLOPED, window_variance
from ..state import Sensor
from .pyramid import whole_rows
from .space import copied, fresh, reused, shared


def sloped(
    pyramid: Pyramid, candidates: Candidates, slope: Tensor, around: Neighbours, sensor: Sensor
) -> Tensor:
    (pixels, count), memories = candidates.place.shape, pyramid.counts.shape[2]
    tables = (
        whole_rows(pyramid.counts),
        copied("floors", pyramid.floors[..., 0]),
        fresh(0, 1) if pyramid.clutter is None else copied("clutter", pyramid.clutter.squeeze(2)),
        pyramid.region.contiguous().numpy(),
        copied("background", pyramid.background[:, 0]),
        copied("exposure", pyramid.exposure[:, 0]),
    )
    own = candidates.place, candidates.absent, window_variance(slope), around.index, rises(slope, 2)
    traits = reused("sloped", pixels, count, SLOPED, LANES)
    sizes = memories, min(TAPS, sensor.cells), TAPS // 2 - 1, max(sensor.cells - TAPS, 0)
    constants = sensor.cell, ROOT_FLOOR, FEWEST_RETURNS, LARGEST
    arrays = tuple(x.contiguous().numpy() for x in own)
    shared(kernels.sloped, pixels, 100 * count, kernels.WORK, tables, arrays, sizes, constants, traits)
    return torch.from_numpy(traits)[..., :memories].mT
