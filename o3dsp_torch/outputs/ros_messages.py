"""A map as standard ROS 2 messages (REP 103, 117, 118), for the bag and the node alike."""

import math
import re
import shlex
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from ..errors import InputError
from ..geometry import Camera
from ..odometry.state import Egomotion
from ..odometry.trajectory import numbers_of
from .closing_speed import closing_speed
from .laser_scan import LEVEL, Scanner, level_axes
from .sight import Sight
from .writer import Sensor, Snapshot

TOPICS = {
    "depth/image_rect": "sensor_msgs/Image",
    "depth/camera_info": "sensor_msgs/CameraInfo",
    "points": "sensor_msgs/PointCloud2",
    "depth/std": "sensor_msgs/Image",
    "scan": "sensor_msgs/LaserScan",
    "scan_clear": "sensor_msgs/LaserScan",
}
SPEED_TOPICS = {"depth/closing_speed": "sensor_msgs/Image", "depth/closing_speed_std": "sensor_msgs/Image"}
MOTION_TOPICS = {"odometry": "nav_msgs/Odometry"}
DENSE_TOPICS = {f"dense/{name}": TOPICS[f"depth/{name}"] for name in ("image_rect", "std", "camera_info")}
ALL_TOPICS = TOPICS | SPEED_TOPICS | MOTION_TOPICS | DENSE_TOPICS
_UNKNOWN = 1e6  # the variance of a speed that is not known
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
    """Builds the messages of `TOPICS`, and those of a snapshot's motion and dense image.

    In all of them +Inf is "nothing in range" and NaN is "unknown".

    Args:
        make: gives a message from its type, such as "sensor_msgs/Image", and its fields as keywords.
            Sequences of numbers come as NumPy arrays.
        sensor: with its camera and timing.
        frame_id: the optical frame. The scan's, which is level with x forward, is `scan_frame_id`.
        scan_heights, up, unknown_range, mask: those of `Scanner`.
        with_speed: build those of `SPEED_TOPICS` too, for a filter whose maps have "velocity".
    """

    def __init__(
        self,
        make: Callable[..., Any],
        sensor: Sensor,
        frame_id: str,
        scan_heights: tuple[float, float] = (-math.inf, math.inf),
        up: Sequence[float] = LEVEL,
        *,
        unknown_range: float | None = None,
        mask: np.ndarray | None = None,
        with_speed: bool = False,
    ) -> None:
        self._make, (self._camera, timing) = make, sensor.geometry()
        self.frame_id, self._with_speed = frame_id, with_speed
        self._stem, self._side = frame_id.removesuffix("_frame").removesuffix("_optical"), sensor.side_camera
        self.scan_frame_id = f"{self._stem}_scan_frame"
        self._dense: Sensor | None = None  # of the latest dense image
        self._optical_in_scan = Rotation.from_matrix(level_axes(up)).as_quat(canonical=True).tolist()
        start = (sensor.origin - timing.time_offset) * timing.metres_per_bin
        reach = max(0.0, start), start + sensor.period * timing.metres_per_bin
        self._scanner = Scanner(self._camera, reach, scan_heights, up, unknown_range, mask)

    def messages(self, snapshot: Snapshot, stamp: int) -> dict[str, Any]:
        """All of them, by topic. `stamp` is in nanoseconds."""
        return self.maps(snapshot, stamp) | self.scans(Sight.of(snapshot), stamp)

    def maps(self, snapshot: Snapshot, stamp: int) -> dict[str, Any]:
        """The images and the cloud. The depth is that of the nearest credible surface."""
        nearest, header = snapshot.nearest, self._header(stamp, self.frame_id)
        depth = np.where(np.isinf(Sight.of(snapshot).clear), np.inf, nearest.depth.numpy())
        speeds = closing_speed(snapshot) if self._with_speed else ()
        points = np.concatenate([snapshot.points(layer) for layer in snapshot.layers])
        images = self._images(header, depth, nearest.depth_std.numpy(), *speeds)
        if (dense := snapshot.dense) is not None:
            self._dense = dense.sensor
            images |= self._dense_images(stamp, dense.nearest.depth.numpy(), dense.nearest.depth_std.numpy())
        if snapshot.egomotion is not None:
            images["odometry"] = self._odometry(snapshot.egomotion, snapshot.sensor.frame_rate, stamp)
        return images | {"points": self._cloud(header, points)}

    def scans(self, sight: Sight, stamp: int) -> dict[str, Any]:
        header, both = self._header(stamp, self.scan_frame_id), self._scanner.scans(sight)
        return {x: self._scan(header, ranges) for x, ranges in zip(("scan", "scan_clear"), both, strict=True)}

    def unknown(self, stamp: int) -> dict[str, Any]:
        """Images that say that nothing is known. Nav2 would take such a scan or cloud for free space."""
        blank = np.full((self._camera.height, self._camera.width), np.nan)
        images = self._images(self._header(stamp, self.frame_id), *[blank] * (4 if self._with_speed else 2))
        if self._dense is None or (camera := self._dense.camera) is None:
            return images
        return images | self._dense_images(stamp, *np.full((2, camera.height, camera.width), np.nan))

    def transforms(self, stamp: int, scan_is_parent: bool) -> Any:
        """For /tf_static. Where a robot already gives the optical frame a parent, the scan's is its child."""
        x, y, z, w = self._optical_in_scan
        parent, child = (self.scan_frame_id, self.frame_id)[:: 1 if scan_is_parent else -1]
        links = [(parent, child, [0.0, 0.0, 0.0, x, y, z, w if scan_is_parent else -w])]
        if self._side is not None:
            links.append((self.frame_id, f"{self._stem}_camera_optical_frame", self._side.pose))
        return self._make("tf2_msgs/TFMessage", transforms=[self._link(stamp, *link) for link in links])

    def transform_command(self) -> str:
        """A shell command that publishes `transforms`, with the scan's frame as the child."""
        x, y, z, w = self._optical_in_scan
        turn = f"--qx {-x:.6f} --qy {-y:.6f} --qz {-z:.6f} --qw {w:.6f}"
        frames = shlex.join(["--frame-id", self.frame_id, "--child-frame-id", self.scan_frame_id])
        return f"ros2 run tf2_ros static_transform_publisher {turn} {frames}"

    def _header(self, stamp: int, frame_id: str) -> Any:
        time = self._make("builtin_interfaces/Time", sec=stamp // 10**9, nanosec=stamp % 10**9)
        return self._make("std_msgs/Header", stamp=time, frame_id=frame_id)

    def _xyz(self, kind: str, values: Sequence[float]) -> Any:
        return self._make(f"geometry_msgs/{kind}", **dict(zip("xyzw", values, strict=False)))

    def _link(self, stamp: int, parent: str, child: str, pose: Sequence[float]) -> Any:
        parts = {"translation": self._xyz("Vector3", pose[:3]), "rotation": self._xyz("Quaternion", pose[3:])}
        return self._make(
            "geometry_msgs/TransformStamped",
            header=self._header(stamp, parent),
            child_frame_id=child,
            transform=self._make("geometry_msgs/Transform", **parts),
        )

    def _odometry(self, motion: Egomotion, frame_rate: float | None, stamp: int) -> Any:
        """ROS puts lengths before angles, and wants the pose's covariance in the fixed frame."""
        make, pose, swapped = self._make, motion.pose.numpy(), np.roll(np.eye(6), 3, 0)
        numbers, turned = numbers_of(pose), np.kron(np.eye(2), pose[:3, :3]) @ swapped
        rate = (frame_rate or 0.0) * bool(motion.tracked | motion.guided) * swapped
        twist = (rate @ motion.twist.numpy()).tolist()
        doubt = rate @ motion.twist_covariance.numpy() @ rate.T + _UNKNOWN * np.eye(6) * (not rate.any())
        place = {
            "position": self._xyz("Point", numbers[:3]),
            "orientation": self._xyz("Quaternion", numbers[3:]),
        }
        speed = {"linear": self._xyz("Vector3", twist[:3]), "angular": self._xyz("Vector3", twist[3:])}
        return make(
            "nav_msgs/Odometry",
            header=self._header(stamp, f"{self._stem}_odom_frame"),
            child_frame_id=self.frame_id,
            pose=make(
                "geometry_msgs/PoseWithCovariance",
                pose=make("geometry_msgs/Pose", **place),
                covariance=(turned @ motion.covariance.numpy() @ turned.T).ravel(),
            ),
            twist=make(
                "geometry_msgs/TwistWithCovariance",
                twist=make("geometry_msgs/Twist", **speed),
                covariance=doubt.ravel(),
            ),
        )

    def _dense_images(self, stamp: int, depth: np.ndarray, std: np.ndarray) -> dict[str, Any]:
        assert self._dense is not None
        frame_id = self.frame_id if self._dense.side_camera is None else f"{self._stem}_camera_optical_frame"
        header, camera = self._header(stamp, frame_id), self._dense.geometry()[0]
        made = self._image(header, depth), self._image(header, std), self._info(header, camera)
        return dict(zip(DENSE_TOPICS, made, strict=True))

    def _images(self, header: Any, *images: np.ndarray) -> dict[str, Any]:
        topics = ("depth/image_rect", "depth/std", *SPEED_TOPICS)
        made = {topic: self._image(header, x) for topic, x in zip(topics, images, strict=False)}
        return made | {"depth/camera_info": self._info(header, self._camera)}

    def _image(self, header: Any, image: np.ndarray) -> Any:
        (height, width), data = image.shape, image.astype("<f4").ravel().view(np.uint8)
        layout = {"height": height, "width": width, "encoding": "32FC1", "is_bigendian": 0, "step": 4 * width}
        return self._make("sensor_msgs/Image", header=header, data=data, **layout)

    def _info(self, header: Any, camera: Camera) -> Any:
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

    def _scan(self, header: Any, ranges: np.ndarray) -> Any:
        fan = self._scanner.fan
        return self._make(
            "sensor_msgs/LaserScan",
            header=header,
            angle_min=fan.first_angle,
            angle_max=fan.first_angle + fan.step * (len(ranges) - 1),
            angle_increment=fan.step,
            time_increment=0.0,
            scan_time=0.0,
            range_min=self._scanner.range_min,
            range_max=self._scanner.range_max,
            ranges=ranges,
            intensities=np.zeros(0, "<f4"),
        )
