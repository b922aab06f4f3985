"""Whether a user has changed a read-out's modules, so that no shortcut may stand in for them."""

import torch
from torch import Tensor, nn
from torch.nn.modules import module as everywhere

_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")


def has_hooks(module: nn.Module) -> bool:
    """Its own, or a `forward` that was set on it."""
    return "forward" in vars(module) or any(getattr(module, kind) for kind in _HOOKS)


def has_global_hooks() -> bool:
    return any(getattr(everywhere, f"_global{kind}") for kind in _HOOKS)


def outline(readout: nn.Module) -> list[tuple[str, tuple[int, ...], bool]]:
    """Its modules, in primitives that can be stored with a layer."""
    return [(type(x).__name__, tuple(getattr(x, "rings", ())), has_hooks(x)) for x in readout.modules()]


def checksum(readout: nn.Module) -> Tensor:
    """A tensor, so that comparing it does not wait for a GPU."""
    return torch.cat([x.flatten() for x in readout.parameters()]).float().sum()
