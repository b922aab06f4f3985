"""What is known of the camera's motion before and after the photons come. Tensors have one batch axis."""

import torch
from torch import Tensor
from torch.nn import functional

from . import poses
from .alignment import Fit
from .views import Grid

KEPT = 0.8  # the share of its velocity that the camera is expected to keep for a step
_TURN, _DRIVE = 0.005, 0.35  # by which a step may differ from the last: radians and pulse widths
_SHIFT = 0.25  # pixels: the most that either of those may move the image
_SURGE = 0.25  # the same for a fast camera, as a share of its step
_GIVEN = 0.15, 0.05  # the error of a given step: as a share of those, and of its own length
_SHARED = 10.0  # steps that share the key frame's errors, and so count as one
_COARSE = 200  # pixels. Each of far fewer sees several surfaces, so they know less than they seem to
_ALIASED = 0.1  # pixels, and pulse widths along the view
_SLIP = 6.0  # the squared standard deviations of disagreement at which that error has doubled


def _lengths(twist: Tensor) -> Tensor:
    return twist.unflatten(-1, (2, 3)).norm(dim=-1).repeat_interleave(3, -1)


def usual_change(grid: Grid, distance: Tensor) -> Tensor:
    """(B, 6): the standard deviation of a step's change, before a scene at this `distance` (B,)."""
    angle = _SHIFT / max(grid.camera.fx, grid.camera.fy)
    turn, aside = torch.full_like(distance, min(_TURN, angle)), (angle * distance).clamp(max=_DRIVE)
    return torch.stack([turn, turn, 0 * turn + _TURN, aside, aside, 0 * turn + _DRIVE], 1)


def change_of(step: Tensor, usual: Tensor) -> Tensor:
    return usual + _SURGE * _lengths(step)


def given_error(step: Tensor, usual: Tensor) -> Tensor:
    return _GIVEN[0] * usual + _GIVEN[1] * _lengths(step)


def aliasing(grid: Grid, distance: Tensor) -> Tensor:
    """(B, 6): the error that a fit keeps in any light, since it does not see within a pixel."""
    turn = torch.full_like(distance, _ALIASED / max(grid.camera.fx, grid.camera.fy))
    return torch.stack([turn, turn, turn, turn * distance, turn * distance, 0 * turn + _ALIASED], 1)


def with_given(
    fit: Fit, given: Tensor, error: Tensor, broad: Tensor, aliased: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The pose between the photons' and the `given` one, the information that the latter keeps, and the
    share (B,) that it has lost. `broad` is the information that the `fit` started with.

    Wheels slip, so the further the photons disagree, the less the given pose counts.
    """
    pixels = fit.odds[0].numel()
    coarse = poses.identity(error, 6) / (pixels / (pixels + _COARSE)) ** 2
    heeded = torch.linalg.inv_ex(coarse + fit.information * aliased[:, None] ** 2).inverse
    astray = poses.twist_of(poses.inverse(given) @ fit.pose).unsqueeze(-1)
    information = heeded @ fit.information
    pull, prior = (information + heeded @ broad) @ astray, torch.diag_embed(error**-2)
    agreed = torch.linalg.solve_ex(information + prior, pull).result
    trust = 1 / (1 + ((astray - agreed).mT @ pull).relu() / _SLIP) ** 2
    prior = trust * prior + broad
    twist = torch.linalg.solve_ex(information + prior, pull).result.squeeze(-1)
    return given @ poses.pose_of(twist), prior, 1 - trust.flatten()


def true_information(fit: Fit, usual: Tensor) -> Tensor:
    """Less what the slopes' noise gives, by which a bare wall would seem to pin all six directions down."""
    unit = usual.unsqueeze(1) * usual.unsqueeze(2)
    values, vectors = torch.linalg.eigh((fit.information - fit.spurious) * unit)
    return (vectors * values.relu().unsqueeze(1)) @ vectors.mT / (_SHARED * unit)


def updated(doubt: Tensor, kept: Tensor, change: Tensor, information: Tensor) -> Tensor:
    """One step of a Kalman filter's covariance (B, 12, 12), over the pose and the step."""
    one = poses.identity(doubt, 6).expand(len(doubt), -1, -1)
    carried = kept.view(-1, 1, 1) * one
    model = torch.cat([torch.cat([one, carried], 2), functional.pad(carried, (6, 0))], 1)
    noise = change.repeat(1, 2, 2)
    doubt = model @ doubt @ model.mT + noise
    gain = torch.linalg.solve_ex(one + information @ doubt[:, :6, :6], information).result
    doubt = doubt - doubt[:, :, :6] @ gain @ doubt[:, :6]
    return (doubt + doubt.mT) / 2
