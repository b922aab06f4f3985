"""Lists of photons as frames, so that none is lost."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .. import limits
from .columns import compact, finite_range, joined, sort_rows, whole_runs
from .photons import Detections, Gate, Photons, Tally

_SAMPLE = 2**21
_MOST_LATE, _MOST_MOVED = 8, 0.25  # frames; share of the photons


def _runs(sorted_keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each run of equal keys starts, and its length."""
    starts = np.flatnonzero(np.concatenate([[len(sorted_keys) > 0], sorted_keys[1:] != sorted_keys[:-1]]))
    return starts, np.diff(starts, append=len(sorted_keys))


def _ranks(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each entry of runs of these lengths: its run, and its place in that."""
    run = np.repeat(np.arange(len(lengths)), lengths)
    return run, np.arange(len(run)) - (lengths.cumsum() - lengths)[run]


def as_frames(photons: Detections, span: range, pixels: int, gate: Gate, tally: Tally) -> np.ndarray:
    frames, (frame, pixel, time) = np.full((len(span), pixels), np.nan, np.float32), photons
    frames[frame - span.start, pixel] = gate.relative(
        time if gate.offsets is None else time - gate.offsets[pixel]
    )
    return gate.admit(frames, tally)


class _Hands(NamedTuple):
    """One scan's photons: each pixel that has some, how many, and their times in random order."""

    pixel: np.ndarray
    size: np.ndarray
    phase: np.ndarray  # from 0 to 1: how late in its share of the frames each photon comes
    time: np.ndarray


class Dealt:
    """Each pixel's photons, spread evenly and in random order over as many frames as the busiest has.

    `scans` give pixels and times, sorted by both, and each gets its own run of frames.
    """

    def __init__(self, scans: Iterable[tuple[np.ndarray, np.ndarray]], seed: int) -> None:
        rng, self._scans = np.random.default_rng(seed), []
        for pixel, time in scans:
            shuffled, (starts, counts) = np.empty_like(time), _runs(pixel)
            for part in whole_runs(pixel):
                shuffled[part] = time[part][np.lexsort((rng.random(part.stop - part.start), pixel[part]))]
            phases = rng.random(len(starts), np.float32)
            self._scans.append(_Hands(pixel[starts], counts.astype(np.int32), phases, shuffled))
        self._length = max(int(hands.size.max(initial=0)) for hands in self._scans)
        self.frame_count = self._length * len(self._scans)
        limits.within("the number of frames", self.frame_count, limits.MAX_FRAMES, "read it as histograms")

    def photons(self, start: int, stop: int) -> Detections:
        length, parts = max(self._length, 1), []
        for index in range(start // length, min(-(-max(stop, 1) // length), len(self._scans))):
            hands, first = self._scans[index], index * length
            count, phase = hands.size.astype(np.int64), (hands.phase.astype(float) * length).astype(np.int64)
            # The photon of rank r is in frame (r * length + phase) // count.
            low, high = (
                (-((phase - (end - first) * count) // length)).clip(0, count) for end in (start, stop)
            )
            run, rank = _ranks(high - low)
            rank += low[run]
            frame = first + (rank * length + phase[run]) // count[run]
            time = hands.time[(count.cumsum() - count)[run] + rank]
            parts.append((frame, hands.pixel[run].astype(np.int64), time.astype(np.float64)))
        return Detections(*map(np.concatenate, zip(*parts, strict=True)))


def _delays(pixel: np.ndarray, frame: np.ndarray) -> np.ndarray:
    """By how many frames each photon must move to have one of its own. They are sorted by both."""
    run, rank = _ranks(_runs(pixel)[1])
    # The key rises from one pixel to the next.
    key = frame.astype(np.int64) - rank + run * (int(frame.max()) + len(frame) + 1)
    return np.maximum.accumulate(key) - key


def fits_frames(columns: dict[str, np.ndarray], notes: list[str]) -> bool:
    """Give each photon a frame and pixel of its own, unless some would then fall far behind their time."""
    names = ("pixel", "scan", "time")
    rows = [columns.pop(name) for name in names]
    sort_rows(rows)
    columns |= zip(names, rows, strict=True)
    delays = joined([_delays(rows[0][part], rows[1][part])] for part in whole_runs(rows[0]))[0]
    moved, latest = int(np.count_nonzero(delays)), int(delays.max())
    if latest > _MOST_LATE or moved > _MOST_MOVED * len(delays):
        notes.append("its pixels have several photons in a frame, so took each frame as a histogram")
        return False
    if moved:
        columns["scan"] = np.add(rows[1], delays, dtype=np.uint32, casting="unsafe")
        notes.append(
            f"{moved:,} photons shared a frame and pixel with another, and moved by up to {latest} frames"
        )
    return True


class EventList(Photons):
    """Photons held in memory, at most one to a frame and pixel. It takes over the list of their `columns`:
    frame, pixel and time.
    """

    def __init__(self, columns: list[np.ndarray], shape: tuple[int, int], layout: str) -> None:
        sort_rows(columns)
        self._columns, self.shape, self.layout = columns, shape, layout
        self.frame_count = int(columns[0][-1]) + 1

    def _part(self, rows: slice) -> Detections:
        frame, pixel, time = (column[rows] for column in self._columns)
        return Detections(frame.astype(np.int64), pixel.astype(np.int64), time.astype(np.float64))

    def sample(self) -> Detections:
        photons = self._part(slice(_SAMPLE))
        return Detections(*(field[np.isfinite(photons.time)] for field in photons))

    def time_range(self) -> tuple[float, float]:
        return finite_range(self._columns[2])

    def reverse(self, last: float) -> None:
        self._columns[2] = compact(last - self._columns[2].astype(np.float64))

    def reorder(self, order: np.ndarray) -> None:
        self._columns[1] = np.argsort(order).astype(np.int32)[self._columns[1]]

    def frames(self, start: int, stop: int, gate: Gate, tally: Tally) -> np.ndarray:
        frame = self._columns[0]
        # Searched in the column's own type, or all of it would be converted for every call.
        first, last = (
            np.searchsorted(frame, frame.dtype.type(end)) if end < self.frame_count else len(frame)
            for end in (start, stop)
        )
        return as_frames(
            self._part(slice(first, last)), range(start, stop), self.shape[0] * self.shape[1], gate, tally
        )
