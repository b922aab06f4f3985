"""Score: which candidate is the surface, with messages from those at a like range nearby."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .evidence import CONTEXT, Evidence
from .layers import Recall, perceptron
from .neighbours import Neighbours, geometric

TOLERANCE, WIDENING = 4.5, 1.6  # the gap at which ranges stop being alike, and its growth with each ring
RINGS = 3  # over which messages go
LINKS = 7  # along each of four axes, from pixels of like tone, those weighted by the gap, and from all
NEVER = -1e4  # the logit of a candidate that does not exist. Before a ReLU, it also silences one


class Scores(NamedTuple):
    logits: Tensor  # (P, K + 2): the strongest surface is this candidate, is none of these, or there is none
    real: Tensor  # (P, K): the logit that a candidate is a surface at all
    free: Tensor  # (P,): the logit that nothing is there, and that a surface would have been seen
    tof: Tensor  # (P, K)
    shift: Tensor  # (P, K): of that range from the candidate's place
    log_spread: Tensor  # (P, K): of its error
    hidden: Tensor  # (P, K, width)


class Graph:
    """Who hears whom. Neighbours of another `tone` are heard apart, since an edge may lie between."""

    def __init__(self, around: Neighbours, tone: Tensor) -> None:
        level, variance = around.rings(tone.detach(), RINGS).unbind(-1)
        contrast, noise = level - tone.detach()[:, :1], variance + tone.detach()[:, 1:]
        self.around = around
        alike = noise / noise.addcmul(contrast, contrast, value=0.5)
        self.alike = alike.masked_fill_(around.outside[:RINGS], 0)  # (rings, P, 8)
        self._shared: tuple[Tensor, Tensor, Tensor] | None = None

    def links(self, evidence: Evidence) -> Tensor:
        """(rings, P, K x LINKS, 8 x K): how much each candidate hears of each of its neighbours'."""
        place, around, count = evidence.place.detach(), self.around, evidence.place.shape[1]
        if self._shared is None:
            axes = torch.eye(4, dtype=place.dtype, device=place.device).unsqueeze(2)
            along = axes.masked_fill(around.outside[:RINGS].unflatten(2, (1, 4, 2)), 0)
            toned = self.alike.unflatten(2, (1, 4, 2)).expand(-1, -1, 3, -1, -1)
            weights = torch.cat([along, toned], 2).flatten(3)
            self._shared = weights, geometric(1 / TOLERANCE, 1 / WIDENING, RINGS, place), axes[0, 0]
        weights, sharpness, one = self._shared
        theirs = around.rings(place, RINGS).flatten(2).unsqueeze(2)
        gap = (theirs - place.unsqueeze(2)).mul_(sharpness.view(-1, 1, 1, 1))
        like = one.addcmul(gap, gap, value=-1).relu_().square_()
        links = (like.unflatten(3, (1, 8, count)) * weights[:, :, None, :, :, None]).flatten(4)
        links.select(3, -2).mul_(gap)
        links.select(3, -1).fill_(1 / (8 * count))
        return links.flatten(2, 3)


Listen = Callable[[Tensor, Tensor, int], Tensor]  # from the hidden values, what they say, and the ring


def listener(evidence: Evidence, graph: Graph) -> Listen:
    """What each candidate takes in: its own values, what comes over each link, and its rivals' messages."""
    links = graph.links(evidence)

    def listen(hidden: Tensor, said: Tensor, ring: int) -> Tensor:
        said = said.unflatten(0, evidence.place.shape)
        heard = torch.bmm(links[ring], graph.around(said, ring).flatten(1, 2))
        parts = hidden.unflatten(0, said.shape[:2]), heard.view(*said.shape[:2], LINKS * said.shape[2])
        return torch.cat([*parts, said.amax(1, keepdim=True).expand_as(said)], 2).flatten(0, 1)

    return listen


class Exchange(nn.Module):
    """One round of messages."""

    def __init__(self, width: int, message: int) -> None:
        super().__init__()
        self.speak, self.hear = (
            nn.Linear(width, message, bias=False),
            nn.Linear(width + (LINKS + 1) * message, width),
        )
        self.update = nn.Linear(width, width, bias=False)
        with torch.no_grad():
            self.update.weight *= 0.3

    def forward(self, hidden: Tensor, absent: Tensor, listen: Listen, ring: int) -> Tensor:
        said = torch.addmm(absent, hidden, self.speak.weight.T, beta=NEVER).relu_()
        return hidden.addmm(self.hear(listen(hidden, said, ring)).relu_(), self.update.weight.T)


class Scorer(nn.Module):
    """`rings` says from how far each round of messages comes."""

    def __init__(
        self,
        traits: int,
        priors: int,
        memory: tuple[int, int],
        width: int,
        message: int,
        rings: tuple[int, ...],
    ) -> None:
        super().__init__()
        self.rings = rings
        self.recall, self.enter = (
            Recall(traits, *memory),
            perceptron(memory[1] + priors + CONTEXT, width, width),
        )
        self.exchanges = nn.ModuleList(Exchange(width, message) for _ in rings)
        self.ponder, self.verdict = nn.Linear(width, width, bias=False), nn.Linear(width, 4, bias=False)
        self.otherwise = nn.Linear(width, 3)
        with torch.no_grad():
            self.verdict.weight *= 0.3

    def forward(self, evidence: Evidence, graph: Graph) -> Scores:
        recalled = self.recall(evidence.traits, evidence.novelty[:, None, :, None])
        hidden = self.enter(torch.cat([recalled, evidence.context], 2)).flatten(0, 1)
        absent = evidence.absent.view(-1, 1).to(hidden)
        return self.scores(self.exchanged(hidden, absent, listener(evidence, graph)), absent, evidence)

    def exchanged(self, hidden: Tensor, absent: Tensor, listen: Listen) -> Tensor:
        for ring, exchange in zip(self.rings, self.exchanges, strict=True):
            hidden = exchange(hidden, absent, listen, ring)
        return hidden

    def scores(self, hidden: Tensor, absent: Tensor, evidence: Evidence) -> Scores:
        """`hidden` and `absent` have a row for each candidate."""
        inner = torch.addmm(absent, hidden, self.ponder.weight.T, beta=NEVER).relu_()
        verdicts = torch.addmm(absent, inner, self.verdict.weight.T, beta=NEVER)
        inner, verdicts, hidden = (x.unflatten(0, evidence.place.shape) for x in (inner, verdicts, hidden))
        return scores_of(verdicts, self.otherwise(inner.amax(1)), hidden, evidence.place)


def scores_of(verdicts: Tensor, otherwise: Tensor, hidden: Tensor, place: Tensor) -> Scores:
    (logit, real), (shift, log_spread) = verdicts[..., :2].unbind(2), verdicts[..., 2:].clamp(-5, 5).unbind(2)
    logits = torch.cat([logit, otherwise[:, :2]], 1)
    return Scores(logits, real, otherwise[:, 2], place + shift, shift, log_spread, hidden)
