"""A single-photon lidar's image formation in torch, for use inside a training step.

Times are in pulse widths in here, so that float32 serves for any unit. No value is ever looked at,
so no device has to wait, and every shape follows from the arguments' shapes.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..filters import checks
from ..filters.backends import needs_gradient
from ..filters.pulse import Pulse, chosen_pulse
from . import sampling

_TINY = 1e-20  # a rate of photons that counts as none; its inverse still fits float32
_FAR = 1e9  # pulse widths, beyond any period


class _Flux(NamedTuple):
    """The photons that arrive in a frame: a Poisson process of K Gaussians over a flat floor."""

    rates: Tensor  # (K, ..., H, W), as are the next two
    centres: Tensor
    stds: Tensor
    ambient: Tensor  # (..., H, W)
    period: float

    def with_axis(self, axis: int) -> "_Flux":
        rates, centres, stds, ambient = [field.unsqueeze(axis) for field in self[:4]]
        return _Flux(rates, centres, stds, ambient, self.period)

    def gaussians(self) -> list[tuple[Tensor, Tensor, Tensor]]:
        return list(zip(self.rates.unbind(), self.centres.unbind(), self.stds.unbind(), strict=True))

    def returns_until(self, time: Tensor | float) -> Tensor:
        parts = [
            rate * (sampling.normal_cdf((time - centre) / std) - sampling.normal_cdf(-centre / std))
            for rate, centre, std in self.gaussians()
        ]
        return sum(parts[1:], parts[0])

    def until(self, time: Tensor | float) -> Tensor:
        """The expected arrivals between the period's start and `time`."""
        return self.returns_until(time) + self.ambient * (time / self.period)

    def at(self, time: Tensor) -> Tensor:
        """The slope of `until`."""
        density = self.ambient / self.period
        for rate, centre, std in self.gaussians():
            density = density + rate * (-0.5 * ((time - centre) / std) ** 2).exp() / (std * math.tau**0.5)
        return density


class SensorModel(nn.Module):
    """Makes photons from ranges and light: expected counts, histograms, or frames of first photons.

    Every method takes `tof` (..., H, W), which is NaN or infinite where there is no surface, and
    `reflectivity` and `ambient`: the laser returns and the ambient photons that arrive in a frame.
    Those two are numbers, or tensors that broadcast with `tof`. Light that is negative or not finite
    is none, and returns outside the period are lost.

    >>> sensor = SensorModel(period=2500.0, pulse_std=14.0, pulses_per_frame=1)
    >>> tof = torch.full((2, 8, 8), 900.0)
    >>> sensor.frames(tof, 0.1, 0.5, count=300).shape, sensor.histogram(tof, 0.1, 0.5, bins=128).shape
    (torch.Size([2, 300, 8, 8]), torch.Size([2, 8, 8, 128]))

    Args:
        period: photon times lie in [0, period).
        pulse_std: the width of a Gaussian pulse.
        pulse: a measured or per-pixel pulse, in place of `pulse_std`.
        pulses_per_frame: laser pulses in a frame. Each records only its first photon, which gives
            pile-up and range walk. None is many weak pulses, with neither.
        learnable: make the weights, offsets and widths of the pulse's Gaussians parameters.
    """

    logits: Tensor
    offsets: Tensor
    log_stds: Tensor

    def __init__(
        self,
        period: float,
        pulse_std: float | None = None,
        *,
        pulse: Pulse | None = None,
        pulses_per_frame: int | None = None,
        learnable: bool = False,
    ) -> None:
        super().__init__()
        self.period = checks.number("period", period, 0, exclusive=True)
        pulse = chosen_pulse(self.period, pulse_std, pulse)
        self.pulses_per_frame = (
            None if pulses_per_frame is None else checks.count("pulses_per_frame", pulses_per_frame)
        )
        self._unit, self._pixels = pulse.std, pulse.pixels
        fields = {
            "logits": pulse.weights.clamp(min=_TINY).log(),
            "offsets": pulse.offsets / self._unit,
            "log_stds": (pulse.stds / self._unit).log(),
        }
        for name, field in fields.items():
            field = field.float().to(torch.empty(0).device)
            if checks.switch("learnable", learnable):
                self.register_parameter(name, nn.Parameter(field))
            else:
                self.register_buffer(name, field)

    @property
    @torch.no_grad()
    def pulse(self) -> Pulse:
        """The pulse as it is now, which a filter can be given."""
        logits, offsets, log_stds = (x.cpu().double() for x in (self.logits, self.offsets, self.log_stds))
        return Pulse(logits.softmax(0), offsets * self._unit, log_stds.exp() * self._unit)

    def extra_repr(self) -> str:
        return f"period={self.period:g}, pulses_per_frame={self.pulses_per_frame}"

    def expected_counts(
        self, tof: Tensor, reflectivity: Tensor | float, ambient: Tensor | float, bins: int, frames: int = 1
    ) -> Tensor:
        """The mean (..., H, W, bins) of `histogram`. Its gradients are exact."""
        flux = self._flux(tof, reflectivity, ambient).with_axis(-1)
        bins, frames = checks.count("bins", bins), checks.count("frames", frames)
        edges = torch.linspace(0, flux.period, bins + 1, dtype=flux.ambient.dtype, device=tof.device)
        returned = flux.returns_until(edges)
        counts = returned.diff() + flux.ambient / bins
        counts = counts - counts.detach().clamp(max=0)  # rounding in a pulse's tail
        if (pulses := self.pulses_per_frame) is not None:
            earlier = (returned + flux.ambient * (edges / flux.period))[..., :-1]
            counts = pulses * torch.exp(-earlier / pulses) * -torch.expm1(-counts / pulses)
        return frames * counts

    def histogram(
        self,
        tof: Tensor,
        reflectivity: Tensor | float,
        ambient: Tensor | float,
        bins: int,
        frames: int = 1,
        *,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Random counts (..., H, W, bins) from the light of so many `frames`, for `forward_counts`.

        They are Poisson, or multinomial over the pulses if `pulses_per_frame` is given. Gradients follow
        the counts' mean and covariance, so they are unbiased for any loss that is quadratic in the counts.
        """
        mean = self.expected_counts(tof, reflectivity, ambient, bins, frames)
        if self.pulses_per_frame is None:
            return sampling.poisson(mean, generator)
        return sampling.multinomial(mean, frames * self.pulses_per_frame, generator)

    def frames(
        self,
        tof: Tensor,
        reflectivity: Tensor | float,
        ambient: Tensor | float,
        count: int,
        *,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Random frames (..., count, H, W): the first photon of the first pulse that has any, or NaN.

        Each time keeps its quantile as the scene changes, so gradients are unbiased for a smooth loss
        of the times. Whether a frame holds a photon carries no gradient.
        """
        flux = self._flux(tof, reflectivity, ambient).with_axis(-3)
        with torch.no_grad():
            times = self._first_photons(flux, checks.count("count", count), generator)
        seen = times.isfinite()
        times = torch.where(seen, times, 0.0)
        moved = self._shift(flux, times, seen) if needs_gradient(*flux[:4]) else 0.0
        times = (times * self._unit).clamp(0, self.period * (1 - 1e-6)) + moved * self._unit
        return torch.where(seen, times, torch.nan)

    def _first_photons(self, flux: _Flux, count: int, generator: torch.Generator | None) -> Tensor:
        """Times, or +inf for none. Ambient light and each Gaussian are sources that race."""
        like, pulses = flux.ambient, self.pulses_per_frame
        shape = (*like.shape[:-3], count, *like.shape[-2:])

        def uniform() -> Tensor:
            return torch.rand(shape, generator=generator, dtype=like.dtype, device=like.device)

        low, high = (sampling.normal_cdf((end - flux.centres) / flux.stds) for end in (0.0, flux.period))
        masses = torch.cat([like[None], flux.rates * (high - low).clamp(min=0)])
        # One draw says whether a photon comes, and which source is the first in the list to send one.
        sums = masses.cumsum(0)
        limits = (
            self._detections(sums) / self._detections(sums[-1]).clamp(min=_TINY) * -torch.expm1(-sums[-1])
        )
        draw, times = uniform(), like.new_full(shape, torch.inf)
        for k, (mass, limit) in enumerate(zip(masses.unbind(), limits.unbind(), strict=True)):
            racing = times.isfinite()
            leads, quantile = (draw < limit) & (mass > 0) & ~racing, uniform()
            sends = leads
            if pulses is not None:  # the first of its photons; the leader is known to have one
                mass = (mass / pulses).clamp(min=_TINY)
                quantile = -torch.log1p(quantile * torch.where(leads, torch.expm1(-mass), -1.0)) / mass
                sends = leads | (racing & (quantile < 1))
            if k == 0:
                time = quantile * flux.period
            else:
                score = sampling.normal_quantile(torch.lerp(low[k - 1], high[k - 1], quantile))
                time = flux.centres[k - 1] + flux.stds[k - 1] * score
            times = torch.where(sends, torch.minimum(times, time), times)
        return times

    def _detections(self, arrivals: Tensor) -> Tensor:
        """How many of a frame's arrivals are the first of their pulse."""
        pulses = self.pulses_per_frame
        return arrivals if pulses is None else -pulses * torch.expm1(-arrivals / pulses)

    def _shift(self, flux: _Flux, times: Tensor, seen: Tensor) -> Tensor:
        """Zeros with the gradient -dF / f, for the distribution F of a detected photon's time."""
        before, total = flux.until(times), flux.until(flux.period)
        with torch.no_grad():
            share = self._detections(before) / self._detections(total).clamp(min=_TINY)
            if self.pulses_per_frame is not None:
                share = share * torch.exp((before - total) / self.pulses_per_frame)
            density = torch.where(seen, flux.at(times), 1.0).clamp(min=_TINY)
        shift = (share * total - before) / density
        return shift - shift.detach()

    def _flux(self, tof: Tensor, reflectivity: Tensor | float, ambient: Tensor | float) -> _Flux:
        if not isinstance(tof, Tensor):
            raise TypeError(f"tof must be a torch.Tensor, got {type(tof).__name__}; see torch.as_tensor")
        if tof.ndim < 2:
            raise ValueError(f"tof must have shape (..., H, W), got {tuple(tof.shape)}")
        if tof.device != self.offsets.device:
            raise TypeError(
                f"tof is on {tof.device} and the sensor on {self.offsets.device}; move one of them with .to()"
            )
        tof = tof if tof.dtype == torch.float64 else tof.float()  # a network under autocast gives half
        light = _light("reflectivity", reflectivity, tof), _light("ambient", ambient, tof)
        try:
            tof, returns, floor = torch.broadcast_tensors(tof, *light)
        except RuntimeError:
            shapes = ", ".join(str(tuple(x.shape)) for x in (tof, *light))
            raise ValueError(
                f"tof, reflectivity and ambient must broadcast to (..., H, W), got {shapes}; "
                "give a value for each image as (B, 1, 1)"
            ) from None
        if self._pixels not in (None, tuple(tof.shape[-2:])):
            raise ValueError(f"the pulse is for {self._pixels} pixels, got {tuple(tof.shape[-2:])}")
        axes = (len(self.offsets), *[1] * (tof.ndim - 2), *(self._pixels or (1, 1)))
        logits, offsets, log_stds = (x.to(tof).view(axes) for x in (self.logits, self.offsets, self.log_stds))
        surface = tof.abs() < _FAR * self._unit
        rates = logits.softmax(0) * torch.where(surface, returns, 0.0)
        centres = torch.where(surface, tof, 0.0) / self._unit + offsets
        return _Flux(rates, centres, log_stds.exp(), floor, self.period / self._unit)


def _light(name: str, value: Tensor | float, like: Tensor) -> Tensor:
    if not isinstance(value, Tensor):
        if getattr(value, "ndim", 0):
            raise TypeError(
                f"{name} must be a number or a torch.Tensor, got {type(value).__name__}; see torch.as_tensor"
            )
        return like.new_full((), checks.number(name, value, 0))
    if value.device != like.device:
        raise TypeError(f"{name} is on {value.device} and tof on {like.device}; move one of them with .to()")
    value = value.to(like.dtype)
    return torch.where((value >= 0) & (value < torch.inf), value, 0.0)
