"""Pile-up: a detector times only the first photon of a pulse, so a bright return seems near."""

import torch
from torch import Tensor

from .pyramid import Pyramid
from .state import Sensor

_BEFORE, _AFTER = 5.0, 3.0  # pulse widths around a range that hold its photons


def walk(photons: Tensor) -> Tensor:
    """How early, in pulse widths, the first of a Poisson number of photons comes, given that there is one.

    A fit to where the window balances for a Gaussian pulse, good to 0.03 up to 20 photons.
    """
    return 0.4293 * torch.log1p(photons * (0.5483 + 0.6208 * photons) / (1 + 0.1202 * photons))


def pulses_watched(pyramid: Pyramid, pulses: int) -> Tensor:
    """(P, L): the pulses for which a pixel was armed. A frame's first photon ends that frame."""
    photons, frames = pyramid.photons[:, 0], pyramid.exposure[:, 0]
    empty = ((frames - photons).relu() + 1e-3) / (frames + 1e-3)
    fired = 1 - empty ** (1 / pulses) if pulses < 100 else empty.log() / -pulses
    armed = torch.where(empty < 0.999, photons / fired.clamp(min=1e-12), frames * pulses)
    return torch.where(pyramid.bin_width.unsqueeze(1) > 0, frames * pulses, armed)


def coates(pyramid: Pyramid, place: Tensor, sensor: Sensor) -> Tensor:
    """(P, K, L): Coates's estimate of the photons a pulse that arrive around `place` (P, K)."""
    assert sensor.pulses is not None
    own = pyramid.counts[: len(place)]
    ends = (torch.cat([place - _BEFORE, place + _AFTER], 1) / sensor.cell).unsqueeze(2)
    fired = own.cumsum(1).gather(
        1, ends.round().clamp(0, sensor.cells - 1).long().expand(-1, -1, own.shape[2])
    )
    waiting = (pulses_watched(pyramid, sensor.pulses).unsqueeze(1) - fired * (ends > 0)).relu() + 0.3
    before, after = waiting.chunk(2, 1)
    return (before / after).log()


def lead_of(pyramid: Pyramid, place: Tensor, purity: Tensor, sensor: Sensor) -> Tensor:
    """(P, K, L): how much too near pile-up makes each candidate seem."""
    return walk(coates(pyramid, place, sensor) * purity)
