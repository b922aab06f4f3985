"""States between the two updates, which count the same things over different times."""

import torch
from torch import Tensor

from ...backends import can_peek
from ...named import replaced
from ...neighbourhood import shifted
from .. import background, model
from ..model import Setting
from ..state import NO_FRAME, VACANT, TrackerState, fresh_state, unpack
from .step import CORNERS, SIDES, closeness, coast, forgetting, usual_count
from .tuning import TUNING

FIELDS = TrackerState._fields[:10]
UPDATED = (*FIELDS, "silence", "background")  # by its step


def completed(state: TrackerState, period: float) -> TrackerState:
    """With the counts that only today's update keeps, as an even background would leave them."""
    flank = state.trials * (background.WINDOW_AREA / period)
    return replaced(state, latest_hits=0.2 * state.recent_hits, before=flank, after=flank.clone())


def migrated(fields: tuple[Tensor, ...], period: float) -> TrackerState:
    """The state with these ten fields, and the even background that version 1 assumed."""
    old = dict(zip(FIELDS, fields, strict=True))
    ambient = (old["photons"] - old["hits"].sum(-3)).clamp(min=0).unsqueeze(-3)
    even = torch.cat([share * ambient for share in background.KNOT_SHARES], -3)
    return completed(replaced(fresh_state(old["photons"]), **old, background=even), period)


def is_todays(state: TrackerState) -> Tensor:
    """(..., 1, H, W): where today's update made a settled state. Only that makes `unrest` positive."""
    return (state.unrest > 0).unsqueeze(-3)


def choose_pixels(condition: Tensor, first: TrackerState, second: TrackerState) -> TrackerState:
    """`first` where `condition` (..., 1, H, W) holds."""
    flat, fields = condition.squeeze(-3), zip(first, second, strict=True)
    return TrackerState(*[torch.where(flat if a.ndim == flat.ndim else condition, a, b) for a, b in fields])


def coasted(state: TrackerState, frames: int, setting: Setting, todays: TrackerState) -> TrackerState:
    """After a gap of `frames`. `todays` is what that update made of it."""
    own = completed(coast(state, frames, setting.motion, TUNING), setting.period)
    return choose_pixels(is_todays(state), todays, own)


def _remembered(kept: Tensor, frames: Tensor) -> Tensor:
    """What is left of so many frames, if each leaves `kept` of those before."""
    kept = kept.clamp(max=1 - 1e-6)
    return (1 - kept**frames) / (1 - kept)


def _votes(centre: Tensor, returns: Tensor, hits: Tensor) -> Tensor:
    """What a frame adds to the support, from the `returns` a frame of all candidates around."""
    votes = returns * (1 + TUNING.boost * hits.clamp(max=TUNING.most_boost))
    for offsets, weight in ((SIDES, TUNING.side_weight), (CORNERS, TUNING.corner_weight)):
        for theirs, light in zip(
            shifted(centre, offsets, VACANT), shifted(returns, offsets, 0.0), strict=True
        ):
            near = closeness(theirs.unsqueeze(-4) - centre.unsqueeze(-3), TUNING.moving_window)
            votes = votes + weight * (near * light.unsqueeze(-4)).sum(-3)
    return votes


def recounted(state: TrackerState, setting: Setting) -> TrackerState:
    """A settled state as version 1 would have counted the same photons, on average.

    Today's update keeps hits for longer and support for far less, which that network would take for a
    faint surface. A histogram stands for as many frames as it has photons.
    """
    todays = is_todays(state)
    if can_peek(todays) and not todays.any():
        return state
    slots, pixel, knots = unpack(state)
    dealt = model.photon_rate(pixel).clamp(min=1)
    rate, age = model.photon_rate(pixel) / dealt + 1e-9, pixel.exposure * dealt
    usual = (usual_count(rate) * age).squeeze(-3)
    rates = forgetting(usual, age.squeeze(-3), setting.motion / dealt, TUNING)
    lived, newest = slots.trials / rate, torch.minimum(pixel.recent_photons, slots.trials)

    def hits_among(photons: Tensor) -> Tensor:
        """The pixel's latest so many."""
        way = ((photons - newest) / (slots.trials - newest + 1e-6)).clamp(0, 1)
        hits = torch.lerp(torch.minimum(slots.recent_hits, slots.hits), slots.hits, way)
        return hits * (photons / (newest + 1e-6)).clamp(max=1)

    exposure, trials = _remembered(rates.slow, age), rate * _remembered(rates.slow, lived)
    hits, chance = hits_among(trials), background.shape_chance(knots, slots.centre, setting.period)
    returns = rate * model.returns(slots, chance) / (slots.trials + 1)
    support = _votes(slots.centre, returns, hits) * _remembered(rates.fade, lived)
    none = torch.zeros_like(state.photons)
    counted = replaced(
        state,
        velocity=slots.velocity / dealt,
        support=torch.maximum(support, slots.support * (1 - 0.7 * rates.unrest)),
        hits=hits,
        recent_hits=hits_among(rate * _remembered(rates.fast, lived)),
        offset=slots.offset * hits / (slots.hits + 1e-6),
        trials=trials,
        photons=(rate * exposure).squeeze(-3),
        recent_photons=(rate * _remembered(rates.fast, age)).squeeze(-3),
        exposure=exposure.squeeze(-3),
        overdue=torch.zeros_like(hits),
        unrest=none,
        trend=none,
        background=state.background * exposure / (age + 1e-6),
        pending=torch.full_like(state.pending, NO_FRAME),
    )
    return choose_pixels(todays, completed(counted, setting.period), state)
