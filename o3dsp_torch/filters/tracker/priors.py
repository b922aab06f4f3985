"""What is believed of scenes beyond what the read-out learnt from its small ones."""

from collections.abc import Callable
from functools import reduce

import torch
from torch import Tensor
from torch.nn import functional

from ..backends import can_peek
from ..named import replaced
from ..neighbourhood import box
from . import background, clutter, model
from .chance import Sensor
from .neighbours import part
from .readout import NOBODY, Candidates
from .state import TrackerState, blur_of, unpack
from .traits import RIVALS

_SURE = 0.9
_SHORT_PERIOD, _COARSE_BLUR = 100.0, 0.1  # pulse widths
_FLANK_REACH = background.FLANK + background.WINDOW
_RIPPLE = 1.12  # of a window's hits, as it moves over coarse bins
_REACH = 12  # pixels
_CAUTION, _IN_A_GAP, _BESIDE_AN_END, _PLAIN = 0.8, 4.7, 6.7, 3.0  # nats
# With a share s of the returns in the later flank, an exponential tail puts a range about 4 sqrt(s)
# after the peak. That is two of these standard deviations.
_BIAS_BY_TAIL, _LONGEST_TAIL = 2.0, 0.02
_MARGIN, _PER_NAT, _MOST_NATS = 12.0, 6.0, 6.0  # pulse widths that are free, and that then cost a nat


def _around(images: Tensor, join: Callable[[Tensor, Tensor], Tensor], outside: float) -> Tensor:
    """`join` over the square of 25 pixels a side about each, as five pixels and then five of those."""
    images = functional.pad(images, (_REACH,) * 4, value=outside)
    for axis in (-2, -1):
        for step in (1, 5):
            length = images.shape[axis] - 4 * step
            images = reduce(join, [images.narrow(axis, k * step, length) for k in range(5)])
    return images


def _in_a_gap(none: Tensor, state: TrackerState) -> Tensor:
    """1 in a wide region with no surface of its own, if the image's are plain to see, or it has none."""
    hits, before, after = (x.detach().narrow(-3, 0, RIVALS) for x in (state.hits, state.before, state.after))
    contrast = ((hits - 0.5 * (before + after)) / (hits + 1).sqrt()).amax(-3)
    sure = (none < 1 - _SURE).to(none)
    usual = (contrast * sure).sum((-2, -1), keepdim=True) / (sure.sum((-2, -1), keepdim=True) + 1)
    barren = model.ramp(none.mean((-2, -1), keepdim=True), 0.55, 0.15)

    # Over a long run, chance gives some candidates in the sky enough support to be half believed.
    flank = torch.maximum(before, after)
    stands_out = model.ramp(((hits - flank) / (hits + 1).sqrt()).amax(-3), 2.5, 1.5)
    watched = model.ramp(flank.amax(-3), 4.0, 6.0) * model.ramp(usual, 4.5, 1.5)
    none = torch.maximum(none, watched * (1 - stands_out) * (50 * none).clamp(max=1))
    wide = model.ramp(box(box(none, torch.add, 5) / 25, torch.maximum, 3), 0.4, 0.15)
    return wide * torch.maximum(model.ramp(usual, 3.0, 1.0), barren) * (4 * none).clamp(max=1)


def cautious(found: Candidates, state: TrackerState, period: float) -> Candidates:
    """Lower the presence where no option is believed.

    Most training pixels have a surface, so the read-out expects one even where it finds none.
    Where the background stops short, chance is least well known, and so there is more caution. So
    there is in a wide gap, which is sky more often than shadow.
    """
    none = found.log_probs().select(-3, -1).exp()
    cut = background.cut_short(state.background.unbind(-3), found.tof, period)
    caution = _CAUTION * (2 * none).clamp(max=1) + _BESIDE_AN_END * cut * (5 * none).clamp(max=1)
    caution = caution + _IN_A_GAP * _in_a_gap(none, state)
    return replaced(found, presence_logit=found.presence_logit - caution)


def allowing_for_a_tail(found: Candidates, state: TrackerState) -> Candidates:
    """A pulse that is taken for a Gaussian, but has a tail, puts all ranges late alike. Widen `std` by that.

    Over the whole image, the tail shows as more photons after the leaders than before them.
    """
    hits, before, after = (field.detach().select(-3, 0) for field in (state.hits, state.before, state.after))
    flanks = (before + after).clamp(min=0)
    returns = (hits - 0.5 * flanks).clamp(min=0)
    most = (1 + 0.1 * returns + 2 * flanks.sqrt()) * (returns > 2)  # more is another surface
    late = torch.minimum(torch.maximum(after - before, -most), most)
    excess, noise, total = (
        torch.stack([late, late * late, returns * (returns > 2)]).sum((-2, -1), keepdim=True).unbind()
    )
    tail = ((excess - 2 * noise.sqrt()) / (total + 1)).clamp(0.0, _LONGEST_TAIL)
    return replaced(found, std=(found.std**2 + _BIAS_BY_TAIL**2 * tail).sqrt())


def with_plain_peaks(found: Candidates, state: TrackerState, sensor: Sensor) -> Candidates:
    """Where the read-out doubts that there is a surface, a peak far above both its flanks is one."""
    slots, pixel, knots = unpack(state)
    slots = part(slots, 0, RIVALS)
    floor = torch.maximum(slots.before, slots.after).clamp(min=0)
    if sensor.glints is not None:
        glint = clutter.glint_at(sensor.glints, slots.centre, sensor.setting.period)
        floor = floor + clutter.glint_chance(glint, model.photon_rate(pixel)) * slots.trials
    # Fog has a crest too, but never between two flanks that are as low as an even background.
    is_level = floor < 2 * background.WINDOW_AREA / sensor.setting.period * slots.trials
    is_level = is_level & (floor < 1.2 * torch.minimum(slots.before, slots.after))
    least = torch.where(is_level, torch.minimum(3 * floor, 1.4 * floor + 10 * floor.sqrt()), 3 * floor)
    plain = (slots.hits > least + 8) & (slots.overdue < 5) & (pixel.silence < 4)
    if can_peek(floor) and not (plain.any(-3) & (found.presence_logit < 1)).any():
        return found
    # In a long run, some candidate's flanks stay empty by luck.
    shaped = background.shape_chance(knots, slots.centre, sensor.setting.period)
    plain = plain & (slots.hits > 1.5 * shaped * slots.trials + 8)
    hits, which = (slots.hits * plain).max(-3, keepdim=True)
    taken = (hits.squeeze(-3) > 0) & (found.presence_logit < 1)
    chosen = (torch.arange(RIVALS, device=which.device).view(-1, 1, 1) == which) & taken.unsqueeze(-3)
    return replaced(
        found,
        logits=torch.where(chosen, found.logits.clamp(min=_PLAIN), found.logits),
        tof=torch.where(taken, found.options.gather(-3, which).squeeze(-3), found.tof),
        std=torch.where(taken, (2 / (hits.squeeze(-3) + 1) + 0.01).sqrt(), found.std),
        presence_logit=torch.where(taken, _PLAIN, found.presence_logit),
        backing=torch.where(taken, found.backing.clamp(min=1), found.backing),
    )


def unless_featureless(found: Candidates, state: TrackerState, period: float) -> Candidates:
    """Ripples of daylight pass for peaks where an end of the period cuts a flank off, and in coarse bins.

    Where chance gives many hits, a surface there must stand above its floor, or be weak and have support.
    """
    is_coarse = blur_of(state) > _COARSE_BLUR
    is_cut = (torch.minimum(found.tof, period - found.tof) < _FLANK_REACH) | (period < _SHORT_PERIOD)
    if can_peek(is_cut) and not ((is_cut | is_coarse) & (found.presence_logit > -_PLAIN)).any():
        return found
    slots, _, knots = unpack(state)
    slots = part(slots, 0, RIVALS)
    expected = background.shape_chance(knots, slots.centre, period) * slots.trials
    flank = torch.minimum(torch.maximum(slots.before, slots.after), 3 * expected)  # more is another peak
    floor = torch.where(is_coarse.unsqueeze(-3), _RIPPLE * torch.maximum(expected, flank), 1.02 * expected)
    scores = (slots.hits - floor) / (floor + 1).sqrt()
    is_chosen = (found.options - found.tof.unsqueeze(-3)).abs() < 2
    around = box((scores * is_chosen).amax(-3), torch.add, 3) / 9
    is_backed = ((slots.support > 3) & (expected < 300)).any(-3) & ~is_coarse
    stands_out = (scores.amax(-3) > 4) | (around > 2.8) | is_backed
    most = expected.amax(-3)
    is_flat = ~stands_out & ((is_coarse & (most > 5)) | (is_cut & (most > 20)))
    return replaced(
        found,
        presence_logit=torch.where(is_flat, found.presence_logit.clamp(max=-_PLAIN), found.presence_logit),
    )


def without_spikes(found: Candidates) -> Candidates:
    """A doubtful surface is unlikely far beyond all the sure ones around: choose again there.

    Where no option is left, the range is the mean of the sure ones around, and no surface is reported.
    """
    tof, near = found.tof.unsqueeze(-3), (found.options - found.tof.unsqueeze(-3)).abs() < 3
    belief = (found.log_probs()[..., :-1, :, :].exp() * near).sum(-3, keepdim=True)
    sure = (belief > _SURE) & (found.presence_logit.unsqueeze(-3) > 0)
    ends = torch.where(sure, torch.cat([tof, -tof], -3), NOBODY)
    sums = torch.where(sure, torch.cat([tof, torch.ones_like(tof)], -3), 0.0)
    local_ends, local_sums = _around(ends, torch.maximum, NOBODY), _around(sums, torch.add, 0.0)
    # With nothing sure nearby, the whole image speaks.
    nearby = local_ends[..., :1, :, :] > NOBODY
    farthest, nearest = torch.where(nearby, local_ends, ends.amax((-2, -1), keepdim=True)).split(1, -3)
    total, count = torch.where(nearby, local_sums, sums.mean((-2, -1), keepdim=True)).split(1, -3)

    def cost(times: Tensor) -> Tensor:
        beyond = torch.maximum(times - farthest, -nearest - times)
        return ((beyond - _MARGIN) / _PER_NAT).clamp(0.0, _MOST_NATS) * (count > 0)

    costs, own_cost = cost(found.options), cost(tof)
    logits = found.logits - costs
    merit, winner = logits.max(-3, keepdim=True)
    stands = (own_cost == 0) | (near.gather(-3, winner) & (merit >= 0))
    logit, which = torch.where(costs > 0, NOBODY, logits).max(-3, keepdim=True)
    lost = (~stands & (logit < -3)).squeeze(-3)
    other = torch.where(
        lost, (total / count.clamp(min=1e-9)).squeeze(-3), found.options.gather(-3, which).squeeze(-3)
    )
    stands = stands.squeeze(-3)
    return replaced(
        found,
        logits=logits,
        tof=torch.where(stands, found.tof, other),
        std=torch.where(stands, found.std, found.std.clamp(min=1)),
        presence_logit=torch.where(lost, found.presence_logit.clamp(max=-0.2), found.presence_logit),
    )
