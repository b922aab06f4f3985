"""What the tracker remembers: 64 numbers a pixel. Times are in pulse widths, and all counts fade."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..base import fields_detached, fields_to
from .elementwise import Value

SLOTS = 4
ROUND = 8  # frames that are weighed together
KNOTS = 7  # of the background's shape
VACANT = -100.0  # where an unused slot waits: out of every photon's reach
NO_PHOTON, NO_FRAME = -1.0, -2.0  # in `pending`; a histogram or a gap leaves NO_FRAME less its `blur` there

_OF_VERSION_2: Tensor = None  # type: ignore[assignment]  # a layer fills these in for a state of version 1


class Candidate(NamedTuple):
    """A surface that a pixel may be seeing."""

    centre: Value  # its time of flight, as the 3x3 pixels around place it
    velocity: Value  # the change of that in a frame
    support: Value  # their photons near it, less those that chance would give
    hits: Value  # the pixel's own photons near it, since it last changed
    recent_hits: Value  # the same, over the last few returns
    latest_hits: Value  # and over less than one
    offset: Value  # the sum of the hits' distances from the centre
    trials: Value  # all the pixel's photons, over the same time as `hits`
    before: Value  # those of them in the flank before it
    after: Value  # and in the flank after it
    overdue: Value  # the evidence that it has left, in nats


class Pixel(NamedTuple):
    photons: Value
    exposure: Value  # the frames in which they came
    recent_photons: Value  # over the same time as `recent_hits`
    silence: Value  # photons that were due since the last one came
    unrest: Value  # the share of its memory that a frame costs
    trend: Value  # how steadily photons have pulled the leader one way, in standard deviations


class TrackerState(NamedTuple):
    """256 bytes a pixel in float32: the fields of `Candidate` and `Pixel`, and two more."""

    centre: Tensor  # (..., 4, H, W), like every field of a candidate; the strongest comes first
    velocity: Tensor
    support: Tensor
    hits: Tensor
    recent_hits: Tensor
    offset: Tensor
    trials: Tensor
    photons: Tensor  # (..., H, W), like every field of a pixel
    recent_photons: Tensor
    exposure: Tensor
    latest_hits: Tensor = _OF_VERSION_2
    before: Tensor = _OF_VERSION_2
    after: Tensor = _OF_VERSION_2
    overdue: Tensor = _OF_VERSION_2
    silence: Tensor = _OF_VERSION_2
    unrest: Tensor = _OF_VERSION_2
    trend: Tensor = _OF_VERSION_2
    background: Tensor = _OF_VERSION_2  # (..., 7, H, W): the part of `photons` that no surface explains
    pending: Tensor = _OF_VERSION_2  # (..., 7, H, W): the frames of an unfinished round, newest last

    def to(self, *args: Any, **kwargs: Any) -> "TrackerState":
        return fields_to(self, *args, **kwargs)

    def detach(self) -> "TrackerState":
        return fields_detached(self)


AXES = tuple(
    (SLOTS,) if name in Candidate._fields else {"background": (KNOTS,), "pending": (ROUND - 1,)}.get(name, ())
    for name in TrackerState._fields
)


def fresh_state(frame: Tensor) -> TrackerState:
    start = {"centre": VACANT, "pending": NO_FRAME}
    return TrackerState(
        *(
            frame.new_full((*frame.shape[:-2], *axes, *frame.shape[-2:]), start.get(name, 0.0))
            for name, axes in zip(TrackerState._fields, AXES, strict=True)
        )
    )


def unpack(state: TrackerState) -> tuple[Candidate, Pixel, tuple[Tensor, ...]]:
    """The candidates, the pixel and the background's knots. All have an axis for the slots."""
    return (
        Candidate(*[getattr(state, name) for name in Candidate._fields]),
        Pixel(*[getattr(state, name).unsqueeze(-3) for name in Pixel._fields]),
        state.background.split(1, -3),
    )


def pack(slots: Candidate, pixel: Pixel, background: Tensor, pending: Tensor) -> TrackerState:
    own = {name: field.squeeze(-3) for name, field in zip(Pixel._fields, pixel, strict=True)}
    named = dict(zip(Candidate._fields, slots, strict=True))
    return TrackerState(**named, **own, background=background, pending=pending)


def frames_pending(pending: Tensor) -> Tensor:
    """How many frames of a round each sequence has had, as (..., 1, 1, 1). Pixels that were reset follow."""
    arrived = pending.amax((-2, -1), keepdim=True) > (NO_PHOTON + NO_FRAME) / 2
    return arrived.to(pending.dtype).sum(-3, keepdim=True)


def blur_of(state: TrackerState) -> Tensor:
    """The doubt of each pixel's range that no photons remove, in a settled state."""
    return (NO_FRAME - state.pending.select(-3, 0)).clamp(min=0)


def choose_state(condition: Tensor, first: TrackerState, second: TrackerState) -> TrackerState:
    """`first` in the sequences where `condition` (..., 1, 1, 1) holds."""
    flat = condition.squeeze(-3)
    fields = zip(AXES, first, second, strict=True)
    return TrackerState(*[torch.where(condition if axes else flat, a, b) for axes, a, b in fields])
