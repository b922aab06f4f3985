"""`SurfaceTracker`: several candidate surfaces in each pixel, and a learned choice among them."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from ...errors import InputError
from ...resources import shipped
from .. import checks
from ..base import Array, Estimate, PhotonFilter, as_array, has_photon
from ..pulse import Pulse
from ..weights import CHECKPOINT_KEY, read_checkpoint
from . import readout
from . import step as tracker_step
from .lobes import lobes, without_echoes
from .readout import Candidates, Readout
from .step import SLOTS, VACANT, WINDOW_AREA, TrackerState, Tuning

_TUNING = Tuning()
_SECOND_SURFACE_GAP = 6.0  # pulse widths
_CAPTURE = (
    1 - 2 / _TUNING.own_window**2 + 3 / _TUNING.own_window**4
)  # the hit that a return gives, on average
_PRIOR_PHOTONS = 30


class SurfaceTracker(PhotonFilter[TrackerState]):
    """An online filter that keeps edges sharp, works in daylight and knows where nothing is.

    >>> tracker = SurfaceTracker(period=2500.0, pulse_std=14.0)
    >>> frames = 900 + 14 * torch.randn(50, 8, 8, generator=torch.Generator().manual_seed(0))
    >>> maps, state = tracker.scan(frames)
    >>> round(maps.tof.mean().item(), -1), bool(maps.presence.min() > 0.5)
    (900.0, True)

    Args:
        period, pulse_std, pulse, backend: as for `O3DSP`. Of a pulse per pixel, the tracker uses
            each pixel's delay and the median width.
        motion: a rough guess of how many pixels the scene moves in a frame. 0 for a still scene.
        learnable: let the read-out's weights take gradients.
        weights: "shipped", a checkpoint of `o3dsp train`, or None for random ones.
    """

    state_type = TrackerState
    delay: Tensor

    def __init__(
        self,
        period: float,
        pulse_std: float | None = None,
        motion: float = 0.1,
        *,
        pulse: Pulse | None = None,
        learnable: bool = False,
        weights: str | Path | None = "shipped",
        backend: str = "auto",
    ) -> None:
        super().__init__(period, pulse_std, pulse, backend)
        self.motion = checks.number("motion", motion, 0, 100)
        delay, self._echo = lobes(self.pulse, _TUNING.own_window)
        self.register_buffer("delay", delay.float(), persistent=False)
        # Weights that are about to be replaced must not use up the caller's random numbers.
        with torch.random.fork_rng(devices=[], enabled=weights is not None):
            self.readout = Readout()
        if weights is not None:
            entry = read_checkpoint(
                shipped("checkpoints") / "tracker.ckpt" if weights == "shipped" else weights
            )[CHECKPOINT_KEY]
            if entry["filter"] != "SurfaceTracker":
                raise InputError(
                    f"{weights} holds the weights of {entry['filter']}; open it with load_filter"
                )
            self.load_state_dict(entry["weights"])
        self.requires_grad_(bool(learnable))

    def candidates(self, state: TrackerState) -> Candidates:
        """The read-out's own result, in pulse widths: what it chose from, and how it scored them."""
        period, motion = (
            state.photons.new_full((1, 1), value) for value in (self.period / self.time_unit, self.motion)
        )
        return self.readout(self._surfaces(state), period, motion)

    def extra_maps(self, state: TrackerState, estimate: Estimate | None = None) -> dict[str, Tensor]:
        """`reflectivity` and `ambient` in photons per frame, `second_tof` and `second_presence`."""
        estimate = self.estimate(state) if estimate is None else estimate
        state, chance = self.check_state(state), self._hit_chance
        # A detector that fired is blind for the rest of the frame, so more arrived than it counted.
        fired = torch.minimum(state.photons / state.exposure.clamp(min=1), 1 - 1 / (state.exposure + 2))
        flux = -torch.log1p(-fired)

        state = self._surfaces(state)
        places = state.centre + state.offset / (state.hits + 1)
        distance = (places - (estimate.tof / self.time_unit).unsqueeze(-3)).abs()
        apart = distance > _SECOND_SURFACE_GAP
        # The read-out's signal share is a good prior, but leans to the middle; many photons overrule it.
        gap, own = distance.min(-3, keepdim=True)
        own_hits, trials = (
            ((gap < 2) * field.gather(-3, own)).squeeze(-3) for field in (state.hits, state.trials)
        )
        returns = (own_hits - chance * trials) / max(_CAPTURE - chance, 0.1)
        first = (returns + _PRIOR_PHOTONS * estimate.signal_prob) / (trials + _PRIOR_PHOTONS)
        first = first.clamp(0, 1) * estimate.presence
        expected = chance * state.trials * (1 - first).clamp(min=0.05).unsqueeze(-3) + 1e-3
        # A candidate that no neighbour supports was picked by its own first hit, out of the whole period.
        lonely = (-state.support / 10).exp()
        hits = torch.maximum(state.hits - lonely, expected)
        share = hits / (state.trials + 1)
        evidence = hits * (hits / expected).log() - hits + expected
        if self.motion:  # a surface that has moved out of the pixel still has old hits, but no recent ones
            recent = state.recent_hits / (share * state.recent_photons.unsqueeze(-3) + 1e-3)
            evidence = evidence * (2 * recent).clamp(max=1) ** 2
        evidence = torch.where(apart, evidence + min(math.log(chance), 0.0) * lonely - 3, -20.0)
        evidence, which = evidence.max(-3, keepdim=True)
        second_presence = evidence.squeeze(-3).sigmoid() * estimate.presence
        second = second_presence * share.gather(-3, which).squeeze(-3)
        return {
            "reflectivity": flux * first,
            "ambient": flux * (1 - first - second).clamp(min=0),
            "second_tof": (places.gather(-3, which).squeeze(-3) * self.time_unit).clamp(0, self.period),
            "second_presence": second_presence,
        }

    def for_scene(self, period: float, motion: float | None = None) -> "SurfaceTracker":
        other = super().for_scene(period)
        assert isinstance(other, SurfaceTracker)
        other.motion = self.motion if motion is None else checks.number("motion", motion, 0, 100)
        return other

    def leading_tof(self, state: TrackerState) -> Tensor:
        centre = state.centre[..., 0, :, :]
        return torch.where(centre > VACANT / 2, centre * self.time_unit, self.period / 2)

    def retimed(self, state: TrackerState, change: Callable[[Tensor], Tensor]) -> TrackerState:
        times = state.centre * self.time_unit
        return state._replace(
            centre=state.centre
            + torch.where(state.centre > VACANT / 2, change(times) - times, 0.0) / self.time_unit
        )

    def unit_free_options(self) -> dict[str, Any]:
        return {}

    def extra_repr(self) -> str:
        return f"period={self.period:g}, pulse_std={self.time_unit:g}, motion={self.motion:g}"

    @property
    def _hit_chance(self) -> float:
        """The hit that a background photon gives a candidate, on average."""
        return WINDOW_AREA * _TUNING.own_window / (self.period / self.time_unit)

    def _surfaces(self, state: TrackerState) -> TrackerState:
        return state if self._echo is None else without_echoes(state, self._echo)

    def _state_axes(self) -> tuple[tuple[int, ...], ...]:
        return ((SLOTS,),) * 7 + ((),) * 3

    def _initial_state(self, frame: Tensor) -> TrackerState:
        fields = [frame.new_zeros(*frame.shape[:-2], *axes, *frame.shape[-2:]) for axes in self._state_axes()]
        return TrackerState(fields[0] + VACANT, *fields[1:])

    def _torch_step(self, frame: Tensor, state: TrackerState) -> TrackerState:
        seen = has_photon(frame, self.period)
        time = torch.where(seen, frame, 0.0) * (1 / self.time_unit) - self.delay.to(frame)
        return tracker_step.step(time, seen, state, self.period / self.time_unit, self.motion, _TUNING)

    def _fused_steps(self, frames: Array, span: range, state: tuple[Array, ...]) -> tuple[Array, ...]:
        from ...kernels.tracker.step import LANES, advance

        chance = _TUNING.chance_cost * WINDOW_AREA * self.time_unit / self.period
        sensor = torch.tensor(
            [self.period, 1 / self.time_unit, self.motion, chance], dtype=torch.float64, device="cpu"
        )
        delays = functional.pad(self.delay.cpu().double().expand(frames.shape[2:]).flatten(), (0, LANES))
        constants, per_pixel = (values.numpy().astype(frames.dtype) for values in (sensor, delays))
        return advance(frames, span, state, constants, per_pixel, _TUNING)

    def _estimate(self, state: TrackerState) -> Estimate:
        period, unit, like = self.period / self.time_unit, self.time_unit, state.photons
        if not self.runs_fused(*state):
            tof, std, signal_prob, presence = readout.choose(self.candidates(state), period)
            return Estimate(tof * unit, std * unit, signal_prob, presence)
        from ...kernels.tracker.readout.network import read

        weights = torch.cat(
            [part for layer in self.readout.layers() for part in (layer.weight.flatten(), layer.bias)]
        )
        sensor = like.new_tensor([self._hit_chance, self.motion / _TUNING.memory_pixels, period, unit])
        result, fields = (
            like.new_empty(4, *like.shape).numpy(),
            tuple([as_array(field).ravel() for field in self._surfaces(state)]),
        )
        read(fields, as_array(weights.to(like)), sensor.numpy(), result.reshape(4, -1, *like.shape[-2:]))
        return Estimate(*map(torch.from_numpy, result))

    def _log_density(self, photon: Tensor, state: TrackerState) -> Tensor:
        found, (share, delay, width) = self.candidates(state), self.pulse_table.to(photon).unbind()
        gap = (photon / self.time_unit - found.tof - state.velocity[..., 0, :, :]).unsqueeze(-3) - delay
        spread = width**2 + found.std.unsqueeze(-3) ** 2
        bell = (share * (-0.5 * gap**2 / spread).clamp(min=-40).exp() * (2 * math.pi * spread).rsqrt()).sum(
            -3
        )
        signal = (found.signal_logit.sigmoid() * found.presence_logit.sigmoid()).clamp(max=0.999)
        return (signal * bell / self.time_unit + (1 - signal) / self.period).log()

    def _coast(self, state: TrackerState, frames: int) -> TrackerState:
        return tracker_step.coast(state, frames, self.motion, _TUNING)
