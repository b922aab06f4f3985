"""How far each pixel is known to be clear, from counts alone. Times are in pulse widths."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from ..backends import can_peek
from .cfar import BOX, Detection, Detector, Histograms, block_edges, dispersion
from .returns import Returns
from .significance import NOISE, SHOWS, box_at, height_of, pick

FAINTEST = 0.1  # of the usual brightness: the darkest obstacle that `clear_tof` rules out
CERTAIN = 3.0  # sigmas over the threshold at which a return is all but sure to be seen
ALLOWED = 1.25  # the usual allowance of the test over a floor
CAUGHT = 0.85  # of a pulse's photons, in its best box
_WITNESSES = 0.05  # of the pixels must show a surface, so that one reflector cannot set the usual brightness
ALIVE = 8.0  # photons without which a pixel may be dead


def brightness(returns: Returns, zero: float) -> Tensor:
    """(P,): what each lasting return would give at a range of 1, in photons a frame."""
    return returns.light * (returns.tof - zero).relu().square() * returns.proves


def ranked(values: Tensor, rank: Tensor) -> Tensor:
    """(B, 1): in each row, the value that has `rank` (B, 1) larger ones."""
    rank = rank.clamp(max=values.shape[1] - 1)
    if can_peek(values):  # torch sorts ten times as slowly
        return values.gather(1, torch.from_numpy((-values).numpy(force=True).argsort(1)).gather(1, rank))
    return values.topk(values.shape[1]).values.gather(1, rank)


def usual_brightness(returns: Returns, shape: tuple[int, ...], detector: Detector) -> Tensor:
    """(P,): the median of each image's lasting returns. Where it has too few, the calibration's or 0."""
    values, fewest = brightness(returns, detector.zero).view(shape[0], -1), _WITNESSES * shape[1] * shape[2]
    middle = returns.proves.view(values.shape).sum(1, keepdim=True) // 2
    usual = ranked(values, middle.clamp(min=math.ceil(fewest) - 1))
    return usual.masked_fill(usual == 0, detector.usual).expand_as(values).flatten()


def neighbours(values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """(P, 9): `values` (P,) in the 3x3 pixels around each, with 0 outside the image."""
    padded, (_, height, width) = functional.pad(values.view(shape), (1, 1, 1, 1)), shape
    each = [padded[:, i : i + height, j : j + width] for i in range(3) for j in range(3)]
    return torch.stack(each, -1).view(-1, 9)


def _needed(floor: Tensor, exposure: Tensor, memory: Tensor, detector: Detector) -> Tensor:
    """The photons a frame that a return needs to be seen in `memory`, over `floor` (P, K) photons a box."""
    noise = NOISE * pick(dispersion(exposure, detector.sensor.memories), memory).sqrt().unsqueeze(1)
    photons = ((floor + 1e-6).sqrt() + (detector.sigmas + CERTAIN) * noise).square() - floor
    return photons / (CAUGHT * pick(exposure, memory).unsqueeze(1))


def _sight(own: Histograms, blocks: Tensor, memory: Tensor, usual: Tensor, detector: Detector) -> Tensor:
    """(P,): the range from which the faintest obstacle could have gone unseen in `memory`."""
    sensor, blocks = detector.sensor, pick(blocks, memory)
    edges = block_edges(blocks, sensor) * sensor.cell
    width, photons = (edges[1:] - edges[:-1]) / (BOX * sensor.cell), blocks.sum(1)
    floor = blocks / width.clamp(min=0.1)

    # Light that piles up blinds the detector, and fog dims the way. Either way the floor falls as returns do.
    least, most = (((blocks + 1).sqrt() + side).square() / width.clamp(min=0.1) for side in (-1, 1))
    survival = (most / (least.amax(1, keepdim=True) + 1e-6)).clamp(max=1)
    needed = _needed(floor * ALLOWED, own.exposure, memory, detector)
    sight = detector.zero + (FAINTEST * usual.unsqueeze(1) * survival / needed + 1e-12).sqrt()
    sight = torch.where(sight < edges[1:], torch.maximum(sight, edges[:-1]), sensor.period).amin(1)
    return sight * ((photons >= ALIVE) & (usual > 0))


def _beside(
    own: Histograms, returns: Returns, clear: Tensor, memory: Tensor, usual: Tensor, detector: Detector
) -> Tensor:
    """`clear`, by the surfaces next door. One may reach into a pixel with too few photons to be found."""
    sensor = detector.sensor
    filled = torch.maximum(returns.light, usual / ((returns.tof - detector.zero).square() + 1))
    light, starts, places = (
        neighbours(x, own.shape) for x in (filled * returns.lasts, returns.start, returns.tof)
    )
    starts = starts.masked_fill(light == 0, sensor.period)
    hidden = FAINTEST * light < _needed(returns.floor.unsqueeze(1), own.exposure, memory, detector)
    edge = starts.masked_fill(~hidden, sensor.period).amin(1)

    # At one known range, far fewer photons show a surface than a search of all ranges needs.
    start, nearest = starts.min(1)
    place, noise = pick(places, nearest), NOISE * dispersion(own.exposure, sensor.memories).sqrt()
    seen, floor = (pick(x[:, 0], memory) for x in box_at(own, sensor, place.unsqueeze(1)))
    shows = height_of(seen, floor, pick(noise, memory)) > SHOWS
    ahead = ~returns.found | (place < returns.start - BOX * sensor.cell / 2)
    return torch.minimum(clear, torch.where(shows & ahead, start, edge))


def clearance(own: Histograms, detection: Detection, returns: Returns, detector: Detector) -> Tensor:
    """(P,): `clear_tof`."""
    sensor, usual = detector.sensor, usual_brightness(returns, own.shape, detector)
    # Only what was counted since the pixel last changed says what is not there now.
    since = torch.where(returns.found, returns.memory, (detection.vanished - 1).clamp(min=0))
    memory = torch.minimum(returns.steady, since)
    sight = _sight(own, detection.blocks, memory, usual, detector)
    clear = torch.where(returns.found, torch.minimum(sight, returns.start), sight)
    clear = _beside(own, returns, torch.where(returns.proves, returns.start, clear), memory, usual, detector)
    return clear.clamp(0.0, sensor.period) * ((own.unseen == 0) | sensor.still)
