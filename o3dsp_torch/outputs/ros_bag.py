"""A ROS 2 bag in MCAP: depth images, their camera info and point clouds (REP 103, 117, 118)."""

from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, require
from .writer import Sensor, Snapshot, Writer

_FLOAT32 = 7  # sensor_msgs/PointField
_TOPICS = {"depth/image_rect": "Image", "depth/camera_info": "CameraInfo", "points": "PointCloud2"}


class BagWriter(Writer):
    """A map is stamped `start_time` plus its frame count over the frame rate, in seconds."""

    def __init__(
        self, folder: Path, sensor: Sensor, frame_id: str, namespace: str, start_time: float
    ) -> None:
        rosbag2, typesys = (require(f"rosbags.{name}", "ros") for name in ("rosbag2", "typesys"))
        if sensor.frame_rate is None:
            raise InputError(
                "a bag's stamps need the frame rate; set sensor.frame_rate, as in sensor.frame_rate=150400"
            )
        self._camera, self._frame_rate = sensor.geometry()[0], sensor.frame_rate
        self._frame_id, self._start = frame_id, round(start_time * 1e9)
        self._store = typesys.get_typestore(typesys.Stores.ROS2_HUMBLE)
        self._bag = rosbag2.Writer(folder, version=8, storage_plugin=rosbag2.StoragePlugin.MCAP)
        self._bag.open()
        self._bag.set_custom_data("o3dsp_torch_version", "1")
        self._connections = [
            self._bag.add_connection(
                f"{namespace.rstrip('/')}/{topic}", f"sensor_msgs/msg/{kind}", typestore=self._store
            )
            for topic, kind in _TOPICS.items()
        ]

    def _message(self, kind: str, **fields: Any) -> Any:
        return self._store.types[kind.replace("/", "/msg/")](**fields)

    def add(self, snapshot: Snapshot) -> None:
        camera, stamp = self._camera, self._start + round(snapshot.frame * 1e9 / self._frame_rate)
        time = self._message("builtin_interfaces/Time", sec=stamp // 10**9, nanosec=stamp % 10**9)
        header = self._message("std_msgs/Header", stamp=time, frame_id=self._frame_id)
        common = {"header": header, "height": camera.height, "width": camera.width}

        # REP 117: +Inf is nothing in range, and NaN is no valid measurement.
        surely_empty = snapshot.estimate.presence.numpy() < 0.2
        depth = np.where(surely_empty, np.inf, snapshot.surface.depth.numpy()).astype("<f4")
        image = self._message(
            "sensor_msgs/Image",
            **common,
            encoding="32FC1",
            is_bigendian=0,
            step=4 * camera.width,
            data=depth.ravel().view(np.uint8),
        )
        matrix = np.array([[camera.fx, 0, camera.cx], [0, camera.fy, camera.cy], [0, 0, 1]])
        info = self._message(
            "sensor_msgs/CameraInfo",
            **common,
            distortion_model="plumb_bob",
            d=np.zeros(5),
            k=matrix.ravel(),
            r=np.eye(3).ravel(),
            p=np.pad(matrix, ((0, 0), (0, 1))).ravel(),
            binning_x=0,
            binning_y=0,
            roi=self._message(
                "sensor_msgs/RegionOfInterest", x_offset=0, y_offset=0, height=0, width=0, do_rectify=False
            ),
        )
        points = snapshot.points()
        fields = [
            self._message("sensor_msgs/PointField", name=name, offset=4 * k, datatype=_FLOAT32, count=1)
            for k, name in enumerate(points.dtype.names or ())
        ]
        cloud = self._message(
            "sensor_msgs/PointCloud2",
            **common,
            fields=fields,
            is_bigendian=False,
            point_step=points.itemsize,
            row_step=points.itemsize * camera.width,
            data=points.ravel().view(np.uint8),
            is_dense=bool(snapshot.surface.valid.all()),
        )
        for connection, message in zip(self._connections, (image, info, cloud), strict=True):
            self._bag.write(connection, stamp, self._store.serialize_cdr(message, connection.msgtype))

    def close(self) -> None:
        self._bag.close()
