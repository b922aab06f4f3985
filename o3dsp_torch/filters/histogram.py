"""The cross-correlation estimator, with the decay and pooling that make it a strong baseline."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from . import binned, checks
from .base import Array, Estimate, PhotonFilter, as_array, has_photon
from .neighbourhood import blur, gather, gaussian_taps
from .pulse import Pulse

_FLOOR_POOL, _FLOOR_QUANTILE, _FLOOR_WIDTHS = 2.0, 0.3, 8.0  # pixels; a share; pulse widths each way


class HistogramState(NamedTuple):
    counts: Tensor  # (..., bins, H, W)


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
        delays = torch.arange(-lead, lead + 1, dtype=torch.float64) * self._width
        taps = Pulse(self.pulse.weights, self.pulse.offsets, spread).density(delays)
        self._matched = tuple((taps / taps.sum()).tolist())
        self._overlap = sum(tap**2 for tap in self._matched)

    def for_scene(self, period: float, motion: float | None = None) -> "PooledHistogram":
        raise TypeError("a PooledHistogram's bins belong to its period; build a new one")

    def _state_axes(self) -> tuple[tuple[int, ...], ...]:
        return ((self.bins,),)

    def _initial_state(self, frame: Tensor) -> HistogramState:
        return HistogramState(frame.new_zeros(*frame.shape[:-2], self.bins, *frame.shape[-2:]))

    def _bin_of(self, photon: Tensor) -> Tensor:
        return (photon.double() * (1 / self._width)).long().clamp(max=self.bins - 1).unsqueeze(-3)

    def _torch_step(self, frame: Tensor, state: HistogramState) -> HistogramState:
        seen = has_photon(frame, self.period)
        slot = self._bin_of(torch.where(seen, frame, 0.0))
        return HistogramState(
            (state.counts * self._decay).scatter_add(-3, slot, seen.to(frame).unsqueeze(-3))
        )

    def _fused_steps(self, frames: Array, span: range, state: tuple[Array, ...]) -> tuple[Array, ...]:
        from ..kernels.histogram import accumulate

        flat = frames.reshape(*frames.shape[:2], frames.shape[2] * frames.shape[3])
        kept = self._decay ** len(span)
        counts = (state[0] * (kept if kept > 1e-12 else 0.0)).reshape(len(flat), self.bins, flat.shape[2])
        accumulate(
            flat, span.start, span.stop, counts, self._decay, flat.dtype.type(self.period), 1 / self._width
        )
        return (counts,)

    def _weigh_histogram(self, counts: Tensor, state: HistogramState) -> HistogramState:
        kept = (state.counts * self._decay).contiguous()
        if not self.runs_fused(counts, *state):
            return HistogramState(kept + binned.rebinned(counts, self.bins))
        from ..kernels.binned import add_rebinned

        (starts, shares), batch = binned.overlaps(counts.shape[-1], self.bins), counts.shape[:-3].numel()
        pixels = counts.shape[-3] * counts.shape[-2]
        source, target = (
            as_array(counts).reshape(batch, pixels, counts.shape[-1]),
            kept.numpy().reshape(batch, self.bins, pixels),
        )
        add_rebinned(source, starts.numpy(), shares.to(counts).numpy(), target)
        return HistogramState(kept)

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
        if not self.runs_fused(counts):
            return peaks(counts, self._pool, self._matched)
        from ..kernels import histogram

        result = counts.new_empty(*counts.shape[:-3], 5, *counts.shape[-2:])
        source, target = (as_array(field).reshape(-1, *field.shape[-3:]) for field in (counts, result))
        histogram.peaks(
            source, *(counts.new_tensor(taps).numpy() for taps in (self._pool, self._matched)), target
        )
        return result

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
        pixels = (
            2 * sum(tap**2 for tap in self._pool) - self._pool[0] ** 2
        ) ** -2  # how many are pooled, in effect
        std = (1.25 * self.time_unit * (returns * pixels + 1e-12).rsqrt()).clamp(max=self.period)
        presence = (mass > 1e-5 * self.bins * (self._background is not None)).to(mass)
        if self._threshold is not None:
            height = (top - floor) * (floor * self._overlap / pixels + 1e-12).rsqrt()
            presence = presence * (height - self._threshold).sigmoid()
        return Estimate(tof, std, (returns / (mass + 1e-12)).clamp(max=1), presence)

    def _log_density(self, photon: Tensor, state: HistogramState) -> Tensor:
        response = correlate(blur(state.counts, self._pool), self._matched) + 1 / self.bins
        return (
            response.gather(-3, self._bin_of(photon)).squeeze(-3) / (response.sum(-3) * self._width)
        ).log()

    def _coast(self, state: HistogramState, frames: int) -> HistogramState:
        return HistogramState(state.counts * self._decay**frames)
