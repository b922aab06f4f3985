"""Maps at a chosen rate from any iterator of frames, through a bounded queue."""

import math
import threading
import time
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..filters import checks
from ..filters.base import Estimate, PhotonFilter

_STEPS_PER_E = 50  # latencies are kept as counts in 2% steps, so memory stays flat


class Map(NamedTuple):
    frame: int  # frames that have gone by, dropped ones included
    estimate: Estimate
    state: Any
    latency: float  # seconds since the newest frame in it arrived


class Block(NamedTuple):
    first: int
    frames: Tensor
    arrived: float


class MapStream:
    """Reads `frames` on a thread of its own and yields a `Map` whenever one is due.

    >>> from o3dsp_torch import O3DSP
    >>> camera = (torch.full((4, 4), 900.0) for _ in range(250))
    >>> [map.frame for map in MapStream(O3DSP(2500.0, 14.0), camera, every=100)]
    [100, 200, 250]

    Args:
        frames: frames (H, W), or blocks of them (n, H, W), as float tensors or arrays. They are
            copied, so a driver may reuse its buffer.
        every: frames between maps. The last map always follows the last frame.
        rate: maps a second by the clock, in place of `every`.
        capacity: frames that may wait in the queue.
        overflow: with the queue full, "block" the source or "drop" the oldest frames. The state
            coasts over a gap, so its uncertainty grows.
        state, start: the state to go on from, and how many frames led to it.
        device: where to filter.
        histograms: the source gives histograms (H, W, bins) or (n, H, W, bins), each counted as a frame.
    """

    def __init__(
        self,
        layer: PhotonFilter[Any],
        frames: Iterable[Any],
        *,
        every: int | None = None,
        rate: float | None = None,
        capacity: int = 1024,
        overflow: str = "block",
        state: Any = None,
        start: int = 0,
        device: str | torch.device | None = None,
        histograms: bool = False,
    ) -> None:
        if every is not None and rate is not None:
            raise ValueError("give every or rate, got both")
        checks.choice("overflow", overflow, ("block", "drop"))
        self._every = None if every is None else checks.count("every", every)
        self._interval = math.inf if rate is None else 1 / checks.number("rate", rate, 0, exclusive=True)
        self._layer, self._source, self._drops, self._device = layer, frames, overflow == "drop", device
        self._axes = ("H", "W", "bins") if checks.switch("histograms", histograms) else ("H", "W")
        self._capacity = checks.count("capacity", capacity)
        self.state, self.frame = state, checks.count("start", start, 0)
        self.filtered = self.dropped = 0  # frames
        self.filter_seconds = 0.0  # spent on steps and read-outs
        self.map_seconds = 0.0  # on the read-outs alone
        self._queue: deque[Block] = deque()
        self._change = threading.Condition()
        self._waiting, self._started, self._ended, self._stopped = 0, False, False, False
        self._error: BaseException | None = None
        self._latencies: Counter[int] = Counter()

    def stop(self) -> None:
        """End after one last map. Safe to call from another thread or a signal handler."""
        self._stopped = True

    def latency(self, quantile: float) -> float:
        """That quantile of the maps' latencies so far, in seconds and to 2%; NaN before any map."""
        remaining = checks.number("quantile", quantile, 0, 1) * self._latencies.total()
        for step, maps in sorted(self._latencies.items()):
            if (remaining := remaining - maps) <= 0:
                return math.exp(step / _STEPS_PER_E)
        return math.nan

    def __iter__(self) -> Iterator[Map]:
        if self._started:
            raise RuntimeError("a MapStream runs once; make a new one with state=stream.state")
        self._started = True
        reader = threading.Thread(target=self._read, args=(self.frame,), name="o3dsp-reader", daemon=True)
        reader.start()
        shown, due, arrived = self.frame, time.perf_counter() + self._interval, 0.0
        try:
            while (blocks := self._take(due if self.frame > shown else math.inf)) is not None:
                if blocks:
                    arrived = blocks[-1].arrived
                    self._filter(blocks)
                now = time.perf_counter()
                if now >= due or (self._every and self.frame // self._every > shown // self._every):
                    shown, due = self.frame, max(due + self._interval, now)
                    yield self._map(arrived)
            if self.frame > shown:
                yield self._map(arrived)
            if self._error is not None:
                raise self._error
        finally:
            self._stopped = True
            with self._change:
                self._change.notify_all()
            reader.join(0.5)  # a source that is waiting for its device cannot be woken

    def _read_out(self) -> Estimate:
        return self._layer.estimate(self.state)

    def _saw(self, frames: Tensor, gap: int) -> None:
        """For a subclass that keeps what was filtered. `gap` frames were dropped before these."""

    def _map(self, arrived: float) -> Map:
        began = time.perf_counter()
        with torch.no_grad():
            estimate = self._read_out()
        now = time.perf_counter()
        self.filter_seconds += now - began
        self.map_seconds += now - began
        self._latencies[round(_STEPS_PER_E * math.log(now - arrived))] += 1
        return Map(self.frame, estimate, self.state, now - arrived)

    @torch.no_grad()
    def _filter(self, blocks: list[Block]) -> None:
        began, gap = time.perf_counter(), blocks[0].first - self.frame
        if self.state is not None and gap:
            self.state = self._layer.coast(self.state, gap)
        frames = torch.cat([block.frames for block in blocks]) if blocks[1:] else blocks[0].frames
        self._weigh(blocks, frames)
        self.frame, self.filtered = blocks[0].first + len(frames), self.filtered + len(frames)
        self.filter_seconds += time.perf_counter() - began
        self._saw(frames, gap)

    def _weigh(self, blocks: list[Block], frames: Tensor, **pose: Any) -> None:
        """`frames` are those of all the `blocks`."""
        if "bins" in self._axes:
            for counts in frames.to(self._device):
                self.state = self._layer.forward_counts(counts, self.state, **pose)
        else:
            self.state = self._layer.advance(frames.to(self._device), self.state, **pose)

    def _take(self, deadline: float) -> list[Block] | None:
        """The waiting frames up to the next map: no blocks at `deadline`, and None at the stream's end."""
        with self._change:
            while not (self._queue or self._ended or self._stopped):
                if (left := deadline - time.perf_counter()) <= 0:
                    return []
                self._change.wait(min(left, 0.05))  # `stop` takes no lock, so it cannot wake us
            if self._stopped or not self._queue:
                return None
            blocks = []
            room = self._every - self._queue[0].first % self._every if self._every else self._waiting
            while self._queue and room:
                blocks.append(self._pop(room))
                room -= len(blocks[-1].frames)
            self._change.notify_all()
            return blocks

    def _pop(self, most: int) -> Block:
        block = self._queue.popleft()
        if len(block.frames) > most:
            self._queue.appendleft(Block(block.first + most, block.frames[most:], block.arrived))
            block = block._replace(frames=block.frames[:most])
        self._waiting -= len(block.frames)
        return block

    def _read(self, position: int) -> None:
        try:
            for item in self._source:
                arrived = time.perf_counter()
                frames = (
                    item.detach().clone() if isinstance(item, Tensor) else torch.from_numpy(np.array(item))
                )
                axes = ", ".join(self._axes)
                if frames.ndim - len(self._axes) not in (0, 1):
                    raise ValueError(
                        f"the source must yield ({axes}) or (n, {axes}), got {tuple(frames.shape)}"
                    )
                if "bins" in self._axes and not frames.is_floating_point():
                    frames = frames.float()
                for part in frames.reshape(-1, *frames.shape[-len(self._axes) :]).split(self._capacity):
                    if not self._put(Block(position, part, arrived)):
                        return
                    position += len(part)
        except BaseException as error:  # raised again by the consumer, after its last map
            self._error = error
        finally:
            with self._change:
                self._ended = True
                self._change.notify_all()

    def _put(self, block: Block) -> bool:
        with self._change:
            while (excess := self._waiting + len(block.frames) - self._capacity) > 0 and not self._stopped:
                if self._drops:
                    self.dropped += len(self._pop(excess).frames)
                else:
                    self._change.wait()
            if len(block.frames):
                self._queue.append(block)
                self._waiting += len(block.frames)
                self._change.notify_all()
            return not self._stopped
