"""What the pyramid's networks are taught. Each loss is (S,): a mean over the pixels of each scene."""

import torch
from torch import Tensor
from torch.nn import functional

from ..data.labels import Labels
from ..data.lessons import Scenes
from ..filters.pyramid.evidence import Evidence
from ..filters.pyramid.refiner import Surface
from ..filters.pyramid.scorer import NEVER, Scores

_RIGHT = 2.8  # pulse widths; a little under the 3 at which an error is gross
_OF_A_PAIR = 0.22  # the same as a share of the way to the pixel's other surface, if a candidate is so near
_FLANK = 3.4  # from here on, a candidate beside a surface is only its flank
_WITHIN_REACH = 4.5  # of a candidate's place, for its shift to be taught
_INNER = 0.5  # the share of a sloping surface's extent that counts as its range
_OUTLIER = 7.5  # the log odds by which a range far from all surfaces must lead, to be chosen
_STRAY = 4.0  # standard deviations, beyond which one pixel's error says no more about its scene
_HONEST = 0.85  # the mean of that bounded misfit, for Gaussian errors of the stated size
_FALSELY_FREE = 10.0  # how many times worse it is to call a surface free than to leave the sky unknown


def _gap(tof: Tensor, truth: Tensor, extent: Tensor) -> Tensor:
    """(P, K): beyond the surface's `extent`, and large where the truth is no number."""
    return ((tof - truth.nan_to_num(1e6, 1e6).unsqueeze(1)).abs() - extent.unsqueeze(1)).relu()


def from_strongest(tof: Tensor, labels: Labels, share: float = _INNER) -> Tensor:
    """(P, K): the gap to the strongest surface or one that ties with it, of whose extent a `share` counts."""
    return torch.minimum(
        _gap(tof, labels.tof, share * labels.extent), _gap(tof, labels.tie, share * labels.other_extent)
    )


def _from_any(tof: Tensor, labels: Labels) -> Tensor:
    return torch.minimum(_gap(tof, labels.tof, labels.extent), _gap(tof, labels.other, labels.other_extent))


def _closest(tof: Tensor, labels: Labels) -> tuple[Tensor, Tensor, Tensor]:
    """(P, K): whether the closest surface is the other one, its range, and the gap to its inner part."""
    first = _gap(tof, labels.tof, _INNER * labels.extent)
    second = _gap(tof, labels.other, _INNER * labels.other_extent)
    is_other = second < first
    return (
        is_other,
        torch.where(is_other, labels.other.unsqueeze(1), labels.tof.unsqueeze(1)),
        torch.minimum(first, second),
    )


def _outlying(tof: Tensor, labels: Labels, scenes: Scenes) -> Tensor:
    """(P, K): a margin that grows with the distance from every surface of the pixel's scene."""
    gaps = []
    for own, truth in zip(tof.split(scenes.sizes), labels.tof.split(scenes.sizes), strict=True):
        surfaces = functional.pad(truth.nan_to_num(1e6, 1e6), (0, 1), value=1e6).sort().values
        surfaces = functional.pad(surfaces, (1, 0), value=-1e6)
        after = torch.searchsorted(surfaces, own.contiguous())
        gaps.append(torch.minimum(surfaces[after] - own, own - surfaces[after - 1]))
    return (2 * ((torch.cat(gaps) - _WITHIN_REACH).relu() / 4).log1p()).clamp(max=_OUTLIER)


def choice_loss(scores: Scores, evidence: Evidence, labels: Labels, scenes: Scenes) -> Tensor:
    """Cross-entropy of the right answer: a candidate at the truth, none of these, or no surface.

    Not all errors are equal. A lone outlier spoils a map, so the right answer must beat it by a margin.
    """
    tof, valid, known, sky = scores.tof.detach(), ~evidence.absent, ~labels.tof.isnan(), labels.tof.isinf()
    gap = from_strongest(tof, labels)
    # A range between two close surfaces is neither's.
    apart = (labels.tof - labels.other).abs().nan_to_num(1e6, 1e6).unsqueeze(1)
    best = gap.masked_fill(~valid, 1e6).amin(1, keepdim=True)
    right = valid & (gap < torch.maximum(_OF_A_PAIR * apart, best + 0.5).clamp(max=_RIGHT))
    missed = ~sky & ~right.any(1)
    answers = torch.cat([right, missed.unsqueeze(1), sky.unsqueeze(1)], 1)
    outlying = _outlying(tof, labels, scenes)
    margin = outlying * (~right & ~sky.unsqueeze(1) & (_from_any(tof, labels) > _RIGHT))
    logits = scores.logits + functional.pad(margin, (0, 2))
    surprise = -torch.where(answers, logits.log_softmax(-1), 2 * NEVER).logsumexp(-1)

    # Where the truth was never proposed, or there is none, the best guess is the nearest to it or the scene.
    aside = torch.where(sky.unsqueeze(1), 2 * outlying, 3 * gap.clamp(min=1).log())
    closeness = torch.where(valid, -aside, 2 * NEVER).softmax(-1)
    among_candidates = logits.narrow(1, 0, tof.shape[1]).log_softmax(-1)
    astray = (closeness * ((closeness + 1e-9).log() - among_candidates)).sum(-1)
    is_beside_surfaces = sky & (scenes.total(labels.tof.isfinite()) > 0)[scenes.number]
    lost = (0.3 * missed + 0.06 * is_beside_surfaces) * valid.any(1)
    return scenes.mean(surprise + lost * astray, known, known)


def presence_loss(scores: Scores, evidence: Evidence, labels: Labels, scenes: Scenes) -> Tensor:
    """Whether each candidate is any surface at all."""
    tof, known = scores.tof.detach(), ~labels.tof.isnan()
    gap = _from_any(tof, labels)
    beside_unclear = _gap(tof, labels.unclear, labels.unclear_extent) < _WITHIN_REACH
    unclear = (gap > _RIGHT) & ((gap < _FLANK) | beside_unclear)
    real = functional.binary_cross_entropy_with_logits(scores.real, (gap < _RIGHT).to(tof), reduction="none")
    return scenes.mean((real * (~evidence.absent & ~unclear)).sum(1), known, known)


def free_space_loss(scores: Scores, labels: Labels, scenes: Scenes) -> Tensor:
    free = functional.binary_cross_entropy_with_logits(
        scores.free, labels.free.nan_to_num(), reduction="none"
    )
    known = ~labels.free.isnan()
    return scenes.mean(free * torch.where(labels.tof.isinf(), 1.0, _FALSELY_FREE), known, known)


def shift_loss(scores: Scores, evidence: Evidence, labels: Labels, scenes: Scenes) -> Tensor:
    """Laplace likelihood of the scorer's rough range, for candidates near a surface."""
    _, truth, gap = _closest(evidence.place, labels)
    near = ~evidence.absent & (gap < _WITHIN_REACH)
    error = torch.where(near, scores.tof - truth.nan_to_num(1e6, 1e6), 0.0).abs()
    surprise = error * (-scores.log_spread).exp() + scores.log_spread
    return scenes.mean((surprise * near).sum(1), near.any(1), near.any(1) | labels.tof.isinf())


def _student(error: Tensor, std: Tensor) -> Tensor:
    """Negative log likelihood of Student's t, so that no outlier rules. 1.96 `std` hold about 95% of it."""
    return std.log() + 4.0 * ((error / std).square() / 5.2).log1p()


def worth_refining(
    scores: Scores, evidence: Evidence, labels: Labels, winner: Tensor
) -> tuple[Tensor, Tensor]:
    """The item and true range of each winner, then of other true surfaces. A wrong winner has NaN."""
    tof = scores.tof.detach()
    closer, truth, gap = _closest(tof, labels)
    right = ~evidence.absent & (gap < _RIGHT)
    others = (right & (closer != closer.gather(1, winner))).flatten().nonzero()[:, 0]
    item = torch.cat([winner[:, 0] + tof.shape[1] * torch.arange(len(tof), device=tof.device), others])
    return item, truth.masked_fill(~right, torch.nan).flatten()[item]


def range_loss(tof: Tensor, std: Tensor, truth: Tensor, known: Tensor, scenes: Scenes) -> Tensor:
    """Of refined ranges, where there is a `truth`: their likelihood, and the log of their RMS error."""
    which = ~truth.isnan()
    error = torch.where(which, tof - truth.nan_to_num(), 0.0)
    fine = 0.5 * (scenes.mean(error.square(), which, which) + 1e-4).log()
    return scenes.mean(_student(error, std) + fine[scenes.number], which, known | which)


def overconfidence_loss(tof: Tensor, std: Tensor, truth: Tensor, known: Tensor, scenes: Scenes) -> Tensor:
    """The squared log of the factor by which a scene's `std` are too small on the whole.

    A bias that all its pixels share does not average out, and a likelihood takes them for outliers.
    """
    which = ~truth.isnan()
    misfit = (torch.where(which, tof.detach() - truth.nan_to_num(), 0.0) / std).square()
    typical = scenes.mean(misfit / (1 + misfit / _STRAY**2), which, which)
    too_small = 0.5 * (typical / _HONEST).clamp(min=1).log()
    return too_small.square() * scenes.mean(which.float(), which, known | which)


def velocity_loss(found: Surface, truth: Tensor, labels: Labels, scenes: Scenes) -> Tensor:
    """Of the winners that are the strongest surface."""
    which, pixels = (truth == labels.tof) & ~labels.velocity.isnan(), len(truth)
    error = found.velocity[:pixels] - labels.velocity.nan_to_num()
    return scenes.mean(_student(error, found.velocity_std[:pixels]), which, ~labels.tof.isnan())


@torch.no_grad()
def never_proposed(scores: Scores, evidence: Evidence, labels: Labels, scenes: Scenes) -> Tensor:
    """The share of surfaces that no candidate is near. No training of this pass can mend those."""
    gap, surface = from_strongest(scores.tof, labels), labels.tof.isfinite()
    return scenes.mean((~(~evidence.absent & (gap < _RIGHT)).any(1)).float(), surface, surface)
