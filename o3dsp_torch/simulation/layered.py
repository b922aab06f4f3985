"""Scenes made of flat canvases that slide past the sensor and hide one another."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .simulator import Truth


@dataclass
class Sway:
    """Smooth motion between -`reach` and `reach`, with a top `speed` per frame."""

    reach: float = 0.0
    speed: float = 0.0
    phase: float = 0.0

    def __call__(self, frames: np.ndarray) -> np.ndarray:
        return self.reach * np.sin(self.phase + frames * (self.speed / max(self.reach, 1e-9)))


@dataclass
class Layer:
    """A canvas with `zoom` points to a pixel. The sensor's window sways about its centre."""

    tof: np.ndarray  # +inf where one sees through
    flux: np.ndarray  # returning photons per frame
    zoom: int = 1
    down: Sway = field(default_factory=Sway)  # pixels
    across: Sway = field(default_factory=Sway)
    away: Sway = field(default_factory=Sway)  # time of flight
    shown: tuple[float, float] = (-np.inf, np.inf)  # first and last frame

    def view(self, frames: np.ndarray, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
        window = tuple(self.zoom * (side - 1) + 1 for side in shape)
        corner = tuple(
            np.clip(np.rint((canvas - side) / 2 + self.zoom * sway(frames)), 0, canvas - side).astype(int)
            for canvas, side, sway in zip(self.tof.shape, window, (self.down, self.across), strict=True)
        )
        tof, flux = (
            sliding_window_view(canvas, window)[:, :, :: self.zoom, :: self.zoom][corner]
            for canvas in (self.tof, self.flux)
        )
        shown = (self.shown[0] <= frames) & (frames <= self.shown[1])
        tof += np.where(shown, self.away(frames), np.inf).astype(np.float32)[:, None, None]
        return tof, flux


@dataclass
class LayeredScene:
    layers: Sequence[Layer]
    shape: tuple[int, int]
    period: float
    motion: float
    ambient: np.ndarray  # photons per frame, hot pixels included; broadcasts to (H, W)
    sunlight: float = 0.0  # more ambient photons for each returning one: bright paint is bright to both
    alive: np.ndarray | None = None  # (H, W), False at dead pixels

    def render(self, frames: np.ndarray) -> Truth:
        moves = any(
            layer.down.speed or layer.across.speed or layer.away.speed or np.isfinite(layer.shown).any()
            for layer in self.layers
        )
        frames = frames if moves else frames[:1]
        tof, flux = self.layers[0].view(frames, self.shape)
        for layer in self.layers[1:]:
            other_tof, other_flux = layer.view(frames, self.shape)
            np.copyto(flux, other_flux, where=other_tof < tof)
            np.minimum(tof, other_tof, out=tof)
        np.copyto(tof, np.inf, where=(tof < 0) | (tof >= self.period))
        ambient = self.ambient + np.float32(self.sunlight) * flux if self.sunlight else self.ambient
        truth = Truth.from_light(tof, flux, ambient)
        return truth if self.alive is None else truth._replace(detect_prob=truth.detect_prob * self.alive)
