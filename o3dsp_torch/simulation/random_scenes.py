"""Random scenes for training and for choosing settings, wide enough that what is learned transfers.

Times are in pulse widths. Every quantity without a natural scale is drawn log-uniformly.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.ndimage import zoom as resample

from .. import limits
from ..filters.pulse import Pulse
from .layered import Layer, LayeredScene, Sway

_ZOOM = 3  # canvas points to a pixel: motion comes in thirds of a pixel
_TRAVEL = 14  # pixels that a canvas may move each way
Range = Sequence[float]
Seed = int | tuple[int, ...]


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


class _Painter:
    """Paints surfaces onto a canvas, nearer ones over farther ones."""

    def __init__(
        self, rng: np.random.Generator, size: tuple[int, int], slope: float, contrast: float
    ) -> None:
        self.rng, self.size, self.slope, self.contrast = rng, size, slope, contrast
        self.tof = np.full((size[0] * _ZOOM, size[1] * _ZOOM), np.inf, np.float32)
        self.flux = np.zeros_like(self.tof)

    def noise(self, grain: float) -> np.ndarray:
        """Unit noise over the canvas that is smooth within `grain` pixels."""
        coarse = self.rng.standard_normal([int(side / grain) + 2 for side in self.size], np.float32)
        return resample(coarse, np.divide(self.tof.shape, coarse.shape), order=1)

    def _axes(
        self, centre: Sequence[float], radius: float, angle: float
    ) -> tuple[tuple[slice, ...], np.ndarray, np.ndarray]:
        """The part of the canvas around `centre`, and turned coordinates on it in pixels."""
        part = tuple(
            slice(max(0, int((c - radius) * _ZOOM)), max(0, min(side, int((c + radius) * _ZOOM) + 2)))
            for c, side in zip(centre, self.tof.shape, strict=True)
        )
        y, x = (
            np.arange(s.start, s.stop, dtype=np.float32) / _ZOOM - float(c)
            for s, c in zip(part, centre, strict=True)
        )
        cos, sin = math.cos(angle), math.sin(angle)
        return part, cos * y[:, None] + sin * x, cos * x - sin * y[:, None]

    def _angle(self) -> float:
        upright = self.rng.random() < 0.45  # made things stand upright
        return self.rng.integers(4) * math.pi / 2 if upright else self.rng.uniform(0, 2 * math.pi)

    def _tilt(self) -> float:
        return 0.0 if self.rng.random() < 0.25 else float(self.slope * self.rng.laplace())

    def _paint(
        self, part: tuple[slice, ...], inside: np.ndarray, tof: np.ndarray, shade: np.ndarray | float = 1.0
    ) -> None:
        nearer = inside & (tof < self.tof[part])
        albedo = math.exp(self.contrast * self.rng.standard_normal())
        np.copyto(self.tof[part], tof, where=nearer, casting="same_kind")
        np.copyto(self.flux[part], albedo * shade, where=nearer, casting="same_kind")

    def somewhere(self, margin: float = 0.0) -> list[float]:
        return [self.rng.uniform(min(margin, side / 2), max(side - margin, side / 2)) for side in self.size]

    def wall(self, tof: float) -> None:
        part, u, v = self._axes(np.divide(self.size, 2).tolist(), max(self.size), self._angle())
        self._paint(part, np.bool_(True), tof + 0.3 * (self._tilt() * u + self._tilt() * v))  # type: ignore[arg-type]

    def floor(self, tof: float, nearest: float) -> None:
        """A plane seen at a grazing angle, from a horizon towards the sensor."""
        part, u, _ = self._axes(self.somewhere(_TRAVEL), 2 * max(self.size), self._angle())
        self._paint(part, u > 0, np.maximum(tof - log_uniform(self.rng, 0.3, 7) * u, nearest))

    def thing(self, centre: Sequence[float], tof: float, largest: float) -> None:
        """A box, a ball, a cylinder, a blob, a ring, a wedge, a pole or a fence."""
        kind = self.rng.choice(8, p=[0.27, 0.16, 0.11, 0.16, 0.04, 0.07, 0.16, 0.03])
        long = log_uniform(self.rng, 1.5, largest)
        short = max(0.8, long * log_uniform(self.rng, 0.3, 1))
        if kind == 6:
            long, short = self.rng.uniform(5, 40), log_uniform(self.rng, 0.4, 1.8)
        part, u, v = self._axes(centre, 1.5 * long, self._angle())
        a, b = u / long, v / short
        box, disc = (abs(a) < 1) & (abs(b) < 1), a * a + b * b
        if kind == 3:
            disc = disc * (
                1 + 0.45 * np.sin(int(self.rng.integers(2, 6)) * np.arctan2(a, b) + self.rng.uniform(0, 6))
            )
        inside = box
        if kind in (1, 3, 4):
            inside = (disc < 1) & (disc >= (self.rng.uniform(0.4, 0.8) if kind == 4 else 0))
        elif kind == 5:
            inside = box & (abs(b) < (1 - a) / 2)
        elif kind == 7:
            inside = box & (v % self.rng.uniform(3, 8) < self.rng.uniform(1, 2.5))
        surface = tof + self._tilt() * u + self._tilt() * v
        if kind in (1, 2, 3):
            facing = np.sqrt(np.maximum(1 - (b * b if kind == 2 else disc), 0))
            rim = self.rng.uniform(0.3, 1) if self.contrast else 0.0  # a surface darkens as it turns away
            self._paint(
                part,
                inside,
                surface - 3 * self.slope * short * facing,
                1 - rim + rim * facing ** self.rng.uniform(1, 3),
            )
        else:
            self._paint(part, inside, surface)

    def emboss(self, count: int) -> None:
        """Raise or sink patches by a pulse width or two, like books on a shelf."""
        for _ in range(count):
            long = log_uniform(self.rng, 1, 14)
            part, u, v = self._axes(self.somewhere(), 1.5 * long, self._angle())
            inside = (abs(u) < long) & (abs(v) < max(0.5, long * log_uniform(self.rng, 0.1, 1)))
            self.tof[part] += inside * (self.rng.normal(0, 1.3) + 0.3 * self._tilt() * u)
            self.flux[part] *= np.exp(inside * self.rng.normal(0, 0.6 * self.contrast))

    def finish(self, period: float) -> None:
        """Add bevels, relief, terraces, shadows and texture, and keep the surfaces inside the period."""
        if self.slope and np.isfinite(self.tof).all() and self.rng.random() < 0.15:
            self.tof = gaussian_filter(self.tof, _ZOOM * self.rng.uniform(0.3, 0.9), mode="nearest")
        if self.slope and self.rng.random() < 0.45:
            grain = log_uniform(self.rng, 2, 12)
            self.tof += self.noise(grain) * (self.slope * grain * self.rng.uniform(0, 0.5))
            if self.rng.random() < 0.4:
                self.tof += self.noise(1.0) * (self.slope * self.rng.uniform(0.1, 0.8))
        if self.slope and self.rng.random() < 0.12:
            step = log_uniform(self.rng, 0.15, 0.8)
            self.tof = np.rint(self.tof / step) * step
        if self.contrast and self.rng.random() < 0.35:
            # The laser sits beside the detector, so near things throw thin shadows on far ones.
            aside = np.roll(self.tof, self.rng.integers(-3 * _ZOOM, 3 * _ZOOM + 1, 2), (0, 1))
            self.flux[aside < self.tof - 8] *= self.rng.uniform(0, 0.3)
        if self.contrast and self.rng.random() < 0.8:
            pattern = self.noise(log_uniform(self.rng, 1, 12))
            pattern = np.sign(pattern - self.rng.uniform(-1, 1)) if self.rng.random() < 0.3 else pattern
            self.flux *= np.exp(pattern * (self.contrast * self.rng.uniform(0, 1)))
        np.clip(self.tof, 0.03 * period, 0.97 * period, out=self.tof, where=np.isfinite(self.tof))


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
    skew_share: Range = (0.2, 0.2)  # of moving and of still scenes with a skewed pulse
    skew: float = 1.0  # about how many pulse widths such a pulse's tail lies behind its peak
    min_returns: float = 1.5  # laser returns that a pixel gets before the scene changes, at least
    slope: Range = (0.02, 0.7)  # of a scene's typical surface, in pulse widths a pixel
    sunlit_share: float = 0.3  # of scenes whose ambient light follows their paint,
    sunlit: Range = (0.0, 0.7)  # and how much of it does

    def __call__(self, seed: Seed) -> LayeredScene:
        return self.batch([seed])[0]

    def batch(self, seeds: Sequence[Seed]) -> list[LayeredScene]:
        """Scenes that one filter can watch together: they share the period and the speed."""
        rngs = [
            np.random.default_rng(seed).spawn(5)[-1] for seed in seeds
        ]  # the sampler takes the first four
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
        size = (shape[0] + 2 * _TRAVEL, shape[1] + 2 * _TRAVEL)
        slope = log_uniform(rng, *self.slope)
        slope = 0.0 if rng.random() < 0.18 else slope  # flat panels that face the sensor
        contrast = 0.0 if rng.random() < 0.15 else rng.uniform(0.1, 0.9)
        far = period * rng.uniform(0.45, 0.9)
        near = max(0.08 * period, far - log_uniform(rng, 12, 0.8 * max(period, 50)))

        def moving(painter: _Painter, top_speed: float) -> Layer:
            painter.finish(period)
            heading = rng.uniform(0, 2 * math.pi)
            down, across = (
                Sway(_TRAVEL * rng.uniform(0.5, 1), top_speed * share, rng.uniform(0, 2 * math.pi))
                for share in (math.cos(heading), math.sin(heading))
            )
            approach = min(0.6, top_speed * log_uniform(rng, 0.3, 7)) if rng.random() < 0.6 else 0.0
            reach = min(0.9 * near, period - far, 30.0) * rng.uniform(0.4, 0.9)
            away = Sway(reach, min(approach, reach / 25), rng.uniform(0, 2 * math.pi)) if approach else Sway()
            return Layer(painter.tof, painter.flux, _ZOOM, down, across, away)

        room, outdoors = _Painter(rng, size, slope, contrast), rng.random() < self.sky_share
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
            sprites = _Painter(rng, size, slope, contrast)
            for _ in range(rng.integers(1, 4)):
                sprites.thing(sprites.somewhere(_TRAVEL), rng.uniform(near, (near + 3 * far) / 4), 15)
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

    def pulse(self, seed: Seed, scene: LayeredScene) -> Pulse:
        """What the sensor really emits when a filter is told of a Gaussian of width 1."""
        rng = np.random.default_rng(seed).spawn(6)[-1]
        if rng.random() < 1 - self.skew_share[scene.motion == 0]:
            return Pulse.gaussian(log_uniform(rng, 0.9, 1.1))
        tail, core = rng.uniform(0.1, 0.3), rng.uniform(0.6, 1.0)
        return Pulse(
            *np.array(
                [
                    [1 - tail, tail],
                    [-0.1 * core, self.skew * rng.uniform(0.5, 1.3)],
                    [core, rng.uniform(1.1, 1.7)],
                ]
            )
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
