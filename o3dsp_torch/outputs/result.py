"""result.npz, written a map at a time."""

import shutil
import tempfile
import zipfile
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from .writer import Snapshot, Writer

RESULT_VERSION = 1


class ResultWriter(Writer):
    """Each field grows in a nameless file beside the result, and `close` packs them."""

    def __init__(self, path: Path) -> None:
        self._path, self._maps, self._in_histograms = path, 0, False
        self._fields: dict[str, tuple[IO[bytes], np.dtype, tuple[int, ...]]] = {}

    def add(self, snapshot: Snapshot) -> None:
        maps = snapshot.estimate._asdict() | snapshot.extras
        if (timing := snapshot.sensor.timing) is not None:
            maps["range"] = timing.metres(snapshot.estimate.tof).float()
        if (motion := snapshot.egomotion) is not None:
            maps |= {
                "pose": motion.pose,
                "pose_covariance": motion.covariance.float(),
                "tracked": motion.tracked,
            }
        if (dense := snapshot.dense) is not None:
            maps |= {f"dense_{name}": getattr(dense.estimate, name).float() for name in ("std", "presence")}
            maps["dense_tof"] = dense.estimate.tof
            maps |= {} if dense.sensor.lacks() else {"dense_depth": dense.surface.depth.float()}
        for name, value in {
            **{name: image.numpy() for name, image in maps.items()},
            "frame": np.int64(snapshot.frame),
        }.items():
            if name not in self._fields:
                self._fields[name] = tempfile.TemporaryFile(dir=self._path.parent), value.dtype, value.shape  # noqa: SIM115
            self._fields[name][0].write(value.tobytes())
        self._maps, self._in_histograms = self._maps + 1, snapshot.in_histograms

    def close(self) -> None:
        with zipfile.ZipFile(self._path, "w") as archive:
            # `in_histograms` says what `frame` counts, and so what `reflectivity` and `ambient` are rates of.
            for name, fact in (("version", RESULT_VERSION), ("in_histograms", self._in_histograms)):
                with archive.open(f"{name}.npy", "w") as member:
                    npy.write_array(member, np.array(fact))
            for name, (file, dtype, shape) in self._fields.items():
                with file, archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    npy.write_array_header_1_0(
                        member, {"descr": dtype.str, "fortran_order": False, "shape": (self._maps, *shape)}
                    )
                    file.seek(0)
                    shutil.copyfileobj(file, member)
