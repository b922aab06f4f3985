"""`evidence.summed`."""

import numpy as np
import torch
from torch import Tensor

from ....kernels.pyramid import evidence as kernels
from ....kernels.simd import LANES
from ..evidence import (
    BRIEF,
    FINE_WINDOW,
    FLANK,
    LARGEST,
    SLOPED_HEIGHTS,
    TAPS,
    TRAITS,
    WINDOW,
    Measures,
    Sums,
    echoes,
    first_tap,
    spread_of,
)
from ..light import Light
from ..proposals import Candidates
from ..pyramid import ROOT_FLOOR, SCALES, Pyramid
from ..state import Sensor
from .pyramid import clutter_rows, whole_rows
from .space import copied, fresh, reused, shared


def _rows_of(traits: Tensor) -> np.ndarray:
    """The array behind those that the twin of `sloped` gave."""
    pixels, count, _, kinds = traits.shape
    return traits.as_strided((pixels * count, kinds, LANES), (kinds * LANES, LANES, 1)).numpy()


def summed(
    pyramid: Pyramid,
    light: Light,
    candidates: Candidates,
    sensor: Sensor,
    brief: bool,
    more: Tensor | None = None,
) -> Sums:
    (pixels, count), memories = candidates.place.shape, light.novelty.shape[1]
    facts = (
        copied("each scale", pyramid.totals),
        copied("overlap", light.overlap),
        copied("light", light.traits),
    )
    clutter = clutter_rows(pyramid)
    tails = (
        echoes(candidates, pyramid.shape, sensor)
        if sensor.pulse.shape[1] > 1
        else torch.empty(0, count, count, dtype=torch.float32)
    )
    kinds, step = BRIEF if brief else TRAITS, max(memories, 2)
    length = kernels.TRAITS + kinds if brief else kernels.RECORD
    shape = pixels, count, (length - 1) * step + LANES
    # A backward pass needs them later.
    records = fresh(*shape) if torch.is_grad_enabled() else reused(f"records {brief}", *shape)
    start, spread = first_tap(candidates.place, sensor), spread_of(pyramid.bin_width, sensor)
    shared(
        kernels.summed,
        pixels,
        100 * count,
        kernels.work_for(count),
        (whole_rows(pyramid.counts), copied("floors", pyramid.floors.flatten(1)), clutter),
        torch.cat([pyramid.rows, pyramid.region.unsqueeze(1)], 1).numpy(),
        facts,
        tuple(x.contiguous().numpy() for x in (candidates.place, candidates.absent, start, spread, tails)),
        fresh(0, 0, LANES) if more is None else _rows_of(more),
        SLOPED_HEIGHTS,
        records,
        (memories, min(TAPS, sensor.cells), kinds, length),
        (sensor.cell, WINDOW, FLANK, LARGEST, FINE_WINDOW, ROOT_FLOOR),
    )
    record = torch.from_numpy(records)[..., : length * step].unflatten(2, (length, step))
    rows = record[..., :memories]
    traits = rows[:, :, kernels.TRAITS :][:, :, : kinds + (0 if more is None else more.shape[3])].mT
    each = rows[:, :, kernels.MEASURES : kernels.HIGHEST]
    return Sums(
        traits,
        record[:, :, 0, :2],
        None if pyramid.clutter is None else rows[:, :, 1, 0],
        None if sensor.pulses is None else rows[:, :, 2],
        None if brief else Measures._make([*each.split(SCALES, 2), rows[:, :, kernels.HIGHEST, 0]]),
    )
