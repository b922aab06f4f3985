"""Trained filters on disk. Checkpoints hold tensors and primitives only, under a format version."""

import math
import pickle
from pathlib import Path
from typing import Any

import torch

from ..errors import InputError
from ..migrations.checkpoints import upgraded
from ..resources import shipped

CHECKPOINT_KEY = "o3dsp_torch"
CHECKPOINT_VERSION = 3
SHIPPED = {
    "O3DSP": "o3dsp",
    "SurfaceTracker": "tracker",
    "PyramidFilter": "pyramid",
    "Densifier": "densifier",
}  # names in `checkpoints`


def describe(layer: Any, one_sensor: bool) -> dict[str, Any]:
    """The entry that a checkpoint holds under `CHECKPOINT_KEY`.

    `one_sensor` says that training saw one period and pulse, so a learned width is that sensor's.
    """
    return {
        "version": CHECKPOINT_VERSION,
        "filter": next(kind.__name__ for kind in type(layer).__mro__ if kind.__name__ in SHIPPED),
        "options": layer.unit_free_options(),
        "weights": {name: value.detach().cpu().clone() for name, value in layer.state_dict().items()},
        "sensor": {"period": layer.period, "pulse_std": layer.time_unit} if one_sensor else None,
    }


def read_checkpoint(path: str | Path) -> dict[str, Any]:
    """The whole checkpoint, once its entry is known to be of a format that we read."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"{path}: no such checkpoint; give a .ckpt file that o3dsp train wrote")
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
    except (
        pickle.UnpicklingError,
        RuntimeError,
        EOFError,
        ValueError,
        KeyError,
        IndexError,
        OSError,
    ) as error:
        raise InputError(
            f"{path} is damaged, or holds more than tensors and primitives; "
            "give a .ckpt file that o3dsp train wrote"
        ) from error
    entry = content.get(CHECKPOINT_KEY) if isinstance(content, dict) else None
    if not isinstance(entry, dict) or not isinstance(entry.get("version"), int):
        raise InputError(f"{path} holds no o3dsp_torch filter; give a .ckpt file that o3dsp train wrote")
    if entry["version"] > CHECKPOINT_VERSION:
        raise InputError(
            f"{path} is a checkpoint of format {entry['version']}, newer than {CHECKPOINT_VERSION}; "
            "upgrade o3dsp_torch"
        )
    return content | {CHECKPOINT_KEY: upgraded(entry)}


def trained_entry(weights: str | Path, kind: str) -> dict[str, Any]:
    """What a checkpoint, or the "shipped" one, holds of a filter of this `kind`."""
    path = shipped("checkpoints") / f"{SHIPPED[kind]}.ckpt" if weights == "shipped" else weights
    entry = read_checkpoint(path)[CHECKPOINT_KEY]
    if entry["filter"] != kind:
        raise InputError(f"{weights} holds the weights of {entry['filter']}; open it with load_filter")
    return entry


def same_sensor(entry: dict[str, Any], period: float) -> bool:
    return entry["sensor"] is not None and math.isclose(entry["sensor"]["period"], period, rel_tol=1e-3)
