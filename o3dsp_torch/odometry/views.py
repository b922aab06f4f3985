"""Histograms as another view would have counted them. Volumes are (B, H, W, cells, L)."""

from dataclasses import astuple
from typing import NamedTuple

import torch
from torch import Tensor

from ..filters.backends import as_array
from ..filters.pyramid.paths import fits_kernels
from ..geometry import Camera

_NEAREST = 0.5  # of the usual range; see `Mover`


class Grid(NamedTuple):
    """Where a volume's values lie."""

    camera: Camera
    cell: float
    zero: float  # the time of zero range

    def rays(self, like: Tensor) -> Tensor:
        return self.camera.rays(self.camera.pixels(like))

    def widened(self, margin: int) -> "Grid":
        height, width, fx, fy, cx, cy = astuple(self.camera)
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


def sources(
    source: Grid, slopes: Tensor, rays: Tensor, centre: Tensor, distance: Tensor, moves: Tensor
) -> Tensor:
    """(B, H, W, cells): where among all of `source`'s values lies what is at `distance` (B, cells)."""
    cells, distance = distance.shape[1], distance[:, None, None]
    number = torch.arange(cells, dtype=rays.dtype, device=rays.device)
    x, y, z = (centre[..., k, None] * moves + rays[..., k, None] * distance for k in range(3))
    near, (across, down) = source.nearest(x, y, z), slopes.flatten(0, 2).unbind(1)
    rise = (across[near.pixel] * near.across + down[near.pixel] * near.down) * near.inside * moves
    place = number + ((x * x + y * y + z * z).sqrt() - rise - distance) / source.cell
    # The end cells are half as wide, so they stay where they are, and give nothing to the others.
    is_end = (number == 0) | (number == cells - 1)
    mirrored = (cells - 1.5) - ((cells - 2) - (place - 0.5).abs()).abs()  # so that no cell is copied often
    place = torch.where(is_end, number, mirrored.clamp(1, cells - 2))
    return near.pixel * cells + place.round().long()


def fused_sources(
    source: Grid, slopes: Tensor, rays: Tensor, centre: Tensor, distance: Tensor, moves: Tensor
) -> Tensor:
    from ..kernels import tiling, views

    index = torch.empty(*rays.shape[:3], len(moves), dtype=torch.int64)
    inputs = (
        rays.reshape(-1, 3),
        centre.reshape(-1, 3),
        slopes.reshape(-1, 2),
        torch.stack([distance, moves.expand_as(distance)], 1),
    )
    optics = torch.tensor([*astuple(source.camera), source.cell], dtype=torch.float32)
    arrays = map(as_array, (*inputs, optics, index.flatten(0, 2)))
    tiling.run_spans(views.sources, len(inputs[0]), len(moves) // 4, *arrays)
    return index


class Mover(NamedTuple):
    moves: Tensor  # (cells,): 0 where the sensor's own reflections lie, which stay where they are
    backend: str

    def __call__(
        self, volume: Tensor, slopes: Tensor, source: Grid, grid: Grid, pose: Tensor, usual: Tensor
    ) -> Tensor:
        """`volume` on `grid`, whose camera has `pose` in that of `source`.

        A value comes from one pixel and cell, so that two surfaces are never blended and counts keep their
        noise. The `slopes` (B, H, W, 2) of its surfaces make up for the rest of a pixel.

        Parallax would copy the nearest cells' noise into many pixels, where it passes for a surface.
        So they move only as those at a share of the scene's `usual` range (B,) do.
        """
        number = torch.arange(volume.shape[3], dtype=volume.dtype, device=volume.device)
        distance = torch.maximum(number * grid.cell - grid.zero, _NEAREST * usual.clamp(min=1).unsqueeze(1))
        # The kernel checks no bounds, and would take its index from any number.
        is_safe = fits_kernels(self.backend, pose) and (pose.sum() + slopes.sum() + usual.sum()).isfinite()
        find = fused_sources if is_safe else sources
        index = find(source, slopes, *turned(grid, pose), distance, self.moves)
        return volume.reshape(-1, volume.shape[4]).index_select(0, index.flatten()).view(*index.shape, -1)
