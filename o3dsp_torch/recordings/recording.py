"""`open_recording`: any supported file as a stream of frames that the layers take."""

import dataclasses
import math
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
from ..filters.pulse import Pulse
from .cubes import Scans, from_cubes
from .gating import Gated, make_gate
from .guessing import distortions, verification
from .guessing.faulty_pixels import faulty_pixels
from .guessing.pulse_width import Width, pulse_width
from .guessing.trimming import find_reflection, repeat_length, without_overflow, without_padding
from .opening import read_photons
from .options import ReadOptions
from .photons import Detections, Photons, Tally
from .profiles.pile_up import steady_fall
from .readers import containers

_SMALL_CUBE = 2**25  # pixels times bins
_MOSTLY_FIRED = 0.9  # share of the pulses, beyond which the correction is noisy
_FEW_PULSES = 10  # that have not fired yet, and tell nothing more
_STEEP = 0.15, 2.0  # e-foldings across the gate: less does no harm, and more is fog or leaves too few photons
_SHARP = 1.5  # bins: no slope passes for a narrower pulse
_STRETCHES = 12  # of time, over each of which a scene is taken as still
_PILE_UP = (
    "if the photons pile up, set sensor.pulses_per_frame to the laser pulses in a frame or histogram, and if "
    "not, data.piled_up=false"
)


class Recording(Gated):
    """Frames from a file, as float32 times from `origin`, NaN where there is no photon.

    Attributes:
        shape, frame_count: the image's (H, W), and the number of frames.
        origin, period: where the gate starts in the file's times, and its length. Add `origin` to `tof`.
        gate: the first and last time kept.
        still: the file has no order in time, so its photons are dealt into frames.
        histogram_count: how many cubes or scans `histograms` gives; 0 for a file of frames.
        pulse: the sensor's own record of its pulse where the file has one, else None.
        bin_seconds, frame_rate, time_offset, camera, poses: where the file states them, else None.
        near_return: the time of a reflection before the gate, which may be an obstacle, or None.
        layout, notes: what was found and what was assumed, in words.
        tally: photons kept and dropped by the latest pass over the frames.
    """

    def __init__(self, photons: Photons, options: ReadOptions, notes: list[str]) -> None:
        self._photons, self._files, self.notes = photons, ExitStack(), notes
        self.shape, self.layout, self.time_offset = photons.shape, photons.layout, photons.time_offset
        self._scans = photons if isinstance(photons, Scans) else None
        self.histogram_count = self._scans.scan_count if self._scans else 0
        self.still, self.bin_seconds, self.frame_rate = photons.still, photons.bin_seconds, photons.frame_rate
        self.camera, self.tally = photons.camera, Tally()
        self.poses, self.stamps, self.odometry = photons.poses, photons.stamps, photons.odometry
        self.setup, self.reversed_from, self._options = photons.setup, photons.reversed_from, options
        self.bin_seconds = options.bin_seconds or self.bin_seconds
        if options.shape not in (None, self.shape):
            raise InputError(
                f"its images are {list(self.shape)}, not data.shape={list(options.shape or ())}; "
                "remove that, or set data.axes"
            )
        first, last = options.gate or photons.known_gate or photons.time_range()
        times = photons.sample().time
        if first > last or not (len(times) or (not self._scans and self.frame_count)):
            raise InputError("there are no photons in it; check the path, data.variable and data.empty")
        if (
            options.gate is None
            and self._scans
            and self._scans.bins
            and (span := without_padding(times, first, last)) != (first, last)
        ):
            notes.append(f"left out the empty bins outside {span[0]:g} to {span[1]:g} (data.gate)")
            first, last = span
        whole = bool((times == np.rint(times)).all())
        if options.gate is None and whole and self._scans:
            if (span := without_overflow(photons.sample(), first, last)) != (first, last):
                notes.append("left out a spike at an end of the gate, as the timer's overflow (data.gate)")
            first, last = span
        self._gate = make_gate(options, self.shape, (first, last), whole=whole, widen=options.gate is None)
        self._doubts: list[str] = []
        self.near_return: float | None = None
        if options.gate is None:
            self._look_over_gate(whole)
            notes.append(f"took the gate as {self.gate[0]:.10g} to {self.gate[1]:.10g} (data.gate)")
        if len(times) and not len(self._sample.time):
            raise InputError(
                f"data.gate={list(options.gate or ())} holds no photon; "
                f"their times run from {times.min():.10g} to {times.max():.10g}"
            )
        if options.masks_hot_pixels:
            self._gate = dataclasses.replace(self._gate, mask=self.hot_pixels.ravel())

    def _look_over_gate(self, whole: bool) -> None:
        """For a histogram that repeats, and for a peak that all pixels share."""
        gate, (first, last) = self._gate, self.gate
        if length := repeat_length(self._sample, self.period, whole):
            self._doubts.append(
                f"its histograms repeat every {length:.10g}, as in a window of several laser periods; set "
                f"data.gate=[{first:.10g},{first + length - whole:.10g}] for the first period, or "
                f"data.gate=[{first:.10g},{last:.10g}] if these are separate surfaces"
            )
        if length or self._options.keep_reflection or (self.setup and self.setup.knows_crosstalk):
            return
        if (found := find_reflection(self._sample, self.shape, self.period, whole)) is None:
            return
        behind = f"data.gate=[{first + found.end:.10g},{last:.10g}]"
        if found.is_early:
            self._gate = dataclasses.replace(gate, first=first + found.end, period=gate.period - found.end)
            self.near_return = first + found.peak
            del self._sample
            self.notes.append(
                f"left out of tof a reflection that nearly every pixel has at {self.near_return:.10g}. It "
                f"stays the nearest obstacle until {behind} says that it is the sensor's own; "
                "data.keep_reflection=true reads it as any surface"
            )
        elif found.outshines:
            self._doubts.append(
                f"nearly every pixel has a peak at {first + found.peak:.10g} that outshines what lies "
                f"behind it; set {behind} if it is the sensor's own, or data.keep_reflection=true if it is "
                "a surface"
            )

    @property
    def frame_count(self) -> int:
        return self._photons.frame_count

    @property
    def is_bright(self) -> bool:
        """Whether it is cubes with far more photons than bins, which are better not dealt into frames."""
        scans = self._scans
        return bool(
            scans and scans.total() > max(2**24, self.shape[0] * self.shape[1] * (scans.bins or math.inf))
        )

    @cached_property
    def pulse(self) -> Pulse | None:
        if self.setup is not None and self.setup.pulse is not None:
            return self.setup.pulse
        return None if self._photons.response is None else Pulse.from_histogram(self._photons.response)

    def clutter(self) -> np.ndarray | None:
        """A filter's `clutter`, where a calibration's crosstalk could not be taken out of the photons."""
        return None if self._photons.clutter is None else self._clutter(self._photons.clutter, self.shape)

    @cached_property
    def _sample(self) -> Detections:
        frame, pixel, time = self._photons.sample()
        time = time if self._gate.offsets is None else time - self._gate.offsets[pixel]
        inside = (self._gate.first <= time) & (time <= self._gate.last)
        return Detections(frame[inside], pixel[inside], time[inside] - self._gate.first)

    @cached_property
    def _fall(self) -> float:
        """Of a cube's floor, in e-foldings a bin."""
        if not (self._scans and self._scans.bins):
            return 0.0
        rate = float(steady_fall(np.bincount(self._sample.time.astype(int), minlength=int(self.period))))
        return rate if _STEEP[0] < rate * self.period < _STEEP[1] else 0.0

    @cached_property
    def _level_sample(self) -> Detections:
        """Thinned until its floor is level, since a slope would pass for a wide pulse."""
        time = self._sample.time
        kept = np.random.default_rng(0).random(len(time)) < np.exp(self._fall * (time - self.period))
        return Detections(*(field[kept] for field in self._sample)) if self._fall else self._sample

    @cached_property
    def _measured(self) -> Width:
        return pulse_width(self._level_sample, self.shape[1], self.period)

    @cached_property
    def _pulse_std(self) -> float | None:
        if self.pulse:
            return self.pulse.std
        (std, tick, repeats), photons = self._measured, self._level_sample
        # Withheld copies of a photon would favour any narrow pulse, and so would a wall taken for background.
        if std is None or repeats or verification.is_one_wall(photons, std, self.period):
            return std
        trial = verification.withheld(photons, self.shape[1], self.period, tick, self.still)
        if self._fall and std > _SHARP and trial.gain(std) < verification.NOTHING:
            # That width is only what is left of the slope.
            return None
        return verification.checked_width(trial, std, tick)

    def doubts(self) -> list[str]:
        """Why the photons may not mean what they seem to, each with the option for either reading."""
        options, std = self._options, self._pulse_std
        if options.kind == "gated" or (self.setup and self.setup.profile.multizone):
            return self._doubts
        may_pile_up = options.pulses_per_frame is None and options.piled_up is not False
        if std is None:
            return self._doubts + [f"its floor falls and it shows no pulse; {_PILE_UP}"] * bool(
                self._fall and may_pile_up
            )
        stretches = min(self.histogram_count or _STRETCHES, _STRETCHES)
        pooled = distortions.Pooled.of(self._sample, self.shape, self.period, self._measured.tick, stretches)
        doubts, (first, last) = list(self._doubts), self.gate
        is_reversed = options.reverse is None and distortions.is_reversed(pooled, std)
        if options.gate is None and not doubts and (keep := distortions.gate_beside_hump(pooled)):
            doubts.append(
                "nearly every pixel has the same broad hump; if it is stray light, set "
                f"data.gate=[{first + keep[0]:.10g},{min(first + keep[1], last):.10g}], and if it is a "
                f"surface, data.gate=[{first:.10g},{last:.10g}]"
            )
        if is_reversed:
            doubts.append(
                "the pulse's tail comes before its peak; set data.reverse=true if time runs backwards, or "
                f"data.reverse=false if it does not{', and settle that first' * bool(doubts)}"
            )
        elif may_pile_up and distortions.piles_up(pooled, std):
            doubts.append(f"bright surfaces are early, or cast a shadow on the floor; {_PILE_UP}")
        return doubts

    def check_width(self, pulse_std: float) -> None:
        """Stop if a given width is in the wrong unit, and warn if it is far from the photons' own."""
        tick, shown = self._measured.tick, self._pulse_std
        if pulse_std < tick / 50 and tick > 2 * self.period / 2**20:
            raise InputError(
                f"a pulse width of {pulse_std:g} is far below the timer's step of {tick:.4g}, and looks like "
                "the wrong unit: sensor.pulse_std is in the file's own"
            )
        if shown is None:
            self.notes.append(
                "warning: the photons show no pulse, so there may be nothing in view; otherwise check "
                "data.variable and data.axes, and give sensor.pulse_std"
            )
        elif not 1 / 3 < shown / pulse_std < 3:
            self.notes.append(
                f"warning: the photons show a pulse width of {shown:.4g}, and not {pulse_std:g}; check "
                "sensor.pulse_std and its unit"
            )

    @property
    def tick(self) -> float:
        """The timer's step, as far as the photons show one."""
        return 1.0 if self._scans and self._scans.bins else self._measured.tick or self.period

    @property
    def fallback_pulse_std(self) -> float:
        """A width to look for surfaces with, where the photons show none."""
        return max(self._measured.tick, self.period / 400)

    @property
    def pulse_std(self) -> float:
        """The pulse width that the file states or its photons show, in the file's unit."""
        if self._pulse_std is None:
            raise InputError(
                "the photons show no pulse to measure; "
                "set sensor.pulse_std, and check data.variable and data.axes"
            )
        return self._pulse_std

    def pulse_std_before_pile_up(self, pulses: int) -> float:
        """The width in histograms of so many laser pulses, once Coates's correction has undone pile-up."""
        scans = self._cubes()
        counts = scans.histogram(scans.scan_count // 2, self._gate, bins := self.histogram_bins(), Tally())
        counts = counts[:: counts.size // 2**22 + 1].astype(np.float64)
        fired = counts.sum(-1)
        if np.median(fired) > pulses + 5 * math.sqrt(pulses):
            raise InputError(
                f"most pixels have more photons than sensor.pulses_per_frame={pulses} pulses can give; "
                "set it to the laser pulses in one histogram"
            )
        counts = counts[fired <= max(_MOSTLY_FIRED * pulses, np.quantile(fired, 0.25))]
        waiting = np.maximum(pulses - counts.cumsum(-1) + counts, counts)
        rates = -np.log1p(-counts / (waiting + 1)) * (waiting > _FEW_PULSES)
        even = from_cubes(lambda _: pulses * rates, 1, (1, len(rates)), bins, 0)
        std = pulse_width(even.sample(), len(rates), bins).std
        return self.pulse_std if std is None else std * self.period / bins

    @cached_property
    def _faults(self) -> tuple[np.ndarray, np.ndarray]:
        return faulty_pixels(self._sample, self.shape, self._pulse_std, self.period)

    @property
    def hot_pixels(self) -> np.ndarray:
        """(H, W), True where a pixel fires far more than its neighbours, at random times."""
        return self._faults[0]

    @property
    def dead_pixels(self) -> np.ndarray:
        return self._faults[1]

    def _new_tally(self) -> Tally:
        self.tally = Tally()
        for reason, count in self._photons.lost:
            self.tally.drop(reason, count)
        return self.tally

    def _cubes(self) -> Scans:
        if self._scans is None:
            raise InputError("the file holds frames, not cubes or photon lists; read it with chunks()")
        return self._scans

    def histogram_bins(self, pulse_std: float | None = None) -> int:
        """A cube's own bins within the gate; for lists and very large cubes, two to a pulse width."""
        if self._cubes().bins and self.shape[0] * self.shape[1] * self.period <= _SMALL_CUBE:
            return max(1, round(self.period))
        width = (pulse_std or self.pulse_std) / 2
        return (
            max(1, round(self.period))
            if self._gate.half_step and width < 2
            else math.ceil(self.period / width)
        )

    def histograms(self, bins: int | None = None, start: int = 0) -> Iterator[Tensor]:
        """Each cube or scan from `start` on, as the (H, W, bins) that `forward_counts` takes.

        Add `histogram_origin` to the `tof` that they give.
        """
        scans, tally = self._cubes(), self._new_tally()
        bins = self.histogram_bins() if bins is None else checks.count("bins", bins)
        limits.within(
            "the size of a histogram",
            self.shape[0] * self.shape[1] * bins,
            limits.MAX_CELLS,
            "narrow data.gate",
        )
        for index in range(start, self.histogram_count):
            with containers.reading("its histograms"):
                counts = scans.histogram(index, self._gate, bins, tally)
            yield torch.from_numpy(counts.reshape(*self.shape, bins))

    def photon_value(self, index: int) -> np.ndarray | None:
        """(H, W): the value of one photon in histogram `index`, if the file's values are not counts."""
        return self._scans.units(index).reshape(self.shape) if self._scans and self._scans.units else None

    def chunks(self, size: int | None = None, start: int = 0) -> Iterator[Tensor]:
        """Frames from `start` on, as (up to `size`, H, W) tensors; by default a few megabytes each."""
        size = (
            max(1, 2**20 // (self.shape[0] * self.shape[1])) if size is None else checks.count("size", size)
        )
        tally = self._new_tally()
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


def open_recording(path: str | Path, *, check: bool = True, **options: Any) -> Recording:
    """Open frames, photon lists, histogram cubes, an event table, a JSON log, a PTU image, a ROS 2 bag or
    a raw dump.

    `options` are the fields of `ReadOptions`. Whatever is not given is worked out from the data and
    listed in the recording's `notes`. Where a file has two fair readings, `InputError` names the
    option for each. With `check=False`, those that only the photons' times show are left to `doubts`.
    """
    settings, path, notes = ReadOptions(**options), Path(path).expanduser(), list[str]()
    with ExitStack() as files:
        photons, settings = read_photons(path, files, settings, notes)
        with containers.named(path, path.is_dir()):
            recording = Recording(photons, settings, notes)
            if check and (doubts := recording.doubts()):
                raise InputError(". Also, ".join(doubts))
        recording._files = files.pop_all()
        return recording
