"""A pinhole camera that turns on the spot in a random room."""

import math
from collections.abc import Sequence

import numpy as np
import torch

from .. import limits
from ..geometry import Camera
from .random_scenes import RandomScenes
from .simulator import Truth


class TurningCamera:
    """It turns right at `speed` pixels a frame, measured at the image's centre. Times are in pulse widths."""

    period = 250.0

    def __init__(
        self,
        shape: Sequence[int] = (48, 64),
        speed: float = 0.5,
        signal: float = 0.1,
        ambient: float = 0.15,
        seed: int | tuple[int, ...] = 0,
    ) -> None:
        self.shape, self.motion, self._ambient = limits.image_shape(shape), speed, ambient
        self.camera = Camera.from_fov(self.shape, 50)
        around = (self.shape[0], round(2 * math.pi * self.camera.fx))
        self._room = RandomScenes(around, period=(self.period,) * 2, still_share=1, sky_share=0)(seed).layers[
            0
        ]
        self._flux = self._room.flux * (signal / self._room.flux.mean())
        x, y, z = self.camera.rays(self.camera.pixels(torch.empty(0))).numpy().transpose(2, 0, 1)
        self._azimuth = np.arctan2(x, z)
        self._row = np.rint(len(self._flux) / 2 + self._room.zoom * self.camera.fx * np.arcsin(y)).astype(int)

    def rotation(self, frames: int) -> torch.Tensor:
        """The camera's turn over so many frames, as `StateWarper` takes it."""
        angle = frames * self.motion / self.camera.fx
        return torch.tensor(
            [[math.cos(angle), 0, math.sin(angle)], [0, 1, 0], [-math.sin(angle), 0, math.cos(angle)]]
        )

    def render(self, frames: np.ndarray) -> Truth:
        across = self._azimuth * self.camera.fx + self.motion * frames[:, None, None]
        column = np.rint(self._room.zoom * across).astype(int) % self._flux.shape[1]
        return Truth.from_light(
            self._room.tof[self._row, column], self._flux[self._row, column], self._ambient
        )
