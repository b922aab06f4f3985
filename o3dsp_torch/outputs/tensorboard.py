"""Scalars and images of a run, for TensorBoard."""

import math
import time
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import FileWriter, SummaryWriter

from .plots import panels
from .writer import Snapshot, Writer


class _EventFile(FileWriter):
    def __init__(self, folder: Path, suffix: str) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        seconds, rest = divmod(time.time_ns(), 10**9)  # TensorBoard reads files in the order of their names
        self._path = folder / f"events.out.tfevents.{seconds:010}.{rest:09}{suffix}"
        self.add_event(Event(file_version="brain.Event:2"))

    def get_logdir(self) -> str:
        return str(self._path.parent)

    def add_event(self, event: Any, step: int | None = None, walltime: float | None = None) -> None:
        event.wall_time = time.time() if walltime is None else walltime
        if step is not None:
            event.step = int(step)
        with self._path.open("ab") as file:
            RecordWriter(file).write(event.SerializeToString())

    def flush(self) -> None:
        """Nothing waits to be written."""

    close = flush


class EventLog(SummaryWriter):
    """Writes on the caller's thread. TensorBoard's own thread prints a traceback when a write fails."""

    file_writer: Any
    all_writers: Any

    def _get_file_writer(self) -> Any:
        if self.file_writer is None:
            self.file_writer = _EventFile(Path(self.log_dir), self.filename_suffix)
            self.all_writers = {self.log_dir: self.file_writer}
        return self.file_writer


class TensorBoardWriter(Writer):
    def __init__(self, folder: Path, suffix: str = "") -> None:
        self._log = EventLog(str(folder), filename_suffix=suffix)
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
