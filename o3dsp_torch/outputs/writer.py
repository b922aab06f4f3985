"""What the writers of a run have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..filters.base import Estimate
from ..geometry import Camera, Surface, Timing, to_surface
from ..odometry.state import Egomotion
from ..recordings.profiles.profile import SideCamera
from ..recordings.revising import Revision

_GUESS = 3.0  # pulse widths of `std`, beyond which a range may well be another surface's
_APART = 1.5  # pulse widths from which two ranges in a pixel are two surfaces
_DARK = 1e-6  # photons a frame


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
    revise: Revision | None = None  # what a reader knows and the filter does not
    side_camera: SideCamera | None = None

    def own_timing(self) -> Timing | None:
        """For the layer's times, which count from `origin`."""
        return self.timing and replace(self.timing, time_offset=self.timing.time_offset - self.origin)

    def lacks(self) -> list[str]:
        """The settings that outputs in metres need and do not have."""
        needs = (
            (self.timing, "sensor.bin_seconds (the length of a time bin, as in 8e-12)"),
            (self.camera, "sensor.fov_degrees (or sensor.intrinsics=[fx,fy,cx,cy])"),
        )
        return [name for value, name in needs if value is None]

    def geometry(self) -> tuple[Camera, Timing]:
        if self.camera is None or self.timing is None:
            raise InputError(f"outputs in metres need more settings; set {' and '.join(self.lacks())}")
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
    photons: Tensor | None = (
        None  # the latest frames (n, H, W), or histogram (H, W, bins), as the layer took them
    )
    in_histograms: bool = False
    compared: dict[str, "Snapshot"] = field(default_factory=dict)  # other filters' maps, by their names
    bins: int | None = None  # of the histograms that it was made from
    egomotion: Egomotion | None = None
    dense: "Snapshot | None" = None  # the image that was inferred from it

    @classmethod
    def of(cls, sensor: Sensor, frame: int, maps: dict[str, Tensor], bins: int | None = None) -> "Snapshot":
        """From a layer's `all_maps`."""
        maps = {
            name: x.cpu().double() + sensor.origin if name.endswith("tof") else x.cpu()
            for name, x in maps.items()
        }
        maps = maps if sensor.revise is None else sensor.revise(maps)
        return cls(
            sensor, frame, Estimate._make([maps.pop(name) for name in Estimate._fields]), maps, bins=bins
        )

    @property
    def guess(self) -> float:
        """The `std` from which a range is a guess. Coarse bins alone do not make it one."""
        sensor = self.sensor
        own = max(_GUESS * sensor.pulse_std, sensor.period / self.bins if self.bins else 0)
        return own if sensor.revise is None else sensor.revise.widest(own, sensor.origin + sensor.period)

    def _named(self, prefix: str) -> Estimate:
        """What the model does not give is absent."""
        none = self.estimate._replace(presence=torch.zeros_like(self.estimate.presence))
        return Estimate._make([self.extras.get(f"{prefix}_{name}", x) for name, x in none._asdict().items()])

    @property
    def second(self) -> Estimate:
        """The surface beside the strongest: the nearest where that is another, or else the second."""
        nearest = self._named("nearest")
        is_other = (nearest.presence > 0.5) & (
            nearest.tof < self.estimate.tof - _APART * self.sensor.pulse_std
        )
        pairs = zip(nearest, self._named("second"), strict=True)
        return Estimate._make(torch.where(is_other, *pair) for pair in pairs)

    @cached_property
    def layers(self) -> tuple[Estimate, Estimate]:
        """Each pixel's nearest credible surface, and its other one. A guess is neither."""
        first, second = self.estimate, self.second
        swapped = (second.presence > 0.5) & (second.tof < first.tof)

        def where(a: Estimate, b: Estimate) -> Estimate:
            return Estimate._make(torch.where(swapped, *fields) for fields in zip(a, b, strict=True))

        nearest = self._named("nearest") if "nearest_tof" in self.extras else where(second, first)
        if "ambient" in self.extras:  # a filter may fill a dead pixel from its neighbours
            has_light = self.extras["ambient"] + self.extras["reflectivity"] > _DARK
            nearest = nearest._replace(presence=nearest.presence * has_light)
        swapped = nearest.tof < first.tof - _APART * self.sensor.pulse_std
        other = where(first, second)
        other = other._replace(presence=other.presence * (nearest.presence > 0.5))
        near, far = (x._replace(presence=x.presence * (x.std < self.guess)) for x in (nearest, other))
        return near, far

    @cached_property
    def empty(self) -> np.ndarray:
        """Where there is evidence that nothing is in range. No surface, by itself, is only unknown."""
        absence = self.extras.get("absence", torch.zeros_like(self.estimate.presence))
        return ((absence > 0.5) & (self.estimate.presence < 0.5)).numpy()

    def surface_of(self, layer: Estimate) -> Surface:
        return to_surface(layer, *self.sensor.geometry())

    @cached_property
    def surface(self) -> Surface:
        """The strongest in each pixel."""
        return self.surface_of(self.estimate)

    @cached_property
    def surfaces(self) -> list[Surface]:
        """Of its `layers`."""
        return [self.surface_of(layer) for layer in self.layers]

    @property
    def nearest(self) -> Surface:
        return self.surfaces[0]

    @property
    def reflectivity(self) -> np.ndarray:
        """Returning photons per frame where the model estimates them, else the signal probability."""
        return self.extras.get("reflectivity", self.estimate.signal_prob).numpy()

    def reflectivity_of(self, layer: Estimate) -> np.ndarray:
        """That of another surface than the strongest follows from its share of the photons."""
        share = (layer.signal_prob / self.estimate.signal_prob.clamp(min=1e-6)).numpy()
        return self.reflectivity * np.where((layer.tof == self.estimate.tof).numpy(), 1, share)

    def points(self, layer: Estimate | None = None) -> np.ndarray:
        """(H, W) records of x, y, z, the standard deviation along the ray, and reflectivity."""
        surface = self.surface if layer is None else self.surface_of(layer)
        light = self.reflectivity if layer is None else self.reflectivity_of(layer)
        columns: list[Any] = [*surface.points.unbind(-1), surface.range_std, light]
        record = [(name, "<f4") for name in ("x", "y", "z", "std", "intensity")]
        return np.stack(columns, -1).astype("<f4").view(record)[..., 0]


class Writer(ABC):
    """Takes a run's maps one at a time, and keeps a bounded number of them."""

    @abstractmethod
    def add(self, snapshot: Snapshot) -> None: ...

    def close(self) -> None:  # noqa: B027 - writers of a file per map have nothing to finish
        """Finish the output."""


class LastOnly(Writer):
    """Passes on the last map alone: the earlier ones of a still scan are only worse."""

    def __init__(self, writer: Writer) -> None:
        self._writer, self._last = writer, list[Snapshot]()

    def add(self, snapshot: Snapshot) -> None:
        self._last = [snapshot]

    def close(self) -> None:
        for snapshot in self._last:
            self._writer.add(snapshot)
        self._writer.close()


class Dispensable(Writer):
    """A picture. If it fails, it is left out with a warning in `notes`, and the numbers are still written."""

    def __init__(self, path: Path, make: Callable[[Path], Writer], notes: list[str]) -> None:
        self._path, self._notes = path, notes
        self._writer: Writer | None = None
        with self._guarded():
            self._writer = make(path)

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._writer = None
            self._notes.append(
                f"warning: {self._path.name} could not be made ({type(error).__name__}: {error})"
            )
            if self._path.is_file():
                self._path.unlink()

    def add(self, snapshot: Snapshot) -> None:
        if self._writer is not None:
            with self._guarded():
                self._writer.add(snapshot)

    def close(self) -> None:
        if self._writer is not None:
            with self._guarded():
                self._writer.close()
