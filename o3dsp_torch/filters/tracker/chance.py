"""The chance of `background` and `clutter` on tensors, with all the knots and peaks taken at once."""

from typing import NamedTuple

import torch
from torch import Tensor

from . import background, clutter, model
from .background import FLANK, KNOT_SHARES, Peaks
from .model import Setting, Tuning
from .state import KNOTS, Candidate


class Sensor(NamedTuple):
    setting: Setting
    tuning: Tuning
    glints: Tensor | None  # a `clutter.table`


def peaks_of(slots: Candidate) -> Peaks:
    """Each field has an axis for the slots."""
    return Peaks(slots.centre + model.own_shift(slots), background.peak_share(slots))


def shape_chance(counts: Tensor, time: Tensor, period: float) -> Tensor:
    """At `time` (..., K, H, W), from the background's `counts` (..., K or 1, KNOTS, H, W)."""
    knots = torch.arange(KNOTS, dtype=time.dtype, device=time.device).view(-1, 1, 1)
    shares = (
        (knots * KNOT_SHARES[1]).clamp(min=KNOT_SHARES[0]).masked_fill(knots == KNOTS - 1, KNOT_SHARES[-1])
    )
    tents = background.tent(background.knot_position(time, period).unsqueeze(-3), knots)
    return background.chance_at(
        background.relative((tents * (counts / shares)).sum(-3), counts.sum(-3)), period
    )


def cleared_flanks(slots: Candidate, time: Tensor, peaks: Peaks) -> tuple[Tensor, ...]:
    middles, flanks = torch.stack([time - FLANK, time + FLANK]), torch.stack([slots.before, slots.after])
    gaps = peaks.places.unsqueeze(-4) - middles.unsqueeze(-3)
    spilt = background.spill(gaps, peaks.shares.unsqueeze(-4)).amax(-3)
    return background.cleared(flanks, spilt, slots.trials, flanks.amin(0)).unbind()


def local_chance(slots: Candidate, time: Tensor, shaped: Tensor, peaks: Peaks, period: float) -> Tensor:
    before, after = cleared_flanks(slots, time, peaks)
    return background.by_flanks(shaped, before, after, slots.trials, time, period)


def chance_of(
    slots: Candidate, counts: Tensor, peaks: Peaks, time: Tensor, rate: Tensor, sensor: Sensor
) -> Tensor:
    """The hit that a photon gives each candidate if it is no surface."""
    period = sensor.setting.period
    chance = local_chance(slots, time, shape_chance(counts, time, period), peaks, period)
    if sensor.glints is None:
        return chance
    return chance + clutter.glint_chance(clutter.glint_at(sensor.glints, time, period), rate)
