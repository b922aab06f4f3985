"""What a scan is made of: along each pixel's ray, the obstacles and how far it is known to be clear."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from .writer import Sensor, Snapshot

_TOUCHING = 1e-3  # metres: the range of a return at or before zero, which a consumer would otherwise drop


class Sight(NamedTuple):
    """In metres. A filter without `clear_tof` knows no pixel to be clear."""

    obstacles: np.ndarray  # (K, H, W), NaN for none
    clear: np.ndarray  # (H, W), +Inf where it reaches the end of the period

    @classmethod
    def counted(cls, sensor: Sensor, clear_tof: Tensor, tof: Tensor) -> "Sight":
        """From a layer's `obstacles`."""
        if sensor.revise is not None:
            times = sensor.revise.obstacles(*(x.cpu().double() + sensor.origin for x in (clear_tof, tof)))
            clear_tof, tof = (x - sensor.origin for x in times)
        return cls._in_metres(sensor, clear_tof, tof)

    @classmethod
    def _in_metres(cls, sensor: Sensor, clear_tof: Tensor, tof: Tensor) -> "Sight":
        timing, end = sensor.geometry()[1], sensor.period * (1 - 1e-6)
        clear, first = (timing.metres(x.cpu().double() + sensor.origin).numpy() for x in (clear_tof, tof))
        first = np.where((tof < end).cpu(), first.clip(_TOUCHING), np.nan)
        clear = np.where((clear_tof > 0).cpu(), clear.clip(0), 0)  # a gate may start beyond zero range
        return cls(first[None], np.where((clear_tof < end).cpu(), clear, np.inf))

    @classmethod
    def of(cls, snapshot: Snapshot) -> "Sight":
        surfaces = np.stack([surface.range.numpy() for surface in snapshot.surfaces])
        if "clear_tof" not in snapshot.extras:
            return cls(surfaces, np.zeros(surfaces.shape[1:]))
        times = (snapshot.extras[name] - snapshot.sensor.origin for name in ("clear_tof", "first_tof"))
        counted = cls._in_metres(snapshot.sensor, *times)
        return cls(np.concatenate([counted.obstacles, surfaces]), counted.clear)

    def joined(self, older: "Sight") -> "Sight":
        """With an `older` sight's obstacles. Its clear range counts only where this one passes them."""
        clear = np.where(
            (older.obstacles < self.clear).any(0), np.minimum(self.clear, older.clear), self.clear
        )
        return Sight(np.concatenate([self.obstacles, older.obstacles]), clear)
