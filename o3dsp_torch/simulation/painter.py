"""Paints random surfaces onto a canvas. Times are in pulse widths."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.ndimage import zoom as resample

ZOOM = 3  # canvas points to a pixel: motion comes in thirds of a pixel
TRAVEL = 14  # pixels that a canvas may move each way


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


class Painter:
    """Paints surfaces onto a canvas, nearer ones over farther ones."""

    def __init__(
        self, rng: np.random.Generator, size: tuple[int, int], slope: float, contrast: float
    ) -> None:
        self.rng, self.size, self.slope, self.contrast = rng, size, slope, contrast
        self.tof = np.full((size[0] * ZOOM, size[1] * ZOOM), np.inf, np.float32)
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
            slice(max(0, int((c - radius) * ZOOM)), max(0, min(side, int((c + radius) * ZOOM) + 2)))
            for c, side in zip(centre, self.tof.shape, strict=True)
        )
        y, x = (
            np.arange(s.start, s.stop, dtype=np.float32) / ZOOM - float(c)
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
        part, u, _ = self._axes(self.somewhere(TRAVEL), 2 * max(self.size), self._angle())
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
            self.tof = gaussian_filter(self.tof, ZOOM * self.rng.uniform(0.3, 0.9), mode="nearest")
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
            aside = np.roll(self.tof, self.rng.integers(-3 * ZOOM, 3 * ZOOM + 1, 2), (0, 1))
            self.flux[aside < self.tof - 8] *= self.rng.uniform(0, 0.3)
        if self.contrast and self.rng.random() < 0.8:
            pattern = self.noise(log_uniform(self.rng, 1, 12))
            pattern = np.sign(pattern - self.rng.uniform(-1, 1)) if self.rng.random() < 0.3 else pattern
            self.flux *= np.exp(pattern * (self.contrast * self.rng.uniform(0, 1)))
        np.clip(self.tof, 0.03 * period, 0.97 * period, out=self.tof, where=np.isfinite(self.tof))
