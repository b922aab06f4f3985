"""A map as one level fan of ranges: the nearest obstacle in each direction, however the sensor is tilted."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..filters import checks
from ..geometry import Camera
from .sight import Sight

LEVEL = (0.0, -1.0, 0.0)  # the way up, in the optical frame of a sensor that is not tilted
_FAR_SIGHTED = 0.9  # of `range_max`: how far a beam must see to say that nothing is there
_INSIDE = 0.999  # consumers drop a range that is `range_max` itself
_BEAMS_PER_PIXEL = 4  # of the image's longer side, at most; a sensor that looks down sees all around


def level_axes(up: Sequence[float]) -> np.ndarray:
    """Rows: forward, left and up, in the optical frame. Forward lies under the line of sight."""
    z = np.asarray(up, float) / np.linalg.norm(up)
    left = np.cross(z, (0.0, 0.0, 1.0))
    if np.linalg.norm(left) < 1e-6:  # it looks straight down or up
        left = np.array([-1.0, 0.0, 0.0])
    left /= np.linalg.norm(left)
    return np.stack([np.cross(left, z), left, z])


def _directions(camera: Camera, up: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    """The bearings and the elevations (5, H * W) of each pixel's centre, and then of its corners."""
    row, column = np.mgrid[: camera.height, : camera.width].reshape(2, -1)
    across, down = np.array([[0, -0.5, 0.5, -0.5, 0.5], [0, -0.5, -0.5, 0.5, 0.5]])[..., None]
    x, y = (column + across - camera.cx) / camera.fx, (row + down - camera.cy) / camera.fy
    forward, left, rise = np.tensordot(level_axes(up), np.stack([x, y, np.ones_like(x)]), 1)
    return np.arctan2(left, forward), np.arctan2(rise, np.hypot(forward, left))


def level_reach(
    camera: Camera, reach: tuple[float, float], heights: tuple[float, float], up: Sequence[float]
) -> tuple[float, np.ndarray]:
    """From the `reach` along a ray: the least level distance of an obstacle, and each pixel's greatest."""
    elevations = _directions(camera, up)[1]
    flattest, slope = np.clip(0, elevations.min(0), elevations.max(0)), np.tan(elevations[0])
    # A ray that has left the heights, as into the floor, meets no obstacle beyond.
    with np.errstate(divide="ignore", invalid="ignore"):
        leaves = np.where(slope == 0, np.inf, np.where(slope > 0, heights[1], heights[0]) / slope)
    return reach[0] * float(np.cos(elevations).min()), np.minimum(leaves, reach[1] * np.cos(flattest))


class Fan(NamedTuple):
    """Beams at equal angles, from the right to the left. A pinhole's columns are not evenly spaced."""

    first_angle: float
    step: float
    size: int
    beams: np.ndarray  # with `pixels`, each pair of a beam and a flat pixel index that overlap
    pixels: np.ndarray

    @classmethod
    def of(cls, camera: Camera, up: Sequence[float] = LEVEL) -> "Fan":
        bearings = _directions(camera, up)[0]
        around = (bearings - bearings[0] + math.pi) % math.tau - math.pi
        low, high = ((bearings[0] + x).clip(-math.pi, math.pi) for x in (around.min(0), around.max(0)))
        start, span = float(low.min()), float(high.max() - low.min())
        field = sum(math.atan(x / camera.fx) for x in (camera.cx + 0.5, camera.width - 0.5 - camera.cx))
        most = _BEAMS_PER_PIXEL * max(camera.height, camera.width)
        size = min(max(round(camera.width * span / field), 1), most)
        step = span / size

        # A beam that only grazes a pixel leaves it out; its neighbour has it.
        margin = np.minimum(0.1 * (high - low), 0.4 * step)
        first, last = (
            ((x - start) // step).clip(0, size - 1).astype(int) for x in (low + margin, high - margin)
        )
        widths = last - first + 1
        pixels = np.repeat(np.arange(len(widths)), widths)
        beams = np.arange(widths.sum()) + (first + widths - widths.cumsum())[pixels]
        return cls(start + step / 2, step, size, beams, pixels)

    def least(self, values: np.ndarray) -> np.ndarray:
        """Of each beam's pixels."""
        least = np.full(self.size, np.inf)
        np.minimum.at(least, self.beams, values.ravel()[self.pixels])
        return least


class Scanner:
    """Turns a `Sight` into the level distances of a fan.

    Args:
        reach: the metres along a ray at which the period starts and ends.
        heights: metres above the sensor between which a surface is an obstacle.
        up: the direction in which those are measured, as a unit vector in the optical frame.
        unknown_range: metres at which a beam with no obstacle shows one, if it is not clear so far.
        mask: (H, W), True at pixels that were left out on purpose, and so show no such obstacle.
    """

    def __init__(
        self,
        camera: Camera,
        reach: tuple[float, float],
        heights: tuple[float, float] = (-math.inf, math.inf),
        up: Sequence[float] = LEVEL,
        unknown_range: float | None = None,
        mask: np.ndarray | None = None,
    ) -> None:
        self.fan, self._heights, self._mask = Fan.of(camera, up), heights, mask
        self._elevation = _directions(camera, up)[1][0]
        self.range_min, self._leaves = level_reach(camera, reach, heights, up)
        self.range_max = max(float(self._leaves.max()), self.range_min)
        self._farthest = -self.fan.least(-self._leaves)
        if unknown_range is not None:
            unknown_range = checks.number("unknown_range", unknown_range, 0, exclusive=True)
            # Consumers drop a range that lies outside the scan's own limits.
            unknown_range = min(unknown_range, 0.99 * self.range_max)
            self.range_min = min(self.range_min, 0.99 * unknown_range)
        self._unknown_range = unknown_range

    def scans(self, sight: Sight) -> tuple[np.ndarray, np.ndarray]:
        """Each beam's nearest obstacle, and how far all of its pixels are clear. NaN is unknown.

        A beam with no obstacle is +Inf only if it is clear for as far as the scan reaches.
        """
        ranges = sight.obstacles.reshape(len(sight.obstacles), -1)
        level, height = ranges * np.cos(self._elevation), ranges * np.sin(self._elevation)
        inside = (self._heights[0] <= height) & (height <= self._heights[1])
        nearest = self.fan.least(np.where(inside, level, np.inf).min(0))

        # A pixel that is clear until its ray has left the heights, as above the floor, hides no obstacle.
        each = sight.clear.ravel() * np.cos(self._elevation)
        each[each >= self._leaves] = np.inf
        clear = self.fan.least(each)
        is_free = np.isinf(clear) & (self._farthest >= _FAR_SIGHTED * self.range_max)
        scan = np.where(np.isfinite(nearest) | is_free, nearest, np.nan)
        if self._unknown_range is not None:
            excused = np.isfinite(ranges).any(0) | (False if self._mask is None else self._mask.ravel())
            blind = self.fan.least(np.where(excused, np.inf, each)) < self._unknown_range
            scan[np.isnan(scan) & blind] = self._unknown_range
        clear = np.minimum.reduce([clear, nearest, _INSIDE * self._farthest])
        return scan.astype("<f4"), np.where(clear > self.range_min, clear, np.nan).astype("<f4")
