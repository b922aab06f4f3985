"""The light that returns to pixels which have an area, as several rays in each."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch

from ..filters.pulse import Pulse
from ..kernels.compiling import kernel

_STEP = 0.02  # pulse widths between the entries of a pulse's table
_NARROWEST = 0.2  # pulse widths: a span that is no different from none


class Rays(NamedTuple):
    """Each is (steps, H, W, rays), in pulse widths. A ray's photons are spread evenly over its `span`."""

    tof: np.ndarray  # +inf where it meets nothing
    returns: np.ndarray  # photons a frame
    span: np.ndarray
    solid: np.ndarray  # which one it meets, or -1 for none and for a bounce

    def drawn(self, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The time of flight of one photon for each of the `rows`, which count through (steps, H, W)."""
        tof, returns, span = (x.reshape(-1, x.shape[-1]) for x in self[:3])
        passed = returns.cumsum(1)[rows]
        ray = (passed[:, :-1] <= rng.random((len(rows), 1)) * passed[:, -1:]).sum(1)
        return tof[rows, ray] + span[rows, ray] * (rng.random(len(rows)) - 0.5)

    def add_to(self, counts: np.ndarray, period: float, pulse: Pulse) -> None:
        """Adds the photons of a frame, as the mean over the steps, to `counts` (H x W, bins)."""
        tof, returns, span = (x.reshape(len(x), len(counts), -1) for x in self[:3])
        _spread(counts, tof, returns / len(tof), span, period / counts.shape[1], *_integrated(pulse))


@lru_cache(4)
def _integrated(pulse: Pulse) -> tuple[np.ndarray, float]:
    """The pulse's density integrated twice, and the delay at which that table starts."""
    start, stop = float((pulse.offsets - 5 * pulse.stds).min()), float((pulse.offsets + 5 * pulse.stds).max())
    density = pulse.density(torch.arange(start, stop, _STEP, dtype=torch.float64)).numpy()
    return np.concatenate([[0], (density.cumsum() / density.sum()).cumsum() * _STEP]), start


@kernel
def _spread(counts: Any, tof: Any, returns: Any, span: Any, width: float, table: Any, start: float) -> None:
    last = len(table) - 1

    def twice(delay: float) -> float:
        place = max((delay - start) / _STEP, 0.0)
        low = min(int(place), last - 1)
        return table[low] + (place - low) * (table[low + 1] - table[low])

    for ray in np.ndindex(tof.shape):
        if returns[ray] > 0 and math.isfinite(tof[ray]):
            half, before = max(span[ray], _NARROWEST) / 2, 0.0
            first = max(int((tof[ray] - half + start) / width), 0)
            stop = min(int((tof[ray] + half + start + last * _STEP) / width) + 1, counts.shape[1])
            for edge in range(first, stop + 1):
                delay = edge * width - tof[ray]
                arrived = (twice(delay + half) - twice(delay - half)) / (2 * half)
                if edge > first:
                    counts[ray[1], edge - 1] += returns[ray] * max(arrived - before, 0.0)
                before = arrived
