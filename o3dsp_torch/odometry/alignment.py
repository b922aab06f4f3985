"""The pose at which new photons best fit the key frame's surfaces, by Gauss-Newton."""

from typing import NamedTuple

import torch
from torch import Tensor

from . import poses
from .surfaces import Surfaces, compared
from .views import Grid, turned

_WIDENINGS = (2.5, 1.7, 1.2, 1.0)  # of the surfaces' spread in each round, so that a poor guess converges
_OUTLIER = 4.0  # the squared standard deviations at which a pixel's weight has halved
_SLOPE_BIAS = 0.25  # the share by which a slope may be off, however bright it is
_SLOPE_NOISE = 0.5  # the variance of a slope, over that of a range


class Fit(NamedTuple):
    pose: Tensor  # (B, 4, 4)
    information: Tensor  # (B, 6, 6): what the photons say of a twist in the camera's own frame
    spurious: Tensor  # (B, 6, 6): the part of that which only the noise of the slopes gives
    odds: Tensor  # (B, H, W): the log odds of each pixel's photons under the key frame, against no surface
    share: Tensor  # (B, H, W): of each pixel's photons, that were due to be returns
    returns: Tensor  # (B, H, W): those that were
    found: Tensor  # (B,): the share of the returns that were due, and came


def _seen(surfaces: Surfaces, key: Grid, rays: Tensor, centre: Tensor, distance: Tensor) -> Surfaces:
    """Those that the rays meet, by one step from where they are thought to."""
    points = centre + distance.unsqueeze(-1) * rays
    near = key.nearest(*points.unbind(-1))
    there = Surfaces(*torch.stack(surfaces, -1).flatten(0, 2)[near.pixel].unbind(-1))
    beyond = (
        there.distance
        + (there.across * near.across + there.down * near.down) * near.inside
        - points.norm(dim=-1)
    )
    return there._replace(distance=(distance + beyond).clamp(min=1), share=there.share * near.inside)


def _jacobians(due: Surfaces, grid: Grid, key: Grid, pose: Tensor) -> tuple[Tensor, Tensor]:
    """(B, P, 6): how a twist changes each pixel's miss. Then the same (B, 2P, 6) for a unit of each slope."""
    rays, centre = turned(grid, pose)
    points = centre + due.distance.unsqueeze(-1) * rays
    x, y, z = points.unbind(-1)
    z, own = z.clamp(min=1), due.distance.unsqueeze(-1) * grid.rays(pose)
    across = torch.stack([1 + 0 * z, 0 * z, -x / z], -1) * (key.camera.fx / z).unsqueeze(-1)
    down = torch.stack([0 * z, 1 + 0 * z, -y / z], -1) * (key.camera.fy / z).unsqueeze(-1)
    normal = (
        points / points.norm(dim=-1, keepdim=True)
        - due.across.unsqueeze(-1) * across
        - due.down.unsqueeze(-1) * down
    )

    def of(gradient: Tensor) -> Tensor:
        gradient = gradient @ pose[:, None, :3, :3]
        return torch.cat([torch.linalg.cross(own, gradient), gradient], -1).flatten(1, 2)

    return of(normal), torch.cat([of(across), of(down)], 1)


def aligned(
    histograms: Tensor, grid: Grid, surfaces: Surfaces, key: Grid, guess: Tensor, prior: Tensor
) -> Fit:
    """To the `surfaces` in the `key`. The `guess` of the camera's pose there has the information `prior`."""
    pose, rays, centre = guess, *turned(grid, guess)
    due = _seen(surfaces, key, rays, 0 * centre, torch.ones_like(rays[..., 0]))
    due = _seen(surfaces, key, rays, centre, due.distance)
    for widening in _WIDENINGS:
        due = _seen(surfaces, key, *turned(grid, pose), due.distance)
        returns, miss, odds = compared(histograms, due, grid, widening)
        # However bright it is, a pixel counts for no more than its surface is known.
        weight = 1 / ((due.variance + due.doubt) / returns + due.doubt)
        weight = (weight / (1 + weight * miss**2 / (_OUTLIER * widening**2))).flatten(1).unsqueeze(1)
        jacobian, by_slope = _jacobians(due, grid, key, pose)
        information = (jacobian.mT * weight) @ jacobian
        astray = poses.twist_of(poses.inverse(guess) @ pose).unsqueeze(-1)
        pull = (jacobian.mT * weight) @ miss.flatten(1).unsqueeze(-1) + prior @ astray
        pose = pose @ poses.pose_of(-torch.linalg.solve_ex(information + prior, pull).result.squeeze(-1))
    slopes = torch.cat([due.across.flatten(1), due.down.flatten(1)], 1)
    variance = _SLOPE_NOISE * due.doubt.flatten(1).repeat(1, 2) + (_SLOPE_BIAS * slopes) ** 2
    noise = weight.repeat(1, 1, 2) * variance.unsqueeze(1)
    photons = histograms.sum(-1)
    found = (returns / (photons + 1)).sum((1, 2)) / ((due.share * photons / (photons + 1)).sum((1, 2)) + 1)
    return Fit(pose, information, (by_slope.mT * noise) @ by_slope, odds, due.share, returns, found)
