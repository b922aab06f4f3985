"""Positions in histograms, and moving their counts, to a fraction of a bin."""

import numpy as np
from scipy import ndimage


def resampled(counts: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The counts (P, bins) between `edges`, (K,) or (P, K), where bin k spans k to k + 1.

    A monotone cubic through the running total keeps the photons, and blurs far less than sharing them
    between two bins would. Beyond the ends, the outermost bins go on.
    """
    counts = counts.astype(np.float64)
    edges = np.broadcast_to(edges, (len(counts), edges.shape[-1]))
    padded = np.pad(counts, ((0, 0), (1, 1)), "edge")
    left, right = padded[:, :-1], padded[:, 1:]
    slopes = 2 * left * right / np.maximum(left + right, 1e-300)
    index = np.floor(edges).clip(0, counts.shape[1] - 1).astype(np.intp)
    t = (edges - index).clip(0, 1)
    before, own, first, last = (
        np.take_along_axis(x, index, 1) for x in (counts.cumsum(1) - counts, counts, slopes, slopes[:, 1:])
    )
    inside = own * t * t * (3 - 2 * t) + t * (1 - t) * (first * (1 - t) - last * t)
    return np.diff(before + inside + own * (edges - index - t)).clip(0)


def advanced(counts: np.ndarray, delay: np.ndarray | float, gain: np.ndarray | float = 0.0) -> np.ndarray:
    """Histograms (P, bins) made earlier by `delay` bins, and by `gain` times each bin's time."""
    edges = np.arange(counts.shape[1] + 1) * (1 + np.reshape(gain, (-1, 1)))
    return resampled(counts, edges + np.reshape(delay, (-1, 1)))


def peak_positions(counts: np.ndarray, blur: float = 0.0) -> np.ndarray:
    """Where each histogram (..., bins) peaks, as an index: the top of a Gaussian through three bins."""
    values = counts.astype(np.float64)
    values = ndimage.gaussian_filter1d(values, blur, mode="nearest") if blur else values
    values -= np.median(values, -1, keepdims=True)
    top = values.argmax(-1)[..., None].clip(1, values.shape[-1] - 2)
    least = 1e-3 * values.max(-1, keepdims=True) + 1e-300
    a, b, c = (np.log(np.maximum(np.take_along_axis(values, top + k, -1), least)) for k in (-1, 0, 1))
    return (top + (0.5 * (c - a) / np.maximum(2 * b - a - c, 1e-12)).clip(-1, 1))[..., 0]
