"""What TensorBoard shows of a training run, and checkpoints that survive being killed."""

import io
import math
from typing import Any

import lightning
import numpy as np
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.loggers.logger import rank_zero_experiment
from lightning.pytorch.plugins.io import TorchCheckpointIO

from ..atomic import atomic_path
from ..filters.base import Estimate
from ..geometry import Camera
from ..outputs.plots import panels
from ..outputs.tensorboard import EventLog
from ..outputs.writer import Sensor, Snapshot
from ..terminal import progress

_IMAGE_SIDE = 256  # TensorBoard blurs a small image when it enlarges it


class AtomicCheckpointIO(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        torch.save(checkpoint, content := io.BytesIO())  # its own writer hides why a write failed
        with atomic_path(path) as temporary:
            temporary.write_bytes(content.getbuffer())


class EventLogger(TensorBoardLogger):
    @property
    @rank_zero_experiment
    def experiment(self) -> Any:
        self._experiment = self._experiment or EventLog(self.log_dir)
        return self._experiment


class TensorBoardViews(lightning.Callback):
    """After each validation: the learned values, and one sequence's maps and point cloud."""

    def __init__(self) -> None:
        self._shown: Snapshot | None = None
        self._following = False

    def on_validation_batch_end(
        self, trainer: lightning.Trainer, module: Any, outputs: Any, batch: Any, index: int, _: int = 0
    ) -> None:
        self._following = index == 0 or (self._following and not batch.get("first", True))
        if self._following:
            estimate = Estimate(*(field[0].cpu() for field in outputs["estimate"]))
            tof = outputs.get("tof", batch.get("tof"))
            truth = None if tof is None else tof[0].cpu().numpy()
            self._shown = Snapshot(
                Sensor(module.layer.period, module.layer.time_unit), 0, estimate, truth=truth
            )

    def on_validation_end(self, trainer: lightning.Trainer, module: Any) -> None:
        if not (isinstance(trainer.logger, TensorBoardLogger) and trainer.is_global_zero and self._shown):
            return
        log, step, shown = trainer.logger.experiment, trainer.global_step, panels(self._shown)
        for name, value in module.layer.current_values().items():
            log.add_scalar(f"learned/{name}", value, step)
        tof, _, _, presence = self._shown.estimate
        zoom = max(1, _IMAGE_SIDE // max(tof.shape))
        for name, panel in shown.items():
            log.add_image(
                f"maps/{name}", panel.rgb().repeat(zoom, 0).repeat(zoom, 1), step, dataformats="HWC"
            )

        found = presence > 0.5
        if found.any():
            camera = Camera.from_fov(tof.shape, 40)  # the optics are unknown here, and only the look matters
            points = (camera.rays(camera.pixels(tof)) * tof[..., None])[found]
            # The viewer's y is up.
            points = (points - points.mean(0)) / points.abs().max() * torch.tensor([1, -1, -1])
            colours = torch.from_numpy(np.ascontiguousarray(shown["range"].rgb()))[found]
            look = {"material": {"cls": "PointsMaterial", "size": 0.7 / max(tof.shape)}}
            log.add_mesh("point_cloud", points[None], colours[None].int(), config_dict=look, global_step=step)


class LoggedProgress(lightning.Callback):
    """A line now and then, for a log, in which a progress bar would be thousands of them."""

    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        steps = (trainer.max_epochs or 0) * trainer.num_training_batches
        total = int(steps) if 0 < steps < math.inf else None
        self._bar = progress(
            desc="Training",
            shown=trainer.is_global_zero,
            total=total,
            initial=trainer.global_step,
            unit=" steps",
        )

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        self._bar.update()

    def on_train_end(self, *_: Any, **__: Any) -> None:
        self._bar.close()
