"""`CameraDensifier`: the dense image in the pixels of a camera beside the sensor."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from ..filters.backends import full_precision
from ..filters.base import Dense
from ..filters.pyramid.layer import PyramidFilter
from ..geometry import Camera, Timing
from ..odometry import poses
from ..odometry.layer import OdometryFilter
from .layer import Densifier

_STRAY = 1.5  # fine pixels by which a camera's ray may miss the point that it is given


class CameraDensifier(Densifier):
    """Its guide is the camera's own image (..., channels, height, width), and so are the result's pixels.

    `tof` is along the camera's rays, for `to_surface(dense, camera, timing)`. What the sensor cannot see,
    outside its view or behind an edge, has no `presence`.

    Args:
        layer, scale: as for `Densifier`, whose keywords it takes too.
        optics, timing: the sensor's.
        camera: the camera's optics.
        pose: (4, 4), the camera's optical frame in the sensor's, in metres.
    """

    def __init__(
        self,
        layer: PyramidFilter | OdometryFilter,
        scale: int,
        optics: Camera,
        timing: Timing,
        camera: Camera,
        pose: Any,
        **keywords: Any,
    ) -> None:
        super().__init__(layer, scale, timing.time_offset, **keywords)
        self.optics, self.timing, self.camera = optics.finer(scale), timing, camera
        self._pose = poses.orthonormal(poses.checked(pose, ()).cpu().double())

    def forward(
        self, state: Any, guide: Tensor | None = None, maps: dict[str, Tensor] | None = None
    ) -> Dense:
        like, size = self.layer.check_state(state).unseen, (self.camera.height, self.camera.width)
        if (zones := tuple(like.shape[-2:])) != (
            self.optics.height // self.scale,
            self.optics.width // self.scale,
        ):
            raise ValueError(f"optics must be for the state's {zones} zones")
        image, pose = self._checked(guide, like, size), self._pose.to(like)
        maps = self.layer.all_maps(state) if maps is None else maps
        dense = super().forward(state, None, maps)
        if guide is not None:  # a first pass tells the parallax
            with full_precision(like):
                colours = self._colours(image, self._points(dense, pose).detach())
            dense = super().forward(state, colours.reshape(*like.shape[:-2], *colours.shape[1:]), maps)
        with full_precision(like):
            return Dense(*(x.reshape(*like.shape[:-2], *size) for x in self._in_camera(dense, pose)))

    @property
    def _stride(self) -> int:
        """The camera's pixels along one of the fine ones."""
        return math.ceil(max(self.camera.fx / self.optics.fx, self.camera.fy / self.optics.fy))

    @property
    def _coarse(self) -> tuple[int, int]:
        return math.ceil(self.camera.height / self._stride), math.ceil(self.camera.width / self._stride)

    def _points(self, dense: Dense, pose: Tensor) -> Tensor:
        """(B, H, W, 3) in the camera's frame. The sky lies far behind the period."""
        tof = torch.where(dense.presence > 0.5, dense.tof, 10 * self.layer.period)
        distance = self.timing.metres(tof).clamp(min=1e-3).reshape(-1, *tof.shape[-2:], 1)
        return (distance * self.optics.rays(self.optics.pixels(pose)) - pose[:3, 3]) @ pose[:3, :3]

    def _colours(self, image: Tensor, points: Tensor) -> Tensor:
        """Of the `points`. Those that the camera cannot see get its mean colour."""
        usual = image.mean((2, 3), keepdim=True)
        size = points.new_tensor([self.camera.width, self.camera.height])
        smooth = functional.adaptive_avg_pool2d(image - usual, self._coarse)
        places = (2 * self.camera.project(points) + 1) / size - 1
        return usual + functional.grid_sample(smooth, places, align_corners=False)

    def _nearest(self, points: Tensor) -> Tensor:
        """(B, height, width): the range of the nearest point around each of the camera's pixels."""
        rows, columns = (side + 2 for side in self._coarse)
        column, row = ((self.camera.project(points) + 0.5) / self._stride + 1).floor().unbind(-1)
        cell = (row.clamp(0, rows - 1).long() * columns + column.clamp(0, columns - 1).long()).flatten(1)
        ranges = points.norm(dim=-1).flatten(1)
        nearest = ranges.new_full((len(cell), rows * columns), 1e9).scatter_reduce(1, cell, ranges, "amin")
        nearest = nearest.view(-1, rows, columns)[:, 1:-1, 1:-1]
        nearest = torch.where(nearest < 1e9, nearest, -functional.max_pool2d(-nearest, 3, 1, 1))
        whole = nearest.repeat_interleave(self._stride, 1).repeat_interleave(self._stride, 2)
        return whole[:, : self.camera.height, : self.camera.width]

    def _in_camera(self, dense: Dense, pose: Tensor) -> Dense:
        """Each pixel takes one fine pixel's point, so that none floats between two surfaces."""
        points, rays = self._points(dense, pose), self.camera.rays(self.camera.pixels(pose)) @ pose[:3, :3].T
        last = pose.new_tensor([self.optics.width - 1, self.optics.height - 1])

        def seen_at(distance: Tensor) -> Tensor:
            return self.optics.project(pose[:3, 3] + distance.detach().unsqueeze(-1) * rays)

        def taken(values: Tensor, pixel: Tensor) -> Tensor:
            index = pixel[..., 1].long() * self.optics.width + pixel[..., 0].long()
            return values.reshape(len(index), -1).gather(1, index.flatten(1)).view_as(index)

        distance = self._nearest(points.detach())
        for _ in range(2):
            pixel = torch.minimum(seen_at(distance).round().relu(), last)
            distance = taken(points.norm(dim=-1), pixel)
        place = seen_at(distance)
        is_seen = (((place - pixel).abs() < _STRAY) & (place > -0.5) & (place < last + 0.5)).all(-1)
        tof = self.timing.tof(distance).clamp(max=2 * self.layer.period)
        return Dense(tof, taken(dense.std, pixel), taken(dense.presence, pixel) * is_seen)
