"""The whole read-out, from a pyramid to scored candidates."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..backends import needs_gradient
from .evidence import BRIEF, TRAITS, Evidence, Measures, Sums, evidence_of, summed
from .light import Light, light_of
from .neighbours import Neighbours
from .proposals import Candidates, Gathered, gathered, peaks, propagated, proposed
from .pyramid import Pyramid
from .refiner import Refiner, Smoother, Surface
from .scorer import Graph, Scorer, Scores
from .state import Sensor

WIDTH = 48
SAME = 3.0  # pulse widths within which two ranges are one surface's


class Stages(NamedTuple):
    """The hot loops, which have twins in `fused`."""

    neighbours: Callable[..., Neighbours] = Neighbours
    peaks: Callable[..., tuple[Tensor, Tensor]] = peaks
    summed: Callable[..., Sums] = summed
    scored: Callable[..., Scores] = Scorer.__call__
    gathered: Callable[..., Gathered] = gathered
    refined: Callable[..., Surface] = Refiner.__call__


PLAIN = Stages()


class Looks(NamedTuple):
    glance: Evidence  # the first pass's input
    evidence: Evidence  # the second's
    measures: Measures
    light: Light
    graph: Graph


class Choice(NamedTuple):
    which: Tensor  # (P, 1): the winner
    belief: Tensor  # (P, 1): the chance that the strongest surface is there
    nothing: Tensor  # (P, 1): the chance that there is none


def choose(scores: Scores) -> Choice:
    """One candidate wins outright, so that no point lies between two surfaces."""
    chances = scores.logits.softmax(1)
    same = (scores.tof.unsqueeze(1) - scores.tof.unsqueeze(2)).abs() < SAME
    mass = (same * chances[:, None, :-2]).sum(2)
    which = mass.add(scores.logits[:, :-2], alpha=1e-3).argmax(1, keepdim=True)
    return Choice(which, mass.gather(1, which), chances[:, -1:])


class Readout(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.first = Scorer(BRIEF, priors=1, memory=(16, 12), width=16, message=4, rings=(0, 2, 1))
        self.second = Scorer(TRAITS, priors=7, memory=(48, 28), width=WIDTH, message=8, rings=(0, 1, 2, 1, 0))
        self.refiner, self.smoother = Refiner(WIDTH), Smoother()

    def learns_to_propose(self) -> bool:
        return torch.is_grad_enabled() and needs_gradient(*self.first.parameters())

    def look_twice(self, pyramid: Pyramid, sensor: Sensor, stages: Stages = PLAIN) -> Looks:
        """Propose, score and propagate. Unless the first pass is learning, its proposals are constants."""
        light = light_of(pyramid, sensor)
        graph = Graph(stages.neighbours(pyramid.shape, pyramid.counts.device), light.tone)

        def look_up(candidates: Candidates, brief: bool) -> tuple[Evidence, Measures | None]:
            sums = stages.summed(pyramid, light, candidates, sensor, brief)
            return evidence_of(sums, pyramid, light, candidates, sensor)

        with torch.set_grad_enabled(self.learns_to_propose()):
            glance, _ = look_up(proposed(pyramid, sensor, stages.peaks), brief=True)
            first = stages.scored(self.first, glance, graph)
            beliefs = torch.stack([first.logits.softmax(1)[:, :-2], first.real.sigmoid()], 2)
            candidates = propagated(first.tof, beliefs, pyramid, graph.around, sensor, stages.gathered)
        evidence, measures = look_up(candidates, brief=False)
        assert measures is not None
        return Looks(glance, evidence, measures, light, graph)
