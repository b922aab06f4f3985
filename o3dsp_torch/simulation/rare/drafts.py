"""What a rare kind decides, and the plain scenes that most of them start from."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...filters.pulse import Pulse
from ..episodes import ChangingScene
from ..layered import Layer, LayeredScene
from ..painter import log_uniform
from ..varied_episodes import detected_pace
from ..varied_scenes import Setting

Rng = np.random.Generator


@dataclass
class Draft:
    """What a kind decides. Light is in photons a frame, and `moments` are frames or histograms."""

    side: int
    period: float
    returns: float
    ambient: float
    array_side: int
    moments: list[int] = field(default_factory=lambda: [1])
    keys: dict[str, Any] = field(default_factory=dict)  # of `Conditions`
    bins: int | None = None
    exposure: float = 1.0
    speed: float = 0.0
    approach: float = 0.0
    pulses: tuple[Pulse, Pulse] = (Pulse.gaussian(1.0), Pulse.gaussian(1.0))  # emitted, and told
    still: bool = False  # and the filter is told so
    pooled: float = 1.0  # pixels whose returns can be added up, since they see the same
    opening: float = 0.0  # frames of light in a histogram that comes before the frames
    veil: np.ndarray | float = 1.0  # the share of a screen's returns that each pixel gets

    @property
    def pace(self) -> float:
        kind = "captures" if self.bins else "frames"
        return detected_pace(self.period, self.returns, self.ambient, self.keys, kind)

    def setting(self) -> Setting:
        steady = min(self.moments[0], 1 / (self.speed + 1e-9), 3 / (self.approach + 1e-9))
        evidence = self.pace * (self.exposure * max(1, steady) + self.opening) * self.pooled
        light, motion = (self.returns, self.ambient), (self.speed, self.approach)
        return Setting((self.side, self.side), self.period, *light, *motion, self.moments[-1], evidence)

    def watch(self, rng: Rng, fewest: float, most: float, histograms: float = 0.0) -> None:
        """For so many returns a pixel. With the chance `histograms`, they come in one or a few of those."""
        returns = log_uniform(rng, fewest, most)
        if rng.random() < histograms:
            count = int(rng.choice([1, 1, 3, 8]))
            self.expose(rng, returns / count)
            self.moments, self.still = [count], count == 1 and rng.random() < 0.6
        else:
            frames = min(returns / self.pace, 1e5)
            self.moments = sorted({math.ceil(frames * share) for share in (rng.uniform(0.3, 0.7), 1)})
            self.still = rng.random() < 0.1

    def expose(self, rng: Rng, returns: float) -> None:
        self.bins = max(12, math.ceil(self.period / log_uniform(rng, 0.45, 1.5)))
        self.exposure = returns / self.pace


Kind = tuple[Draft, LayeredScene | ChangingScene]


def usual_draft(rng: Rng, small: float = 0.15, shortest: float = 60) -> Draft:
    """A usual sensor in usual light. `small` is the chance that it has only a few zones."""
    side, returns = int(rng.choice([12, 16, 16, 20])), log_uniform(rng, 0.015, 0.3)
    array_side = int(rng.choice([1, 3, 3, 4, 8])) if rng.random() < small else side
    ambient = min(returns * log_uniform(rng, 0.1, 12), 1.5)
    return Draft(side, log_uniform(rng, shortest, 420), returns, ambient, array_side)


def patch(rng: Rng, side: int, least: float = 1.5) -> np.ndarray:
    """A rectangle, or all that lies on one side of a row or a column."""
    (row, column), (down, across) = np.indices((side, side)), rng.uniform(least, side / 3 + least, 2)
    if rng.random() < 0.4:
        return np.rot90(row < rng.uniform(0.15, 0.6) * side, int(rng.integers(4)))
    return (abs(row - rng.uniform(0, side)) < down) & (abs(column - rng.uniform(0, side)) < across)


def planes(rng: Rng, draft: Draft, sky: float = 0.3, low: float = 0.2, high: float = 0.85) -> Layer:
    """A wall, with up to two panels and perhaps some `sky`. Many are level and of one paint."""
    shape, plain = (draft.side, draft.side), rng.random() < 0.5
    tof, flux = np.empty(shape, np.float32), np.empty(shape, np.float32)
    for where in (np.ones(shape, bool), *(patch(rng, draft.side) for _ in range(rng.integers(3)))):
        slope = (
            rng.laplace(0, log_uniform(rng, 0.02, 0.6), 2) * rng.integers(2, size=2) * (rng.random() < 0.6)
        )
        plane = draft.period * rng.uniform(low, high) + np.tensordot(
            slope, np.indices(shape) - draft.side / 2, 1
        )
        tof[where] = plane[where].clip(2, draft.period - 2)
        flux[where] = draft.returns * (1 if plain else math.exp(rng.normal(0, 0.6)))
    if not plain:
        flux *= np.exp(rng.uniform(0, 0.3) * rng.standard_normal(shape, np.float32))
    if rng.random() < sky:
        tof[patch(rng, draft.side, 3)] = np.inf
    return Layer(tof, flux)


def still_scene(draft: Draft, layer: Layer, ambient: np.ndarray | float = 1.0) -> LayeredScene:
    shape = (draft.side, draft.side)
    return LayeredScene(
        [layer], shape, draft.period, 0.0, np.full(shape, draft.ambient * ambient, np.float32)
    )


def changed_scene(
    rng: Rng, draft: Draft, scene: LayeredScene, change: str, region: np.ndarray, brightness: float
) -> ChangingScene:
    """The change comes at the draft's last moment. The caller then sets new ones."""
    draft.still, tof = False, draft.period * rng.uniform(0.05, 0.8)
    return ChangingScene(scene, np.float32(0), change, draft.moments[-1], region, tof, brightness)  # type: ignore[arg-type]


def looks_after(rng: Rng, draft: Draft, fewest: float, most: float) -> list[int]:
    frames = (log_uniform(rng, fewest, most) / (draft.pace * draft.exposure) for _ in range(3))
    return sorted({draft.moments[-1] + math.ceil(count) for count in frames})
