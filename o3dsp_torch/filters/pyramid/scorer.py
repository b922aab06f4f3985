"""Score: which candidate is the surface, with messages from those at a like range nearby."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .config import RINGS, ScorerConfig
from .evidence import Evidence
from .layers import Recall, perceptron
from .neighbours import Neighbours, geometric, rises

TOLERANCE = 4.5  # pulse widths: the gap at which the ranges of adjacent pixels stop being alike
WIDENING = 1.6  # of that gap, with each further ring
LINKS = 7  # along each of four axes, from pixels of like tone, those weighted by the gap, and from all
NEVER = -1e4  # the logit of a candidate that does not exist
_LARGEST_SHIFT = 5.0  # pulse widths from a candidate's place. It also bounds the log of the spread


class Scores(NamedTuple):
    logits: Tensor  # (P, K + 2): the strongest surface is this candidate, is none of these, or there is none
    real: Tensor  # (P, K): the logit that a candidate is a surface at all
    free: Tensor  # (P,): the logit that nothing is there, and that a surface would have been seen
    tof: Tensor  # (P, K)
    shift: Tensor  # (P, K): of that range from the candidate's place
    log_spread: Tensor  # (P, K): of its error
    hidden: Tensor  # (P, K, width)


class Graph(NamedTuple):
    """Who hears whom."""

    around: Neighbours
    alike: Tensor  # (RINGS, P, 8): neighbours of another tone are heard apart, since an edge may lie between
    slope: Tensor  # (P, 2): ranges are also alike along this one


def graph_of(around: Neighbours, tone: Tensor, slope: Tensor) -> Graph:
    tone = tone.detach()
    level, variance = around.rings(tone, RINGS).unbind(-1)
    contrast, noise = level - tone[:, :1], variance + tone[:, 1:]
    alike = noise / (noise + 0.5 * contrast**2)
    return Graph(around, alike.masked_fill(around.outside[:RINGS], 0), slope)


def links_of(place: Tensor, graph: Graph) -> Tensor:
    """(RINGS, P, K, LINKS, 8 * K): how much each candidate hears of each of its neighbours'."""
    level = graph.around.rings(place, RINGS).contiguous().unsqueeze(2) - place[:, :, None, None]
    sloping = level - rises(graph.slope, RINGS)[:, :, None, :, None]
    tolerance = geometric(TOLERANCE, WIDENING, RINGS, place).view(-1, 1, 1, 1, 1)
    gap = torch.where(sloping.abs() < level.abs(), sloping, level) / tolerance
    like = (1 - gap**2).relu() ** 2 * ~graph.around.outside[:RINGS, :, None, :, None]
    toned = like * graph.alike[:, :, None, :, None]
    axis = torch.arange(8, device=place.device).unsqueeze(1) // 2
    everyone = torch.full_like(like, 1 / (8 * place.shape[1]))
    links = *(like * (axis == k) for k in range(4)), toned, toned * gap, everyone
    return torch.stack([x.flatten(3) for x in links], 3)


Listen = Callable[[Tensor, Tensor, int], Tensor]  # from the hidden values, what they say, and the ring


def listener(evidence: Evidence, graph: Graph) -> Listen:
    """What each candidate takes in: its own values, what comes over each link, and its rivals' messages."""
    links = links_of(evidence.place.detach(), graph).flatten(2, 3)

    def listen(hidden: Tensor, said: Tensor, ring: int) -> Tensor:
        heard = links[ring] @ graph.around(said, ring).flatten(1, 2)
        rivals = said.amax(1, keepdim=True).expand_as(said)
        return torch.cat([hidden, heard.view(*said.shape[:2], LINKS * said.shape[2]), rivals], 2)

    return listen


class Exchange(nn.Module):
    """One round of messages."""

    def __init__(self, width: int, message: int) -> None:
        super().__init__()
        self.speak = nn.Linear(width, message, bias=False)
        self.hear = nn.Linear(width + (LINKS + 1) * message, width)
        self.update = nn.Linear(width, width, bias=False)
        with torch.no_grad():
            self.update.weight *= 0.3

    def forward(self, hidden: Tensor, exists: Tensor, listen: Listen, ring: int) -> Tensor:
        said = self.speak(hidden).relu() * exists
        return hidden + self.update(self.hear(listen(hidden, said, ring)).relu())


class Scorer(nn.Module):
    """For evidence with so many `traits` at each memory, and so much `context`."""

    def __init__(self, traits: int, context: int, config: ScorerConfig) -> None:
        super().__init__()
        self.rings, width = config.rounds, config.width
        self.recall = Recall(traits, config.reader, config.recalled)
        self.enter = perceptron(config.recalled + context, width, width)
        self.exchanges = nn.ModuleList(Exchange(width, config.message) for _ in config.rounds)
        self.ponder = nn.Linear(width, width, bias=False)
        self.verdict = nn.Linear(width, 4, bias=False)
        self.otherwise = nn.Linear(width, 3)
        with torch.no_grad():
            self.verdict.weight *= 0.3

    def forward(self, evidence: Evidence, graph: Graph) -> Scores:
        recalled, _ = self.recall(evidence.traits, evidence.novelty.unsqueeze(1))
        hidden = self.enter(torch.cat([recalled, evidence.context], 2))
        exists, listen = ~evidence.absent.unsqueeze(2), listener(evidence, graph)
        for ring, exchange in zip(self.rings, self.exchanges, strict=True):
            hidden = exchange(hidden, exists, listen, ring)
        inner = self.ponder(hidden).relu() * exists
        verdicts = self.verdict(inner).masked_fill(~exists, NEVER)
        return scores_of(verdicts, self.otherwise(inner.amax(1)), hidden, evidence.place)


def scores_of(verdicts: Tensor, otherwise: Tensor, hidden: Tensor, place: Tensor) -> Scores:
    logit, real = verdicts[..., :2].unbind(2)
    shift, log_spread = verdicts[..., 2:].clamp(-_LARGEST_SHIFT, _LARGEST_SHIFT).unbind(2)
    logits = torch.cat([logit, otherwise[:, :2]], 1)
    return Scores(logits, real, otherwise[:, 2], place + shift, shift, log_spread, hidden)
