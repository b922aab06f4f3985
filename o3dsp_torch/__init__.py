"""Live range maps with honest uncertainty from single-photon lidar, one photon at a time."""

from .filters.base import Estimate
from .filters.o3dsp import O3DSP
from .filters.o3dsp_step import O3DSPState
from .filters.pulse import Pulse

__all__ = ["O3DSP", "Estimate", "O3DSPState", "Pulse"]
