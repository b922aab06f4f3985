"""Losses. Times are in pulse widths, so that one learning rate suits every sensor."""

import torch
from torch import Tensor
from torch.nn import functional

from ..filters.base import Estimate
from ..filters.tracker.readout import Candidates
from ..scoring import GROSS

_COVERAGE = 0.95
_AROUND = 7  # pixels
_SPIKE = 40.0
_NEVER = -1e4  # a log weight of nothing


def _per_image(values: Tensor) -> Tensor:
    return values.mean((-2, -1))


def _log_loss(logit: Tensor, target: Tensor) -> Tensor:
    return functional.binary_cross_entropy_with_logits(logit, target.to(logit), reduction="none")


def _student_nll(error: Tensor, std: Tensor, freedom: float) -> Tensor:
    """Up to a constant. Heavy tails keep a few gross errors from ruling the rest."""
    return std.log() + (freedom + 1) / 2 * torch.log1p((error / std) ** 2 / (freedom - 1))


def range_loss(estimate: Estimate, truth: Tensor, pulse_std: float) -> Tensor:
    """For any filter: an error that levels off past the gross limit, the log of the RMSE, and honest
    `std`.
    """
    surface = truth.isfinite()
    error = torch.where(surface, estimate.tof - truth, 0.0) / pulse_std
    loss = torch.log1p((error / 1.5) ** 2) + 0.05 * _student_nll(error, estimate.std / pulse_std, 3)
    # A short window cannot see that a lost surface stays lost, so large errors need a term of their own.
    return (_per_image(torch.where(surface, loss, 0.0)) + 0.5 * torch.log1p(_per_image(error**2))).mean()


def candidate_loss(
    candidates: Candidates, truth: Tensor, signal_prob: Tensor, other: Tensor | None = None
) -> Tensor:
    """For the tracker's read-out: choose a right candidate, place it well, and say how well.

    The first two are taken as logs image by image, so that halving the errors of an easy scene
    counts as much as halving those of a hard one. `other` is a second surface's time of flight.
    """
    surface = truth.isfinite()
    truth = torch.where(surface, truth, _NEVER)
    misses = (candidates.options.detach() - truth.unsqueeze(-3)).abs()
    merit = torch.where(misses < GROSS, -0.12 * misses**2, _NEVER)
    none_is_right = torch.where((misses < GROSS).any(-3, keepdim=True), _NEVER, 0.0)
    log_probs = candidates.log_probs()
    choice = -(log_probs + torch.cat([merit, none_is_right], -3)).logsumexp(-3)
    error, is_real = candidates.tof - truth, misses < GROSS
    # Where the tracker knows nothing of the surfaces around, it has no reason to report one.
    is_known = functional.max_pool2d(is_real.any(-3).to(truth), 2 * _AROUND + 1, 1, _AROUND)
    presence = _log_loss(candidates.presence_logit, is_known * surface)
    # A spike far from everything costs more than the wrong side of an edge.
    far = ((misses - _SPIKE) / _SPIKE).clamp(0, 3) * surface.unsqueeze(-3)
    choice = choice + (log_probs[..., :-1, :, :].exp() * far).sum(-3)
    if other is not None:
        is_real = is_real | ((candidates.options.detach() - other.unsqueeze(-3)).abs() < GROSS)
    real = _log_loss(candidates.real_logits, is_real).sum(-3)

    in_reach = (error.detach().abs() < 2 * GROSS).to(error)
    squared, share_in_reach = (error * in_reach) ** 2, _per_image(in_reach)
    placement = _per_image(in_reach * 0.6 * (squared + 1e-5).sqrt() + 0.25 * squared / (1 + squared / 16)) / (
        share_in_reach + 0.02
    )

    # The pinball loss puts 1.96 std at a quantile of the error, whatever the error's distribution.
    excess = (squared.detach() + 1e-8).sqrt().log() - (1.96 * candidates.std).log()
    honesty = in_reach * (squared < GROSS**2) * torch.maximum(_COVERAGE * excess, (_COVERAGE - 1) * excess)
    share = _log_loss(candidates.signal_logit, signal_prob)
    losses = (_per_image(choice + presence + 0.15 * real) + 0.02).log() + 0.7 * share_in_reach * (
        placement + 0.003
    ).log()
    return (losses + _per_image(4 * honesty + 0.5 * share)).mean()


def coverage_loss(candidates: Candidates, truth: Tensor) -> Tensor:
    """How far each image's own coverage lies from the nominal one, in log odds.

    Intervals that are right on average can still be too wide in every plain scene and too narrow
    in every cluttered one.
    """
    error = (candidates.tof.detach() - torch.where(truth.isfinite(), truth, _NEVER)).abs()
    near = (error < GROSS).to(error)
    missed = ((error + 1e-4).log() - (1.96 * candidates.std).log()).div(0.08).sigmoid()
    share = (_per_image(missed * near) + 2e-4) / (_per_image(near) + 4e-3)
    nominal = torch.full_like(share, 1 - _COVERAGE).logit()
    weight = _per_image(near) / (_per_image(near) + 0.05)
    return (weight * functional.huber_loss(share.logit(), nominal, reduction="none")).mean()
