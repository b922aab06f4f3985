"""Recordings that are lists of photons, dealt into frames so that none is lost."""

import numpy as np

from .. import limits
from .photons import Detections, Gate, Photons, Tally

_SAMPLE = 2**22


def _ranks(sorted_keys: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each entry of a sorted array: which run of equal keys it is in, where in it, and the run's
    length.
    """
    starts = np.flatnonzero(np.diff(sorted_keys, prepend=sorted_keys[:1] - 1))
    lengths = np.diff(starts, append=len(sorted_keys))
    run = np.repeat(np.arange(len(starts)), lengths)
    return run, np.arange(len(sorted_keys)) - starts[run], lengths[run]


def deal(pixel: np.ndarray, time: np.ndarray, seed: int, scan: np.ndarray | None = None) -> Detections:
    """Spread each pixel's photons evenly, in random order, over as many frames as the busiest has.

    Photons of each `scan` (0, 1, ...) get their own run of frames. The result does not depend on
    the order of the input.
    """
    rng, pixels = np.random.default_rng(seed), int(pixel.max(initial=0)) + 1
    key = pixel.astype(np.int64) if scan is None else scan.astype(np.int64) * pixels + pixel
    order = np.lexsort((time, key))
    order = order[np.lexsort((rng.random(len(order)), key[order]))]
    run, rank, count = _ranks(key[order])
    length = int(count.max(initial=0))
    phase = rng.integers(max(length, 1), size=int(run.max(initial=0)) + 1)
    frame = (rank * length + phase[run]) // count + key[order] // pixels * length
    return Detections(frame, pixel[order], time[order])


def separate(photons: Detections) -> tuple[Detections, int]:
    """Move photons that share a frame and a pixel on to the next free frames; also how many moved."""
    order = np.lexsort((photons.time, photons.frame, photons.pixel))
    frame, pixel, time = (field[order] for field in photons)
    run, rank, _ = _ranks(pixel)
    lift = run * (int(frame.max(initial=0)) + len(frame) + 1)  # keeps the running maximum within a pixel
    free = np.maximum.accumulate(frame - rank + lift) - lift + rank
    return Detections(free, pixel, time), int(np.count_nonzero(free != frame))


class EventList(Photons):
    """Photons held in memory, at most one to a frame and pixel."""

    def __init__(self, photons: Detections, shape: tuple[int, int], layout: str, still: bool) -> None:
        order = np.lexsort((photons.pixel, photons.frame))
        self._photons = Detections(*(field[order] for field in photons))
        self.frame_count = int(photons.frame.max(initial=-1)) + 1
        limits.within(
            "the number of frames",
            self.frame_count,
            limits.MAX_FRAMES,
            "check the frame column, or set data.frame_period",
        )
        self.shape, self.layout, self.still = shape, layout, still

    def __len__(self) -> int:
        return len(self._photons.time)

    def sample(self) -> Detections:
        finite = np.isfinite(self._photons.time[:_SAMPLE])
        return Detections(*(field[:_SAMPLE][finite] for field in self._photons))

    def time_range(self) -> tuple[float, float]:
        finite = self._photons.time[np.isfinite(self._photons.time)]
        return float(finite.min(initial=np.inf)), float(finite.max(initial=-np.inf))

    def frames(self, start: int, stop: int, gate: Gate, tally: Tally) -> np.ndarray:
        part = slice(*np.searchsorted(self._photons.frame, (start, stop)))
        frame, pixel, time = (field[part] for field in self._photons)
        frames = np.full((stop - start, self.shape[0] * self.shape[1]), np.nan, np.float32)
        frames[frame - start, pixel] = gate.relative(
            time if gate.offsets is None else time - gate.offsets[pixel]
        )
        return gate.admit(frames, tally)
