"""Puts solids where the camera will see them. Sizes are in pixels, so that any lens gets a scene."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from ..painter import log_uniform
from .tracing import BALL, BOX, CYLINDER, PLANE, Solids
from .world import Lens

MARGIN = 12  # pixels around the view that a moving camera may come to see


@dataclass
class Builder:
    rng: np.random.Generator
    lens: Lens
    contrast: float  # the standard deviation of the log of the albedos
    bumpiness: float  # the slope of the surfaces' relief, at most
    margin: float
    upright: np.ndarray = field(default_factory=lambda: np.eye(3))  # the room's own axes
    rows: list[tuple[Any, ...]] = field(default_factory=list)
    centres: list[np.ndarray] = field(default_factory=list)

    def solids(self) -> Solids:
        return Solids(*map(np.array, zip(*self.rows, strict=True)))

    def somewhere(self, tof: float, margin: float | None = None) -> np.ndarray:
        margin = self.margin if margin is None else margin
        return tof * self.lens.direction(*self.rng.uniform(-margin, self.lens.side - 1 + margin, 2))

    def before_the_walls(self, point: np.ndarray) -> np.ndarray:
        """`point`, or a nearer one on its ray if a plane would hide it."""
        planes = [
            (row[1][2], centre)
            for row, centre in zip(self.rows, self.centres, strict=True)
            if row[0] == PLANE
        ]
        hiding = max((normal @ point / (normal @ centre) for normal, centre in planes), default=0)
        return point if hiding < 1 else point * self.rng.uniform(0.65, 1) / hiding

    def add(
        self,
        kind: int,
        centre: np.ndarray,
        half: Sequence[float] | np.ndarray,
        axes: np.ndarray,
        albedo: float | None = None,
        gloss: float = 0.0,
        tof: float | None = None,
    ) -> None:
        """Its paint and relief are scaled to the pixels at `tof`, or at its centre."""
        rng, pixel = self.rng, (tof or float(np.linalg.norm(centre))) * self.lens.pitch
        contrast = self.contrast * rng.uniform(0, 0.9) * (rng.random() < 0.7) * (albedo is None)
        paint = contrast, pixel * log_uniform(rng, 1, 12), 8.0 if rng.random() < 0.3 else 1.0
        bump = pixel * log_uniform(rng, 1, 12)
        relief = bump * self.bumpiness * rng.random() * (rng.random() < 0.7), bump
        albedo = self.albedo() if albedo is None else albedo
        albedo /= 1 + gloss  # what a surface mirrors, it does not scatter back
        radius = math.inf if kind == PLANE else float(np.linalg.norm(half))
        self.rows.append((kind, axes, np.asarray(half, float), radius, albedo, gloss, paint, relief))
        self.centres.append(centre)

    def albedo(self) -> float:
        is_black = self.contrast > 0.4 and self.rng.random() < 0.05
        return math.exp(self.contrast * self.rng.standard_normal()) * (
            log_uniform(self.rng, 0.03, 0.3) if is_black else 1
        )

    def plane(self, point: np.ndarray, normal: np.ndarray, tof: float, gloss: float = 0.0) -> None:
        axes = Rotation.align_vectors([normal], [[0, 0, 1]])[0].as_matrix().T
        self.add(PLANE, point, (1, 1, 1), axes, gloss=gloss, tof=tof)

    def slope(self, point: np.ndarray, down: float, across: float, gloss: float = 0.0) -> None:
        """A plane that recedes by so many pulse widths a pixel."""
        tof = float(np.linalg.norm(point))
        self.plane(point, point * self.lens.pitch - np.array([across, down, 0]), tof, gloss)

    def turned(self) -> np.ndarray:
        """Made things mostly stand upright, and some face the camera."""
        how = self.rng.random()
        if how < 0.2:
            return self.upright
        if how < 0.55:
            return Rotation.from_euler("y", self.rng.uniform(0, math.pi)).as_matrix() @ self.upright
        angles = self.rng.uniform(0, math.pi), *self.rng.normal(0, 0.5, 2)
        return Rotation.from_euler("ZYX", angles).as_matrix().T

    def thing(self, centre: np.ndarray, largest: float, albedo: float | None = None) -> None:
        """A box, a ball, a drum, a lump, a pole, a fence or a table, up to `largest` pixels each way."""
        rng, tof, axes = self.rng, float(np.linalg.norm(centre)), self.turned()
        pixel, kind = tof * self.lens.pitch, rng.choice(7, p=[0.32, 0.15, 0.11, 0.15, 0.16, 0.04, 0.07])
        long = min(pixel * log_uniform(rng, 1.5, largest), 0.35 * tof)
        half = np.maximum(
            long * rng.permutation([1, log_uniform(rng, 0.3, 1), log_uniform(rng, 0.1, 1)]), 0.6 * pixel
        )
        thin, shared = pixel * log_uniform(rng, 0.35, 1.6), albedo or self.albedo()
        if kind < 3:
            self.add((BOX, BALL, CYLINDER)[kind], centre, half, axes, albedo, 0.6 * (rng.random() < 0.04))
        elif kind == 3:
            for _ in range(rng.integers(2, 5)):
                self.add(
                    BALL,
                    centre + rng.normal(0, 0.4 * long, 3),
                    half * rng.uniform(0.4, 0.8),
                    self.turned(),
                    shared,
                )
        elif kind == 4:
            self.add(CYLINDER, centre, (thin, min(pixel * rng.uniform(5, 40), 0.7 * tof), thin), axes, albedo)
        elif kind == 5:
            for offset in np.arange(-long, long, 2 * thin + pixel * rng.uniform(1.5, 6)):
                self.add(BOX, centre + offset * axes[0], (thin, half[1], thin), axes, shared)
        else:
            self.add(BOX, centre, (half[0], thin / 2, half[2]), axes, albedo)
            for x, z in ((1, 1), (1, -1), (-1, 1), (-1, -1)):
                leg = centre + np.array([0.9 * x * half[0], long / 2, 0.9 * z * half[2]]) @ axes
                self.add(CYLINDER, leg, (0.6 * thin, long / 2, 0.6 * thin), axes, shared)

    def post(self, top: np.ndarray, width: float) -> None:
        """A house front, a trunk or a pole of so many pixels, which reaches from `top` down to the ground."""
        pixel = float(np.linalg.norm(top)) * self.lens.pitch
        half = np.minimum(
            pixel * np.array([width / 2, 40, width / 2]), np.linalg.norm(top) * np.array([0.3, 1, 0.3])
        )
        axes = Rotation.from_euler("y", self.rng.normal(0, 0.4)).as_matrix() @ self.upright
        self.add(BOX if width > 3 else CYLINDER, top + half[1] * axes[1], half, axes)

    def wire(self, tof: float) -> None:
        """A line of about one pixel, right across the view."""
        radius = tof * self.lens.pitch * self.rng.uniform(0.35, 0.8)
        angles = (self.rng.uniform(0, math.pi), self.rng.normal(0, 0.3))
        axes = Rotation.from_euler("ZX", angles).as_matrix().T
        self.add(
            CYLINDER,
            self.somewhere(tof, 0),
            (radius, 100 * radius, radius),
            axes,
            log_uniform(self.rng, 0.15, 1),
        )
