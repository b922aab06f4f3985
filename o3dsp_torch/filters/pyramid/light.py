"""What a pixel's photons say wherever they fell: how bright it is, and whether that has changed."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from .pyramid import Pyramid, earlier, root
from .state import Sensor

SETTING = 7
_BENEFIT_OF_DOUBT = 6.0  # photons that every memory is granted in a hump, so that chance cannot empty it


class Light(NamedTuple):
    overlap: Tensor  # (P, SCALES, L): the root of the share of a memory's frames that the one before holds
    novelty: Tensor  # (P, L): a log weight, far below 0 for a memory with no more frames than the one before
    tone: Tensor  # (P, 2): the log of a pixel's light, and its variance
    steady_photons: Tensor  # (P,): about those that a pixel has had since the light around it last changed
    traits: Tensor  # (P, 6, L)
    setting: Tensor  # (P, SETTING): the sensor, and where the pixel lies in it
    hump: Tensor  # (P,): the background's largest rise over its smooth shape, weighted by its range
    hump_light: Tensor  # (P, L): in proportion to the photons a frame that fell where the background rises
    nought: Tensor  # (P,): zeros, for what is not told of the sensor
    cells: Tensor  # their numbers
    flanks: Tensor  # (3, 1): -1, 0 and 1


def light_of(pyramid: Pyramid, sensor: Sensor) -> Light:
    photons, exposure = pyramid.photons, pyramid.exposure.detach()
    own, frames, overlap = photons[:, 0], exposure[:, 0], (earlier(exposure) / exposure).sqrt()
    novelty = torch.rsub(overlap[:, 0], 3.8, alpha=4).clamp(1e-12, 1.0)
    own_root = root(own)
    change = earlier(own_root).addcmul(own_root, overlap[:, 0], value=-1)
    flicker = change.square().clamp(max=2.25).view(*pyramid.shape, -1).movedim(-1, 1)
    flicker = (
        functional.avg_pool2d(flicker, 5, 1, 2, count_include_pad=False).movedim(1, -1).reshape(own.shape)
    )

    # The tone is that of the memories over which the light around has stayed the same.
    steady = functional.logsigmoid(torch.rsub(flicker, 5, alpha=24)).cumsum(1).exp() * novelty
    counted, watched = (torch.bmm(steady.unsqueeze(1), x.unsqueeze(2)).flatten() for x in (own, frames))
    counted = counted + 0.5
    tone = torch.stack([(counted / watched).log(), counted.reciprocal() + 0.003], 1)

    # A hump in the background may be a deep surface, the likelier the farther out it lies.
    (sharp, smooth), cells = pyramid.floors.unbind(2), torch.arange(sensor.cells, device=own.device)
    rise = ((sharp - smooth) * cells).clamp(min=1e-9).unsqueeze(1)
    top, widest = rise.amax(2, keepdim=True), pyramid.counts.detach()[-len(rise) :, :-1]
    in_hump = torch.baddbmm(top, rise, widest, beta=_BENEFIT_OF_DOUBT).squeeze(1)
    hump, in_hump = (x.index_select(0, pyramid.region) for x in (top.flatten(), in_hump))
    nought = own.new_zeros(len(own))
    pixels = exposure / frames.unsqueeze(1)  # that each scale sums
    traits = [own, pyramid.background[:, 0], photons[:, 2] / pixels[:, 2], change, flicker, novelty]
    setting = [
        nought + 1 if sensor.pulse.shape[1] > 1 else nought,
        own[:, -1] / frames[:, -1],
        pyramid.background_share,
        hump,
        pyramid.bin_width,
        pixels[:, 1, -1],
        pixels[:, 3, -1],
    ]
    inputs = torch.stack(traits, 1), torch.stack(setting, 1)
    hump_light = in_hump / exposure[:, -1]
    flanks = torch.arange(-1, 2, dtype=own.dtype, device=own.device).unsqueeze(1)
    return Light(overlap, novelty.log(), tone, counted, *inputs, hump, hump_light, nought, cells, flanks)
