"""The `model` group as a filter."""

from typing import Any

import hydra
import torch
from omegaconf import DictConfig

from ..errors import InputError
from ..filters.base import PhotonFilter
from ..filters.pulse import Pulse
from ..filters.tracker.layer import SurfaceTracker
from ..filters.trained import checkpoint_entry, load_filter
from ..recordings.readers.containers import read_array
from .config import build

_NOT_KEYWORDS = ("checkpoint", "warm_start", "batch", "motion")


def available_device(name: str) -> torch.device:
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(
            f"device={name} is not available ({str(error).splitlines()[0][:80]}); use device=cpu"
        ) from error


def names_tracker(model: DictConfig) -> bool:
    if model.get("checkpoint") is not None:
        return checkpoint_entry(str(model.checkpoint))[1]["filter"] == "SurfaceTracker"
    try:
        return issubclass(hydra.utils.get_class(model._target_), SurfaceTracker)
    except (ImportError, ValueError):  # `build` explains it
        return False


def told_of(sensor: DictConfig, model: DictConfig) -> dict[str, Any]:
    """The keys under `sensor` that are keywords of the tracker."""
    told = {key: sensor[key] for key in ("clutter", "pulses_per_frame") if sensor.get(key) is not None}
    if told and not names_tracker(model):
        raise InputError(f"sensor.{next(iter(told))} is for the tracker; remove it, or use model=tracker")
    if "clutter" in told:
        rates = read_array(str(told["clutter"]))
        told["clutter"] = rates.ravel() if rates.ndim == 2 and 1 in rates.shape else rates
    return told


def make_filter(
    model: DictConfig,
    period: float,
    pulse: Pulse,
    motion: float | None,
    told: dict[str, Any] | None = None,
    **extra: Any,
) -> PhotonFilter[Any]:
    """`motion` is the source's own figure, which `model.motion` overrides. `told` goes to a tracker only."""
    motion = motion if model.get("motion") is None else model.motion
    told = told if told and names_tracker(model) else {}
    if model.get("checkpoint") is not None:
        layer = load_filter(
            str(model.checkpoint), period, pulse=pulse, motion=motion, backend=model.backend, **told
        )
        return layer.requires_grad_(extra.get("learnable", False))
    if "motion" in model and motion is not None:
        extra["motion"] = motion
    return build(model, without=_NOT_KEYWORDS, period=period, pulse=pulse, **told, **extra)


@torch.no_grad()
def compile_for(layer: PhotonFilter[Any], blank: torch.Tensor, bins: int | None) -> None:
    """Run the kernels once, or the first photons would wait for them to compile."""
    blank = blank if layer.fixed_shape else blank[:8, :8]
    layer.all_maps(layer.forward_counts(blank[..., None].expand(-1, -1, bins)) if bins else layer(blank))
