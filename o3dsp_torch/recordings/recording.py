"""`open_recording`: any supported file as a stream of frames that the layers take."""

import dataclasses
from collections.abc import Iterator
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import limits
from ..errors import InputError
from ..filters import checks
from . import arrays, calibration
from .gating import Gated, make_gate
from .options import ReadOptions
from .photons import Detections, Photons, Tally
from .readers import containers, ptu, raw


class Recording(Gated):
    """Frames from a file, as float32 times from `origin`, NaN where there is no photon.

    Attributes:
        shape, frame_count: the image's (H, W), and the number of frames.
        origin, period: where the gate starts in the file's times, and its length. Add `origin` to `tof`.
        gate: the first and last time kept.
        still: the file has no order in time, so its photons were dealt into frames.
        bin_seconds, frame_rate: where the file states them, else None.
        layout, notes: what was found and what was assumed, in words.
        tally: photons kept and dropped by the latest pass over the frames.
    """

    def __init__(self, photons: Photons, options: ReadOptions, notes: list[str]) -> None:
        self._photons, self._files, self.notes = photons, ExitStack(), notes
        self.shape, self.frame_count, self.layout = photons.shape, photons.frame_count, photons.layout
        self.still, self.bin_seconds, self.frame_rate = photons.still, photons.bin_seconds, photons.frame_rate
        self.tally = Tally()
        if options.shape is not None and limits.image_shape(options.shape) != self.shape:
            raise InputError(
                f"its images are {list(self.shape)}, not data.shape={list(options.shape)}; "
                "remove that, or set data.axes"
            )
        first, last = options.gate or photons.known_gate or photons.time_range()
        if not self.frame_count or first > last:
            raise InputError("there are no photons in it; check the path, data.variable and data.empty")
        times = photons.sample().time
        whole = bool((times == np.rint(times)).all())
        self._gate = make_gate(options, self.shape, (first, last), whole=whole, widen=options.gate is None)
        if options.gate is None:
            notes.append(f"took the gate as {self.gate[0]:.10g} to {self.gate[1]:.10g} (data.gate)")
        if len(times) and not len(self._sample.time):
            raise InputError(
                f"data.gate={list(options.gate or ())} holds no photon; "
                f"their times run from {times.min():.10g} to {times.max():.10g}"
            )
        if options.masks_hot_pixels:
            self._gate = dataclasses.replace(self._gate, mask=self.hot_pixels.ravel())

    @cached_property
    def _sample(self) -> Detections:
        frame, pixel, time = self._photons.sample()
        time = time if self._gate.offsets is None else time - self._gate.offsets[pixel]
        inside = (self._gate.first <= time) & (time <= self._gate.last)
        return Detections(frame[inside], pixel[inside], time[inside] - self._gate.first)

    @cached_property
    def _pulse_std(self) -> float | None:
        return calibration.pulse_width(self._sample, self.shape[1], self.period)

    @property
    def pulse_std(self) -> float:
        """The pulse width that the photons show, in the file's unit."""
        if self._pulse_std is None:
            raise InputError(
                "the photons show no pulse to measure; "
                "set sensor.pulse_std, and check data.variable and data.axes"
            )
        return self._pulse_std

    @cached_property
    def _faults(self) -> tuple[np.ndarray, np.ndarray]:
        return calibration.faulty_pixels(self._sample, self.shape, self._pulse_std, self.period)

    @property
    def hot_pixels(self) -> np.ndarray:
        """(H, W), True where a pixel fires far more than its neighbours, at random times."""
        return self._faults[0]

    @property
    def dead_pixels(self) -> np.ndarray:
        return self._faults[1]

    def chunks(self, size: int | None = None, start: int = 0) -> Iterator[Tensor]:
        """Frames from `start` on, as (up to `size`, H, W) tensors; by default a few megabytes each."""
        size = (
            max(1, 2**20 // (self.shape[0] * self.shape[1])) if size is None else checks.count("size", size)
        )
        tally = self.tally = Tally()
        for reason, count in self._photons.lost:
            tally.drop(reason, count)
        for first in range(start, self.frame_count, size):
            with containers.reading("its frames"):
                frames = self._photons.frames(first, min(first + size, self.frame_count), self._gate, tally)
            yield torch.from_numpy(frames.reshape(-1, *self.shape))

    def __iter__(self) -> Iterator[Tensor]:
        for chunk in self.chunks():
            yield from chunk

    def __len__(self) -> int:
        return self.frame_count

    def close(self) -> None:
        self._files.close()

    def __enter__(self) -> "Recording":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def open_recording(path: str | Path, **options: Any) -> Recording:
    """Open frames, photon lists, histogram cubes, an event table, a PTU image or a raw dump.

    `options` are the fields of `ReadOptions`. Whatever is not given is worked out from the data and
    listed in the recording's `notes`. Where a file has two fair readings, `InputError` names the
    option that settles it.
    """
    settings, path, notes = ReadOptions(**options), Path(path).expanduser(), list[str]()
    layout = None if settings.raw is None else raw.RawLayout.described(settings, notes)
    with ExitStack() as files, containers.named(path):
        photons: Photons
        if layout is not None:
            photons = raw.read(path, layout, notes)
        elif containers.format_of(path) == "ptu":
            photons = ptu.read(path, settings, notes)
        else:
            variables, matlab = containers.variables_in(path, files, settings)
            name = arrays.choose(variables, settings.variable)
            if settings.variable is None and name != containers.UNNAMED:
                notes.append(f"took the variable {name} (data.variable)")
            photons = arrays.photons_in(variables[name], name, settings, matlab, notes)
        recording = Recording(photons, settings, notes)
        recording._files = files.pop_all()
        return recording
