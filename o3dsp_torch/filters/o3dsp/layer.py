"""The filter of Altmann, McLaughlin and Davies as an `nn.Module`."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from .. import binned, checks
from ..base import Array, Estimate, PhotonFilter, as_array
from ..neighbourhood import NEIGHBOURHOODS, gaussian_taps
from ..pulse import Pulse
from . import counts
from .bounded import Bounded
from .step import SIGNAL_FLOOR, O3DSPState, Settings, border_weights, log_density, step, wide_belief

if TYPE_CHECKING:
    from ...kernels.o3dsp.step import Plan

_LOGIT_LIMIT = 15.0  # neighbour weights stay clear of zero, where they would stop learning


class O3DSP(PhotonFilter[O3DSPState]):
    """The paper's assumed-density filter: one Gaussian per pixel, fed by its neighbours.

    >>> layer = O3DSP(period=2500.0, pulse_std=14.0)
    >>> frames = 900 + 14 * torch.randn(200, 8, 8, generator=torch.Generator().manual_seed(0))
    >>> maps, state = layer.scan(frames, every=100)
    >>> maps.tof.shape, round(maps.tof[-1].mean().item(), -1)
    (torch.Size([2, 8, 8]), 900.0)

    Args:
        period: T_r. Photon times lie in [0, period).
        pulse_std: s, the width of a Gaussian pulse.
        pulse: f_s, a measured or per-pixel pulse, in place of `pulse_std`.
        walk_variance: gamma^2, added to the variance each frame. Default `pulse_std**2 / 20`.
        stay_prob: nu, the chance that a surface stays in its pixel. 1 makes pixels independent.
        signal_rate: alpha, how fast w-bar follows the photons.
        signal_smoothing: standard deviation, in pixels, of the blur of w-bar. 0 is off.
        neighbourhood: M, one of 1, 5, 9, 13 and 25.
        border_weight: weight of the wide component that lets objects in at the image's edge. An
            object must win before w-bar gives up, so the default is 0.7 `signal_rate`, or 0 for
            independent pixels.
        newcomer_prob: weight of a component that spans the scene's current ranges.
        dither: width of coarse time bins. The pulse is averaged over a uniform dither this wide.
        learnable: make walk variance, neighbour weights, signal rate and pulse width parameters.
        backend: "fused" (the CPU kernel), "torch", or "auto" for the kernel wherever it can run.
    """

    state_type = O3DSPState

    def __init__(
        self,
        period: float,
        pulse_std: float | None = None,
        *,
        pulse: Pulse | None = None,
        walk_variance: float | None = None,
        stay_prob: float = 0.85,
        signal_rate: float = 0.03,
        signal_smoothing: float = 0.5,
        neighbourhood: int = 5,
        border_weight: float | None = None,
        newcomer_prob: float = 0.0,
        dither: float = 0.0,
        learnable: bool = False,
        backend: str = "auto",
    ) -> None:
        super().__init__(period, pulse_std, pulse, backend)
        checks.choice("neighbourhood", neighbourhood, tuple(NEIGHBOURHOODS))
        self._dither = checks.number("dither", dither, 0, self.period)
        if dither:
            self.pulse_table = self.pulse.dithered(dither).table(self.time_unit).float()
        walk_variance = self.time_unit**2 / 20 if walk_variance is None else walk_variance
        self._walk_variance = checks.number("walk_variance", walk_variance, 0, self.period**2)
        self._stay_prob = checks.number("stay_prob", stay_prob, 0, 1)
        self._signal_rate = checks.number("signal_rate", signal_rate, 0, 1)
        self._smoothing = checks.number("signal_smoothing", signal_smoothing, 0, 16)
        self._blur_taps = gaussian_taps(self._smoothing)
        if border_weight is None:
            border_weight = 0.0 if stay_prob == 1 or neighbourhood == 1 else 0.7 * self._signal_rate
        self._border_weight = checks.number("border_weight", border_weight, 0, 1)
        self._newcomer_prob = checks.number("newcomer_prob", newcomer_prob, 0, 1)
        self._offsets = NEIGHBOURHOODS[1 if stay_prob == 1 and not learnable else neighbourhood]
        usual = (self.pulse.weights * self.pulse.offsets).sum(0)
        # How far from a surface a histogram's photons are weighed. A faint, long tail is left to the floor.
        self._reach = (
            min(float(((self.pulse.offsets - usual).abs() + 5 * self.pulse.stds).max()), 12 * self.time_unit)
            + dither
        )
        self._plan: tuple[Any, Plan] | None = None
        self.learnable = bool(learnable)
        if learnable:
            self.walk = Bounded(self._walk_variance / self.time_unit**2, 1e-8, 1e4)
            self.rate = Bounded(self._signal_rate, 1e-6, 1.0)
            self.width = Bounded(1.0, 1e-2, 1e2)
            self.neighbour_logits = nn.Parameter(self._fixed_weights(torch.empty(())).clamp(min=1e-6).log())

    def current_values(self) -> dict[str, float]:
        """The settings that training can change, as the constructor would take them."""
        with torch.no_grad():
            settings = self._settings(torch.empty((), dtype=torch.float64))
            return {
                "pulse_std": self.time_unit * (float(self.width()) if self.learnable else 1.0),
                "walk_variance": float(settings.walk_variance),
                "stay_prob": float(settings.neighbour_weights[0]),
                "signal_rate": float(settings.signal_rate),
            }

    def unit_free_options(self) -> dict[str, Any]:
        """The keywords that a checkpoint needs besides the parameters. `dither` is in pulse widths."""
        return {
            "signal_smoothing": self._smoothing,
            "neighbourhood": len(self._offsets),
            "border_weight": self._border_weight,
            "newcomer_prob": self._newcomer_prob,
            "dither": self._dither / self.time_unit,
        }

    def state_from(self, estimate: Estimate) -> O3DSPState:
        """A state that starts from another method's map, such as a `PooledHistogram`'s."""
        wide_mean, wide_variance = wide_belief(estimate.tof, self.period)
        found = estimate.presence > 0.5
        return O3DSPState(
            torch.where(found, estimate.tof, wide_mean),
            torch.where(found, estimate.std**2 + self.time_unit**2, wide_variance),
            torch.where(found, estimate.signal_prob.clamp(0.1, 0.9), 0.5),
        )

    def leading_tof(self, state: O3DSPState) -> Tensor:
        return state.mean

    def retimed(self, state: O3DSPState, change: Callable[[Tensor], Tensor]) -> O3DSPState:
        return state._replace(mean=change(state.mean.unsqueeze(-3)).squeeze(-3))

    def extra_repr(self) -> str:
        values = ", ".join(f"{name}={value:.4g}" for name, value in self.current_values().items())
        return f"period={self.period:g}, {values}, neighbourhood={len(self._offsets)}"

    def _fixed_weights(self, like: Tensor) -> Tensor:
        others = len(self._offsets) - 1
        if not others:
            return like.new_ones(1)
        return torch.cat(
            [like.new_full((1,), self._stay_prob), like.new_full((others,), (1 - self._stay_prob) / others)]
        )

    def _settings(self, like: Tensor) -> Settings:
        share, delay, width = self.pulse_table.to(like).unbind()
        walk: Tensor | float = self._walk_variance
        rate: Tensor | float = self._signal_rate
        if self.learnable:
            width = width * self.width().to(like)
            walk, rate = self.walk().to(like) * self.time_unit**2, self.rate().to(like)
            weights = self.neighbour_logits.to(like).clamp(-_LOGIT_LIMIT, _LOGIT_LIMIT).softmax(0)
        else:
            weights = self._fixed_weights(like)
        pulse = torch.stack([share, delay * self.time_unit, (width * self.time_unit) ** 2])
        return Settings(
            self.period, pulse, self._offsets, weights, walk, rate,
            self._blur_taps, self._border_weight, self._newcomer_prob,
        )  # fmt: skip

    def _state_axes(self) -> tuple[tuple[int, ...], ...]:
        return (), (), ()

    def _initial_state(self, frame: Tensor) -> O3DSPState:
        return O3DSPState(*wide_belief(frame, self.period), torch.full_like(frame, 0.5))

    def _torch_step(self, frame: Tensor, state: O3DSPState) -> O3DSPState:
        return step(frame, state, self._settings(frame))

    def _weigh_histogram(self, histogram: Tensor, state: O3DSPState) -> O3DSPState:
        grid = binned.Grid.of(self.period / self.time_unit, histogram.shape[-1])
        taps = grid.taps(counts.WINDOW)
        if self.runs_fused(histogram, *state):
            from ...kernels.binned import strongest
            from ...kernels.tiling import run_spans

            found, flat = (
                histogram.new_empty(2, *histogram.shape[:-1]),
                as_array(histogram).reshape(-1, histogram.shape[-1]),
            )
            arguments = (
                flat,
                grid.merged,
                histogram.new_tensor(taps).numpy(),
                *found.numpy().reshape(2, len(flat)),
            )
            run_spans(strongest, len(flat), histogram.shape[-1] // 4 + 1, *arguments)
            highest, photons = found.unbind()
        else:
            highest, photons = binned.strongest(histogram, grid, taps)
        reach = self._reach + grid.cell_width * self.time_unit
        return counts.weigh_histogram(
            histogram, highest, photons, state, self._settings(histogram), grid, self.time_unit, reach
        )

    def _estimate(self, state: O3DSPState) -> Estimate:
        std = state.variance.clamp(min=(1e-6 * self.time_unit) ** 2).sqrt()  # sqrt has no slope at 0
        return Estimate(state.mean.clone(), std, state.signal_prob.clone(), torch.ones_like(std))

    def _log_density(self, photon: Tensor, state: O3DSPState) -> Tensor:
        return log_density(photon, state, self._settings(photon))

    def _coast(self, state: O3DSPState, frames: int) -> O3DSPState:
        variance = state.variance + frames * self._settings(state.mean).walk_variance
        return state._replace(variance=variance.clamp(max=self.period**2))

    def _is_learning(self) -> bool:
        return self.learnable and super()._is_learning()

    def _fused_steps(self, frames: Array, span: range, state: tuple[Array, ...]) -> tuple[Array, ...]:
        key = (
            self.period,
            frames.shape[2:],
            frames.itemsize,
            self.learnable and [p.tolist() for p in self.parameters()],
        )
        cached = self._plan
        if cached is None or cached[0] != key:
            cached = self._plan = key, self._make_plan(torch.from_numpy(frames).new_empty(frames.shape[2:]))
        return cached[1].advance(frames, span, state)

    @torch.no_grad()
    def _make_plan(self, like: Tensor) -> "Plan":
        from ...kernels.o3dsp.step import LANES, Plan

        def flat(values: Any) -> Any:
            """With slack at the end, so that the kernel may read whole vectors."""
            values = torch.as_tensor(values, dtype=like.dtype, device="cpu").flatten()
            return functional.pad(values, (0, LANES), value=float(values[-1])).numpy()

        settings = self._settings(like.double())
        # A power of two rescales without rounding, and keeps times in seconds clear of denormals.
        scale = 2.0 ** -round(math.log2(self.time_unit))
        pulse = settings.pulse * settings.pulse.new_tensor([1, scale, scale**2])[:, None, None, None]
        table = flat(pulse.permute(2, 1, 0, 3))
        walk, rate = float(settings.walk_variance) * scale**2, float(settings.signal_rate)
        return Plan(
            scalars=flat([scale, self.period * scale, walk, rate, SIGNAL_FLOOR, self._newcomer_prob]),
            weights=flat(settings.neighbour_weights * (1 - self._newcomer_prob)),
            offsets=self._offsets,
            pulse=table,
            components=(0,) * pulse.shape[1],
            pixel_pulse=None if self.pulse.pixels is None else table,
            border=flat(border_weights(like.double(), settings)),
            newcomer=True if self._newcomer_prob else None,
            blur=flat(self._blur_taps),
            blur_taps=(0,) * len(self._blur_taps),
        )
