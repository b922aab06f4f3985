"""A stream's maps as the writers take them, scored where the truth is known."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ... import scoring
from ...filters.base import Estimate
from ...odometry.layer import OdometryFilter
from ...odometry.state import Egomotion
from ...outputs.writer import Snapshot
from ...robot.streaming import Block, Map, MapStream
from ..parts.sources import Source
from .comparison import Comparison

_RECENT = 2**22  # pixel-frames that the report may draw on


class RunStream(MapStream):
    """Also keeps all the maps of its last read-out, and the photons just before it."""

    maps: dict[str, Tensor]
    recent: deque[Tensor] | None = None  # set to keep them
    comparison: Comparison | None = None  # set to give it the same frames
    poses: Callable[[int], np.ndarray | None] | None = (
        None  # set to give them, by the frames that have gone by
    )
    _held = 0
    _turn: AbstractContextManager[Any] = nullcontext()

    def take_turns(self) -> None:
        """Keeps the source from working while the filter does, or its time would count as the filter's."""
        self._turn, self._source = threading.Lock(), self._in_turn(self._source)

    def _in_turn(self, source: Iterable[Tensor]) -> Iterator[Tensor]:
        chunks = iter(source)
        while True:
            with self._turn:
                chunk = next(chunks, None)
            if chunk is None:
                return
            yield chunk

    def _filter(self, blocks: list[Any]) -> None:
        with self._turn:
            super()._filter(blocks)

    def _weigh(self, blocks: list[Block], frames: Tensor, **pose: Any) -> None:
        """The odometry gets the source's own blocks, since the queue's depend on the threads' timing."""
        if not isinstance(self._layer, OdometryFilter):
            super()._weigh(blocks, frames)
            return
        for block in blocks:
            end = block.first
            for part in block.frames.split(1 if "bins" in self._axes else self._layer.block[0]):
                end += len(part)
                super()._weigh([block], part, pose=self.poses and self.poses(end))

    def _map(self, arrived: float) -> Map:
        with self._turn:
            return super()._map(arrived)

    def _read_out(self) -> Estimate:
        self.maps = self._layer.all_maps(self.state)
        return Estimate._make([self.maps[name] for name in Estimate._fields])

    def egomotion(self) -> Egomotion | None:
        return self._layer.egomotion(self.state) if isinstance(self._layer, OdometryFilter) else None

    def _saw(self, frames: Tensor, gap: int) -> None:
        if self.comparison is not None:
            self.comparison.add(frames.to(self._device), gap)
        if self.recent is not None:
            self.recent.append(frames)
            self._held += frames.numel()
            while self._held - self.recent[0].numel() >= _RECENT:
                self._held -= self.recent.popleft().numel()


def take_snapshot(
    source: Source, stream: RunStream, shown: Map, consumed: int
) -> tuple[Snapshot, Tensor | None]:
    """The map in the file's time origin, and its error sums where the truth is known."""
    snapshot = Snapshot.of(source.sensor, shown.frame, stream.maps, source.bins)
    snapshot.in_histograms, snapshot.egomotion = bool(source.bins), stream.egomotion()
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
    truth = None if source.truth is None else source.truth(consumed)
    if (other := stream.comparison) is not None:
        snapshot.compared[other.name] = Snapshot.of(source.sensor, shown.frame, other.maps())
        if truth is not None:
            other.sums = other.sums + _score(snapshot.compared[other.name], truth)
    return snapshot, None if truth is None else _score(snapshot, truth)


def _score(snapshot: Snapshot, truth: np.ndarray) -> Tensor:
    sensor, estimate = snapshot.sensor, snapshot.estimate
    estimate = estimate._replace(tof=(estimate.tof - sensor.origin).float())
    sums = scoring.error_sums(estimate, torch.from_numpy(truth), sensor.pulse_std)
    snapshot.truth, snapshot.scores = truth, scoring.scores(sums)
    return sums
