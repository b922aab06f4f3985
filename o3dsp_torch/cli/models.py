"""The `model` group as a filter."""

from typing import Any

from omegaconf import DictConfig

from ..filters.base import PhotonFilter
from ..filters.pulse import Pulse
from ..filters.trained import load_filter
from .config import build

_NOT_KEYWORDS = ("checkpoint", "warm_start", "batch", "motion")


def make_filter(
    model: DictConfig, period: float, pulse: Pulse, motion: float | None, **extra: Any
) -> PhotonFilter[Any]:
    """`motion` is the source's own figure, which `model.motion` overrides."""
    motion = motion if model.get("motion") is None else model.motion
    if model.get("checkpoint") is not None:
        layer = load_filter(str(model.checkpoint), period, pulse=pulse, motion=motion, backend=model.backend)
        return layer.requires_grad_(extra.get("learnable", False))
    if "motion" in model and motion is not None:
        extra["motion"] = motion
    return build(model, without=_NOT_KEYWORDS, period=period, pulse=pulse, **extra)
