"""What a camera's image says of which points belong together. Without one, all of it is neutral."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from .slices import Slices, around

SIDE = 4  # points along a zone, on which the network works
_GAMMA, _BLACK = 2.2, 0.04  # of a usual image, and the value under which it shows only noise


class Guide(NamedTuple):
    fine: Tensor  # (B, H, W, scale², channels): the log of each pixel's colour
    colours: Tensor  # (B, H, W, SIDE², channels): the same for the points
    albedo: Tensor  # (B, H, W, SIDE²): the log of their brightness, over that of their zone
    fits: Tensor  # (B, 5): how well the zones' brightness follows it, and how much that test can tell


def in_zones(images: Tensor, side: int) -> Tensor:
    """(B, channels, H * side, W * side) as (B, H, W, side², channels)."""
    return images.unflatten(3, (-1, side)).unflatten(2, (-1, side)).permute(0, 2, 4, 3, 5, 1).flatten(3, 4)


def as_image(values: Tensor, side: int) -> Tensor:
    """(B, H, W, side²) as (B, H * side, W * side)."""
    return values.unflatten(3, (side, side)).transpose(2, 3).flatten(3, 4).flatten(1, 2)


def _correlation(first: Tensor, second: Tensor) -> Tensor:
    first, second = (x - x.mean(1, keepdim=True) for x in (first.flatten(1), second.flatten(1)))
    powers = (first.square().mean(1) + 0.01) * (second.square().mean(1) + 0.01)
    return (first * second).mean(1) / powers.sqrt()


def _relief(values: Tensor) -> Tensor:
    return values - around(values).sum(3) / around(torch.ones_like(values)).sum(3)


def guide_of(image: Tensor, slices: Slices, scale: int) -> Guide:
    """`image` is (B, channels, H * scale, W * scale), from 0 to 1."""
    size = SIDE * slices.tof.shape[1], SIDE * slices.tof.shape[2]
    image = image.nan_to_num(0.0).clamp(0, 1)
    colours, light = (image + _BLACK).log(), (image + 1e-6).pow(_GAMMA).mean(1, keepdim=True) + _BLACK
    points = functional.adaptive_avg_pool2d(torch.cat([colours, light], 1), size)
    points = in_zones(points, SIDE)
    usual = points[..., -1].mean(3, keepdim=True)
    level, measured = usual[..., 0].log(), (slices.shine.sum(3).log(), (slices.ambient + 1e-9).log())
    fits = [_correlation(level, x) for x in measured]
    contrast = (level.flatten(1).var(1, correction=0) + 1e-4).sqrt()
    few = torch.full_like(contrast, level[0].numel() ** -0.5)
    edges = [_correlation(_relief(level), _relief(x)) for x in measured]
    return Guide(
        in_zones(colours, scale),
        points[..., :-1],
        (points[..., -1] / usual).log(),
        torch.stack([*fits, torch.maximum(*edges), contrast, 3 * few], 1),
    )


def unlike(first: Tensor, second: Tensor, weights: Tensor) -> Tensor:
    """(..., N, M): the squared distance of colours (..., N, C) and (..., M, C), in brightness and in hue."""
    parts = []
    for colours in (first, second):
        level = colours.mean(-1, keepdim=True)
        parts.append(
            torch.cat([weights[0] * level, weights[1] * (colours - level) / colours.shape[-1] ** 0.5], -1)
        )
    centre = parts[1][..., :1, :].detach()
    first, second = (x - centre for x in parts)
    lengths = first.square().sum(-1, keepdim=True) + second.square().sum(-1).unsqueeze(-2)
    return (lengths - 2 * first @ second.mT).relu()
