"""Streams a scene's photons, from the paper's observation model or as a real sensor sees them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..filters import checks
from ..filters.pulse import Pulse
from .conditions import Conditions, Light, Surface
from .detector import Detector

IDEAL = Conditions()


class Truth(NamedTuple):
    """What a scene shows. The fields broadcast to (frames, H, W)."""

    tof: np.ndarray  # +inf where there is no surface
    detect_prob: np.ndarray  # pi: the chance that a frame holds a photon
    signal_prob: np.ndarray  # w: the chance that such a photon is a laser return

    @classmethod
    def from_light(
        cls, tof: ArrayLike, reflectivity: ArrayLike, ambient: ArrayLike, pulses: int = 1
    ) -> "Truth":
        """From the photons that return (r S) and the ambient photons (B) per laser pulse."""
        signal = np.where(np.isfinite(tof), reflectivity, np.float32(0))
        rate = signal + np.asarray(ambient, signal.dtype)
        return cls(np.asarray(tof), -np.expm1(-pulses * rate), signal / np.maximum(rate, 1e-30))

    def rates(self) -> tuple[np.ndarray, np.ndarray]:
        """The returning and the ambient photons that arrive in a frame."""
        rate = -np.log1p(-np.minimum(self.detect_prob, 1 - 1e-7, dtype=np.float32))
        returns = np.where(np.isfinite(self.tof), rate * np.asarray(self.signal_prob, np.float32), 0)
        return returns, rate - returns


class Scene(Protocol):
    shape: tuple[int, int]
    period: float
    motion: float  # rough pixels per frame

    def render(self, frames: np.ndarray) -> Truth:
        """The truth in the frames with these indices."""


class PhotonSampler:
    """A seeded stream of frames that does not depend on how it is cut into chunks."""

    def __init__(self, period: float, pulse: Pulse, seed: int | tuple[int, ...]) -> None:
        self.period = period
        self.is_return = np.zeros(0, bool)  # of the latest frames
        self._kind, self._ambient, self._part, self._jitter = np.random.default_rng(seed).spawn(4)
        self._weights, self._offsets, self._stds = (
            field.numpy().reshape(len(field), -1) for field in (pulse.weights, pulse.offsets, pulse.stds)
        )

    def __call__(self, truth: Truth, shape: tuple[int, ...]) -> np.ndarray:
        """float32 frames of `shape` (..., H, W); NaN for no photon, and for returns outside the period."""
        for name in ("detect_prob", "signal_prob"):
            value = getattr(truth, name)
            if not 0 <= np.min(value) <= np.max(value) <= 1:
                raise ValueError(f"{name} must lie in [0, 1], got {np.min(value):g} to {np.max(value):g}")
        draw = self._kind.random(shape, np.float32)
        is_return = (draw < truth.detect_prob * truth.signal_prob) & np.isfinite(truth.tof)
        self.is_return = is_return
        returns, ambient = np.flatnonzero(is_return), np.flatnonzero((draw < truth.detect_prob) ^ is_return)
        pixel = returns % self._stds.shape[1] if self._stds.shape[1] > 1 else np.zeros(1, int)
        part = np.zeros(1, int)
        if len(self._weights) > 1:
            part = (self._part.random(len(returns)) > self._weights.cumsum(0)[:-1, pixel]).sum(0)
        jitter = self._jitter.standard_normal(len(returns))
        delay = self._offsets[part, pixel] + self._stds[part, pixel] * jitter
        times = (np.broadcast_to(truth.tof, shape).reshape(-1)[returns] + delay).astype(np.float32)

        frames = np.full(draw.size, np.nan, np.float32)
        frames[returns] = np.where((times >= 0) & (times < self.period), times, np.nan)
        frames[ambient] = self._ambient.random(len(ambient), np.float32) * np.float32(self.period)
        return frames.reshape(shape)


def quantise(
    frames: np.ndarray, bin_width: float, period: float, dither: np.random.Generator | None
) -> np.ndarray:
    """What a timer with coarse bins reports: the centre of each photon's bin.

    With `dither`, each frame is delayed by a known random part of a bin that is then subtracted,
    which makes the rounding error uniform wherever the surface lies.
    """
    shift = 0.0 if dither is None else bin_width * dither.random((*frames.shape[:-2], 1, 1))
    centres = (np.floor((frames + shift) / bin_width) + 0.5) * bin_width - shift
    return np.clip(centres, 0, period * (1 - 1e-6)).astype(np.float32)


@dataclass
class Simulation:
    """A scene seen by a sensor, streamed like a recording.

    >>> from o3dsp_torch.simulation.scenes import MovingRectangles
    >>> simulation = Simulation(MovingRectangles(), Pulse.gaussian(14.1), frame_count=50)
    >>> [tuple(chunk.shape) for chunk in simulation.chunks(30)]
    [(30, 100, 100), (20, 100, 100)]
    """

    scene: Scene
    pulse: Pulse
    frame_count: int
    seed: int | tuple[int, ...] = 0
    bin_width: float = 0.0  # of a coarse timer; 0 keeps times exact
    dither: bool = False
    conditions: Conditions = IDEAL

    def __post_init__(self) -> None:
        checks.count("the number of frames", self.frame_count)
        checks.number("bin_width", self.bin_width, 0, self.scene.period)
        if self.pulse.pixels not in (None, self.scene.shape):
            raise ValueError(
                f"the pulse is for {self.pulse.pixels} pixels, but the scene has {self.scene.shape}"
            )

    @property
    def alive(self) -> np.ndarray | bool:
        """False at the scene's dead pixels, which no sun wakes."""
        alive = getattr(self.scene, "alive", None)
        return True if alive is None else alive

    def light(self, indices: np.ndarray) -> Light:
        """What arrives in the frames with these indices."""
        truth = self.scene.render(indices)
        returns, ambient = truth.rates()
        surface = Surface(np.asarray(truth.tof, np.float32), returns)
        return self.conditions.light(
            surface, ambient, indices, self.scene.shape, self.scene.period, self.seed
        )

    def detector(self) -> Detector:
        return Detector(self.scene.period, self.pulse, self.conditions, self.seed)

    def _sampler(self) -> PhotonSampler | Detector:
        return (
            PhotonSampler(self.scene.period, self.pulse, self.seed)
            if self.conditions == IDEAL
            else self.detector()
        )

    def _draw(self, sample: PhotonSampler | Detector, indices: np.ndarray) -> np.ndarray:
        shape = (len(indices), *self.scene.shape)
        if isinstance(sample, Detector):
            return sample.frames(self.light(indices), shape, self.alive)
        return sample(self.scene.render(indices), shape)

    def seen(self, light: Light) -> Truth:
        """The strongest surface that the timer can reach."""
        reach = self.conditions.timer_span * self.scene.period
        tof, returns = np.full((), np.inf, np.float32), np.full((), -1, np.float32)
        for surface in light.surfaces:
            stronger = (surface.returns > returns) & (surface.tof < reach)
            tof, returns = np.where(stronger, surface.tof, tof), np.where(stronger, surface.returns, returns)
        truth = Truth.from_light(
            np.where(self.conditions.gain or self.conditions.screen, tof, np.inf),
            returns,
            sum(light.rates()) - np.maximum(returns, 0),
        )
        return truth._replace(detect_prob=truth.detect_prob * self.alive)

    def calibration(self, bins: int | None = None, frames: float = 1.0) -> dict[str, Any]:
        """What a user would measure once and tell the filter, as its keywords.

        With `bins`, they are for histograms of the light of so many `frames`.
        """
        told, conditions = dict[str, Any](), self.conditions
        if conditions.pulses_per_frame:
            told["pulses_per_frame"] = max(1, round(conditions.pulses_per_frame * frames))
        if conditions.glass:
            rates = self.detector().clutter(bins or math.ceil(2 * self.scene.period / self.pulse.std))
            told["clutter"] = frames * (rates if self.pulse.pixels else rates[0, 0])
        return told

    def histograms(self, bins: int, frames: float = 1.0) -> Iterator[Tensor]:
        """A histogram (H, W, bins) in place of each frame, with the light of so many `frames`."""
        detector = self.detector()
        return (torch.from_numpy(self._histogram(detector, n, bins, frames)) for n in range(self.frame_count))

    def _histogram(self, detector: Detector, index: int, bins: int, frames: float) -> np.ndarray:
        counts = detector.histogram(self.light(np.array([index])), self.scene.shape, bins, frames)
        return counts * np.expand_dims(self.alive, -1)

    def stretch(self, indices: np.ndarray, bins: int | None = None, frames: float = 1.0) -> np.ndarray:
        """The frames with these indices, or their `histograms`, from the start of the random stream."""
        if bins is None:
            return self._draw(self._sampler(), indices)
        detector = self.detector()
        return np.stack([self._histogram(detector, index, bins, frames) for index in indices])

    def chunks(self, size: int) -> Iterator[Tensor]:
        """Frames as (up to `size`, H, W) tensors."""
        sample = self._sampler()
        dither = np.random.default_rng(self.seed) if self.dither else None
        for start in range(0, self.frame_count, checks.count("size", size)):
            indices = np.arange(start, min(start + size, self.frame_count))
            frames = self._draw(sample, indices)
            yield torch.from_numpy(
                quantise(frames, self.bin_width, self.scene.period, dither) if self.bin_width else frames
            )

    def frames(self) -> Tensor:
        """All frames at once: (N, H, W)."""
        return torch.cat(list(self.chunks(max(1, 2**20 // int(np.prod(self.scene.shape))))))

    def returns(self) -> np.ndarray:
        """(N, H, W), True at the photons that are laser returns."""
        sample = self._sampler()
        self._draw(sample, np.arange(self.frame_count))
        return sample.is_return

    def truth(self, consumed: int) -> Truth:
        """The (H, W) truth that a map should show once `consumed` frames have been filtered."""
        shape = (1, *self.scene.shape)
        indices = np.array([consumed - 1])
        fields = self.scene.render(indices) if self.conditions == IDEAL else self.seen(self.light(indices))
        return Truth(*(np.broadcast_to(field, shape)[0].astype(np.float32) for field in fields))
