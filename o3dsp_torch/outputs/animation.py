"""Animated GIFs."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from .plots import Panel, panels, range_scale
from .writer import Snapshot, Writer

_SIDE = 260  # of a panel, in screen pixels
_CAPTION = 18
_MOST = 120  # pictures


def _picture(row: Sequence[Panel], frame: int) -> Image.Image:
    height, width = row[0].image.shape
    size = [max(_SIDE // 4, side * _SIDE // max(height, width)) for side in (width, height)]
    step = max(size[0], 180) + 6
    picture = Image.new("RGB", (step * len(row), size[1] + 2 * _CAPTION), "white")
    pen = ImageDraw.Draw(picture)
    for k, panel in enumerate(row):
        picture.paste(
            Image.fromarray(panel.rgb()).resize((size[0], size[1]), Image.Resampling.NEAREST),
            (k * step + 3, _CAPTION),
        )
        pen.text((k * step + 3, 3), panel.title, "black")
        pen.text(
            (k * step + 3, size[1] + _CAPTION + 3), f"{panel.norm.vmin:.6g} to {panel.norm.vmax:.6g}", "gray"
        )
    pen.text((picture.width - 6, size[1] + _CAPTION + 3), f"frame {frame:,}", "black", anchor="ra")
    return picture.quantize(method=Image.Quantize.FASTOCTREE)


def save_animation(path: Path, rows: Iterable[tuple[int, Sequence[Panel]]]) -> None:
    """One picture for each frame number and its panels."""
    first, *rest = (_picture(row, frame) for frame, row in rows)
    first.save(path, "GIF", save_all=True, append_images=rest, duration=100, loop=0)


class AnimationWriter(Writer):
    """Range and uncertainty over the run. A long run is thinned evenly."""

    def __init__(self, path: Path, pulse_width: float) -> None:
        self._path, self._least = path, 4 * pulse_width
        self._kept: list[tuple[int, list[Panel]]] = []
        self._seen, self._stride = 0, 1

    def add(self, snapshot: Snapshot) -> None:
        if self._seen % self._stride == 0:
            shown, skip = panels(snapshot), max(1, max(snapshot.estimate.tof.shape) // _SIDE)
            row = [shown[name] for name in ("range", "uncertainty", "error") if name in shown]
            self._kept.append((snapshot.frame, [panel.thinned(skip) for panel in row]))
            if len(self._kept) > _MOST:
                self._kept, self._stride = self._kept[::2], 2 * self._stride
        self._seen += 1

    def close(self) -> None:
        if self._kept:
            settled = self._kept[len(self._kept) // 4 :]
            norm = range_scale(
                np.stack([row[0].image for _, row in settled[:: 1 + len(settled) // 8]]), self._least
            )
            save_animation(
                self._path, ((frame, [row[0]._replace(norm=norm), *row[1:]]) for frame, row in self._kept)
            )
