"""Raw frames from standard input or a pipe, decoded as they arrive."""

import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import torch
from torch import Tensor

from ..errors import InputError
from . import limits
from .options import ReadOptions
from .photons import Tally
from .readers.raw import RawLayout
from .recording import make_gate, pixel_map
from .stack import Decoder


class LiveFrames:
    """Iterates over blocks (n, H, W) of whatever whole frames have arrived.

    `path` is a pipe, "-" for standard input, or an open binary file such as a process's `stdout`.
    It takes the options of `open_recording` that describe a raw camera, and has the same attributes.
    """

    def __init__(self, path: str | Path | IO[bytes] = "-", **options: Any) -> None:
        settings, self.notes, self.tally = ReadOptions(**options), list[str](), Tally()
        if settings.raw is None:
            raise InputError(
                "live frames need a layout; set data.raw to a preset, or describe it under data.layout"
            )
        if isinstance(path, str | Path) and str(path) != "-" and not Path(path).exists():
            raise InputError(
                f"{path}: no such pipe; create it with mkfifo, or use data.path=- for standard input"
            )
        self._path, self._layout = path, RawLayout.described(settings, self.notes)
        self.shape = limits.image_shape(self._layout.shape)
        self.bin_seconds, self.frame_rate = self._layout.bin_seconds, self._layout.frame_rate
        gate = settings.gate or self._layout.gate
        if gate is None:
            raise InputError(
                "a live stream cannot be searched for its gate; set data.gate=[LO,HI] or data.layout.bins"
            )
        offsets = None if settings.offsets is None else pixel_map("offsets", settings.offsets, self.shape)
        mask = None if settings.mask is None else pixel_map("mask", settings.mask, self.shape) != 0
        self._gate = make_gate(float(gate[0]), float(gate[1]), True, offsets, mask)
        self.origin, self.period = self._gate.first, self._gate.period
        self.gate = self._gate.first, self._gate.last

    def __iter__(self) -> Iterator[Tensor]:
        layout, decode = self._layout, Decoder(self._layout.times)
        # Unbuffered: a frame is passed on at once, and a waiting read holds no lock at exit.
        given = sys.stdin.buffer if str(self._path) == "-" else self._path
        source = given if isinstance(given, str | Path) else os.dup(given.fileno())
        pending, skip = bytearray(), layout.skip_bytes
        with open(source, "rb", buffering=0) as file:  # noqa: PTH123 - it may be a descriptor
            while data := file.read(2**20):
                pending += data[skip:]
                skip = max(0, skip - len(data))
                if whole := len(pending) - len(pending) % layout.frame_bytes:
                    frames = decode(layout.words(pending[:whole]), self._gate, self.tally)
                    del pending[:whole]
                    yield torch.from_numpy(frames.reshape(-1, *self.shape))
        if pending:
            self.notes.append(
                f"warning: the last frame is cut off, so its {len(pending):,} bytes are left out"
            )
