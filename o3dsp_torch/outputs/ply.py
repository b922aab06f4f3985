"""Binary PLY point clouds, one for each map."""

from pathlib import Path

import numpy as np

from .writer import Snapshot, Writer

_FIELDS = ("x", "y", "z", "std", "reflectivity")


def write_ply(path: Path, points: np.ndarray, comments: list[str]) -> None:
    """`points` are little-endian records of five floats."""
    kinds = ("float" if points.dtype[k].itemsize == 4 else "double" for k in range(len(_FIELDS)))
    lines = [
        "ply",
        "format binary_little_endian 1.0",
        *(f"comment {line}" for line in ("o3dsp_torch point cloud, version 1", *comments)),
        f"element vertex {len(points)}",
        *(f"property {kind} {name}" for kind, name in zip(kinds, _FIELDS, strict=True)),
        "end_header\n",
    ]
    path.write_bytes("\n".join(lines).encode() + points.tobytes())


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
        comments = [
            "metres; x right, y down, z forward; std is along the ray",
            f"reflectivity is per {'histogram' if snapshot.in_histograms else 'frame'}",
        ]
        write_ply(self._folder / f"{snapshot.frame:010d}.ply", points, comments)
