"""A robot's recent poses, as its odometry gives them."""

import bisect
from collections import deque
from collections.abc import Sequence

import numpy as np

from ..odometry.trajectory import Trajectory, matrices, mounted

_KEPT = 2000  # poses


class Track:
    """`mount` is the sensor's x, y, z, roll, pitch and yaw on the robot, with x along its line of sight."""

    def __init__(self, mount: Sequence[float]) -> None:
        self._optics = mounted(mount)
        self.up = self._optics[2, :3].tolist()  # the robot's way up, in the optical frame
        self._poses: deque[tuple[int, np.ndarray]] = deque(maxlen=_KEPT)

    def add(self, stamp: int, position: Sequence[float], quaternion: Sequence[float]) -> None:
        pose = matrices(position, quaternion)
        if self._poses and stamp < self._poses[-1][0]:
            self._poses.clear()
        self._poses.append((stamp, pose))

    def camera_at(self, stamp: int) -> np.ndarray | None:
        """The optical frame's pose. Past the newest, the robot is taken to keep its speed for a moment."""
        poses = list(self._poses.copy())  # another thread adds to them
        later = min(bisect.bisect_left(poses, stamp, key=lambda pose: pose[0]), len(poses) - 1)
        if not (near := poses[max(later - 1, 0) : later + 1]):
            return None
        if len(near) == 2 and stamp > near[1][0]:
            (start, first), (stop, second) = near
            near = [near[1], (2 * stop - start, second @ np.linalg.inv(first) @ second)]
        seconds = np.array([(when - stamp) / 1e9 for when, _ in near])
        pose = Trajectory(seconds, np.stack([pose for _, pose in near])).at(0.0)
        return None if pose is None else pose @ self._optics
