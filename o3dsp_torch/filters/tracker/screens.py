"""Which surface comes first where a whole patch sees two, as through a net or a window."""

import torch
from torch import Tensor

from ..backends import can_peek
from ..named import replaced
from ..neighbourhood import box
from .maps import APART, MOST_OVERDUE
from .model import CAPTURE
from .readout import NOBODY, Candidates
from .state import TrackerState
from .traits import RIVALS

_SIDE, _LEAST_PIXELS = 5, 20  # of a patch; fewer than this see both surfaces at an edge
_LEAD, _OWN_LEAD = 0.5, 2.0  # standard deviations: for the patch to overrule, and for the pixel to refuse
_KEPT_RETURNS = 2.0  # with fewer, a nearer surface that came second would be lost to `nearest`


def stronger_of_two(found: Candidates, state: TrackerState) -> Candidates:
    """The read-out keeps to one surface over wide regions. The patch's returns overrule it."""
    gaps = (found.options - found.tof.unsqueeze(-3)).detach().abs()
    is_real = (found.real_logits > 0) & (state.overdue.narrow(-3, 0, RIVALS) < MOST_OVERDUE)
    both = (is_real & (gaps < 2)).any(-3, keepdim=True) & (is_real & (gaps > APART)).any(-3, keepdim=True)
    in_a_patch = both & (box(both.to(gaps), torch.add, _SIDE) > _LEAST_PIXELS - 0.5)
    if can_peek(gaps) and not in_a_patch.any():
        return found

    other = torch.where(is_real & (gaps > APART), found.real_logits, NOBODY).argmax(-3, keepdim=True)
    pair = torch.cat([gaps.argmin(-3, keepdim=True), other], -3)
    hits, trials, flank = (
        field.gather(-3, pair) for field in (state.hits, state.trials, state.before.minimum(state.after))
    )
    returns, tof = (hits - flank).clamp(min=0), found.options.gather(-3, other)
    # Both are counted over the shorter memory, and the lead is that of the farther one.
    weight, side = both * (trials.amin(-3, True) + 1) / (trials + 1), (tof - found.tof.unsqueeze(-3)).sign()
    own, rival = (returns * weight).split(1, -3)
    counts = torch.cat([side * (rival - own), (hits * weight).sum(-3, keepdim=True)], -3)
    lead, variance = box(counts.detach(), torch.add, _SIDE).split(1, -3)
    may_yield = (side < 0) | (returns.narrow(-3, 0, 1) > _KEPT_RETURNS)
    may_yield = may_yield & (own - rival < _OWN_LEAD * counts.narrow(-3, 1, 1).sqrt())
    taken = in_a_patch & may_yield & (side * lead > _LEAD * variance.sqrt())

    def theirs(values: Tensor, kept: Tensor) -> Tensor:
        return torch.where(taken.squeeze(-3), values.select(-3, -1), kept)

    swapped = found.logits.scatter(-3, pair, found.logits.gather(-3, pair.flip(-3)))
    return replaced(
        found,
        logits=torch.where(taken, swapped, found.logits),
        tof=theirs(tof, found.tof),
        std=theirs(1.15 * (hits + 0.5).sqrt() / (returns + 0.5), found.std),
        signal_logit=theirs(
            (returns / (CAPTURE * (trials + 1))).clamp(1e-3, 0.97).logit(), found.signal_logit
        ),
    )
