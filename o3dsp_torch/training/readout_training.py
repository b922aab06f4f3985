"""The quick way to train the tracker's read-out: on stored states, with fused messages."""

import torch
from torch import Tensor

from ..data.modules import Batch
from ..filters.base import Estimate
from ..filters.tracker import readout
from ..filters.tracker.layer import SurfaceTracker
from ..filters.tracker.readout import Candidates, choose
from ..kernels.tracker import dense, voices
from .module import FilterModule


class ReadoutModule(FilterModule):
    """Trains a `SurfaceTracker` whose pulse width is 1 on `StateData`."""

    layer: SurfaceTracker

    def _candidates(self, batch: Batch) -> Candidates:
        """With each sample's arrays one above the other, as its truth has them."""
        evidence, operators = batch["evidence"], readout.PLAIN_OPERATORS
        if batch["tof"].is_cpu:
            operators = readout.Operators(voices.listener(evidence), dense.hidden_layer)
        found = self.layer.readout(evidence, operators)
        return Candidates._make(
            [(field.movedim(1, 2) if field.ndim == 5 else field).flatten(-3, -2) for field in found]
        )

    def _loss(self, batch: Batch) -> Tensor:
        return self._tracker_loss(
            self._candidates(batch), batch["tof"], batch["signal_prob"], batch["other_tof"]
        )

    @torch.no_grad()
    def _evaluate(self, batch: Batch) -> Estimate:
        return choose(self._candidates(batch), batch["period"])
