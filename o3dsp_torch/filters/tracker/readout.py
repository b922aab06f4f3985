"""The tracker's read-out: a small network that picks one candidate in each pixel and polishes it.

1. Debate: each candidate hears from the candidates at about its own range in pixels nearby.
2. Choose: the best one wins outright, so no point falls between two surfaces. A pixel with no
   credible candidate borrows a neighbour's.
3. Polish: the winners are smoothed along the directions in which the surface is flat.
4. Bound: plain counts cap the presence and floor the `std`, whatever the weights say.

Within this file, channels are the first axis and the rivals the second.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..backends import full_precision
from ..base import Estimate
from ..neighbourhood import gather, shifted
from . import polish
from .evidence import AXES, Evidence, around, evidence
from .traits import TRAITS, Position, likeness, same_tone

WIDTH, BIDS = 24, 4
PLAIN, TONED = 3, 2  # values that a candidate tells all pixels, and those of its own brightness
MESSAGES = PLAIN + TONED
HEARD = len(AXES) * MESSAGES + BIDS
# Each is a distance in pixels, and a tolerance in range.
DEBATES = ((1, 3.5), (2, 4.0), (4, 5.0), (9, 30.0), (2, 4.0), (1, 3.5))
BORROWS = (1, 2, 4, 8, 16)
POLISHES = ((1, 2), (2, 4), (3, 7), (1, 3))  # how far each smooths, and from how far it hears gossip
GOSSIP = 2
SEEN = 2 * polish.PULLS + len(AXES) + GOSSIP + 2  # what a polish is shown
OUTSHONE = 3.0  # a bright histogram's counts settle its strongest peak; the first trait says by how much
NOBODY = -1e4
ALARM = 0.07  # the doubt of a choice at which `std` starts to widen


class Candidates(NamedTuple):
    """The read-out's result, in pulse widths."""

    options: Tensor  # (..., RIVALS, H, W): times of flight to choose from
    logits: Tensor  # their scores; "none of them" scores 0
    tof: Tensor  # (..., H, W)
    std: Tensor  # given that the choice was right
    signal_logit: Tensor
    presence_logit: Tensor
    real_logits: Tensor  # (..., RIVALS, H, W): that an option is a surface, the strongest or not
    backing: Tensor  # (..., H, W): a plain count of the evidence for the choice

    def log_probs(self) -> Tensor:
        """(..., RIVALS + 1, H, W), with "none of them" last."""
        return torch.cat([self.logits, torch.zeros_like(self.logits[..., :1, :, :])], -3).log_softmax(-3)


def choose(candidates: Candidates, period: Tensor | float, alarm_at: float = ALARM) -> Estimate:
    """The estimate in pulse widths. Where the choice is in doubt, `std` widens to take in the rivals."""
    probs, gaps = candidates.log_probs().exp(), candidates.options - candidates.tof.unsqueeze(-3)
    rivals, none = probs[..., :-1, :, :] * (gaps.abs() > 3), probs[..., -1, :, :]
    spread = (rivals * gaps**2).sum(-3) + none * (period * period / 12)
    alarm = ((rivals.sum(-3) + none - alarm_at) / 0.3).clamp(0, 1)
    std = (candidates.std**2 + alarm**4 * spread).sqrt().clamp(max=period)
    tof = candidates.tof.clamp(min=0).clamp(max=period)
    presence = torch.minimum(candidates.presence_logit.sigmoid(), 10 * candidates.backing)
    return Estimate(tof, std, candidates.signal_logit.sigmoid(), presence)


def listen(evidence: Evidence, hidden: Tensor, distance: int, tolerance: float) -> Tensor:
    """(HEARD, RIVALS, ..., H, W): along each axis, what the candidates at a like range say; then the
    best bids in the pixel. A candidate's first hidden values are its speech, and its last its bids.
    """
    place, tone, heard = Position(*evidence.position.unbind()).place, evidence.tone, []
    neighbours = (shifted(x, around(distance), 0.0) for x in (place, tone, hidden[:MESSAGES]))
    for theirs, their_tone, said in zip(*neighbours, strict=True):
        told = (likeness(theirs - place.unsqueeze(1), tolerance) * said.unsqueeze(1)).sum(2)
        kin = same_tone(tone[0], their_tone[0], tone[1] + their_tone[1])
        heard.append(torch.cat([told[:PLAIN], told[PLAIN:] * kin]))
    bids = hidden[-BIDS:].amax(1, keepdim=True).expand_as(hidden[-BIDS:])
    return torch.cat([*(0.5 * (heard[axis] + heard[axis + 4]) for axis in range(4)), bids])


def _apply(layer: nn.Module, x: Tensor) -> Tensor:
    """A linear layer over the first axis."""
    assert isinstance(layer, nn.Linear)
    return torch.addmm(layer.bias.to(x)[:, None], layer.weight.to(x), x.flatten(1)).view(
        layer.out_features, *x.shape[1:]
    )


def hidden_layer(layer: nn.Module, first: Tensor, second: Tensor, residual: bool) -> Tensor:
    """Over the channels of both inputs. `residual` adds the first."""
    result = _apply(layer, torch.cat([first, second]))
    return (result + first if residual else result).relu()


def winner_of(logits: Tensor, places: Tensor) -> Tensor:
    winner = torch.zeros_like(logits[:1], dtype=torch.long)
    for rival in range(1, len(logits)):
        wins = polish.outbids(
            logits[rival], places[rival], logits.gather(0, winner), places.gather(0, winner)
        )
        winner = torch.where(wins, rival, winner)
    return winner


def borrow(carried: Tensor, merit: Tensor, distance: int) -> tuple[Tensor, Tensor]:
    """Where "none of them" won, take the range and backing that a credible neighbour has `carried`.

    Such a pixel is dark, so it most likely lies on the dimmest surface around.
    """
    dimness = torch.where(merit >= 0, polish.dimness(carried[1]), NOBODY)
    best, which = gather(dimness, around(distance), NOBODY).max(0, keepdim=True)
    borrows = (merit < 0) & (best[0] >= 0)
    theirs = gather(carried, around(distance), 0.0).gather(0, which.expand(1, *carried.shape))[0]
    return torch.where(borrows, theirs, carried), torch.where(borrows, 0.0, merit)


def look_around(
    tof: Tensor, voice: Tensor, own: Tensor, unit: Tensor, reaches: tuple[int, int]
) -> tuple[Tensor, ...]:
    """What a polish is shown, the masses and pulls of the neighbours, and the pixel's own weight."""
    weight = polish.say(voice[0])
    rises, weights = gather(tof, around(reaches[0]), 0.0) - tof, gather(weight, around(reaches[0]), 0.0)
    pairs, pair_pulls, slopes = polish.along(*rises.split(4), *weights.split(4))
    near = torch.stack(polish.nearness(rises, weights, 0.5 / unit))
    mass, pull = torch.cat([pairs, near.sum(1)]), torch.cat([pair_pulls, (near * rises).sum(1)])
    gossip = gather(voice[1:], around(reaches[1]), 0.0).mean(0)
    strain = torch.stack([polish.felt(tof - own, 2.0 * unit), polish.felt(pull[4], 1.0)])
    return torch.cat([mass, polish.felt(pull, unit), slopes, gossip, strain]), mass, pull, weight


class Readout(nn.Module):
    evidence = staticmethod(evidence)

    def __init__(self) -> None:
        super().__init__()
        self.encode = nn.Linear(TRAITS, WIDTH)
        self.debate = nn.ModuleList(nn.Linear(WIDTH + HEARD, WIDTH) for _ in DEBATES)
        self.score = nn.Linear(WIDTH, 2)
        self.enter = nn.Linear(WIDTH + TRAITS + 1, WIDTH)
        self.place = nn.Linear(WIDTH, 3)
        self.polish = nn.ModuleList(nn.Linear(WIDTH + SEEN, WIDTH) for _ in POLISHES)
        self.gate = nn.ModuleList(nn.Linear(WIDTH, polish.PULLS) for _ in POLISHES)
        self.reflect = nn.Linear(2 * WIDTH, WIDTH)
        self.conclude = nn.Linear(WIDTH, 3)

    def forward(self, evidence: Evidence) -> Candidates:
        with full_precision(evidence.traits):
            return self._read(evidence)

    def _read(self, evidence: Evidence) -> Candidates:
        hidden = hidden_layer(self.encode, evidence.traits[:WIDTH], evidence.traits[WIDTH:], False)
        for (distance, tolerance), layer in zip(DEBATES, self.debate, strict=True):
            hidden = hidden_layer(layer, hidden, listen(evidence, hidden, distance, tolerance), True)
        logits, real_logits = (3 * _apply(self.score, hidden)).unbind()
        logits = logits - OUTSHONE * evidence.traits[0]
        options = Position(*evidence.position.unbind()).place
        merit, winner = logits.amax(0, keepdim=True), winner_of(logits, options)
        hidden, known, position = (
            x.gather(1, winner.expand(len(x), *winner.shape))[:, 0]
            for x in (hidden, evidence.traits, evidence.position)
        )
        at = Position(*position.unbind())
        hidden = entered = hidden_layer(
            self.enter, hidden, torch.cat([known, polish.squash(merit / 3)]), False
        )
        carried = torch.stack([polish.placed(at, *_apply(self.place, hidden).unbind()), at.backing])
        merit = merit[0]
        for distance in BORROWS:
            carried, merit = borrow(carried, merit, distance)
        (tof, backing), own, unit = carried.unbind(), at.centre + at.shift, polish.precision(at)
        for reaches, mix, gate in zip(POLISHES, self.polish, self.gate, strict=True):
            seen, mass, pull, weight = look_around(tof, hidden[: 1 + GOSSIP], own, unit, reaches)
            hidden = hidden_layer(mix, hidden, seen, True)
            gates = polish.gate(_apply(gate, hidden))
            tof = tof + (gates * pull).sum(0) / ((gates * mass).sum(0) + weight)
        hidden = hidden_layer(self.reflect, hidden, entered, True)
        final = polish.concluded(at, tof, logits.amax(0), *_apply(self.conclude, hidden).unbind())
        options, logits, real_logits = (field.movedim(0, -3) for field in (options, logits, real_logits))
        return Candidates(*[options, logits, *final, real_logits, backing])
