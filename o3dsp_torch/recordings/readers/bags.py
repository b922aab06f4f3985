"""ROS 2 bags with the node's input topics or mini_tof's, through rosbags."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from ... import limits
from ...errors import InputError, require
from ...geometry import Camera
from .. import ros_images
from ..cubes import from_cubes
from ..options import ReadOptions
from ..photons import Photons
from ..stack import FrameStack, without_codes
from . import bag_poses, mini_tof

_IMAGE, _INFO = "sensor_msgs/msg/Image", "sensor_msgs/msg/CameraInfo"


def is_bag(path: Path) -> bool:
    return (path / "metadata.yaml").is_file() or (path.is_file() and path.suffix in (".mcap", ".db3"))


@contextmanager
def _library_errors() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if not type(error).__module__.startswith(("rosbags", "sqlite3", "apsw")):
            raise
        raise ValueError(str(error)) from error  # which the caller reports as damage


def _choose(reader: Any, wanted: str | None) -> str:
    topics = sorted(
        {
            link.topic
            for link in reader.connections
            if link.msgtype in (_IMAGE, mini_tof.TYPE) and link.msgcount
        }
    )
    if wanted is not None:
        named = [topic for topic in topics if topic.lstrip("/") == str(wanted).lstrip("/")]
    else:
        sensors = {link.topic for link in reader.connections if link.msgtype == mini_tof.TYPE}
        named = [topic for topic in topics if topic.endswith(("photons", "histograms")) or topic in sensors]
        named = named or [topic for topic in topics if "/depth/" not in topic]
    if len(named) != 1:
        raise InputError(
            "cannot tell which topic holds the photons; set data.variable to one with images or mini_tof's "
            f"frames: {', '.join(topics) or 'it has none'}"
        )
    return named[0]


class _Topic:
    """One pass notes where each message's frames lie, so that any of them can be read again."""

    def __init__(self, reader: Any, name: str, options: ReadOptions, notes: list[str]) -> None:
        typesys = require("rosbags.typesys", "ros")
        self._reader, self._store = reader, typesys.get_typestore(typesys.Stores.ROS2_HUMBLE)
        self._links, self.camera = (
            [link for link in reader.connections if link.topic == name],
            self._camera(name),
        )
        known = None if self.camera is None else (self.camera.height, self.camera.width)
        self._shape = limits.image_shape(options.shape) if options.shape else known
        self._empty = (0,) if options.empty_codes is None else options.empty_codes
        self.in_histograms = options.kind == "counts" if options.kind else name.endswith("histograms")
        self.size: tuple[int, ...] = ()
        times, counts, stamps, faults = [], [], [], list[ValueError]()
        for _, time, data in reader.messages(self._links):
            try:
                block, stamp = self._decode(data)
                self.size = self.size or block.shape[1:]
                if block.shape[1:] != self.size:
                    raise InputError(
                        f"an image has the size {block.shape[1:]}, not {self.size} like the first"
                    )
                counts.append(len(block))
                stamps.append(stamp)
            except ValueError as error:
                faults = [faults[0] if faults else error]
                counts.append(0)
            times.append(time)
        if not stamps:
            raise InputError(f"no message on {name} holds photons: {faults[0]}")
        if faults:
            notes.append(
                f"warning: left out {counts.count(0):,} of {len(counts):,} messages, "
                f"the first because {faults[0]}"
            )
        self._times, self._starts = np.array(times), np.concatenate([[0], np.cumsum(counts)])
        self.count, later = int(self._starts[-1]), int(self._starts[-1]) - next(filter(None, counts))
        self.frame_rate = 1e9 * later / (stamps[-1] - stamps[0]) if stamps[-1] > stamps[0] else None
        seconds, ends = np.array(stamps) / 1e9, np.unique(self._starts)
        self.stamps = ends, np.append(seconds[0] - ends[1] / (self.frame_rate or np.inf), seconds)
        self._cursor: tuple[int, Iterator[Any], np.ndarray] = (-2, iter(()), np.zeros(0))

    def _camera(self, name: str) -> Camera | None:
        beside = f"{name.rpartition('/')[0]}/camera_info"
        links = [link for link in self._reader.connections if link.topic == beside and link.msgtype == _INFO]
        for _, _, data in islice(self._reader.messages(links), 1) if links else ():
            with suppress(ValueError):
                return ros_images.camera_of(self.decoded(data, _INFO))
        return None

    def decoded(self, data: bytes, kind: str) -> Any:
        with _library_errors():
            return self._store.deserialize_cdr(data, kind)

    def _decode(self, data: bytes) -> tuple[np.ndarray, int]:
        message = self.decoded(data, _IMAGE)
        self.frame_id = str(message.header.frame_id)
        if self.in_histograms:
            return ros_images.histograms_of(message, self._shape), ros_images.stamp_of(message)
        return ros_images.frames_of(message, self._shape, self._empty), ros_images.stamp_of(message)

    def _message(self, index: int) -> np.ndarray:
        """Reading on from the last one spares unpacking the bag's chunk again."""
        at, messages, block = self._cursor
        if at != index:
            if not 0 <= at < index < at + 64:
                at = int(np.searchsorted(self._times, self._times[index])) - 1
                messages = self._reader.messages(self._links, int(self._times[index]))
            with _library_errors():
                block = self._decode(next(islice(messages, index - at - 1, None))[2])[0]
            self._cursor = index, messages, block
        return block

    def read(self, start: int, stop: int) -> np.ndarray:
        starts = self._starts
        first, last = np.searchsorted(starts, start, "right") - 1, np.searchsorted(starts, stop)
        holding = (k for k in range(first, last) if starts[k + 1] > starts[k])
        return np.concatenate(
            [self._message(k)[max(0, start - starts[k]) : stop - starts[k]] for k in holding]
        )


def recognises(path: Path, start: bytes) -> bool:
    return is_bag(path)


def open(path: Path, files: ExitStack, options: ReadOptions, notes: list[str]) -> Photons | dict[str, Any]:
    with _library_errors():
        reader = files.enter_context(require("rosbags.rosbag2", "ros").Reader(path))
        name = _choose(reader, options.variable)
        if links := [x for x in reader.connections if (x.topic, x.msgtype) == (name, mini_tof.TYPE)]:
            return {name.lstrip("/"): mini_tof.read(reader, links, options)}
        topic = _Topic(reader, name, options, notes)
    kind = "histograms" if topic.in_histograms else "frames"
    notes.append(f"took the topic {name} as {kind} (data.variable, data.kind)")
    shape = limits.image_shape(topic.size[:2])
    photons: Photons = FrameStack(topic.read, without_codes(()), topic.count, shape, "frames in a ROS 2 bag")
    if topic.in_histograms:
        bins = topic.size[2]
        photons = from_cubes(
            lambda n: topic.read(n, n + 1).reshape(-1, bins), topic.count, shape, bins, options.seed
        )
    photons.frame_rate, photons.heeded = topic.frame_rate, frozenset({"variable", "kind", "empty"})
    photons.stamps = topic.stamps
    photons.odometry = bag_poses.odometry_in(reader, topic.decoded, topic.frame_id)
    photons.camera = (
        topic.camera if topic.camera and (topic.camera.height, topic.camera.width) == shape else None
    )
    return photons
