"""What every reader delivers: photons that can be cut into frames, with an account of losses."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..geometry import Camera
from ..odometry.trajectory import Trajectory

if TYPE_CHECKING:
    from .profiles.calibration import Calibration
    from .profiles.setup import Setup


class Detections(NamedTuple):
    """One entry per photon. Times are float64, in the file's own unit and origin."""

    frame: np.ndarray
    pixel: np.ndarray  # row * W + column
    time: np.ndarray


class Odometry(NamedTuple):
    """A robot's, from a bag."""

    topic: str
    trajectory: Trajectory
    mount: np.ndarray | None  # (4, 4): the sensor's optical frame on the robot, if the bag tells


@dataclass
class Tally:
    """Photons delivered so far, and those dropped, by reason."""

    kept: int = 0
    dropped: Counter[str] = field(default_factory=Counter)

    def drop(self, reason: str, count: int | np.integer) -> None:
        if count:
            self.dropped[reason] += int(count)

    @property
    def total(self) -> int:
        return self.kept + self.dropped.total()


@dataclass(frozen=True, eq=False)
class Gate:
    """Turns the file's times into the layer's: from the gate's start, as float32."""

    first: float
    last: float
    period: float
    offsets: np.ndarray | None = None  # flat, per pixel
    mask: np.ndarray | None = None  # flat, True at pixels to ignore

    @property
    def half_step(self) -> float:
        """0.5 where times are whole bins, whose middles they stand for; else 0."""
        return (self.period - (self.last - self.first)) / 2

    def relative(self, times: np.ndarray) -> np.ndarray:
        """NaN stays NaN, and a time outside the gate becomes -1. Subtracts before it rounds."""
        inside = np.minimum(
            (times - self.first).clip(-1, self.period).astype(np.float32),
            np.float32(self.period * (1 - 1e-6)),
        )
        return np.where((times < self.first) | (times > self.last), np.float32(-1), inside)

    def admit(self, frames: np.ndarray, tally: Tally) -> np.ndarray:
        """Blank what `relative` marked and what the mask hides in (n, pixels), and count it all."""
        if self.mask is not None:
            tally.drop("in masked pixels", np.count_nonzero(~np.isnan(frames[:, self.mask])))
            frames[:, self.mask] = np.nan
        outside = frames < 0
        if lost := np.count_nonzero(outside):
            tally.drop("outside the gate", lost)
            frames[outside] = np.nan
        tally.kept += int(np.count_nonzero(frames >= 0))
        return frames


class Photons(ABC):
    """A recording in the file's own time unit."""

    layout: str  # in words
    shape: tuple[int, int]
    frame_count: int
    still = False  # the file has no order in time: a static scan
    known_gate: tuple[float, float] | None = None
    bin_seconds: float | None = None
    frame_rate: float | None = None
    time_offset: float | None = None  # the time that zero range would show
    camera: Camera | None = None
    poses: np.ndarray | None = None  # (captures, 4, 4): of the camera, where a log has them
    stamps: tuple[np.ndarray, np.ndarray] | None = None  # counts of frames, and the seconds at which they end
    odometry: Callable[[str | None], Odometry | None] | None = None  # reads a bag's, by its topic
    response: np.ndarray | None = None  # the sensor's own record of its pulse
    reversed_from: float | None = None  # the time from which they were counted back
    setup: "Setup | None" = None  # of the profile that was applied
    clutter: "Calibration | None" = None  # whose crosstalk is still among the photons
    lost: tuple[tuple[str, int], ...] = ()  # photons that never reach a frame, by reason
    heeded: frozenset[str] = frozenset()  # the options, of those for some files only, that bore on this one

    @abstractmethod
    def sample(self) -> Detections:
        """Enough photons to calibrate on."""

    @abstractmethod
    def time_range(self) -> tuple[float, float]:
        """The earliest and latest finite time."""

    @abstractmethod
    def frames(self, start: int, stop: int, gate: Gate, tally: Tally) -> np.ndarray:
        """(stop - start, pixels) float32 times from the gate's start; NaN for no photon."""

    @abstractmethod
    def reverse(self, last: float) -> None:
        """Count each time back from `last`."""

    @abstractmethod
    def reorder(self, order: np.ndarray) -> None:
        """Give pixel k the photons that pixel `order[k]` has."""


def sample_spans(frame_count: int, pixels: int, budget: int) -> list[tuple[int, int]]:
    """Runs of frames, spread over the recording, that hold about `budget` pixel-frames."""
    affordable = max(16, budget // pixels)
    if frame_count <= affordable:
        return [(0, frame_count)]
    length = affordable // 4
    return [(start, start + length) for start in (part * (frame_count - length) // 3 for part in range(4))]
