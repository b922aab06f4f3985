"""A ROS 2 bag in MCAP, with the node's topics and /tf_static."""

from pathlib import Path
from typing import Any

from ..errors import InputError, require
from .ros_messages import ALL_TOPICS, MessageBuilder, topic_in
from .writer import Sensor, Snapshot, Writer

BAG_VERSION = 3


def _latched() -> Any:
    """How /tf_static is published, so that a player keeps it for late subscribers."""
    qos = require("rosbags.interfaces", "ros")
    never = qos.QosTime(0, 0)
    kinds = qos.QosHistory.KEEP_LAST, 1, qos.QosReliability.RELIABLE, qos.QosDurability.TRANSIENT_LOCAL
    return qos.Qos(*kinds, never, never, qos.QosLiveliness.AUTOMATIC, never, False)


class BagWriter(Writer):
    """A map is stamped `start_time` plus its frame count over the frame rate, in seconds."""

    def __init__(
        self,
        folder: Path,
        sensor: Sensor,
        frame_id: str,
        namespace: str,
        start_time: float,
        with_speed: bool = False,
    ) -> None:
        rosbag2, typesys = (require(f"rosbags.{name}", "ros") for name in ("rosbag2", "typesys"))
        if sensor.frame_rate is None:
            raise InputError(
                "a bag's stamps need the frame rate; set sensor.frame_rate, as in sensor.frame_rate=150400"
            )
        self._names = {topic: topic_in("outputs.namespace", namespace or "/", topic) for topic in ALL_TOPICS}
        self._frame_rate, self._start = sensor.frame_rate, round(start_time * 1e9)
        self._store = typesys.get_typestore(typesys.Stores.ROS2_HUMBLE)
        self._builder = MessageBuilder(self._message, sensor, frame_id, with_speed=with_speed)
        self._bag = rosbag2.Writer(folder, version=8, storage_plugin=rosbag2.StoragePlugin.MCAP)
        self._bag.open()
        self._bag.set_custom_data("o3dsp_torch_version", str(BAG_VERSION))
        self._connections: dict[str, Any] = {}
        frames = self._connect("/tf_static", "tf2_msgs/TFMessage", offered_qos_profiles=[_latched()])
        self._write(frames, self._start, self._builder.transforms(self._start, scan_is_parent=True))

    def _message(self, kind: str, **fields: Any) -> Any:
        return self._store.types[kind.replace("/", "/msg/")](**fields)

    def _connect(self, topic: str, kind: str, **options: Any) -> Any:
        return self._bag.add_connection(topic, kind.replace("/", "/msg/"), typestore=self._store, **options)

    def _write(self, connection: Any, stamp: int, message: Any) -> None:
        self._bag.write(connection, stamp, self._store.serialize_cdr(message, connection.msgtype))

    def add(self, snapshot: Snapshot) -> None:
        stamp = self._start + round(snapshot.frame * 1e9 / self._frame_rate)
        self._bag.set_custom_data("o3dsp_torch_in_histograms", str(snapshot.in_histograms).lower())
        for topic, message in self._builder.messages(snapshot, stamp).items():
            if topic not in self._connections:
                self._connections[topic] = self._connect(self._names[topic], ALL_TOPICS[topic])
            self._write(self._connections[topic], stamp, message)

    def close(self) -> None:
        self._bag.close()
