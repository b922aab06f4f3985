"""What a pixel's photons say wherever they fell: how bright it is, and whether that has changed."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from .pyramid import Pyramid, earlier, root
from .state import Sensor

SETTING = 7
_REPEATS = 0.95  # the `overlap` from which a memory holds nothing that the one before it lacks
_LARGEST_FLICKER = 2.25  # that one pixel adds: the square of three standard deviations of a `root`
_STEADY = 5 / 24  # the flicker at which the light has as likely changed as not
_TONE_VARIANCE = 0.003  # that no number of photons removes, since paint is never quite even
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


def light_of(pyramid: Pyramid, sensor: Sensor) -> Light:
    photons, exposure = pyramid.photons, pyramid.exposure.detach()
    own, frames, overlap = photons[:, 0], exposure[:, 0], (earlier(exposure) / exposure).sqrt()
    novelty = (4 * (_REPEATS - overlap[:, 0])).clamp(1e-12, 1.0)
    change = earlier(root(own)) - root(own) * overlap[:, 0]
    flicker = change.square().clamp(max=_LARGEST_FLICKER)
    sums = pyramid.around.summed(functional.pad(flicker, (1, 0), value=1.0), 2)
    flicker = sums[:, 1:] / sums[:, :1]

    # The tone is that of the memories over which the light around has stayed the same.
    steady = functional.logsigmoid(24 * (_STEADY - flicker)).cumsum(1).exp() * novelty
    counted, watched = (steady * own).sum(1) + 0.5, (steady * frames).sum(1)
    tone = torch.stack([(counted / watched).log(), 1 / counted + _TONE_VARIANCE], 1)

    # A hump in the background may be a deep surface, the likelier the farther out it lies.
    sharp, smooth = pyramid.floors.unbind(2)
    rise = ((sharp - smooth) * torch.arange(sensor.cells, device=own.device)).clamp(min=1e-9)
    hump, widest = rise.amax(1), pyramid.counts.detach()[-len(rise) :, :-1]
    in_hump = _BENEFIT_OF_DOUBT * hump.unsqueeze(1) + (rise.unsqueeze(1) @ widest).squeeze(1)
    hump, in_hump = hump.index_select(0, pyramid.region), in_hump.index_select(0, pyramid.region)

    pixels = exposure / frames.unsqueeze(1)  # that each scale sums
    traits = [own, pyramid.background[:, 0], photons[:, 2] / pixels[:, 2], change, flicker, novelty]
    setting = [
        torch.full_like(hump, sensor.pulse.shape[1] > 1),  # the pulse was measured
        own[:, -1] / frames[:, -1],
        pyramid.background_share,
        hump,
        pyramid.bin_width,
        pixels[:, 1, -1],
        pixels[:, 3, -1],
    ]
    inputs = torch.stack(traits, 1), torch.stack(setting, 1)
    return Light(overlap, novelty.log(), tone, counted, *inputs, hump, in_hump / exposure[:, -1])
