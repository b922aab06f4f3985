"""Scalars and images of a run, for TensorBoard."""

import math
from pathlib import Path

from torch.utils.tensorboard import SummaryWriter

from .plots import panels
from .writer import Snapshot, Writer


class TensorBoardWriter(Writer):
    def __init__(self, folder: Path, suffix: str = "") -> None:
        self._log = SummaryWriter(str(folder), flush_secs=5, filename_suffix=suffix)
        self._seen, self._next_images = 0, 0.0
        self._unshown: Snapshot | None = None

    def add(self, snapshot: Snapshot) -> None:
        estimate = snapshot.estimate
        summary = {
            "map/median_std": float(estimate.std.median()),
            "map/mean_signal_prob": float(estimate.signal_prob.mean()),
            "map/mean_presence": float(estimate.presence.mean()),
        }
        for name, value in (
            summary | {f"accuracy/{name}": value for name, value in snapshot.scores.items()}
        ).items():
            if math.isfinite(value):
                self._log.add_scalar(name, value, snapshot.frame)
        self._unshown, self._seen = snapshot, self._seen + 1
        if self._seen > self._next_images:  # ever sparser, so that an endless run stays cheap
            self._next_images = 1.15 * self._seen
            self._add_images()

    def _add_images(self) -> None:
        if self._unshown is not None:
            for name, panel in panels(self._unshown).items():
                self._log.add_image(f"maps/{name}", panel.rgb(), self._unshown.frame, dataformats="HWC")
        self._unshown = None

    def close(self) -> None:
        self._add_images()
        self._log.close()
