"""Histogram cubes, turned into frames of single detections."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from .. import limits
from ..errors import InputError
from .events import EventList, deal
from .photons import Gate, Tally


def _photons_of(counts: Any, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Pixel and bin of every photon in a sparse (pixels, bins) histogram.

    Fractional counts are rounded along each pixel's running total from a random start. That is
    unbiased in every bin, and exact for a pixel whose counts sum to a whole number.
    """
    counts = sparse.csr_array(counts, dtype=np.float64)
    counts.sum_duplicates()
    if not np.isfinite(counts.data).all() or counts.data.min(initial=0) < 0:
        raise InputError(
            "histogram counts must be finite and not negative; if these are times, set data.kind=frames"
        )
    limits.within(
        "the number of photons",
        counts.data.sum(),
        limits.MAX_PHOTONS,
        "if these are times, set data.kind=frames",
    )
    pixel = np.repeat(np.arange(counts.shape[0]), np.diff(counts.indptr))
    total = np.concatenate([[0], counts.data.cumsum()])
    start = (rng.uniform(1e-4, 1 - 1e-4, counts.shape[0]) - total[counts.indptr[:-1]])[pixel]
    whole = (np.floor(total[1:] + start) - np.floor(total[:-1] + start)).astype(int)
    return np.repeat(pixel, whole), np.repeat(counts.indices, whole).astype(np.float64)


def from_cubes(cubes: Iterable[Any], shape: tuple[int, int], bins: int, seed: int) -> EventList:
    """From (pixels, bins) histograms, one for each moment. A photon's time is its bin's index."""
    limits.within("the number of bins", bins, limits.MAX_BINS, "check data.axes, or crop the histograms")
    rng, parts, total = np.random.default_rng(seed), [], 0
    for cube in cubes:
        parts.append(_photons_of(cube, rng))
        total += len(parts[-1][0])
        limits.within("the number of photons", total, limits.MAX_PHOTONS, "split the recording")
    pixel, time = map(np.concatenate, zip(*parts, strict=True))
    scan = np.repeat(np.arange(len(parts)), [len(part[0]) for part in parts])
    layout = f"{'a histogram cube' if len(parts) == 1 else f'{len(parts)} histogram cubes'} of {bins} bins"
    events = EventList(deal(pixel, time, seed, scan), shape, layout, still=len(parts) == 1)
    events.known_gate = (0, bins - 1)
    return events


def frames_from_histograms(counts: Any, seed: int = 0) -> Tensor:
    """Frames (N, H, W) that hold every photon of a cube (H, W, bins), as bin indices.

    >>> frames_from_histograms([[[0, 2, 1]]]).flatten().sort().values
    tensor([1., 1., 2.])
    """
    counts = np.asarray(counts)
    if counts.ndim != 3:
        raise ValueError(f"counts must have shape (H, W, bins), got {counts.shape}")
    bins = counts.shape[2]
    events = from_cubes(
        [counts.reshape(-1, bins).astype(np.float64)], limits.image_shape(counts.shape[:2]), bins, seed
    )
    frames = events.frames(0, events.frame_count, Gate(0, bins, bins), Tally())
    return torch.from_numpy(frames.reshape(-1, *events.shape))
