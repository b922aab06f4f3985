"""Sequences in which a pixel sees more than one surface, as real pixels do."""

import dataclasses
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .simulator import Simulation, Truth

Sequence = tuple[Tensor, Callable[[int], Truth]]  # frames, and the truth after so many of them


def _twin(simulation: Simulation, rng: np.random.Generator, **changes: object) -> Simulation:
    return dataclasses.replace(simulation, seed=int(rng.integers(2**62)), **changes)  # type: ignore[arg-type]


def with_wide_beam(simulation: Simulation, rng: np.random.Generator) -> Sequence:
    """Some of each pixel's photons come from the scene a pixel or two away."""
    frames, reach = simulation.frames(), int(rng.integers(1, 3))
    height, width = simulation.scene.shape
    padded = torch.nn.functional.pad(_twin(simulation, rng).frames(), (reach,) * 4, mode="replicate")
    corners = rng.integers(2 * reach + 1, size=(len(frames), 2))
    aside = torch.stack(
        [frame[i : i + height, j : j + width] for frame, (i, j) in zip(padded, corners, strict=True)]
    )
    strays = torch.from_numpy(rng.random(frames.shape, np.float32) < rng.uniform(0.1, 0.6))
    return torch.where(strays, aside, frames), simulation.truth


def behind_a_screen(simulation: Simulation, rng: np.random.Generator) -> Sequence:
    """A flat screen takes a share of the frames that varies over the image. The stronger return is the
    truth.
    """
    scene, (row, column) = simulation.scene, np.indices(simulation.scene.shape)
    first = simulation.truth(1)
    tof = scene.period * rng.uniform(0.04, 0.5) + rng.normal(0, 0.1) * row + rng.normal(0, 0.1) * column
    screen = Truth(tof.astype(np.float32), np.median(first.detect_prob), first.signal_prob.mean())
    share = np.clip(rng.uniform(0.2, 0.7) + rng.normal(0, 0.005) * (row + rng.normal() * column), 0.1, 0.9)
    other = _twin(simulation, rng, scene=_Still(screen, scene.shape, scene.period)).frames()
    frames = torch.where(torch.from_numpy(rng.random(other.shape) < share), other, simulation.frames())

    def truth(consumed: int) -> Truth:
        behind = simulation.truth(consumed)
        near, far = share * screen.detect_prob, (1 - share) * behind.detect_prob
        returns = near * screen.signal_prob, far * behind.signal_prob
        stronger = np.where(returns[0] > returns[1], screen.tof, behind.tof)
        return Truth(stronger, near + far, np.maximum(*returns) / (near + far + 1e-12))

    return frames, truth


@dataclasses.dataclass
class _Still:
    truth: Truth
    shape: tuple[int, int]
    period: float
    motion: float = 0.0

    def render(self, frames: np.ndarray) -> Truth:
        return self.truth
