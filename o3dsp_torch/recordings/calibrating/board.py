"""Where a camera sits beside the sensor, from views of a chessboard on a wall.

The board tells the camera where the wall is, and the sensor's points must lie in that same plane.
"""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from ...errors import InputError, require
from ...filters.pulse import Pulse
from ...filters.pyramid.layer import PyramidFilter
from ...geometry import Camera, Timing, to_surface
from ..images import as_guide, each_image, survey
from ..profiles.profile import SideCamera
from ..recording import Recording

_FEWEST_VIEWS = 5
_LEAST_TILT = 0.08  # radians by which the wall's normal must vary, in the direction in which it varies least
_WORST_FIT = 0.02  # of the points' median distance from their planes, as a share of the range


class Board(NamedTuple):
    images: str
    corners: tuple[int, int]  # inner ones, across and down
    square: float  # metres


def _planes(board: Board) -> tuple[list[float], dict[int, np.ndarray]]:
    """The camera's intrinsics, and by each image's number the wall's normal and distance in its frame."""
    cv2, found = require("cv2", "camera"), {}
    for number, image in enumerate(each_image(board.images, in_colour=True)):
        grey = np.rint(255 * as_guide(image).mean(0)).astype(np.uint8)
        is_there, corners = cv2.findChessboardCornersSB(
            grey, board.corners, flags=cv2.CALIB_CB_NORMALIZE_IMAGE
        )
        if is_there:
            found[number] = corners
    if len(found) < _FEWEST_VIEWS:
        raise InputError(
            f"only {len(found)} of the images show a whole chessboard with {list(board.corners)} inner "
            f"corners, and {_FEWEST_VIEWS} are needed; check corners=, or take more views"
        )
    on_board = np.indices(board.corners).T.reshape(-1, 2) * board.square
    grid = np.pad(on_board, ((0, 0), (0, 1))).astype(np.float32)
    pinhole = cv2.CALIB_ZERO_TANGENT_DIST | cv2.CALIB_FIX_K1 | cv2.CALIB_FIX_K2 | cv2.CALIB_FIX_K3
    _, matrix, _, turns, places = cv2.calibrateCamera(
        [grid] * len(found), list(found.values()), grey.shape[::-1], None, None, flags=pinhole
    )
    normals = Rotation.from_rotvec(np.reshape(turns, (-1, 3))).as_matrix()[:, :, 2]
    planes = np.column_stack([normals, (normals * np.reshape(places, (-1, 3))).sum(1)])
    planes *= np.sign(planes[:, 3:])
    return matrix[[0, 1, 0, 1], [0, 1, 2, 2]].tolist(), dict(zip(found, planes, strict=True))


def _points(recording: Recording, views: int, optics: Camera, index: float) -> Iterator[np.ndarray]:
    """(N, 3) for each view, which is an equal part of the recording."""
    count = recording.histogram_count or recording.frame_count
    if count % views:
        raise InputError(
            f"the {count:,} captures cannot be shared evenly between the {views} images; take one image for "
            "each view, and the same number of captures"
        )
    if recording.bin_seconds is None:
        raise InputError("the board needs the length of a time bin; set sensor.bin_seconds")
    origin = recording.histogram_origin if recording.histogram_count else recording.origin
    timing = Timing(recording.bin_seconds, (recording.time_offset or 0.0) - origin, index)
    pulse = recording.pulse or Pulse.gaussian(recording.pulse_std)
    layer = PyramidFilter(recording.period, motion=0, pulse=pulse, clutter=recording.clutter())
    take, parts = (
        (layer.forward_counts, recording.histograms())
        if recording.histogram_count
        else (layer, iter(recording))
    )
    for _ in range(views):
        state: Any = None
        for part in islice(parts, count // views):
            state = take(part, state)
        surface = to_surface(layer.estimate(state), optics, timing)
        yield surface.points[surface.valid].double().numpy()


def _fitted(points: Sequence[np.ndarray], planes: Sequence[np.ndarray]) -> tuple[list[float], float]:
    """The camera's position and quaternion in the sensor's frame, and the points' median distance."""
    every, walls = np.concatenate(points), np.repeat(planes, [len(x) for x in points], 0)
    if len(walls) < 3 * _FEWEST_VIEWS:
        raise InputError("the sensor shows the wall in too few zones; let the wall fill its view")
    if np.linalg.svd(walls[:, :3], compute_uv=False)[2] < _LEAST_TILT * len(walls) ** 0.5:
        raise InputError(
            "the views leave the camera's place open; tilt the sensor up, down, left and right of the board"
        )

    def misses(pose: np.ndarray) -> np.ndarray:
        return (Rotation.from_rotvec(pose[:3]).apply(walls[:, :3]) * (every - pose[3:])).sum(1) - walls[:, 3]

    usual = float(np.median(walls[:, 3]))
    # The camera may lie on its side.
    starts = (np.array([0, 0, quarter * np.pi / 2, 0, 0, 0]) for quarter in range(-1, 3))
    best = min(
        (least_squares(misses, x, loss="soft_l1", f_scale=0.005 * usual) for x in starts),
        key=lambda x: x.cost,
    )
    if (miss := float(np.median(abs(best.fun)))) > _WORST_FIT * usual:
        raise InputError(
            f"the sensor's points stay {miss:.2g} m from the board's planes; check square= (in metres), that "
            "the images are in the order of the captures, and that the wall fills the sensor's view"
        )
    return [*best.x[3:].tolist(), *Rotation.from_rotvec(best.x[:3]).as_quat().tolist()], miss


@torch.no_grad()
def side_camera(
    board: Board, recording: Recording, optics: Camera | None, index: float
) -> tuple[SideCamera, float]:
    """With the median distance of the sensor's points from the wall, in metres."""
    if optics is None:
        raise InputError("the board needs the sensor's optics; set sensor.fov_degrees")
    views, size = survey(board.images)
    points, (intrinsics, planes) = list(_points(recording, views, optics, index)), _planes(board)
    pose, miss = _fitted([points[k] for k in planes], list(planes.values()))
    return SideCamera(size, intrinsics, pose), miss
