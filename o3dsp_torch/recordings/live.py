"""Raw frames from standard input or a pipe, decoded as they arrive."""

import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from torch import Tensor

from .. import limits
from ..errors import InputError
from .gating import Gated, make_gate
from .options import ReadOptions
from .photons import Tally
from .readers.raw import RawLayout
from .stack import Decoder


class LiveFrames(Gated):
    """Iterates over blocks (n, H, W) of whatever whole frames have arrived.

    With `kind="counts"` each frame is a histogram, the blocks are (n, H, W, bins) and `in_histograms` is set.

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
        self.notes += settings.unheeded({"kind", "empty"})
        self.in_histograms = self._layout.counts
        self.shape = limits.image_shape(self._layout.shape)
        self.bin_seconds, self.frame_rate = self._layout.bin_seconds, self._layout.frame_rate
        gate = settings.gate or self._layout.gate
        if gate is None:
            raise InputError(
                "a live stream cannot be searched for its gate; set data.gate=[LO,HI] or data.layout.bins"
            )
        if settings.masks_hot_pixels:
            raise InputError("a live stream cannot be searched for hot pixels; give data.mask a file")
        self._gate = make_gate(settings, self.shape, (gate[0], gate[1]), whole=True, widen=False)

    def _histograms(self, words: np.ndarray) -> Tensor:
        scans, bins = self._layout.scans(words.__getitem__, len(words)), max(1, round(self.period))
        counts = np.stack([scans.histogram(n, self._gate, bins, self.tally) for n in range(len(words))])
        return torch.from_numpy(counts.reshape(-1, *self.shape, bins))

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
                    words = layout.words(pending[:whole])
                    del pending[:whole]
                    yield (
                        self._histograms(words)
                        if layout.counts
                        else torch.from_numpy(decode(words, self._gate, self.tally).reshape(-1, *self.shape))
                    )
        if pending:
            self.notes.append(
                f"warning: the last frame is cut off, so its {len(pending):,} bytes are left out"
            )
