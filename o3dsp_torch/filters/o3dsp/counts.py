"""The paper's update for a whole histogram.

One photon's likelihood is a bump on a flat floor, and the paper matches the moments of the prior
times that. Here the likelihood of all the photons is given the same form, with a bump where it is
highest and another near the pixel's own belief. For one photon the two updates agree.
"""

import math

import torch
from torch import Tensor

from .. import binned
from ..binned import Grid
from ..neighbourhood import blur
from .step import SIGNAL_FLOOR, Mixture, O3DSPState, Settings, predict, with_border

WINDOW = 2.7  # half-width, in pulse widths, of the filter that finds the highest peak
_STEPS = 6  # of expectation-maximisation towards a bump's top


def _bumps(
    counts: Tensor, starts: Tensor, signal_prob: Tensor, settings: Settings, bin_width: float, reach: float
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Near each of `starts` (..., 2, H, W): the likelihood's top, its log height over the floor, the
    precision there, and the number of returns.
    """
    share, delay, jitter = (field.movedim(0, -1)[..., None, None, :] for field in settings.pulse.unbind())
    jitter, usual = jitter + bin_width**2 / 12, (share * delay).sum(-1, keepdim=True)
    odds = (signal_prob / (1 - signal_prob) * settings.period)[..., None, None, None]
    photons, gaps = binned.near(counts, starts + usual[..., 0, 0, 0], reach, bin_width)
    photons, gaps, moved = photons.unsqueeze(-1), gaps.unsqueeze(-1) + usual - delay, gaps.new_zeros(())
    for _ in range(_STEPS):
        ratios = (
            odds
            * share
            * (-0.5 * (gaps - moved) ** 2 / jitter).clamp(min=-40).exp()
            * (2 * math.pi * jitter).rsqrt()
        )
        ratio = ratios.sum(-1, keepdim=True)
        owned = photons * ratios / (1 + ratio)
        precision = (owned / jitter).sum((-2, -1), keepdim=True) + 1e-6 / jitter.amax(-1, keepdim=True)
        moved = (owned * gaps / jitter).sum((-2, -1), keepdim=True) / precision
    fields = moved, photons * ratio.log1p(), precision, owned
    shift, height, precision, returns = (field.sum((-2, -1)).movedim(-1, -3) for field in fields)
    return starts + shift, height, precision, returns


def weigh_histogram(
    counts: Tensor,
    highest: Tensor,
    total: Tensor,
    state: O3DSPState,
    settings: Settings,
    grid: Grid,
    unit: float,
    reach: float,
) -> O3DSPState:
    """`highest` and `total` are from `binned.strongest`. `reach` spans the pulse, in the time `unit`."""
    signal_prob, (share, delay, _) = state.signal_prob.clamp(SIGNAL_FLOOR, 1 - SIGNAL_FLOOR), settings.pulse
    peak = (highest + 0.5) * (grid.cell_width * unit) - delay.gather(0, share.argmax(0, keepdim=True))[0]
    starts = torch.stack([peak, state.mean], -3)
    tops, heights, precision, returns = (
        field.movedim(-3, 0)
        for field in _bumps(counts, starts, signal_prob, settings, grid.bin_width * unit, reach)
    )
    spread = 1 / precision + (grid.blur * unit) ** 2
    # The log of a bump's area over the floor. The second is dropped where it is the first again.
    heights = heights.clamp(min=1e-6)
    areas = heights + torch.log(1 + 1e-6 - torch.exp(-heights)) + 0.5 * (2 * math.pi * spread).log()
    areas = torch.stack(
        [areas[0], torch.where((tops[1] - tops[0]).abs() < 3 * unit * grid.stretch, -1e4, areas[1])]
    )
    lift = areas.detach().amax(0).clamp(min=0)  # float32 must keep the prior's part beside millions of nats

    prior = predict(state, settings)
    lit = with_border(prior, settings)
    both, gaps = lit.variance + spread[:, None], tops[:, None] - lit.mean
    logits = (
        (lit.weight + 1e-30).log()
        + (areas - lift)[:, None]
        - 0.5 * (gaps**2 / both + (2 * math.pi * both).log())
    )
    gain, flat = lit.variance / both, ((prior.weight + 1e-30).log() - lift).expand_as(prior.mean)
    posterior = Mixture(
        torch.cat([logits.flatten(0, 1), flat]).softmax(0),
        torch.cat([(lit.mean + gain * gaps).flatten(0, 1), prior.mean]),
        torch.cat([(gain * spread[:, None]).flatten(0, 1), prior.variance]),
    )
    mean = state.mean + (posterior.weight * (posterior.mean - state.mean)).sum(0)
    variance = (posterior.weight * (posterior.variance + (posterior.mean - mean) ** 2)).sum(0)

    believed = posterior.weight[: logits.shape[0] * logits.shape[1]].unflatten(0, logits.shape[:2]).sum(1)
    verdict = (believed * returns).sum(0) / (total + 1e-9)
    pace = 1 - (total * torch.log(total.new_ones(()) - settings.signal_rate + 1e-30)).exp()
    signal_prob = signal_prob + pace * (verdict - signal_prob)
    return O3DSPState(mean, variance.clamp(max=settings.period**2), blur(signal_prob, settings.blur_taps))
