"""The paper's Algorithm 1 as pure functions: the reference, and the path for CUDA and autograd.

Times are in any one unit. A leading axis C runs over the components of a mixture.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ..base import fields_detached, fields_to, has_photon
from ..neighbourhood import NEIGHBOURHOODS, Offsets, blur, gather, gaussian_taps

SIGNAL_FLOOR = 1e-4  # w-bar would stay at exactly 0 or 1 for ever


class O3DSPState(NamedTuple):
    """Each pixel's Gaussian belief about its time of flight, and w-bar. All (..., H, W)."""

    mean: Tensor
    variance: Tensor
    signal_prob: Tensor

    def to(self, *args: Any, **kwargs: Any) -> "O3DSPState":
        return fields_to(self, *args, **kwargs)

    def detach(self) -> "O3DSPState":
        return fields_detached(self)


class Mixture(NamedTuple):
    """Gaussians along the first axis. The fields broadcast to (C, ..., H, W)."""

    weight: Tensor
    mean: Tensor
    variance: Tensor


class Settings(NamedTuple):
    period: float
    pulse: Tensor  # (3, K, H or 1, W or 1): weights, offsets and variances of K Gaussians
    offsets: Offsets
    neighbour_weights: Tensor  # (M,), summing to one
    walk_variance: Tensor | float
    signal_rate: Tensor | float
    blur_taps: tuple[float, ...]
    border_weight: float
    newcomer_prob: float
    gather: Callable[[Tensor, Offsets], Tensor] = gather


class Constants(NamedTuple):
    """What training cannot change."""

    period: float
    unit: float  # the pulse's width, as it was given
    smoothing: float
    border_weight: float
    newcomer_prob: float


def settings_of(values: Tensor, table: Tensor, numbers: Sequence[float]) -> Settings:
    """From a `Pulse.table`, the `Constants`, and what training can change: the `values` are the walk's
    variance and the pulse's width in the constants' unit, the signal rate, and the neighbours' weights.
    """
    period, unit, smoothing, border_weight, newcomer_prob = numbers
    (share, delay, width), (walk, scale, rate) = table.to(values).unbind(), values.narrow(0, 0, 3).unbind()
    pulse = torch.stack([share, delay * unit, (width * scale * unit) ** 2])
    weights = values.narrow(0, 3, len(values) - 3)
    return Settings(
        period, pulse, NEIGHBOURHOODS[len(weights)], weights, walk * unit**2, rate,
        gaussian_taps(smoothing), border_weight, newcomer_prob,
    )  # fmt: skip


def wide_belief(like: Tensor, period: float) -> tuple[Tensor, Tensor]:
    """Mean and variance of a Gaussian whose three standard deviations span the period."""
    return torch.full_like(like, period / 2), torch.full_like(like, (period / 6) ** 2)


def border_weights(like: Tensor, settings: Settings) -> Tensor:
    """(H, W) weight of the wide component: `border_weight` in the outermost pixels, else 0."""
    height, width = like.shape[-2:]
    if min(height, width) < 3:
        return like.new_full((height, width), settings.border_weight)
    return functional.pad(like.new_zeros(height - 2, width - 2), (1, 1, 1, 1), value=settings.border_weight)


def predict(state: O3DSPState, settings: Settings) -> Mixture:
    """The prior for the next frame: neighbours' beliefs after one step of the random walk."""
    mean, variance, _ = state
    weights = settings.neighbour_weights
    means, variances = settings.gather(torch.stack([mean, variance]), settings.offsets).unbind(1)
    if settings.newcomer_prob:
        scene_mean = mean.mean((-2, -1), keepdim=True)
        scene_variance = (variance + (mean - scene_mean) ** 2).mean((-2, -1), keepdim=True)
        weights = torch.cat(
            [(1 - settings.newcomer_prob) * weights, weights.new_full((1,), settings.newcomer_prob)]
        )
        means = torch.cat([means, scene_mean.expand(1, *mean.shape)])
        variances = torch.cat([variances, scene_variance.expand(1, *mean.shape)])
    return Mixture(weights.reshape(-1, *[1] * mean.ndim), means, variances + settings.walk_variance)


def with_border(prior: Mixture, settings: Settings) -> Mixture:
    """The prior for a laser return, which at the image's edge may come from an entering object.

    The wide component is centred on the pixel's own mean and enters the signal branch only. In
    the other branch it would blur the outer pixels on every frame, photon or not.
    """
    if not settings.border_weight:
        return prior
    own = prior.mean.narrow(0, 0, 1)
    border = border_weights(own, settings).reshape(*[1] * (own.ndim - 2), *own.shape[-2:])
    wide = wide_belief(own, settings.period)[1] + settings.walk_variance
    weight = torch.cat([prior.weight * torch.ones_like(border), border]) / (1 + border)
    return Mixture(weight, torch.cat([prior.mean, own]), torch.cat([prior.variance, wide]))


def condition(prior: Mixture, photon: Tensor, pulse: Tensor) -> Mixture:
    """The prior times the pulse at `photon`. The weights sum to the density of a laser return."""
    aligned = pulse.reshape(3, pulse.shape[1], *[1] * (photon.ndim - 1), *pulse.shape[2:])
    share, delay, jitter = aligned.unbind()
    spread = prior.variance + jitter
    residual = photon - delay - prior.mean
    # The floor keeps exp away from denormals, which are slow, and lies far below any background.
    bell = (-0.5 * residual**2 / spread).clamp(min=-40).exp()
    gain = prior.variance / spread
    weight = prior.weight * share * bell * (2 * math.pi * spread).rsqrt()
    return Mixture(
        weight.flatten(0, 1), (prior.mean + gain * residual).flatten(0, 1), (gain * jitter).flatten(0, 1)
    )


def update(prior: Mixture, signal_prob: Tensor, frame: Tensor, settings: Settings) -> O3DSPState:
    """Match the moments of the exact posterior, and move w-bar towards this photon's verdict."""
    seen = has_photon(frame, settings.period)
    hit = condition(with_border(prior, settings), torch.where(seen, frame, 0.0), settings.pulse)
    signal = hit.weight * torch.where(seen, signal_prob * settings.period, 0.0)
    background = prior.weight * torch.where(seen, 1 - signal_prob, 1.0)
    evidence = signal.sum(0) + background.sum(0)
    signal, background = signal / evidence, background / evidence

    # Summing differences from a nearby mean keeps float32 exact enough on long gates.
    own = prior.mean.select(0, 0)
    mean = own + (signal * (hit.mean - own)).sum(0) + (background * (prior.mean - own)).sum(0)
    variance = (signal * (hit.variance + (hit.mean - mean) ** 2)).sum(0)
    variance = variance + (background * (prior.variance + (prior.mean - mean) ** 2)).sum(0)
    verdict = torch.where(seen, signal.sum(0), signal_prob)
    signal_prob = signal_prob + settings.signal_rate * (verdict - signal_prob)
    return O3DSPState(mean, variance.clamp(max=settings.period**2), signal_prob)


def step(frame: Tensor, state: O3DSPState, settings: Settings) -> O3DSPState:
    signal_prob = state.signal_prob.clamp(SIGNAL_FLOOR, 1 - SIGNAL_FLOOR)
    mean, variance, signal_prob = update(predict(state, settings), signal_prob, frame, settings)
    return O3DSPState(mean, variance, blur(signal_prob, settings.blur_taps))


def steps(frames: Tensor, state: O3DSPState, settings: Settings) -> O3DSPState:
    for frame in frames.unbind(-3):
        state = step(frame, state, settings)
    return state


def log_density(photon: Tensor, state: O3DSPState, settings: Settings) -> Tensor:
    """The log of the posterior's normalising constant."""
    signal_prob = state.signal_prob.clamp(SIGNAL_FLOOR, 1 - SIGNAL_FLOOR)
    signal = condition(with_border(predict(state, settings), settings), photon, settings.pulse).weight.sum(0)
    return (signal_prob * signal + (1 - signal_prob) / settings.period).log()
