"""What every filter shares: the calling convention, the checks and the choice of backend."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ..migrations.layers import PICKLE_VERSION, upgrade
from . import checks
from .backends import can_fuse, can_peek, is_traced, needs_gradient
from .named import by_name
from .pulse import Pulse, chosen_pulse

State = TypeVar("State", bound=tuple[Tensor, ...])
_RECOMPUTED_FRAMES = 16  # the torch path keeps one state in so many for a backward pass


def fields_to(fields: Any, *args: Any, **kwargs: Any) -> Any:
    """Every field through `Tensor.to`."""
    return type(fields)(*[None if field is None else field.to(*args, **kwargs) for field in fields])


def fields_detached(fields: Any) -> Any:
    """Every field cut off from its history."""
    return type(fields)(*[None if field is None else field.detach() for field in fields])


class Estimate(NamedTuple):
    """A range map. Every field is (..., H, W); `tof` and `std` are in the frames' time unit.

    Args:
        tof: the time of flight.
        std: its standard deviation.
        signal_prob: the chance that a detection is a laser return.
        presence: the chance that the pixel sees a surface. Ignore `tof` where it is under 0.5.
    """

    tof: Tensor
    std: Tensor
    signal_prob: Tensor
    presence: Tensor

    def to(self, *args: Any, **kwargs: Any) -> "Estimate":
        return fields_to(self, *args, **kwargs)

    def detach(self) -> "Estimate":
        return fields_detached(self)


class Dense(NamedTuple):
    """A `Densifier`'s image. Each field is (..., H * scale, W * scale). Times are in the layer's unit.

    Args:
        tof: the time of flight of one of the zone's surfaces, and never a blend of two.
        std: its standard deviation, which includes the chance that it is another of them.
        presence: the chance that the pixel sees a surface. Ignore `tof` where it is under 0.5.
    """

    tof: Tensor
    std: Tensor
    presence: Tensor


def has_photon(frame: Tensor, period: float) -> Tensor:
    return (frame >= 0) & (frame < period)


class PhotonFilter(nn.Module, ABC, Generic[State]):
    """An online filter over frames of photon times. It keeps no state and changes no input."""

    state_type: type[State]
    map_names: tuple[str, ...] = Estimate._fields  # of `all_maps`
    states_held = 2  # as much memory as a step and a read-out take at once
    pulse_table: Tensor

    def __init__(self, period: float, pulse_std: float | None, pulse: Pulse | None, backend: str) -> None:
        super().__init__()
        self.period = checks.number("period", period, 0, exclusive=True)
        pulse = chosen_pulse(self.period, pulse_std, pulse)
        checks.choice("backend", backend, ("auto", "torch", "fused"))
        self.pulse, self.backend, self._pickle_version = pulse, backend, PICKLE_VERSION
        self.time_unit = pulse.std  # buffers and learned values are in this unit, so they transfer
        self._derived: dict[str, Tensor] = {}
        self._register_derived("pulse_table", pulse.table(self.time_unit))
        self._pixels = ("the pulse", pulse.pixels) if pulse.pixels else None  # what fixes the size of frames

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        upgrade(self)

    @property
    def fixed_shape(self) -> tuple[int, ...] | None:
        """(H, W), if a pulse or clutter for each pixel ties the layer to one size of image."""
        return self._pixels and self._pixels[1]

    def _register_derived(self, name: str, table: Tensor) -> None:
        """A buffer that follows from the arguments, and so is in no `state_dict`."""
        self._derived[name] = table = table.float()
        self.register_buffer(name, table.to(torch.empty(0).device, copy=True), persistent=False)

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        """Also refills the derived buffers, which a layer that was built on `meta` has lost."""
        super()._load_from_state_dict(*args, **kwargs)
        for name, table in self._derived.items():
            buffer = self.get_buffer(name)
            setattr(self, name, table.to("cpu" if buffer.is_meta else buffer.device, buffer.dtype, copy=True))

    @abstractmethod
    def _state_axes(self) -> tuple[tuple[int, ...], ...]:
        """For each state field, the axes between the frame's leading axes and (H, W). -1 is any length."""

    @abstractmethod
    def _initial_state(self, frame: Tensor) -> State: ...

    @abstractmethod
    def _torch_steps(self, frames: Tensor, state: State) -> State: ...

    def _fused_steps(self, frames: Tensor, state: State) -> State:
        """Of a filter that has kernels."""
        return self._torch_steps(frames, state)

    @abstractmethod
    def _weigh_histogram(self, counts: Tensor, state: State) -> State: ...

    @abstractmethod
    def _estimate(self, state: State) -> Estimate: ...

    @abstractmethod
    def _log_density(self, photon: Tensor, state: State) -> Tensor:
        """Predictive log density of `photon`, which holds a valid time in every pixel."""

    @abstractmethod
    def _coast(self, state: State, frames: int) -> State: ...

    def initial_state(self, frame: Tensor) -> State:
        """The state that `None` stands for, with the shape, dtype and device of `frame` (..., H, W)."""
        checks.photon_times("frame", frame, ("H", "W"))
        return self._initial_state(frame)

    def forward(self, frame: Tensor, state: State | None = None) -> State:
        """The state after one more frame (..., H, W). NaN, or any time outside the period, is no photon."""
        checks.photon_times("frame", frame, ("H", "W"))
        if state is None and frame.ndim > 2 and can_peek(frame):
            checks.not_counts("frames", frame, self.period)
        return self._steps(frame.unsqueeze(-3), self._state_for(frame, frame.shape, state))

    def forward_counts(self, counts: Tensor, state: State | None = None) -> State:
        """The state after one histogram (..., H, W, bins), which counts as one frame.

        The bins are equal and span the period. A count that is negative or not finite is no photon.
        """
        checks.histograms("counts", counts)
        return self._weigh_histogram(counts, self._state_for(counts, counts.shape[:-1], state))

    def advance(self, frames: Tensor, state: State | None = None) -> State:
        """The state after `frames` (..., N, H, W), with no read-out."""
        return self._steps(frames, self._state_before(frames, state))

    def scan(
        self, frames: Tensor, state: State | None = None, every: int | None = None
    ) -> tuple[Estimate, State]:
        """Filter `frames` (..., N, H, W) and give maps (..., N // every, H, W) with the final state.

        A map follows every `every`-th frame of this call; with `every=None`, one follows the last.
        """
        state, maps = self._state_before(frames, state), []
        for part in [frames] if every is None else frames.split(checks.count("every", every), -3):
            state = self._steps(part, state)
            if every is None or part.shape[-3] == every:
                maps.append(self._estimate(state))
        if not maps:
            return Estimate(*(field.unsqueeze(-3)[..., :0, :, :] for field in self._estimate(state))), state
        return Estimate(*(torch.stack(fields, -3) for fields in zip(*maps, strict=True))), state

    def estimate(self, state: State) -> Estimate:
        """The range map that `state` holds."""
        return self._estimate(self.check_state(state))

    def extra_maps(self, state: State, estimate: Estimate | None = None) -> dict[str, Tensor]:
        """What this filter knows beyond an `Estimate`, as (..., H, W) maps by name.

        A filter may use the state's `estimate`, if it is given, to save work.
        """
        return {}

    def all_maps(self, state: State) -> dict[str, Tensor]:
        """The fields of `estimate` and the `extra_maps` by name, for the cost of one read-out."""
        estimate = self.estimate(state)
        return {**by_name(estimate), **self.extra_maps(state, estimate)}

    def log_likelihood(self, frame: Tensor, state: State | None = None) -> Tensor:
        """Log density (..., H, W) of the next frame's photon times; 0 where it has none."""
        checks.photon_times("frame", frame, ("H", "W"))
        state = self._state_for(frame, frame.shape, state)
        seen = has_photon(frame, self.period)
        return torch.where(seen, self._log_density(torch.where(seen, frame, 0.0), state), 0.0)

    def coast(self, state: State, frames: int) -> State:
        """The state after `frames` frames that were never seen: less certain, at a fixed cost."""
        state = self.check_state(state)
        return self._coast(state, frames) if checks.count("frames", frames, 0) else state

    def reset(self, state: State, where: Tensor) -> State:
        """Start afresh where the boolean `where` is set.

        It broadcasts against (..., H, W): (H, W) picks pixels, and (B, 1, 1) picks sequences.
        """
        state = self.check_state(state)
        like = self._image_of(state)
        if not isinstance(where, Tensor) or where.dtype != torch.bool:
            raise TypeError(f"where must be a boolean tensor, got {getattr(where, 'dtype', type(where))}")
        pairs = zip(reversed(where.shape), reversed(like.shape), strict=False)
        if not 2 <= where.ndim <= like.ndim or any(size not in (1, needed) for size, needed in pairs):
            raise ValueError(
                f"where must broadcast to {tuple(like.shape)} and end in two pixel axes, got "
                f"{tuple(where.shape)}; to pick sequences, pass where[..., None, None]"
            )
        mask = where.to(like.device).expand(like.shape)
        masks = (
            mask.view(*mask.shape[:-2], *[1] * len(axes), *mask.shape[-2:]) for axes in self._state_axes()
        )
        fields = zip(masks, self._initial_state(like), state, strict=True)
        return self.state_type(*(torch.where(*three) for three in fields))

    def for_scene(self, period: float, motion: float | None = None) -> "PhotonFilter[State]":
        """This filter for another period (and motion, if it takes one), sharing its parameters."""
        other = copy.copy(self)
        other.period = checks.number("period", period, self.time_unit, exclusive=True)
        return other

    def current_values(self) -> dict[str, float]:
        """The settings that training can change, where they have a meaning of their own."""
        return {}

    def runs_fused(self, *tensors: Tensor) -> bool:
        """Whether a call on `tensors` takes the fused CPU kernel."""
        return can_fuse(tensors[0], self.backend)

    def _state_before(self, frames: Tensor, state: State | None) -> State:
        checks.photon_times("frames", frames, ("N", "H", "W"))
        if state is None and can_peek(frames):
            checks.not_counts("frames", frames, self.period)
        return self._state_for(frames, (*frames.shape[:-3], *frames.shape[-2:]), state)

    def _steps(self, frames: Tensor, state: State) -> State:
        if not frames.shape[-3]:
            return state
        if self.runs_fused(frames):
            return self._fused_steps(frames, state)
        if is_traced() or frames.shape[-3] <= _RECOMPUTED_FRAMES:  # in this order, or a compiler guards on it
            return self._torch_steps(frames, state)
        if not needs_gradient(frames, *state, *self._step_parameters()):
            return self._torch_steps(frames, state)
        for part in frames.split(_RECOMPUTED_FRAMES, -3):
            state = checkpoint(
                self._stepper(part), part, *state, use_reentrant=False, preserve_rng_state=False
            )
        return state

    def _step_parameters(self) -> list[Tensor]:
        return []

    def _stepper(self, like: Tensor) -> Callable[..., State]:
        """`_torch_steps` over a state's fields, as it is now: a backward pass will call it again."""
        return lambda frames, *fields: self._torch_steps(frames, self.state_type(*fields))

    def _image_of(self, state: State) -> Tensor:
        """A view of the state that is shaped like a frame."""
        return state[0].select(-3, 0) if self._state_axes()[0] else state[0]

    def _typed(self, state: Any) -> State:
        kind = self.state_type
        if type(state) is kind or (type(state) in (tuple, list) and len(state) == len(self._state_axes())):
            for field in state:
                if not isinstance(field, Tensor):
                    raise TypeError(
                        f"the fields of {kind.__name__} must be tensors, got {type(field).__name__}"
                    )
            return state if type(state) is kind else kind(*state)
        raise TypeError(
            f"state must be the {kind.__name__} that this layer returned, got {type(state).__name__}"
            "; note that scan returns (estimates, state)"
        )

    def check_state(self, state: Any) -> State:
        """`state` as this layer's NamedTuple, or an error that says why it does not fit."""
        state = self._typed(state)
        checks.photon_times("state", state[0], ("K", "H", "W") if self._state_axes()[0] else ("H", "W"))
        return self._state_for(state[0], self._image_of(state).shape, state)

    def _state_for(self, like: Tensor, shape: tuple[int, ...], state: Any) -> State:
        """`state`, checked against frames of `shape`, or a fresh one."""
        if self._pixels is not None and self._pixels[1] != tuple(shape[-2:]):
            raise ValueError(
                f"{self._pixels[0]} is for frames of {self._pixels[1]} pixels, got {tuple(shape[-2:])}"
            )
        if state is None:
            return self._initial_state(like.new_empty(shape))
        state, dtype, on_cpu = self._typed(state), like.dtype, like.is_cpu
        for name, axes, field in zip(type(state)._fields, self._state_axes(), state, strict=True):
            expected = (*shape[:-2], *axes, *shape[-2:]) if axes else shape
            if axes == (-1,) and field.ndim == len(expected):
                expected = (*shape[:-2], field.shape[-3], *shape[-2:])
            if field.shape != expected:
                raise ValueError(
                    f"state.{name} must have shape {tuple(expected)} to go with frames of {tuple(shape)}, "
                    f"got {tuple(field.shape)}; pass state=None to start afresh"
                )
            if field.dtype is not dtype or not (field.is_cpu if on_cpu else field.device == like.device):
                raise TypeError(
                    f"state.{name} must be {like.dtype} on {like.device} like the frames, "
                    f"got {field.dtype} on {field.device}; convert one of them with .to()"
                )
        return state
