"""Which path a call can take: the fused CPU kernels, or plain torch."""

import warnings
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

Array = Any  # numpy.ndarray; only the kernels import NumPy


def as_array(tensor: Tensor) -> Array:
    """A contiguous NumPy view of a CPU tensor. Each torch call here is felt by `forward`."""
    array = (tensor.detach() if tensor.requires_grad else tensor).numpy()
    return array if array.flags.c_contiguous else array.copy()


def is_transformed() -> bool:
    """True under `torch.func` and forward-mode differentiation."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def _is_exporting() -> bool:
    """Is called, not traced. In torch 2.7, `is_exporting` traces as True and misses a strict export."""
    from torch._dynamo.symbolic_convert import tls

    return torch.compiler.is_exporting() or bool(getattr(getattr(tls, "current_tx", None), "export", False))


def _wants_one_graph() -> bool:
    """Is called, not traced."""
    from torch._dynamo.symbolic_convert import tls

    return bool(getattr(getattr(tls, "current_tx", None), "one_graph", True))


def leaves_the_graph(like: Tensor, backend: str) -> bool:
    """Under `torch.compile`, where kernels that are no operators would beat the compiler and may break it."""
    if not torch.compiler.is_compiling() or backend == "torch" or not like.is_cpu:
        return False
    return not (_wants_one_graph() or _wants_plain_operators())


def is_exporting() -> bool:
    return torch.compiler.is_compiling() and _is_exporting()


def _wants_plain_operators() -> bool:
    if torch.compiler.is_compiling():
        return _is_exporting() or is_transformed()
    return torch._C._is_tracing() or is_transformed() or torch._C._len_torch_dispatch_stack() > 0


def is_traced() -> bool:
    """True under compile, export, tracing, `torch.func` and modes such as fake tensors."""
    return torch.compiler.is_compiling() or _wants_plain_operators()


def is_too_long_to_unroll(length: int, most: int) -> bool:
    """True under `torch.compile` for a loop whose `length` varies between calls, or is over `most`."""
    if not torch.compiler.is_compiling() or _wants_plain_operators():
        return False
    from torch.fx.experimental.symbolic_shapes import statically_known_true

    return not statically_known_true(length <= most)


def can_peek(like: Tensor) -> bool:
    """Whether a look at a tensor's values, to skip needless work, costs nothing and breaks no trace."""
    return like.is_cpu and not is_traced()


def needs_gradient(*tensors: Tensor) -> bool:
    return torch.is_grad_enabled() and True in [tensor.requires_grad for tensor in tensors]


def full_precision(like: Tensor) -> AbstractContextManager[Any]:
    """Turns autocast off, on the devices that have it."""
    is_on = not like.is_meta and torch.is_autocast_enabled(like.device.type)
    return torch.autocast(like.device.type, enabled=False) if is_on else nullcontext()


@cache
def _numba_fault() -> str:
    try:
        from ..kernels import compiling, simd  # noqa: F401 - importing it is part of the trial

        compiling.try_out()
    except Exception as error:  # a missing or mismatched numba, or memory that may not be executed
        return f"needs numba, which cannot run here ({type(error).__name__}: {error})"
    return ""


@cache
def _warn_once(fault: str) -> None:
    warnings.warn(f"The fast path {fault}. The far slower torch path is used instead.", stacklevel=2)


def _kernel_fault(warn: bool) -> str:
    if (fault := _numba_fault()) and warn:
        _warn_once(fault)
    return fault


# What `torch.compiler.assume_constant_result` does, without its import of the whole compiler.
for _function in (_kernel_fault, _is_exporting, _wants_one_graph):
    _function._dynamo_marked_constant = True  # type: ignore[union-attr]


def can_fuse(like: Tensor, backend: str) -> bool:
    """Whether a call on tensors such as `like` takes the kernels. "fused" raises where it cannot."""
    if backend == "torch":
        return False
    if _wants_plain_operators():
        obstacle = "cannot be exported, traced or put through torch.func"
    elif not like.is_cpu or type(like) not in (Tensor, nn.Parameter):
        obstacle = f"needs plain CPU tensors, got {type(like).__name__} on {like.device}"
    else:
        obstacle = _kernel_fault(backend == "auto")
    if obstacle and backend == "fused":
        raise RuntimeError(f"backend='fused' {obstacle}; use backend='auto'")
    return not obstacle
