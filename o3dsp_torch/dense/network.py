"""Which of its zone's slices each point lies in: unrolled rounds of messages and Sinkhorn scaling.

A histogram says how much of a zone lies at each range, and the neighbours say where.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..filters.pyramid.layers import perceptron
from .guide import SIDE, Guide, unlike
from .slices import SLICES, TRAITS, Slices, around

WIDTH, ROUNDS = 16, 6
CAUTION = 3  # in use. Training has none, or it would not learn to trust a guide at all
_BLIND_ROUNDS = 2  # without the guide, which is then judged by how well it agrees with them
_SCALINGS = 3  # in each round
_RADII, _GUIDED_RADII = (0.8, 1.8, 4.0), (1.3, 3.0)  # of the pools of neighbours, in points
_LINE = 4.0, 0.6  # the length and width of the pools along four directions, which keep edges straight
_LINKS = 4  # by range: close, near, the gap to those that are near, and which is ahead
_HEARD = _LINKS * (len(_RADII) + len(_GUIDED_RADII)) + 4
_OWN = 5  # numbers that a round is told of the one before


class Beliefs(NamedTuple):
    """Of the fine pixels."""

    logits: Tensor  # (B, H, W, scale², SLICES + 1)
    tof: Tensor  # (B, H, W, scale²), as are the next two
    std: Tensor
    presence: Tensor


def _places(side: int, like: Tensor) -> Tensor:
    """(side², 2): the middles of a zone's parts, in points."""
    along = (torch.arange(side, device=like.device).to(like) + 0.5) * (SIDE / side)
    return torch.cartesian_prod(along, along)


def _offsets(side: int, like: Tensor) -> Tensor:
    """(side², 9 * SIDE², 2): from each part of a zone to the points of the 3x3 zones around."""
    zones = SIDE * (_places(3, like) * (3 / SIDE) - 1.5)
    return (zones.unsqueeze(1) + _places(SIDE, like)).flatten(0, 1) - _places(side, like).unsqueeze(1)


def _pools(like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The round ones, the straight ones and those that a guide weighs, as (pools, SIDE², 9 * SIDE²)."""
    down, across = _offsets(SIDE, like).unbind(2)
    apart, others = down**2 + across**2, down.abs() + across.abs() > 0.5
    along = torch.stack([down, across, (down + across) / math.sqrt(2), (down - across) / math.sqrt(2)]) ** 2
    exponents = (
        torch.stack([apart / radius**2 for radius in _RADII]),
        along / _LINE[0] ** 2 + (apart - along) / _LINE[1] ** 2,
        torch.stack([apart / radius**2 for radius in _GUIDED_RADII]),
    )
    first, second, third = ((-0.5 * x.clamp(max=40)).exp() * others for x in exponents)
    return first, second, third


def _normalised(weights: Tensor) -> Tensor:
    return weights / (weights.sum(-1, keepdim=True) + 1e-6)


def _links(slices: Slices) -> Tensor:
    """(B, H, W, 9, K, _LINKS, K): how each slice of the zones around lies to each of a zone's own."""
    own, distance = slices.tof[..., None, None, :], slices.distance[..., None, None, :]
    gap = around(slices.tof).unsqueeze(-1) - own
    close, near = gap / (1.2 + 0.015 * distance), gap / (2.5 + 0.07 * distance)
    weight = 1 / (1 + near**2) ** 2
    return torch.stack([1 / (1 + close**2) ** 2, weight, 2 * near * weight, close / (1 + close.abs())], -2)


def _said(beliefs: Tensor, links: Tensor) -> Tensor:
    """(B, H, W, 9 * SIDE², links * K): what the points around say of each of a zone's slices."""
    return (around(beliefs) @ links.flatten(-2)).flatten(3, 4)


def _heard(said: Tensor, pools: Tensor, lines: Tensor) -> tuple[Tensor, Tensor]:
    """From the round pools and from the straight ones, as (B, H, W, SIDE², K, values)."""
    said = said.unflatten(-1, (_LINKS, -1))
    pooled = (pools.flatten(3, 4) @ said.flatten(-2)).unflatten(3, (-1, SIDE**2)).unflatten(-1, (_LINKS, -1))
    straight = (lines.flatten(3, 4) @ said[..., 1, :]).unflatten(3, (2, 2, SIDE**2))
    straight = torch.cat([straight.amax(4), straight.amin(4)], 3)
    return pooled.permute(0, 1, 2, 4, 6, 3, 5).flatten(-2), straight.permute(0, 1, 2, 4, 5, 3)


def _shine_around(slices: Slices, beliefs: Tensor, links: Tensor) -> Tensor:
    """(B, H, W, K): the log brightness of each slice's surface in the zones around, over this zone's."""
    near = links[..., 1, :]
    light, area = ((around(x).unsqueeze(-1) * near).sum((3, 4)) for x in (slices.shine, beliefs.mean(3)))
    usual = slices.shine.sum(3, keepdim=True)
    return ((light / usual + 0.03) / (area + 0.03)).log().clamp(-4, 4)


def _scaled(logits: Tensor, slices: Slices, shine: Tensor, gain: Tensor) -> tuple[Tensor, Tensor]:
    """The logits at which the points' light adds up to each slice's within its noise, and their shift."""
    falling = (slices.distance[..., :1] / slices.distance) ** 2
    falling = falling * (torch.arange(SLICES + 1, device=gain.device) < SLICES)
    light, shift = shine.clamp(-6, 6).exp() * falling.unsqueeze(3), torch.zeros_like(gain)
    total = slices.returns.sum(3, keepdim=True)
    for _ in range(_SCALINGS):
        due = ((logits + shift.unsqueeze(3)).softmax(-1) * light).mean(3)
        due = due * total / (due.sum(3, keepdim=True) + 1e-9)
        shift = shift + gain * ((slices.returns + slices.noise) / (due + slices.noise)).log()
    return logits + shift.unsqueeze(3), shift


def _on_one_surface(beliefs: Tensor, slices: Slices) -> Tensor:
    """The median slice decides the surface, and the range is a mean over that surface alone."""
    tof, surface = slices.tof[..., None, :-1], slices.surface[..., None, :-1]
    median = (beliefs.detach().cumsum(-1) < 0.5).sum(-1, keepdim=True).clamp(max=SLICES - 1)
    there, own = (x.expand_as(beliefs).gather(-1, median) for x in (tof, surface))
    near = (tof - there) / (2.5 + 0.07 * slices.distance[..., None, :-1])
    weights = (beliefs + 1e-6) * (1 - (surface - own).abs()).relu() / (1 + near**2)
    return (weights * tof).sum(-1) / weights.sum(-1)


def _smoothed(tof: Tensor, nearby: Tensor, weights: Tensor, slices: Slices) -> Tensor:
    """Towards the `nearby` points' ranges that hardly differ, so that no seam shows between zones."""
    gaps = nearby - tof.unsqueeze(-1)
    reach = 2.5 + 0.03 * (tof + (slices.distance - slices.tof)[..., :1]).unsqueeze(-1)
    weights = weights * (1 - (gaps / reach) ** 2).relu()
    return tof + (weights * gaps).sum(-1) / (weights.sum(-1) + 0.2)


class Network(nn.Module):
    """All of a `Densifier`'s weights."""

    def __init__(self) -> None:
        super().__init__()
        self.enter = perceptron(TRAITS, 24, WIDTH)
        self.rounds = nn.ModuleList(
            perceptron(WIDTH + _HEARD + _OWN, 32, WIDTH + 3, 0.3) for _ in range(ROUNDS)
        )
        # A round's last three outputs are a slice's logit, its log brightness and the scaling's gain.
        self.verdicts = nn.ModuleList(nn.Linear(WIDTH + _HEARD + _OWN, 3) for _ in range(ROUNDS))
        self.trust = perceptron(7, 16, 3, 0.3)  # in the guide's edges, its albedo, and its finest edges
        self.contrast = nn.Parameter(torch.tensor([[2.0, 5.0], [2.0, 5.0]]))  # of brightness and of hue
        self.blend = nn.Parameter(torch.tensor([0.5, 0.3, 0.3, 0.5]))
        self.judge = perceptron(WIDTH + 3, 16, 1, 0.3)
        with torch.no_grad():
            for verdict in self.verdicts:
                verdict.get_parameter("weight").zero_()[0, WIDTH + 1 : WIDTH + 9 : _LINKS] = 2.0
                verdict.get_parameter("bias").zero_()

    def forward(self, slices: Slices, guide: Guide, scale: int, caution: int = CAUTION) -> Beliefs:
        """A guide's trust is multiplied by its own power `caution`, so a doubtful one is left out."""
        inside = around(torch.ones_like(guide.albedo)).flatten(3)[..., None, None, :]
        plain, lines, weighed = (x * inside for x in _pools(guide.albedo))
        border = 1 - plain[..., -1, :, :].sum(-1, keepdim=True) / _pools(inside)[0][-1].sum(-1, keepdim=True)
        plain, lines, links = _normalised(plain), _normalised(lines), _links(slices)
        colours = around(guide.colours).flatten(3, 4)
        apart = unlike(guide.colours, colours, self.contrast[0]).unsqueeze(3)

        hidden = self.enter(slices.traits).unsqueeze(3).expand(-1, -1, -1, SIDE**2, -1, -1)
        logits = (slices.shine / slices.shine.sum(3, keepdim=True) + 0.01).log().unsqueeze(3) + 0 * border
        pools = torch.cat([plain, _normalised(weighed)], 3)
        shift, albedo = 0 * slices.shine, 0 * guide.albedo.unsqueeze(-1)
        for number, (update, verdict) in enumerate(zip(self.rounds, self.verdicts, strict=True)):
            beliefs = logits.softmax(-1)
            said = _said(beliefs, links)
            if number == _BLIND_ROUNDS:
                trust = self._trust(guide, beliefs, said, weighed, apart)
                trust = trust * trust[:1] ** caution
                pools = torch.cat([plain, _normalised(weighed / (1 + trust[0].unsqueeze(3) * apart) ** 2)], 3)
                albedo = trust[1] * guide.albedo.unsqueeze(-1)
            zone = (x.unsqueeze(3) for x in (shift.tanh(), _shine_around(slices, beliefs, links)))
            own = torch.broadcast_tensors((beliefs + 0.003).log() / 3, *zone, albedo, border)
            told = torch.cat([hidden, *_heard(said, pools, lines), torch.stack(own, -1)], -1)
            change, outputs = update(told).split([WIDTH, 3], -1)
            hidden, (vote, shine, gain) = hidden + change, (outputs + verdict(told)).unbind(-1)
            logits, shift = _scaled(2 * vote + own[0], slices, shine + albedo, 1.6 * gain.mean(3).sigmoid())
        return self._refined(logits.softmax(-1), hidden, slices, links, (guide, colours, trust[2]), scale)

    def _trust(self, guide: Guide, beliefs: Tensor, said: Tensor, pools: Tensor, apart: Tensor) -> Tensor:
        """(3, B, 1, 1, 1, 1). A guide is right if points of like colour are at like ranges."""
        same = beliefs @ said.unflatten(-1, (_LINKS, -1))[..., 1, :].mT
        weights, differs = _normalised(pools), 1 - 1 / (1 + apart)
        same, differs = (x - (weights * x).sum(-1, keepdim=True) for x in (same.unsqueeze(3), differs))
        both, first, second = (
            (weights * x).sum(-1).mean((1, 2, 4)) for x in (same * differs, same**2, differs**2)
        )
        agreement = -4 * both / ((first + 1e-3) * (second + 1e-3)).sqrt()
        return (
            (2 * self.trust(torch.cat([guide.fits, agreement], 1))).sigmoid().T[..., None, None, None, None]
        )

    def _refined(
        self,
        beliefs: Tensor,
        hidden: Tensor,
        slices: Slices,
        links: Tensor,
        guided: tuple[Guide, Tensor, Tensor],
        scale: int,
    ) -> Beliefs:
        """From the points to the fine pixels, each by the nearest points and by those of its own colour."""
        (guide, colours, trust), offsets = guided, _offsets(scale, beliefs)
        ring = _ring(beliefs)
        apart = offsets.index_select(1, ring).square().sum(2)
        inside = around(torch.ones_like(guide.albedo)).flatten(3).index_select(3, ring).unsqueeze(3)
        said = _said(beliefs, links[..., :1, :]).index_select(3, ring)
        alike = 1 / (1 + trust * unlike(guide.fine, colours.index_select(3, ring), self.contrast[1])) ** 2
        within = (-_offsets(scale, beliefs)[:, 4 * SIDE**2 : 5 * SIDE**2].square().sum(2) / 0.6).softmax(1)
        supports = (
            within @ beliefs,
            _normalised((-apart / 0.6).exp() * inside) @ said,
            _normalised((-apart / 1.8).exp() * inside) @ said,
            _normalised((-apart / 1.8).exp() * inside * alike) @ said,
        )
        own, close, wide, like = ((x + 1e-4).log() for x in supports)
        logits = 2 * self.blend[0] * own + self.blend[1] * close + self.blend[2] * (close - wide)
        logits = logits + 2 * self.blend[3] * (like - wide)

        chances = logits[..., :-1].softmax(-1)
        points = _on_one_surface(beliefs[..., :-1] / (1 - beliefs[..., -1:]).clamp(min=1e-4), slices)
        nearby = around(points).flatten(3).index_select(3, ring).unsqueeze(3)
        tof = _smoothed(_on_one_surface(chances, slices), nearby, (-apart / 0.9).exp() * inside, slices)
        misses = (slices.tof[..., None, :-1] - tof.unsqueeze(-1)).abs()
        spreads = [(chances * misses**power).sum(-1).add(0.05).log() / power for power in (1, 2)]
        presence = 1 - logits.softmax(-1)[..., -1]
        known = within @ (beliefs.unsqueeze(-1) * hidden).sum(4)
        facts = torch.stack(
            [*spreads, (slices.distance[..., :-1].mean(3, keepdim=True) / 50).log() + 0 * tof], -1
        )
        factor = self.judge(torch.cat([known, facts], -1).detach())[..., 0].clamp(-3, 5)
        return Beliefs(logits, tof, (spreads[1].detach() + factor).exp(), presence)


def _ring(like: Tensor) -> Tensor:
    """Of the points of 3x3 zones, those of the middle one and those next to it."""
    rows = range(SIDE - 1, 2 * SIDE + 1)
    index = [(i // SIDE * 3 + j // SIDE) * SIDE**2 + i % SIDE * SIDE + j % SIDE for i in rows for j in rows]
    return torch.tensor(index, device=like.device)
