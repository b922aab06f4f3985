"""Filter states on disk: a .npz of plain arrays with a versioned header, and no pickle."""

import json
import math
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .atomic import atomic_path
from .errors import InputError
from .filters.base import PhotonFilter

STATE_VERSION = 1


def save_state(
    path: str | Path, layer: PhotonFilter[Any], state: Any, *, frame: int = 0, overwrite: bool = False
) -> None:
    """Write `state` atomically. `frame` records how many frames led to it."""
    state = layer.check_state(state)
    header = {
        "version": STATE_VERSION,
        "state": layer.state_type.__name__,
        "period": layer.period,
        "pulse_std": layer.time_unit,
        "frame": int(frame),
    }
    arrays = {name: field.numpy(force=True) for name, field in state._asdict().items()}
    with atomic_path(path, overwrite) as temporary, temporary.open("wb") as file:
        np.savez(file, header=json.dumps(header), **arrays)


def load_state(
    path: str | Path, layer: PhotonFilter[Any], device: str | torch.device = "cpu"
) -> tuple[Any, int]:
    """The state that `save_state` wrote for a layer like this one, and its frame count."""
    try:
        with Path(path).open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            arrays = dict(archive)
        header = json.loads(str(arrays["header"]))
        version = int(header["version"])
        if version > STATE_VERSION:
            raise InputError(
                f"{path} is a state of format {version}, newer than {STATE_VERSION}; upgrade o3dsp_torch"
            )
        if header["state"] != layer.state_type.__name__:
            raise InputError(
                f"{path} holds a {header['state']}, which {type(layer).__name__} cannot use; "
                "choose the model that saved it"
            )
        if not math.isclose(header["period"], layer.period, rel_tol=1e-6):
            raise InputError(
                f"{path} was saved with a period of {header['period']:g}, not {layer.period:g}; "
                "use the same gate"
            )
        if header["state"] == "TrackerState" and not math.isclose(
            header["pulse_std"], layer.time_unit, rel_tol=1e-6
        ):
            raise InputError(
                f"{path} counts in pulse widths of {header['pulse_std']!r}, not {layer.time_unit:g}; "
                "use that pulse_std"
            )
        fields = [torch.from_numpy(arrays[name]).to(device) for name in layer.state_type._fields]
        return layer.check_state(layer.state_type(*fields)), int(header["frame"])
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path} is not a readable state ({error}); give a file that save_state wrote"
        ) from error
