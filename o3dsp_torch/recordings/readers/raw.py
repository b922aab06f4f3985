"""Raw camera dumps: frames of fixed length, one after another."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ... import limits
from ...errors import InputError
from ...filters import checks
from ..cubes import Scans, from_cubes
from ..options import ReadOptions
from ..photons import Photons
from ..profiles.profile import Profile, load_profile, shipped_names
from ..stack import Decoder, FrameStack

PRESETS: dict[str, dict[str, Any]] = {
    name: layout for name in shipped_names() if (layout := load_profile(name).raw) is not None
}


@dataclass(frozen=True)
class RawLayout:
    """A word's code is `word & bit_mask`, and its time `code - offset`, or `laser_period` minus that."""

    shape: Sequence[int] = ()
    word_bytes: int = 2
    byte_order: str = "little"
    skip_bytes: int = 0  # once, at the start
    header_words: int = 0  # before each frame
    footer_words: int = 0
    bit_mask: int | None = None
    empty: Sequence[int] | int = (0,)  # codes for no photon
    offset: float = 0
    reverse: bool = False  # the photon starts the timer and the laser stops it
    laser_period: float | None = None  # in bins
    bins: int | None = None  # of the gate
    bin_seconds: float | None = None
    frame_rate: float | None = None
    counts: bool = False  # each pixel has `bins` words, which are its histogram

    def __post_init__(self) -> None:
        if not self.shape:
            raise InputError("a raw layout needs the image's shape; set data.shape=[H,W]")
        object.__setattr__(self, "shape", limits.image_shape(self.shape))
        checks.choice("word_bytes", self.word_bytes, (1, 2, 4))
        checks.choice("byte_order", self.byte_order, ("little", "big"))
        checks.switch("reverse", self.reverse)
        if isinstance(self.bit_mask, str) and self.bit_mask.lower().startswith("0x"):
            object.__setattr__(self, "bit_mask", int(self.bit_mask, 16))
        checks.count("skip_bytes", self.skip_bytes, 0)
        checks.number("offset", self.offset, -1e300)
        for name in ("header_words", "footer_words"):
            limits.within(name, checks.count(name, getattr(self, name), 0), limits.MAX_PIXELS, "correct it")
        if self.bit_mask is not None:
            limits.within(
                "bit_mask",
                checks.count("bit_mask", self.bit_mask),
                256**self.word_bytes - 1,
                "raise word_bytes",
            )
        if self.bins is not None:
            checks.count("bins", self.bins, 2)
        if checks.switch("counts", self.counts):
            if self.bins is None:
                raise InputError("raw histograms need their length; set data.layout.bins")
            limits.loadable("one histogram", (*self.shape, self.bins), 4)
        for name in ("laser_period", "bin_seconds", "frame_rate"):
            if getattr(self, name) is not None:
                checks.number(name, getattr(self, name), 0, exclusive=True)

    @classmethod
    def described(cls, options: ReadOptions, notes: list[str], profile: Profile | None = None) -> "RawLayout":
        """From `options.raw`: a preset's name, or fields, among which "preset" may name one.

        They are over the profile's own layout, if there is no preset.
        """
        fields = dict(options.raw) if isinstance(options.raw, Mapping) else {"preset": options.raw}
        preset = fields.pop("preset", None)
        checks.choice("data.raw", preset, (None, *PRESETS))
        base = PRESETS[preset] if preset else (profile and profile.raw) or {}
        if unknown := {*base, *fields} - {field.name for field in dataclasses.fields(cls)}:
            raise InputError(
                f"a raw layout has no field {sorted(unknown)}; "
                f"it has {[f.name for f in dataclasses.fields(cls)]}"
            )
        general = {
            "shape": options.shape,
            "empty": options.empty_codes,
            "counts": options.kind in ("counts", "gated") or None,
            "reverse": None if options.reverse is None else bool(options.reverse),
            "laser_period": None if isinstance(options.reverse, bool) else options.reverse,
        }
        given: dict[str, Any] = {
            name: value for name, value in (*general.items(), *fields.items()) if value is not None
        }
        layout = cls(**base | given)
        if layout.reverse and layout.laser_period is None and not layout.counts:
            notes.append(
                f"the timer runs backwards and the laser period is unknown: took {layout._reversal:g} bins, "
                "so all ranges share an unknown shift (data.layout.laser_period)"
            )
        return layout

    @property
    def _largest_code(self) -> int:
        return self.bit_mask or 256**self.word_bytes - 1

    @property
    def _reversal(self) -> float:
        return self.laser_period or self._largest_code + 1

    @property
    def _frame_shape(self) -> tuple[int, ...]:
        return (*self.shape, self.bins) if self.counts and self.bins else tuple(self.shape)

    @property
    def frame_bytes(self) -> int:
        return (self.header_words + math.prod(self._frame_shape) + self.footer_words) * self.word_bytes

    @property
    def gate(self) -> tuple[float, float] | None:
        """The first and last time that the camera reports, where the layout says."""
        if self.bins is not None:
            return (
                (self._reversal - self.bins + 1, self._reversal)
                if self.reverse and not self.counts
                else (0, self.bins - 1)
            )
        if self.bit_mask is None:
            return None
        last = self._largest_code - self.offset
        return (max(0, self._reversal - last), self._reversal) if self.reverse else (0, last)

    def words(self, data: bytes | bytearray) -> np.ndarray:
        """The pixels' words, (frames, H, W), in a whole number of frames."""
        dtype = np.dtype(f"{'<' if self.byte_order == 'little' else '>'}u{self.word_bytes}")
        frames = np.frombuffer(data, dtype).reshape(-1, self.frame_bytes // self.word_bytes)
        body = frames[:, self.header_words : frames.shape[1] - self.footer_words]
        return body.reshape(-1, *self._frame_shape)

    def scans(self, words: Callable[[int], np.ndarray], count: int, seed: int = 0) -> Scans:
        """`words(n)` are those of histogram n."""
        bins, step = self.bins or 1, -1 if self.reverse else 1
        return from_cubes(
            lambda n: (words(n) & self._largest_code).reshape(-1, bins)[:, ::step],
            count,
            limits.image_shape(self.shape),
            bins,
            seed,
        )

    def times(self, words: np.ndarray) -> np.ndarray:
        codes = words & self._largest_code
        times = codes - np.float64(self.offset)
        return np.where(np.isin(codes, self.empty), np.nan, self._reversal - times if self.reverse else times)


def read(path: Path, layout: RawLayout, notes: list[str], seed: int = 0) -> Photons:
    count, rest = divmod(path.stat().st_size - layout.skip_bytes, layout.frame_bytes)
    if count < 1:
        raise InputError(
            f"it is shorter than one frame of {layout.frame_bytes:,} bytes; check data.raw and data.layout"
        )
    if rest:
        notes.append(
            f"warning: the last frame is cut off, so its {rest:,} bytes are left out; if the file is whole, "
            "check data.layout.header_words and footer_words"
        )

    def words(start: int, stop: int) -> np.ndarray:
        with path.open("rb") as file:
            file.seek(layout.skip_bytes + start * layout.frame_bytes)
            return layout.words(file.read((stop - start) * layout.frame_bytes))

    stack: Photons = FrameStack(
        words, Decoder(layout.times), count, limits.image_shape(layout.shape), "a raw camera dump"
    )
    if layout.counts:
        stack = layout.scans(lambda n: words(n, n + 1), count, seed)
    stack.bin_seconds, stack.frame_rate = layout.bin_seconds, layout.frame_rate
    stack.heeded = frozenset({"kind"} if layout.counts else {"kind", "empty"})
    stack.known_gate = layout.gate if layout.bins or layout.laser_period else None
    return stack
