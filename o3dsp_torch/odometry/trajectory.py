"""Poses that come from outside, by their time. All is float64 NumPy, which a map's coordinates need."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ..errors import InputError
from ..geometry import OPTICAL_IN_BODY

STALE = 0.2  # seconds from a pose, beyond which it says nothing


def matrices(positions: Any, quaternions: Any) -> np.ndarray:
    """(..., 4, 4), from (..., 3) and from (..., 4) as x, y, z and w."""
    positions, quaternions = np.asarray(positions, float), np.asarray(quaternions, float)
    if not (np.isfinite(positions).all() and (abs(np.linalg.norm(quaternions, axis=-1) - 1) < 0.1).all()):
        raise InputError("a pose is no rigid motion: it is not finite, or its quaternion is not of length 1")
    poses = np.tile(np.eye(4), (*positions.shape[:-1], 1, 1))
    poses[..., :3, :3], poses[..., :3, 3] = Rotation.from_quat(quaternions).as_matrix(), positions
    return poses


def numbers_of(pose: np.ndarray) -> list[float]:
    """Its position, and then its quaternion as x, y, z and w."""
    return [*pose[:3, 3].tolist(), *Rotation.from_matrix(pose[:3, :3]).as_quat(canonical=True).tolist()]


def mounted(mount: Sequence[float]) -> np.ndarray:
    """The optical frame on a robot, from the sensor's x, y, z, roll, pitch and yaw. Its own x looks ahead."""
    turn = Rotation.from_euler("xyz", mount[3:]) * Rotation.from_quat(OPTICAL_IN_BODY)
    return matrices(mount[:3], turn.as_quat())


class Trajectory(NamedTuple):
    stamps: np.ndarray  # (N,), in rising order
    poses: np.ndarray  # (N, 4, 4)

    @classmethod
    def of(cls, rows: np.ndarray) -> "Trajectory":
        """From (N, 8) in any order: a stamp, a position and a quaternion, as a TUM file has them."""
        rows = rows[np.argsort(rows[:, 0], kind="stable")]
        return cls(rows[:, 0], matrices(rows[:, 1:4], rows[:, 4:]))

    def at(self, stamp: float, reach: float = STALE) -> np.ndarray | None:
        """Between the poses on both sides, or None if neither is within `reach`."""
        later = int(np.searchsorted(self.stamps, stamp))
        pair = [max(later - 1, 0), min(later, len(self.stamps) - 1)]
        (start, stop), (first, second) = self.stamps[pair], self.poses[pair]
        if min(abs(stamp - start), abs(stamp - stop)) > reach:
            return None
        share = (stamp - start) / (stop - start) if stop > start else 0.0
        turn = Rotation.from_matrix(first[:3, :3].T @ second[:3, :3]).as_rotvec()
        pose = first + share * (second - first)
        pose[:3, :3] = first[:3, :3] @ Rotation.from_rotvec(share * turn).as_matrix()
        return pose
