"""What a moving camera leaves behind: its trajectory, and one cloud of the sure points of all its maps."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import ndimage

from ..odometry.trajectory import numbers_of
from .ply import write_ply
from .writer import Snapshot, Writer

_MOST_POINTS = 2**20
_LOST = 0.05  # of its range, or its pixel's width if that is more: by how much the pose may misplace a point
_OUTSHONE = 2.0  # times fainter than a neighbour, from which a return may lie off its pixel's middle
_RECORD = np.dtype([*((axis, "<f8") for axis in "xyz"), ("std", "<f4"), ("reflectivity", "<f4")])


class TrajectoryWriter(Writer):
    """In the text format of the TUM RGB-D benchmark. `clock` gives the time after so many frames."""

    def __init__(self, path: Path, clock: Callable[[int], float]) -> None:
        self._file, self._clock = path.open("w"), clock
        self._file.write("# o3dsp_torch trajectory, version 1\n# timestamp tx ty tz qx qy qz qw\n")

    def add(self, snapshot: Snapshot) -> None:
        assert snapshot.egomotion is not None
        numbers = self._clock(snapshot.frame), *numbers_of(snapshot.egomotion.pose.numpy())
        self._file.write(" ".join(f"{x:.{6 if k < 4 else 9}f}" for k, x in enumerate(numbers)) + "\n")

    def close(self) -> None:
        self._file.close()


def places_of(points: np.ndarray) -> np.ndarray:
    return np.stack([points[axis] for axis in "xyz"], -1)


class MergedCloud(Writer):
    """Each voxel keeps its surest point, and the voxels grow as the points become too many.

    A point's `std` takes in its range's, its pixel's width, and the pose's unless that was given. A return
    that is much fainter than one next door may be the light of that surface, a whole pixel away.
    """

    def __init__(self, path: Path | None) -> None:
        self._path, self._parts, self._held, self.voxel = path, [np.zeros(0, _RECORD)], 0, 0.0

    def add(self, snapshot: Snapshot) -> None:
        assert snapshot.egomotion is not None
        (camera, timing), motion = snapshot.sensor.geometry(), snapshot.egomotion
        pose, variances = motion.pose.numpy(), motion.covariance.diagonal().numpy() * ~motion.guided.numpy()
        brightest = ndimage.maximum_filter(snapshot.reflectivity, 3) + 1e-30
        for layer in snapshot.layers:
            seen = snapshot.points(layer)
            is_sure = seen["std"] < snapshot.guess / 3 * timing.metres_per_bin
            seen, rim = seen[is_sure], (1 - _OUTSHONE * seen["intensity"] / brightest).clip(0)[is_sure]
            distance = np.linalg.norm(places_of(seen), axis=-1)
            width = distance * np.sqrt((camera.fx**-2 + camera.fy**-2) / 2)
            astray = np.sqrt(distance**2 * variances[:3].mean() + variances[3:].mean())
            points = np.zeros(len(seen), _RECORD)
            points["x"], points["y"], points["z"] = (places_of(seen) @ pose[:3, :3].T + pose[:3, 3]).T
            points["std"] = np.sqrt(seen["std"] ** 2 + width**2 * (1 / 6 + rim) + astray**2)
            points["reflectivity"] = seen["intensity"]
            self._parts.append(points[astray < np.maximum(_LOST * distance, width)])
            self._held += len(self._parts[-1])
            if len(seen) and not self.voxel:
                self.voxel = (
                    min(float(np.median(width)), snapshot.sensor.pulse_std * timing.metres_per_bin) / 2
                )
        if self._held > 2 * _MOST_POINTS:
            self.points()

    def points(self) -> np.ndarray:
        points = np.concatenate(self._parts)
        while len(points):
            cells = np.floor(places_of(points) / self.voxel)
            order = np.lexsort((points["std"], *cells.T))
            points = points[order[np.append(True, np.diff(cells[order], axis=0).any(1))]]
            if len(points) <= _MOST_POINTS:
                break
            self.voxel *= 1.5
        self._parts, self._held = [points], len(points)
        return points

    def close(self) -> None:
        if self._path is not None:
            frame = "metres, in the frame of trajectory.txt; std includes the pixel's width"
            write_ply(self._path, self.points(), [frame])
