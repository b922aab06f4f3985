"""The network of version 1, and what it is shown. It runs in torch."""

from typing import Any

import torch
from torch import Tensor, nn

from ...backends import full_precision
from ...named import replaced
from ...neighbourhood import gather, shifted
from .. import model, traits
from ..background import WINDOW_AREA
from ..chance import Sensor
from ..evidence import Evidence, around, chance_parts, with_checked_backing
from ..neighbours import part
from ..readout import Candidates, borrow
from ..state import TrackerState, unpack
from ..traits import RIVALS, Position
from . import guards
from .states import choose_pixels, is_todays, recounted
from .step import usual_count
from .tuning import TUNING, even_chance

FEATURES, WIDTH, MESSAGES, BIDS = 18, 12, 3, 3
DEBATES = ((1, 3.5), (2, 4.0), (4, 5.0), (1, 3.5))  # distance in pixels, and tolerance in range
BORROWS = (1, 2, 4)
POLISHES = ((1, 2), (2, 4), (1, 7))
HANDED_ON = (0, 2, 5, 9, 11, 16)  # the winner's features that the polish sees afresh
_FAR = -1e4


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


def _thinned(state: TrackerState) -> TrackerState:
    """What version 0.2 showed this network of today's counts: the longest of them, cut down."""
    todays, longest = is_todays(state), state.trials.narrow(-3, 0, RIVALS).amax(-3)
    kept = ((longest + 1) / (state.photons + 1)).clamp(max=1).where(todays.squeeze(-3), 1.0)
    left = (500 / (state.trials + 1)).clamp(max=1).where(todays, 1.0)
    counts = {name: left * getattr(state, name) for name in ("hits", "offset", "trials")}
    return replaced(state, **counts, photons=kept * state.photons, exposure=kept * state.exposure)


def evidence(state: TrackerState, sensor: Sensor, own_update: bool) -> Evidence:
    slots, pixel, knots = unpack(state)
    parts, (period, motion, _) = chance_parts(slots, knots, model.photon_rate(pixel), sensor), sensor.setting
    none, tone = torch.zeros_like(parts.whole), torch.stack(traits.tone(pixel)).squeeze(-3)
    at = traits.position(part(slots, 0, RIVALS), parts, pixel, none, none)
    at = with_checked_backing(at, state, parts.shaped, period)
    chance = parts.whole * (even_chance(period) * period / WINDOW_AREA)
    if own_update:
        todays, guarded = is_todays(state), guards.backing(state, period).narrow(-3, 0, RIVALS)
        at = replaced(at, backing=at.backing.where(todays, guarded))
        chance = chance.where(todays, even_chance(period))

    shown = _thinned(state)
    if own_update:  # a histogram has no order in time, so its counts are best left as they are
        shown = choose_pixels(model.photon_rate(pixel) > 1.01, shown, recounted(state, sensor.setting))
    slots, pixel, _ = unpack(shown)
    centre, velocity, support, hits, recent_hits, _, offset, trials, *_ = part(slots, 0, RIVALS)
    count, exposure, recent_count = pixel.photons, pixel.exposure, pixel.recent_photons
    usual = usual_count(count)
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
        (motion * exposure / TUNING.memory_pixels).clamp(max=1), 2 * shift * bounded_travel,
    ]  # fmt: skip
    at = replaced(at, centre=centre, shift=shift, travel=bounded_travel)
    seen, position = (torch.stack([x.expand_as(centre).movedim(-3, 0) for x in xs]) for xs in (planes, at))
    return Evidence(seen, position, tone)


def _messages(centre: Tensor, speech: Tensor, distance: int, tolerance: float) -> Tensor:
    """(..., RIVALS, 4 MESSAGES, H, W): along each axis, what the candidates at a like range say."""
    offsets, heard = around(distance), []
    for theirs, said in zip(shifted(centre, offsets, _FAR), shifted(speech, offsets, 0.0), strict=True):
        likeness = (1 - (theirs.unsqueeze(-4) - centre.unsqueeze(-3)) ** 2 * (1 / tolerance**2)).clamp(min=0)
        heard.append((likeness.unsqueeze(-3) * said.unsqueeze(-5)).sum(-4))
    return 0.5 * torch.cat([heard[axis] + heard[axis + 4] for axis in range(4)], -3)


def _borrow(carried: Tensor, merit: Tensor, distance: int) -> tuple[Tensor, Tensor]:
    """Where "none of them" won, take what the most credible neighbour has `carried`."""
    best, which = gather(merit, around(distance), _FAR).max(0, keepdim=True)
    borrows = (merit < 0) & (best[0] >= 0)
    theirs = gather(carried, around(distance), 0.0).gather(0, which.expand(1, *carried.shape))[0]
    return torch.where(borrows, theirs, carried), torch.where(borrows, 0.0, merit)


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
    own_update = True  # False for weights that version 0.2 trained on, with today's update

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

    def _save_to_state_dict(self, destination: Any, prefix: Any, keep_vars: Any) -> None:
        """Says which update these weights are for beside the keys, which stay those of version 1."""
        if hasattr(destination, "_metadata"):
            destination._metadata[prefix[:-1]]["own_update"] = self.own_update

    def _load_from_state_dict(
        self, state_dict: Any, prefix: Any, local_metadata: Any, *rest: Any, **more: Any
    ) -> None:
        self.own_update = local_metadata.get("own_update", self.own_update)
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *rest, **more)

    def evidence(self, state: TrackerState, sensor: Sensor) -> Evidence:
        return evidence(state, sensor, self.own_update)

    def forward(self, evidence: Evidence) -> Candidates:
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
            lent, merit = (_borrow if self.own_update else borrow)(lent, merit, distance)
        tof, backing = lent.unbind()
        for distances, mix, gate in zip(POLISHES, self.polish, self.gate, strict=True):
            tof, hidden = _polish(tof, hidden, *distances, mix, gate)
        hidden = (hidden + _apply(self.reflect, hidden, known[..., WIDTH:, :, :])).relu()
        spread, signal, presence = _apply(self.conclude, hidden).unbind(-3)
        std = 0.01 + (spread - 1).clamp(max=3).exp()
        real = (0.5 * at.returns * at.returns / (at.sigma * (at.returns + 0.5)) ** 2).clamp(max=20) - 4
        options, tof, backing = centre + 0.5 * shift, tof.squeeze(-3), backing.squeeze(-3)
        return Candidates(options, logits, tof, std, signal, 3 * presence + 1, real, backing)
