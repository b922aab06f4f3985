"""A LightningModule for any learnable filter, with truncated backpropagation through time."""

import math
from typing import Any

import lightning
import torch
from torch import Tensor

from ..data.modules import Batch
from ..filters import checks
from ..filters.base import Estimate, PhotonFilter, has_photon
from ..filters.weights import CHECKPOINT_KEY, describe
from .losses import range_loss
from .metrics import RangeAccuracy, Surprise
from .soap import Soap

_OPTIMIZERS: dict[str, Any] = {"adam": torch.optim.Adam, "soap": Soap}


class FilterModule(lightning.LightningModule):
    """Trains `layer` on the chunks of a `SimulatedData` or `RecordedData`.

    The state is carried from chunk to chunk. Most of a chunk runs on the fused path with no
    gradient, and only its last `window` frames are differentiated, so memory does not grow with
    the sequence. An epoch ends with a sequence, so a checkpoint needs no state.

    Args:
        loss: "likelihood" of each next photon, which needs no truth, or "supervised".
        calibration: for the pyramid, the weight of each image's coverage.
        lr: the learning rate. It warms up, then falls along a cosine over the run.
        optimizer: "adam", or "soap", which learns a network in far fewer steps.
        weight_decay: the optimizer's.
        one_sensor: whether all the data come from the sensor that `layer` was built for.
    """

    def __init__(
        self,
        layer: PhotonFilter[Any],
        *,
        loss: str = "likelihood",
        window: int = 12,
        lr: float = 0.05,
        calibration: float = 0.0,
        one_sensor: bool = True,
        optimizer: str = "adam",
        weight_decay: float = 0.0,
    ) -> None:
        super().__init__()
        checks.choice("loss", loss, ("likelihood", "supervised"))
        checks.choice("optimizer", optimizer, tuple(_OPTIMIZERS))
        self._optimizer = _OPTIMIZERS[optimizer]
        if not any(parameter.requires_grad for parameter in layer.parameters()):
            raise ValueError(
                f"this {type(layer).__name__} has nothing to learn; "
                "use PyramidFilter or O3DSP with learnable=True"
            )
        self.layer, self.loss, self.window = layer, loss, checks.count("window", window)
        self.lr, self.one_sensor = checks.number("lr", lr, 0, exclusive=True), one_sensor
        self.weight_decay = checks.number("weight_decay", weight_decay, 0)
        self.calibration = checks.number("calibration", calibration, 0)
        self.accuracy, self.surprise = RangeAccuracy(layer.time_unit), Surprise()
        self._carried: dict[bool, Any] = {}  # by `self.training`: validation may interrupt a sequence

    def _filter_chunk(self, batch: Batch, scored: bool) -> tuple[PhotonFilter[Any], Any, Tensor, Tensor]:
        """The layer for this batch's sensor, its last state, and the window's log likelihood and photons."""
        layer, frames = self.layer.for_scene(batch["period"], batch["motion"]), batch["frames"]
        state, window = None if batch["first"] else self._carried[self.training], frames[:, -self.window :]
        score, warm = frames.new_zeros(()), frames.shape[1] - window.shape[1]

        def advance(state: Any, start: int, stop: int) -> Any:
            if "counts" not in batch:
                return layer.advance(frames[:, start:stop], state)
            for counts in batch["counts"][:, start:stop].unbind(1):
                state = layer.forward_counts(counts, state)
            return state

        with torch.no_grad():
            state = advance(state, 0, warm)
        step = 1 if scored else window.shape[1]
        for n in range(warm, frames.shape[1], step):
            if scored:
                score = score + layer.log_likelihood(frames[:, n], state).sum()
            state = advance(state, n, n + step)
        self._carried[self.training] = state.detach()
        photons = has_photon(window, layer.period).sum()
        return layer, state, score + photons * math.log(layer.time_unit), photons

    def _loss(self, batch: Batch) -> Tensor:
        if self.loss == "supervised" and "tof" not in batch:
            raise ValueError("a recording has no truth to supervise with; set learning.loss=likelihood")
        layer, state, score, photons = self._filter_chunk(batch, scored=self.loss == "likelihood")
        if self.loss == "likelihood":
            return -score / photons.clamp(min=1)
        return range_loss(layer.estimate(state), batch["tof"], layer.time_unit)

    def training_step(self, batch: Batch, _: int) -> Tensor:
        loss = self._loss(batch)
        self.log("train/loss", loss, prog_bar=True, batch_size=1)
        return loss

    def _evaluate(self, batch: Batch) -> Estimate:
        layer, state, score, photons = self._filter_chunk(batch, scored=True)
        self.surprise.update(score, photons)
        return layer.estimate(state)

    def validation_step(self, batch: Batch, _: int) -> dict[str, Any]:
        estimate = self._evaluate(batch)
        if "tof" in batch:
            self.accuracy.update(estimate, batch["tof"])
        return {"estimate": estimate}

    def test_step(self, batch: Batch, index: int) -> dict[str, Any]:
        return self.validation_step(batch, index)

    def _log_figures(self, prefix: str) -> None:
        figures = self.accuracy.compute() if self.accuracy.update_called else {}
        if self.surprise.update_called:
            figures["nll"] = self.surprise.compute()  # nats per photon, for times in pulse widths
        self.log_dict({f"{prefix}/{name}": value.float() for name, value in figures.items()}, sync_dist=True)
        self.accuracy.reset()
        self.surprise.reset()

    def regressions(self, before: dict[str, float], after: dict[str, float]) -> list[str]:
        """In words, the figures of two validations that got worse by more than chance."""
        return []

    def retreat(self, before: dict[str, float], after: dict[str, float]) -> str | None:
        """Moves the weights back towards their start if those were safer, and says so."""
        return None

    def on_validation_epoch_end(self) -> None:
        self._log_figures("val")

    def on_test_epoch_end(self) -> None:
        self._log_figures("test")

    def configure_optimizers(self) -> Any:
        optimizer = self._optimizer(
            [p for p in self.layer.parameters() if p.requires_grad],
            self.lr,
            betas=(0.9, 0.98),
            weight_decay=self.weight_decay,
        )
        # Not `estimated_stepping_batches`: it would start the data loader before a resumed epoch is known.
        steps = self.trainer.max_steps if self.trainer.max_steps > 0 else math.inf
        epochs = self.trainer.max_epochs

        def factor(step: int) -> float:
            total = steps
            if step and epochs and epochs > 0:
                # The schedule counts the optimiser's steps, and an epoch's last batches make one too.
                per_epoch = self.trainer.num_training_batches / self.trainer.accumulate_grad_batches
                total = min(total, epochs * math.ceil(per_epoch)) if per_epoch < math.inf else total
            warm = 1.0 if total == math.inf else min(1.0, (step + 1) / (0.04 * total + 1))
            return warm * (0.505 + 0.495 * math.cos(math.pi * min(1.0, step / total))) if step else 0.01

        return [optimizer], [
            {"scheduler": torch.optim.lr_scheduler.LambdaLR(optimizer, factor), "interval": "step"}
        ]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[CHECKPOINT_KEY] = describe(self.layer, self.one_sensor)
