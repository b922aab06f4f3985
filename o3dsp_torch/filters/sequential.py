"""A filter as a module with one tensor in and one out."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from . import checks
from .base import Estimate, PhotonFilter
from .named import replaced


class FramesToMaps(nn.Module):
    """Frames (..., N, H, W) in, and the maps after the last as channels (..., C, H, W) out.

    Each call starts afresh.

    >>> from o3dsp_torch import O3DSP
    >>> model = nn.Sequential(FramesToMaps(O3DSP(2500.0, 14.0)), nn.Conv2d(4, 8, 3))
    >>> model(2500 * torch.rand(2, 50, 16, 16)).shape
    torch.Size([2, 8, 14, 14])

    Args:
        layer: any of the filters.
        fields: which of `Estimate`'s become channels, in order.
        normalise: divide `tof` and `std` by the period, so that every channel lies between 0 and 1.
        histograms: the input is one histogram (..., H, W, bins).
    """

    def __init__(
        self,
        layer: PhotonFilter[Any],
        fields: Sequence[str] = Estimate._fields,
        *,
        normalise: bool = True,
        histograms: bool = False,
    ) -> None:
        super().__init__()
        if not isinstance(layer, PhotonFilter):
            raise TypeError(f"layer must be one of the filters, got {type(layer).__name__}")
        self.layer, self.fields = layer, (fields,) if isinstance(fields, str) else tuple(fields)
        for field in self.fields or [None]:
            checks.choice("each of fields", field, Estimate._fields)
        self.normalise, self.histograms = (
            checks.switch("normalise", normalise),
            checks.switch("histograms", histograms),
        )

    def forward(self, photons: Tensor) -> Tensor:
        layer = self.layer
        maps = layer.estimate(layer.forward_counts(photons) if self.histograms else layer.advance(photons))
        if self.normalise:
            maps = replaced(maps, tof=maps.tof / layer.period, std=maps.std / layer.period)
        return torch.stack([getattr(maps, field) for field in self.fields], -3)
