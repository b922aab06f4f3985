"""Argument checks. They read shapes and dtypes only, never values, so no device has to wait."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

_FEWEST_BINS, _SAMPLED = 16, 2**14  # in what may be a histogram, and the values that are looked at


def fixed(name: str, value: Any) -> None:
    if isinstance(value, Tensor) and value.requires_grad and torch.is_grad_enabled():
        raise ValueError(
            f"{name} is a fixed setting and would get no gradient; pass it with .detach(), and learn a "
            "pulse's width with O3DSP(learnable=True)"
        )


def number(name: str, value: Any, low: float, high: float = math.inf, *, exclusive: bool = False) -> float:
    """`value` as a float, if it is finite and in [low, high], or in (low, high] when `exclusive`."""
    fixed(name, value)
    try:
        result = math.nan if isinstance(value, str | bool) else float(value)
    except (TypeError, ValueError, RuntimeError):
        result = math.nan
    if math.isfinite(result) and (low < result if exclusive else low <= result) and result <= high:
        return result
    bounds = f"{'above' if exclusive else 'at least'} {low:g}"
    bounds += f" and at most {high:g}" if high < math.inf else ""
    raise ValueError(f"{name} must be a finite number {bounds}, got {value!r}")


def numbers(name: str, values: Any, count: int | None, meaning: str) -> list[float]:
    """A list of `count` finite numbers. One number is a list of one."""
    values = list(values) if hasattr(values, "append") else [values]
    if count not in (None, len(values)):
        raise ValueError(f"{name} must be {meaning}, got {values}")
    return [number(name, value, -1e300) for value in values]


def count(name: str, value: Any, low: int = 1) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < low:
        raise ValueError(f"{name} must be a whole number of at least {low}, got {value!r}")
    return int(value)


def choice(name: str, value: Any, options: Sequence[Any]) -> None:
    if isinstance(value, bool) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")


def switch(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError(f"{name} must be true or false, got {value!r}")
    return value


def photon_times(name: str, value: Any, axes: tuple[str, ...]) -> None:
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a torch.Tensor, got {type(value).__name__}; see torch.as_tensor")
    if value.dtype not in (torch.float32, torch.float64):
        raise TypeError(
            f"{name} must be float32 or float64, got {value.dtype}; "
            "convert it with .float() and set pixels without a photon to NaN"
        )
    if value.ndim < len(axes) or value.shape[-1] == 0 or value.shape[-2] == 0:
        raise ValueError(
            f"{name} must have shape (..., {', '.join(axes)}) with at least one pixel, got "
            f"{tuple(value.shape)}"
        )


def not_counts(name: str, frames: Tensor, period: float) -> None:
    """Refuses histograms: whole numbers with a peak along the last axis, and mostly tiny or one to a bin."""
    bins = frames.shape[-1]
    if bins < _FEWEST_BINS or not frames.numel():
        return
    sampled = -(-_SAMPLED // (bins * frames.shape[-2]))
    rows = frames.detach()[(0,) * (frames.ndim - 3)][:sampled].flatten(0, 1)
    if not ((rows >= 0) & (rows == rows.round())).all():
        return
    profile = rows.mean(0)
    if profile.max() > 2 * profile.median() and (bins == round(period) or rows.median() < period / 100):
        raise ValueError(
            f"{name} of shape {tuple(frames.shape)} look like counts in {bins} bins, not photon times; give "
            "histograms to forward_counts one at a time, or put NaN in times where there is no photon"
        )


def histograms(name: str, value: Any) -> None:
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a torch.Tensor, got {type(value).__name__}; see torch.as_tensor")
    if value.dtype not in (torch.float32, torch.float64):
        raise TypeError(f"{name} must be float32 or float64, got {value.dtype}; convert it with .float()")
    if value.ndim < 3 or 0 in value.shape[-3:]:
        raise ValueError(
            f"{name} must have shape (..., H, W, bins) with no empty axis there, got {tuple(value.shape)}"
        )


def motion(value: Any) -> float | str:
    if isinstance(value, str) and value != "auto":
        raise ValueError(f"motion must be 'auto' or a number of pixels a frame, got {value!r}")
    return value if isinstance(value, str) else number("motion", value, 0, 100)


def clutter(values: Any) -> Tensor:
    """Rates (bins,) or (H, W, bins) as float64."""
    fixed("clutter", values)
    if hasattr(values, "astype"):  # NumPy arrays may be reversed, read-only or big-endian
        values = values.astype("float64", order="C")
    try:
        rates = torch.as_tensor(values, dtype=torch.float64, device="cpu").detach()
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"clutter must be an array of photons a frame, got {type(values).__name__}"
        ) from error
    if rates.ndim not in (1, 3) or not rates.numel():
        raise ValueError(f"clutter must be (bins,) or (H, W, bins), got {tuple(rates.shape)}")
    if not rates.isfinite().all() or (rates < 0).any():
        raise ValueError("clutter must be finite and not negative; divide a capture's counts by its frames")
    return rates
