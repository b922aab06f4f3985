"""A street, for showing what a real sensor does outdoors."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import limits
from ..filters import checks
from .simulator import Truth


class Outdoors:
    """A steep road under an empty sky, with a pole and its wire, and a tower beyond the period's end.

    In every `cycle` of frames, a car with a glaring number plate comes closer, and someone in dark
    clothes crosses the road and is gone.
    """

    period = 2500.0

    def __init__(self, shape: Sequence[int] = (64, 80), cycle: int = 4000, returns: float = 0.12) -> None:
        self.shape, self._cycle = limits.image_shape(shape), checks.count("cycle", cycle)
        self._returns, self.motion = checks.number("returns", returns, 0), 2 * self.shape[1] / cycle
        down, across = (((np.arange(side) + 0.5) / side).astype(np.float32) for side in self.shape)
        self._down, self._across = down[:, None], across[None, :]

    def render(self, frames: np.ndarray) -> Truth:
        y, x = self._down, self._across
        time = (frames % self._cycle / self._cycle).astype(np.float32)[:, None, None]
        size, step = 1 + 0.3 * time, abs(x - (2 * time - 0.3))
        things: list[tuple[np.ndarray, Any, Any]] = [  # where, time of flight, brightness
            ((abs(x - 0.15) < 0.08) & (y > 0.12) & (y < 0.55), 3400 + 300 * x, 0.8),
            (y > 0.55, 2300 - 4000 * (y - 0.55), 0.4 + 2 * (y - 0.55)),
            ((abs(x - 0.86) < 0.014) & (y > 0.1) & (y < 0.75), 1480, 1.0),
            (abs(y - 0.16 - 0.25 * (x - 0.55) ** 2) < 0.6 / self.shape[0], 1480 + 500 * (0.86 - x), 0.6),
            ((abs(x - 0.55) < 0.13 * size) & (abs(y - 0.58) < 0.1 * size), 1500 - 250 * time, 1.5),
            ((abs(x - 0.55) < 0.05 * size) & (abs(y - 0.63) < 0.022 * size), 1499 - 250 * time, 25.0),
            (((step < 0.035) & (y > 0.5) & (y < 0.92)) | (step**2 + (y - 0.46) ** 2 < 0.0012), 700, 0.9),
        ]
        tof = np.full((len(frames), *self.shape), np.inf, np.float32)
        brightness = np.zeros_like(tof)
        for inside, distance, bright in things:
            nearer = inside & (distance < tof)
            np.copyto(tof, distance, where=nearer, casting="same_kind")
            np.copyto(brightness, bright, where=nearer, casting="same_kind")
        return Truth.from_light(tof, self._returns * brightness, 0.01)
