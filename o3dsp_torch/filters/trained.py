"""A filter to a checkpoint, and back."""

import math
from pathlib import Path
from typing import Any

import torch

from ..atomic import atomic_path
from ..errors import InputError
from ..resources import shipped
from . import checks
from .base import PhotonFilter
from .o3dsp.layer import O3DSP
from .pulse import Pulse
from .pyramid.layer import PyramidFilter
from .tracker.layer import SurfaceTracker
from .weights import CHECKPOINT_KEY, SHIPPED, describe, read_checkpoint, same_sensor
from .whole import holds_layers, load_layers

_LEARNED: dict[str, Any] = {"PyramidFilter": PyramidFilter, "SurfaceTracker": SurfaceTracker}


def save_filter(path: str | Path, layer: PhotonFilter[Any], *, overwrite: bool = False) -> None:
    """Write the weights of `layer` atomically, as a checkpoint for `load_filter` and `model.checkpoint`."""
    kind = next((x.__name__ for x in type(layer).__mro__ if x in (O3DSP, *_LEARNED.values())), None)
    if kind is None:
        raise TypeError(
            f"layer must be a PyramidFilter, a SurfaceTracker or an O3DSP, got {type(layer).__name__}; "
            "of a FramesToMaps, pass its .layer"
        )
    entry: dict[str, Any] = describe(layer, one_sensor=kind == "O3DSP")
    if not all(weight.isfinite().all() for weight in entry["weights"].values()):
        raise ValueError("some weights are not finite, so training diverged; lower the learning rate")
    with atomic_path(path, overwrite) as temporary:
        torch.save({CHECKPOINT_KEY: entry}, temporary)


def checkpoint_entry(checkpoint: str | Path) -> tuple[str | Path, dict[str, Any]]:
    """The path that `checkpoint` stands for, and what it says of its filter."""
    if checkpoint in SHIPPED.values() and not Path(checkpoint).is_file():
        checkpoint = shipped("checkpoints") / f"{checkpoint}.ckpt"
    if (entry := read_checkpoint(checkpoint)[CHECKPOINT_KEY])["filter"] == "Densifier":
        raise InputError(f"{checkpoint} holds no filter; give it to Densifier as its weights")
    return checkpoint, entry


def _as_saved(
    path: str | Path, period: float | None, pulse_std: float | None, backend: str, is_told: bool
) -> Any:
    layer = load_layers(path)
    given = {"period": period, "time_unit": pulse_std}
    if is_told or any(
        x is not None and not math.isclose(x, getattr(layer, name, 0), rel_tol=1e-6)
        for name, x in given.items()
    ):
        raise InputError(
            f"{path} holds a whole layer, with a sensor of its own; open it with load_filter(path) alone, "
            "and give it to save_filter for a checkpoint that suits any sensor"
        )
    if backend != "auto" and isinstance(layer, PhotonFilter):
        checks.choice("backend", backend, ("torch", "fused"))
        layer.backend = backend
    return layer


def load_filter(
    checkpoint: str | Path,
    period: float | None = None,
    pulse_std: float | None = None,
    *,
    pulse: Pulse | None = None,
    motion: float | str | None = None,
    clutter: Any = None,
    pulses_per_frame: int | None = None,
    backend: str = "auto",
    **sight: Any,
) -> Any:
    """The filter in `checkpoint` (a path, or "pyramid", "tracker" or "o3dsp" for ours), for this sensor.

    What was learned is relative to the pulse width, so it carries over between sensors. A pulse
    width learned from one sensor applies only at that sensor's period, where it replaces `pulse_std`.
    The parameters come frozen; `requires_grad_()` lets them learn on. A pyramid also takes `time_offset`,
    `usual_return` and `settle`.

    A layer that any release saved whole with `torch.save` comes as it was saved, and needs no sensor.
    None of the file's code runs.
    """
    if holds_layers(checkpoint):
        told = (pulse, motion, clutter, pulses_per_frame, *sight.values())
        return _as_saved(checkpoint, period, pulse_std, backend, any(x is not None for x in told))
    if period is None:
        raise InputError(f"a checkpoint such as {checkpoint} needs a sensor; give period and pulse_std")
    checkpoint, entry = checkpoint_entry(checkpoint)
    if sight and entry["filter"] != "PyramidFilter":
        raise InputError(
            f"{next(iter(sight))} is no keyword of the {entry['filter']} in {checkpoint}; remove it"
        )
    if entry["filter"] in _LEARNED:
        extra: dict[str, Any] = {"clutter": clutter, "pulses_per_frame": pulses_per_frame, **sight}
        extra["motion"] = "auto" if motion is None else motion
        return _LEARNED[entry["filter"]](
            period, pulse_std, pulse=pulse, weights=checkpoint, backend=backend, **extra
        )
    if entry["filter"] != "O3DSP":
        raise InputError(
            f"{checkpoint} holds a {entry['filter']}, which this version does not have; upgrade o3dsp_torch"
        )

    if clutter is not None or pulses_per_frame is not None:
        raise InputError(
            f"clutter and pulses_per_frame are for the pyramid and the tracker, and {checkpoint} holds "
            "an O3DSP; remove them"
        )

    options, weights = dict(entry["options"]), dict(entry["weights"])
    pulse = O3DSP(period, pulse_std, pulse=pulse).pulse
    if same_sensor(entry, period) and pulse.stds.numel() == 1:
        pulse = Pulse.gaussian(entry["sensor"]["pulse_std"], pulse.offsets[0])
    options["dither"] *= pulse.std
    layer = O3DSP(period, pulse=pulse, learnable=True, backend=backend, **options)
    layer.load_state_dict(weights)
    if entry["sensor"] is not None and not same_sensor(entry, period):
        width = float(layer.width().detach())
        layer.walk.assign(float(layer.walk().detach()) / width**2)
        layer.width.assign(1.0)
    return layer.requires_grad_(False)
