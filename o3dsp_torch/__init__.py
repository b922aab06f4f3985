"""Live range maps with honest uncertainty from single-photon lidar, one photon at a time.

Importing this package loads torch and nothing heavier. Names that need more load on first use.
"""

import importlib
from typing import TYPE_CHECKING, Any

from .errors import InputError
from .filters.base import Estimate
from .filters.histogram import PooledHistogram
from .filters.o3dsp import O3DSP
from .filters.o3dsp_step import O3DSPState
from .filters.pulse import Pulse
from .filters.tracker import SurfaceTracker
from .filters.tracker_step import TrackerState
from .filters.trained import load_filter
from .odometry import StateWarper
from .outputs.geometry import Camera, Timing, to_surface
from .states import load_state, save_state
from .streaming import MapStream

if TYPE_CHECKING:
    from .data.recording import open_recording

_LAZY = {"open_recording": ".data.recording"}

__all__ = [
    "O3DSP",
    "Camera",
    "Estimate",
    "InputError",
    "MapStream",
    "O3DSPState",
    "PooledHistogram",
    "Pulse",
    "StateWarper",
    "SurfaceTracker",
    "Timing",
    "TrackerState",
    "load_filter",
    "load_state",
    "open_recording",
    "save_state",
    "to_surface",
]


def __getattr__(name: str) -> Any:
    if name in _LAZY:
        return getattr(importlib.import_module(_LAZY[name], __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
