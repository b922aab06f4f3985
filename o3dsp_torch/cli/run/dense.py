"""The `scale` and `guide` keys: a dense image beside each map."""

import math
from itertools import islice
from typing import Any

import numpy as np
from torch import Tensor

from ...errors import InputError
from ...filters.base import PhotonFilter
from ...outputs.dense import DenseMaker, chosen_scale
from ...outputs.writer import Snapshot
from ...recordings.images import as_guide, each_image, survey
from ..parts.sources import Source
from ..schema import Run
from .stream_start import pace


class DenseRun:
    """The guide's images are spread evenly over the recording."""

    def __init__(self, config: Run, source: Source, layer: PhotonFilter[Any], scale: int) -> None:
        self._frames, self._count, self._read = source.frame_count or 0, 0, 0
        self._guide: np.ndarray | None = None
        if config.guide is not None:
            if source.frame_count is None:
                raise InputError(
                    "a live run cannot be paired with stored images; use o3dsp ros with input.guide"
                )
            self._count, size = survey(str(config.guide))
            self._images = each_image(str(config.guide), in_colour=True)
            maps = 1 if source.still else math.ceil(source.frame_count / (pace(config, source)[0] or 1))
            if self._count < maps:
                raise InputError(
                    f"{config.guide} has {self._count:,} images for {maps:,} maps; give one for each, or "
                    "make fewer maps with every="
                )
            if config.scale is None and source.sensor.side_camera is None:
                scale = max(2, size[0] // source.shape[0])
        self._make = DenseMaker(layer, source.sensor, source.shape, scale, config.guide is not None)
        self.sensor = self._make.sensor
        if config.guide is not None:
            self._make.check(size)
        source.notes.append(
            f"inferred a dense image of {self._make.size[0]}x{self._make.size[1]} pixels (scale)"
        )

    def __call__(self, zones: Snapshot, state: Any, maps: dict[str, Tensor], consumed: int) -> Snapshot:
        if self._count and (due := math.ceil((consumed - 0.5) * self._count / self._frames)) > self._read:
            self._guide, self._read = as_guide(next(islice(self._images, due - self._read - 1, None))), due
        return self._make(zones, state, maps, self._guide)


def open_dense(config: Run, source: Source, layer: PhotonFilter[Any]) -> DenseRun | None:
    scale = chosen_scale(config.scale, layer, source.sensor, source.shape, config.guide is not None)
    return DenseRun(config, source, layer, scale) if scale > 1 else None
