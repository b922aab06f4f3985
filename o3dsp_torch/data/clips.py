"""Short, small pieces of a recording or of a simulated scene, with their truth where there is one."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..filters.pyramid.calibration import sensor_of
from ..filters.pyramid.state import Sensor
from ..recordings.recording import Recording
from ..simulation.simulator import Simulation
from .modules import SPLITS, split_rows

_SIDE = 24  # of a clip, in pixels
_ROWS_TO_SPLIT = 16  # a smaller image is split in time
_HELD_WHOLE = 2**27  # values of a recording that is read only once
_MOST_CAPTURES = 24


class Clip(NamedTuple):
    """Times are in pulse widths."""

    photons: Tensor  # frames (B, N, H, W), or histograms (B, N, H, W, bins)
    sensor: Sensor
    truth: Tensor | None  # (B, H, W) after the last of them: +inf is no surface, and NaN unknown


def _window(rng: np.random.Generator, among: range) -> slice:
    size = min(_SIDE, len(among))
    start = int(rng.integers(among.start, among.stop - size + 1))
    return slice(start, start + size)


def _cropped(sensor: Sensor, rows: slice, columns: slice) -> Sensor:
    def part(table: Tensor, at: int) -> Tensor:
        return table if table.shape[at : at + 2] == (1, 1) else table[(*[slice(None)] * at, rows, columns)]

    clutter = None if sensor.clutter is None else part(sensor.clutter, 0)
    return sensor._replace(pulse=part(sensor.pulse, 2), delay=part(sensor.delay, 0), clutter=clutter)


@dataclass
class RecordedClips:
    """Training leaves out the image's bottom quarter, or of a small image the last quarter in time.

    `truth` is (H, W), or (T, H, W) at the ends of T equal stretches, in the layer's times.
    """

    recording: Recording
    sensor: Sensor
    unit: float
    bins: int | None
    longest: int  # frames
    truth: Tensor | None = None
    is_split: bool = True  # False gives clips from all of it

    def __post_init__(self) -> None:
        self._length = self.recording.histogram_count if self.bins else len(self.recording)
        if self.truth is not None:
            if self.truth.ndim > 3 or tuple(self.truth.shape[-2:]) != self.recording.shape:
                raise InputError(
                    f"data.truth has shape {list(self.truth.shape)}, and the images "
                    f"{list(self.recording.shape)}; give one map of that shape, or a stack of them"
                )
            self.truth = self.truth.reshape(-1, *self.recording.shape) / self.unit
            inside = ((self.truth >= 0) & (self.truth <= self.sensor.period))[self.truth.isfinite()]
            if len(self.truth) > self._length or not inside.float().mean() > 0.5:
                raise InputError(
                    "data.truth does not fit the recording; give at most one map a frame, of times of flight "
                    "in the file's own unit and within its gate, with inf for no surface and NaN for unknown"
                )
        self._by_time = (
            self.recording.shape[0] < _ROWS_TO_SPLIT and self._length >= 4 and len(self._ends) >= 4
        )
        if self.is_split and not self._by_time:
            split_rows(self.recording.shape[0], "train")

    @cached_property
    def _ends(self) -> np.ndarray:
        """The frame counts at which a clip may end."""
        maps = self._length if self.truth is None or len(self.truth) == 1 else len(self.truth)
        return np.arange(1, maps + 1) * self._length // maps

    @cached_property
    def _whole(self) -> Tensor | None:
        small = self._length * math.prod(self.recording.shape) * (self.bins or 1) <= _HELD_WHOLE
        return self._read(0, self._length) if small or self._length == 1 else None

    def _read(self, start: int, stop: int) -> Tensor:
        if self.bins:
            return torch.stack(
                list(itertools.islice(self.recording.histograms(self.bins, start), stop - start))
            )
        return next(self.recording.chunks(stop - start, start))

    def __call__(self, seed: tuple[int, ...]) -> Clip:
        rng = np.random.default_rng(seed)
        training = seed[1] == SPLITS["train"]
        height, width = self.recording.shape
        ends, first, rows = np.arange(len(self._ends)), 0, range(height)
        if self.is_split and self._by_time:
            cut = 3 * len(ends) // 4
            ends, first = (ends[:cut], 0) if training else (ends[cut:], self._ends[cut - 1])
        elif self.is_split:
            rows = split_rows(height, "train" if training else "val")
        down, across = _window(rng, rows), _window(rng, range(width))
        room = self._ends[ends[-1]] - first
        count = min(
            _MOST_CAPTURES if self.bins else self.longest, room if self.sensor.still else -(-room // 2)
        )
        pixels = (down.stop - down.start) * (across.stop - across.start)
        chosen = rng.choice(ends[self._ends[ends] - count >= first], max(1, _SIDE**2 // 2 // pixels))
        spans = [(int(end - count), int(end)) for end in self._ends[chosen]]
        parts = (self._read(*span) if self._whole is None else self._whole[slice(*span)] for span in spans)
        photons = torch.stack([part[:, down, across] for part in parts])
        truth = None if self.truth is None else self.truth[chosen % len(self.truth), down, across]
        return Clip(photons if self.bins else photons / self.unit, _cropped(self.sensor, down, across), truth)


@dataclass
class SimulatedClips:
    """`simulate` makes a simulation from a seed. The filter is told of `pulse` and the keywords in `told`."""

    simulate: Callable[[Any], Simulation]
    told: dict[str, Any]
    bins: int | None
    exposure: float

    def __call__(self, seed: tuple[int, ...]) -> Clip:
        rng, simulation, unit = np.random.default_rng(seed), self.simulate(seed), self.told["pulse"].std
        down, across = (_window(rng, range(side)) for side in simulation.scene.shape)
        stop = int(rng.integers(simulation.frame_count // 2, simulation.frame_count) + 1)
        frames = np.arange(max(0, stop - _MOST_CAPTURES) if self.bins else 0, stop)
        photons = torch.from_numpy(
            simulation.stretch(frames, self.bins, self.exposure)[None, :, down, across]
        )
        sensor = sensor_of(
            simulation.scene.period, **(simulation.calibration(self.bins, self.exposure) | self.told)
        )
        truth = torch.from_numpy(simulation.truth(stop).tof[None, down, across]) / unit
        return Clip(photons if self.bins else photons / unit, _cropped(sensor, down, across), truth)
