"""A map as standard ROS 2 messages (REP 103, 117, 118), for the bag and the node alike."""

import math
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..errors import InputError
from .laser_scan import LEVEL, Fan
from .writer import Sensor, Snapshot

TOPICS = {
    "depth/image_rect": "sensor_msgs/Image",
    "depth/camera_info": "sensor_msgs/CameraInfo",
    "points": "sensor_msgs/PointCloud2",
    "depth/std": "sensor_msgs/Image",
    "scan": "sensor_msgs/LaserScan",
}
OPTICAL_IN_BODY = (-0.5, 0.5, -0.5, 0.5)  # the quaternion of an optical frame in one whose x is forward
_FLOAT32 = 7  # sensor_msgs/PointField
_NAME = re.compile(r"(~/|/)?([A-Za-z_]\w*/)*[A-Za-z_]\w*", re.ASCII)


def checked_topic(key: str, name: Any) -> str:
    if not isinstance(name, str) or not _NAME.fullmatch(name) or len(name) > 200:
        raise InputError(
            f"{key} gives the topic {name!r}, which ROS does not allow; use letters, digits and underscores "
            "between single slashes, and start no part with a digit"
        )
    return name


def topic_in(key: str, namespace: Any, name: str) -> str:
    return checked_topic(key, f"{str(namespace).rstrip('/')}/{name}" if namespace else name)


class MessageBuilder:
    """Builds the messages of `TOPICS`. In all of them +Inf is "nothing in range" and NaN is "unknown".

    Args:
        make: gives a message from its type, such as "sensor_msgs/Image", and its fields as keywords.
            Sequences of numbers come as NumPy arrays.
        sensor: with its camera and timing.
        frame_id: the optical frame. The scan's, whose x is forward, is `scan_frame_id`.
        scan_heights: metres above the sensor between which a surface is an obstacle for the scan.
        up: the direction in which those are measured, as a unit vector in the optical frame.
    """

    def __init__(
        self,
        make: Callable[..., Any],
        sensor: Sensor,
        frame_id: str,
        scan_heights: tuple[float, float] = (-math.inf, math.inf),
        up: Sequence[float] = LEVEL,
    ) -> None:
        self._make, self._heights, (self._camera, timing) = make, scan_heights, sensor.geometry()
        self.frame_id, self._up = frame_id, up
        self.scan_frame_id = f"{frame_id.removesuffix('_frame').removesuffix('_optical')}_scan_frame"
        self._fan = Fan.of(self._camera)
        start = (sensor.origin - timing.time_offset) * timing.metres_per_bin
        self._reach = max(0.0, start), start + sensor.period * timing.metres_per_bin

    def messages(self, snapshot: Snapshot, stamp: int) -> dict[str, Any]:
        """By topic. `stamp` is in nanoseconds. The depth is that of the nearest credible surface."""
        depth = np.where(snapshot.empty, np.inf, snapshot.nearest.depth.numpy())
        layers = [snapshot.points(layer) for layer in snapshot.layers]
        return self._all(stamp, depth, snapshot.nearest.depth_std.numpy(), layers, snapshot.empty)

    def unknown(self, stamp: int) -> dict[str, Any]:
        """The same messages, saying that nothing is known."""
        blank = np.full((self._camera.height, self._camera.width), np.nan)
        points = np.full(blank.shape, np.nan, [(name, "<f4") for name in ("x", "y", "z", "std", "intensity")])
        return self._all(stamp, blank, blank, [points, points], np.zeros(blank.shape, bool))

    def transforms(self, stamp: int, scan_is_parent: bool) -> Any:
        """For /tf_static. Where a robot already gives the optical frame a parent, the scan's is its child."""
        make, (x, y, z, w) = self._make, OPTICAL_IN_BODY
        parent, child = (self.scan_frame_id, self.frame_id)[:: 1 if scan_is_parent else -1]
        rotation = make("geometry_msgs/Quaternion", x=x, y=y, z=z, w=w if scan_is_parent else -w)
        still = make("geometry_msgs/Vector3", x=0.0, y=0.0, z=0.0)
        link = make(
            "geometry_msgs/TransformStamped",
            header=self._header(stamp, parent),
            child_frame_id=child,
            transform=make("geometry_msgs/Transform", translation=still, rotation=rotation),
        )
        return make("tf2_msgs/TFMessage", transforms=[link])

    def _header(self, stamp: int, frame_id: str) -> Any:
        time = self._make("builtin_interfaces/Time", sec=stamp // 10**9, nanosec=stamp % 10**9)
        return self._make("std_msgs/Header", stamp=time, frame_id=frame_id)

    def _all(
        self, stamp: int, depth: np.ndarray, std: np.ndarray, layers: list[np.ndarray], empty: np.ndarray
    ) -> dict[str, Any]:
        header = self._header(stamp, self.frame_id)
        made = (
            self._image(header, depth),
            self._info(header),
            self._cloud(header, np.concatenate(layers)),
            self._image(header, std),
            self._scan(self._header(stamp, self.scan_frame_id), layers, empty),
        )
        return dict(zip(TOPICS, made, strict=True))

    def _image(self, header: Any, image: np.ndarray) -> Any:
        (height, width), data = image.shape, image.astype("<f4").ravel().view(np.uint8)
        layout = {"height": height, "width": width, "encoding": "32FC1", "is_bigendian": 0, "step": 4 * width}
        return self._make("sensor_msgs/Image", header=header, data=data, **layout)

    def _info(self, header: Any) -> Any:
        camera = self._camera
        matrix = np.array([[camera.fx, 0, camera.cx], [0, camera.fy, camera.cy], [0, 0, 1]], float)
        whole = self._make(
            "sensor_msgs/RegionOfInterest", x_offset=0, y_offset=0, height=0, width=0, do_rectify=False
        )
        return self._make(
            "sensor_msgs/CameraInfo",
            header=header,
            height=camera.height,
            width=camera.width,
            distortion_model="plumb_bob",
            d=np.zeros(5),
            k=matrix.ravel(),
            r=np.eye(3).ravel(),
            p=np.pad(matrix, ((0, 0), (0, 1))).ravel(),
            binning_x=0,
            binning_y=0,
            roi=whole,
        )

    def _cloud(self, header: Any, points: np.ndarray) -> Any:
        fields = [
            self._make("sensor_msgs/PointField", name=name, offset=4 * k, datatype=_FLOAT32, count=1)
            for k, name in enumerate(points.dtype.names or ())
        ]
        return self._make(
            "sensor_msgs/PointCloud2",
            header=header,
            height=points.shape[0],
            width=points.shape[1],
            fields=fields,
            is_bigendian=False,
            point_step=points.itemsize,
            row_step=points.itemsize * points.shape[1],
            data=points.ravel().view(np.uint8),
            is_dense=bool(np.isfinite(points["z"]).all()),
        )

    def _scan(self, header: Any, layers: list[np.ndarray], empty: np.ndarray) -> Any:
        fan, points = self._fan, [np.stack([layer[axis] for axis in "xyz"], -1) for layer in layers]
        ranges = fan.ranges(points, empty, self._heights, self._up)
        camera = self._camera
        slant = math.atan(max(camera.cy + 0.5, camera.height - 0.5 - camera.cy) / camera.fy)
        return self._make(
            "sensor_msgs/LaserScan",
            header=header,
            angle_min=fan.first_angle,
            angle_max=fan.first_angle + fan.step * (len(ranges) - 1),
            angle_increment=fan.step,
            time_increment=0.0,
            scan_time=0.0,
            range_min=self._reach[0] * math.cos(slant),
            range_max=self._reach[1],
            ranges=ranges,
            intensities=np.zeros(0, "<f4"),
        )
