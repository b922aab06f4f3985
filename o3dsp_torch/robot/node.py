"""The ROS 2 side of the node: subscriptions, publishers, diagnostics and the reset service."""

import array
import importlib
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from rclpy.clock import Clock, ClockType
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, HistoryPolicy, QoSProfile, ReliabilityPolicy, qos_profile_sensor_data
from rclpy.serialization import deserialize_message

from ..errors import InputError
from ..outputs.ros_messages import MessageBuilder
from ..recordings import ros_images
from ..recordings.images import as_guide
from ..terminal import printable
from .intake import Intake
from .messenger import Messenger
from .perception import ERROR, OK, Perception, Report
from .poses import Track

_DIAGNOSTICS_SECONDS = 0.5
_LATCH_SECONDS = 0.1  # between looks for a latched publisher
# Sensor data, with room for the messages that come while a map is read out.
_INPUT = QoSProfile(depth=200, reliability=ReliabilityPolicy.BEST_EFFORT)
# Keeping the last few, a publisher drops what a slow subscriber has not taken, where keeping all would wait.
_RELIABLE = QoSProfile(history=HistoryPolicy.KEEP_LAST, depth=5, reliability=ReliabilityPolicy.RELIABLE)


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
    correct: Callable[[np.ndarray], np.ndarray] | None = None  # by the sensor's profile

    def listen(
        self, topic: str, kind: str, handle: Callable[[Any], None], quality: QoSProfile = _INPUT
    ) -> str:
        """Gives the topic's full name, after any remapping."""

        def guarded(data: bytes) -> None:
            try:
                handle(deserialize_message(data, message_type(kind)))
            except Exception as error:
                self.intake.complain("malformed messages", f"on {topic}: {error}")

        # Raw, so that bytes which rclpy cannot decode raise here and not in its executor.
        return str(
            self.node.create_subscription(message_type(kind), topic, guarded, quality, raw=True).topic_name
        )

    def listen_even_if_latched(self, topic: str, kind: str, handle: Callable[[Any], None]) -> None:
        """Asks for old messages only once a publisher offers them: any other would warn of a mismatch."""
        full_name = self.listen(topic, kind, handle)

        def look() -> None:
            for offer in (x.qos_profile for x in self.node.get_publishers_info_by_topic(full_name)):
                if offer.durability == DurabilityPolicy.TRANSIENT_LOCAL:
                    quality = QoSProfile(depth=1, reliability=offer.reliability, durability=offer.durability)
                    self.listen(topic, kind, handle, quality)
                    timer.cancel()
                    return

        # Simulated time may stand still.
        timer = self.node.create_timer(_LATCH_SECONDS, look, clock=Clock(clock_type=ClockType.STEADY_TIME))

    def _known_shape(self, message: Any, by_rows: bool = False) -> tuple[int, int] | None:
        camera = self.intake.camera
        fits = camera is not None and (
            by_rows or (message.width == camera.width and message.height % camera.height == 0)
        )
        return self.shape or ((camera.height, camera.width) if camera and fits else None)

    def _offer(self, photons: np.ndarray, message: Any, nothing: float) -> None:
        photons = photons if self.correct is None else self.correct(photons)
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

    def on_guide(self, message: Any) -> None:
        self.intake.offer_guide(as_guide(ros_images.picture_of(message)), ros_images.stamp_of(message))

    def on_camera_info(self, message: Any) -> None:
        self.intake.camera = ros_images.camera_of(message)

    def on_odometry(self, message: Any) -> None:
        place, turn = message.pose.pose.position, message.pose.pose.orientation
        self.track.add(
            ros_images.stamp_of(message), (place.x, place.y, place.z), (turn.x, turn.y, turn.z, turn.w)
        )


class Outputs:
    """Publishes what `perception` makes. `names` are those of the `messenger`'s topics, and of "reset"."""

    def __init__(
        self,
        node: Node,
        perception: Perception,
        messenger: Messenger,
        intake: Intake,
        names: dict[str, str],
        reliable: bool,
    ) -> None:
        self._node, self._perception, self._messenger, self._intake = node, perception, messenger, intake
        quality = _RELIABLE if reliable else qos_profile_sensor_data
        self._publishers = {
            x: node.create_publisher(message_type(kind), names[x], quality)
            for x, kind in messenger.topics.items()
        }
        self.topics = [publisher.topic_name for publisher in self._publishers.values()]
        self._diagnostics = node.create_publisher(
            message_type("diagnostic_msgs/DiagnosticArray"), "diagnostics", _RELIABLE
        )
        node.create_service(importlib.import_module("std_srvs.srv").Trigger, names["reset"], self._reset)
        self._placed: MessageBuilder | None = None  # whose scan's frame has been told
        self._told: tuple[float, int] = (-np.inf, OK)
        self._frames: Any = None
        with suppress(ImportError):
            latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
            self._frames = node.create_publisher(message_type("tf2_msgs/TFMessage"), "/tf_static", latched)

    def clock(self) -> int:
        return int(self._node.get_clock().now().nanoseconds)

    def _reset(self, _: Any, response: Any) -> Any:
        self._perception.reset()
        response.success, response.message = True, "the filter starts afresh"
        return response

    def _send(self, publisher: Any, message: Any) -> None:
        try:
            publisher.publish(message)
        except RuntimeError as error:  # the middleware gave up on one subscriber; the other topics go on
            self._intake.complain("failures", f"on {publisher.topic_name}: {error}")

    def _place_scan(self, builder: MessageBuilder, stamp: int) -> None:
        self._placed = builder
        if self._frames is not None:
            self._send(self._frames, builder.transforms(stamp, scan_is_parent=False))
        else:
            self._node.get_logger().info(
                "tf2_msgs is not installed, so the scan's frame is not on /tf_static; "
                f"to put it there, run: {printable(builder.transform_command())}"
            )

    def _publish(self, report: Report | None) -> None:
        if report is None:
            return
        if report.arrived is None and self._node.get_parameter("use_sim_time").value:
            report = report._replace(stamp=self.clock())  # simulated time does not pass as the wall's does
        report = report._replace(stamp=min(report.stamp, 2**31 * 10**9 - 1))
        messages, builder = self._messenger.messages(report), self._messenger.builder
        # Not before the first scan: until input names the frame, the default may be another sensor's.
        if "scan" in messages and builder is not None and builder is not self._placed:
            self._place_scan(builder, report.stamp)
        for topic, message in messages.items():
            self._send(self._publishers[topic], message)
        self._perception.published(report)

    def _diagnose(self, level: int, reason: str, figures: dict[str, float]) -> None:
        if level != self._told[1]:
            log = self._node.get_logger()
            log.info(reason) if level == OK else log.warning(printable(reason))
        status = make(
            "diagnostic_msgs/DiagnosticStatus",
            level=bytes([level]),
            name=f"{self._node.get_fully_qualified_name().lstrip('/')}: lidar",
            message=printable(reason),
            hardware_id=self._messenger.builder.frame_id if self._messenger.builder else "",
            values=[
                make(
                    "diagnostic_msgs/KeyValue", key=key, value=f"{x:.4g}" if isinstance(x, float) else str(x)
                )
                for key, x in figures.items()
            ],
        )
        header = make("std_msgs/Header", stamp=self._node.get_clock().now().to_msg())
        self._send(self._diagnostics, make("diagnostic_msgs/DiagnosticArray", header=header, status=[status]))
        self._told = time.monotonic(), level

    def run(self, stopped: threading.Event) -> None:
        """Until `stopped`. Its last map says that nothing is known."""
        known = False
        try:
            while not stopped.is_set():
                self._publish(report := self._perception.step(self.clock))
                was_known, known = known, known if report is None else report.is_known
                if known != was_known or time.monotonic() > self._told[0] + _DIAGNOSTICS_SECONDS:
                    self._diagnose(*self._perception.health())
        finally:
            self._publish(self._perception.unknown(self.clock))
            self._diagnose(ERROR, "the node has stopped", self._perception.health()[2])
