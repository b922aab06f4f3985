"""Refine: a candidate's range and velocity. The network only weighs closed forms, and smooths."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from .evidence import TRAITS, Evidence, Measures
from .layers import Recall, perceptron, trust
from .pyramid import SCALES, earlier
from .scorer import Graph, Scores

WIDTH = 16
_TESTS = 5 * SCALES - 1  # of each memory's ranges
_FACTS = 9  # from which the standard deviations are judged
_LONGEST_LAG = 3.0  # pulse widths by which a moving surface's range is brought up to date
_OPTIONS = 24  # of the smoother: the neighbours in two rings, and the midpoints of opposite ones
_NO_OPTION = 12.0  # pulse widths from which a neighbour is on another surface. It also bounds log ratios


class Surface(NamedTuple):
    """Of N candidates."""

    tof: Tensor
    std: Tensor
    velocity: Tensor
    velocity_std: Tensor
    trust: Tensor  # (N, L): the weight of each memory; they add up to 1
    hidden: Tensor  # (N, WIDTH)


def _mixture(logits: Tensor, otherwise: Tensor) -> tuple[Tensor, Tensor]:
    """The weights of the experts (N, L, SCALES), and that (N,) of one more choice."""
    weights = torch.cat([logits.flatten(1), otherwise.unsqueeze(1)], 1).softmax(1)
    return weights[:, :-1].view_as(logits), weights[:, -1]


def _mean(weights: Tensor, values: Tensor) -> Tensor:
    return (weights * values).sum((1, 2))


class Refiner(nn.Module):
    """Mixes the range that each memory and scale gives, and the speed at which it moves between them."""

    def __init__(self, scorer_width: int) -> None:
        super().__init__()
        self.recall = Recall(TRAITS + _TESTS, 24, WIDTH)
        self.summarise = perceptron(scorer_width + WIDTH, 32, WIDTH + 2)
        self.weigh = perceptron(2 * WIDTH + _TESTS, 32, 3 * SCALES + 2, 0.3)
        self.judge = perceptron(WIDTH + _FACTS, 32, WIDTH + 4, 0.3)
        with torch.no_grad():
            self.judge.get_parameter("2.bias")[-2] = -3.5  # the log of the least `std`, at first

    def forward(
        self, evidence: Evidence, scores: Scores, measures: Measures, age: Tensor, item: Tensor
    ) -> Surface:
        """Of the candidates `item` (N,), which count through all (P, K). `age` is (P, L)."""
        own = scores.tof, scores.shift, scores.log_spread.exp(), scores.hidden, evidence.traits[..., :TRAITS]
        tof, shift, spread, scored, traits, offset, sureness = (
            x.flatten(0, 1).index_select(0, item) for x in (*own, measures.offset.mT, measures.sureness.mT)
        )
        pixel = item // scores.tof.shape[1]
        age, novelty = age.index_select(0, pixel).unsqueeze(2), evidence.novelty.index_select(0, pixel)

        # Does a range agree with that of the memory before, of the scale below, and with the scorer's?
        moved, before = earlier(offset, -2, 1e-9) - offset, earlier(sureness, -2, 1e-9)
        offset = offset - shift[:, None, None]
        finer = (offset[..., 1:] - offset[..., :-1]) * sureness[..., :-1]
        tests = torch.cat([moved, sureness, moved * before, finer, offset], 2).abs().log1p()
        recalled, each = self.recall(torch.cat([traits, tests], 2), novelty)
        summary, otherwise = self.summarise(torch.cat([scored, recalled], 1)).split([WIDTH, 2], 1)
        weighed = self.weigh(torch.cat([each, summary.unsqueeze(1).expand_as(each), tests], 2))
        range_gain, speed_gain, stretch, steps = weighed.split([SCALES, SCALES, SCALES, 2], 2)
        range_trust, speed_trust = trust(steps, novelty).split(1, 2)

        # The range: a mean of the experts' and the scorer's.
        logits = sureness.log() + 2 * (range_gain + range_trust)
        weights, scorers = _mixture(logits, otherwise[:, 0])
        mean, delay, scatter = (_mean(weights, x) for x in (offset, age, tests[..., :SCALES]))
        noise = _mean(weights, 1 / (sureness + 0.5)) + scorers * spread

        # The velocity: a mean of the steps between memories and of standing still.
        weights, still = _mixture(before.log() + 2 * (speed_gain + speed_trust), otherwise[:, 1])
        paces = 1 / (age - earlier(age, -2)).clamp(min=0.1)  # one over the frames between two memories
        velocity = _mean(weights, moved * paces * functional.softplus(stretch))
        blur = _mean(weights, 1 / (before + 0.5)) + still * spread
        pace = _mean(weights, paces) + still / (age[:, -1, 0] + 1)
        travel, lag = (velocity / pace).abs(), (velocity * delay).clamp(-_LONGEST_LAG, _LONGEST_LAG)

        facts = torch.stack([travel, noise, blur, scatter, lag, mean, delay * pace, spread, still], 1)
        hidden, factors = self.judge(torch.cat([summary, (facts.abs() + 1e-3).log()], 1)).split([WIDTH, 4], 1)
        widen, floor, widen_speed = factors[:, 1:].clamp(-6.5, 5.0).exp().unbind(1)
        return Surface(
            tof=tof + mean + 2.5 * factors[:, 0].sigmoid() * lag,
            std=floor + widen * noise,
            velocity=velocity,
            velocity_std=widen_speed * (blur + 0.2 * travel) * pace,
            trust=logits.logsumexp(2).softmax(1),
            hidden=hidden,
        )


class Smoother(nn.Module):
    """Spatial propagation with learned affinities. Midpoints of opposite neighbours keep a plane's slope."""

    def __init__(self) -> None:
        super().__init__()
        self.affinity = perceptron(WIDTH + 2 * _OPTIONS + 17, 64, _OPTIONS + 1, 0.3)

    def forward(
        self, tof: Tensor, std: Tensor, belief: Tensor, hidden: Tensor, graph: Graph
    ) -> tuple[Tensor, Tensor]:
        """`tof`, `std` and the `belief` in them are (P,), and `hidden` is (P, WIDTH)."""
        index, outside = graph.around.planes[:16], graph.around.outside[:2].mT.flatten(0, 1)

        def around(values: Tensor) -> Tensor:
            return values.index_select(0, index.flatten()).view_as(index)

        def options(values: Tensor) -> Tensor:
            """(_OPTIONS, P): by how much they exceed the pixel's own."""
            theirs = (around(values) - values).masked_fill(outside, 30)
            return torch.cat([theirs, (theirs[::2] + theirs[1::2]) / 2]).clamp(-_NO_OPTION, _NO_OPTION)

        vagueness = (std / (belief + 1e-3)).log()
        gaps, vaguer = options(tof), options(vagueness)
        misfit = (gaps / std).square().log1p()
        inputs = torch.cat([hidden.T, misfit, vaguer, vagueness.unsqueeze(0), *graph.alike[:2].mT])
        changes = self.affinity(inputs.T).T.contiguous()
        logits = changes[:-1] - misfit - 2 * vaguer - 0.2 * gaps**2
        weights = functional.pad(logits, (0, 0, 0, 1), value=2.0).softmax(0)[:-1]  # the last is to stay
        pull = (weights * gaps).sum(0)
        heeded = weights[:16] + weights[16:].repeat_interleave(2, 0) / 2
        move = pull + (heeded * around(pull)).sum(0)  # since the neighbours move too
        return tof + move, std * changes[-1].clamp(-3, 2).exp()
