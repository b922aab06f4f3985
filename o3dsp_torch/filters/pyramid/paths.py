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


def folded(state: PyramidState, sensor: Sensor, unit: float, backend: str, keep: bool = True) -> PyramidState:
    """With its pending frames counted. One that is not to `keep` may last only until the next read-out."""
    if not state.pending.shape[-3]:
        return state
    if fits_kernels(backend, *state):
        from .fused import counting, pyramid

        return (counting.folded if keep else pyramid.in_table)(state, sensor, unit)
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


def built(
    state: PyramidState, sensor: Sensor, unit: float, fused: bool, asked: Tensor | None
) -> tuple[Pyramid, Tensor, Tensor | None]:
    """The pyramid, the frames (P, 1) that have gone by unseen since its newest, and its pixels, if not all.

    The kernels leave out those that are not `asked`. If none is, one stays, so that no table is empty.
    """
    pixels = None
    if fused:
        from .fused import pyramid as twin

        if asked is not None:
            pixels = asked.nonzero()[:, 0] if asked.any() else torch.zeros(1, dtype=torch.int64)
        pyramid, state = twin.build(state, sensor, unit, pixels)
    else:
        pyramid = build(state := folded(state, sensor, unit, "torch"), sensor, asked)
    return pyramid, state.unseen.reshape(-1, 1), pixels
