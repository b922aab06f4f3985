"""Turns the light that arrives into what a real sensor reports: first photons, or histograms."""

import math

import numpy as np
from scipy import special

from ..filters.pulse import Pulse
from .conditions import Conditions, Light, Surface

_TAILS = 5.0  # standard deviations of a pulse that a histogram follows


class Detector:
    """A seeded stream of frames or histograms that does not depend on how it is cut into chunks."""

    def __init__(
        self, period: float, pulse: Pulse, conditions: Conditions, seed: int | tuple[int, ...]
    ) -> None:
        self._period, self._pulse, self._conditions = period, pulse, conditions
        self.is_return = np.zeros(0, bool)  # of the latest frames
        *streams, timer = np.random.default_rng(seed).spawn(7)[-1].spawn(9)  # scenes take the first six
        self._timer_seed = timer.integers(2**32)
        self._fires, self._crowd, self._source, self._ambient, self._fog, *self._pulse_streams = streams
        self._weights, self._offsets, self._stds = (
            field.numpy().reshape(len(field), -1) for field in (pulse.weights, pulse.offsets, pulse.stds)
        )

    def frames(
        self, light: Light, shape: tuple[int, int, int], alive: np.ndarray | bool = True
    ) -> np.ndarray:
        """float32 frames of `shape`: the first photon of the first pulse that has any, or NaN."""
        total = sum(light.rates()[1:], light.rates()[0])
        fired = np.flatnonzero(self._fires.random(shape, np.float32) < -np.expm1(-total) * alive)
        pulses, where = self._conditions.pulses_per_frame, fired
        if pulses is not None:
            crowds = _at_least_one(_at(total, shape, fired) / pulses, self._crowd.random(len(fired)))
            where = np.repeat(fired, crowds)

        left = self._source.random(len(where), np.float32) * _at(total, shape, where)
        source = np.zeros(len(where), np.int8)
        for rate in light.rates()[:-1]:
            left -= _at(rate, shape, where)
            source += left >= 0
        times, is_return = self._times(light, shape, where, source), source < len(light.surfaces)
        if pulses is not None and len(fired):
            first = np.minimum.reduceat(times, np.cumsum(crowds) - crowds)
            is_return = np.logical_or.reduceat(
                is_return & (times == np.repeat(first, crowds)), np.cumsum(crowds) - crowds
            )
            times = first

        frames, self.is_return = np.full(shape, np.nan, np.float32), np.zeros(shape, bool)
        frames.reshape(-1)[fired] = np.where(np.isfinite(times), times, np.nan)
        self.is_return.reshape(-1)[fired] = is_return & np.isfinite(times)
        return frames

    def _times(
        self, light: Light, shape: tuple[int, ...], where: np.ndarray, source: np.ndarray
    ) -> np.ndarray:
        """When each photon arrives; +inf if it is lost. `source` counts along `light.rates()`."""
        conditions, glass = self._conditions, len(light.surfaces) + len(light.strays)
        times = np.empty(len(where), np.float32)
        pulsed, foggy, ambient = (
            np.flatnonzero(is_it) for is_it in (source <= glass, source == glass + 1, source > glass + 1)
        )
        times[ambient] = self._ambient.random(len(ambient), np.float32) * np.float32(self._period)
        times[foggy] = conditions.fog_scale * self._fog.standard_gamma(conditions.fog_shape, len(foggy))

        where, source, (parts, jitters, spans) = where[pulsed], source[pulsed], self._pulse_streams
        tof = np.full(len(where), conditions.glass_tof, float)
        for k, surface in enumerate((*light.surfaces, *light.strays)):
            tof = np.where(source == k, _at(surface.tof, shape, where), tof)
        if light.rays is not None:
            frame, pixel = np.divmod(where[source == 0], shape[1] * shape[2])
            tof[source == 0] = light.rays.drawn(light.step[frame] * shape[1] * shape[2] + pixel, spans)
        elif conditions.footprint or conditions.depth:
            tof += (source == 0) * _at(light.depth_span, shape, where) * (spans.random(len(where)) - 0.5)
        pixel = where % self._stds.shape[1] if self._stds.shape[1] > 1 else np.zeros(1, int)
        part = (parts.random(len(where)) > self._weights.cumsum(0)[:-1, pixel]).sum(0)
        jitter = self._stds[part, pixel] * jitters.standard_normal(len(where))
        times[pulsed] = tof + self._offsets[part, pixel] + jitter

        if conditions.wrap:
            with np.errstate(invalid="ignore"):
                times %= np.float32(self._period)
        kept = (times >= 0) & (times < conditions.timer_span * self._period)
        if conditions.uneven_bins:
            edges = self._timer_edges(math.ceil(self._period / conditions.timer_bin)) * conditions.timer_bin
            read = np.interp(times, edges, np.arange(len(edges)) * conditions.timer_bin)
            times = np.minimum(read, self._period * (1 - 1e-6)).astype(np.float32)
        return np.where(kept, times, np.float32(np.inf))

    def _timer_edges(self, bins: int) -> np.ndarray:
        """Where the edges of an uneven timer's bins really lie, in bins. The first and last are true."""
        errors = np.random.default_rng(self._timer_seed).normal(
            0, self._conditions.uneven_bins / 2**0.5, bins - 1
        )
        return np.arange(bins + 1) + np.pad(errors.clip(-0.49, 0.49), 1)

    def expected_counts(self, light: Light, shape: tuple[int, ...], bins: int) -> np.ndarray:
        """(H, W, bins): the photons that arrive in each bin, from the light of one frame."""
        conditions, size = self._conditions, (1, *shape)
        edges, laps = np.linspace(0, self._period, bins + 1), np.arange(8 if conditions.wrap else 1)[:, None]
        fog = np.diff(
            special.gammainc(conditions.fog_shape, (edges + laps * self._period) / conditions.fog_scale)
        )

        def flat(values: np.ndarray | float) -> np.ndarray:
            return np.broadcast_to(values, size).reshape(-1, 1).astype(np.float64)

        counts = flat(light.ambient) / bins + flat(light.fog) * fog.sum(0)
        sources = [
            *light.surfaces,
            *light.strays,
            *([Surface(np.asarray(conditions.glass_tof), light.glass)] if conditions.glass else []),
        ]
        for k, (tof, rate) in enumerate(sources):
            if k == 0 and light.rays is not None:
                light.rays.add_to(counts, self._period, self._pulse)
            else:
                self._add_pulse(counts, flat(tof), flat(rate), flat(light.depth_span * (k == 0)))
        counts *= np.clip(conditions.timer_span * bins - np.arange(bins), 0, 1)
        if conditions.uneven_bins:
            counts *= np.diff(self._timer_edges(bins))
        return counts.reshape(*shape, bins)

    def clutter(self, bins: int) -> np.ndarray:
        """(H or 1, W or 1, bins): the photons a frame that arrive with nothing in view."""
        none = np.zeros((), np.float32)
        light = Light([], none, none, none + self._conditions.glass, none)
        return self.expected_counts(light, self._pulse.pixels or (1, 1), bins)

    def _add_pulse(self, counts: np.ndarray, tof: np.ndarray, rate: np.ndarray, span: np.ndarray) -> None:
        bins, rate, tof = counts.shape[1], rate * np.isfinite(tof), np.nan_to_num(tof, posinf=0)
        width, rows = self._period / bins, np.arange(len(counts))[:, None]
        for weight, offset, std in zip(self._weights, self._offsets, self._stds, strict=True):
            # A slope's even spread is taken as a Gaussian of the same variance.
            centre, spread = tof + offset[:, None], np.sqrt(std[:, None] ** 2 + span**2 / 12)
            reach = min(bins, math.ceil(_TAILS * spread.max() / width) + 1)
            edges = np.floor(centre / width).astype(int) + np.arange(-reach, reach + 2)
            mass, cells = np.diff(special.ndtr((edges * width - centre) / spread)), edges[:, :-1]
            kept = self._conditions.wrap | ((cells >= 0) & (cells < bins))
            np.add.at(counts, (rows, cells % bins), mass * kept * rate * weight[:, None])

    def histogram(
        self, light: Light, shape: tuple[int, int], bins: int, frames: np.ndarray | float = 1.0
    ) -> np.ndarray:
        """float32 counts (H, W, bins) of the light of so many frames, with no limit of one photon to each."""
        counts, pulses = self.expected_counts(light, shape, bins), self._conditions.pulses_per_frame
        if pulses is not None:
            waiting = np.exp(-(counts.cumsum(-1) - counts) / pulses)
            counts = pulses * waiting * -np.expm1(-counts / pulses)
        return self._fires.poisson(frames * counts).astype(np.float32)


def _at(values: np.ndarray, shape: tuple[int, ...], index: np.ndarray) -> np.ndarray:
    """`values`, broadcast to `shape`, at flat indices; with no copy of what all frames share."""
    if values.size == 1:
        return values.reshape(())
    if values.ndim < 3 or len(values) == 1:
        return np.broadcast_to(values, (1, *shape[1:])).reshape(-1)[index % (shape[1] * shape[2])]
    return np.broadcast_to(values, shape).reshape(-1)[index]


def _at_least_one(mean: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    """Poisson counts that are known not to be zero, by inverting their distribution."""
    mean = np.broadcast_to(mean, uniform.shape).astype(np.float64)
    counts, log_term = np.ones(len(uniform), int), np.log(mean) - mean
    open_, left, count = np.arange(len(uniform)), uniform * -np.expm1(-mean) * (1 - 1e-9), 1
    while len(open_):
        left = left - np.exp(log_term)
        more, count = left > 0, count + 1
        open_, left, mean = open_[more], left[more], mean[more]
        log_term, counts[open_] = log_term[more] + np.log(mean / count), count
    return counts
