"""The ROS 2 side of the node: subscriptions, publishers, diagnostics and the reset service."""

import array
import importlib
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy, qos_profile_sensor_data
from rclpy.serialization import deserialize_message

from ..errors import InputError
from ..geometry import Camera
from ..outputs.ros_messages import TOPICS, MessageBuilder
from ..recordings import ros_images
from ..terminal import printable
from .intake import Intake
from .perception import ERROR, OK, Perception, Report
from .poses import Track

_DIAGNOSTICS_SECONDS = 0.5
# Sensor data, with room for the messages that come while a map is read out.
_INPUT = QoSProfile(depth=200, reliability=ReliabilityPolicy.BEST_EFFORT)


@cache
def message_type(kind: str) -> Any:
    package, name = kind.split("/")
    return getattr(importlib.import_module(f"{package}.msg"), name)


def make(kind: str, **fields: Any) -> Any:
    """As `MessageBuilder` wants it. rclpy would check an array's numbers one at a time, and refuse NaN."""
    for name, value in fields.items():
        if isinstance(value, np.ndarray):
            fields[name] = (
                value.tolist()
                if value.dtype == np.float64
                else array.array(value.dtype.char, value.tobytes())
            )
    return message_type(kind)(**fields)


@dataclass
class Inputs:
    """Subscribes to a sensor's topics. A message that cannot be used is counted, and changes nothing else."""

    node: Node
    intake: Intake
    track: Track
    shape: tuple[int, int] | None  # as the user gave it
    empty: Sequence[float]
    mask: np.ndarray | None  # (H, W), True at pixels to leave out
    camera: Camera | None = None  # from the latest CameraInfo

    def listen(self, topic: str, kind: str, handle: Callable[[Any], None]) -> None:
        def guarded(data: bytes) -> None:
            try:
                handle(deserialize_message(data, message_type(kind)))
            except Exception as error:
                self.intake.complain("malformed messages", f"on {topic}: {error}")

        # Raw, so that bytes which rclpy cannot decode raise here and not in its executor.
        self.node.create_subscription(message_type(kind), topic, guarded, _INPUT, raw=True)

    def _known_shape(self, message: Any, by_rows: bool = False) -> tuple[int, int] | None:
        camera = self.camera
        fits = camera is not None and (
            by_rows or (message.width == camera.width and message.height % camera.height == 0)
        )
        return self.shape or ((camera.height, camera.width) if camera and fits else None)

    def _offer(self, photons: np.ndarray, message: Any, nothing: float) -> None:
        if self.mask is not None:
            if self.mask.shape != photons.shape[1:3]:
                raise InputError(f"the image is {photons.shape[1:3]}, and input.mask is {self.mask.shape}")
            photons[:, self.mask] = nothing
        self.intake.offer(photons, ros_images.stamp_of(message), message.header.frame_id)

    def on_photons(self, message: Any) -> None:
        self._offer(ros_images.frames_of(message, self._known_shape(message), self.empty), message, np.nan)

    def on_histograms(self, message: Any) -> None:
        shape = self._known_shape(message, message.encoding.endswith(("C1", "mono8", "mono16")))
        self._offer(ros_images.histograms_of(message, shape), message, 0.0)

    def on_camera_info(self, message: Any) -> None:
        self.camera = ros_images.camera_of(message)

    def on_odometry(self, message: Any) -> None:
        place, turn = message.pose.pose.position, message.pose.pose.orientation
        self.track.add(
            ros_images.stamp_of(message), (place.x, place.y, place.z), (turn.x, turn.y, turn.z, turn.w)
        )


class Outputs:
    """Publishes what `perception` makes. `names` are those of `TOPICS`, and of the service "reset"."""

    def __init__(
        self,
        node: Node,
        perception: Perception,
        names: dict[str, str],
        scan_heights: tuple[float, float],
        up: Sequence[float],
        reliable: bool,
    ) -> None:
        self._node, self._perception, self._heights, self._up = node, perception, scan_heights, up
        quality = QoSProfile(depth=5) if reliable else qos_profile_sensor_data
        self._publishers = {
            x: node.create_publisher(message_type(kind), names[x], quality) for x, kind in TOPICS.items()
        }
        self._diagnostics = node.create_publisher(
            message_type("diagnostic_msgs/DiagnosticArray"), "/diagnostics", 10
        )
        node.create_service(importlib.import_module("std_srvs.srv").Trigger, names["reset"], self._reset)
        self._builder: tuple[Any, MessageBuilder] | None = None
        self._told: tuple[float, int] = (-np.inf, OK)
        self._frames: Any = None
        try:
            latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
            self._frames = node.create_publisher(message_type("tf2_msgs/TFMessage"), "/tf_static", latched)
        except ImportError:
            node.get_logger().info("tf2_msgs is not installed, so the scan's frame is not on /tf_static")

    def clock(self) -> int:
        return int(self._node.get_clock().now().nanoseconds)

    def _reset(self, _: Any, response: Any) -> Any:
        self._perception.reset()
        response.success, response.message = True, "the filter starts afresh"
        return response

    def _publish(self, report: Report | None) -> None:
        if report is None:
            return
        if self._builder is None or self._builder[0] != (report.sensor, report.frame_id):
            builder = MessageBuilder(make, report.sensor, report.frame_id, self._heights, self._up)
            self._builder = (report.sensor, report.frame_id), builder
            if self._frames is not None:
                self._frames.publish(builder.transforms(report.stamp, scan_is_parent=False))
        builder, snapshot, stamp = self._builder[1], report.snapshot, min(report.stamp, 2**31 * 10**9 - 1)
        for topic, message in (
            builder.unknown(stamp) if snapshot is None else builder.messages(snapshot, stamp)
        ).items():
            self._publishers[topic].publish(message)
        self._perception.published(report)

    def _diagnose(self, level: int, reason: str, figures: dict[str, float]) -> None:
        if level != self._told[1]:
            log = self._node.get_logger()
            log.info(reason) if level == OK else log.warning(printable(reason))
        status = make(
            "diagnostic_msgs/DiagnosticStatus",
            level=bytes([level]),
            name=f"{self._node.get_name()}: lidar",
            message=printable(reason),
            hardware_id=self._builder[1].frame_id if self._builder else "",
            values=[
                make(
                    "diagnostic_msgs/KeyValue", key=key, value=f"{x:.4g}" if isinstance(x, float) else str(x)
                )
                for key, x in figures.items()
            ],
        )
        header = make("std_msgs/Header", stamp=self._node.get_clock().now().to_msg())
        self._diagnostics.publish(make("diagnostic_msgs/DiagnosticArray", header=header, status=[status]))
        self._told = time.monotonic(), level

    def run(self, stopped: threading.Event) -> None:
        """Until `stopped`. Its last map says that nothing is known."""
        known = False
        try:
            while not stopped.is_set():
                self._publish(report := self._perception.step(self.clock))
                was_known, known = known, known if report is None else report.snapshot is not None
                if known != was_known or time.monotonic() > self._told[0] + _DIAGNOSTICS_SECONDS:
                    self._diagnose(*self._perception.health())
        finally:
            self._publish(self._perception.unknown(self.clock))
            self._diagnose(ERROR, "the node has stopped", self._perception.health()[2])
