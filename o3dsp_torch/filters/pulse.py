"""The instrument's response, as a few Gaussians so that every update stays in closed form."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from . import checks
from .pulse_fit import fit_responses


def _as_tensor(values: Any) -> Tensor:
    checks.fixed("a pulse", values)
    if hasattr(values, "astype"):  # NumPy arrays may be reversed, read-only or big-endian
        values = values.astype("float64", order="C")
    return torch.as_tensor(values, dtype=torch.float64, device="cpu").detach()


@dataclass(frozen=True, eq=False)
class Pulse:
    """The density of a return's delay after the time of flight: a mixture of K Gaussians.

    Each field is (K,) for one pulse, or (K, H, W) for a pulse per pixel.

    >>> pulse = Pulse.gaussian(14.0, offset=torch.zeros(32, 32))
    >>> pulse.std, pulse.pixels
    (14.0, (32, 32))
    """

    weights: Tensor
    offsets: Tensor
    stds: Tensor

    def __post_init__(self) -> None:
        fields = [_as_tensor(field) for field in (self.weights, self.offsets, self.stds)]
        shapes = [tuple(field.shape) for field in fields]
        if len(set(shapes)) > 1 or len(shapes[0]) not in (1, 3) or 0 in shapes[0]:
            raise ValueError(f"weights, offsets and stds must share a shape (K,) or (K, H, W), got {shapes}")
        weights, offsets, stds = fields
        if not all(field.isfinite().all() for field in fields):
            raise ValueError("a pulse must be finite, got NaN or infinity; give dead pixels a typical value")
        if (stds <= 0).any() or (weights < 0).any() or (weights.sum(0) <= 0).any():
            raise ValueError(
                f"a pulse needs positive stds and weights, got a std of {stds.min():g} and a weight of "
                f"{weights.min():g}"
            )
        for name, field in (("weights", weights / weights.sum(0)), ("offsets", offsets), ("stds", stds)):
            object.__setattr__(self, name, field.clone())

    @classmethod
    def gaussian(cls, std: Any, offset: Any = 0.0) -> "Pulse":
        """A Gaussian pulse. `std` and `offset` are numbers, or (H, W) maps."""
        std, offset = _as_tensor(std), _as_tensor(offset)
        shapes = {tuple(value.shape) for value in (std, offset)} - {()}
        if len(shapes) > 1 or any(len(shape) != 2 for shape in shapes):
            raise ValueError(
                f"std and offset must be numbers or (H, W) maps of one size, got {sorted(shapes)}"
            )
        std, offset = torch.broadcast_tensors(std, offset)
        return cls(torch.ones_like(std)[None], offset[None], std[None])

    @classmethod
    def from_histogram(cls, counts: Any, bin_width: float = 1.0, *, components: int = 6) -> "Pulse":
        """Fit a measured response, (bins,) or (H, W, bins). `tof` then refers to its peak.

        The response may sit on a noise floor and wrap around its ends. Per-pixel responses keep
        their delays from the median peak, and pixels that measured nothing get the typical pulse.
        At most `components` Gaussians are used, and fewer where more would not fit better.
        """
        counts = _as_tensor(counts)
        counts = counts.flatten() if counts.ndim == 2 and 1 in counts.shape else counts
        if counts.ndim not in (1, 3) or counts.shape[-1] < 3:
            raise ValueError(
                f"counts must be (bins,) or (H, W, bins) with 3 bins or more, got {tuple(counts.shape)}"
            )
        if not counts.isfinite().all():
            raise ValueError("counts must be finite, got NaN or infinity; replace those bins with 0")
        bin_width = checks.number("bin_width", bin_width, 0, exclusive=True)
        fitted = fit_responses(counts.reshape(-1, counts.shape[-1]), checks.count("components", components))
        weights, offsets, stds = (field.T.reshape(-1, *counts.shape[:-1]) for field in fitted)
        return cls(weights, offsets * bin_width, stds * bin_width)

    @property
    def pixels(self) -> tuple[int, ...] | None:
        """(H, W) for a pulse per pixel."""
        return tuple(self.stds.shape[1:]) or None

    @property
    def std(self) -> float:
        """Width of the Gaussian that overlaps itself as much as this pulse; the median over pixels.

        Unlike the standard deviation, it is hardly moved by a faint tail or a second peak.
        """
        if len(self.stds) == 1:
            return float(self.stds.median())
        spread = self.stds[:, None] ** 2 + self.stds**2
        bell = (-0.5 * (self.offsets[:, None] - self.offsets) ** 2 / spread).exp()
        overlap = (self.weights[:, None] * self.weights * bell * spread.rsqrt()).sum((0, 1))
        return float((1 / (math.sqrt(2) * overlap)).median())

    def density(self, delay: Tensor) -> Tensor:
        """The density at `delay`, which broadcasts against (H, W) for a pulse per pixel."""
        weights, offsets, stds = (f.movedim(0, -1).to(delay) for f in (self.weights, self.offsets, self.stds))
        bell = (-0.5 * ((delay[..., None] - offsets) / stds) ** 2).exp()
        return (weights * bell / stds).sum(-1) / math.sqrt(2 * math.pi)

    def delayed(self, offset: Any) -> "Pulse":
        """This pulse, arriving later by `offset`: a number or an (H, W) map."""
        offset, fields = _as_tensor(offset), [self.weights, self.offsets, self.stds]
        if offset.ndim not in (0, 2) or (offset.ndim and self.pixels not in (None, tuple(offset.shape))):
            raise ValueError(
                f"offset must be a number or a map of {self.pixels or '(H, W)'}, got {tuple(offset.shape)}"
            )
        if offset.ndim and self.pixels is None:
            fields = [field[:, None, None].expand(-1, *offset.shape) for field in fields]
        return Pulse(fields[0], fields[1] + offset, fields[2])

    def dithered(self, width: float) -> "Pulse":
        """This pulse averaged over a uniform dither of `width`: the likelihood of one coarse bin."""
        pieces = min(4, math.ceil(width / (3 * self.std)))
        centres = [width * ((piece + 0.5) / pieces - 0.5) for piece in range(pieces)]
        return Pulse(
            torch.cat([self.weights] * pieces),
            torch.cat([self.offsets + centre for centre in centres]),
            torch.cat([(self.stds**2 + (width / pieces) ** 2 / 12).sqrt()] * pieces),
        )

    def table(self, unit: float) -> Tensor:
        """Weights, offsets and stds as (3, K, H or 1, W or 1), with times in multiples of `unit`."""
        table = torch.stack([self.weights, self.offsets / unit, self.stds / unit])
        return table if self.pixels else table[..., None, None]


def chosen_pulse(period: float, pulse_std: float | None, pulse: Pulse | None) -> Pulse:
    """The pulse that a layer's arguments name, checked."""
    if (pulse is None) == (pulse_std is None):
        raise ValueError(f"give pulse_std or pulse, got {'neither' if pulse is None else 'both'}")
    if pulse is None:
        pulse = Pulse.gaussian(checks.number("pulse_std", pulse_std, 0, exclusive=True))
    elif not isinstance(pulse, Pulse):
        raise TypeError(f"pulse must be a Pulse, got {type(pulse).__name__}; see Pulse.from_histogram")
    if pulse.std >= period:
        raise ValueError(
            f"the pulse must be narrower than the period, got a width of {pulse.std:g} and a period "
            f"of {period:g}; give both in the same unit"
        )
    return pulse
