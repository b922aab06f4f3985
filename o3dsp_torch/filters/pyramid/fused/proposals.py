"""`proposals.peaks` and `proposals.gathered`."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from ....kernels.pyramid import experts, offers
from ....kernels.simd import LANES
from ..neighbours import Neighbours, rises
from ..proposals import (
    FOOT,
    GUESS,
    NEARER,
    OWN_PULL,
    OWN_SAY,
    PROPAGATED,
    REACH,
    SAY,
    STEEPEST,
    TRUST,
    Gathered,
    Opinions,
)
from ..pyramid import SIDE_TAP
from ..state import Sensor
from .space import padded, reused, shared


@lru_cache(8)
def _ramp(cells: int) -> np.ndarray:
    return np.pad((1 - NEARER) ** np.arange(cells), (0, padded(cells) - cells)).astype(np.float32)


def _peaks(votes: np.ndarray, cells: int, rows: np.ndarray, count: int) -> tuple[Tensor, Tensor]:
    says = (SAY[0] if rows.shape[1] > 1 else 1) * SAY[1] ** np.arange(rows.shape[1], dtype=np.float32)
    heights, places = np.zeros((len(rows), count), np.float32), np.zeros((len(rows), count), np.int64)
    ramp = _ramp(cells)
    shared(
        experts.peaks,
        len(rows),
        cells // 8,
        2 * len(ramp) + 3 * LANES,
        votes,
        rows,
        says,
        ramp,
        FOOT,
        heights,
        places,
    )
    return torch.from_numpy(heights), torch.from_numpy(places)


def peaks(votes: Tensor, rows: Tensor, count: int) -> tuple[Tensor, Tensor]:
    return _peaks(votes.numpy(), votes.shape[1], rows.numpy(), count)


def gathered(first: Opinions, around: Neighbours, sensor: Sensor) -> Gathered:
    pixels, own = len(first.tof), tuple(x.contiguous().numpy() for x in (*first[:-1], rises(first.slope)))
    offered = reused("offers", pixels, 2, offers.OFFERS)
    votes = reused("offered", pixels, padded(sensor.cells))
    constants = (sensor.period, sensor.cell, TRUST, STEEPEST, SIDE_TAP, GUESS, OWN_SAY, OWN_PULL)
    work = 3 * offers.OFFERS + votes.shape[1]
    shared(offers.offer, pixels, 30, work, own, around.index.numpy(), constants, offered, votes)
    height, cell = _peaks(votes, sensor.cells, around.number.numpy(), PROPAGATED)
    place, told = cell.to(height) * sensor.cell, height.new_empty(pixels, PROPAGATED, 2)
    shared(offers.settle, pixels, 10, offers.OFFERS, offered, own[1], REACH, place.numpy(), told.numpy())
    return Gathered(place, height, cell, told)
