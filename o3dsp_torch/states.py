"""Filter states on disk: a .npz of plain arrays with a versioned header, and no pickle."""

import json
import math
import pkgutil
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .atomic import atomic_path
from .errors import InputError
from .filters.base import Estimate, PhotonFilter
from .filters.histogram import HistogramState
from .filters.o3dsp.step import O3DSPState
from .filters.pyramid.state import PyramidState
from .filters.tracker.state import TrackerState
from .migrations.names import MOVED
from .odometry.layer import OdometryFilter
from .odometry.state import OdometryState

STATE_VERSION = 2
_PYRAMIDS = {"PyramidState", "OdometryState"}  # the second holds the first, so either layer opens both

# So that the default `torch.load` takes them.
torch.serialization.add_safe_globals(
    [Estimate, HistogramState, O3DSPState, OdometryState, PyramidState, TrackerState]
)
torch.serialization.add_safe_globals(
    [(pkgutil.resolve_name(new), old) for old, new in MOVED.items() if old.endswith("State")]
)


def save_state(
    path: str | Path,
    layer: PhotonFilter[Any],
    state: Any,
    *,
    frame: int = 0,
    gate: tuple[float, float] | None = None,
    overwrite: bool = False,
) -> None:
    """Write `state` atomically. `frame` records how many frames led to it, and `gate` their recording's."""
    state = layer.check_state(state)
    header = {
        "version": STATE_VERSION,
        "state": layer.state_type.__name__,
        "period": layer.period,
        "pulse_std": layer.time_unit,
        "frame": int(frame),
        "gate": gate,
    }
    arrays = {name: field.numpy(force=True) for name, field in state._asdict().items()}
    with atomic_path(path, overwrite) as temporary, temporary.open("wb") as file:
        np.savez(file, header=json.dumps(header), **arrays)


@contextmanager
def _opened(path: str | Path) -> Iterator[tuple[dict[str, Any], Any]]:
    try:
        with Path(path).open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            header = json.loads(str(archive["header"]))
            if header["version"] > STATE_VERSION:
                raise InputError(
                    f"{path} is a state of format {header['version']}, newer than {STATE_VERSION}; "
                    "upgrade o3dsp_torch"
                )
            yield header, archive
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path} is not a readable state ({error}); give a file that save_state wrote"
        ) from error


def state_header(path: str | Path) -> dict[str, Any]:
    with _opened(path) as (header, _):
        return header


def load_state(
    path: str | Path, layer: PhotonFilter[Any], device: str | torch.device = "cpu"
) -> tuple[Any, int]:
    """The state that `save_state` wrote for a layer like this one, and its frame count."""
    with _opened(path) as (header, archive):
        kind, period, width = header["state"], header["period"], header["pulse_std"]
        if kind != layer.state_type.__name__ and not {kind, layer.state_type.__name__} <= _PYRAMIDS:
            raise InputError(
                f"{path} holds a {kind}, which {type(layer).__name__} cannot use; "
                "choose the model that saved it"
            )
        if not math.isclose(period, layer.period, rel_tol=1e-6):
            raise InputError(
                f"{path} was saved with a period of {period!r}, not {layer.period:g}; use the same gate"
            )
        if kind in ("TrackerState", *_PYRAMIDS) and not math.isclose(width, layer.time_unit, rel_tol=1e-6):
            raise InputError(
                f"{path} counts in pulse widths of {width!r}, not {layer.time_unit:g}; use that pulse_std"
            )
        if kind in _PYRAMIDS and (kept := archive["exposure"].shape[-3]) != len(
            getattr(layer, "layer", layer).get_buffer("memories")
        ):
            raise InputError(
                f"{path} keeps {kept} memories, which is not this motion's number; use the same motion"
            )
        fields = {
            name: torch.from_numpy(archive[name]).to(device)
            for name in layer.state_type._fields
            if name in archive
        }
        if isinstance(layer, OdometryFilter) and kind == "PyramidState":
            return layer.starting_from(PyramidState(**fields)), int(header["frame"])
        return layer.check_state(layer.state_type(**fields)), int(header["frame"])
