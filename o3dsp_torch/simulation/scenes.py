"""The scenes of the paper's experiments. Ranges are times of flight, as there (c / 2 = 1)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .. import limits
from ..filters import checks
from .simulator import Truth


def _grid(shape: Sequence[int]) -> tuple[tuple[int, int], np.ndarray, np.ndarray]:
    """The checked shape, and pixel centres from -1 to 1 as a column and a row."""
    height, width = limits.image_shape(shape)
    down, across = (((np.arange(side) + 0.5) * 2 / side - 1).astype(np.float32) for side in (height, width))
    return (height, width), down[:, None], across[None, :]


class MovingRectangles:
    """Flat rectangles before a wall, in three acts of 800 frames that then repeat.

    One rectangle circles the centre at 0.45 degrees a frame and passes in front of a still one.
    Next the still one is gone and the circling one changes size. Last, it comes closer while a
    third enters from the left. The paper gives no sizes or ranges; these are ours.
    """

    period = 2500.0

    def __init__(
        self, shape: Sequence[int] = (100, 100), detect_prob: float = 0.5, signal_scale: float = 1.0
    ) -> None:
        self.shape, self._down, self._across = _grid(shape)
        self.detect_prob = checks.number("detect_prob", detect_prob, 0, 1)
        self.signal_scale = checks.number("signal_scale", signal_scale, 0, 1 / 0.7)
        self.motion = 0.002 * max(self.shape)

    def render(self, frames: np.ndarray) -> Truth:
        time = (frames % 2400).astype(np.float32)[:, None, None]
        act, progress = time // 800, time % 800 / 800
        turn = np.radians(0.45 * time)
        size = 0.22 + 0.09 * (act == 1) * np.sin(2 * np.pi * progress)
        rectangles = [  # far to near: shown, centre, half height and width, range
            (act == 0, 0.0, -0.52, 0.14, 0.11, 1350.0),
            (act == 2, 0.25, 1.9 * progress - 1.2, 0.12, 0.18, 1150.0),
            (
                True,
                -0.52 * np.sin(turn),
                0.52 * np.cos(turn),
                size,
                0.85 * size,
                800 - 350 * (act == 2) * progress,
            ),
        ]
        tof = np.full((len(frames), *self.shape), 1900, np.float32)
        for shown, y, x, half_height, half_width, depth in rectangles:
            inside = (shown & (abs(self._down - y) < half_height)) & (abs(self._across - x) < half_width)
            np.copyto(tof, depth, where=inside, casting="same_kind")
        signal = np.where(tof < 1900, np.float32(0.7), np.float32(0.5)) * np.float32(self.signal_scale)
        return Truth(tof, np.asarray(self.detect_prob, np.float32), np.minimum(signal, 1))


class Head:
    """A still, head-like bust before a wall: a stand-in for the paper's unpublished recording.

    On average 2% of frames hold a photon, times `detect_scale`.
    """

    period = 2500.0
    motion = 0.0

    def __init__(self, shape: Sequence[int] = (129, 95), detect_scale: float = 1.0) -> None:
        self.shape, y, x = _grid(shape)

        def dome(centre_y: float, centre_x: float, half_height: float, half_width: float) -> np.ndarray:
            return np.sqrt(
                np.maximum(1 - ((y - centre_y) / half_height) ** 2 - ((x - centre_x) / half_width) ** 2, 0)
            )

        def bump(centre_y: float, centre_x: float, height: float, width: float) -> np.ndarray:
            return np.exp(-(((y - centre_y) / height) ** 2) - ((abs(x) - centre_x) / width) ** 2)

        skull = dome(-0.2, 0, 0.66, 0.62)
        neck = dome(0.6, 0, 1.2, 0.3) * (y > 0)
        chest = dome(1.15, 0, 0.45, 0.92)
        face = (
            70 * bump(-0.08, 0, 0.15, 0.1) - 35 * bump(-0.3, 0.24, 0.07, 0.14) + 20 * bump(0.19, 0, 0.04, 0.2)
        )
        tof, facing = 1700 + 25 * x + 0 * y, np.full(self.shape, 0.2)
        for part, surface in (
            (neck, 1260 - 110 * neck),
            (chest, 1280 - 200 * chest),
            (skull, 1180 - 260 * skull - face),
        ):
            nearer = (part > 0) & (surface < tof)
            tof, facing = np.where(nearer, surface, tof), np.where(nearer, 0.15 + 0.85 * part, facing)
        rate = facing + 0.2
        detect = 0.02 * checks.number("detect_scale", detect_scale, 0, 20) * rate / rate.mean()
        self._truth = Truth(*(field.astype(np.float32) for field in (tof, detect, facing / rate)))

    def render(self, frames: np.ndarray) -> Truth:
        return self._truth


@dataclass
class SinglePixel:
    """One pixel's history, repeated in `runs` columns that each get their own photons.

    The range swings by `swing` over `swing_frames`, and w is `bright_prob` during `bright_frames`.
    """

    tof: float = 300.0
    detect_prob: float = 0.5
    signal_prob: float = 0.8
    swing: float = 0.0
    swing_frames: float = 1000.0
    bright_prob: float = 0.8
    bright_frames: Sequence[int] = (0, 0)
    runs: int = 1
    period: float = 1500.0
    motion: float = 0.0

    def __post_init__(self) -> None:
        self.shape = (1, checks.count("runs", self.runs))

    def render(self, frames: np.ndarray) -> Truth:
        time = frames[:, None, None]
        bright = (self.bright_frames[0] <= time) & (time < self.bright_frames[1])
        tof = self.tof + self.swing * np.sin(2 * np.pi * time / self.swing_frames)
        return Truth(tof, np.asarray(self.detect_prob), np.where(bright, self.bright_prob, self.signal_prob))


class RandomWalk:
    """Every pixel's range takes its own Gaussian random walk, reflected inside the period."""

    motion = 0.0

    def __init__(
        self,
        shape: Sequence[int] = (16, 16),
        walk_variance: float = 4.0,
        detect_prob: float = 0.5,
        signal_prob: float = 0.7,
        period: float = 1500.0,
        seed: int | tuple[int, ...] = 0,
    ) -> None:
        self.shape, self.period = _grid(shape)[0], period
        self._light = np.asarray(detect_prob), np.asarray(signal_prob)
        self._step, self._seed = checks.number("walk_variance", walk_variance, 0) ** 0.5, seed
        self._rewind()

    def _rewind(self) -> None:
        self._rng = np.random.default_rng(self._seed).spawn(5)[-1]  # the sampler takes the first four
        self._frame, self._position = 0, self._rng.uniform(0.2, 0.6, self.shape) * self.period

    def render(self, frames: np.ndarray) -> Truth:
        path = np.empty((len(frames), *self.shape), np.float32)
        for row, frame in enumerate(frames):
            if frame < self._frame:
                self._rewind()
            for _ in range(frame - self._frame):
                self._position += self._step * self._rng.standard_normal(self.shape)
            self._frame, path[row] = frame, self._position
        span = 0.8 * self.period
        return Truth(0.9 * self.period - abs(path % (2 * span) - span), *self._light)
