"""Trains the densifier's network on views of random worlds."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..data.zones import SCALE, View, random_guide
from ..dense.guide import guide_of, in_zones
from ..dense.network import Beliefs, Network
from ..dense.slices import Slices
from .soap import Soap

_COVERED = 0.94  # the share of the pixels that two `std` should hold


def turned(view: View, rng: np.random.Generator) -> View:
    """Mirrored and transposed at random, since a sensor may be mounted in any way."""
    flips, swap = [axis for axis in (0, 1) if rng.random() < 0.5], rng.random() < 0.5

    def each(values: Tensor, first: int) -> Tensor:
        values = values.flip([first + axis for axis in flips])
        return values.transpose(first, first + 1) if swap else values

    image = each(torch.from_numpy(view.image), 1).numpy()
    return View(Slices(*(each(x, 1) for x in view.slices)), each(view.truth, 0), image, each(view.peaks, 0))


def rival_error(view: View) -> Tensor:
    """The mean error of the zones' own ranges, interpolated."""
    smooth = functional.interpolate(view.peaks[None, None], scale_factor=SCALE, mode="bilinear")[0, 0]
    return (smooth - view.truth).abs().nan_to_num(0, 0).sum() / view.truth.isfinite().sum().clamp(min=1)


def loss_of(found: Beliefs, view: View) -> Tensor:
    """The ranked probability score and the error, both over the rival's; then `presence` and `std`."""
    truth = in_zones(view.truth[None, None], SCALE)[..., 0]
    solid, truth = truth.isfinite(), truth.nan_to_num(0, 0)
    tof, passed = view.slices.tof[..., None, :-1], found.logits[..., :-1].softmax(-1).cumsum(-1)[..., :-1]
    gaps = tof.diff(dim=-1)
    ahead = torch.minimum((truth.unsqueeze(-1) - tof[..., :-1]).relu(), gaps)
    ranked = (passed**2 * ahead + (1 - passed) ** 2 * (gaps - ahead)).sum(-1)
    error = (found.tof - truth).abs()
    excess = (error.detach() + 0.05).log() - (2 * found.std).log()
    each = (ranked + 0.5 * error) / (rival_error(view) + 1.5) + torch.maximum(
        _COVERED * excess, (_COVERED - 1) * excess
    )
    sky = found.logits[..., -1] - found.logits[..., :-1].logsumexp(-1)
    return (each * solid).mean() + 0.5 * functional.binary_cross_entropy_with_logits(sky, (~solid).float())


def trained(
    network: Network, views: list[View], steps: int, batch: int, lr: float, seed: int
) -> Iterator[float]:
    """Changes the `network`, and yields the loss after each step."""
    optimizer = Soap(network.requires_grad_().parameters(), lr, (0.9, 0.98), 0.01)
    rng = np.random.default_rng(seed)
    for step in range(steps):
        share = min((step + 1) / 40, 1) * (0.51 + 0.49 * math.cos(math.pi * step / steps))
        optimizer.param_groups[0]["lr"], total = share * lr, 0.0
        optimizer.zero_grad()
        for first, second in rng.integers(len(views), size=(batch, 2)):
            view = turned(views[first], rng)
            guide = guide_of(random_guide(rng, view, views[second])[None], view.slices, SCALE)
            loss = loss_of(network(view.slices, guide, SCALE, caution=0), view) / batch
            loss.backward()
            total += loss.item()
        if torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0).isfinite():
            optimizer.step()
        yield total
