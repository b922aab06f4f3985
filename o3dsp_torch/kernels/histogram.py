"""The fused twins of `PooledHistogram`'s two halves: counting photons, and finding the peak."""

import numpy as np

from .simd import LANES, full, kernel, load, load_within, spread, store, store_row, where


@kernel
def accumulate(
    frames: np.ndarray,
    counts: np.ndarray,
    decay: float,
    period: float,
    per_time: float,
) -> None:
    """Add `frames` (B, N, pixels) to `counts` (B, bins, pixels), already decayed."""
    batch, bins, pixels = counts.shape
    slots = np.empty(pixels, np.int32)
    present = np.empty(pixels, np.int32)
    for b in range(batch):
        for n in range(frames.shape[1]):
            weight, frame, found = decay ** (frames.shape[1] - 1 - n), frames[b, n], 0
            if weight < 1e-12:
                continue
            # Packing the photons first leaves no branch for their random pattern to defeat.
            for pixel in range(pixels):
                present[found] = pixel
                found += (frame[pixel] >= 0) & (frame[pixel] < period)
            for k in range(found):
                slots[k] = min(np.int32(frame[present[k]] * per_time), bins - 1)
            for k in range(found):
                counts[b, slots[k], present[k]] += weight


@kernel
def peaks(counts: np.ndarray, pool: np.ndarray, matched: np.ndarray, result: np.ndarray) -> None:
    """Fill `result` (B, 5, H, W) from `counts` (B, bins, H, W) as `filters.histogram.peaks` does."""
    batch, bins, height, width = counts.shape
    radius, lead = len(pool) - 1, len(matched) // 2
    stride = -(-width // LANES) * LANES
    line = np.zeros(stride + 2 * radius + LANES, counts.dtype)
    pooled = np.zeros((bins + len(matched) + 4) * stride, counts.dtype)
    found, flat, zero = np.zeros(5 * stride, counts.dtype), result.reshape(-1), full(line, 0.0)
    for b in range(batch):
        for i in range(height):
            for t in range(bins):
                plane, target = (b * bins + t) * height * width, (t + lead) * stride
                for j in range(0, width, LANES):
                    total = load_within(counts, plane + i * width + j) * spread(pool, 0)
                    for k in range(1, radius + 1):
                        above = load_within(counts, plane + max(i - k, 0) * width + j)
                        below = load_within(counts, plane + min(i + k, height - 1) * width + j)
                        total += (above + below) * spread(pool, k)
                    store(line, radius + j, total)
                for k in range(radius):
                    line[k], line[radius + width + k] = line[radius], line[radius + width - 1]
                for j in range(0, width, LANES):
                    total = load(line, radius + j) * spread(pool, 0)
                    for k in range(1, radius + 1):
                        total += (load(line, radius + j - k) + load(line, radius + j + k)) * spread(pool, k)
                    store(pooled, target + j, total)
            for j in range(0, width, LANES):
                index, left, top, right, mass, previous = zero, zero, zero - 1.0, zero, zero, zero
                rising = zero > zero
                for first in range(0, bins, 4):  # four sums at once hide the latency of each
                    r0, r1, r2, r3 = zero, zero, zero, zero
                    for k in range(len(matched)):
                        at, tap = (first + k) * stride + j, spread(matched, k)
                        r0, r1 = r0 + tap * load(pooled, at), r1 + tap * load(pooled, at + stride)
                        r2 = r2 + tap * load(pooled, at + 2 * stride)
                        r3 = r3 + tap * load(pooled, at + 3 * stride)
                    for t, response in ((first, r0), (first + 1, r1), (first + 2, r2), (first + 3, r3)):
                        if t < bins:
                            right, rising = where(rising, response, right), response > top
                            index = where(rising, t, index)
                            left = where(rising, previous, left)
                            top = where(rising, response, top)
                            mass, previous = mass + load(pooled, (t + lead) * stride + j), response
                for field, value in enumerate((index, left, top, where(rising, 0.0, right), mass)):
                    store(found, field * stride + j, value)
            for field in range(5):
                store_row(flat, ((b * 5 + field) * height + i) * width, found, field * stride, width, 1.0)
