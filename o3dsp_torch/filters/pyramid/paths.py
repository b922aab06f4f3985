"""Each step on the CPU kernels or in plain torch. Times are in `unit`s, of which a pulse is one wide."""

import torch
from torch import Tensor

from ..backends import can_fuse, needs_gradient
from ..named import replaced
from .counting import count_frames
from .pyramid import Pyramid, build
from .readout import PLAIN, Readout, Stages
from .state import PyramidState, Sensor


def fits_kernels(backend: str, *tensors: Tensor) -> bool:
    """The kernels take float32 and no gradient, and leave a graph that is being compiled to torch."""
    fits = tensors[0].dtype == torch.float32 and not torch.compiler.is_compiling()
    return can_fuse(tensors[0], backend) and fits and tensors[0].numel() > 0 and not needs_gradient(*tensors)


def has_kernels() -> bool:
    """Whether they have been compiled for this processor."""
    if not can_fuse(torch.empty(0, device="cpu"), "auto"):
        return False
    from ...kernels import compiling
    from ...kernels.pyramid import experts

    return compiling.is_cached(experts.experts)


def settled(state: PyramidState, sensor: Sensor, unit: float, backend: str) -> PyramidState:
    """With its pending frames counted."""
    if not state.pending.shape[-3]:
        return state
    if fits_kernels(backend, *state):
        from .fused.counting import folded

        return folded(state, sensor, unit)
    return count_frames(state.pending, replaced(state, pending=state.pending[..., :0, :, :]), sensor, unit)


def stages_for(readout: Readout, backend: str, *tensors: Tensor) -> Stages:
    """The kernels, where they take these `tensors` and compute what `readout` does."""
    if not fits_kernels(backend, *tensors):
        return PLAIN
    from .fused.agreement import FUSED, agrees

    if agrees(readout):
        return FUSED
    if backend == "fused":
        raise RuntimeError(
            "backend='fused' has no kernels for a network that was changed or has hooks; use backend='auto'"
        )
    return PLAIN


def built(state: PyramidState, sensor: Sensor, unit: float, fused: bool) -> tuple[Pyramid, Tensor]:
    """The pyramid, and the frames (P, 1) that have gone by unseen since its newest."""
    if fused:
        from .fused import pyramid as twin

        pyramid, state = twin.build(state, sensor, unit)
    else:
        pyramid = build(state := settled(state, sensor, unit, "torch"), sensor)
    return pyramid, state.unseen.reshape(-1, 1)
