"""The `model` group as a filter."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import hydra
import torch
from omegaconf import DictConfig, OmegaConf, open_dict

from ...errors import InputError
from ...filters.base import PhotonFilter
from ...filters.pulse import Pulse
from ...filters.pyramid.layer import PyramidFilter
from ...filters.pyramid.paths import has_kernels
from ...filters.trained import checkpoint_entry, load_filter
from ...outputs.writer import Sensor
from ...recordings.readers.containers import read_array
from ...resources import shipped
from ...states import state_header
from ..config import build
from ..schema import Filtering, SensorKeys
from .memory import check_memory

_GROUPS = {
    "PyramidFilter": "pyramid",
    "SurfaceTracker": "tracker",
    "O3DSP": "o3dsp",
    "PooledHistogram": "histogram",
}
_BY_STATE = {
    "PyramidState": "PyramidFilter",
    "OdometryState": "PyramidFilter",
    "TrackerState": "SurfaceTracker",
    "O3DSPState": "O3DSP",
    "HistogramState": "PooledHistogram",
}
_DEFAULT_KEYS = ("checkpoint", "motion", "weights", "config", "backend")
_OF_THE_SENSOR = ("clutter", "pulses_per_frame")  # what both learned filters can be told
_LONG_BLOCK = 500  # frames: enough to reach the kernels that wait for a whole block
_TORCH_SECONDS = 0.012, 2.5e-6  # that a map takes longer in torch: in all, and for a pixel and pulse width
_LOADING_SECONDS, _COMPILING_SECONDS = 1.0, 30.0  # of the pyramid's kernels, on the same processor
_NOT_KEYWORDS = ("auto", "checkpoint", "warm_start", "batch", "motion")


def available_device(name: str) -> torch.device:
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(
            f"device={name} is not available ({str(error).splitlines()[0][:80]}); use device=cpu"
        ) from error


def kind_of(model: DictConfig) -> str:
    """The name of the filter's class, where it is one of ours or derived from one."""
    if model.get("checkpoint") is not None:
        return str(checkpoint_entry(str(model.checkpoint))[1]["filter"])
    try:
        bases = hydra.utils.get_class(model._target_).__mro__
    except (ImportError, ValueError):  # `build` explains it
        return ""
    return next((base.__name__ for base in bases if base.__name__ in _GROUPS), "")


def names_learned(model: DictConfig) -> bool:
    """Whether it is the pyramid or the tracker, which take clutter and whole histograms."""
    return kind_of(model) in ("PyramidFilter", "SurfaceTracker")


def switch_to(config: Filtering, kind: str) -> None:
    """Makes `config.model` that filter's, with the values that were set for keys which it has too."""
    group = OmegaConf.load(shipped("configs") / "model" / f"{_GROUPS[kind]}.yaml")
    assert isinstance(group, DictConfig)
    given = {
        key: value for key, value in config.model.items_ex(resolve=False) if key not in ("_target_", "auto")
    }
    kept = {key: value for key, value in given.items() if key in group or key not in _DEFAULT_KEYS}
    with open_dict(config):
        config["model"] = {**group, **kept}


def follow_files(config: Filtering) -> None:
    """With no `model=`, the weights or the state that a command names pick the filter that made them."""
    model = config.model
    if not model.get("auto"):
        return
    if model.checkpoint is not None:
        kind = kind_of(model)
    elif model.weights not in (None, "shipped"):
        kind = checkpoint_entry(str(model.weights))[1]["filter"]
    elif config.get("state") is not None:
        kind = _BY_STATE.get(state_header(Path(str(config.state)).expanduser())["state"], "")
    else:
        return
    switch_to(config, kind if kind in _GROUPS else "PyramidFilter")


def told_of(sensor: SensorKeys, model: DictConfig) -> dict[str, Any]:
    """The keys under `sensor` that are keywords of the learned filters."""
    told = {key: sensor[key] for key in _OF_THE_SENSOR if sensor[key] is not None}
    if told and not names_learned(model):
        raise InputError(
            f"sensor.{next(iter(told))} is for the learned filters; remove it, or use model=pyramid"
        )
    if sensor.usual_return is not None and kind_of(model) != "PyramidFilter":
        raise InputError("sensor.usual_return is for the pyramid; remove it, or use model=pyramid")
    if "clutter" in told:
        rates = read_array(str(told["clutter"]))
        told["clutter"] = rates.ravel() if rates.ndim == 2 and 1 in rates.shape else rates
    return told


def sight_of(keys: SensorKeys, sensor: Sensor) -> dict[str, Any]:
    """The pyramid's keywords for `clear_tof`, in the layer's times."""
    sight: dict[str, Any] = {}
    if sensor.timing is not None:
        sight["time_offset"] = min(sensor.timing.time_offset - sensor.origin, sensor.period)
    if keys.usual_return is not None:
        photons, metres = keys.usual_return
        if sensor.timing is None:
            raise InputError("sensor.usual_return is in metres; set sensor.bin_seconds")
        sight["usual_return"] = photons, sight["time_offset"] + metres / sensor.timing.metres_per_bin
    return sight


def make_filter(
    model: DictConfig,
    period: float,
    pulse: Pulse,
    motion: float | None,
    told: dict[str, Any] | None = None,
    **extra: Any,
) -> PhotonFilter[Any]:
    """`motion` is the source's own, which `model.motion` overrides. Only a learned filter is `told`."""
    motion = motion if model.get("motion") is None else model.motion
    kind = kind_of(model)
    told = {
        key: x
        for key, x in (told or {}).items()
        if kind == "PyramidFilter" or (kind == "SurfaceTracker" and key in _OF_THE_SENSOR)
    }
    if model.get("checkpoint") is not None:
        layer = load_filter(
            str(model.checkpoint), period, pulse=pulse, motion=motion, backend=model.backend, **told
        )
        return layer.requires_grad_(extra.get("learnable", False))
    if "motion" in model and motion is not None:
        extra["motion"] = motion
    return build(model, without=_NOT_KEYWORDS, period=period, pulse=pulse, **told, **extra)


def follows(wanted: bool | None, layer: PhotonFilter[Any], lacking: list[str]) -> bool:
    """The key `odometry`, which by default is true unless some settings are `lacking`."""
    if wanted is False:
        return False
    if not isinstance(layer, PyramidFilter):
        lacking = [*lacking, "model=pyramid"]
    elif layer.motion == 0:
        lacking = [*lacking, "model.motion=auto, on a recording with an order in time"]
    if wanted and lacking:
        raise InputError(f"following the camera needs more settings; set {' and '.join(lacking)}")
    return not lacking


def filter_that_fits(
    config: Filtering,
    make: Callable[[], PhotonFilter[Any]],
    shape: tuple[int, ...],
    bins: int | None,
    notes: list[str],
    beside: int = 0,
) -> PhotonFilter[Any]:
    """What `make` builds from `config.model`. A default that is too large gives way to the tracker."""
    layer, is_default = make(), config.model.get("auto")
    try:
        check_memory(layer, shape, bins, beside)
    except InputError as error:
        if not is_default:
            raise
        notes.append(
            f"{str(error).partition(';')[0]}, so the slower tracker runs in its place (model=tracker)"
        )
        switch_to(config, "SurfaceTracker")
        check_memory(layer := make(), shape, bins, beside)
    return layer


def spare_the_compiler(layer: PhotonFilter[Any], pixels: int, maps: float) -> None:
    """Gives a job to plain torch where that ends sooner than the pyramid's kernels would load or compile."""
    if not isinstance(layer, PyramidFilter) or layer.backend != "auto":
        return
    slower_by = maps * (_TORCH_SECONDS[0] + _TORCH_SECONDS[1] * pixels * layer.period / layer.time_unit)
    if slower_by < _LOADING_SECONDS or (slower_by < _COMPILING_SECONDS and not has_kernels()):
        layer.backend = "torch"


@torch.no_grad()
def compile_for(layer: PhotonFilter[Any], blank: torch.Tensor, bins: int | None) -> None:
    """Run the kernels once, or the first photons would wait for them to compile."""
    blank = blank if layer.fixed_shape else blank[:8, :8]
    state = layer.forward_counts(blank[..., None].expand(-1, -1, bins)) if bins else layer(blank)
    if not bins and blank.numel() <= 64 and layer.runs_fused(blank):
        state = layer.advance(blank.expand(_LONG_BLOCK, -1, -1), state)
    layer.all_maps(state)
