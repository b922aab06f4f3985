"""A filter as a module with one tensor in and one out."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from . import checks
from .base import Estimate, PhotonFilter
from .named import by_name


class FramesToMaps(nn.Module):
    """Frames (..., N, H, W) in, and the maps after the last as channels (..., C, H, W) out.

    Each call starts afresh.

    >>> from o3dsp_torch import O3DSP
    >>> model = nn.Sequential(FramesToMaps(O3DSP(2500.0, 14.0)), nn.Conv2d(4, 8, 3))
    >>> model(2500 * torch.rand(2, 50, 16, 16)).shape
    torch.Size([2, 8, 14, 14])

    Args:
        layer: any of the filters.
        fields: which maps become channels, in order. They are the names of `layer.all_maps`, and for a
            `PyramidFilter` also "features", which gives many channels.
        normalise: divide times of flight and their `std` by the period, so that they lie between 0 and 1,
            and velocities by the pulse width.
        histograms: True takes one histogram (..., H, W, bins), and "sequence" takes several in turn,
            as (..., N, H, W, bins).
    """

    def __init__(
        self,
        layer: PhotonFilter[Any],
        fields: Sequence[str] = Estimate._fields,
        *,
        normalise: bool = True,
        histograms: bool | str = False,
    ) -> None:
        super().__init__()
        if not isinstance(layer, PhotonFilter):
            raise TypeError(f"layer must be one of the filters, got {type(layer).__name__}")
        self.layer, self.fields = layer, (fields,) if isinstance(fields, str) else tuple(fields)
        for field in self.fields or [None]:
            checks.choice(
                "each of fields", field, (*layer.map_names, *["features"] * hasattr(layer, "features"))
            )
        self.normalise = checks.switch("normalise", normalise)
        if not isinstance(histograms, bool) and histograms != "sequence":
            raise ValueError(f"histograms must be True, False or 'sequence', got {histograms!r}")
        self.histograms = histograms

    @property
    def channels(self) -> int:
        """How many the output has."""
        return len(self.fields) + self.fields.count("features") * (
            getattr(self.layer, "feature_count", 1) - 1
        )

    def forward(self, photons: Tensor) -> Tensor:
        if not self.histograms:
            return self.of_state(self.layer.advance(photons))
        if self.histograms is True:
            return self.of_state(self.layer.forward_counts(photons))
        checks.histograms("photons", photons)
        if photons.ndim < 4 or not photons.shape[-4]:
            raise ValueError(
                f"photons must be (..., N, H, W, bins) with N of 1 or more, got {tuple(photons.shape)}"
            )
        state = None
        for counts in photons.unbind(-4):
            state = self.layer.forward_counts(counts, state)
        return self.of_state(state)

    def of_state(self, state: Any) -> Tensor:
        """The same channels, from a state that you keep yourself."""
        layer: Any = self.layer
        if "features" in self.fields:
            maps = layer.all_maps(state, features=True)
        elif all(field in Estimate._fields for field in self.fields):
            maps = by_name(layer.estimate(state))
        else:
            maps = layer.all_maps(state)
        return torch.cat(
            [maps[x] if x == "features" else self._scaled(x, maps[x]).unsqueeze(-3) for x in self.fields], -3
        )

    def _scaled(self, name: str, image: Tensor) -> Tensor:
        if not self.normalise or not name.endswith(("tof", "std", "velocity")):
            return image
        return image / (self.layer.time_unit if name.startswith("velocity") else self.layer.period)
