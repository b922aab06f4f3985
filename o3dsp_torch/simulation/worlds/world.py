"""A world with its camera: both move, and each pixel casts several rays."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ..rays import Rays
from .tracing import NOISE_SIDE, Lighting, Solids, trace


class Swing(NamedTuple):
    """To and fro along several axes at once, through 0 at frame 0."""

    reach: np.ndarray
    rate: np.ndarray  # radians a frame
    phase: np.ndarray

    @classmethod
    def drawn(cls, rng: np.random.Generator, velocity: np.ndarray, reach: np.ndarray | float) -> "Swing":
        """Mostly near its top `velocity` at frame 0."""
        reach = reach * rng.uniform(0.5, 1, velocity.shape)
        return cls(reach, velocity / reach, rng.normal(0, 0.5, velocity.shape))

    def at(self, frames: np.ndarray) -> np.ndarray:
        return self.reach * (np.sin(np.multiply.outer(frames, self.rate) + self.phase) - np.sin(self.phase))


class Lens(NamedTuple):
    side: int  # pixels
    pitch: float  # radians a pixel
    footprint: float  # the side of a pixel's view, in pixels; 0 is a point
    rays: int  # along each side of that

    def direction(self, row: np.ndarray | float, column: np.ndarray | float) -> np.ndarray:
        """(..., 3). The projection is stereographic, so that a mosaic of sensors can see very far around."""
        x, y = np.broadcast_arrays(*((k - (self.side - 1) / 2) * self.pitch / 2 for k in (column, row)))
        return np.stack([2 * x, 2 * y, 1 - x * x - y * y], -1) / (1 + x * x + y * y)[..., None]


@dataclass
class World:
    """All is laid out as the camera sees it in the frame `now`."""

    lens: Lens
    solids: Solids
    centres: np.ndarray  # (N, 3)
    moves: Swing  # (N, 3)
    drive: Swing  # (3,)
    turn: Swing  # (3,): the rotation vector of the world, as the camera sees it
    lighting: Lighting
    now: float
    rng: np.random.Generator
    gain: float = field(init=False, default=1.0)  # of all returns

    def __post_init__(self) -> None:
        side, _, footprint, count = self.lens
        self._noise = self.rng.standard_normal((NOISE_SIDE,) * 3)
        grid = np.indices((side, side, count, count), float)
        jitter = self.rng.uniform(0.25, 0.75, grid[2:].shape) if count > 1 else 0.5
        directions = self.lens.direction(*(grid[:2] + footprint * ((grid[2:] + jitter) / count - 0.5)))
        scatter = self.rng.standard_normal((directions.size // 3, 3))
        self._rays = directions.reshape(-1, 3), scatter / np.linalg.norm(scatter, axis=1, keepdims=True)

    @cached_property
    def _bounces(self) -> bool:
        return bool(self.lighting.scatter or self.solids.gloss.any())

    def __call__(self, frames: np.ndarray) -> tuple[Rays, np.ndarray]:
        """The rays in these frames, and each pixel's mean albedo (steps, H, W), which is NaN in the sky."""
        since, side = frames - self.now, self.lens.side
        axes = np.ascontiguousarray(Rotation.from_rotvec(self.turn.at(since)).as_matrix())
        found = np.tile(
            np.array([np.inf, 0, 0, -1, 0, np.inf, 0, 0], np.float32), (len(frames), len(self._rays[0]), 1)
        )
        centres, camera = self.centres + self.moves.at(since), (self.drive.at(since), axes)
        trace(self.solids, centres, camera, self._rays, self._noise, self.lighting, found)
        *direct, albedo, tof, returns, span = np.moveaxis(
            found.reshape(len(frames), side, side, -1, 8), -1, 0
        )
        hits, rays = (direct[3] >= 0).sum(-1), Rays(*direct)
        if self._bounces:
            rays = Rays(
                *(np.concatenate(x, -1) for x in zip(rays, (tof, returns, span, 0 * span - 1), strict=True))
            )
        rays = rays._replace(returns=rays.returns * np.float32(self.gain / self.lens.rays**2))
        return rays, albedo.sum(-1) / np.where(hits > 0, hits, np.nan).astype(np.float32)
