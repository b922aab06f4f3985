"""Layers that `torch.save` wrote whole, through the safe loader: it builds only the classes named here."""

import pickle
import pkgutil
from pathlib import Path
from typing import Any

import torch
from torch import nn

from ..errors import InputError
from ..migrations.names import IN_DROPPED_CACHES, MOVED, Dropped
from .histogram import PooledHistogram
from .o3dsp.bounded import Bounded
from .o3dsp.layer import O3DSP
from .pulse import Pulse
from .pyramid.config import PyramidConfig, ScorerConfig
from .pyramid.layer import PyramidFilter
from .pyramid.layers import Recall
from .pyramid.readout import Readout
from .pyramid.refiner import Refiner, Smoother
from .pyramid.scorer import Exchange, Scorer
from .sequential import FramesToMaps
from .tracker import readout as tracker
from .tracker.layer import SurfaceTracker
from .tracker.v1 import readout as first_tracker

_CLASSES = (
    *(O3DSP, Bounded, PooledHistogram, Pulse, FramesToMaps),
    *(PyramidFilter, PyramidConfig, ScorerConfig, Readout, Scorer, Exchange, Recall, Refiner, Smoother),
    *(SurfaceTracker, tracker.Readout, first_tracker.Readout),
    *(nn.Linear, nn.ReLU, nn.Sequential, nn.ModuleList, nn.ModuleDict),
)


def holds_layers(path: str | Path) -> bool:
    try:
        names = torch.serialization.get_unsafe_globals_in_checkpoint(Path(path).expanduser())
    except (OSError, ValueError, RuntimeError, pickle.UnpicklingError):  # opening it as a checkpoint says why
        return False
    return any(name.startswith("o3dsp_torch.") for name in names)


def load_layers(path: str | Path) -> Any:
    """What was saved, on the CPU: a layer, or a list, dict or `nn.Sequential` of some."""
    moved = [(pkgutil.resolve_name(new), old) for old, new in MOVED.items() if ".simulation." not in new]
    known = set(torch.serialization.get_safe_globals())  # leaving the context must not take these away
    allowed: Any = {*_CLASSES, *moved, *((Dropped, name) for name in IN_DROPPED_CACHES)} - known
    with torch.serialization.safe_globals(list(allowed)):
        if foreign := torch.serialization.get_unsafe_globals_in_checkpoint(path := Path(path).expanduser()):
            raise InputError(
                f"{path} also holds {min(foreign)}, which could run any code; if you trust it, open it with "
                "torch.load(path, weights_only=False, pickle_module=o3dsp_torch.migrations.pickling)"
            )
        try:
            return torch.load(path, map_location="cpu", weights_only=True)
        except (pickle.UnpicklingError, RuntimeError, EOFError, KeyError, AttributeError, TypeError) as error:
            raise InputError(f"{path} is damaged; give a layer that torch.save wrote") from error
