"""Rigid motions as (..., 4, 4) matrices, and as twists (..., 6): a rotation vector, then a translation."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from ..filters.backends import can_peek

_RIGID = 1e-3  # by which a given rotation's columns may miss being orthonormal


def cross_matrix(vector: Tensor) -> Tensor:
    x, y, z = vector.unbind(-1)
    return torch.stack([0 * x, -z, y, z, 0 * x, -x, -y, x, 0 * x], -1).unflatten(-1, (3, 3))


def identity(like: Tensor, size: int = 4) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def joined(rotation: Tensor, translation: Tensor) -> Tensor:
    top = torch.cat([rotation, translation.unsqueeze(-1)], -1)
    return functional.pad(top, (0, 0, 0, 1)) + identity(top)[3:].T * identity(top)[3:]


def pose_of(twist: Tensor) -> Tensor:
    """By Rodrigues's formula."""
    turn = cross_matrix(twist[..., :3])
    angle = (twist[..., :3].square().sum(-1) + 1e-20).sqrt()[..., None, None]
    rotation = (
        identity(twist, 3) + angle.sin() / angle * turn + 2 * ((angle / 2).sin() / angle) ** 2 * turn @ turn
    )
    return joined(rotation, twist[..., 3:])


def twist_of(pose: Tensor) -> Tensor:
    """For a turn of under half a circle."""
    skew = (pose[..., :3, :3] - pose[..., :3, :3].mT) / 2
    axis = torch.stack([skew[..., 2, 1], skew[..., 0, 2], skew[..., 1, 0]], -1)
    sine = (axis.square().sum(-1, keepdim=True) + 1e-20).sqrt()
    cosine = (pose[..., 0, :1] + pose[..., 1, 1:2] + pose[..., 2, 2:3] - 1) / 2
    return torch.cat([axis * torch.atan2(sine, cosine) / sine, pose[..., :3, 3]], -1)


def inverse(pose: Tensor) -> Tensor:
    back = pose[..., :3, :3].mT
    return joined(back, -(back @ pose[..., :3, 3:]).squeeze(-1))


def orthonormal(pose: Tensor) -> Tensor:
    """One step towards the nearest rotation, so that rounding does not add up."""
    rotation = pose[..., :3, :3]
    return joined(1.5 * rotation - 0.5 * rotation @ rotation.mT @ rotation, pose[..., :3, 3])


def scaled(pose: Tensor, factor: float) -> Tensor:
    return joined(pose[..., :3, :3], factor * pose[..., :3, 3])


def adjoint(pose: Tensor) -> Tensor:
    """(..., 6, 6): turns a twist in the frame that `pose` describes into one in its parent frame."""
    rotation = pose[..., :3, :3]
    lower = torch.cat([cross_matrix(pose[..., :3, 3]) @ rotation, rotation], -1)
    return torch.cat([functional.pad(rotation, (0, 3)), lower], -2)


def checked(pose: Any, batch: tuple[int, ...]) -> Tensor:
    """A user's pose, at its own precision."""
    pose = torch.as_tensor(pose).detach()
    pose = pose if pose.dtype == torch.float64 else pose.float()
    if pose.shape not in ((4, 4), (*batch, 4, 4)):
        raise ValueError(f"pose must be a matrix of (4, 4) or {(*batch, 4, 4)}, got {tuple(pose.shape)}")
    if can_peek(pose) and not is_rigid(pose).all():
        raise ValueError(
            "pose must be a rigid motion: a rotation with no scale or mirror, a translation in the "
            "last column, and a last row of 0, 0, 0, 1; give None while odometry is lost"
        )
    return pose.expand(*batch, 4, 4)


def is_rigid(pose: Tensor) -> Tensor:
    rotation = pose[..., :3, :3].nan_to_num()
    is_rotation = ((rotation.mT @ rotation - identity(pose, 3)).abs() <= _RIGID).flatten(-2).all(-1)
    is_whole = pose.isfinite().flatten(-2).all(-1) & (pose[..., 3, :] == identity(pose)[3]).all(-1)
    return is_rotation & is_whole & (rotation.det() > 0)
