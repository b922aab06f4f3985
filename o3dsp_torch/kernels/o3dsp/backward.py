"""The gradient of the paper's step, for one pulse in all pixels and no newcomer component.

The posterior is a mixture, and the step keeps its mean, its variance and the signal's share h. For a
component of posterior weight w, whose mean lies d from the mixture's, the loss changes

- with its mean by w (dL/dmean + 2 d dL/dvariance),
- with its variance by w dL/dvariance, and
- with its log weight by w times its `_merit`.
"""

import math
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
from ..tiling import Arrays
from .step import Plan

_HALF_LOG2_E = 0.5 * math.log2(math.e)
_FARTHEST = 45.0  # halvings, beyond which a component gets no gradient
_NEGLIGIBLE = 1e-18  # of the largest gradient; what fades further would become denormal, which is slow
# Planes: the prior's mean and variance, the state's gradients after the frame, those before it, a spare.
_MEAN, _VARIANCE, _LATER, _EARLIER, _SPARE, _PLANES = 0, 1, 2, 5, 8, 9
_WALK, _RATE, _WEIGHTS = range(3)  # vectors of sums; the jitters follow the weights


class Gradients(NamedTuple):
    """Those of the settings are in the plan's units."""

    frames: np.ndarray
    state: Arrays
    walk: float
    rate: float
    weights: list[float]
    jitters: list[float]


class _Pull(NamedTuple):
    """What a pixel's posterior came to, and the loss's gradient in each."""

    mean: Vector
    variance: Vector
    share: Vector
    to_mean: Vector
    to_variance: Vector
    to_share: Vector


@inlined
def _merit(pull: _Pull, gap: Vector, variance: Vector, is_signal: float) -> Vector:
    spread_gain = pull.to_variance * (variance + gap * gap - pull.variance)
    return pull.to_mean * gap + spread_gain + pull.to_share * (is_signal - pull.share)


@inlined
def _add(array: Any, at: int, value: Vector) -> None:
    store(array, at, load(array, at) + value)


@inlined
def _density(residual: Vector, both: Vector) -> Vector:
    precision = 1.0 / both
    halvings = residual * residual * precision * _HALF_LOG2_E
    bell = where(halvings < _FARTHEST, half_to_the(minimum(halvings, _FARTHEST)), 0.0)
    return bell * math.sqrt(precision * (0.5 / math.pi))


@inlined
def _pull_hit(
    pull: _Pull, weight: Vector, mean: Vector, variance: Vector, time: Vector, jitter: Vector
) -> Any:
    """A signal component's merit, and the gradients of its prior mean and variance, the time and jitter."""
    precision, residual = 1.0 / (variance + jitter), time - mean
    gain, score = variance * precision, residual * precision
    gap = (mean - pull.mean) + gain * residual
    merit = _merit(pull, gap, gain * jitter, 1.0)
    to_mean, to_variance = weight * (pull.to_mean + 2.0 * gap * pull.to_variance), weight * pull.to_variance
    to_time = to_mean * gain - weight * merit * score
    to_both = 0.5 * weight * merit * (score * score - precision)
    to_gain = (to_mean * residual + to_variance * jitter) * precision
    to_jitter = to_both + (to_variance - to_gain) * gain
    return merit, to_mean - to_time, to_both + to_gain * jitter * precision, to_time, to_jitter


@inlined
def _fold(work: Any, plane: int, height: int, width: int, stride: int, reach: int) -> None:
    """What was scattered beyond a plane's sides belongs to the pixels there. Leaves zeros beyond."""
    for row in range(plane, plane + height * stride, stride):
        for k in range(1, reach + 1):
            work[row] += work[row - k]
            work[row + width - 1] += work[row + width - 1 + k]
        for k in range(0, reach + LANES, LANES):
            store(work, row - LANES - k, full(work, 0.0))
            store(work, row + width + k, full(work, 0.0))


@inlined
def _unblur(
    work: Any, image: int, spare: int, height: int, width: int, stride: int, blur: Any, reach: int
) -> None:
    for i in range(height):
        for j in range(0, width, LANES):
            store(work, spare + i * stride + j, full(work, 0.0))
    for i in range(height):
        for k in range(-reach, reach + 1):
            target = spare + min(max(i + k, 0), height - 1) * stride
            for j in range(0, width, LANES):
                _add(work, target + j, load(work, image + i * stride + j) * spread(blur, abs(k)))
    for i in range(height):
        for j in range(-reach, width + reach, LANES):
            total = full(work, 0.0)
            for k in range(-reach, reach + 1):
                total += load(work, spare + i * stride + j + k) * spread(blur, abs(k))
            store(work, image + i * stride + j, total)
    _fold(work, image, height, width, stride, reach)


@kernel
def _retreat(
    frames: Any,
    states: Any,
    gradients: Any,
    to_frames: Any,
    totals: Any,
    scalars: Any,
    weights: Any,
    offsets: Any,
    pulse: Any,
    components: int,
    border: Any,
    blur: Any,
    reach: int,
) -> None:
    """One sequence. `states` is (N + 1, 3, pixels); `gradients` (3, pixels) is taken back in place."""
    (count, height, width), size = frames.shape, len(offsets)
    pad = (2 * reach // LANES + 2) * LANES
    stride = -(-width // LANES) * LANES + 2 * pad
    plane = height * stride
    memory = np.zeros(_PLANES * plane + stride + LANES, frames.dtype)
    work = memory[-memory.ctypes.data % 64 // memory.itemsize :]
    sums = np.zeros(len(totals) * LANES, work.dtype)
    densities = np.empty((size + 1) * components * LANES, work.dtype)
    sources, line = np.empty(size, np.int64), _PLANES * plane
    scale, period, walk = spread(scalars, 0), spread(scalars, 1), spread(scalars, 2)
    rate, floor, zero = spread(scalars, 3), spread(scalars, 4), full(work, 0.0)
    wide = period * period * (1 / 36) + walk
    later, earlier = pad + _LATER * plane, pad + _EARLIER * plane
    for field in range(3):
        for i in range(height):
            for j in range(width):
                work[later + field * plane + i * stride + j] = gradients[field, i * width + j]

    for n in range(count - 1, -1, -1):
        before, after = states[n], states[n + 1]
        _unblur(work, later + 2 * plane, pad + _SPARE * plane, height, width, stride, blur, reach)
        for i in range(height):
            for j in range(0, width, LANES):
                at = i * stride + j
                store(work, pad + _MEAN * plane + at, load_within(before, i * width + j) * scale)
                variance = load_within(before, (height + i) * width + j) * scale * scale
                store(work, pad + _VARIANCE * plane + at, variance + walk)
                store(work, earlier + at, zero)
                store(work, earlier + plane + at, zero)
            repeat_edges(work, pad + _MEAN * plane + i * stride, width, 2 * LANES)
            repeat_edges(work, pad + _VARIANCE * plane + i * stride, width, 2 * LANES)

        for i in range(height):
            for m in range(size):
                sources[m] = min(max(i + offsets[m, 0], 0), height - 1) * stride + offsets[m, 1]
            for j in range(0, width, LANES):
                pixel, own = i * width + j, i * stride + j
                photon, outside = load_within(frames, n * height * width + pixel) * scale, load(border, pixel)
                seen = (photon >= 0.0) & (photon < period)
                given = load_within(before, 2 * height * width + pixel)
                photon, prob = where(seen, photon, 0.0), minimum(maximum(given, floor), 1.0 - floor)
                live, entering = where(seen, prob, 0.0), size + any_lane(outside > 0.0)
                odds, hit = live * period / (1.0 + outside), zero
                for k in range(components):
                    time, jitter = photon - spread(pulse, 3 * k + 1), spread(pulse, 3 * k + 2)
                    for m in range(entering):
                        at = pad + (sources[m] + j if m < size else own)
                        variance = load(work, at + _VARIANCE * plane) if m < size else wide
                        density = (
                            _density(time - load(work, at), variance + jitter) * spread(pulse, 3 * k) * odds
                        )
                        store(densities, (k * (size + 1) + m) * LANES, density)
                        hit += density * (spread(weights, m) if m < size else outside)

                to_mean = load(work, later + own)
                to_variance = load(work, later + plane + own)
                to_prob = load(work, later + 2 * plane + own)
                variance = load_within(after, height * width + pixel) * scale * scale
                to_variance = where(
                    (variance < period * period) & (abs(to_variance) > _NEGLIGIBLE), to_variance, 0.0
                )
                to_mean = where(abs(to_mean) > _NEGLIGIBLE, to_mean, 0.0)
                to_prob = where(abs(to_prob) > _NEGLIGIBLE, to_prob, 0.0)
                per_evidence, moving = 1.0 / (hit + 1.0 - live), where(seen, to_prob, 0.0)
                mean = load_within(after, pixel) * scale
                pull = _Pull(mean, variance, hit * per_evidence, to_mean, to_variance, moving * rate)
                _add(sums, _RATE * LANES, moving * (pull.share - prob))

                to_photon = to_walk = to_odds = to_miss = zero
                for m in range(entering):
                    at = sources[m] + j if m < size else own
                    mean, prior = load(work, pad + at), spread(weights, m) if m < size else outside
                    variance = load(work, pad + _VARIANCE * plane + at) if m < size else wide
                    to_mean = to_variance = to_prior = zero
                    for k in range(components):
                        density = load(densities, (k * (size + 1) + m) * LANES) * per_evidence
                        time, jitter = photon - spread(pulse, 3 * k + 1), spread(pulse, 3 * k + 2)
                        found = _pull_hit(pull, density * prior, mean, variance, time, jitter)
                        to_prior, to_mean = to_prior + density * found[0], to_mean + found[1]
                        to_variance, to_photon = to_variance + found[2], to_photon + found[3]
                        _add(sums, (_WEIGHTS + size + k) * LANES, found[4])
                    to_odds += to_prior * prior
                    if m < size:
                        gap, miss = mean - pull.mean, (1.0 - live) * per_evidence
                        merit = _merit(pull, gap, variance, 0.0)
                        to_mean += miss * prior * (pull.to_mean + 2.0 * gap * pull.to_variance)
                        to_variance += miss * prior * pull.to_variance
                        to_miss += prior * merit * per_evidence
                        _add(sums, (_WEIGHTS + m) * LANES, to_prior + miss * merit)
                        _add(work, earlier + plane + at, to_variance)
                    _add(work, earlier + at, to_mean)
                    to_walk += to_variance
                _add(sums, _WALK * LANES, to_walk)
                to_prob += where(seen, to_odds / prob - to_miss, 0.0) - pull.to_share
                store(work, earlier + 2 * plane + own, where(given == prob, to_prob, 0.0))
                store(work, line + j, to_photon)
            store_row(to_frames, (n * height + i) * width, work, line, width, scalars[0])

        for field in range(2):
            _fold(work, earlier + field * plane, height, width, stride, 2)
        for k in range(len(sums)):
            totals[k // LANES] += sums[k]
            sums[k] = 0
        later, earlier = earlier, later

    for field in range(3):
        for i in range(height):
            for j in range(width):
                gradients[field, i * width + j] = work[later + field * plane + i * stride + j]


def retreat(plan: Plan, frames: np.ndarray, state: Arrays, gradients: Arrays) -> Gradients:
    """From the `gradients` of the state after `frames` (B, N, H, W). The states between are made again."""
    (batch, count, height, width), size = frames.shape, len(plan.offsets)
    units = (float(plan.scalars[0]) ** np.array([1, 2, 0]))[:, None]
    seeds = np.stack([field.reshape(batch, height * width) for field in gradients], 1) / units
    largest = float(np.abs(seeds).max(initial=0))
    if not math.isfinite(largest):  # a loss scaler must see its overflow
        lost = [np.full_like(x, np.nan) for x in (frames, *state)]
        return Gradients(
            lost[0], tuple(lost[1:]), math.nan, math.nan, [math.nan] * size, [math.nan] * len(plan.components)
        )
    gain = 2.0 ** math.frexp(largest)[1]
    pulled, to_frames = (seeds / gain).astype(frames.dtype), np.empty_like(frames)
    states = np.empty((count + 1, 3, height * width), frames.dtype)
    totals = np.zeros(2 + size + len(plan.components))
    settings = (
        plan.scalars,
        plan.weights,
        np.array(plan.offsets),
        plan.pulse,
        len(plan.components),
        plan.border,
    )
    for b in range(batch):
        states[0] = fields = tuple(field.reshape(batch, -1)[b] for field in state)
        for n in range(count):
            states[n + 1] = fields = plan.advance(frames[b : b + 1], range(n, n + 1), fields)
        _retreat(
            frames[b],
            states,
            pulled[b],
            to_frames[b].ravel(),
            totals,
            *settings,
            plan.blur,
            len(plan.blur_taps) - 1,
        )
    to_frames *= gain
    walk, rate, *rest = (totals * gain).tolist()
    to_state = (pulled * (units * gain)).astype(frames.dtype).swapaxes(0, 1).copy()
    return Gradients(to_frames, tuple(to_state), walk, rate, rest[:size], rest[size:])
