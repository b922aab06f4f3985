"""The fused twin of `filters.o3dsp.step.step`: many frames of the paper's filter in one call.

There is one kernel. Options arrive as tuples and optional arrays, so numba builds a version for
each combination in use and the plain case pays for none of the others.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..simd import (
    LANES,
    Vector,
    any_lane,
    full,
    half_to_the,
    inlined,
    kernel,
    load,
    load_within,
    maximum,
    minimum,
    repeat_edges,
    spread,
    store,
    store_row,
    where,
)
from ..tiling import Arrays, Tile, may_share, rows_needed, run_tiled, with_workspace

_HALF_LOG2_E = 0.5 * math.log2(math.e)
_FARTHEST = 60.0  # 2^-60 is far below any background, far above the denormals that stall a CPU
_RING = 8  # staged rows; the widest neighbourhood spans five


class Plan(NamedTuple):
    """The layer's settings for one image size, as flat arrays. Times are multiplied by `scale`."""

    scalars: np.ndarray  # scale, period, walk variance, signal rate, floor of w-bar, newcomer weight
    weights: np.ndarray  # one per neighbour
    offsets: tuple[tuple[int, int], ...]  # (row, column) of each neighbour, the pixel itself first
    pulse: np.ndarray  # (components, 3): weight, offset, variance
    components: tuple[int, ...]  # only its length matters: it unrolls the pulse loop
    pixel_pulse: np.ndarray | None  # (H, components, 3, W), in place of `pulse`
    border: np.ndarray  # (H, W): weight of the wide component
    newcomer: bool | None  # None compiles the newcomer component out
    blur: np.ndarray  # taps from the centre outward
    blur_taps: tuple[int, ...]  # only its length matters

    def advance(self, frames: np.ndarray, span: range, state: Arrays) -> Arrays:
        """Filter `frames[:, span]` (B, N, H, W) from `state`, three flat arrays of B * H * W."""
        reach = None if self.newcomer else self.offsets[-1][0] + len(self.blur_taps) - 1
        return run_tiled(_advance, frames, span, state, self, reach)

    def for_one_frame(self, batch: int, height: int, width: int) -> Callable[[np.ndarray, Arrays], Arrays]:
        """`advance` for frames (batch, 1, height, width), with all that can be settled beforehand."""
        size, dtype = batch * height * width, self.scalars.dtype
        if may_share(size):
            return lambda frames, state: self.advance(frames, range(1), state)
        rest = ((0, batch, 0, 1, 0, height, 0), *self)

        def advance(frames: np.ndarray, state: Arrays) -> Arrays:
            after = np.empty(size, dtype), np.empty(size, dtype), np.empty(size, dtype)
            with_workspace(_advance, dtype, frames, state, after, *rest)
            return after

        return advance


@inlined
def _against_pulse(variance: Vector, jitter: Vector) -> tuple[Vector, Vector]:
    """A Gaussian meeting a pulse component: its inverse width and the variance it keeps.

    Both carry constant factors that spare `_add_hit` a multiply; `_in_time` takes them out.
    """
    precision = _HALF_LOG2_E / (variance + jitter)
    return math.sqrt(precision), variance * precision * (_HALF_LOG2_E / jitter)


@inlined
def _add_hit(sums: Any, weight: Vector, residual: Vector, sharpness: Vector, kept: Vector) -> Any:
    """Add one signal component's weight and its moments about the photon.

    The background branch is summed about the pixel's own mean instead. Each origin lies close to
    what carries weight in its branch, so float32 loses nothing.
    """
    score = residual * sharpness
    density = half_to_the(minimum(score * score, _FARTHEST)) * (sharpness * weight)
    lag = score * sharpness
    return sums[0] + density, sums[1] + density * lag, sums[2] + density * (lag * lag + kept)


@inlined
def _in_time(total: Any, sums: Any, share: Vector, delay: Vector, jitter: Vector) -> Any:
    """Add one pulse component's sums as times, moving their origin from its centre to the photon."""
    unit = jitter * (1 / _HALF_LOG2_E)
    centred = sums[1] * unit
    first = centred + delay * sums[0]
    second = sums[2] * (unit * unit) + delay * (centred + first)
    return total[0] + share * sums[0], total[1] + share * first, total[2] + share * second


@inlined
def _blur_row(
    work: np.ndarray, source: int, target: int, width: int, step: int, blur: Any, taps: Any
) -> None:
    for j in range(0, width, LANES):
        total = load(work, source + j) * spread(blur, 0)
        for k in range(1, len(taps)):
            total += (load(work, source + j - k * step) + load(work, source + j + k * step)) * spread(blur, k)
        store(work, target + j, total)


@inlined
def _blur(
    work: np.ndarray, image: int, spare: int, rows: int, stride: int, width: int, blur: Any, taps: Any
) -> None:
    for i in range(1 - len(taps), rows + len(taps) - 1):
        _blur_row(work, image + min(max(i, 0), rows - 1) * stride, spare + i * stride, width, 1, blur, taps)
    for i in range(rows):
        _blur_row(work, spare + i * stride, image + i * stride, width, stride, blur, taps)


@inlined
def _scene_moments(work: np.ndarray, means: int, variances: int, rows: int, stride: int, width: int) -> Any:
    first, second = 0.0, 0.0
    for i in range(rows):
        for j in range(width):
            gap = np.float64(work[means + i * stride + j]) - work[means]
            first += gap
            second += gap * gap + work[variances + i * stride + j]
    first, second = first / (rows * width), second / (rows * width)
    return full(work, work[means] + first), full(work, second - first * first)


@kernel
def _advance(
    work: np.ndarray,
    frames: np.ndarray,
    before: tuple[np.ndarray, ...],
    after: tuple[np.ndarray, ...],
    tile: Tile,
    scalars: np.ndarray,
    weights: np.ndarray,
    offsets: tuple[tuple[int, int], ...],
    pulse: np.ndarray,
    components: tuple[int, ...],
    pixel_pulse: np.ndarray | None,
    border: np.ndarray,
    newcomer: bool | None,
    blur: np.ndarray,
    blur_taps: tuple[int, ...],
) -> int:
    """The state is updated in place, row by row. A ring holds the priors of the rows nearby.

    Each row takes three short loops (stage, sum, finish), not one long one, so that the CPU can
    overlap the chains of consecutive vectors.
    """
    _, count, height, width = frames.shape
    first_sequence, last_sequence, first_frame, last_frame, keep_top, keep_bottom, _ = tile
    origin, band = rows_needed(tile, first_frame, height)
    near, radius = 0, len(blur_taps) - 1
    for offset in offsets:
        near = max(near, offset[0])
    pad = max(1, -(-radius // LANES)) * LANES
    stride = -(-width // LANES) * LANES + 2 * pad
    plane = band * stride
    staged = (2 + 2 * len(components)) * stride  # mean, variance, then `_against_pulse` per component
    spare = pad + 3 * plane + radius * stride
    ring = spare + plane + radius * stride
    sums_at = ring + _RING * staged
    if work.size < sums_at + 6 * stride:
        return sums_at + 6 * stride
    sources = np.empty(len(offsets), np.int64)

    scale, period, walk = spread(scalars, 0), spread(scalars, 1), spread(scalars, 2)
    rate, floor, zero = spread(scalars, 3), spread(scalars, 4), full(work, 0.0)
    nothing = full(work, -0.0)  # unlike +0, adding it folds away
    odds = period * (1 / math.sqrt(2 * math.pi * _HALF_LOG2_E))
    wide_variance = period * period * (1 / 36) + walk

    for b in range(first_sequence, last_sequence):
        for field, unit in ((0, scale), (1, scale * scale), (2, zero + 1.0)):
            for i in range(band):
                for j in range(0, width, LANES):
                    value = load_within(before[field], (b * height + origin + i) * width + j)
                    store(work, pad + field * plane + i * stride + j, value * unit)

        for n in range(first_frame, last_frame):
            top, rows = rows_needed(tile, n, height)
            means = pad + (top - origin) * stride
            variances, signal = means + plane, means + 2 * plane
            if newcomer is not None:
                scene_mean, scene_variance = _scene_moments(work, means, variances, rows, stride, width)
                scene_variance += walk
            for i in range(-near, rows):
                if i + near < rows:
                    source, target = (i + near) * stride, ring + (i + near) % _RING * staged
                    for j in range(0, width, LANES):
                        variance = load(work, variances + source + j) + walk
                        store(work, target + j, load(work, means + source + j))
                        store(work, target + stride + j, variance)
                        for k in range(len(components) if pixel_pulse is None else 0):
                            sharpness, kept = _against_pulse(variance, spread(pulse, 3 * k + 2))
                            store(work, target + (2 + 2 * k) * stride + j, sharpness)
                            store(work, target + (3 + 2 * k) * stride + j, kept)
                    for k in range(2 + 2 * len(components)):
                        repeat_edges(work, target + k * stride, width, LANES)
                if i < 0:
                    continue

                for m in range(len(offsets)):
                    sources[m] = (
                        ring + min(max(i + offsets[m][0], 0), rows - 1) % _RING * staged + offsets[m][1]
                    )
                row, pixel_row = i * stride, (top + i) * width
                frame_row = (b * count + n) * height * width + pixel_row
                for j in range(0, width, LANES):
                    photon = load_within(frames, frame_row + j) * scale
                    store(work, sums_at + j, photon)
                    photon = minimum(maximum(photon, 0.0), period)
                    outside = load(border, pixel_row + j)
                    total = (nothing, nothing, nothing)
                    for k in range(len(components)):
                        if pixel_pulse is None:
                            share, delay = spread(pulse, 3 * k), spread(pulse, 3 * k + 1)
                            jitter = spread(pulse, 3 * k + 2)
                        else:
                            at = 3 * (pixel_row * len(components) + k * width) + j
                            share, delay = load(pixel_pulse, at), load(pixel_pulse, at + width)
                            jitter = load(pixel_pulse, at + 2 * width)
                        time, sums = photon - delay, (nothing, nothing, nothing)
                        for m in range(len(offsets)):
                            at = sources[m] + j
                            if pixel_pulse is None:
                                sharpness = load(work, at + (2 + 2 * k) * stride)
                                kept = load(work, at + (3 + 2 * k) * stride)
                            else:
                                sharpness, kept = _against_pulse(load(work, at + stride), jitter)
                            sums = _add_hit(sums, spread(weights, m), time - load(work, at), sharpness, kept)
                        if newcomer is not None:
                            sharpness, kept = _against_pulse(scene_variance, jitter)
                            sums = _add_hit(sums, spread(scalars, 5), time - scene_mean, sharpness, kept)
                        if any_lane(outside > 0.0):
                            sharpness, kept = _against_pulse(wide_variance, jitter)
                            sums = _add_hit(sums, outside, time - load(work, sources[0] + j), sharpness, kept)
                        total = _in_time(total, sums, share, delay, jitter)
                    for k in range(3):
                        store(work, sums_at + (k + 1) * stride + j, total[k])

                for j in range(0, width, LANES):
                    own, outside = load(work, sources[0] + j), load(border, pixel_row + j)
                    miss_first = nothing
                    miss_second = spread(weights, 0) * load(work, sources[0] + stride + j)
                    for m in range(1, len(offsets)):
                        gap = load(work, sources[m] + j) - own
                        miss_first += spread(weights, m) * gap
                        miss_second += spread(weights, m) * (gap * gap + load(work, sources[m] + stride + j))
                    if newcomer is not None:
                        gap = scene_mean - own
                        miss_first += spread(scalars, 5) * gap
                        miss_second += spread(scalars, 5) * (gap * gap + scene_variance)

                    photon = load(work, sums_at + j)
                    seen = (photon >= 0.0) & (photon < period)
                    jump = where(seen, photon - own, 0.0)
                    prob = minimum(maximum(load(work, signal + row + j), floor), 1.0 - floor)
                    live = where(seen, prob, 0.0)
                    hit_scale, miss_scale = live * odds, (1.0 - live) * (outside + 1.0)
                    hit = hit_scale * load(work, sums_at + stride + j)
                    normaliser = 1.0 / (hit + miss_scale)
                    hit, miss = hit * normaliser, miss_scale * normaliser
                    hit_first = hit_scale * load(work, sums_at + 2 * stride + j) * normaliser
                    miss_first = miss_scale * miss_first * normaliser
                    second = hit_scale * load(work, sums_at + 3 * stride + j) + miss_scale * miss_second
                    shift = miss_first - hit_first
                    between = jump * (hit * miss) - 2.0 * (miss * hit_first + hit * miss_first)
                    variance = second * normaliser - shift * shift + jump * between
                    store(work, means + row + j, own + (hit * jump + shift))
                    store(work, variances + row + j, minimum(maximum(variance, 0.0), period * period))
                    store(work, signal + row + j, prob + rate * where(seen, hit - prob, 0.0))
                repeat_edges(work, signal + row, width, pad)

            if len(blur_taps) > 1:
                _blur(work, signal, spare, rows, stride, width, blur, blur_taps)

        back = 1 / scalars[0]
        for field, factor in ((0, back), (1, back * back), (2, back / back)):
            for i in range(keep_top, keep_bottom):
                source = pad + field * plane + (i - origin) * stride
                store_row(after[field], (b * height + i) * width, work, source, width, factor)
    return 0
