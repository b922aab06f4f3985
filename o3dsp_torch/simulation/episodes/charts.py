"""Test charts: scenes so plain that one thing alone is hard. Each pixel has one ray, which is given."""

import math
from dataclasses import dataclass

import numpy as np

from ..painter import log_uniform
from ..rays import Rays
from .draft import Draft, Rng


@dataclass
class Chart:
    tof: np.ndarray  # (H, W), and +inf in the sky
    returns: np.ndarray
    velocity: float = 0.0  # pulse widths a frame

    def __call__(self, frames: np.ndarray) -> tuple[Rays, np.ndarray]:
        tof = (self.tof + self.velocity * frames[:, None, None]).astype(np.float32)[..., None]
        there = np.isfinite(tof)
        returns = (self.returns[..., None] * there).astype(np.float32)
        return Rays(tof, returns, np.zeros_like(tof), there - 1), np.ones(tof.shape[:3], np.float32)


def patch(rng: Rng, side: int, least: float = 1.5) -> np.ndarray:
    """A rectangle, or all that lies on one side of a row or a column."""
    (row, column), (down, across) = np.indices((side, side)), rng.uniform(least, side / 3 + least, 2)
    if rng.random() < 0.4:
        return np.rot90(row < rng.uniform(0.15, 0.6) * side, int(rng.integers(4)))
    return (abs(row - rng.uniform(0, side)) < down) & (abs(column - rng.uniform(0, side)) < across)


def planes(rng: Rng, draft: Draft, sky: float = 0.3, low: float = 0.2, high: float = 0.85) -> Chart:
    """A wall, with up to two panels and perhaps some `sky`. Many are level and of one paint."""
    shape, plain = draft.shape, rng.random() < 0.5
    tof, returns = np.empty(shape), np.empty(shape)
    for where in (np.ones(shape, bool), *(patch(rng, draft.side) for _ in range(rng.integers(3)))):
        slope = (
            rng.laplace(0, log_uniform(rng, 0.02, 0.6), 2) * rng.integers(2, size=2) * (rng.random() < 0.6)
        )
        plane = draft.period * rng.uniform(low, high) + np.tensordot(
            slope, np.indices(shape) - draft.side / 2, 1
        )
        tof[where] = plane[where].clip(2, draft.period - 2)
        returns[where] = draft.returns * (1 if plain else math.exp(rng.normal(0, 0.6)))
    if not plain:
        returns *= np.exp(rng.uniform(0, 0.3) * rng.standard_normal(shape))
    if rng.random() < sky:
        tof[patch(rng, draft.side, 3)] = np.inf
    return Chart(tof, returns)
