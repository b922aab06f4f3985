"""A map as one fan of ranges: the nearest obstacle in each direction of the sensor's horizontal plane."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..geometry import Camera

LEVEL = (0.0, -1.0, 0.0)  # the way up, in the optical frame of a sensor that is not tilted


class Fan(NamedTuple):
    """Beams at equal angles, from the right to the left. A pinhole's columns are not evenly spaced."""

    first_angle: float
    step: float
    columns: np.ndarray  # (beams, K): those that each beam overlaps, the last repeated

    @classmethod
    def of(cls, camera: Camera) -> "Fan":
        right, left = (-math.atan((u - camera.cx) / camera.fx) for u in (camera.width - 0.5, -0.5))
        step = (left - right) / camera.width
        edges = camera.cx - camera.fx * np.tan(right + step * np.arange(camera.width + 1))
        # A beam that only grazes a column leaves it out; its neighbour has it.
        low, high = (
            np.rint(x).clip(0, camera.width - 1).astype(int) for x in (edges[1:] + 0.1, edges[:-1] - 0.1)
        )
        return cls(
            right + step / 2,
            step,
            np.minimum(low[:, None] + np.arange((high - low).max() + 1), high[:, None]),
        )

    def ranges(
        self,
        layers: list[np.ndarray],
        empty: np.ndarray,
        heights: tuple[float, float],
        up: Sequence[float] = LEVEL,
    ) -> np.ndarray:
        """From points (H, W, 3) of each layer, nearest first. Only those between the `heights` are obstacles.

        A beam that meets none is +Inf if each of its pixels is `empty` or ends beyond those heights. Else
        it is NaN.
        """
        x, y, z = np.moveaxis(np.stack(layers), -1, 0)
        height = up[0] * x + up[1] * y + up[2] * z
        inside = (heights[0] <= height) & (height <= heights[1])
        nearest = np.where(inside, np.hypot(x, z), np.inf).min((0, 1))[self.columns].min(1)
        known = (empty | ~np.isnan(z[0])).all(0)[self.columns].all(1)
        return np.where(np.isfinite(nearest) | known, nearest, np.nan).astype("<f4")
