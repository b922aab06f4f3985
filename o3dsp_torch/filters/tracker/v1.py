"""States and read-outs of format version 1, on today's update. Nothing here changes any more.

A state gains its new fields in `migrated`. A checkpoint keeps its own network, which is shown the
state as version 1 would have held it, so it gives the answers that it always gave. It runs in torch.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..backends import full_precision
from ..named import replaced
from ..neighbourhood import shifted
from . import model, traits
from .background import KNOT_SHARES, WINDOW_AREA
from .chance import Sensor
from .evidence import Evidence, around, chance_parts, with_checked_backing
from .neighbours import SIDES, part
from .readout import Candidates, borrow
from .state import TrackerState, fresh_state, unpack
from .traits import RIVALS, Position

FIELDS = TrackerState._fields[:10]
MOTION = 0.1  # the default that these weights were released with
FEATURES, WIDTH, MESSAGES, BIDS = 18, 12, 3, 3
DEBATES = ((1, 3.5), (2, 4.0), (4, 5.0), (1, 3.5))  # distance in pixels, and tolerance in range
BORROWS = (1, 2, 4)
POLISHES = ((1, 2), (2, 4), (1, 7))
HANDED_ON = (0, 2, 5, 9, 11, 16)  # the winner's features that the polish sees afresh
_FAR = -1e4


class Tuning(NamedTuple):
    """The constants of the update that version 1 was trained on. Its features use two of them."""

    memory_pixels: float = 2.0
    memory_photons: float = 2.5
    fast_ratio: float = 5.0
    fade_ratio: float = 1.8
    slow_per_photon: float = 2e-3
    fast_per_photon: float = 0.05
    fade_per_photon: float = 5e-3
    hot_ratio: float = 1.56
    still_window: float = 3.3
    moving_window: float = 4.6
    own_window: float = 3.5
    own_prior: float = 2.5
    side_weight: float = 2.3
    corner_weight: float = 1.4
    boost: float = 0.3
    most_boost: float = 20.0
    chance_cost: float = 1.3
    still_inertia: float = 0.5
    moving_inertia: float = 0.47
    least_inertia: float = 0.9
    steering: float = 3.0
    most_steering: float = 0.256
    drag: float = 0.05
    carry: float = 0.7
    kin_distance: float = 4.6
    velocity_sharing: float = 0.2
    hearsay: float = 0.56
    entry_bar: float = 0.7
    same_surface: float = 2.0
    stray_distance: float = 2.1
    stray_fade: float = 0.6
    birth_support: float = 0.28
    own_priority: float = 0.5
    twin_distance: float = 1.2


def migrated(fields: tuple[Tensor, ...], period: float) -> TrackerState:
    """The state with these ten fields, and the even background that version 1 assumed."""
    old = dict(zip(FIELDS, fields, strict=True))
    flank = old["trials"] * (WINDOW_AREA / period)
    ambient = (old["photons"] - old["hits"].sum(-3)).clamp(min=0).unsqueeze(-3)
    return replaced(
        fresh_state(old["photons"]),
        **old,
        latest_hits=0.2 * old["recent_hits"],
        before=flank,
        after=flank.clone(),
        background=torch.cat([share * ambient for share in KNOT_SHARES], -3),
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


def evidence(state: TrackerState, sensor: Sensor) -> Evidence:
    slots, pixel, knots = unpack(state)
    parts, tuning = chance_parts(slots, knots, model.photon_rate(pixel), sensor), Tuning()
    slots, none = part(slots, 0, RIVALS), torch.zeros_like(parts.whole)
    at = with_checked_backing(
        traits.position(slots, parts, pixel, none, none), state, parts.shaped, sensor.setting.period
    )
    # A pixel's light was remembered no longer than its candidates. Only a round makes `unrest` positive.
    kept = torch.where(pixel.unrest > 0, (slots.trials.amax(-3, keepdim=True) + 1) / (pixel.photons + 1), 1.0)
    count, exposure = (kept.clamp(max=1) * field for field in (pixel.photons, pixel.exposure))
    forgotten = (500 / (slots.trials + 1)).clamp(max=1).where(pixel.unrest > 0, 1.0)
    hits, offset, trials = (forgotten * field for field in (slots.hits, slots.offset, slots.trials))
    centre, velocity, support, recent_hits = slots.centre, slots.velocity, slots.support, slots.recent_hits
    recent_count, usual = pixel.recent_photons, model.median_of_four(*shifted(count, SIDES))
    chance, motion = parts.whole * (16 / 15 * tuning.own_window / WINDOW_AREA), sensor.setting.motion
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
    at = replaced(at, centre=centre, shift=shift, travel=bounded_travel)
    seen, position = (torch.stack([x.expand_as(centre).movedim(-3, 0) for x in xs]) for xs in (planes, at))
    return Evidence(seen, position, torch.stack(traits.tone(pixel)).squeeze(-3))


def _messages(centre: Tensor, speech: Tensor, distance: int, tolerance: float) -> Tensor:
    """(..., RIVALS, 4 MESSAGES, H, W): along each axis, what the candidates at a like range say."""
    offsets, heard = around(distance), []
    for theirs, said in zip(shifted(centre, offsets, _FAR), shifted(speech, offsets, 0.0), strict=True):
        likeness = (1 - (theirs.unsqueeze(-4) - centre.unsqueeze(-3)) ** 2 * (1 / tolerance**2)).clamp(min=0)
        heard.append((likeness.unsqueeze(-3) * said.unsqueeze(-5)).sum(-4))
    return 0.5 * torch.cat([heard[axis] + heard[axis + 4] for axis in range(4)], -3)


def _polish(
    tof: Tensor, hidden: Tensor, distance: int, reach: int, mix: nn.Module, gate: nn.Module
) -> tuple[Tensor, Tensor]:
    """Move towards the midpoints of opposite neighbours, which is exact on a slope, or towards near ones."""
    weight = hidden[..., :1, :, :] / (1 + hidden[..., :1, :, :]) + 0.02
    rises, weights, gossip = (
        torch.cat(shifted(image, around(far), 0.0), -3)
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
    evidence = staticmethod(evidence)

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

    def forward(self, evidence: Evidence, operators: Any = None) -> Candidates:
        planes, at = evidence.traits.movedim((0, 1), (-3, -4)), evidence.position.movedim(1, -3).unbind()
        with full_precision(planes):
            return self._read(planes, Position(*at))

    def _read(self, traits: Tensor, at: Position) -> Candidates:
        centre, shift, travel, hidden = at.centre, at.shift, at.travel, _apply(self.encode, traits).relu()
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
        lent = torch.stack([tof, at.backing.gather(-3, winner)])
        for distance in BORROWS:
            lent, merit = borrow(lent, merit, distance)
        tof, backing = lent.unbind()
        for distances, mix, gate in zip(POLISHES, self.polish, self.gate, strict=True):
            tof, hidden = _polish(tof, hidden, *distances, mix, gate)
        hidden = (hidden + _apply(self.reflect, hidden, known[..., WIDTH:, :, :])).relu()
        spread, signal, presence = _apply(self.conclude, hidden).unbind(-3)
        std = 0.01 + (spread - 1).clamp(max=3).exp()
        real = (0.5 * at.returns * at.returns / (at.sigma * (at.returns + 0.5)) ** 2).clamp(max=20) - 4
        options, tof, backing = centre + 0.5 * shift, tof.squeeze(-3), backing.squeeze(-3)
        return Candidates(options, logits, tof, std, signal, 3 * presence + 1, real, backing)
