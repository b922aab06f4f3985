"""The odometry in a ROS 2 bag, and where its static transforms put the sensor."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ...errors import InputError
from ...odometry.trajectory import Trajectory, matrices
from .. import ros_images
from ..photons import Odometry

_ODOMETRY, _TRANSFORMS = "nav_msgs/msg/Odometry", "tf2_msgs/msg/TFMessage"


def _numbers(place: Any, turn: Any) -> list[float]:
    return [place.x, place.y, place.z, turn.x, turn.y, turn.z, turn.w]


def _in_root(frame: str, parents: dict[str, Any]) -> tuple[str, np.ndarray]:
    pose = np.eye(4)
    for _ in parents:  # so that a loop of frames ends
        if link := parents.get(frame):
            numbers = _numbers(link.transform.translation, link.transform.rotation)
            frame, pose = link.header.frame_id.lstrip("/"), matrices(numbers[:3], numbers[3:]) @ pose
    return frame, pose


def odometry_in(
    reader: Any, decode: Callable[[bytes, str], Any], frame_id: str
) -> Callable[[str | None], Odometry | None]:
    """Reads it when it is wanted, from the topic that is named or else the only one."""

    def messages(kind: str, topic: str) -> Iterator[Any]:
        links = [x for x in reader.connections if (x.msgtype, x.topic) == (kind, topic)]
        return (decode(data, kind) for _, _, data in (reader.messages(links) if links else ()))

    def read(wanted: str | None) -> Odometry | None:
        topics = sorted({x.topic for x in reader.connections if x.msgtype == _ODOMETRY and x.msgcount})
        named = [x for x in topics if x == wanted or (wanted is None and (len(topics) == 1 or x == "/odom"))]
        if wanted is None and not topics:
            return None
        if not named:
            raise InputError(
                "cannot tell which poses to take; set poses= to a TUM file or to one of the bag's odometry "
                f"topics ({', '.join(topics) or 'it has none'}), or set poses=none"
            )
        rows, child = [], ""
        for message in messages(_ODOMETRY, named[0]):
            pose, child = message.pose.pose, message.child_frame_id.lstrip("/")
            rows.append([ros_images.stamp_of(message) / 1e9, *_numbers(pose.position, pose.orientation)])
        links = (link for message in messages(_TRANSFORMS, "/tf_static") for link in message.transforms)
        parents = {link.child_frame_id.lstrip("/"): link for link in links}
        (root, body), (other, optics) = (_in_root(x, parents) for x in (child, frame_id.lstrip("/")))
        mount = np.linalg.inv(body) @ optics if root == other and root else None
        return Odometry(named[0], Trajectory.of(np.array(rows)), mount)

    return read
