"""The tracker's read-out: a small network that picks one candidate in each pixel and polishes it.

It sees only unit-free features and differences of range, so it serves any period and any range.

1. Debate: each candidate hears from the candidates at about its own range in pixels nearby.
2. Choose: the best one wins outright, so no point falls between two surfaces. A pixel with no
   credible candidate borrows a neighbour's.
3. Polish: the winners are smoothed along the directions in which the surface is flat.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..base import Estimate
from ..neighbourhood import Offsets, shifted
from .step import WINDOW_AREA, TrackerState, Tuning, usual_count

RIVALS = 3  # slots that take part; the last is a nursery
FEATURES, WIDTH, MESSAGES, BIDS = 18, 12, 3, 3
DEBATES = ((1, 3.5), (2, 4.0), (4, 5.0), (1, 3.5))  # distance in pixels, and tolerance in range
BORROWS = (1, 2, 4)
# How far each polish smooths, and from how far it hears gossip. Wider smoothing lowers the error on
# flat walls, but leaves one that is mostly bias, for which no honest `std` can be given.
POLISHES = ((1, 2), (2, 4), (1, 7))
HANDED_ON = (0, 2, 5, 9, 11, 16)  # the winner's features that the polish sees afresh
_AXES = ((0, 1), (1, 0), (1, 1), (1, -1))
_FAR = -1e4


class Candidates(NamedTuple):
    """The read-out's result, in pulse widths."""

    options: Tensor  # (..., RIVALS, H, W): times of flight to choose from
    logits: Tensor  # their scores; "none of them" scores 0
    tof: Tensor  # (..., H, W)
    std: Tensor  # given that the choice was right
    signal_logit: Tensor
    presence_logit: Tensor

    def log_probs(self) -> Tensor:
        """(..., RIVALS + 1, H, W), with "none of them" last."""
        return torch.cat([self.logits, torch.zeros_like(self.logits[..., :1, :, :])], -3).log_softmax(-3)


def choose(candidates: Candidates, period: Tensor | float) -> Estimate:
    """The estimate in pulse widths. Where the choice is in doubt, `std` widens to take in the rivals."""
    probs, gaps = candidates.log_probs().exp(), candidates.options - candidates.tof.unsqueeze(-3)
    rivals, none = probs[..., :-1, :, :] * (gaps.abs() > 3), probs[..., -1, :, :]
    spread = (rivals * gaps**2).sum(-3) + none * (period * period / 12)
    alarm = ((rivals.sum(-3) + none - 0.1) / 0.3).clamp(0, 1)
    std = (candidates.std**2 + alarm**4 * spread).sqrt().clamp(max=period)
    tof = candidates.tof.clamp(min=0).clamp(max=period)
    return Estimate(tof, std, candidates.signal_logit.sigmoid(), candidates.presence_logit.sigmoid())


def _around(distance: int) -> Offsets:
    """The four axes one way, then the other."""
    return tuple(
        (sign * distance * row, sign * distance * column) for sign in (1, -1) for row, column in _AXES
    )


def _squash(x: Tensor) -> Tensor:
    """Like a sigmoid, at the cost of one division."""
    return 0.5 + 0.5 * x / (1 + x.abs())


def _size(count: Tensor) -> Tensor:
    return 0.35 * (1 + count).log2()


def _apply(layer: nn.Module, *inputs: Tensor) -> Tensor:
    """A linear layer over the channels of (..., C, H, W)."""
    assert isinstance(layer, nn.Linear)
    x = torch.cat(inputs, -3) if inputs[1:] else inputs[0]
    flat = x.flatten(-2).reshape(-1, x.shape[-3], x.shape[-2] * x.shape[-1])
    result = torch.baddbmm(layer.bias.to(x)[:, None], layer.weight.to(x).expand(len(flat), -1, -1), flat)
    return result.reshape(*x.shape[:-3], layer.out_features, *x.shape[-2:])


def features(
    state: TrackerState, period: Tensor, motion: Tensor, tuning: Tuning
) -> tuple[Tensor, Tensor, Tensor]:
    """(..., RIVALS, FEATURES, H, W), then each candidate's own shift and recent travel."""
    centre, velocity, support, hits, recent_hits, offset, trials = (
        field[..., :RIVALS, :, :] for field in state[:7]
    )
    pixel_fields = (*state[7:], usual_count(state.photons), WINDOW_AREA * tuning.own_window / period, motion)
    count, recent_count, exposure, usual, chance, motion = (field.unsqueeze(-3) for field in pixel_fields)
    expected, recent_expected = chance * trials, chance * recent_count
    excess = (hits - expected) * (expected + 0.5 * hits + 0.5).rsqrt()
    recent_excess = (recent_hits - recent_expected) * (recent_expected + 0.5 * recent_hits + 0.5).rsqrt()
    shift, travel = offset / (hits + 1), velocity * exposure
    bounded_travel = travel / (4 + travel.abs())
    planes = [
        _size(hits), _size(4 * recent_hits), _size(support), _size(trials), _size(4 * expected),
        2 * hits / (trials + 1), 2 * recent_hits / (recent_count + 0.5),
        2 * excess / (excess.abs() + 3), recent_excess / (recent_excess.abs() + 1),
        shift.abs(), support / (support.amax(-3, keepdim=True) + 1), _size(2 * travel.abs()),
        _size(count), _size(recent_count), _size(usual), 0.3 * chance.log2() + 2,
        (motion * exposure / tuning.memory_pixels).clamp(max=1), 2 * shift * bounded_travel,
    ]  # fmt: skip
    return torch.stack([plane.expand_as(centre) for plane in planes], -3), shift, bounded_travel


def _messages(centre: Tensor, speech: Tensor, distance: int, tolerance: float) -> Tensor:
    """(..., RIVALS, 4 MESSAGES, H, W): along each axis, what the candidates at a like range say."""
    offsets, heard = _around(distance), []
    for theirs, said in zip(shifted(centre, offsets, _FAR), shifted(speech, offsets, 0.0), strict=True):
        likeness = (1 - (theirs.unsqueeze(-4) - centre.unsqueeze(-3)) ** 2 * (1 / tolerance**2)).clamp(min=0)
        heard.append((likeness.unsqueeze(-3) * said.unsqueeze(-5)).sum(-4))
    return 0.5 * torch.cat([heard[axis] + heard[axis + 4] for axis in range(4)], -3)


def _borrow(tof: Tensor, merit: Tensor, distance: int) -> tuple[Tensor, Tensor]:
    """Where "none of them" won, take the range of the most credible neighbour. All are (..., 1, H, W)."""
    best, which = torch.cat(shifted(merit, _around(distance), _FAR), -3).max(-3, keepdim=True)
    borrows = (merit < 0) & (best >= 0)
    theirs = torch.cat(shifted(tof, _around(distance), 0.0), -3).gather(-3, which)
    return torch.where(borrows, theirs, tof), torch.where(borrows, 0.0, merit)


def _polish(
    tof: Tensor, hidden: Tensor, distance: int, reach: int, mix: nn.Module, gate: nn.Module
) -> tuple[Tensor, Tensor]:
    """Move towards the midpoints of opposite neighbours, which is exact on a slope, or towards near ones."""
    weight = hidden[..., :1, :, :] / (1 + hidden[..., :1, :, :]) + 0.02
    rises, weights, gossip = (
        torch.cat(shifted(image, _around(far), 0.0), -3)
        for image, far in ((tof, distance), (weight, distance), (hidden[..., 1:2, :, :], reach))
    )
    rises = rises - tof
    (ahead, behind), (weight_ahead, weight_behind) = rises.split(4, -3), weights.split(4, -3)
    bend, slope = 0.5 * (ahead + behind), (ahead - behind).abs()
    pairs = (1 - bend**2 / 36).clamp(min=0) ** 2 * (
        2 * weight_ahead * weight_behind / (weight_ahead + weight_behind + 1e-3)
    )
    near = 0.25 * (1 - rises**2 / 9).clamp(min=0) * weights
    mass = torch.cat([pairs, near.sum(-3, keepdim=True)], -3)
    pull = torch.cat([pairs * bend, (near * rises).sum(-3, keepdim=True)], -3)
    hidden = (
        hidden + _apply(mix, hidden, mass, pull.abs(), slope / (slope + 4), gossip.mean(-3, keepdim=True))
    ).relu()
    gates = 4 * _squash(_apply(gate, hidden)) ** 2
    return tof + (gates * pull).sum(-3, keepdim=True) / (
        (gates * mass).sum(-3, keepdim=True) + weight
    ), hidden


class Readout(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.encode = nn.Linear(FEATURES, WIDTH)
        self.debate = nn.ModuleList(nn.Linear(WIDTH + 4 * MESSAGES + BIDS, WIDTH) for _ in DEBATES)
        self.score = nn.Linear(WIDTH, 1)
        self.enter = nn.Linear(WIDTH + len(HANDED_ON) + 1, WIDTH)
        self.place = nn.Linear(WIDTH, 2)
        self.polish = nn.ModuleList(nn.Linear(WIDTH + 15, WIDTH) for _ in POLISHES)
        self.gate = nn.ModuleList(nn.Linear(WIDTH, 5) for _ in POLISHES)
        self.reflect = nn.Linear(WIDTH + len(HANDED_ON) + 1, WIDTH)
        self.conclude = nn.Linear(WIDTH, 3)

    def layers(self) -> list[Any]:
        """In the order of use."""
        polishes = [layer for pair in zip(self.polish, self.gate, strict=True) for layer in pair]
        return [
            self.encode,
            *self.debate,
            self.score,
            self.enter,
            self.place,
            *polishes,
            self.reflect,
            self.conclude,
        ]

    def forward(self, state: TrackerState, period: Tensor, motion: Tensor) -> Candidates:
        """`period` (in pulse widths) and `motion` broadcast against (..., H, W) and have at least two
        axes.
        """
        with torch.autocast(state.centre.device.type, enabled=False):
            return self._read(state, *features(state, period, motion, Tuning()))

    def _read(self, state: TrackerState, traits: Tensor, shift: Tensor, travel: Tensor) -> Candidates:
        centre, hidden = state.centre[..., :RIVALS, :, :], _apply(self.encode, traits).relu()
        for (distance, tolerance), layer in zip(DEBATES, self.debate, strict=True):
            heard = _messages(centre, hidden[..., :MESSAGES, :, :], distance, tolerance)
            bids = hidden[..., -BIDS:, :, :]
            hidden = (
                hidden + _apply(layer, hidden, heard, bids.amax(-4, keepdim=True).expand_as(bids))
            ).relu()
        logits = 3 * _apply(self.score, hidden).squeeze(-3)

        merit, winner = logits.max(-3, keepdim=True)
        planes = [traits[..., k, :, :] for k in HANDED_ON] + [centre, shift, travel]
        carried = torch.cat([hidden, torch.stack(planes, -3)], -3)
        carried = carried.gather(-4, winner.unsqueeze(-3).expand_as(carried[..., :1, :, :, :])).squeeze(-4)
        known, tof, own_shift, own_travel = carried.split([WIDTH + len(HANDED_ON), 1, 1, 1], -3)
        known = torch.cat([known, _squash(merit / 3)], -3)
        hidden = _apply(self.enter, known).relu()
        trust, lead = _squash(_apply(self.place, hidden)).split(1, -3)
        tof = tof + 2 * trust * own_shift + (4 * lead - 2) * own_travel
        for distance in BORROWS:
            tof, merit = _borrow(tof, merit, distance)
        for distances, mix, gate in zip(POLISHES, self.polish, self.gate, strict=True):
            tof, hidden = _polish(tof, hidden, *distances, mix, gate)
        hidden = (hidden + _apply(self.reflect, hidden, known[..., WIDTH:, :, :])).relu()
        spread, signal, presence = _apply(self.conclude, hidden).unbind(-3)
        std = 0.01 + (spread - 1).clamp(max=3).exp()
        return Candidates(centre + 0.5 * shift, logits, tof.squeeze(-3), std, signal, 3 * presence + 1)
