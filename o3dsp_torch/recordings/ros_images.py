"""Photons in `sensor_msgs/Image` messages, from a topic or from a bag."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import InputError
from ..geometry import Camera

_ENCODING = re.compile(r"(8U|16U|32S|32F|64F)C(\d{1,5})")
_TYPES = {"8U": "u1", "16U": "u2", "32S": "i4", "32F": "f4", "64F": "f8"}
_ALIASES = {"mono8": "8UC1", "mono16": "16UC1", "rgb8": "8UC3", "bgr8": "8UC3"}
_ALIASES |= {"rgba8": "8UC4", "bgra8": "8UC4"}
_WIDEST, _LONGEST = 120.0, 1e7  # the tangent of a ray's angle; a focal length over the image's side


def stamp_of(message: Any) -> int:
    """In nanoseconds."""
    return int(message.header.stamp.sec) * 10**9 + int(message.header.stamp.nanosec)


def values_of(message: Any) -> np.ndarray:
    """(rows, columns, channels), without the padding of the rows."""
    if not (match := _ENCODING.fullmatch(_ALIASES.get(message.encoding, message.encoding))):
        raise InputError(f"an image has the encoding {message.encoding[:20]!r}; send 32FC1 or 16UC1")
    dtype = np.dtype("><"[not message.is_bigendian] + _TYPES[match[1]])
    data = np.frombuffer(message.data, np.uint8)
    height, width, channels, step = int(message.height), int(message.width), int(match[2]), int(message.step)
    used = width * channels * dtype.itemsize
    if not (height and 0 < used <= step and len(data) == height * step):
        raise InputError(
            f"an image of {height}x{width} {message.encoding} has a step of {step} and {len(data)} bytes; "
            "the step must hold a row, and the data height times step bytes"
        )
    rows = np.ascontiguousarray(data.reshape(height, step)[:, :used])
    return rows.view(dtype).reshape(height, width, channels)


def _stacked(values: np.ndarray, shape: Sequence[int] | None) -> np.ndarray:
    height, width = shape or values.shape[:2]
    if values.shape[1] != width or len(values) % height:
        raise InputError(
            f"an image of {len(values)}x{values.shape[1]} is no whole number of frames of {height}x{width}; "
            "correct the shape or the CameraInfo"
        )
    return values.reshape(-1, height, width, values.shape[-1])


def frames_of(message: Any, shape: Sequence[int] | None, empty: Sequence[float]) -> np.ndarray:
    """(n, H, W) times, NaN for no photon. Frames of a known `shape` may lie one below another.

    `empty` are the codes for no photon in an image of integers.
    """
    values = values_of(message)
    if values.shape[-1] != 1:
        raise InputError(
            f"a frame of photons has {values.shape[-1]} channels; send one, or use the histograms' topic"
        )
    stored = _stacked(values, shape)[..., 0]
    frames = stored.astype(np.float32 if stored.itemsize < 4 or stored.dtype.str[1:] == "f4" else np.float64)
    if stored.dtype.kind != "f":
        frames[np.isin(stored, empty)] = np.nan
    return frames


def histograms_of(message: Any, shape: Sequence[int] | None) -> np.ndarray:
    """(n, H, W, bins), from an image with a channel for each bin, or with a row for each pixel."""
    values = values_of(message).astype(np.float32)
    if values.shape[-1] > 1:
        return _stacked(values, shape)
    height, width = shape or (round(len(values) ** 0.5),) * 2
    if len(values) % (height * width) or values.shape[1] < 2:
        raise InputError(
            f"{len(values)} rows of {values.shape[1]} bins are no histograms of {height}x{width} pixels; "
            "send a row for each pixel, and set the shape"
        )
    return values.reshape(-1, height, width, values.shape[1])


def picture_of(message: Any) -> np.ndarray:
    """An ordinary camera's (H, W, channels), without any alpha."""
    if message.encoding not in _ALIASES:
        raise InputError(f"a guide has the encoding {message.encoding[:20]!r}; send {', '.join(_ALIASES)}")
    return values_of(message)[..., :3]


def camera_of(info: Any) -> Camera:
    """From a `CameraInfo`, after its binning and its region of interest."""
    across, down, region = max(1, info.binning_x), max(1, info.binning_y), info.roi
    fx, _, cx, _, fy, cy = (float(value) for value in info.k[:6])
    cx, cy = (cx - region.x_offset + 0.5) / across - 0.5, (cy - region.y_offset + 0.5) / down - 0.5
    try:
        height, width = (region.height or info.height) // down, (region.width or info.width) // across
        camera = Camera(int(height), int(width), fx / across, fy / down, cx, cy)
        for side, focal, centre in ((width, camera.fx, cx), (height, camera.fy, cy)):
            if not (abs(centre - side / 2) + side / 2 < _WIDEST * focal and focal < _LONGEST * side):
                raise ValueError("no lens has this focal length and centre")
        return camera
    except ValueError as error:
        raise InputError(f"a CameraInfo is not calibrated ({error}); fill in its size and k") from error
