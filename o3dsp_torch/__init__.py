"""Live range maps with honest uncertainty from single-photon lidar, one photon at a time.

Importing this package loads torch and nothing heavier. Names that need more load on first use.
"""

import importlib
from typing import TYPE_CHECKING, Any

from .dense.beside import CameraDensifier
from .dense.layer import Densifier
from .errors import InputError
from .filters.base import Estimate
from .filters.captured import CapturedBlock
from .filters.histogram import PooledHistogram
from .filters.o3dsp.layer import O3DSP
from .filters.o3dsp.step import O3DSPState
from .filters.pulse import Pulse
from .filters.pyramid.anchor import RangeAnchor
from .filters.pyramid.config import PyramidConfig, ScorerConfig
from .filters.pyramid.layer import PyramidFilter
from .filters.pyramid.state import PyramidState
from .filters.sequential import FramesToMaps
from .filters.tracker.layer import SurfaceTracker
from .filters.tracker.state import TrackerState
from .filters.trained import load_filter, save_filter
from .geometry import Camera, Timing, to_surface
from .odometry.layer import OdometryFilter
from .odometry.state import OdometryState
from .robot.streaming import MapStream
from .simulation.sensor_model import SensorModel
from .states import load_state, save_state

if TYPE_CHECKING:
    from .recordings.recording import open_recording

__version__ = "0.3.0"

_LAZY = {"open_recording": ".recordings.recording"}

__all__ = [
    "O3DSP",
    "Camera",
    "CameraDensifier",
    "CapturedBlock",
    "Densifier",
    "Estimate",
    "FramesToMaps",
    "InputError",
    "MapStream",
    "O3DSPState",
    "OdometryFilter",
    "OdometryState",
    "PooledHistogram",
    "Pulse",
    "PyramidConfig",
    "PyramidFilter",
    "PyramidState",
    "RangeAnchor",
    "ScorerConfig",
    "SensorModel",
    "SurfaceTracker",
    "Timing",
    "TrackerState",
    "load_filter",
    "load_state",
    "open_recording",
    "save_filter",
    "save_state",
    "to_surface",
]


def __getattr__(name: str) -> Any:
    if name in _LAZY:
        return getattr(importlib.import_module(_LAZY[name], __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
