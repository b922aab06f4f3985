"""Histograms as another view would have counted them. Volumes are (B, H, W, cells, L)."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..geometry import Camera

_NEAREST = 0.5  # of the usual range; see `resampled`


class Grid(NamedTuple):
    """Where a volume's values lie."""

    camera: Camera
    cell: float
    zero: float  # the time of zero range

    def rays(self, like: Tensor) -> Tensor:
        return self.camera.rays(self.camera.pixels(like))

    def widened(self, margin: int) -> "Grid":
        height, width, fx, fy, cx, cy = vars(self.camera).values()
        return self._replace(
            camera=Camera(height + 2 * margin, width + 2 * margin, fx, fy, cx + margin, cy + margin)
        )

    def nearest(self, x: Tensor, y: Tensor, z: Tensor) -> "Nearest":
        """To each point (B, ...)."""
        camera, depth = self.camera, 1 / z.clamp(min=1e-6)
        column, row = x * depth * camera.fx + camera.cx, y * depth * camera.fy + camera.cy
        near = column.round().clamp(0, camera.width - 1), row.round().clamp(0, camera.height - 1)
        image = torch.arange(len(x), device=x.device).view(-1, *[1] * (x.ndim - 1)) * camera.height
        return Nearest(
            (image + near[1].long()) * camera.width + near[0].long(), column - near[0], row - near[1]
        )


class Nearest(NamedTuple):
    pixel: Tensor  # counted through the batch
    across: Tensor  # pixels from its centre, as is the next
    down: Tensor

    @property
    def inside(self) -> Tensor:
        return torch.maximum(self.across.abs(), self.down.abs()) <= 0.5


def turned(grid: Grid, pose: Tensor) -> tuple[Tensor, Tensor]:
    """The rays (B, H, W, 3) and the centre (B, 1, 1, 3) of a camera that has this `pose` (B, 4, 4)."""
    return grid.rays(pose) @ pose[:, None, :3, :3].mT, pose[:, None, None, :3, 3]


def seen_at(grid: Grid, source: Grid, pose: Tensor, distance: Tensor) -> Nearest:
    """`Grid.nearest` in `source`, for what the pixels of `grid` see at a `distance` (B, H, W)."""
    rays, centre = turned(grid, pose)
    return source.nearest(*(centre + distance.unsqueeze(-1) * rays).unbind(-1))


def resampled(volume: Tensor, source: Grid, grid: Grid, pose: Tensor, moves: Tensor, usual: Tensor) -> Tensor:
    """`volume` on `grid`, whose camera has `pose` in that of `source`. Only the cells that `moves` marks do.

    A value comes from one pixel and cell, so that two surfaces are never blended and counts keep their noise.
    Parallax would copy the nearest cells' noise into many pixels, where it passes for a surface. So they
    move only as those at a share of the scene's `usual` range (B,) do.
    """
    cells = volume.shape[3]
    number = torch.arange(cells, dtype=volume.dtype, device=volume.device)
    distance = torch.maximum(number * grid.cell - grid.zero, _NEAREST * usual.clamp(min=1).view(-1, 1, 1, 1))
    rays, centre = turned(grid, pose)
    x, y, z = (centre[..., k, None] * moves + rays[..., k, None] * distance for k in range(3))
    pixel = source.nearest(x, y, z).pixel
    place = number + ((x * x + y * y + z * z).sqrt() - distance) / grid.cell
    # The end cells are half as wide, so they stay where they are, and give nothing to the others.
    is_end = (number == 0) | (number == cells - 1)
    mirrored = (cells - 1.5) - ((cells - 2) - (place - 0.5).abs()).abs()  # so that no cell is copied often
    place = torch.where(is_end, number, mirrored.clamp(1, cells - 2))
    index = (pixel * cells + place.round().long()).flatten()
    return volume.reshape(-1, volume.shape[4]).index_select(0, index).view(*place.shape, -1)
