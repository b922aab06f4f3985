"""What a user can say about a recording when the file does not."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import limits
from ..errors import InputError
from ..filters import checks

_FOR_SOME_FILES = (
    "variable", "axes", "kind", "pixel_order", "empty", "columns", "decimal",
    "header", "restarts", "captures", "frame_period", "channel", "skip_lines", "mode", "zone_map",
)  # fmt: skip


def _pair(name: str, values: Any, meaning: str) -> list[float]:
    try:
        return checks.numbers(name, np.ravel(values).tolist(), 2, meaning)
    except ValueError as error:
        raise InputError(str(error)) from None


@dataclass(frozen=True)
class ReadOptions:
    """Keywords of `open_recording`, and keys under `data.` on the command line. None finds out."""

    variable: str | None = None  # which array of the file
    axes: str | None = None  # a letter an axis: N frames or cubes, H rows, W columns, T bins, P flat pixels
    kind: str | None = None  # "frames" of times, "counts" in a histogram, or those of a "gated" sweep
    shape: tuple[int, int] | None = None  # image rows and columns
    pixel_order: str | None = None  # of flat pixels: "rows" or "columns" first; MATLAB's default is columns
    empty: float | Sequence[float] | str | None = None  # codes for no photon, or "none"
    gate: Sequence[float] | None = None  # first and last time to keep
    columns: Sequence[str] | None = None  # what each column of a table holds
    decimal: str | None = None  # a table's decimal mark: "point" or "comma"
    header: bool | None = None  # a table's first row of numbers gives the bins' times
    restarts: str | None = None  # rows after a counter starts again are "later" frames, or the "same" ones
    captures: Sequence[int] | None = None  # the first and last of a log to read, counted from 1
    frame_period: float | None = None  # length of a frame, in the unit of a table's timestamps
    raw: str | Mapping[str, Any] | None = None  # a camera preset, or the fields of a `RawLayout`
    channel: int | None = None  # of a PTU file, all by default; or the address of a sensor in an Arduino log
    mask: Any = None  # (H, W) array or file, nonzero at pixels to ignore; or "hot"
    offsets: Any = None  # (H, W) array or file of delays to subtract
    seed: int = 0  # for dealing photons into frames
    keep_reflection: bool = False  # keep a reflection at the gate's start that has a scene behind it
    skip_lines: int | None = None  # of a PTU file's scans, before the image
    reverse: bool | float | None = None  # the timer runs backwards; a number is the time to count back from
    piled_up: bool | None = None  # False says that what looks like pile-up is the scene
    format: str | None = None  # the module that reads the file
    # On the command line, these are under `sensor.`
    profile: Any = None  # a shipped profile's name, the folder of one's own, or "none"
    mode: str | None = None  # one of the profile's
    zone_map: str | None = None  # likewise
    bin_seconds: float | None = None  # the length of a time unit
    pulses_per_frame: int | None = None  # of the laser; give it to the filter too, which corrects pile-up

    def __post_init__(self) -> None:
        for name, options in (
            ("kind", ("frames", "counts", "gated")),
            ("pixel_order", ("rows", "columns")),
            ("decimal", ("point", "comma")),
            ("restarts", ("later", "same")),
        ):
            checks.choice(f"data.{name}", getattr(self, name), (None, *options))
        _ = self.empty_codes
        if self.shape is not None:
            object.__setattr__(self, "shape", limits.image_shape(self.shape))
        if self.columns is not None and not isinstance(self.columns, list | tuple):
            raise InputError(
                f"data.columns must be a list, as in [frame,row,column,time], got {self.columns!r}"
            )
        for name in ("keep_reflection", "header", "piled_up"):
            if getattr(self, name) is not None:
                checks.switch(f"data.{name}", getattr(self, name))
        if not isinstance(self.reverse, int | float | None) or not math.isfinite(self.reverse or 0):
            raise InputError(f"data.reverse must be true or false, or a time, got {self.reverse!r}")
        if self.skip_lines is not None:
            checks.count("data.skip_lines", self.skip_lines, 0)
        checks.count("data.seed", self.seed, 0)
        if self.frame_period is not None:
            checks.number("data.frame_period", self.frame_period, 0, exclusive=True)
        if self.bin_seconds is not None:
            checks.number("sensor.bin_seconds", self.bin_seconds, 0, exclusive=True)
        if self.pulses_per_frame is not None:
            checks.count("sensor.pulses_per_frame", self.pulses_per_frame)
        if self.gate is not None and np.diff(_pair("data.gate", self.gate, "[LO,HI]"))[0] <= 0:
            raise InputError(f"data.gate must be [LO,HI] with LO below HI, got {self.gate}")
        if self.captures is not None:
            _pair("data.captures", self.captures, "[FIRST,LAST]")
            checks.count("data.captures", self.captures[1], checks.count("data.captures", self.captures[0]))

    def unheeded(self, heeded: Collection[str]) -> list[str]:
        """Warnings for the options that were given, and are for other kinds of file."""
        given = [name for name in _FOR_SOME_FILES if getattr(self, name) is not None and name not in heeded]
        keys = [f"{'sensor' if name in ('mode', 'zone_map') else 'data'}.{name}" for name in given]
        return [f"warning: {key} does not apply to this file, and is ignored" for key in keys]

    @property
    def masks_hot_pixels(self) -> bool:
        return isinstance(self.mask, str) and self.mask == "hot"

    @property
    def empty_codes(self) -> tuple[float, ...] | None:
        if self.empty is None or (isinstance(self.empty, str) and self.empty.lower() == "none"):
            return None if self.empty is None else ()
        try:
            return tuple(np.asarray(self.empty, float).ravel().tolist())
        except (ValueError, TypeError):
            raise InputError(
                f"data.empty must be a number, a list of numbers or none, got {self.empty!r}"
            ) from None
