"""What is known of the sensor and no filter is told, applied to the filter's maps."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

_SURFACES = ("", "second_", "nearest_")
_EARLY = 2.0  # pulse widths by which noise and range walk may put a near surface before zero range


@dataclass(frozen=True, eq=False)
class Revision:
    """Called with a filter's maps, it gives truer ones. Times are the file's."""

    pulse_std: float
    zero: float | None = None  # the time of zero range, if it is known
    width_std: np.ndarray | None = None  # (H, W): of each pixel's bins, as a share of their width
    near_return: float | None = None  # a reflection before the gate, which may be an obstacle
    has_wide_zones: bool = False  # it is a multizone sensor

    def widening(self, tof: Tensor) -> Tensor:
        share = 0.0 if self.width_std is None else torch.from_numpy(self.width_std)
        return (tof + 0.5).abs() * share  # bins stretch from the timer's start

    def widest(self, std: float, tof: float) -> float:
        """What `std` may become, up to this time."""
        return std if self.width_std is None else math.hypot(std, tof * self.width_std.max())

    def __call__(self, maps: dict[str, Tensor]) -> dict[str, Tensor]:
        maps = dict(maps)
        for prefix in (prefix for prefix in _SURFACES if f"{prefix}tof" in maps):
            tof, std, presence = (f"{prefix}{name}" for name in ("tof", "std", "presence"))
            if self.width_std is not None and std in maps:
                maps[std] = maps[std].hypot(self.widening(maps[tof]).to(maps[std]))
            if self.zero is not None:
                maps[presence] = maps[presence] * (maps[tof] > self.zero - _EARLY * self.pulse_std)
                maps[tof] = maps[tof].clamp(min=self.zero)
        if "clear_tof" in maps:
            seen = maps["tof"][maps["presence"] > 0.5]
            if self.has_wide_zones and len(seen):  # a zone is free only if it would have seen what others do
                maps["absence"] = maps["absence"] * (maps["clear_tof"] >= seen.median())
            maps["clear_tof"], maps["first_tof"] = self.obstacles(maps["clear_tof"], maps["first_tof"])
        if self.near_return is not None:
            ones = torch.ones_like(maps["presence"])
            maps["nearest_tof"] = torch.full_like(maps["tof"], self.near_return)
            maps["nearest_std"], maps["nearest_presence"] = self.pulse_std * ones, ones
            maps |= {"absence": 0 * ones} if "absence" in maps else {}
        return maps

    def obstacles(self, clear_tof: Tensor, tof: Tensor) -> tuple[Tensor, Tensor]:
        """The same for what a layer's `obstacles` gives."""
        clear_tof = clear_tof - 2 * self.widening(clear_tof)
        if self.near_return is None:
            return clear_tof, tof
        return clear_tof.clamp(max=self.near_return - self.pulse_std), tof.clamp(max=self.near_return)
