"""The counts have the last word on the network's maps. These rules hold for any weights."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..backends import can_peek
from ..named import chosen, put, replaced, taken
from .behind import next_return
from .cfar import MERGED, Detector, Histograms, dispersion
from .clearance import brightness, neighbours, ranked
from .maps import Reading
from .obstacles import Counted
from .readout import SAME
from .returns import Returns, start_of
from .significance import NOISE, SHOWS, box_at, height_of, pick, presence_of, shortfall
from .state import Sensor
from .walk import walk

_SHINY = 5.0  # times the brightness that a tenth of the image exceeds: a reflector, which can cause glare
_OUTSHONE = 8.0  # times fainter than such a source, a return at its range may be its glare
_SURE = 20.0  # sigmas under which a return is too faint to tell whether it has just left
_FAINT_STD = 2.5  # pulse widths: the std of such a return, and how far ahead it must lie to be another
_FOOT = 4.5  # pulse widths ahead of a return, within which an unsure range is only its foot
_PLAIN = 4.0  # times the threshold, from which a narrow return needs no network to be the strongest
_SETTLES, _NARROW = 1e4, 0.6  # returns in one histogram, and their std, with which the fit is the answer
_OVERDUE = 9.0  # sigmas by which a pixel must lack a rival's return to contradict it
_FADING, _UNCOVERED = 1.2, 3.7  # sigmas by which a return must fade, and that plus the rise of one behind it
_APART, _BEHIND_STD = 2.0, 0.5  # pulse widths: the least gap to a return on another's tail, and its std
_FLOOR_SHOWS = 10.0  # photons ahead of a surface, without which its floor says nothing of pile-up
_WALK_SIGMAS = 1.5  # the most pile-up that the photons allow, in `std`


class _Around(NamedTuple):
    """What the rules need of the rest of the image, and of a pixel's whole histogram."""

    rates: Tensor  # (P, 9): of the lasting returns in the 3x3 pixels around
    places: Tensor  # (P, 9)
    memory: Tensor  # (P,), as are the rest: the longest in which none of those has changed
    detected: Tensor  # all photons a frame
    glare: Tensor


def _glare(own: Histograms, returns: Returns, detected: Tensor, detector: Detector) -> Tensor:
    """(P,): the returns that a far brighter source at their range can explain."""
    sensor, images = detector.sensor, own.shape[0]
    # A frame holds one photon, so a source is brighter than its count.
    fired = detected.clamp(1e-6, 0.999)
    rate = returns.light * torch.where(own.bin_width > 0, 1.0, -torch.log1p(-fired) / fired)
    shine = brightness(replaced(returns, light=rate), detector.zero).view(images, -1)
    tenth = returns.lasts.view(images, -1).sum(1, keepdim=True) // 10
    source = rate.view(images, -1) * (shine > _SHINY * ranked(shine, tenth))
    slot = (returns.tof / SAME).clamp(0.0, sensor.period / SAME).long().view(images, -1) + 1
    slots = source.new_zeros(images, int(sensor.period / SAME) + 3).scatter_reduce(1, slot, source, "amax")
    brightest = torch.stack([slots.gather(1, slot + side) for side in (-1, 0, 1)]).amax(0)
    return brightest.flatten() > _OUTSHONE * rate


def _around(own: Histograms, counted: Counted, detector: Detector) -> _Around:
    returns, memories = counted.returns, own.exposure.shape[1]
    rates, places, changed = (
        neighbours(x, own.shape)
        for x in (returns.rate * returns.lasts, returns.tof, (memories - returns.memory) * returns.found)
    )
    memory = torch.minimum(returns.steady, memories - changed.amax(1))
    detected = pick(counted.detection.blocks.sum(1) / own.exposure, returns.memory)
    return _Around(rates, places, memory, detected, _glare(own, returns, detected, detector))


def _uncovered(own: Histograms, returns: Returns, seen: Tensor, spread: Tensor) -> Tensor:
    """(P,): the first return is fading just as a box behind it, which holds `seen` (P, L), brightens."""
    due = seen[:, -1:] * own.exposure / own.exposure[:, -1:]
    rise = shortfall(due, seen, spread).amax(1)
    return (returns.lacking > _FADING) & (returns.lacking + rise > _UNCOVERED)


def _contradicted(
    own: Histograms,
    returns: Returns,
    around: _Around,
    tof: Tensor,
    seen: Tensor,
    floor: Tensor,
    spread: Tensor,
) -> Tensor:
    """(P, 3): no memory shows a return at `tof`, though the pixel's other one or a neighbour's would."""
    spread = spread.unsqueeze(1)
    shown = height_of(seen, floor, NOISE * spread.sqrt()).amax(2) > SHOWS
    is_there = (around.places.unsqueeze(1) - tof.unsqueeze(2)).abs() < SAME
    beside = (around.rates.unsqueeze(1) * is_there).amax(2)
    rival = torch.maximum(beside, (returns.rate * returns.lasts).unsqueeze(1))
    # The rival's rate holds only since the last change around.
    seen, floor, exposure, spread = (
        pick(x, around.memory) for x in (seen, floor, own.exposure.unsqueeze(1), spread)
    )
    lacking = shortfall(seen, floor + rival * exposure, spread)
    is_own = (returns.tof.unsqueeze(1) - tof).abs() < ((SAME + 2 * returns.std) * returns.found).unsqueeze(1)
    return ~shown & ~is_own & (lacking > _OVERDUE)


def _untold_walk(own: Histograms, counted: Counted, reading: Reading, detector: Detector) -> Tensor:
    """(P, 3): how much too near each surface may seem, if the laser's pulses are few and strong.

    Pile-up shows as a step down in the floor. A histogram is given the step that it shows. Frames may each be
    one pulse, so they are given the most that their floor and their count allow.
    """
    blocks, steps = (
        pick(counted.detection.blocks, counted.returns.steady),
        torch.arange(3, device=own.unseen.device),
    )
    centre = (reading.tof / (MERGED[-1] * detector.sensor.cell) + 0.5).long()
    block = centre + steps.view(3, 1, 1)  # (3, P, 3)

    def at(block: Tensor) -> Tensor:
        return blocks.expand(3, -1, -1).gather(2, block.clamp(0, blocks.shape[1] - 1))

    ahead, behind = block >= 4, block + 1 < blocks.shape[1] - 1  # the last block is not whole
    photons, width = (at(block - 4) * ahead).sum(0) + 1, ahead.to(blocks).sum(0)
    after = at(block + 1).masked_fill(~behind, 1e30).amin(0) + 1  # the least, since a surface may lie behind
    step, noise = (photons / width.clamp(min=1) / after).log(), (1 / photons + 1 / after).sqrt()
    least, most = (step - noise).clamp(0.0, 20.0), (step + noise).clamp(0.0, 20.0)

    first_photons = torch.log1p(reading.share * torch.expm1(reading.light.clamp(max=20).unsqueeze(1)))
    is_seen = ahead[-1] & behind[0]
    in_frames = torch.where(
        is_seen & (photons > _FLOOR_SHOWS), torch.minimum(first_photons, most), first_photons
    )
    return walk(torch.where(own.bin_width.unsqueeze(1) > 0, least * is_seen, in_frames))


def _with(reading: Reading, where: Tensor, maps: dict[str, Tensor]) -> Reading:
    """With the counts' `maps` (P, 1) `where` (P, 3)."""
    maps = maps | {"returns": maps["share"] * reading.light.unsqueeze(1)}
    return replaced(reading, **{x: torch.where(where, maps[x], getattr(reading, x)) for x in maps})


def _supplied(
    reading: Reading, real: Tensor, first: Returns, detected: Tensor, detector: Detector
) -> Reading:
    """With the `real` returns that the network lacks: as the nearest, and if plain as the strongest too."""
    returns, sensor = Returns(*(x.unsqueeze(1) for x in first)), detector.sensor
    faint = (_SURE / returns.height.clamp(min=1)).pow(4).clamp(max=_FAINT_STD)
    std, behind = torch.maximum(returns.std, faint), reading.tof - returns.tof
    unsure = (reading.std >= 1) & (reading.std > std) & (behind > -_FOOT) & (behind < SAME)
    lacks = (reading.presence < 0.5) | unsure
    passes = (reading.tof > returns.end) & (behind > faint)
    plain = returns.alone & (returns.height > _PLAIN * detector.sigmas) & (returns.std < 1)
    rank = torch.arange(3, device=std.device)
    where = real.unsqueeze(1) & (((rank == 0) & lacks & plain) | ((rank == 2) & (lacks | passes)))

    share = (returns.rate / (detected.unsqueeze(1) + 1e-12)).clamp(max=1)
    mine = {
        "tof": returns.tof.clamp(0.0, sensor.period),
        "std": std,
        "share": share,
        "presence": presence_of(returns.height),
    }
    return _with(reading, where, mine)


def _fitted(reading: Reading, real: Tensor, returns: Returns, sensor: Sensor) -> Reading:
    """A very bright, narrow return is where its pulse fits. The neighbours could only pull it away.

    The fit knows no range walk, and leans on a measured pulse's shape, so those stay with the network.
    """
    if sensor.pulses is not None or sensor.pulse.shape[1] > 1:
        return reading
    settles = real & returns.alone & (returns.rate > _SETTLES) & (returns.std < _NARROW)
    tof = returns.tof.clamp(0.0, sensor.period).unsqueeze(1)
    is_it = settles.unsqueeze(1) & ((reading.tof - tof).abs() < _APART)
    return replaced(reading, tof=torch.where(is_it, tof, reading.tof))


def _with_second(
    reading: Reading, own: Histograms, first: Returns, detected: Tensor, detector: Detector
) -> Reading:
    """Where the first return is the strongest, one close behind it is the second that the network lacks."""
    behind, (strongest, _, _) = next_return(own, first, detector), reading.tof.unbind(1)
    apart = ((strongest - first.tof).abs() < SAME) & (behind.tof > strongest + _APART)
    unsure = (reading.std[:, 1] >= 1) & ((reading.tof[:, 1] - behind.tof).abs() < SAME)
    lacks = (reading.presence[:, 1] < 0.5) | unsure
    where = behind.found & apart & lacks & ((own.unseen == 0) | detector.sensor.still)
    share = (behind.rate / (detected + 1e-12)).clamp(max=1)
    mine = {
        "tof": behind.tof,
        "std": 0 * share + _BEHIND_STD,
        "share": share,
        "presence": reading.presence[:, 0],
    }
    return _with(
        reading,
        where.unsqueeze(1) & (torch.arange(3, device=share.device) == 1),
        {name: x.unsqueeze(1) for name, x in mine.items()},
    )


def _clear(reading: Reading, counted: Counted) -> Tensor:
    """The network may add a surface ahead of the counts' clear range, and never lengthens it."""
    tof, std, returns = reading.tof[:, 2], reading.std[:, 2], counted.returns
    is_counted = returns.lasts & (tof > returns.start)
    start = start_of(tof, std.clamp(max=SAME).masked_fill(is_counted & (std > 1), 1.0)).relu()
    clear = counted.clear
    return torch.where(reading.presence[:, 2] > 0.5, torch.minimum(clear, start), clear)


def _by_returns(
    reading: Reading, own: Histograms, returns: Returns, around: _Around, detector: Detector
) -> Reading:
    """The rules that need a lasting return in the pixel or beside it."""
    sensor = detector.sensor
    seen, floor = box_at(own, sensor, reading.tof)
    spread = dispersion(own.exposure, sensor.memories)
    doubted = _contradicted(own, returns, around, reading.tof.detach(), seen, floor, spread)
    reading = replaced(reading, std=torch.where(doubted, reading.std.clamp(min=SAME), reading.std))
    explained = around.glare | _uncovered(own, returns, seen[:, 2], spread)
    real = returns.lasts & ~explained & ((own.unseen == 0) | sensor.still)
    reading = _supplied(_fitted(reading, real, returns, sensor), real, returns, around.detected, detector)
    return _with_second(reading, own, returns, around.detected, detector)


def overruled(
    reading: Reading, own: Histograms, counted: Counted, detector: Detector, asked: Tensor | None
) -> tuple[Reading, Tensor]:
    """The network's maps as the counts allow them, and `clear_tof`. It gave those of the pixels `asked`."""
    returns, around = counted.returns, _around(own, counted, detector)
    clear, lasts = _clear(reading, counted), returns.lasts.view(own.shape[0], -1)
    compared = lasts.any(1, keepdim=True) | (detector.usual > 0)
    reading = replaced(reading, absence=reading.absence * (~lasts & compared).flatten())

    applies = returns.lasts | (around.rates.amax(1) > 0)
    applies = applies if asked is None else applies & asked
    if not can_peek(applies):
        reading = chosen(applies, _by_returns(reading, own, returns, around, detector), reading)
    elif len(rows := applies.nonzero()[:, 0]):
        part = _by_returns(
            taken(reading, rows), own.only(rows), taken(returns, rows), taken(around, rows), detector
        )
        reading = put(reading, rows, part)
    if detector.sensor.pulses is None:
        bias = _untold_walk(own, counted, reading, detector)
        reading = replaced(reading, std=torch.maximum(reading.std, bias / _WALK_SIGMAS))
    return reading, clear
