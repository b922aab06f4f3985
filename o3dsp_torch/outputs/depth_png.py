"""16-bit PNGs of the nearest surface's z-depth, one for each map. Zero is no value."""

from pathlib import Path

import numpy as np
import torch
from PIL import Image, PngImagePlugin

from ..errors import InputError
from .writer import Sensor, Snapshot, Writer

_LARGEST = 2**16 - 1


class DepthPngWriter(Writer):
    """`unit` is the depth, in metres, of one step of the pixel values."""

    def __init__(self, folder: Path, sensor: Sensor, unit: float) -> None:
        self._folder, self._unit = folder, unit
        farthest = float(sensor.geometry()[1].metres(torch.tensor(sensor.origin + sensor.period)))
        if farthest / unit > _LARGEST:
            raise InputError(
                f"the gate reaches {farthest:.6g} m, beyond the {_LARGEST * unit:g} m of a 16-bit PNG; "
                f"set outputs.depth_unit={1.01 * farthest / _LARGEST:.3g} or more"
            )
        folder.mkdir()

    def add(self, snapshot: Snapshot) -> None:
        steps = np.rint(snapshot.nearest.depth.numpy() / self._unit).clip(1, _LARGEST)
        info = PngImagePlugin.PngInfo()
        info.add_text("version", "1")
        info.add_text("metres_per_step", repr(self._unit))
        Image.fromarray(np.nan_to_num(steps).astype(np.uint16)).save(
            self._folder / f"{snapshot.frame:010d}.png", pnginfo=info
        )
