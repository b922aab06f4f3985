"""Fits Gaussians on a flat floor to measured responses by expectation-maximisation. Times are bins."""

import math

import torch
from torch import Tensor

_BIN_VARIANCE = 1 / 12
_ITERATIONS = 200
_WORTH_A_COMPONENT = 2e-3  # nats per photon
_BLOCK = 2**21  # pixel-bins fitted at once, to bound memory


def _box_sums(counts: Tensor, radius: int) -> Tensor:
    return sum((counts.roll(shift, -1) for shift in range(-radius, radius + 1)), torch.zeros_like(counts))


def _centred(counts: Tensor) -> tuple[Tensor, Tensor]:
    """Responses (P, bins) rolled so that their peaks lie a third of the way in, and those peaks.

    A third leaves more room behind the peak, where tails and second peaks are.
    """
    bins = counts.shape[-1]
    peak = (_box_sums(counts, 1) + counts).argmax(-1, keepdim=True)
    return counts.gather(-1, (torch.arange(bins) + peak - bins // 3) % bins), peak


def _fit(share: Tensor, time: Tensor, start: list[Tensor], floor: Tensor) -> tuple[list[Tensor], Tensor]:
    """Refine (weights, means, variances), each (P, K), and give the log likelihood per photon.

    `floor` (P, 1) is the share of photons in each bin that belongs to no pulse.
    """
    weight, mean, variance = start
    for _ in range(_ITERATIONS):
        gap = time - mean[..., None]
        bell = (-0.5 * gap**2 / variance[..., None]).clamp(min=-80).exp()
        parts = bell * (weight * (2 * math.pi * variance).rsqrt())[..., None]
        total = parts.sum(1) + floor
        owned = parts * (share / total)[:, None]
        weight = owned.sum(-1).clamp(min=1e-12)
        shift = (owned * gap).sum(-1) / weight
        mean, variance = mean + shift, ((owned * gap**2).sum(-1) / weight - shift**2).clamp(min=_BIN_VARIANCE)
    return [weight, mean, variance], (share * total.log()).sum(-1)


def _floor(share: Tensor) -> Tensor:
    """The level of each response's quietest stretches; never zero, so stray counts have an owner."""
    radius = share.shape[-1] // 24
    level = (_box_sums(share, radius) / (2 * radius + 1)).quantile(0.25, -1, keepdim=True)
    return level.clamp(min=1e-6 / share.shape[-1])


def _fit_typical(share: Tensor, time: Tensor, components: int) -> list[Tensor]:
    """Grow a mixture for one response (1, bins), each new Gaussian where most is unexplained."""
    floor = _floor(share)
    signal = (share - floor).clamp(min=0)
    width = max(1.0, float((signal > signal.max() / 2).sum()) / 2.355)
    fit, score = _fit(
        share, time, [signal.sum(-1, True), share.new_zeros(1, 1), share.new_full((1, 1), width**2)], floor
    )
    for _ in range(components - 1):
        weight, mean, variance = (field[..., None] for field in fit)
        parts = weight * (-0.5 * (time - mean) ** 2 / variance).exp() * (2 * math.pi * variance).rsqrt()
        model = parts.sum(1) + floor
        radius = round(width)
        seen, expected = _box_sums(share, radius), _box_sums(model, radius)
        place = float(
            time[(torch.xlogy(seen, seen / expected) - seen + expected).mul(seen > expected).argmax()]
        )
        trials = []
        for centre, spread in ((place, width), (0.0, width / 2), (2 * width, 4 * width)):
            extras = (0.1 * float(weight.sum()), centre, spread**2)
            start = [
                torch.cat([f, f.new_full((1, 1), extra)], 1) for f, extra in zip(fit, extras, strict=True)
            ]
            trials.append(_fit(share, time, start, floor))
        best, best_score = max(trials, key=lambda trial: float(trial[1]))
        if best_score - score < _WORTH_A_COMPONENT * weight.sum():
            break
        fit, score = best, best_score
    return fit


def _mode(weight: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
    """(P, 1) position of each mixture's highest point, by mean shift from every component."""
    place, height = mean[..., None], (weight * variance.rsqrt())[:, None]
    for _ in range(100):
        parts = height * (-0.5 * (place - mean[:, None]) ** 2 / variance[:, None]).exp()
        pull = parts / variance[:, None]
        place = (pull * mean[:, None]).sum(-1, True) / pull.sum(-1, True)
    return place[..., 0].gather(1, parts.sum(-1).argmax(1, keepdim=True))


def _origin(share: Tensor, fit: list[Tensor]) -> Tensor:
    """(P, 1) peaks of centred responses: the fit's mode, held to where the counts allow a peak.

    Noise moves the counts' highest bin, and a few Gaussians misplace the top of a skewed pulse.
    """
    lead, mode = share.shape[-1] // 3, _mode(*fit)
    top, best = share.max(-1, keepdim=True)
    bright = share > top / 3
    roughness = sum(
        weight * share.roll(shift, -1) for shift, weight in zip(range(-2, 3), (1, -4, 6, -4, 1), strict=True)
    )
    noise = (
        torch.where(bright, torch.as_tensor(roughness).abs(), torch.nan).nanmedian(-1, keepdim=True).values
        / 5.6
    )
    left, right = (share.gather(-1, (best + side) % share.shape[-1]) for side in (-1, 1))
    curvature = (2 * top - left - right).clamp(min=1e-300)
    vertex, slack = best - lead + 0.5 * (right - left) / curvature, 0.5 * noise / curvature
    return torch.where(noise < 0.25 * curvature, mode.clamp(vertex - slack, vertex + slack), mode)


def fit_responses(counts: Tensor, components: int) -> tuple[Tensor, Tensor, Tensor]:
    """Weights, offsets from the median peak, and stds, each (P, K), for responses (P, bins)."""
    # Whole counts below zero mean a floor was already subtracted; lifting keeps its noise unbiased.
    counts = counts - counts.amin(-1, keepdim=True).clamp(max=0)
    bins = counts.shape[-1]
    alive = counts.amax(-1) > counts.amin(-1)
    if not alive.any():
        raise ValueError("counts must show a pulse, got a flat response; measure a bright, flat target")
    rolled, peak = _centred(counts[alive])
    share, time = rolled / rolled.sum(-1, keepdim=True), torch.arange(bins, dtype=counts.dtype) - bins // 3
    pooled = rolled.sum(0, keepdim=True) / rolled.sum()
    typical = _fit_typical(pooled, time, components)
    fit = typical
    if len(share) > 1:
        weight, mean, variance = (field[0, :, None] for field in typical)
        matters = (weight * (-0.5 * (time - mean) ** 2 / variance).exp() * variance.rsqrt()).sum(0) > 1e-7
        blocks = [
            _fit(
                block[:, matters], time[matters], [f.expand(len(block), -1) for f in typical], _floor(block)
            )[0]
            for block in share.split(max(1, _BLOCK // bins))
        ]
        fit = [torch.cat(fields) for fields in zip(*blocks, strict=True)]

    delay = (peak - _centred(counts.sum(0, keepdim=True))[1] + bins // 2) % bins - bins // 2
    fit = [fit[0], fit[1] + delay - (delay + _origin(share, fit)).quantile(0.5), fit[2]]
    filler = [typical[0], typical[1] - _origin(pooled, typical), typical[2]]
    weight, mean, variance = (
        usual.repeat(len(counts), 1).index_put((alive,), field)
        for usual, field in zip(filler, fit, strict=True)
    )
    return weight, mean, variance.sqrt()
