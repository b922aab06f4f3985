"""Turns histograms that were normalised, or had their background taken off, back into photons.

The filters weigh evidence by Poisson noise, so what matters is how much of a value is one photon.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

_FLOOR_PHOTONS = 25.0  # to put under a histogram whose own floor cannot be told
_CLIPPED_VARIANCE = 0.34  # what is left of a Gaussian's when its lower half is set to zero
_MOST_PHOTONS = 1e6  # of a pixel, where the values show no noise at all
_LEAST_USES = 4  # of each of the lowest values, for them to be a lattice
_OFF_LATTICE = 0.02  # of a step
_MOST_DISTINCT = 0.6  # share of a pixel's values, for them to be a lattice
_ON_LATTICE = 0.8  # share of the pixels, for each to get its own step
_CLIPPED_ZEROS = (0.35, 0.7)  # share of a clipped floor's bins
_CLIPPED_DISPERSION = 2.5  # of Poisson's
_PLAIN_UNIT = 3.0  # a photon whose value is within this factor of 1 was not scaled


class Counted(NamedTuple):
    counts: Any  # (pixels, bins), dense or sparse
    unit: np.ndarray  # (pixels,): the value of one photon


def common_step(values: Any) -> float | None:
    """The one factor, other than 1, by which all counts were multiplied. They may then have been rounded."""
    flat = np.append(values.data, 0) if sparse.issparse(values) else values.ravel()
    distinct, uses = np.unique(flat[:: 2 * (len(flat) // 2**21) + 1], return_counts=True)
    lowest = distinct[:12].astype(np.float64)
    # Bright counts in a few zones lie apart too, but do not recur.
    if len(lowest) < 4 or uses[:12].mean() < _LEAST_USES or lowest[0] < 0 or not np.isfinite(lowest).all():
        return None
    gaps, whole = np.diff(lowest), (lowest == np.rint(lowest)).all()
    multiples = np.rint(gaps / gaps.min())
    step = float(gaps.sum() / multiples.sum())
    slack = 1.0 if whole and step > 3 else 0.01 * step
    fits = abs(gaps - multiples * step).max() <= slack and (multiples[:3] == 1).all()
    from_zero = abs(lowest[0] / step - np.rint(lowest[0] / step)) < 0.2 or step > 3
    return step if fits and from_zero and abs(step - 1) > _OFF_LATTICE else None


def _lattice(values: np.ndarray) -> np.ndarray:
    """The step of which each pixel's values are whole multiples apart; NaN where there is none."""
    gaps = np.diff(np.sort(values, -1), axis=-1)
    real = gaps > 1e-5 * np.ptp(values, axis=-1, keepdims=True)
    # Subtracting a floor and clipping at zero leaves one gap, the lowest, that is no multiple.
    clipped = (values.min(-1) == 0) & (real.sum(-1) > 3)
    real[np.flatnonzero(clipped), real[clipped].argmax(-1)] = False
    with np.errstate(invalid="ignore"):
        step = np.where(real, gaps, np.inf).min(-1, keepdims=True)
        misfit = np.where(real, abs(gaps / step - np.rint(gaps / step)), 0).max(-1)
    repeats = real.sum(-1) < _MOST_DISTINCT * values.shape[-1]
    return np.where((misfit < _OFF_LATTICE) & repeats & real.any(-1), step[:, 0], np.nan)


def _floor(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's mean and variance away from its peaks, and from any padding at its ends."""
    filled = np.flatnonzero(values.any(0))
    values = values[:, filled[0] : filled[-1] + 1] if len(filled) > 8 else values
    level = (values[:, 2:] + values[:, 1:-1] + values[:, :-2]) / 3
    bends = np.diff(values, 2, axis=-1) ** 2 / 6
    low, high = np.quantile(level, (0.1, 0.7), axis=-1, keepdims=True)
    calm = level <= high + (high - low)
    return np.mean(level, -1, where=calm), np.mean(bends, -1, where=calm)


def _is_clipped(values: np.ndarray) -> bool:
    """Whether about half of a floor is zero, and the rest far noisier than photons that few would be."""
    some = values[:: len(values) // 512 + 1].astype(np.float64)
    some = some[some.any(-1)][:, some.any(0)]
    if some.shape[-1] < 64 or not _CLIPPED_ZEROS[0] < np.mean(some == 0) < _CLIPPED_ZEROS[1]:
        return False
    mean, variance = _floor(some)
    return bool(np.median(mean) > 0.5 and np.median(variance - _CLIPPED_DISPERSION * mean) > 0)


def lost_scale(values: Any) -> str | None:
    """What was done to (pixels, bins) histograms, if they are not plain counts."""
    if values.dtype.kind == "b" or values.shape[-1] < 8:
        return None
    if common_step(values) is not None:
        return "are scaled"
    if sparse.issparse(values) or not np.isfinite(values).all() or not values.any():
        return None
    if values.min() < 0 or _is_clipped(values):
        return "have had their background taken off"
    if values.dtype.kind == "u":
        return None
    totals = values.sum(-1, dtype=np.float64)
    lit = totals[totals > 0]
    if (values == np.rint(values)).all():
        return None
    if np.allclose(lit, lit[0], 1e-3) or np.allclose(values.max(-1)[totals > 0], 1):
        return "are normalised"
    if np.allclose(lit, np.rint(lit).clip(1), 0, 1e-3):
        return None  # resampled, with each pixel's photons kept
    unit = np.median(counted(values).unit)
    return "are scaled" if values.max() <= 1 or not 1 / _PLAIN_UNIT < unit < _PLAIN_UNIT else None


def counted(values: Any) -> Counted:
    if (common := common_step(values)) is not None:
        whole = (values / common).astype(np.float32)
        return Counted(
            whole.rint() if sparse.issparse(whole) else np.rint(whole), np.full(values.shape[0], common)
        )
    values = (values.toarray() if sparse.issparse(values) else values).astype(np.float64)
    (mean, variance), step, subtracted = _floor(values), _lattice(values), values.min() < 0
    if not subtracted and _is_clipped(values):
        variance, subtracted = variance / _CLIPPED_VARIANCE, True
    if subtracted:
        guess = np.sqrt(variance / _FLOOR_PHOTONS)
    else:
        # A Poisson floor's variance is its mean. One scale for all is steadier, unless each has its own.
        totals = values.sum(-1)
        own = np.allclose(totals[totals > 0], totals.max(), 1e-3) or np.allclose(
            values.max(-1)[totals > 0], values.max()
        )
        guess = (
            variance / np.maximum(mean, 1e-300)
            if own
            else np.full_like(mean, variance.sum() / max(mean.sum(), 1e-300))
        )
    unit = step if np.isfinite(step).mean() > _ON_LATTICE else np.full_like(step, np.nan)
    unit = np.where(np.isfinite(unit), unit, np.maximum(guess, abs(values).sum(-1) / _MOST_PHOTONS))
    unit = np.where(unit > 0, unit, 1.0)
    counts = values / unit[:, None]
    if subtracted:
        least = np.where(np.isfinite(step), -counts.min(-1), 0)
        counts += np.maximum(variance / unit**2 - mean / unit, least)[:, None]
    return Counted(counts.clip(0).astype(np.float32), unit)
