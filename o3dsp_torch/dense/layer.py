"""`Densifier`: a dense range image from a few zones."""

import math
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ..atomic import atomic_path
from ..filters import checks
from ..filters.backends import can_peek, full_precision, is_traced
from ..filters.base import Dense
from ..filters.pyramid.layer import PyramidFilter
from ..filters.pyramid.layers import converted
from ..filters.weights import CHECKPOINT_KEY, CHECKPOINT_VERSION, trained_entry
from ..memory import fitting
from ..odometry.layer import OdometryFilter
from .guide import as_image, guide_of
from .network import Network
from .slices import slices_of

_OF_A_ZONE, _OF_A_CELL, _OF_A_PIXEL = 60_000, 60, 250  # values that are held at once


class Densifier(nn.Module):
    """Infers where in each zone its surfaces lie, from the zone's histogram and from those around it.

    >>> layer = PyramidFilter(period=128.0, pulse_std=1.0)
    >>> state = layer.advance(60 + torch.randn(300, 8, 8))
    >>> dense = Densifier(layer, scale=15)(state)
    >>> tuple(dense.tof.shape), round(dense.tof.median().item())
    ((120, 120), 60)

    Args:
        layer: the `PyramidFilter` or `OdometryFilter` whose states it reads.
        scale: fine pixels along each side of a zone.
        time_offset: the time of zero range, as in `Timing`. Returns fall with the square of the rest.
        learnable: let its own weights take gradients.
        weights: "shipped", a file that `save` wrote, or None for random ones.
    """

    def __init__(
        self,
        layer: PyramidFilter | OdometryFilter,
        scale: int,
        time_offset: float = 0.0,
        *,
        learnable: bool = False,
        weights: str | Path | None = "shipped",
    ) -> None:
        super().__init__()
        if not isinstance(layer, PyramidFilter | OdometryFilter):
            raise TypeError(f"layer must be a PyramidFilter or an OdometryFilter, got {type(layer).__name__}")
        self.layer, self.scale = layer, checks.count("scale", scale)
        self.time_offset = checks.number("time_offset", time_offset, -1e30, layer.period, exclusive=True)
        with torch.random.fork_rng(devices=[], enabled=weights is not None), torch.device("cpu"):
            self.network = Network()
        if weights is not None:
            self.network.load_state_dict(trained_entry(weights, "Densifier")["weights"])
        self.network.to(layer.pulse_table.device).requires_grad_(bool(learnable))

    def forward(
        self, state: Any, guide: Tensor | None = None, maps: dict[str, Tensor] | None = None
    ) -> Dense:
        """The dense image of the layer's `state`.

        `guide` is a grey or colour image (..., channels, H * scale, W * scale) of the same view, from 0 to 1.
        If you have the layer's `all_maps` of this state already, give them as `maps`.
        """
        plain, unit = self.layer.in_view(state), self.layer.time_unit
        *batch, height, width = plain.unseen.shape
        size = height * self.scale, width * self.scale
        if not is_traced():
            values = _OF_A_ZONE + _OF_A_CELL * plain.counts.shape[-3] + _OF_A_PIXEL * self.scale**2
            needed = plain.unseen.numel() * values * plain.unseen.element_size()
            fitting(
                f"a dense image of {(*batch, *size)} pixels",
                needed,
                "lower the scale, or crop the image",
                plain.unseen.device,
            )
        if not (image := self._checked(guide, plain.unseen, size)).numel():
            return Dense(*[plain.unseen.new_empty(*batch, *size)] * 3)
        maps = self.layer.all_maps(state) if maps is None else maps
        units = {"tof": unit, "std": unit, "presence": 1.0, "absence": 1.0}
        found = {name: maps[name].reshape(-1, height, width) / x for name, x in units.items()}
        pyramid = self.layer.layer if isinstance(self.layer, OdometryFilter) else self.layer
        sensor, network = pyramid.sensor(plain), self.network
        if (network.blend.dtype, network.blend.device) != (image.dtype, image.device):
            network = converted(network, image)
        with full_precision(image):
            slices = slices_of(plain, sensor, found, self.time_offset / unit)
            _, tof, std, presence = network(slices, guide_of(image, slices, self.scale), self.scale)
        # Inference may place a surface, but only the filter can say that there is one, or that it still is.
        seen = torch.maximum(found["presence"], maps["nearest_presence"].reshape(-1, height, width))
        presence = torch.minimum(presence, seen.unsqueeze(3))
        std = std.clamp(max=sensor.period / math.sqrt(12))
        fields = unit * tof.clamp(0.0, sensor.period), unit * std, presence
        return Dense(*(as_image(x, self.scale).reshape(*batch, *size) for x in fields))

    def _checked(self, guide: Any, like: Tensor, size: tuple[int, int]) -> Tensor:
        """As (B, channels, *size). No guide is a blank one."""
        batch = like.shape[:-2]
        if guide is None:
            return like.new_zeros(batch.numel(), 1, *size)
        if not isinstance(guide, Tensor) or not guide.is_floating_point():
            kind = getattr(guide, "dtype", type(guide).__name__)
            raise TypeError(f"guide must be a float tensor from 0 to 1, got {kind}; divide bytes by 255")
        if (
            guide.ndim < 3
            or guide.shape[-2:] != size
            or guide.shape[:-3] not in ((), batch)
            or not guide.shape[-3]
        ):
            wanted = ", ".join(map(str, (*batch, "channels", *size)))
            raise ValueError(
                f"guide must be ({wanted}), got {tuple(guide.shape)}; put the channels first, and resize it "
                "or change scale"
            )
        if can_peek(guide) and guide.numel() and (most := guide.nan_to_num(0.0).max()) > 2:
            raise ValueError(f"guide must lie from 0 to 1, got up to {most:g}; divide bytes by 255")
        return guide.to(like).expand(*batch, -1, -1, -1).reshape(batch.numel(), guide.shape[-3], *size)

    def save(self, path: str | Path) -> None:
        """Its own weights, for the keyword `weights`."""
        weights = {name: x.detach().cpu() for name, x in self.network.state_dict().items()}
        entry = {"version": CHECKPOINT_VERSION, "filter": "Densifier", "options": {}, "weights": weights}
        with atomic_path(path, overwrite=True) as temporary:
            torch.save({CHECKPOINT_KEY: entry | {"sensor": None}}, temporary)
