"""A loss term that keeps a pyramid's maps right while a task trains through it."""

import copy

import torch
from torch import Tensor, nn
from torch.nn import functional

from .layer import PyramidFilter
from .readout import SAME
from .state import PyramidState


def _between_chances(logits: Tensor, wanted: Tensor) -> Tensor:
    """The Kullback-Leibler divergence of one yes-or-no belief from another."""
    entropy = functional.binary_cross_entropy_with_logits(wanted, wanted.sigmoid())
    return functional.binary_cross_entropy_with_logits(logits, wanted.sigmoid()) - entropy


def _between_normals(mean: Tensor, std: Tensor, wanted: Tensor, wanted_std: Tensor) -> Tensor:
    """As that divergence is near 0, but with tails that one pixel cannot dominate."""
    return 0.5 * ((mean - wanted) / wanted_std).square().log1p() + (std / wanted_std).log().square().log1p()


class RangeAnchor(nn.Module):
    """How far `layer` has drifted from the weights that it had when this was built. Add it to your loss.

    It needs no truth: a frozen copy reads the same state, and the term compares the two filters' beliefs
    in each candidate, in surfaces and in free space, and their ranges and velocities. It is 0 at first.

    >>> layer = PyramidFilter(200.0, 1.0, learnable=True)
    >>> anchor, state = RangeAnchor(layer), layer.advance(50 + torch.randn(20, 8, 8))
    >>> bool(anchor(layer, state) < 1e-3)
    True
    """

    def __init__(self, layer: PyramidFilter) -> None:
        super().__init__()
        if not isinstance(layer, PyramidFilter):
            raise TypeError(f"layer must be a PyramidFilter, got {type(layer).__name__}")
        self.original = copy.deepcopy(layer.readout).requires_grad_(False)

    def forward(self, layer: PyramidFilter, state: PyramidState) -> Tensor:
        if any(weight.requires_grad for weight in layer.readout.first.parameters()):
            raise ValueError(
                "both must propose the same candidates; call layer.readout.first.requires_grad_(False)"
            )
        state = layer.check_state(state).detach()
        with torch.no_grad():
            _, then, before, _ = layer.read(state, layer.sensor(state), self.original)
        _, now, scores, _ = layer.read(state, layer.sensor(state))
        ours, theirs = (x.logits.log_softmax(1) for x in (scores, before))
        choice = functional.kl_div(ours, theirs, reduction="batchmean", log_target=True)
        beliefs = _between_chances(scores.real, before.real) + _between_chances(scores.free, before.free)
        rough = (theirs[:, :-2].exp() * (scores.tof - before.tof).square().log1p()).sum(1).mean()
        tof = _between_normals(now.tof[:, 0], now.std[:, 0], then.tof[:, 0], then.std[:, 0])
        velocity = _between_normals(now.velocity, now.velocity_std, then.velocity, then.velocity_std)[:, 0]
        same = ((now.tof - then.tof)[:, 0].abs() < SAME) * then.presence[:, 0]
        return choice + beliefs + rough + (same * (0.3 * tof + 0.1 * velocity)).mean()
