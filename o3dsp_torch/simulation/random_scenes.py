"""Painted scenes, for fitting the paper's filter and for benchmarks. The pyramid never trains on them.

Times are in pulse widths. Every quantity without a natural scale is drawn log-uniformly.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .. import limits
from ..filters.pulse import Pulse
from .layered import Layer, LayeredScene, Sway
from .painter import TRAVEL, ZOOM, Painter, log_uniform

Range = Sequence[float]
Seed = int | tuple[int, ...]


@dataclass
class RandomScenes:
    """Call it with a seed for a scene. Each pair is the range that a quantity is drawn from."""

    shape: Sequence[int] = (40, 40)
    frames: int = 400  # how long the scenes will be watched, which sets when objects come and go
    period: Range = (50, 2000)
    detect_prob: Range = (0.005, 0.9)
    signal_prob: Range = (0.03, 0.95)
    speed: Range = (0.005, 1.0)  # pixels per frame
    still_share: float = 0.35
    sky_share: float = 0.15
    defect_share: float = 0.5  # of sensors that have hot and dead pixels
    min_returns: float = 1.5  # laser returns that a pixel gets before the scene changes, at least
    slope: Range = (0.02, 0.7)  # of a scene's typical surface, in pulse widths a pixel
    sunlit_share: float = 0.3  # of scenes whose ambient light follows their paint,
    sunlit: Range = (0.0, 0.7)  # and how much of it does

    def __call__(self, seed: Seed) -> LayeredScene:
        return self.batch([seed])[0]

    def batch(self, seeds: Sequence[Seed]) -> list[LayeredScene]:
        """Scenes that one filter can watch together: they share the period and the speed."""
        # The sampler takes the first four.
        rngs = [np.random.default_rng(seed).spawn(5)[-1] for seed in seeds]
        period, (speed, detect, signal) = log_uniform(rngs[0], *self.period), self._conditions(rngs[0])
        motion = speed * log_uniform(rngs[0], 0.4, 2.2)  # a user only guesses it
        if not speed and rngs[0].random() < 0.2:
            motion = log_uniform(rngs[0], 0.01, 0.3)
        return [self._scene(rng, period, speed, motion, detect, signal) for rng in rngs]

    def _scene(
        self,
        rng: np.random.Generator,
        period: float,
        speed: float,
        motion: float,
        detect: float,
        signal: float,
    ) -> LayeredScene:
        shape = limits.image_shape(self.shape)
        camera_moves = bool(speed) and rng.random() < 0.5
        size = (shape[0] + 2 * TRAVEL, shape[1] + 2 * TRAVEL)
        slope = log_uniform(rng, *self.slope)
        slope = 0.0 if rng.random() < 0.18 else slope  # flat panels that face the sensor
        contrast = 0.0 if rng.random() < 0.15 else rng.uniform(0.1, 0.9)
        far = period * rng.uniform(0.45, 0.9)
        near = max(0.08 * period, far - log_uniform(rng, 12, 0.8 * max(period, 50)))

        def moving(painter: Painter, top_speed: float) -> Layer:
            painter.finish(period)
            heading = rng.uniform(0, 2 * math.pi)
            down, across = (
                Sway(TRAVEL * rng.uniform(0.5, 1), top_speed * share, rng.uniform(0, 2 * math.pi))
                for share in (math.cos(heading), math.sin(heading))
            )
            approach = min(0.6, top_speed * log_uniform(rng, 0.3, 7)) if rng.random() < 0.6 else 0.0
            reach = min(0.9 * near, period - far, 30.0) * rng.uniform(0.4, 0.9)
            away = Sway(reach, min(approach, reach / 25), rng.uniform(0, 2 * math.pi)) if approach else Sway()
            return Layer(painter.tof, painter.flux, ZOOM, down, across, away)

        room, outdoors = Painter(rng, size, slope, contrast), rng.random() < self.sky_share
        if not outdoors:
            room.wall(far)
        for _ in range(rng.choice(3, p=[0.25, 0.7, 0.05] if outdoors else [0.6, 0.3, 0.1])):
            room.floor(far, 0.05 * period)
        for _ in range(
            int(log_uniform(rng, 1, 16 if outdoors else 70) * size[0] * size[1] / 68**2) - (not camera_moves)
        ):
            room.thing(room.somewhere(), rng.uniform(near, far), 25)
        if slope and contrast and not outdoors and rng.random() < 0.55:
            room.emboss(int(log_uniform(rng, 15, 120) * size[0] * size[1] / 68**2))
        layers = [moving(room, speed if camera_moves else 0.0)]
        for _ in range(rng.integers(0 if camera_moves else 1, 3) if speed else 0):
            sprites = Painter(rng, size, slope, contrast)
            for _ in range(rng.integers(1, 4)):
                sprites.thing(sprites.somewhere(TRAVEL), rng.uniform(near, (near + 3 * far) / 4), 15)
            layers.append(moving(sprites, speed * rng.uniform(0.5, 1.3)))
            if rng.random() < 0.25:
                moment = rng.uniform(0, self.frames)
                layers[-1].shown = (moment, np.inf) if rng.random() < 0.5 else (-np.inf, moment)

        rate = -math.log1p(-detect)
        self._light(rng, layers, rate * signal, far)
        sunlit = rng.uniform(self.sunlit[0], self.sunlit[1]) if rng.random() < self.sunlit_share else 0.0
        ambient = np.full(shape, rate * (1 - signal) * (1 - sunlit), np.float32)
        if rng.random() < 0.3:
            ambient *= np.exp(0.25 * rng.standard_normal(shape, np.float32))
        alive = None
        if rng.random() < self.defect_share:
            ambient[rng.random(shape) < rng.uniform(0, 0.04)] += max(5 * rate, log_uniform(rng, 0.1, 3))
            alive = rng.random(shape) >= rng.uniform(0, 0.03)
            if rng.random() < 0.1:
                alive[rng.integers(shape[0])] = False
        return LayeredScene(layers, shape, period, motion, ambient, sunlit * (1 - signal) / signal, alive)

    @staticmethod
    def pulse(seed: Seed) -> Pulse:
        """What the sensor really emits when a filter is told of a Gaussian of width 1. A fifth are skewed."""
        rng = np.random.default_rng(seed).spawn(6)[-1]
        if rng.random() < 0.8:
            return Pulse.gaussian(log_uniform(rng, 0.9, 1.1))
        tail, core = rng.uniform(0.1, 0.3), rng.uniform(0.6, 1.0)
        return Pulse(
            *np.array([[1 - tail, tail], [-0.1 * core, rng.uniform(0.5, 1.3)], [core, rng.uniform(1.1, 1.7)]])
        )

    def _conditions(self, rng: np.random.Generator) -> tuple[float, float, float]:
        """Speed, detection probability and signal share, redrawn while there is nothing to see."""
        still = rng.random() < self.still_share
        for _ in range(1000):
            speed = 0.0 if still else log_uniform(rng, *self.speed)
            detect, signal = log_uniform(rng, *self.detect_prob), log_uniform(rng, *self.signal_prob)
            watched = self.frames if still else min(self.frames, 4 / speed)
            if detect * signal * watched >= self.min_returns * (2 if still else 1):
                break
        return speed, detect, signal

    @staticmethod
    def _light(rng: np.random.Generator, layers: list[Layer], mean_flux: float, far: float) -> None:
        if rng.random() < 0.5:
            for layer in layers:
                layer.flux *= np.minimum(far / layer.tof, 3) ** 2
        lit = np.concatenate([layer.flux[np.isfinite(layer.tof)] for layer in layers])
        for layer in layers:
            layer.flux *= mean_flux / lit.mean() if lit.size else 0
