"""Recordings whose photons have no order within a scan: histogram cubes, and lists of photons.

They are read as one histogram a scan. Frames of single detections are dealt only if they are asked for.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .. import limits
from ..errors import InputError
from .columns import compact, finite_range, slabs, sort_rows, whole_runs
from .events import Dealt, as_frames
from .photons import Detections, Gate, Photons, Tally

_SAMPLE = 2**20  # photons to calibrate on,
_SAMPLE_PER_PIXEL = 2000  # of which a pixel gives about so many at most,
_SAMPLE_SCANS = 12  # from so many scans, or more of dim lists
_SLAB = 2**21
_IF_TIMES = "if these are times, set data.kind=frames"


class Hits(NamedTuple):
    """A scan as a list: `photons`, which may be fractional, at each pixel and time, sorted by both."""

    pixel: np.ndarray
    time: np.ndarray  # of any real type
    photons: np.ndarray

    def part(self, rows: slice) -> "Hits":
        return Hits(*(field[rows] for field in self))


Scan = Hits | np.ndarray  # an array is (pixels, bins), and its times are the bins' indices


def _checked(counts: np.ndarray) -> np.ndarray:
    if not counts.min(initial=0) >= 0:
        raise InputError(f"histogram counts must be finite and not negative; {_IF_TIMES}")
    limits.within("the count of one bin", counts.max(initial=0), limits.MAX_COUNT, _IF_TIMES)
    return counts


def hits_of(scan: Any) -> Hits:
    """From a dense or sparse (pixels, bins) histogram, in order of pixel and bin."""
    if isinstance(scan, Hits):
        return scan
    counts = sparse.csr_array(scan, dtype=np.float64)
    counts.sum_duplicates()
    pixel = np.repeat(np.arange(counts.shape[0], dtype=np.int32), np.diff(counts.indptr))
    return Hits(pixel, counts.indices, _checked(counts.data))


def _sorted(hits: Hits) -> Hits:
    order = np.lexsort((hits.time, hits.pixel))
    return Hits(*(field[order] for field in hits))


def _total(scan: Scan) -> float:
    return float((scan.photons if isinstance(scan, Hits) else scan).sum(dtype=np.float64))


def _whole(hits: Hits, rng: np.random.Generator) -> np.ndarray:
    """The counts as whole numbers.

    Fractions are rounded along each pixel's running total from a random start. That is unbiased in
    every bin, and exact for a pixel whose counts sum to a whole number.
    """
    total = np.concatenate([[0], hits.photons.cumsum(dtype=float)])
    pixels = int(hits.pixel.max(initial=0)) + 1
    start = rng.uniform(1e-4, 1 - 1e-4, pixels) - total[np.searchsorted(hits.pixel, np.arange(pixels))]
    offset = start[hits.pixel]
    return (np.floor(total[1:] + offset) - np.floor(total[:-1] + offset)).astype(np.int64)


def _in_slabs(scan: Scan) -> Iterator[Hits]:
    if isinstance(scan, Hits):
        yield from map(scan.part, whole_runs(scan.pixel))
        return
    step = max(1, _SLAB // scan.shape[1])
    for first in range(0, len(scan), step):
        hits = hits_of(scan[first : first + step])
        yield hits._replace(pixel=hits.pixel + first)


def _thinned(scan: Scan, share: float, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Pixel and time of a random `share` of the photons."""
    if share == 1 and isinstance(scan, Hits) and (scan.photons == 1).all():
        return scan.pixel, scan.time
    pixels, times = [np.zeros(0, np.int32)], [np.zeros(0, np.uint8)]
    for hits in _in_slabs(scan):
        kept = _whole(hits, rng) if share == 1 else rng.binomial(_whole(hits, rng), share)
        pixels.append(np.repeat(hits.pixel, kept))
        times.append(np.repeat(compact(hits.time), kept))
    return np.concatenate(pixels), np.concatenate(times)


def check_bins(bins: int) -> None:
    limits.within("the number of bins", bins, limits.MAX_BINS, "check data.axes, or crop the histograms")


class Scans(Photons):
    """`read(n)` gives scan n. `bins` is the length of a cube's histograms, and None for lists."""

    def __init__(
        self,
        read: Callable[[int], Any],
        count: int,
        shape: tuple[int, int],
        bins: int | None,
        layout: str,
        seed: int,
    ) -> None:
        if bins is not None:
            check_bins(bins)
            self.known_gate = (0, bins - 1)
        self._read, self._seed, self._pixels = read, seed, shape[0] * shape[1]
        self.scan = lru_cache(1)(self._scan)
        self.scan_count = count
        self.shape = shape
        self.bins = bins
        self.layout = layout
        self.still = count == 1
        # A photon's value in the file, by scan and pixel.
        self.units: Callable[[int], np.ndarray] | None = None
        # Photons, by reason, from each scan that has been read.
        self.removed: dict[int, dict[str, float]] = {}

    def change(self, change: Callable[[int, Any], Any], order: np.ndarray | None = None) -> None:
        """Read scan n as `change(n, scan)`. `order` is as in `reorder`, if that moves its pixels."""
        read, units = self._read, self.units
        self._read = lambda index: change(index, read(index))
        if units is not None and order is not None:
            self.units = lambda index: units(index)[order]
        self.scan.cache_clear()
        for derived in ("_sample", "_dealt"):
            vars(self).pop(derived, None)

    def reverse(self, last: float) -> None:
        self.bins = self.bins if self.bins == last + 1 else None  # or its times are indices no more

        def backwards(_: int, scan: Any) -> Any:
            if self.bins:
                return (scan if isinstance(scan, np.ndarray) else sparse.csr_array(scan))[:, ::-1]
            hits = hits_of(scan)
            return _sorted(hits._replace(time=compact(last - hits.time.astype(np.float64))))

        self.change(backwards)

    def reorder(self, order: np.ndarray) -> None:
        def moved(_: int, scan: Any) -> Hits:
            hits = hits_of(scan)
            return _sorted(hits._replace(pixel=np.argsort(order).astype(np.int32)[hits.pixel]))

        self.change(moved, order)

    def _scan(self, index: int) -> Scan:
        scan = self._read(index)
        return _checked(scan) if isinstance(scan, np.ndarray) else hits_of(scan)

    def stored(self, index: int) -> Any:
        """A cube's scan as it is stored: (pixels, bins), as an array or a sparse matrix."""
        return self._read(index)

    def total(self) -> float:
        return sum(_total(self.scan(index)) for index in range(self.scan_count))

    @cached_property
    def _dealt(self) -> Dealt:
        remedy = "read it as histograms, as o3dsp run and Recording.histograms do"
        limits.within("the number of photons to deal into frames", self.total(), limits.MAX_PHOTONS, remedy)
        rng = np.random.default_rng(self._seed)
        return Dealt((_thinned(self.scan(index), 1, rng) for index in range(self.scan_count)), self._seed)

    @property
    def frame_count(self) -> int:  # type: ignore[override]
        return self._dealt.frame_count

    def _count_removed(self, index: int, tally: Tally) -> None:
        for reason, count in self.removed.get(index, {}).items():
            tally.drop(reason, round(count))

    def frames(self, start: int, stop: int, gate: Gate, tally: Tally) -> np.ndarray:
        photons = self._dealt.photons(start, stop)
        for index in () if start else self.removed:
            self._count_removed(index, tally)
        return as_frames(photons, range(start, stop), self._pixels, gate, tally)

    @cached_property
    def _sample(self) -> Detections:
        """From a seed of its own, so that no result depends on the user's."""
        count = (
            _SAMPLE_SCANS
            if self.bins
            else int(np.clip(_SAMPLE / 8 / (_total(self.scan(0)) + 1), _SAMPLE_SCANS, 512))
        )
        chosen = np.unique(np.linspace(0, self.scan_count - 1, count).round().astype(int))
        budget, rng = min(_SAMPLE / len(chosen), _SAMPLE_PER_PIXEL * self._pixels), np.random.default_rng(0)
        scans = map(self.scan, chosen.tolist())
        dealt = Dealt((_thinned(scan, min(1, budget / max(_total(scan), 1)), rng) for scan in scans), 0)
        photons = dealt.photons(0, dealt.frame_count)
        return Detections(*(field[np.isfinite(photons.time)] for field in photons))

    def sample(self) -> Detections:
        return self._sample

    def time_range(self) -> tuple[float, float]:
        lows, highs = zip(
            *(finite_range(hits_of(self.scan(n)).time) for n in range(self.scan_count)), strict=True
        )
        return min(lows), max(highs)

    def histogram(self, index: int, gate: Gate, bins: int, tally: Tally) -> np.ndarray:
        """float32 (pixels, bins) over the gate. The time t lies at `t - gate.first + gate.half_step`."""
        scan, first = self.scan(index), int(gate.first)
        if (
            isinstance(scan, Hits)
            or gate.offsets is not None
            or not (0 <= first == gate.first and bins == gate.period <= scan.shape[1] - first)
        ):
            counts = _binned(scan, gate, self._pixels, bins)
        else:
            counts = scan[:, first : first + bins].astype(np.float32)
        self._count_removed(index, tally)
        tally.drop(
            "outside the gate",
            round(_total(scan) - _total(counts)) if _total(counts) < (1 - 1e-7) * _total(scan) else 0,
        )
        if gate.mask is not None:
            tally.drop("in masked pixels", round(_total(counts[gate.mask])))
            counts[gate.mask] = 0
        tally.kept += round(_total(counts))
        return counts


def _binned(scan: Scan, gate: Gate, pixels: int, bins: int) -> np.ndarray:
    counts = np.zeros(pixels * bins, np.float32)
    # A tick of the timer is shared between the bins that it overlaps, or the bins would beat with the ticks.
    reach = max(min(gate.half_step * bins / gate.period, 0.5), 1e-9)
    for hits in _in_slabs(scan):
        time = hits.time.astype(np.float64) - (0 if gate.offsets is None else gate.offsets[hits.pixel])
        inside = (gate.first <= time) & (time <= gate.last)
        position = (time[inside] - gate.first + gate.half_step) * (bins / gate.period)
        row = hits.pixel[inside].astype(np.int64) * bins
        count = hits.photons[inside]
        low = np.floor(position - reach)
        later = np.clip((position + reach - low - 1) / (2 * reach), 0, 1)
        for cell, share in ((low, 1 - later), (low + 1, later)):
            np.add.at(counts, row + cell.clip(0, bins - 1).astype(int), (count * share).astype(np.float32))
    return counts.reshape(pixels, bins)


def from_cubes(read: Callable[[int], Any], count: int, shape: tuple[int, int], bins: int, seed: int) -> Scans:
    """From dense or sparse (pixels, bins) histograms, one for each moment."""
    layout = f"{'a histogram cube' if count == 1 else f'{count} histogram cubes'} of {bins} bins"
    return Scans(read, count, shape, bins, layout, seed)


def single_photons(pixel: np.ndarray, time: np.ndarray) -> Hits:
    return Hits(pixel, time, np.broadcast_to(np.uint8(1), len(time)))


def from_lists(columns: dict[str, np.ndarray], shape: tuple[int, int], layout: str, seed: int) -> Scans:
    """From photons in any order. It takes over the `columns` pixel and time, and if they are there, count
    and scan (0, 1, ...).
    """
    names = [name for name in ("scan", "pixel", "time", "count") if name in columns]
    rows = [columns.pop(name) for name in names]
    sort_rows(rows)
    columns = dict(zip(names, rows, strict=True))
    hits, starts = single_photons(columns["pixel"], columns["time"]), [0]
    hits = hits._replace(photons=columns.get("count", hits.photons))
    if (scan := columns.get("scan")) is not None and len(scan):
        limits.within("the number of histograms", scan[-1], limits.MAX_SCANS, "check the frame column")
        starts = np.searchsorted(scan, np.arange(int(scan[-1]) + 1).astype(scan.dtype)).tolist()
    ends = [*starts[1:], len(hits.time)]
    return Scans(lambda n: hits.part(slice(starts[n], ends[n])), len(starts), shape, None, layout, seed)


def _hits_in(cells: np.ndarray) -> Hits:
    time = np.concatenate([np.ravel(cell) for cell in cells.flat])
    pixel = np.repeat(np.arange(cells.size, dtype=np.int32), [np.size(cell) for cell in cells.flat])
    if any(np.isnan(time[part]).any() for part in slabs(len(time))):
        pixel, time = pixel[~np.isnan(time)], time[~np.isnan(time)]
    for part in whole_runs(pixel):
        time[part] = time[part][np.lexsort((time[part], pixel[part]))]
    return single_photons(pixel, time)


def from_cells(scans: list[np.ndarray], seed: int) -> Scans:
    """From (H, W) object arrays, whose entries are each pixel's photon times."""
    shape, total = limits.image_shape(scans[0].shape), sum(np.size(cell) for x in scans for cell in x.flat)
    limits.within("the number of photons", total, limits.MAX_PHOTONS, "split the recording")
    return Scans(
        list(map(_hits_in, scans)).__getitem__, len(scans), shape, None, "per-pixel photon lists", seed
    )
