"""Binary PLY point clouds, one for each map."""

from pathlib import Path

import numpy as np

from .writer import Snapshot, Writer

_HEADER = """ply
format binary_little_endian 1.0
comment o3dsp_torch point cloud, version 1
comment metres; x right, y down, z forward; std is along the ray
comment reflectivity is per {frame}
element vertex {count}
property float x
property float y
property float z
property float std
property float reflectivity
end_header
"""


class PlyWriter(Writer):
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        folder.mkdir()

    def add(self, snapshot: Snapshot) -> None:
        """Each pixel's strongest surface, and then those that stand before one."""
        nearer = (
            snapshot.nearest.valid
            & (snapshot.second.presence > 0.5)
            & (snapshot.second.tof < snapshot.estimate.tof)
        )
        strongest = snapshot.points()[snapshot.surface.valid.numpy()]
        points = np.concatenate([strongest, snapshot.points(snapshot.layers[0])[nearer.numpy()]])
        path = self._folder / f"{snapshot.frame:010d}.ply"
        header = _HEADER.format(count=len(points), frame="histogram" if snapshot.in_histograms else "frame")
        path.write_bytes(header.encode() + points.tobytes())
