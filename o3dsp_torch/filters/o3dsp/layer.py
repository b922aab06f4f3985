"""The filter of Altmann, McLaughlin and Davies as an `nn.Module`."""

from collections.abc import Callable
from itertools import groupby
from typing import Any

import torch
from torch import Tensor, nn

from .. import binned, checks
from ..backends import is_too_long_to_unroll, is_traced, needs_gradient
from ..base import Estimate, PhotonFilter
from ..named import replaced
from ..neighbourhood import NEIGHBOURHOODS, gather_by_conv
from ..pulse import Pulse
from . import counts, operators
from .bounded import Bounded
from .single_frame import SingleFrame
from .step import Constants, O3DSPState, Settings, log_density, settings_of, steps, wide_belief

_LOGIT_LIMIT = 15.0  # neighbour weights stay clear of zero, where they would stop learning
_UNROLLED = 16  # frames that `torch.compile` may trace one by one, and so fuse
_RANGES = {"walk": (1e-8, 1e4), "width": (1e-2, 1e2), "rate": (1e-6, 1.0)}
_KEYS = ("neighbour_logits", "walk.raw", "rate.raw", "width.raw")


def _parameters_for(values: tuple[float, ...], holder: nn.Module) -> nn.Module:
    """`holder`, given the parameters that stand for `values`."""
    start = dict(zip(_RANGES, values, strict=False))
    for name in ("walk", "rate", "width"):  # the order in which an optimiser's saved state lists them
        holder.add_module(name, Bounded(start[name], *_RANGES[name]))
    holder.neighbour_logits = nn.Parameter(torch.tensor(values[3:]).clamp(min=1e-6).log())
    return holder


def _values_of(holder: Any, like: Tensor) -> Tensor:
    # The device comes first: an Apple GPU has no float64 to convert to.
    rates, logits = (
        x.to(like.device).to(like.dtype)
        for x in (torch.stack([holder.walk(), holder.width(), holder.rate()]), holder.neighbour_logits)
    )
    return torch.cat([rates, logits.clamp(-_LOGIT_LIMIT, _LOGIT_LIMIT).softmax(0)])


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
        gather: how the torch step finds neighbours: by "conv" or by "slice". Naming one picks the torch
            step. "auto" convolves on CUDA.
    """

    state_type = O3DSPState
    walk: Bounded
    rate: Bounded
    width: Bounded
    neighbour_logits: nn.Parameter
    _single_frame: SingleFrame | None = None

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
        gather: str = "auto",
    ) -> None:
        super().__init__(period, pulse_std, pulse, backend)
        checks.choice("gather", gather, ("auto", "conv", "slice"))
        if gather != "auto" and backend == "fused":
            raise ValueError(
                f"gather={gather!r} is for the torch step, not backend='fused'; remove one of them"
            )
        self.gather = gather
        checks.choice("neighbourhood", neighbourhood, tuple(NEIGHBOURHOODS))
        self._dither = checks.number("dither", dither, 0, self.period)
        if dither:
            self._register_derived("pulse_table", self.pulse.dithered(dither).table(self.time_unit))
        walk_variance = self.time_unit**2 / 20 if walk_variance is None else walk_variance
        walk = checks.number("walk_variance", walk_variance, 0, self.period**2) / self.time_unit**2
        stay = checks.number("stay_prob", stay_prob, 0, 1)
        rate = checks.number("signal_rate", signal_rate, 0, 1)
        self._smoothing = checks.number("signal_smoothing", signal_smoothing, 0, 16)
        if border_weight is None:
            border_weight = 0.0 if stay == 1 or neighbourhood == 1 else 0.7 * rate
        self._border_weight = checks.number("border_weight", border_weight, 0, 1)
        self._newcomer_prob = checks.number("newcomer_prob", newcomer_prob, 0, 1)
        self._start_from(walk, stay, rate, neighbourhood)
        self.learnable = bool(learnable)
        if learnable:
            _parameters_for(self._given, self)

    def _start_from(self, walk: float, stay: float, rate: float, neighbourhood: int) -> None:
        others = [(1 - stay) / (neighbourhood - 1) for _ in range(neighbourhood - 1)]
        self._fix((walk, 1.0, rate, stay if others else 1.0, *others))
        usual = (self.pulse.weights * self.pulse.offsets).sum(0)
        # How far from a surface a histogram's photons are weighed. A faint, long tail is left to the floor.
        self._reach = (
            min(float(((self.pulse.offsets - usual).abs() + 5 * self.pulse.stds).max()), 12 * self.time_unit)
            + self._dither
        )
        self._cached_values: tuple[Any, Tensor] | None = None

    def runs_fused(self, *tensors: Tensor) -> bool:
        return self.gather == "auto" and super().runs_fused(*tensors)

    def forward(self, frame: Tensor, state: O3DSPState | None = None) -> O3DSPState:
        learning = self.learnable and needs_gradient(*self._step_parameters())
        if is_traced() or learning or type(state) is not O3DSPState:
            return super().forward(frame, state)
        table: Any = self._buffers["pulse_table"]
        known, settings = self._single_frame, self._kernel_settings(table)
        if (
            known
            and known.table is table
            and known.settings == settings
            and (after := known.step(frame, state))
        ):
            return after
        after = super().forward(frame, state)
        if settings and frame.numel() and not after.mean.requires_grad and self.runs_fused(frame):
            plan = operators.plan_for(self._values(frame), table, self._constants(), tuple(frame.shape[-2:]))
            self._single_frame = SingleFrame(plan, frame, settings, table)
        return after

    def _kernel_settings(self, table: Tensor) -> tuple[Any, ...]:
        """All that can change in a layer and matters to its kernel. Empty for a layer on another device."""
        if not table.is_cpu:
            return ()
        values = [x.tolist() for x in self._step_parameters()] if self.learnable else self._fixed
        return values, self.period, self.backend, self.gather, 0 if table.is_inference() else table._version

    def current_values(self) -> dict[str, float]:
        """The settings that training can change, as the constructor would take them."""
        with torch.no_grad():
            like = torch.empty((), dtype=torch.float64, device="cpu")
            known = self.learnable and not self.neighbour_logits.is_meta
            walk, width, rate, stay, *_ = _values_of(self, like).tolist() if known else self._given
        return {
            "pulse_std": self.time_unit * width,
            "walk_variance": walk * self.time_unit**2,
            "stay_prob": stay,
            "signal_rate": rate,
        }

    def unit_free_options(self) -> dict[str, Any]:
        """The keywords that a checkpoint needs besides the parameters. `dither` is in pulse widths."""
        return {
            "signal_smoothing": self._smoothing,
            "neighbourhood": len(self._given) - 3,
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

    def extra_repr(self) -> str:
        values = ", ".join(f"{name}={value:.4g}" for name, value in self.current_values().items())
        return f"period={self.period:g}, {values}, neighbourhood={len(self._given) - 3}"

    def _fix(self, values: tuple[float, ...]) -> None:
        """Take the values of `settings_of`. Pixels that are independent need no neighbours."""
        self._given = values
        self._fixed = values[:4] if values[3] == 1 else values
        self._runs = tuple((value, len(list(run))) for value, run in groupby(self._fixed))

    def _twin(self) -> nn.Module:
        """The parameters that a fixed layer would have if it were learnable."""
        with torch.device("cpu"):
            return _parameters_for(self._given, nn.Module())

    def _save_to_state_dict(self, destination: Any, prefix: Any, keep_vars: Any) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if not self.learnable:
            for key, value in self._twin().state_dict().items():
                destination[prefix + key] = value.to(self.pulse_table.device)

    def _load_from_state_dict(self, state_dict: Any, prefix: Any, *rest: Any, **more: Any) -> None:
        """Fixed and learnable layers take each other's values. A fixed one of version 0.1 saved none."""
        given = {key: state_dict[prefix + key] for key in _KEYS if prefix + key in state_dict}
        if self.learnable and not given:
            state_dict.update(self.state_dict(prefix=prefix))
        elif not self.learnable and len(given) == len(_KEYS):
            twin = self._twin()
            own = twin.state_dict()
            if not all(x.is_meta or torch.equal(x.to(own[key]), own[key]) for key, x in given.items()):
                twin.load_state_dict(given)
                self._fix(tuple(_values_of(twin, own["walk.raw"]).tolist()))
            for key in _KEYS:
                del state_dict[prefix + key]
        super()._load_from_state_dict(state_dict, prefix, *rest, **more)

    def _step_parameters(self) -> list[Tensor]:
        return [self.neighbour_logits, self.walk.raw, self.rate.raw, self.width.raw] if self.learnable else []

    def _values(self, like: Tensor) -> Tensor:
        if not self.learnable:
            if like.is_cpu:
                return like.new_tensor(self._fixed)
            # Filled where they are needed: a copy from the host would wait for it.
            return torch.cat([like.new_full((count,), value) for value, count in self._runs])
        parameters = self._step_parameters()
        if not like.is_cpu or is_traced() or needs_gradient(*parameters):
            return _values_of(self, like)
        key, cached = (like.dtype, [x.tolist() for x in parameters]), self._cached_values
        if cached is None or cached[0] != key:
            with torch.inference_mode(False), torch.no_grad():
                cached = self._cached_values = key, _values_of(self, like)
        return cached[1]

    def _constants(self) -> Constants:
        return Constants(
            self.period, self.time_unit, self._smoothing, self._border_weight, self._newcomer_prob
        )

    def _convolves(self, like: Tensor) -> bool:
        return like.is_cuda if self.gather == "auto" else self.gather == "conv"

    def _settings(self, like: Tensor) -> Settings:
        settings = settings_of(self._values(like), self.pulse_table, self._constants())
        # ONNX has no operator that shows a float's bytes.
        if self._convolves(like) and not (torch.compiler.is_exporting() or torch.jit.is_tracing()):
            return replaced(settings, gather=gather_by_conv)
        return settings

    def _state_axes(self) -> tuple[tuple[int, ...], ...]:
        return (), (), ()

    def _initial_state(self, frame: Tensor) -> O3DSPState:
        return O3DSPState(*wide_belief(frame, self.period), torch.full_like(frame, 0.5))

    def _torch_steps(self, frames: Tensor, state: O3DSPState) -> O3DSPState:
        if is_too_long_to_unroll(frames.shape[-3], _UNROLLED):
            inputs, numbers = [frames, *state, self._values(frames)], self._constants()
            found = operators.loop(inputs, [self.pulse_table], [*numbers, float(self._convolves(frames))])
            return O3DSPState(*found)
        return steps(frames, state, self._settings(frames))

    def _stepper(self, like: Tensor) -> Callable[..., O3DSPState]:
        settings = self._settings(like)
        return lambda frames, *fields: steps(frames, O3DSPState(*fields), settings)

    def _fused_steps(self, frames: Tensor, state: O3DSPState) -> O3DSPState:
        inputs = [frames, *state, self._values(frames)]
        return O3DSPState(*operators.steps(inputs, [self.pulse_table], self._constants()))

    def _weigh_histogram(self, histogram: Tensor, state: O3DSPState) -> O3DSPState:
        grid = binned.Grid.of(self.period / self.time_unit, histogram.shape[-1])
        search = operators.strongest if self.runs_fused(histogram) else operators.strongest.plain
        highest, photons = search([histogram], [], [grid.period])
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
        return replaced(state, variance=variance.clamp(max=self.period**2))
