"""What the writers of a run have in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from ..errors import InputError
from ..filters.base import Estimate
from ..geometry import Camera, Surface, Timing, to_surface


@dataclass(frozen=True)
class Sensor:
    """What a writer needs to know about the source."""

    period: float
    pulse_std: float
    origin: float = 0.0  # of the file's times
    timing: Timing | None = None  # for the file's times
    camera: Camera | None = None
    frame_rate: float | None = None
    gate: tuple[float, float] | None = None  # of a recording

    def geometry(self) -> tuple[Camera, Timing]:
        if self.timing is None:
            raise InputError(
                "outputs in metres need the length of a time bin; "
                "set sensor.bin_seconds, as in sensor.bin_seconds=8e-12"
            )
        if self.camera is None:
            raise InputError(
                "outputs in metres need the optics; "
                "set sensor.fov_degrees, or sensor.intrinsics=[fx,fy,cx,cy]"
            )
        return self.camera, self.timing


@dataclass
class Snapshot:
    """One map, on the CPU. Its times are in the file's own unit and origin, so `tof` is float64."""

    sensor: Sensor
    frame: int
    estimate: Estimate
    extras: dict[str, Tensor] = field(default_factory=dict)  # further (H, W) maps of the model
    truth: np.ndarray | None = None
    scores: dict[str, float] = field(default_factory=dict)

    @cached_property
    def surface(self) -> Surface:
        return to_surface(self.estimate, *self.sensor.geometry())

    @property
    def reflectivity(self) -> np.ndarray:
        """Returning photons per frame where the model estimates them, else the signal probability."""
        return self.extras.get("reflectivity", self.estimate.signal_prob).numpy()

    def points(self) -> np.ndarray:
        """(H, W) records of x, y, z, the standard deviation along the ray, and reflectivity."""
        columns: list[Any] = [*self.surface.points.unbind(-1), self.surface.range_std, self.reflectivity]
        record = [(name, "<f4") for name in ("x", "y", "z", "std", "intensity")]
        return np.stack(columns, -1).astype("<f4").view(record)[..., 0]


class Writer(ABC):
    """Takes a run's maps one at a time, and keeps a bounded number of them."""

    @abstractmethod
    def add(self, snapshot: Snapshot) -> None: ...

    def close(self) -> None:  # noqa: B027 - writers of a file per map have nothing to finish
        """Finish the output."""
