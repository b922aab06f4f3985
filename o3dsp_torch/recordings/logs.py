"""What a multizone sensor's log holds, whichever program wrote it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TypeVar

import numpy as np

from ..errors import InputError
from .options import ReadOptions

_Capture = TypeVar("_Capture")


@dataclass
class Log:
    """Captures in the order of time, with their channels in the order in which the sensor sends them."""

    counts: np.ndarray  # (captures, channels, bins), or (captures, H, W, bins)
    references: np.ndarray | None = None  # (captures, bins): the pulse as the sensor saw it leave
    distances: np.ndarray | None = None  # (captures, zones, targets): the firmware's, in metres, or NaN
    sensor: str | None = None  # the shipped profile that the log identifies
    mode: str | None = None  # if it states one
    usual_mode: str | None = None  # of the program that wrote it
    zone_map: int | None = None  # the vendor's number for it
    frame_rate: float | None = None
    zero: float | None = None  # the bin of zero range, if its settings give it
    has_own_zones: bool = False  # its settings merge them into an image that no zone map describes
    distance_units: tuple[float, ...] = (1.0,)  # by which `distances` may be off, the likeliest first
    used: np.ndarray | None = None  # of the channels that were sent, those that `counts` still has
    poses: np.ndarray | None = None  # (captures, 4, 4): of the optical frame, in metres
    heeded: frozenset[str] = frozenset()  # as in `Photons`

    @property
    def shape(self) -> tuple[int, ...]:
        return self.counts.shape

    @property
    def channels(self) -> np.ndarray:
        return self.counts.reshape(len(self.counts), -1, self.counts.shape[-1])

    def of(self, captures: list[int]) -> "Log":
        each = {name: getattr(self, name) for name in ("counts", "references", "distances", "poses")}
        return replace(self, **{name: x[captures] for name, x in each.items() if x is not None})


def check_steady(settings: Sequence[str | None], options: ReadOptions) -> None:
    """Stop if the chosen captures differ in their settings. None is a capture that does not tell."""
    first = options.captures[0] if options.captures else 1
    known = [(number, x) for number, x in enumerate(settings, first) if x is not None]
    changes = [(number, a, b) for (_, a), (number, b) in pairwise(known) if a != b]
    for at, before, after in changes[:1]:
        last = changes[1][0] - 1 if changes[1:] else first + len(settings) - 1
        raise InputError(
            f"the sensor changes from {before} to {after} at capture {at}; read one part at a time, with "
            f"data.captures=[{first},{at - 1}] or data.captures=[{at},{last}]"
        )


def chosen_captures(
    captures: Sequence[_Capture], settings: Sequence[str | None], options: ReadOptions
) -> Sequence[_Capture]:
    """Those of `data.captures`, which must have the same `settings`."""
    first, last = options.captures or (1, len(captures))
    if first > len(captures):
        raise InputError(f"it has only {len(captures):,} captures; lower data.captures")
    check_steady(settings[first - 1 : last], options)
    return captures[first - 1 : last]


def in_metres(millimetres: np.ndarray) -> np.ndarray:
    """A firmware's distances, in which 0 is no target."""
    return np.where(millimetres > 0, millimetres / 1000, np.nan)


def rate_of(stamps: Sequence[float] | np.ndarray, seconds: float) -> float | None:
    """Captures a second, from stamps in units of so many `seconds`. A wrap or a pause does not move it."""
    steps = np.diff(np.asarray(stamps, float))
    return 1 / (seconds * float(np.median(steps[steps > 0]))) if (steps > 0).any() else None


def tmf882x_with(channels: int) -> str | None:
    """The least model that has so many histograms in a capture, with or without its references."""
    models = {"tmf8820": (9, 10), "tmf8821": (16, 17, 18, 19, 20), "tmf8828": (64, 65, 72, 80)}
    return next((name for name, counts in models.items() if channels in counts), None)
