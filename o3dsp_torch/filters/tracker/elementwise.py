"""All that the tracker's equations use besides arithmetic."""

from typing import Any

import torch

Value = Any  # a number for each pixel: a tensor, or one for all

where = torch.where
sqrt = torch.sqrt
log2 = torch.log2
inverse = torch.reciprocal
clip = torch.clamp


def maximum(x: Value, y: Value) -> Value:
    return x.clamp(min=y) if isinstance(y, float) else torch.maximum(x, y)


def minimum(x: Value, y: Value) -> Value:
    return x.clamp(max=y) if isinstance(y, float) else torch.minimum(x, y)


def mul_add(x: Value, y: Value, z: Value) -> Value:
    """x * y + z in one operator, as a GPU's time goes on launches. `y` may be a number, then `z` too."""
    if isinstance(z, float):
        return torch.rsub(x, z, alpha=-y)
    return z.add(x, alpha=y) if isinstance(y, float) else z.addcmul(x, y)


def constant(like: Value, value: float) -> Value:
    return torch.full_like(like, value)


def power_of_half(x: Value) -> Value:
    return torch.exp2(-x)
