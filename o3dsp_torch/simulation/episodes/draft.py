"""What a kind of episode decides."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ...filters.pulse import Pulse
from ..painter import log_uniform
from ..rays import Rays
from ..worlds.layouts import Setting, random_world

Rng = np.random.Generator
Scene = Callable[[np.ndarray], tuple[Rays, np.ndarray]]  # as a `World` is
_WINDOW = 3.6  # pulse widths in which background can pass for a return


class Change(NamedTuple):
    """From `frame` on, in a `region` of the image."""

    kind: str  # vanish, appear, obstacle, nudge, mask, sunrise, dim or shutter
    frame: int
    region: np.ndarray
    tof: float  # of an obstacle, or the length of a nudge
    brightness: float  # of an obstacle or the sun, in photons a frame; or what dimming leaves of the light


@dataclass
class Draft:
    """Light is in photons a frame, and `moments` are the frames or histograms after which to look."""

    side: int
    period: float
    returns: float
    ambient: float
    array_side: int  # of the sensors that share the image between them
    moments: list[int] = field(default_factory=lambda: [1])
    keys: dict[str, Any] = field(default_factory=dict)  # of `Conditions`
    bins: int | None = None  # of histograms, which then take the place of frames
    exposure: float = 1.0  # frames of light in a histogram
    speed: float = 0.0  # pixels a frame
    approach: float = 0.0  # pulse widths a frame
    change: Change | None = None
    unseen: range = range(0)  # frames that are lost
    opening: float = 0.0  # frames of light in a histogram that comes before the frames
    timer: float = 0.0  # the width of its bins, for frames; 0 keeps times exact

    pulses: tuple[Pulse, Pulse] = (Pulse.gaussian(1.0), Pulse.gaussian(1.0))  # emitted, and told
    motion: float | str = "auto"  # as the filter is told it
    calibrated: bool = False  # the filter is told of the clutter,
    counts_pulses: bool = False  # and of the pulses in a frame

    # Images (H, W) may stand for any of these.
    roughness: np.ndarray | float = 0.0  # is added to the scene's ranges
    veil: np.ndarray | float = 1.0  # the share of a screen's returns that arrive
    daylight: np.ndarray | float = 1.0  # times `ambient`, whatever the scene's paint
    alive: np.ndarray | bool = True
    sunlit: float = 0.0  # the share of `ambient` that follows the paint
    sky: float = 1.0  # the light of the sky, as such an albedo
    pooled: float = 1.0  # pixels whose returns can be added up, since they see the same

    @property
    def shape(self) -> tuple[int, int]:
        return self.side, self.side

    @property
    def pace(self) -> float:
        """Detected returns a frame, each counted by how well it stands out."""
        fog, glass = self.keys.get("fog", 0), self.keys.get("glass", 0)
        total, detected = self.returns + self.ambient + fog + glass, 1.0
        if self.keys.get("pulses_per_frame") == 1:
            detected = math.exp(-0.5 * (self.returns + self.ambient) - 0.8 * fog - glass)
        elif not self.bins:
            detected = -math.expm1(-total) / total
        return detected * self.returns**2 / (self.returns + _WINDOW * (self.ambient + fog) / self.period)

    @property
    def evidence(self) -> float:
        """The returns that a typical pixel gets while its range stays the same."""
        watched = self.moments[0] if self.change is None else min(self.change.frame, self.moments[0])
        steady = min(watched, 1 / (self.speed + 1e-9), 3 / (self.approach + 1e-9))
        return self.pace * (self.exposure * max(1, steady) + self.opening) * self.pooled

    def world(self, rng: Rng, **wishes: Any) -> Scene:
        """A random one that suits this draft. The `wishes` are fields of `Setting`."""
        sensor, motion = (self.side, self.array_side, self.period), (self.speed, self.approach)
        setting = Setting(*sensor, self.returns, *motion, self.moments[-1] - 1, self.evidence)
        self._light_unevenly(rng)
        return random_world(rng, setting._replace(**wishes))

    def _light_unevenly(self, rng: Rng) -> None:
        self.sunlit = min(rng.uniform(0.4, 1.3), 1) * (rng.random() < 0.55)
        self.sky = log_uniform(rng, 0.2, 2.5)
        self.daylight = np.full(self.shape, 1.0 - self.sunlit)
        if rng.random() < 0.4:
            self.daylight *= np.exp(rng.normal(0, 0.4) * np.linspace(-1, 1, self.side))
        if rng.random() < 0.15:
            self.daylight *= np.exp(rng.uniform(0, 0.4) * rng.standard_normal(self.shape))
        if self.ambient and rng.random() < 0.22:  # hot and dead pixels
            heat = np.minimum((self.returns + self.ambient) * np.exp(rng.uniform(-1, 4, self.shape)), 4)
            self.daylight += (rng.random(self.shape) < log_uniform(rng, 0.005, 0.2)) * heat / self.ambient
            self.alive = rng.random(self.shape) >= rng.uniform(0, 0.03)
            self.alive[rng.integers(self.side)] &= rng.random() > 0.15

    def watch(self, rng: Rng, fewest: float, most: float, histograms: float = 0.0) -> None:
        """For so many returns a pixel. With the chance `histograms`, they come in one or a few of those."""
        returns = log_uniform(rng, fewest, most)
        if rng.random() < histograms:
            count = int(rng.choice([1, 1, 3, 8]))
            self.expose(rng, returns / count)
            self.moments, is_told = [count], count == 1 and rng.random() < 0.6
        else:
            frames = min(returns / self.pace, 1e5)
            self.moments = sorted({math.ceil(frames * share) for share in (rng.uniform(0.3, 0.7), 1)})
            is_told = rng.random() < 0.1
        self.motion = 0.0 if is_told else "auto"

    def expose(self, rng: Rng, returns: float) -> None:
        self.bins = max(12, math.ceil(self.period / log_uniform(rng, 0.45, 1.5)))
        self.exposure = returns / self.pace

    def then(self, rng: Rng, kind: str, region: np.ndarray, brightness: float = 0.0) -> None:
        """A change at the last moment. The caller then sets new ones."""
        self.motion = "auto"
        self.change = Change(kind, self.moments[-1], region, self.period * rng.uniform(0.05, 0.8), brightness)

    def look_after(self, rng: Rng, fewest: float, most: float) -> None:
        """Three new moments, so many returns after the last."""
        frames = (log_uniform(rng, fewest, most) / (self.pace * self.exposure) for _ in range(3))
        self.moments = sorted({self.moments[-1] + math.ceil(count) for count in frames})


Kind = tuple[Draft, Scene]


def usual_draft(rng: Rng, small: float = 0.15, shortest: float = 60) -> Draft:
    """A usual sensor in usual light. `small` is the chance that it has only a few zones."""
    side, returns = int(rng.choice([12, 16, 16, 20])), log_uniform(rng, 0.015, 0.3)
    array_side = int(rng.choice([1, 3, 3, 4, 8])) if rng.random() < small else side
    ambient = min(returns * log_uniform(rng, 0.1, 12), 1.5)
    return Draft(side, log_uniform(rng, shortest, 420), returns, ambient, array_side)
