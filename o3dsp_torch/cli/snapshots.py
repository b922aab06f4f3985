"""A stream's maps as the writers take them, scored where the truth is known."""

from collections import deque

import torch
from torch import Tensor

from .. import scoring
from ..filters.base import Estimate
from ..outputs.writer import Snapshot
from ..robot.streaming import Map, MapStream
from .sources import Source

_RECENT = 2**22  # pixel-frames that the report may draw on


class RunStream(MapStream):
    """Also keeps all the maps of its last read-out, and the photons just before it."""

    maps: dict[str, Tensor]
    recent: deque[Tensor] | None = None  # set to keep them
    _held = 0

    def _read_out(self) -> Estimate:
        self.maps = self._layer.all_maps(self.state)
        return Estimate._make([self.maps[name] for name in Estimate._fields])

    def _saw(self, frames: Tensor) -> None:
        if self.recent is not None:
            self.recent.append(frames)
            self._held += frames.numel()
            while self._held - self.recent[0].numel() >= _RECENT:
                self._held -= self.recent.popleft().numel()


def take_snapshot(
    source: Source, stream: RunStream, shown: Map, consumed: int
) -> tuple[Snapshot, Tensor | None]:
    """The map in the file's time origin, and its error sums where the truth is known."""
    snapshot = Snapshot.of(source.sensor, shown.frame, stream.maps)
    snapshot.in_histograms = bool(source.bins)
    if (
        "ambient" in snapshot.extras
        and source.bins
        and (value := source.photon_value(consumed - 1)) is not None
    ):
        for name in ("reflectivity", "ambient"):
            snapshot.extras[name] = snapshot.extras[name] * torch.from_numpy(value).float()
    if stream.recent:
        snapshot.photons = (
            stream.recent[-1][-1].cpu() if source.bins else torch.cat(list(stream.recent)).cpu()
        )
        if hasattr(shown.state, "background"):
            snapshot.background = shown.state.background.cpu()
    if source.truth is None:
        return snapshot, None
    snapshot.truth = source.truth(consumed)
    sums = scoring.error_sums(
        shown.estimate.to("cpu"), torch.from_numpy(snapshot.truth), source.sensor.pulse_std
    )
    snapshot.scores = scoring.scores(sums)
    return snapshot, sums
