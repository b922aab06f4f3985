"""What a user can say about a recording when the file does not."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..filters import checks

_FOR_SOME_FILES = (
    "variable", "axes", "kind", "pixel_order", "empty", "columns", "decimal",
    "frame_period", "channel", "skip_lines",
)  # fmt: skip


@dataclass(frozen=True)
class ReadOptions:
    """Keywords of `open_recording`, and keys under `data.` on the command line. None finds out."""

    variable: str | None = None  # which array of the file
    axes: str | None = None  # a letter an axis: N frames or cubes, H rows, W columns, T bins, P flat pixels
    kind: str | None = None  # "frames" of times, or "counts" in a histogram
    shape: Sequence[int] | None = None  # image rows and columns
    pixel_order: str | None = None  # of flat pixels: "rows" or "columns" first; MATLAB's default is columns
    empty: float | Sequence[float] | str | None = None  # codes for no photon, or "none"
    gate: Sequence[float] | None = None  # first and last time to keep
    columns: Sequence[str] | None = None  # what each column of a table holds
    decimal: str | None = None  # a table's decimal mark: "point" or "comma"
    frame_period: float | None = None  # length of a frame, in the unit of a table's timestamps
    raw: str | Mapping[str, Any] | None = None  # a camera preset, or the fields of a `RawLayout`
    channel: int | None = None  # of a PTU file; all by default
    mask: Any = None  # (H, W) array or file, nonzero at pixels to ignore; or "hot"
    offsets: Any = None  # (H, W) array or file of delays to subtract
    seed: int = 0  # for dealing photons into frames
    keep_reflection: bool = False  # keep a reflection at the gate's start that has a scene behind it
    skip_lines: int | None = None  # of a PTU file's scans, before the image

    def __post_init__(self) -> None:
        for name, options in (
            ("kind", ("frames", "counts")),
            ("pixel_order", ("rows", "columns")),
            ("decimal", ("point", "comma")),
        ):
            checks.choice(f"data.{name}", getattr(self, name), (None, *options))
        _ = self.empty_codes
        if self.columns is not None and not isinstance(self.columns, list | tuple):
            raise InputError(
                f"data.columns must be a list, as in [frame,row,column,time], got {self.columns!r}"
            )
        checks.switch("data.keep_reflection", self.keep_reflection)
        if self.skip_lines is not None:
            checks.count("data.skip_lines", self.skip_lines, 0)
        checks.count("data.seed", self.seed, 0)
        if self.frame_period is not None:
            checks.number("data.frame_period", self.frame_period, 0, exclusive=True)
        if self.gate is not None:
            pair = (
                not isinstance(self.gate, str | Path)
                and hasattr(self.gate, "__len__")
                and len(self.gate) == 2
            )
            if not pair or checks.number("data.gate", self.gate[0], -1e300) >= checks.number(
                "data.gate", self.gate[1], -1e300
            ):
                raise InputError(f"data.gate must be [LO,HI] with LO below HI, got {self.gate}")

    def unheeded(self, heeded: Collection[str]) -> list[str]:
        """Warnings for the options that were given, and are for other kinds of file."""
        given = [name for name in _FOR_SOME_FILES if getattr(self, name) is not None and name not in heeded]
        return [f"warning: data.{name} does not apply to this file, and is ignored" for name in given]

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
