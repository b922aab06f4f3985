"""A map's dense image, as a snapshot of its own that any writer can take."""

import dataclasses
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..dense.beside import CameraDensifier
from ..dense.layer import Densifier
from ..errors import InputError
from ..filters.base import PhotonFilter
from ..filters.pyramid.layer import PyramidFilter
from ..odometry.layer import OdometryFilter
from .writer import Sensor, Snapshot, Writer

_USUAL_SIDE, _MOST_USUAL_SCALE, _MOST_USUAL_ZONES = 64, 15, 256
_GUESS = 0.1  # of its range: the `std` beyond which an inferred range is left out of depth images


class DenseSnapshot(Snapshot):
    @property
    def guess(self) -> Any:
        zero = self.sensor.timing.time_offset if self.sensor.timing else self.sensor.origin
        return (_GUESS * (self.estimate.tof - zero)).clamp(min=super().guess)


def chosen_scale(
    scale: int | None,
    layer: PhotonFilter[Any],
    sensor: Sensor,
    shape: tuple[int, int] | None,
    is_guided: bool,
) -> int:
    """The setting `scale`, whose default is over 1 for a multizone sensor or a guide. 1 is no dense image."""
    is_able = isinstance(layer, PyramidFilter | OdometryFilter)
    if not is_able and (is_guided or (scale or 1) > 1):
        raise InputError("a dense image needs the pyramid; use model=pyramid, or remove scale and the guide")
    if is_guided and scale == 1:
        raise InputError("a guide is for a dense image; raise scale, or remove the guide")
    height, width = shape or (8, 8)
    has_zones = (
        sensor.revise is not None and sensor.revise.has_wide_zones and height * width <= _MOST_USUAL_ZONES
    )
    usual = int(np.clip(_USUAL_SIDE * (1 + is_guided) // max(height, width), 2, _MOST_USUAL_SCALE))
    return scale or (usual if is_able and (has_zones or is_guided) else 1)


class DenseMaker:
    """With a guide, and a camera in the sensor's profile, the image is in that camera's pixels."""

    def __init__(
        self, layer: Any, sensor: Sensor, shape: tuple[int, int], scale: int, is_guided: bool
    ) -> None:
        timing, revise = sensor.own_timing(), sensor.revise
        if is_guided and (side := sensor.side_camera) is not None:
            optics, camera = sensor.geometry()[0], side.camera
            assert timing is not None
            self._densifier: Densifier = CameraDensifier(layer, scale, optics, timing, camera, side.matrix)
            self.size = (camera.height, camera.width)
            self._remedy = "the size that the camera was calibrated at"
        else:
            side, camera = None, sensor.camera and sensor.camera.finer(scale)  # type: ignore[assignment]
            self._densifier = Densifier(
                layer, scale, min(timing.time_offset if timing else 0.0, layer.period)
            )
            self.size = shape[0] * scale, shape[1] * scale
            self._remedy = f"{scale} times the zones; resize it, change scale, or calibrate the camera"
        if revise is not None:
            widths = None if revise.width_std is None else revise.width_std.max(keepdims=True)
            revise = dataclasses.replace(revise, width_std=widths, near_return=None)
        self.sensor = dataclasses.replace(sensor, camera=camera, revise=revise, side_camera=side)

    def check(self, size: tuple[int, ...]) -> None:
        if tuple(size) != self.size:
            raise InputError(
                f"the guide is {size[0]}x{size[1]}, and must be {self.size[0]}x{self.size[1]}, {self._remedy}"
            )

    def __call__(
        self, zones: Snapshot, state: Any, maps: dict[str, Tensor], guide: np.ndarray | None
    ) -> Snapshot:
        """`guide` is (channels, H, W)."""
        dense = self._densifier(state, None if guide is None else torch.from_numpy(guide), maps)
        fields = dense._asdict() | {"signal_prob": torch.zeros_like(dense.std)}
        snapshot = DenseSnapshot.of(self.sensor, zones.frame, fields, zones.bins)
        snapshot.in_histograms = zones.in_histograms
        return snapshot


class OfDense(Writer):
    """Passes on each map's dense image."""

    def __init__(self, writer: Writer) -> None:
        self._writer = writer

    def add(self, snapshot: Snapshot) -> None:
        assert snapshot.dense is not None
        self._writer.add(snapshot.dense)

    def close(self) -> None:
        self._writer.close()
