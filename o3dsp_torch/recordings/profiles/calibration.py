"""What was measured of one device, and its file."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from ... import limits
from ...errors import InputError
from .resampling import resampled

_VERSION = 2
_AXES = {"crosstalk": 3, "mask": 2, "delays": 2, "gains": 2, "pulse": 1}


class Calibration(NamedTuple):
    """Pixels are in the image's order, and times in the file's unit."""

    crosstalk: np.ndarray  # (H, W, cells): a frame or histogram, in the file's values, less ambient light
    start: float  # of the first cell
    step: float  # the length of a cell
    in_histograms: bool  # what the rates are of
    mask: np.ndarray  # (H, W): True at hot and dead pixels
    delays: np.ndarray | None = None  # (H, W): at zero range
    gains: np.ndarray | None = None  # (H, W): by what share each pixel's times run on too fast from there
    pulse: np.ndarray | None = None
    pulse_step: float = 1.0
    reference_peak: float | None = None  # to which all captures are aligned
    reference_counts: float | None = None  # of a capture, as a measure of its exposure

    def crosstalk_between(self, edges: np.ndarray) -> np.ndarray:
        """(pixels, bins) between these times, which are (bins + 1,) or (pixels, bins + 1)."""
        rates = np.pad(self.crosstalk.reshape(self.mask.size, -1), ((0, 0), (1, 1)))
        return resampled(rates, (edges - self.start) / self.step + 1)

    def save(self, path: Path) -> None:
        fields = {name: value for name, value in self._asdict().items() if value is not None}
        np.savez_compressed(path, version=_VERSION, **fields)

    @classmethod
    def load(cls, path: Path) -> "Calibration":
        with np.load(path, allow_pickle=False) as file:
            unpacked = sum(member.file_size for member in file.zip.infolist())
            limits.within(f"the size of {path.name}", unpacked, limits.MAX_BYTES, "calibrate again")
            if file["version"] > _VERSION:
                raise InputError(f"{path.name} is of a later release; upgrade o3dsp_torch")
            found = {name: file[name] for name in cls._fields if name in file}
        image = found["mask"].shape
        for name, value in found.items():
            fits = value.ndim == _AXES.get(name, 0) and (value.ndim < 2 or value.shape[:2] == image)
            if not (fits and np.isfinite(value).all()) or (name.endswith("step") and value <= 0):
                raise InputError(f"{path.name} has a damaged {name}; run o3dsp calibrate again")
        return cls(**{name: value if value.ndim else value.item() for name, value in found.items()})
