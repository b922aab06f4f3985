"""The `compare` key: a second filter on the same photons, for the report and the accuracy figures."""

from typing import Any

import torch
from torch import Tensor

from ... import scoring
from ...filters.base import PhotonFilter
from ..config import compose
from ..parts.memory import check_memory
from ..parts.models import make_filter
from ..parts.sources import Source
from ..schema import Run


class Comparison:
    def __init__(self, layer: PhotonFilter[Any], in_histograms: bool) -> None:
        self.layer, self.name, self._in_histograms = layer, type(layer).__name__, in_histograms
        self.state: Any = None
        self.sums = torch.zeros(len(scoring.SUMS))  # over all maps that have a truth

    @torch.no_grad()
    def add(self, frames: Tensor, gap: int) -> None:
        """`gap` frames were dropped before these."""
        if gap and self.state is not None:
            self.state = self.layer.coast(self.state, gap)
        if self._in_histograms:
            for counts in frames:
                self.state = self.layer.forward_counts(counts, self.state)
        else:
            self.state = self.layer.advance(frames, self.state)

    @torch.no_grad()
    def maps(self) -> dict[str, Tensor]:
        return self.layer.estimate(self.state)._asdict()

    def describe(self) -> dict[str, Any]:
        """For metrics.json."""
        return {"model": self.name, "accuracy": scoring.scores(self.sums) if self.sums.any() else None}


def open_comparison(
    config: Run, source: Source, told: dict[str, Any], device: torch.device, beside: int
) -> Comparison | None:
    """The named filter has its default settings, and must fit `beside` so many bytes."""
    if config.compare is None:
        return None
    model = compose("run", [f"model={config.compare}"]).model
    layer = make_filter(model, source.sensor.period, source.pulse, source.motion, told).to(device)
    if device.type == "cpu":
        check_memory(layer, source.shape, source.bins, beside)
    return Comparison(layer, bool(source.bins))
