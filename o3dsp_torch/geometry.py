"""From times of flight to metres, depth and points. Differentiable, and on any device.

Points are in the optical frame of REP 103: x right, y down, z forward.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .filters import checks
from .filters.base import Dense, Estimate

SPEED_OF_LIGHT = 299_792_458.0
OPTICAL_IN_BODY = (-0.5, 0.5, -0.5, 0.5)  # the quaternion of an optical frame in one whose x is forward


@dataclass(frozen=True)
class Timing:
    """How times become metres: range = (tof - time_offset) * bin_seconds * c / (2 * refractive_index).

    `time_offset` is the time that a surface at zero range would show. For frames from a recording,
    whose times count from its `origin`, subtract that origin from the offset.

    >>> round(Timing(bin_seconds=1e-9).metres(torch.tensor(10.0)).item(), 3)
    1.499
    """

    bin_seconds: float
    time_offset: float = 0.0
    refractive_index: float = 1.0

    def __post_init__(self) -> None:
        checks.number("bin_seconds", self.bin_seconds, 0, exclusive=True)
        checks.number("time_offset", self.time_offset, -1e300)
        checks.number("refractive_index", self.refractive_index, 1)

    @property
    def metres_per_bin(self) -> float:
        return self.bin_seconds * SPEED_OF_LIGHT / (2 * self.refractive_index)

    def metres(self, tof: Tensor) -> Tensor:
        return (tof - self.time_offset) * self.metres_per_bin

    def tof(self, metres: Tensor) -> Tensor:
        return metres / self.metres_per_bin + self.time_offset


@dataclass(frozen=True)
class Camera:
    """Pinhole intrinsics in pixels, with (0, 0) at the centre of the top left pixel."""

    height: int
    width: int
    fx: float
    fy: float
    cx: float
    cy: float

    def __post_init__(self) -> None:
        for name in ("height", "width"):
            checks.count(name, getattr(self, name))
        for name, low in (("fx", 0), ("fy", 0), ("cx", -1e300), ("cy", -1e300)):
            checks.number(name, getattr(self, name), low, exclusive=True)

    @classmethod
    def from_fov(cls, shape: Sequence[int], degrees: float | Sequence[float]) -> "Camera":
        """Square pixels that span `degrees` from the image's left edge to its right.

        Two angles are the horizontal and the vertical one, for pixels that are not square.
        """
        is_pair = isinstance(degrees, Sequence) and not isinstance(degrees, str) and len(degrees) == 2
        angles: Any = degrees if is_pair else [degrees]
        halves = [
            math.radians(checks.number("the field of view", x, 0, 179, exclusive=True)) / 2 for x in angles
        ]
        focal = [side / 2 / math.tan(half) for side, half in zip((shape[1], shape[0]), halves, strict=False)]
        return cls(shape[0], shape[1], focal[0], focal[-1], (shape[1] - 1) / 2, (shape[0] - 1) / 2)

    def finer(self, scale: int) -> "Camera":
        """The same view with `scale` times the pixels each way."""
        centre = ((x + 0.5) * scale - 0.5 for x in (self.cx, self.cy))
        return Camera(self.height * scale, self.width * scale, self.fx * scale, self.fy * scale, *centre)

    def pixels(self, like: Tensor) -> Tensor:
        """(H, W, 2): each pixel's column and row, with the dtype and device of `like`."""
        column, row = (
            torch.arange(side, dtype=like.dtype, device=like.device) for side in (self.width, self.height)
        )
        return torch.stack(torch.meshgrid(column, row, indexing="xy"), -1)

    def rays(self, pixels: Tensor) -> Tensor:
        """Unit vectors (..., 3) through `pixels` (..., 2)."""
        x, y = (pixels[..., 0] - self.cx) / self.fx, (pixels[..., 1] - self.cy) / self.fy
        return torch.stack([x, y, torch.ones_like(x)], -1) * (x * x + y * y + 1).rsqrt()[..., None]

    def project(self, points: Tensor) -> Tensor:
        """Column and row (..., 2) of `points` (..., 3). Points behind the camera land far outside."""
        x, y, z = points.unbind(-1)
        pixels = torch.stack([x * self.fx, y * self.fy], -1) / z.clamp(min=1e-9)[..., None]
        pixels = torch.stack([pixels[..., 0] + self.cx, pixels[..., 1] + self.cy], -1)
        return torch.where(z[..., None] > 0, pixels.clamp(-1e6, 1e6), -1e6)


class Surface(NamedTuple):
    """A map in metres. Every field is NaN where `valid` is False.

    `range` is along the ray and `depth` is z, both (..., H, W). `points` are (..., H, W, 3), with x right,
    y down and z forward.
    """

    range: Tensor
    range_std: Tensor
    depth: Tensor
    depth_std: Tensor
    points: Tensor
    valid: Tensor


def to_surface(
    estimate: Estimate | Dense, camera: Camera, timing: Timing, min_presence: float = 0.5
) -> Surface:
    """`estimate` in metres, masked where it shows no surface, or one behind the camera."""
    if tuple(estimate.tof.shape[-2:]) != (camera.height, camera.width):
        raise ValueError(
            f"the camera has {(camera.height, camera.width)} pixels, got a map of "
            f"{tuple(estimate.tof.shape[-2:])}"
        )
    rays = camera.rays(camera.pixels(estimate.tof))
    distance, std = timing.metres(estimate.tof), estimate.std * timing.metres_per_bin
    valid = (estimate.presence > min_presence) & (distance > 0)
    images = (distance, std, distance * rays[..., 2], std * rays[..., 2])
    distance_, std_, depth, depth_std = (torch.where(valid, image, torch.nan) for image in images)
    return Surface(
        distance_,
        std_,
        depth,
        depth_std,
        torch.where(valid[..., None], distance[..., None] * rays, torch.nan),
        valid,
    )
