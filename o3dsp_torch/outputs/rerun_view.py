"""The run in 3D, as a Rerun recording or in a live viewer."""

from pathlib import Path

import numpy as np

from ..errors import InputError, require
from .plots import panels
from .writer import Sensor, Snapshot, Writer


class RerunWriter(Writer):
    """Writes to `path`, or with None to a viewer that it starts."""

    def __init__(self, path: Path | None, sensor: Sensor) -> None:
        rerun = self._rerun = require("rerun", "rerun")
        camera = sensor.geometry()[0]
        self._stream = rerun.RecordingStream("o3dsp")
        if path is not None:
            self._stream.save(path)
        else:
            try:
                self._stream.spawn()
            except RuntimeError as error:
                raise InputError(
                    f"cannot start the Rerun viewer ({error}); use outputs.rerun=file"
                ) from error
        self._stream.log("lidar", rerun.ViewCoordinates.RDF, static=True)
        pinhole = rerun.Pinhole(
            focal_length=(camera.fx, camera.fy),
            principal_point=(camera.cx + 0.5, camera.cy + 0.5),  # Rerun counts from the image's corner
            width=camera.width,
            height=camera.height,
        )
        self._stream.log("lidar/camera", pinhole, static=True)

    def add(self, snapshot: Snapshot) -> None:
        surface, shown = snapshot.surface, panels(snapshot)
        valid = surface.valid.numpy()
        self._stream.set_time("frame", sequence=snapshot.frame)
        points = surface.points.numpy()[valid].astype(np.float32)
        self._stream.log("lidar/points", self._rerun.Points3D(points, colors=shown["range"].rgb()[valid]))
        self._stream.log("lidar/camera/range", self._rerun.Image(shown["range"].rgb()))
        self._stream.log("uncertainty", self._rerun.Image(shown["uncertainty"].rgb()))

    def close(self) -> None:
        self._stream.flush()
        self._stream.disconnect()
