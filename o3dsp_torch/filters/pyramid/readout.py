"""The networks' pass: from a pyramid to scored candidates."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ...migrations.checkpoints import FIRST_PYRAMID, is_first_pyramid
from ..backends import needs_gradient
from ..named import replaced
from .config import PyramidConfig, changed
from .evidence import BRIEF, CONTEXT, TRAITS, Evidence, Measures, Sums, evidence_of, summed
from .inputs import CONTEXT_IN, TRAITS_IN
from .light import Light, light_of
from .proposals import FIRST_PRIORS, SECOND_PRIORS, Gathered, gathered, peaks, propagated, proposed
from .pyramid import Pyramid
from .refiner import Refiner, Smoother, Surface
from .scorer import Graph, Scorer, Scores, graph_of
from .slopes import SLOPE_CONTEXT, SLOPED, slope_context, sloped, slopes_of
from .state import Sensor
from .wide import wide, wide_offers

SAME = 3.0  # pulse widths within which two ranges are one surface's

OwnInputs = Callable[[Tensor], Tensor]  # from the candidates' places (P, K) to (P, K, inputs)


class Stages(NamedTuple):
    """The hot loops, which have twins in `fused`."""

    peaks: Callable[..., tuple[Tensor, Tensor]] = peaks
    summed: Callable[..., Sums] = summed
    scored: Callable[..., Scores] = lambda scorer, *inputs: scorer(*inputs)
    wide: Callable[..., tuple[Tensor, Tensor]] = wide
    gathered: Callable[..., Gathered] = gathered
    sloped: Callable[..., Tensor] = sloped
    refined: Callable[..., Surface] = lambda refiner, *inputs: refiner(*inputs)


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
    which = (mass + 1e-3 * scores.logits[:, :-2]).argmax(1, keepdim=True)  # its own logit settles a tie
    return Choice(which, mass.gather(1, which), chances[:, -1:])


class Readout(nn.Module):
    """All of a pyramid's weights."""

    def __init__(self, config: PyramidConfig) -> None:
        super().__init__()
        self.config = config
        context = SECOND_PRIORS + CONTEXT + SLOPE_CONTEXT * config.slopes + config.own_inputs
        self.first = Scorer(BRIEF, FIRST_PRIORS + CONTEXT, config.first)
        self.second = Scorer(TRAITS + SLOPED * config.slopes, context, config.second)
        self.refiner, self.smoother = Refiner(config.second.width), Smoother()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"config": changed(PyramidConfig(), FIRST_PYRAMID)} | state)

    def _load_from_state_dict(self, state_dict: Any, prefix: Any, *rest: Any, **more: Any) -> None:
        """Weights that know no slopes bring their config. An optimiser's parameters stay the same."""
        if self.config == PyramidConfig() and is_first_pyramid(state_dict, prefix):
            self.config = changed(self.config, FIRST_PYRAMID)
            for name in (TRAITS_IN, CONTEXT_IN):
                layer: Any = self.get_submodule(name.removesuffix(".weight"))
                layer.in_features = state_dict[prefix + name].shape[1]
                layer.weight.data, layer.weight.grad = layer.weight.data[:, : layer.in_features].clone(), None
        super()._load_from_state_dict(state_dict, prefix, *rest, **more)

    def learns_to_propose(self) -> bool:
        return torch.is_grad_enabled() and needs_gradient(*self.first.parameters())

    def forward(
        self,
        pyramid: Pyramid,
        sensor: Sensor,
        stages: Stages = PLAIN,
        own_inputs: OwnInputs | None = None,
        proposer: tuple[Pyramid, Stages] | None = None,
    ) -> Looks:
        """Propose, score and propagate. Unless the first pass is learning, its proposals are constants.

        So they may come from a `proposer`: the same pyramid without its gradient, and stages that suit it.
        """
        fixed, early = proposer or (pyramid, stages)
        light, around = light_of(pyramid, sensor), pyramid.around
        none = torch.zeros_like(light.tone)
        graph, offers = graph_of(around, light.tone, none), (none, none)
        if self.config.slopes:
            boxes, highest = stages.wide(pyramid, sensor)

        with torch.set_grad_enabled(self.learns_to_propose()):
            candidates = proposed(fixed, sensor, early.peaks)
            sums = early.summed(fixed, light, candidates, sensor, True)
            glance, _ = evidence_of(sums, fixed, light, candidates, sensor)
            first = early.scored(self.first, glance, graph)
            beliefs = torch.stack([first.logits.softmax(1)[:, :-2], first.real.sigmoid()], 2)
            if self.config.slopes:
                slopes = slopes_of(first.tof, beliefs, around)
                graph = replaced(graph, slope=slopes.slope)
                offers = wide_offers(highest, first.tof, beliefs, sensor)
            candidates = propagated(first.tof, beliefs, graph.slope, offers, fixed, sensor, early.gathered)

        along, context = None, []
        if self.config.slopes:
            along = stages.sloped(pyramid, candidates, graph.slope, around, sensor, boxes)
            context.append(slope_context(slopes, candidates.place, first.tof, beliefs))
        if own_inputs is not None:
            context.append(own_inputs(candidates.place))
        sums = stages.summed(pyramid, light, candidates, sensor, False, along)
        evidence, measures = evidence_of(sums, pyramid, light, candidates, sensor, *context)
        assert measures is not None
        return Looks(glance, evidence, measures, light, graph)
