"""The cross-correlation estimator, with the decay and pooling that make it a strong baseline."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import binned, checks
from .backends import as_array
from .base import Estimate, PhotonFilter, fields_detached, fields_to, has_photon
from .neighbourhood import blur, gather, gaussian_taps
from .operators import Numbers, Operator, Tensors, next_state
from .pulse import Pulse

_FLOOR_POOL, _FLOOR_QUANTILE, _FLOOR_WIDTHS = 2.0, 0.3, 8.0  # pixels; a share; pulse widths each way


class HistogramState(NamedTuple):
    counts: Tensor  # (..., bins, H, W)

    def to(self, *args: Any, **kwargs: Any) -> "HistogramState":
        return fields_to(self, *args, **kwargs)

    def detach(self) -> "HistogramState":
        return fields_detached(self)


def correlate(counts: Tensor, matched: tuple[float, ...]) -> Tensor:
    """Each histogram's response to a pulse whose taps are centred on zero delay."""
    bins, lead = counts.shape[-3], len(matched) // 2
    padded = torch.nn.functional.pad(counts, (0, 0, 0, 0, lead, lead))
    response = torch.zeros_like(counts)
    for k, tap in enumerate(matched):
        response.add_(padded.narrow(-3, k, bins), alpha=tap)
    return response


def _local_mean(counts: Tensor, reach: int) -> Tensor:
    """Over time, by two passes of a box that stops at the ends."""
    lines = counts.movedim(-3, -1).reshape(-1, 1, counts.shape[-3])
    for _ in range(2):
        lines = torch.nn.functional.avg_pool1d(lines, 2 * reach + 1, 1, reach, count_include_pad=False)
    return lines.view(*counts.shape[:-3], *counts.shape[-2:], counts.shape[-3]).movedim(-1, -3)


def peaks(counts: Tensor, pool: tuple[float, ...], matched: tuple[float, ...]) -> Tensor:
    """(..., 5, H, W): the best bin, the response before, at and after it, and the pooled count."""
    pooled = blur(counts, pool)
    response = torch.nn.functional.pad(correlate(pooled, matched), (0, 0, 0, 0, 1, 1))
    best = response[..., 1:-1, :, :].argmax(-3, keepdim=True)
    around = [response.gather(-3, best + k) for k in range(3)]
    return torch.cat([best.to(counts), *around, pooled.sum(-3, keepdim=True)], -3)


def _bin_of(photon: Tensor, period: float, bins: int) -> Tensor:
    return (photon * (bins / period)).long().clamp(max=bins - 1).unsqueeze(-3)


def _plain_steps(inputs: Tensors, tables: Tensors, numbers: Numbers) -> Tensors:
    (frames, counts), (period, decay) = inputs, numbers
    for frame in frames.unbind(-3):
        seen = has_photon(frame, period)
        slot = _bin_of(torch.where(seen, frame, 0.0), period, counts.shape[-3])
        counts = (counts * decay).scatter_add(-3, slot, seen.to(frame).unsqueeze(-3))
    return [counts]


def _fused_steps(inputs: Tensors, tables: Tensors, numbers: Numbers) -> Tensors:
    from ..kernels.histogram import accumulate

    (frames, counts), (period, decay) = map(as_array, inputs), numbers
    batch = math.prod(counts.shape[:-3])
    bins, height, width = counts.shape[-3:]
    kept = decay ** frames.shape[-3]
    counts, number = counts * (kept if kept > 1e-12 else 0.0), counts.dtype.type
    flat = (x.reshape(batch, x.shape[-3], height * width) for x in (frames, counts))
    accumulate(*flat, decay, number(period), number(bins / period))
    return [torch.from_numpy(counts)]


def _plain_sum(inputs: Tensors, tables: Tensors, numbers: Numbers) -> Tensors:
    return [inputs[1] * numbers[0] + binned.rebinned(inputs[0], inputs[1].shape[-3])]


def _fused_sum(inputs: Tensors, tables: Tensors, numbers: Numbers) -> Tensors:
    from ..kernels.binned import add_rebinned

    histogram, kept = inputs[0], as_array(inputs[1]) * numbers[0]
    (*_, height, width, bins), batch = histogram.shape, histogram.shape[:-3].numel()
    add_rebinned(
        as_array(histogram).reshape(batch, height * width, bins),
        *map(as_array, binned.overlaps(bins, kept.shape[-3], histogram)),
        kept.reshape(batch, kept.shape[-3], height * width),
    )
    return [torch.from_numpy(kept)]


def _split_taps(numbers: Numbers) -> tuple[tuple[float, ...], tuple[float, ...]]:
    return tuple(numbers[1 : 1 + int(numbers[0])]), tuple(numbers[1 + int(numbers[0]) :])


def _empty_peaks(inputs: Tensors, tables: Tensors, numbers: Numbers) -> Tensors:
    return [inputs[0].new_empty(*inputs[0].shape[:-3], 5, *inputs[0].shape[-2:])]


def _fused_peaks(inputs: Tensors, tables: Tensors, numbers: Numbers) -> Tensors:
    from ..kernels import histogram

    counts, result = inputs[0], _empty_peaks(inputs, tables, numbers)[0]
    source, target = (as_array(field).reshape(-1, *field.shape[-3:]) for field in (counts, result))
    histogram.peaks(source, *(counts.new_tensor(taps).numpy() for taps in _split_taps(numbers)), target)
    return [result]


# Inputs: frames or a histogram, and the state. Numbers: the period (for frames) and the decay.
_steps = Operator("histogram_steps", _fused_steps, _plain_steps, next_state(1))
_sum = Operator("histogram_sum", _fused_sum, _plain_sum, next_state(1))
# Inputs: the counts. Numbers: how many taps the pool has, those taps, and the pulse's.
_peaks = Operator(
    "histogram_peaks",
    _fused_peaks,
    lambda inputs, _, numbers: [peaks(inputs[0], *_split_taps(numbers))],
    _empty_peaks,
)


class PooledHistogram(PhotonFilter[HistogramState]):
    """Per-pixel histograms, pooled over neighbours and correlated with the pulse.

    With the defaults, `scan(batch)` is the classical cross-correlation of that batch of frames.

    >>> maps, _ = PooledHistogram(1500.0, 14.0).scan(torch.tensor([300.0, 1200, 302, 298]).view(4, 1, 1))
    >>> round(maps.tof.item(), -1)
    300.0

    Args:
        bins: by default one and a half to a pulse width.
        memory: frames over which counts decay by 1/e. None never forgets.
        pool: standard deviation, in pixels, of the pooling.
        median: side of a median filter over the ranges.
        threshold: how many standard deviations above the floor a peak must be to count as a
            surface. None takes any photon for one.
        background: how to level an uneven background. "common" takes a low quantile over all pixels
            at each time, and "smooth" a local mean over time. None takes it to be even.
    """

    state_type = HistogramState

    def __init__(
        self,
        period: float,
        pulse_std: float | None = None,
        *,
        pulse: Pulse | None = None,
        bins: int | None = None,
        memory: float | None = None,
        pool: float = 0.0,
        median: int = 1,
        threshold: float | None = None,
        background: str | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__(period, pulse_std, pulse, backend)
        if self.pulse.pixels:
            raise ValueError(
                "PooledHistogram needs one pulse for all pixels; subtract per-pixel offsets from the frames"
            )
        self.bins = checks.count(
            "bins", math.ceil(1.5 * self.period / self.time_unit) if bins is None else bins
        )
        self._decay = (
            1.0 if memory is None else math.exp(-1 / checks.number("memory", memory, 0, exclusive=True))
        )
        self._pool = gaussian_taps(checks.number("pool", pool, 0, 64), truncate=2.5)
        checks.choice("median", median, (1, 3, 5, 7))
        checks.choice("background", background, (None, "common", "smooth"))
        self._median, self._background = median, background
        self._threshold = None if threshold is None else checks.number("threshold", threshold, 0)
        self._width = self.period / self.bins
        spread = (self.pulse.stds**2 + self._width**2 / 12).sqrt()
        lead = min(self.bins, math.ceil(float((self.pulse.offsets.abs() + 3 * spread).max()) / self._width))
        delays = torch.arange(-lead, lead + 1, dtype=torch.float64, device="cpu") * self._width
        taps = Pulse(self.pulse.weights, self.pulse.offsets, spread).density(delays)
        self._matched = tuple((taps / taps.sum()).tolist())
        self._overlap = sum(tap**2 for tap in self._matched)

    def for_scene(self, period: float, motion: float | None = None) -> "PooledHistogram":
        raise TypeError("a PooledHistogram's bins belong to its period; build a new one")

    def _state_axes(self) -> tuple[tuple[int, ...], ...]:
        return ((self.bins,),)

    def _initial_state(self, frame: Tensor) -> HistogramState:
        return HistogramState(frame.new_zeros(*frame.shape[:-2], self.bins, *frame.shape[-2:]))

    def _torch_steps(self, frames: Tensor, state: HistogramState) -> HistogramState:
        return HistogramState(*_steps.plain([frames, *state], [], [self.period, self._decay]))

    def _fused_steps(self, frames: Tensor, state: HistogramState) -> HistogramState:
        return HistogramState(*_steps([frames.detach(), *state], [], [self.period, self._decay]))

    def _weigh_histogram(self, counts: Tensor, state: HistogramState) -> HistogramState:
        add = _sum if self.runs_fused(counts) else _sum.plain
        return HistogramState(*add([counts, *state], [], [self._decay]))

    def levelled(self, state: HistogramState) -> HistogramState:
        """The counts with their `background` replaced by an even one of the same noise."""
        if self._background is None:
            return state
        pooled = blur(state.counts, gaussian_taps(_FLOOR_POOL, truncate=2.5))
        if self._background == "common":
            response = correlate(pooled, self._matched).flatten(-2)
            floor = response.sort(-1).values[..., int(_FLOOR_QUANTILE * response.shape[-1]), None, None]
        else:
            floor = _local_mean(pooled, math.ceil(_FLOOR_WIDTHS * self.time_unit / self._width))
        even = floor.mean(-3, keepdim=True) + 1e-6
        return HistogramState((state.counts - floor) * (1.02 * even / (floor + 0.02 * even)).sqrt() + even)

    def _peaks(self, counts: Tensor) -> Tensor:
        find = _peaks if self.runs_fused(counts) else _peaks.plain
        return find([counts], [], [float(len(self._pool)), *self._pool, *self._matched])[0]

    def _estimate(self, state: HistogramState) -> Estimate:
        best, left, top, right, mass = self._peaks(self.levelled(state).counts).unbind(-3)
        before, at, after = ((response.clamp(min=0) + 1e-12).log() for response in (left, top, right))
        offset = 0.5 * (before - after) / (before - 2 * at + after).clamp(max=-1e-6)
        tof = (best + 0.5 + offset.clamp(-0.5, 0.5)) * self._width
        if self._median > 1:
            sides = range(-(self._median // 2), self._median // 2 + 1)
            tof = gather(tof, tuple((row, column) for row in sides for column in sides)).median(0).values

        floor = mass / self.bins
        returns = ((top - floor) / max(self._overlap - 1 / self.bins, 1e-6)).clamp(min=0)
        # How many pixels are pooled, in effect.
        pixels = (2 * sum(tap**2 for tap in self._pool) - self._pool[0] ** 2) ** -2
        std = (1.25 * self.time_unit * (returns * pixels + 1e-12).rsqrt()).clamp(max=self.period)
        presence = (mass > 1e-5 * self.bins * (self._background is not None)).to(mass)
        if self._threshold is not None:
            height = (top - floor) * (floor * self._overlap / pixels + 1e-12).rsqrt()
            presence = presence * (height - self._threshold).sigmoid()
        return Estimate(tof, std, (returns / (mass + 1e-12)).clamp(max=1), presence)

    def _log_density(self, photon: Tensor, state: HistogramState) -> Tensor:
        response = correlate(blur(state.counts, self._pool), self._matched) + 1 / self.bins
        at_photon = response.gather(-3, _bin_of(photon, self.period, self.bins)).squeeze(-3)
        return (at_photon / (response.sum(-3) * self._width)).log()

    def _coast(self, state: HistogramState, frames: int) -> HistogramState:
        return HistogramState(state.counts * self._decay**frames)
